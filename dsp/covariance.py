"""The channels' covariance in a band, and its split into signals and noise."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dsp.arrays import Complexes, Floats, Iq
from dsp.weights import Weights

# A fractional delay by FFT wraps round. Fading the ends over this many samples keeps what that
# adds about 55 dB down in a segment of 4,096.
FADE_SAMPLES = 64
SHORTEST_SEGMENT = 4 * FADE_SAMPLES
# Anything weaker than the strongest channel by this factor counts as noise.
DYNAMIC_RANGE = 1e-6
# A channel with so little noise, against the median, has lost its feed or its amplifier.
SILENT = 0.03


@dataclass(frozen=True, eq=False)
class Covariance:
    """Sums over independent samples, so that two segments are joined by adding them."""

    products: Complexes
    """Σ x·xᴴ, as (channel, channel)."""
    moments: Complexes
    """Σ f·x·xᴴ over sky frequencies f, which tells where in the band each signal lies."""
    samples: float

    def joined(self, later: "Covariance", keep: float = 1.0) -> "Covariance":
        """Both together, with this one weighted by `keep`."""
        return Covariance(
            keep * self.products + later.products,
            keep * self.moments + later.moments,
            keep * self.samples + later.samples,
        )


def measure_covariance(
    iq: Iq,
    center_hz: float,
    sample_rate_hz: float,
    weights: Weights,
    band_hz: tuple[float, float],
) -> Covariance | None:
    """The covariance between two sky frequencies, after each channel's delay and weight.

    None if the delays leave too few of these samples in step, or some are not finite.
    """
    from scipy import fft

    delay_samples = weights.delay_s * sample_rate_hz
    whole = np.round(delay_samples).astype(int)
    length = iq.shape[1] - int(np.ptp(whole))
    if length < SHORTEST_SEGMENT:
        return None
    fade = np.sin(np.pi / 2 * (np.arange(FADE_SAMPLES) + 0.5) / FADE_SAMPLES) ** 2
    window = np.concatenate([fade, np.ones(length - 2 * FADE_SAMPLES), fade[::-1]])
    rows = np.stack(
        [row[at : at + length] for row, at in zip(iq, whole.max() - whole, strict=True)]
    )
    size = fft.next_fast_len(length)
    cycles = fft.fftfreq(size)
    sky_hz = center_hz + cycles * sample_rate_hz
    inside = (sky_hz >= band_hz[0]) & (sky_hz <= band_hz[1])
    if not inside.any() or not np.isfinite(rows).all():
        return None
    rows *= window.astype(np.float32)
    turn = np.outer(2 * np.pi * (whole - delay_samples), cycles[inside]).astype(np.float32)
    # Double precision from here on, or a strong signal's rounding would pass for more signals.
    spectra = fft.fft(rows, size)[:, inside] * (np.cos(turn) + 1j * np.sin(turn))
    spectra = spectra * weights.at(center_hz)[:, None]
    power = np.sum(window**2)
    samples = power**2 / np.sum(window**4) * inside.mean()
    scale = samples / (power * size)
    conjugate = spectra.conj().T * scale
    return Covariance(spectra @ conjugate, (spectra * sky_hz[inside]) @ conjugate, float(samples))


@dataclass(frozen=True, eq=False)
class Subspace:
    """The covariance of the working channels, each divided by the RMS of its own noise."""

    live: NDArray[np.intp]
    noise: Floats
    """Each working channel's noise power."""
    values: Floats
    """The eigenvalues, greatest first. Those of noise alone lie about 1."""
    vectors: Complexes
    signals: int
    """How many of them stand out from the noise."""
    samples: float

    def whitened(self, waves: Complexes) -> Complexes:
        """`waves` (azimuth, channel) on the same channels and scale."""
        return np.asarray(waves[:, self.live] / np.sqrt(self.noise))

    def misfit(self, waves: Complexes) -> Floats:
        """The share of each whitened wave's power that lies outside the signals' span."""
        inside = (np.abs(waves @ self.vectors[:, : self.signals].conj()) ** 2).sum(axis=1)
        power = (np.abs(waves) ** 2).sum(axis=1)
        return np.asarray(np.maximum(1 - inside / np.maximum(power, 1e-300), 1e-12))

    def expected_misfit(self, wave: Complexes) -> float:
        """The misfit that a true signal's wave shows because the samples are few."""
        values = self.values[: self.signals]
        parts = np.abs(wave @ self.vectors[:, : self.signals].conj()) ** 2
        spread = np.sum(parts * values / np.maximum(values - 1, 1e-6) ** 2) / max(
            parts.sum(), 1e-300
        )
        return float((len(self.live) - self.signals) / self.samples * spread)


def _noise_edge(channels: int, samples: float) -> float:
    """Above the greatest eigenvalue of noise: Marchenko and Pastur's edge and five deviations."""
    root = 1 + math.sqrt(channels / samples)
    deviation = root * (channels**-0.5 + samples**-0.5) ** (1 / 3) / math.sqrt(samples)
    return float(1.02 * root**2 + 5 * deviation)


def _noise_step(values: Floats, vectors: Complexes, samples: float) -> Floats:
    """Factor analysis: what to multiply each channel's noise by, to make these eigenvalues 1.

    The few channels that a source lights must be solved for together. Taken one by one they
    settle wrongly, and with many samples their errors then pass for signals.
    """
    coupling = np.abs(vectors @ vectors.conj().T) ** 2
    # What these samples cannot tell apart stays as it is.
    damping = np.eye(len(vectors)) * (1e-4 + 10 / samples)
    change = np.linalg.solve(coupling + damping, np.abs(vectors) ** 2 @ (values - 1))
    return np.asarray(np.clip(1 + change, 0.5, 2))


def split(covariance: Covariance, dead: tuple[int, ...] = (), least: int = 0) -> Subspace | None:
    """Find each channel's noise, then at least `least` signals. None if the samples are too few."""
    matrix, samples = covariance.products / covariance.samples, covariance.samples
    live = np.setdiff1d(np.arange(len(matrix)), dead)
    floor = DYNAMIC_RANGE * matrix.diagonal().real[live].max(initial=0)
    if len(live) < 2 or samples < 2 * len(live) or not floor > 0:
        return None
    matrix = matrix[np.ix_(live, live)] + floor * np.eye(len(live))
    # What the other channels cannot predict of a channel is little more than its noise.
    noise = samples / (samples - len(live) + 1) / np.linalg.inv(matrix).diagonal().real
    heard = noise > SILENT * np.median(noise)
    live, noise, matrix = live[heard], noise[heard], matrix[np.ix_(heard, heard)]
    lowest, edge = np.maximum(noise / 4, floor), _noise_edge(len(live), samples)
    for rounds_left in range(4, -1, -1):
        values, vectors = np.linalg.eigh(matrix / np.sqrt(np.outer(noise, noise)))
        values, vectors = values[::-1], vectors[:, ::-1]
        signals = min(max(int((values > edge).sum()), least), len(live) - 1)
        if rounds_left:
            step = _noise_step(values[signals:], vectors[:, signals:], samples)
            noise = np.maximum(noise * step, lowest)
    return Subspace(live, noise, values, vectors, signals, samples)
