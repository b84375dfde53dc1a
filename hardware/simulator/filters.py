"""Gives the simulator's channels a frequency response, with no state from block to block."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dsp.arrays import Complexes, Floats, Iq
from hardware.simulator.envelopes import line_profile
from hardware.simulator.frontend import STEP


class Filter:
    """A response (channel or 1, frequency), given in cycles a sample, as 2 · reach + 1 taps.

    The taps are tapered from 0.4 of the reach. That rounds off the step at the edge of the band,
    within 12 / reach cycles, and leaves the rest of a smooth response exact.
    """

    def __init__(self, response: Callable[[Floats], Complexes | Floats], reach: int) -> None:
        from scipy.special import erfc

        self.reach = reach
        time, cycles = np.arange(-reach, reach + 1), np.fft.fftfreq(8 * reach).astype(np.float64)
        taper = erfc((np.abs(time) / reach - 0.7) / 0.1) / 2
        self._taps = np.fft.ifft(response(cycles))[:, time] * taper
        self._spectrum = np.zeros((1, 0), np.complex64)

    def apply(self, samples: Iq) -> Iq:
        """Filter (channel, sample), and drop `reach` samples at either end."""
        from scipy import fft

        length = fft.next_fast_len(samples.shape[1])
        spectrum = self._spectrum
        if spectrum.shape[1] != length:
            spectrum = self._spectrum = fft.fft(self._taps, length).astype(np.complex64)
        spectra = fft.fft(samples, length)
        spectra *= spectrum
        filtered = fft.ifft(spectra, overwrite_x=True)
        return np.ascontiguousarray(filtered[:, 2 * self.reach : samples.shape[1]])


@lru_cache(maxsize=4)
def line_filter(lines: tuple[tuple[float, float, float], ...]) -> Filter:
    """Raises white noise by lines, each (peak over the noise, centre, width in cycles a sample)."""

    def response(cycles: Floats) -> Floats:
        power = 1 + sum(peak * line_profile(cycles, *shape) for peak, *shape in lines)
        return np.asarray(np.sqrt(power)).reshape(1, -1)

    narrowest = min(width for *_, width in lines)
    return Filter(response, STEP * math.ceil(6 / narrowest / STEP))
