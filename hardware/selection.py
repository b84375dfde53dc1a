"""Which samples may be measured: those without harmful flags, in runs without a break."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hardware.source import Block, Mark

Run = Sequence[Block]
"""Blocks of which each follows the one before it."""


def in_step(before: Block, block: Block) -> bool:
    """Whether the channels have the same tuning, and the same relative phases, in both."""
    return all(
        getattr(before, key) == getattr(block, key) for key in ("epoch", "tuning", "gain_db")
    )


def follows(before: Block, block: Block) -> bool:
    return before.stop == block.start and in_step(before, block)


@dataclass(frozen=True)
class Selection:
    """The flags that samples must have, and the others that they may have."""

    needs: Mark = Mark.NONE
    tolerates: Mark = Mark.NONE

    def accepts(self, marks: Mark) -> bool:
        return marks & ~self.tolerates == self.needs

    def runs(self, blocks: Iterable[Block]) -> Iterator[Run]:
        run: list[Block] = []
        for block in blocks:
            if len(block) and self.accepts(block.marks):
                if run and not follows(run[-1], block):
                    yield run
                    run = []
                run.append(block)
        if run:
            yield run


UNFLAGGED = Selection()
# A calibration is made while the stream is out of sync, and judges clipping for itself.
NOISE_OFF = Selection(tolerates=~(Mark.LOST | Mark.SETTLING | Mark.CALIBRATING | Mark.INCOMPLETE))
NOISE_ON = replace(NOISE_OFF, needs=Mark.CALIBRATING)


class SlotSelector:
    """Divides the sample indices into slots, and gathers the unflagged runs of those wanted.

    What it gives depends on the indices alone, not on how the stream is cut into blocks.
    """

    def __init__(self, length: int, wanted: Callable[[int], bool], origin: int = 0) -> None:
        self._length, self._wanted, self._origin = length, wanted, origin
        self._run: list[Block] = []

    def add(self, block: Block) -> list[Run]:
        """The runs that end in this block or just before it."""
        usable = UNFLAGGED.accepts(block.marks)
        done = [] if usable and self._run and follows(self._run[-1], block) else self.flush()
        if not (usable and len(block)):
            return done
        first, last = ((n - self._origin) // self._length for n in (block.start, block.stop - 1))
        for slot in filter(self._wanted, range(first, last + 1)):
            stop = self._origin + (slot + 1) * self._length
            self._run.append(block.cut(stop - self._length, stop))
            if stop <= block.stop:
                done += self.flush()
        return done

    def flush(self) -> list[Run]:
        run, self._run = self._run, []
        return [run] if run else []


def last_samples(blocks: Sequence[Block], count: int, rows: slice = slice(None)) -> Block:
    """Up to `count` samples from the end, as far back as they are one run with the same flags."""

    def kind(block: Block) -> object:
        return block.marks, block.scale, block.samples.dtype

    last, parts = blocks[-1], list[Block]()
    for block in reversed(blocks):
        if parts and not (follows(block, parts[0]) and kind(block) == kind(last)):
            break
        parts.insert(0, block.cut(last.stop - count, block.stop))
        if block.start <= last.stop - count:
            break
    samples = [part.samples[rows] for part in parts]
    return replace(parts[0], samples=samples[0] if len(parts) == 1 else np.hstack(samples))
