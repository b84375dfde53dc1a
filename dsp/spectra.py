"""Power spectra."""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from dsp.arrays import Floats, Iq


@cache
def window(bins: int) -> NDArray[np.float32]:
    """A Hann window."""
    return (np.sin(np.pi * np.arange(bins) / bins) ** 2).astype(np.float32)


def bin_offsets_hz(bins: int, sample_rate_hz: float) -> Floats:
    """Each bin's distance from the centre, in ascending order."""
    return np.asarray((np.arange(bins) - bins // 2) * (sample_rate_hz / bins), np.float64)


def summed_spectra(samples: Iq, bins: int) -> tuple[Floats, int]:
    """The sum of the power spectra of half-overlapping frames, and their number.

    The bins of one frame add up to its mean power. The next frame begins at number · bins / 2.
    """
    if len(samples) < bins:
        return np.zeros(bins), 0
    frames = sliding_window_view(samples, bins)[:: bins // 2]
    spectra = np.fft.fft(frames * window(bins))
    power = (spectra.real**2 + spectra.imag**2).sum(axis=0, dtype=np.float64)
    return np.fft.fftshift(power) / (bins * float(np.sum(window(bins) ** 2))), len(frames)


def energy(samples: Iq) -> float:
    """Σ|x|², summed in float64."""
    return float(np.square(samples.view(np.float32)).sum(dtype=np.float64))


def power_db(power: Floats | float) -> Floats:
    return np.asarray(10 * np.log10(np.maximum(power, 1e-30)))
