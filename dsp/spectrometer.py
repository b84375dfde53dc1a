"""A streaming polyphase filter bank, which averages power and flags interference.

Each frame weights TAPS · bins samples with the prototype filter, folds them into one length of
`bins`, and transforms that. Frames begin `bins` samples apart.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from dsp.arrays import Floats, Iq
from dsp.kurtosis import Flags, classify

TAPS = 4

# The prototype is a sum of cosines, fitted by least squares to two conditions: no response beyond
# 1.5 bins, and no correlation with itself at lags of whole frames. The usual windowed sinc meets
# only the first. By the second, a tone's bins add up to its power wherever it lies between them,
# and a bin's frames of noise are independent, as the radiometer equation and the kurtosis assume.
_COSINES = (1.0, 1.895855, 1.423454, 0.676768, 0.161931, 0.012691)
_BATCH_SAMPLES = 1 << 16  # the intermediate arrays then stay in the processor's cache


@cache
def prototype(bins: int) -> NDArray[np.float32]:
    """The filter as (tap, sample), scaled so that the bins add up to the mean power."""
    turns = (np.arange(TAPS * bins) + 0.5) / (TAPS * bins) - 0.5
    taps = np.cos(2 * np.pi * np.outer(turns, range(len(_COSINES)))) @ _COSINES
    return np.asarray(taps / np.sqrt(bins * (taps @ taps)), np.float32).reshape(TAPS, bins)


@dataclass(frozen=True, eq=False)
class MeanSpectrum:
    """The mean over some frames, with the bins in ascending frequency."""

    power: Floats
    """Flagged bins keep their values. With no frames, all are NaN."""
    flags: Flags
    frames: int


class Spectrometer:
    """For one stream. How the samples are cut into calls of `add` does not change the result."""

    def __init__(self, bins: int) -> None:
        # Several times faster than numpy's on complex64, but too slow to import for every run.
        from scipy.fft import fft

        self.bins, self._fft = bins, fft
        self._taps = np.repeat(prototype(bins), 2, axis=1)  # for I and for Q
        self._pending: list[Iq] = []
        self._pending_samples = 0
        self._power_sum, self._square_sum = np.zeros((2, bins))
        self._frames = 0

    def add(self, samples: Iq) -> None:
        """Take the samples that follow the last ones. They must not change afterwards."""
        self._pending.append(samples)
        self._pending_samples += len(samples)
        if self._pending_samples >= (TAPS - 1) * self.bins + _BATCH_SAMPLES:
            self._transform()

    def restart(self) -> None:
        """Note a break in the stream, which no frame may span."""
        self._transform()
        self._pending, self._pending_samples = [], 0

    def take(self) -> MeanSpectrum:
        """The frames that were completed since the last call. The filter runs on unbroken."""
        self._transform()
        power = self._power_sum / self._frames if self._frames else np.full(self.bins, np.nan)
        flags = classify(self._power_sum, self._square_sum, self._frames)
        spectrum = MeanSpectrum(np.fft.fftshift(power), np.fft.fftshift(flags), self._frames)
        self._power_sum[:] = self._square_sum[:] = self._frames = 0
        return spectrum

    def _transform(self) -> None:
        frames = self._pending_samples // self.bins - (TAPS - 1)
        if frames <= 0:
            return
        samples = np.concatenate(self._pending, dtype=np.complex64)
        self._pending = [samples[frames * self.bins :]]
        self._pending_samples = len(self._pending[0])
        rows = samples[: (frames + TAPS - 1) * self.bins].view(np.float32)
        windows = sliding_window_view(rows.reshape(-1, 2 * self.bins), TAPS, axis=0).swapaxes(1, 2)
        for batch in np.array_split(windows, max(frames * self.bins // _BATCH_SAMPLES, 1)):
            # With the samples as the last axis, einsum's inner loop is long and contiguous.
            folded = np.einsum("ftn,tn->fn", batch, self._taps).view(np.complex64)
            # The fourth power of a weak signal would underflow in float32.
            power = np.square(np.abs(self._fft(folded, overwrite_x=True)), dtype=np.float64)
            self._power_sum += power.sum(axis=0)
            self._square_sum += np.einsum("fn,fn->n", power, power)
        self._frames += frames
