"""The channels' covariance in a band, and its split into signal and noise subspaces."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dsp.arrays import Complexes, Floats, Iq
from dsp.geometry import LENSES
from dsp.weights import Weights

# A fractional delay by FFT wraps round. Fading the ends over this many samples keeps what that
# adds about 55 dB down in a segment of 4,096.
FADE_SAMPLES = 64
SHORTEST_SEGMENT = 4 * FADE_SAMPLES
"""The shortest with whole fades. Down to FEWEST_SAMPLES the fades shrink, and more wraps round."""
FEWEST_SAMPLES = 32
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
    sums: Complexes | float = 0.0
    """Σ x, as (channel,), on the scale on which a constant of 1 has the product `unit_power`."""
    unit_power: float = 0.0
    """0 unless the band holds the centre frequency, where a constant lies."""
    frequency_error_hz: float = 0.0
    """The RMS error of a signal's mean frequency by `moments`, apart from that of the noise."""

    @classmethod
    def of(cls, snapshots: Complexes, frequency_hz: float) -> "Covariance":
        """From independent samples (channel, snapshot) of signals at one sky frequency."""
        products = snapshots.astype(np.complex128) @ snapshots.conj().T
        return cls(products, frequency_hz * products, snapshots.shape[1])

    @property
    def constants(self) -> Complexes:
        """Each channel's mean: its DC offset, or a wave exactly at the centre frequency."""
        return np.zeros(len(self.products), np.complex128) + self.sums / (self.unit_power or 1)

    def without_constants(self, center_hz: float) -> "Covariance":
        """The covariance about the channels' means."""
        part = self.unit_power * np.outer(self.constants, self.constants.conj())
        return Covariance(self.products - part, self.moments - center_hz * part, self.samples)

    def joined(self, later: "Covariance", keep: float = 1.0) -> "Covariance":
        """Both together, with this one weighted by `keep`."""
        return Covariance(
            keep * self.products + later.products,
            keep * self.moments + later.moments,
            keep * self.samples + later.samples,
            keep * self.sums + later.sums,
            keep * self.unit_power + later.unit_power,
            max(self.frequency_error_hz, later.frequency_error_hz),
        )


