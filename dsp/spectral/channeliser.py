"""A streaming polyphase filter bank, which turns each channel's samples into complex spectra.

Each frame weights TAPS · bins samples with the prototype filter, folds them into one length of
`bins`, and transforms that. Frames begin `bins` samples apart.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from dsp.arrays import Floats, Ints, Iq, Singles
from dsp.jit import compiled

TAPS = 4
WIDE_NOISE = 1.24
"""A feature of many bins has this much more variance, as neighbours' powers correlate by 0.12."""

# The prototype is a sum of cosines, fitted by least squares to two conditions: no response beyond
# 1.5 bins, and no correlation with itself at lags of whole frames. The usual windowed sinc meets
# only the first. By the second, a tone's bins add up to its power wherever it lies between them,
# and a bin's frames of noise are independent, as the radiometer equation and the kurtosis assume.
_COSINES = (1.0, 1.895855, 1.423454, 0.676768, 0.161931, 0.012691)
_FOLDED_SAMPLES = 1 << 15  # so many stay in the processor's cache from the fold to their use


@lru_cache(16)
def prototype(bins: int, early_samples: float = 0.0) -> Singles:
    """The filter as (tap, sample), scaled so that the bins add up to the mean power."""
    turns = (np.arange(TAPS * bins) + 0.5 + early_samples) / (TAPS * bins) - 0.5
    taps = np.cos(2 * np.pi * np.outer(turns, range(len(_COSINES)))) @ _COSINES
    return np.asarray(taps / np.sqrt(bins * (taps @ taps)), np.float32).reshape(TAPS, bins)


@compiled
def _fold(values: Singles, first: int, skips: Ints, taps: Singles, out: Singles) -> None:
    """Weight and fold the frames from `first` on. All three arrays hold I and Q in turn.

    A channel's first `skips` samples are passed over. `taps` has one filter, or one for each.
    """
    channels, frames, width = out.shape
    for channel in range(channels):
        for frame in range(frames):
            start = (first + frame) * width + 2 * skips[channel]
            row, window = out[channel, frame], values[channel, start:]
            row[:] = 0
            for tap in range(TAPS):
                part, weights = window[tap * width :], taps[channel % len(taps), tap]
                for n in range(width):
                    row[n] += part[n] * weights[n]


class Channeliser:
    """`bins` is even. How the samples are cut into calls of `add` does not change the frames.

    `delay_samples` delays each channel. That is exact and costs nothing, since the fraction of a
    sample shifts the channel's filter. Its bins are then still to be multiplied by `phasors`.
    """

    def __init__(self, bins: int, channels: int = 1, delay_samples: Floats | None = None) -> None:
        # Several times faster than numpy's on complex64, but too slow to import for every run.
        from scipy.fft import fft

        self.bins, self._channels, self._fft = bins, channels, fft
        # Alternating signs shift the spectrum by half the band, which puts the bins in order.
        signs = (-1) ** np.arange(bins, dtype=np.float32)
        delays = np.zeros(channels) if delay_samples is None else delay_samples
        whole = np.round(delays).astype(np.int64)
        self._fractions, self._skips = delays - whole, whole.max() - whole
        self._spread = int(self._skips.max())
        shifts = self._fractions.tolist() if self._fractions.any() else [0.0]
        filters = np.array([prototype(bins, shift) for shift in shifts])
        self._taps = np.repeat(filters * signs, 2, axis=2)  # for I and for Q
        self._batch = max(_FOLDED_SAMPLES // (bins * channels), 1)
        self._folded = np.zeros(channels * self._batch * bins, np.complex64)
        self.restart()
        # Compiled or loaded now, and not while samples wait.
        _fold(self._taps[0], 0, self._skips, self._taps, np.zeros((0, 0, 0), np.float32))

    @property
    def phasors(self) -> Iq:
        """(channel, bin): the rest of the delays, which a caller can fold into its own factors."""
        turns = np.outer(self._fractions, np.arange(self.bins) / self.bins - 0.5)
        return np.asarray(np.exp(-2j * np.pi * turns), np.complex64)

    @property
    def ready(self) -> int:
        """The frames that `take` would give."""
        return max((self._pending_samples - self._spread) // self.bins - (TAPS - 1), 0)

    def add(self, samples: Iq) -> None:
        """Take the (channel, sample) that follow the last ones. They must not change afterwards."""
        self._pending.append(samples)
        self._pending_samples += samples.shape[1]

    def restart(self) -> None:
        """Forget the samples so far, since no frame may span a break in the stream."""
        self._pending: list[Iq] = []
        self._pending_samples = 0

    def take(self) -> Iterator[Iq]:
        """The ready frames, some at a time, as (channel, frame, bin) in ascending frequency.

        Each array is overwritten by the next one.
        """
        if not (frames := self.ready):
            return
        samples = np.empty((self._channels, self._pending_samples), np.complex64)
        np.concatenate(self._pending, axis=1, out=samples)
        self.restart()
        self.add(samples[:, frames * self.bins :])
        for first in range(0, frames, self._batch):
            size = self._channels * min(self._batch, frames - first) * self.bins
            folded = self._folded[:size].reshape(self._channels, -1, self.bins)
            values = samples.view(np.float32)
            _fold(values, first, self._skips, self._taps, folded.view(np.float32))
            yield self._fft(folded, overwrite_x=True)
