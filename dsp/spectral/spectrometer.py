"""A streaming polyphase filter bank, which averages power and flags interference.

Each frame weights TAPS · bins samples with the prototype filter, folds them into one length of
`bins`, and transforms that. Frames begin `bins` samples apart.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from dsp.arrays import Floats, Iq
from dsp.jit import compiled
from dsp.spectral.kurtosis import Flags, classify

TAPS = 4

# The prototype is a sum of cosines, fitted by least squares to two conditions: no response beyond
# 1.5 bins, and no correlation with itself at lags of whole frames. The usual windowed sinc meets
# only the first. By the second, a tone's bins add up to its power wherever it lies between them,
# and a bin's frames of noise are independent, as the radiometer equation and the kurtosis assume.
_COSINES = (1.0, 1.895855, 1.423454, 0.676768, 0.161931, 0.012691)
_BATCH_SAMPLES = 1 << 16
_FOLDED_SAMPLES = 1 << 15  # so many stay in the processor's cache from the fold to the sums


@cache
def prototype(bins: int) -> NDArray[np.float32]:
    """The filter as (tap, sample), scaled so that the bins add up to the mean power."""
    turns = (np.arange(TAPS * bins) + 0.5) / (TAPS * bins) - 0.5
    taps = np.cos(2 * np.pi * np.outer(turns, range(len(_COSINES)))) @ _COSINES
    return np.asarray(taps / np.sqrt(bins * (taps @ taps)), np.float32).reshape(TAPS, bins)


@compiled
def _fold(values: NDArray[np.float32], taps: NDArray[np.float32], out: NDArray[np.float32]) -> None:
    """Weight and fold a frame into each row of `out`. All hold I and Q in turn."""
    width = out.shape[1]
    for frame in range(len(out)):
        row, window = out[frame], values[frame * width :]
        row[:] = 0
        for tap in range(TAPS):
            part, weights = window[tap * width :], taps[tap]
            for n in range(width):
                row[n] += part[n] * weights[n]


@compiled
def _accumulate(spectra: NDArray[np.float32], power_sum: Floats, square_sum: Floats) -> None:
    for frame in range(len(spectra)):
        row = spectra[frame]
        for n in range(len(power_sum)):
            # The fourth power of a weak signal would underflow in float32.
            power = np.float64(row[2 * n]) ** 2 + np.float64(row[2 * n + 1]) ** 2
            power_sum[n] += power
            square_sum[n] += power * power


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
        self._folded = np.zeros((max(_FOLDED_SAMPLES // bins, 1), bins), np.complex64)
        # Compiled or loaded now, and not while samples wait.
        none = self._folded[:0].view(np.float32)
        _fold(none.ravel(), self._taps, none)
        _accumulate(none, self._power_sum, self._square_sum)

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
        values = samples.view(np.float32)
        for first in range(0, frames, len(self._folded)):
            folded = self._folded[: frames - first]
            _fold(values[2 * first * self.bins :], self._taps, folded.view(np.float32))
            spectra = self._fft(folded, overwrite_x=True)
            _accumulate(spectra.view(np.float32), self._power_sum, self._square_sum)
        self._frames += frames
