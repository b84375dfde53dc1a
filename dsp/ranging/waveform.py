"""One pulse of the transmitter, and the reference that it is compressed with."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from dsp.arrays import Complexes, Floats, Ints, Iq

RANGE_SIDELOBES_DB = 40.0
DOPPLER_SIDELOBES_DB = 60.0
_OVERSAMPLING = 4


def taylor(length: int, sidelobes_db: float) -> Floats:
    """A Taylor window, which costs the least SNR for its sidelobes."""
    from scipy.signal import windows  # slow to import

    return np.asarray(windows.taylor(length, round(sidelobes_db / 7), sidelobes_db))


@dataclass(frozen=True, eq=False)
class Pulse:
    values: Complexes
    """Its envelope, `oversampling` times in each sample."""
    oversampling: int
    length: float
    bandwidth: float
    """The inverse of its resolution in time."""
    band: float
    """The width, about 0, of the part of its spectrum that is used."""
    slope: float = 0.0
    """Of a chirp, whose reference is tapered. Other pulses get their matched filter."""

    @property
    def times(self) -> Floats:
        """Oversampled values stand for the middles of their steps."""
        return (np.arange(len(self.values)) + 0.5 * (self.oversampling > 1)) / self.oversampling

    @property
    def reference(self) -> Complexes:
        return self.values * (taylor(len(self.values), RANGE_SIDELOBES_DB) if self.slope else 1)

    def spectrum(self, values: Complexes, size: int, bins: Ints) -> Complexes:
        """Some bins of a transform over `size` samples, for values that are sampled as its own."""
        whole = fft.fft(values, size * self.oversampling)[bins] / self.oversampling
        return np.asarray(whole * np.exp(-2j * np.pi * bins / size * self.times[0]))


def chirp(length: float, sweep: float) -> Pulse:
    """From −sweep/2 to +sweep/2."""
    time = (np.arange(round(length * _OVERSAMPLING)) + 0.5) / _OVERSAMPLING - length / 2
    values = np.exp(1j * np.pi * sweep / length * time**2)
    band = min(abs(sweep) + max(0.2 * abs(sweep), 4 / length), 1.0)
    return Pulse(values, _OVERSAMPLING, length, abs(sweep), band, sweep / length)


def phase_code(chips: Sequence[complex], chip_rate: float) -> Pulse:
    """Square chips. Each value is the mean over its step, so a chip may begin anywhere."""
    length = len(chips) / chip_rate
    edges = np.arange(np.ceil(length * _OVERSAMPLING - 1e-6) + 1) / _OVERSAMPLING * chip_rate
    area = np.interp(edges, np.arange(len(chips) + 1), np.cumsum([0j, *chips]))
    values = np.asarray(np.diff(area) * _OVERSAMPLING / chip_rate, np.complex128)
    return Pulse(values, _OVERSAMPLING, length, chip_rate, min(2 * chip_rate, 1.0))


def sampled(samples: Iq) -> Pulse:
    """Any pulse. Its bandwidth is that of the flat spectrum which resolves as well."""
    values = samples.astype(np.complex128) / np.abs(samples).max()
    power = np.abs(fft.fft(values, 4 * len(values))) ** 2
    power /= power.sum()
    cycles = np.abs(fft.fftfreq(len(power)))
    order = np.argsort(cycles)
    edge = cycles[order][np.searchsorted(np.cumsum(power[order]), 0.98)]
    bandwidth = float(1 / (len(power) * np.sum(power**2)))
    return Pulse(values, 1, len(values), bandwidth, min(2.4 * max(float(edge), bandwidth / 2), 1.0))
