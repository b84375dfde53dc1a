"""Removes the long delays between radios that did not start together.

The kernel copies its history for every block, which suits delays of up to a few thousand samples.
Longer ones are taken out first, by a delay line on each channel.
"""

from collections import deque
from enum import Flag
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np

from dsp.arrays import Floats, Ints, Samples
from dsp.kernel.beamformer import MAX_DELAY_SAMPLES

LONG_DELAY_SAMPLES = 4096
# Whole steps, so that a recalibration that moves a delay slightly seldom changes the delay lines.
_STEP_SAMPLES = 256

F = TypeVar("F", bound=Flag)


def split_delays(delay_samples: Floats) -> tuple[Ints, Floats]:
    """Split each channel's delay into a part for `DelayLines` and a remainder for the kernel.

    Unless some delay is long, the first part is zero. It is never negative, so the remainder holds
    an advance common to all channels, which keeps the reference channel's time. Where that is too
    long for the kernel, it is left out, and the radio that started first gives the time.
    """
    if np.abs(delay_samples).max() <= LONG_DELAY_SAMPLES:
        return np.zeros(len(delay_samples), np.int64), delay_samples
    whole = np.rint(delay_samples / _STEP_SAMPLES).astype(np.int64) * _STEP_SAMPLES
    common = whole.min() if abs(whole.min()) <= MAX_DELAY_SAMPLES - _STEP_SAMPLES else 0
    return whole - whole.min(), delay_samples - whole + common


class DelayLines(Generic[F]):
    """y[channel, n] = x[channel, n − delay_samples[channel]], on a stream that may have gaps.

    Each output carries the flags of all the inputs in it. An input that never came counts as zero,
    with the flag `missing`. A channel's memory is its own delay plus at most two blocks.
    """

    def __init__(self, delay_samples: Ints, missing: F) -> None:
        if delay_samples.min() < 0:
            raise ValueError("delay_samples must not be negative")
        self.delay_samples = delay_samples
        self._missing = missing
        self._lines: list[tuple[int, Ints, deque[tuple[int, Samples, F]]]] = [
            (int(delay), np.flatnonzero(delay_samples == delay), deque())
            for delay in np.unique(delay_samples)
        ]

    def process(self, start: int, samples: Samples, flags: F) -> list[tuple[int, Samples, F]]:
        """Return the same indices as (start, samples, flags), cut where the flags change.

        All blocks must have one type and one scale.
        """
        stop = start + samples.shape[1]
        if stop == start or not self.delay_samples.any():
            return [(start, samples, flags)]
        out = np.empty(samples.shape, samples.dtype)
        ranges: list[tuple[int, int, F]] = []
        for delay, channels, line in self._lines:
            line.append((start + delay, samples[channels], flags))
            filled = start
            while line and line[0][0] < stop:
                first, held, held_flags = line[0]
                end = first + held.shape[1]
                low, high = max(first, start), min(end, stop)
                if low < high:
                    out[channels, filled - start : low - start] = 0
                    out[channels, low - start : high - start] = held[:, low - first : high - first]
                    ranges += [(filled, low, self._missing), (low, high, held_flags)]
                    filled = high
                if end > stop:
                    break
                line.popleft()
            out[channels, filled - start :] = 0
            ranges.append((filled, stop, self._missing))
        out.flags.writeable = False
        return [
            (low, out[:, low - start : high - start], union)
            for low, high, union in self._unions(ranges)
        ]

    def _unions(self, ranges: list[tuple[int, int, F]]) -> list[tuple[int, int, F]]:
        """Turn overlapping (start, stop, flags) into consecutive ones."""
        parts: list[tuple[int, int, F]] = []
        for low, high in pairwise(sorted({edge for each in ranges for edge in each[:2]})):
            union = type(self._missing)(0)
            for first, end, flags in ranges:
                if first <= low < end:
                    union |= flags
            if parts and parts[-1][2] == union:
                low = parts.pop()[0]
            parts.append((low, high, union))
        return parts
