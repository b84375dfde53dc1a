"""Averages the power of a channeliser's frames, and flags interference."""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Floats, Iq, Singles
from dsp.jit import compiled
from dsp.spectral.channeliser import Channeliser
from dsp.spectral.kurtosis import Flags, classify

_BATCH_SAMPLES = 1 << 16


@compiled
def _accumulate(spectra: Singles, power_sum: Floats, square_sum: Floats) -> None:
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
        self.bins, self._channeliser = bins, Channeliser(bins)
        self._power_sum, self._square_sum = np.zeros((2, bins))
        self._frames = 0
        # Compiled or loaded now, and not while samples wait.
        _accumulate(np.zeros((0, 0), np.float32), self._power_sum, self._square_sum)

    def add(self, samples: Iq) -> None:
        """Take the samples that follow the last ones. They must not change afterwards."""
        self._channeliser.add(samples[None])
        if self._channeliser.ready * self.bins >= _BATCH_SAMPLES:
            self._add_frames()

    def restart(self) -> None:
        """Note a break in the stream, which no frame may span."""
        self._add_frames()
        self._channeliser.restart()

    def take(self) -> MeanSpectrum:
        """The frames that were completed since the last call. The filter runs on unbroken."""
        self._add_frames()
        power = self._power_sum / self._frames if self._frames else np.full(self.bins, np.nan)
        flags = classify(self._power_sum, self._square_sum, self._frames)
        spectrum = MeanSpectrum(power, flags, self._frames)
        self._power_sum[:] = self._square_sum[:] = self._frames = 0
        return spectrum

    def _add_frames(self) -> None:
        for (frames,) in self._channeliser.take():
            _accumulate(frames.view(np.float32), self._power_sum, self._square_sum)
            self._frames += len(frames)
