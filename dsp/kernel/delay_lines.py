"""Removes the long delays between radios that did not start together.

The kernel copies its history for every block, which suits delays of up to a few thousand samples.
Longer ones are taken out first, by a delay line on each channel.
"""

from enum import Flag
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np

from dsp.arrays import Floats, Ints, Iq, Samples
from dsp.kernel import rows
from dsp.kernel.beamformer import MAX_DELAY_SAMPLES
from dsp.kernel.delay_and_sum import LONG_DELAY_SAMPLES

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
    with the flag `missing`. A channel's memory is its own delay, in the type of the input.
    """

    def __init__(self, delay_samples: Ints, missing: F) -> None:
        if delay_samples.min() < 0:
            raise ValueError("delay_samples must not be negative")
        self.delay_samples = np.array(delay_samples, np.int64)
        self._missing, self._longest = missing, int(delay_samples.max())
        self._lines: Samples | None = None
        self._spans: list[tuple[int, int, bool, Iq | None]] = []
        """The inputs that are still needed, as `rows.delay` takes them."""
        self._flagged: list[tuple[int, int, F]] = []

    def process(
        self, start: int, samples: Samples, flags: F, scale: float = 1.0, dc: Iq | None = None
    ) -> list[tuple[int, Samples, F]]:
        """Return the same indices as (start, samples, flags), cut where the flags change.

        All blocks must have one type and one scale. If they come with each channel's `dc`, the
        output is complex64, of x = samples · scale − dc.
        """
        stop, oldest = start + samples.shape[1], start - self._longest
        if self._lines is None:
            self._lines = np.empty((1, self.delay_samples.sum(), *samples.shape[2:]), samples.dtype)
        reached = self._spans[-1][1] if self._spans else oldest
        if reached < start:
            self._add(reached, start, False, None, self._missing)
        self._add(start, stop, True, dc, flags)
        self._spans = [span for span in self._spans if span[1] >= oldest]
        self._flagged = [span for span in self._flagged if span[1] > oldest]
        out = rows.delay(samples, start, self.delay_samples, self._lines, self._spans, scale)
        out.flags.writeable = False
        return [
            (low, out[:, low - start : high - start], union)
            for low, high, union in self._unions(start, stop)
        ]

    def _add(self, start: int, stop: int, came: bool, dc: Iq | None, flags: F) -> None:
        spans, flagged = self._spans, self._flagged
        joins = bool(spans) and spans[-1][1:3] == (start, came) and spans[-1][3] is dc
        spans.append((spans.pop()[0] if joins else start, stop, came, dc))
        if flags and start < stop:
            joins = bool(flagged) and flagged[-1][1:] == (start, flags)
            flagged.append((flagged.pop()[0] if joins else start, stop, flags))

    def _unions(self, start: int, stop: int) -> list[tuple[int, int, F]]:
        """Cut the outputs between two indices wherever the flags of their inputs change."""
        kind = type(self._missing)
        if not self._flagged or start == stop:
            return [(start, stop, kind(0))]
        spans = np.array([(first, end, flags.value) for first, end, flags in self._flagged])
        lows, highs = np.clip(spans.T[:2, :, None] + self.delay_samples, start, stop)
        edges = np.unique(np.r_[start, stop, lows.ravel(), highs.ravel()])
        unions = np.zeros(len(edges) - 1, np.int64)
        for value in set(spans[:, 2].tolist()):
            begun, ended = (
                np.searchsorted(np.sort(each[spans[:, 2] == value], None), edges[:-1], "right")
                for each in (lows, highs)
            )
            unions[begun > ended] |= value
        cuts = [0, *np.flatnonzero(np.diff(unions)) + 1, len(unions)]
        return [(int(edges[a]), int(edges[b]), kind(int(unions[a]))) for a, b in pairwise(cuts)]