def _taper(length: int) -> tuple[Floats, Floats]:
    """A window that is flat but for its fades, and its slope per sample."""
    fade = min(FADE_SAMPLES, length // 4)
    angle, flat = np.pi * (np.arange(fade) + 0.5) / fade, np.zeros(length - 2 * fade)
    rise, slope = np.sin(angle / 2) ** 2, np.pi / (2 * fade) * np.sin(angle)
    return np.concatenate([rise, flat + 1, rise[::-1]]), np.concatenate([slope, flat, -slope])


def measure_covariance(
    iq: Iq,
    center_hz: float,
    sample_rate_hz: float,
    weights: Weights,
    band_hz: tuple[float, float],
    equalise: Callable[[Floats], Complexes] | None = None,
) -> Covariance | None:
    """The covariance between two sky frequencies, after each channel's delay and weight.

    `equalise` gives further factors (channel, frequency) for frequencies in cycles per sample.
    None if too few of these samples overlap after the delays, or some are not finite.
    """
    from scipy import fft

    delay_samples = weights.delay_s * sample_rate_hz
    whole = np.round(delay_samples).astype(int)
    length = iq.shape[1] - int(np.ptp(whole))
    if length < FEWEST_SAMPLES:
        return None
    rows = np.stack(
        [row[at : at + length] for row, at in zip(iq, whole.max() - whole, strict=True)]
    )
    size = fft.next_fast_len(length)
    cycles = fft.fftfreq(size)
    sky_hz = center_hz + cycles * sample_rate_hz
    inside = (sky_hz >= band_hz[0]) & (sky_hz <= band_hz[1])
    if not inside.any() or not np.isfinite(rows).all():
        return None
    # Double precision from here on, or a strong signal's rounding would pass for more signals.
    factors = weights.at(center_hz)[:, None]
    if (whole != delay_samples).any():
        turn = np.outer(2 * np.pi * (whole - delay_samples), cycles[inside]).astype(np.float32)
        factors = factors * (np.cos(turn) + 1j * np.sin(turn))
    if equalise is not None:
        factors = factors * equalise(cycles[inside])
    window, slope = _taper(length)
    spectra = fft.fft(rows * window.astype(np.float32), size)[:, inside] * factors
    weighted = spectra * sky_hz[inside]
    if not inside.all():
        # Frequency reassignment. What leaks in from a strong signal outside the band has that
        # signal's phases, and would give a false bearing if it took the frequency of its bin.
        leakage = fft.fft(rows * slope.astype(np.float32), size)[:, inside] * factors
        weighted += 1j * sample_rate_hz / (2 * np.pi) * leakage
    power = np.sum(window**2)
    samples = power**2 / np.sum(window**4) * inside.mean()
    scale = samples / (power * size)
    conjugate = spectra.conj().T * scale
    moments = weighted @ conjugate
    one = fft.fft(window, size)[inside] * inside[0]  # the spectrum of a constant
    constant = spectra @ one.conj() * scale, float(np.vdot(one, one).real * scale)
    return Covariance(
        spectra @ conjugate, (moments + moments.conj().T) / 2, float(samples), *constant
    )


@dataclass(frozen=True, eq=False)
class Subspace:
    """The eigendecomposition of the working channels' covariance, whitened by their noise."""

    live: NDArray[np.intp]
    """The numbers of the working channels."""
    noise: Floats
    """Each working channel's noise power."""
    eigenvalues: Floats
    """Greatest first. Those of noise alone lie about 1."""
    eigenvectors: Complexes
    """As columns."""
    signals: int
    """The dimension of the signal subspace, which the first eigenvectors span."""
    samples: float
    noise_known: bool = False

    @property
    def basis(self) -> Complexes:
        """The eigenvectors (channel, signal) that span the signal subspace."""
        return self.eigenvectors[:, : self.signals]

    def whitened(self, vectors: Complexes) -> Complexes:
        """Steering vectors (azimuth, channel) on the same channels and scale."""
        return np.asarray(vectors[:, self.live] * self.noise**-0.5)

    def misfit(self, vectors: Complexes) -> Floats:
        """The share of each whitened steering vector's power outside the signal subspace."""
        inside = (np.abs(vectors @ self.basis.conj()) ** 2).sum(axis=1)
        power = (np.abs(vectors) ** 2).sum(axis=1)
        return np.asarray(np.maximum(1 - inside / np.maximum(power, 1e-300), 1e-12))

    @cached_property
    def undetermined_noise(self) -> Floats:
        """The share, 0 to 1, of each channel's noise that the covariance leaves open.

        It is large where few channels receive several signals, such as two signals on three.
        """
        if self.noise_known:
            return np.zeros(len(self.live))
        coupling, damping = _coupling(self.eigenvectors[:, self.signals :], self.samples)
        return np.asarray(np.linalg.norm(damping * np.linalg.inv(coupling), axis=1))

    def expected_misfit(self, vector: Complexes) -> float:
        """The misfit of a true signal's steering vector that is due to the finite sample count."""
        values = self.eigenvalues[: self.signals]
        parts = np.abs(vector @ self.basis.conj()) ** 2
        spread = np.sum(parts * values / np.maximum(values - 1, 1e-6) ** 2)
        dimensions = len(self.live) - self.signals
        return float(dimensions / self.samples * spread / max(parts.sum(), 1e-300))


def without_diffuse(space: Subspace, feeds: int) -> Subspace:
    """With only as many signals as are coherent between the lenses, if many more stand out.

    The overlapping feeds of one lens share the noise of the sky and the ground. That fills so
    much of the subspace that any direction would fit it.
    """
    lenses = space.live // feeds
    if space.signals < LENSES or len(set(lenses.tolist())) < LENSES:
        return space
    matrix = (space.eigenvectors * space.eigenvalues) @ space.eigenvectors.conj().T
    whiten = np.linalg.inv(np.linalg.cholesky(matrix * (lenses[:, None] == lenses)))
    values = np.linalg.eigvalsh(whiten @ matrix @ whiten.conj().T)
    coherent = int(np.count_nonzero(values > noise_edge(len(values), space.samples)))
    return replace(space, signals=coherent) if coherent + LENSES <= space.signals else space


def noise_edge(channels: int, samples: float) -> float:
    """Above the greatest eigenvalue of noise: Marchenko and Pastur's edge and five deviations."""
    root = 1 + math.sqrt(channels / samples)
    deviation = root * (channels**-0.5 + samples**-0.5) ** (1 / 3) / math.sqrt(samples)
    return float(1.02 * root**2 + 5 * deviation)


def _coupling(vectors: Complexes, samples: float) -> tuple[Floats, float]:
    """The normal matrix for the channels' noise, from the noise subspace, and its damping.

    The damping leaves as it is what these samples cannot tell apart.
    """
    damping = 1e-4 + 10 / samples
    return np.abs(vectors @ vectors.conj().T) ** 2 + damping * np.eye(len(vectors)), damping


def _noise_step(values: Floats, vectors: Complexes, samples: float) -> Floats:
    """Factor analysis: what to multiply each channel's noise by, to make these eigenvalues 1.

    The few channels that receive a source must be solved for together. Taken one by one they
    settle wrongly, and with many samples their errors then pass for signals.
    """
    change = np.linalg.solve(_coupling(vectors, samples)[0], np.abs(vectors) ** 2 @ (values - 1))
    return np.asarray(np.clip(1 + change, 0.5, 2))


def split(
    covariance: Covariance, dead: tuple[int, ...] = (), least: int = 0, known: Floats | None = None
) -> Subspace | None:
    """Find each channel's noise, then at least `least` signals. None if the samples are too few.

    With each channel's noise power `known`, one sample is enough. Many still correct it a little.
    """
    matrix, samples = covariance.products / covariance.samples, covariance.samples
    live = np.setdiff1d(np.arange(len(matrix)), dead)
    floor = DYNAMIC_RANGE * matrix.diagonal().real[live].max(initial=0)
    if len(live) < 2 or samples < (2 * len(live) if known is None else 1) or not floor > 0:
        return None
    matrix = matrix[np.ix_(live, live)] + floor * np.eye(len(live))
    if known is None:
        # What the other channels cannot predict of a channel is little more than its noise.
        noise = samples / (samples - len(live) + 1) / np.linalg.inv(matrix).diagonal().real
    else:
        noise = known[live] + floor
    working = noise > SILENT * np.median(noise)
    live, noise, matrix = live[working], noise[working], matrix[np.ix_(working, working)]
    lowest, edge = np.maximum(noise / 4, floor), noise_edge(len(live), samples)
    rounds = 4 if known is None else 2 if samples > 20 * len(live) else 0
    for rounds_left in range(rounds, -1, -1):
        values, vectors = np.linalg.eigh(matrix / np.sqrt(np.outer(noise, noise)))
        values, vectors = values[::-1], vectors[:, ::-1]
        signals = min(max(int((values > edge).sum()), least), len(live) - 1)
        if rounds_left:
            step = _noise_step(values[signals:], vectors[:, signals:], samples)
            noise = np.maximum(noise * step, lowest)
    return Subspace(live, noise, values, vectors, signals, samples, known is not None)
