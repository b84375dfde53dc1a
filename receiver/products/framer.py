"""Cuts a stream of blocks into intervals by sample index, for every product that averages."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from dsp.arrays import Iq, Mask
from hardware.source import JUMP_NS, Block, Tuning

S = TypeVar("S")


@dataclass(eq=False)
class Interval(Generic[S]):
    """The samples from index `start` up to `stop`, all taken at one tuning and one setting."""

    setting: S
    """What the product must not mix, such as a beam or a calibration."""
    tuning: Tuning
    start: int
    stop: int
    time_ns: int | None
    unflagged: int = 0
    """How many of its samples came, and had no flag."""
    blocks: list[Block] = field(default_factory=list)
    """Its samples with their flags, unless the product takes them as they come."""

    @property
    def start_s(self) -> float:
        return self.start / self.tuning.sample_rate_hz

    @property
    def length_s(self) -> float:
        return (self.stop - self.start) / self.tuning.sample_rate_hz

    def keep(self, part: Block) -> None:
        self.blocks.append(part)

    def joined(self) -> tuple[Iq, Mask]:
        """Its blocks as one array (row, sample), and which samples are neither lost nor flagged."""
        iq = np.zeros((len(self.blocks[0].samples), self.stop - self.start), np.complex64)
        good = np.zeros(iq.shape[1], bool)
        for block in self.blocks:
            span = slice(block.start - self.start, block.stop - self.start)
            iq[:, span], good[span] = block.iq(), not block.marks
        return iq, good


class Framer(Generic[S]):
    """Intervals end at the multiples of `length`, and early where the tuning or setting changes.

    A jump of the clock ends one too, or it would mix two places on the sky.
    They depend on the indices alone, not on how the stream is cut into blocks. Each goes to
    `finish` whole. A product that cannot hold a whole interval gives `add`, which takes each part.
    """

    def __init__(
        self,
        length: int,
        finish: Callable[[Interval[S]], None],
        add: Callable[[Interval[S], Block], None] = Interval.keep,
    ) -> None:
        self._length, self._finish, self._add = length, finish, add
        self._open: Interval[S] | None = None

    def add(self, block: Block, setting: S) -> None:
        for number in range(block.start // self._length, (block.stop - 1) // self._length + 1):
            first, end = number * self._length, (number + 1) * self._length
            if not len(part := block.cut(first, end)):
                continue
            if (last := self._open) and not (
                first < last.stop <= part.start
                and (last.tuning, last.setting) == (part.tuning, setting)
                and abs((part.time_at(last.start) or 0) - (last.time_ns or 0)) < JUMP_NS
            ):
                self.flush()
            if self._open is None:
                self._open = Interval(setting, part.tuning, part.start, part.stop, part.time_ns)
            self._open.stop = part.stop
            self._open.unflagged += 0 if part.marks else len(part)
            self._add(self._open, part)
            if part.stop == end:
                self.flush()

    def flush(self) -> None:
        """Finish the open interval, however short it is."""
        interval, self._open = self._open, None
        if interval is not None:
            self._finish(interval)
