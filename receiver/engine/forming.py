"""The engine's filters over a stream, with the flags that they carry: delay lines and kernels."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from statistics import fmean
from typing import Generic, Protocol, TypeVar

import numpy as np

from dsp.arrays import Ints
from dsp.kernel.beamformer import Beamformer, KernelOutput
from dsp.kernel.delay_and_sum import Kernel
from dsp.kernel.delay_lines import DelayLines
from dsp.kernel.jobs import Load
from hardware.source import JUMP_NS, Block, Mark
from receiver.engine.dc_correction import OffsetBlock, dc_of

Span = tuple[int, int, Mark]
"""The first index, the one after the last, and the flags of those between."""


class Aligned(Protocol):
    """What these filters need of a plan. A worker with some of the channels has no more."""

    @property
    def offsets(self) -> Ints: ...

    @property
    def setup(self) -> object:
        """Plans that have the same one have the same offsets."""


P = TypeVar("P", bound=Aligned)


class Aligner:
    """Takes out the long offsets between radios that started apart, before any filter sees them.

    Blocks keep their indices. Most plans have no offsets, and their blocks pass as they are.
    """

    def __init__(self) -> None:
        self._lines: DelayLines[Mark] | None = None
        self._kind: object = None

    def process(self, block: Block, plan: Aligned) -> Iterator[Block]:
        if not (len(block.samples) and plan.offsets.any()):  # or the channels are elsewhere
            self._lines = None
            yield block
            return
        # Samples of an earlier sync period have other phases than the plan corrects.
        kind = block.epoch, block.tuning, block.gain_db, block.scale, block.samples.dtype
        lines = self._lines
        same = kind == self._kind and not block.jumped
        if not (lines and same and np.array_equal(plan.offsets, lines.delay_samples)):
            self._lines, self._kind = (lines := DelayLines(plan.offsets, Mark.SETTLING)), kind
        delayed = lines.process(block.start, block.samples, block.marks, block.scale, dc_of(block))
        for start, samples, flags in delayed:
            part = replace(block.cut(start, start + samples.shape[1]), samples=samples, marks=flags)
            yield part.holding(samples) if isinstance(part, OffsetBlock) else part


class FlagHistory:
    """The flagged spans of a filter's recent input."""

    def __init__(self) -> None:
        self._spans: list[Span] = []

    def add(self, start: int, stop: int, flags: Mark) -> None:
        """Flag some inputs. An empty span flags the outputs that reach across that point."""
        if not flags:
            return
        if self._spans and self._spans[-1][1:] == (start, flags):
            start = self._spans.pop()[0]
        self._spans.append((start, stop, flags))

    def forget(self, before: int) -> None:
        self._spans = [span for span in self._spans if span[1] >= before]

    def outputs(self, behind: int, ahead: int, factor: int) -> list[Span]:
        """The flagged outputs, if m depends on the inputs m · factor − behind to + ahead."""
        return [
            (-((ahead - first) // factor), -(-(end + behind) // factor), flags)
            for first, end, flags in self._spans
        ]


def partition(start: int, stop: int, spans: Iterable[Span]) -> list[Span]:
    """Cut a range wherever the union of the spans' flags changes."""
    inside = [(max(first, start), min(end, stop), flags) for first, end, flags in spans]
    inside = [span for span in inside if span[0] < span[1]]
    edges = sorted({start, stop, *(edge for span in inside for edge in span[:2])})
    parts: list[Span] = []
    for low, high in pairwise(edges):
        union = Mark.NONE
        for first, end, flags in inside:
            union |= flags if first <= low < end else Mark.NONE
        if parts and parts[-1][2] == union:
            low = parts.pop()[0]
        parts.append((low, high, union))
    return parts


class KernelRun(Generic[P]):
    """Unbroken samples of one tuning and gain, on their way through the kernel."""

    def __init__(self, first: Block, plan: P, kernel: Kernel, threads: int) -> None:
        self.last = first.cut(first.start, first.start)
        """The latest block that has entered."""
        known = [gain for gain in first.gain_db if gain is not None]
        self.beam_gain_db = (round(fmean(known), 6),) if known else ()
        self.flags = FlagHistory()
        """Of the samples that have entered."""
        self.flags.add(first.start, first.start, Mark.SETTLING)
        self._beamformer = Beamformer(kernel, len(first.samples), first.start, threads)
        self._threads, self._load = threads, Load()
        self._plans = deque([(first.start, plan)])
        """Those whose output is still inside the filters, each with its first sample."""

    def continues_with(self, block: Block) -> bool:
        last = self.last
        if abs((block.time_at(last.start) or 0) - (last.time_ns or 0)) >= JUMP_NS:
            return False  # a recording holds a jump of the clock as a time alone
        return (block.start, block.tuning, block.gain_db) == (last.stop, last.tuning, last.gain_db)

    def process(self, block: Block, plan: P, kernel: Kernel) -> list[tuple[KernelOutput, P]]:
        """Take the next block, and return the output that it completes."""
        steady = block.epoch == self.last.epoch
        if plan is not (before := self._plans[-1][1]):
            self._plans.append((block.start, plan))
            steady &= plan.setup is before.setup or np.array_equal(plan.offsets, before.offsets)
            steady &= self._beamformer.switch(kernel)
        if not steady:
            self.flags.add(block.start, block.start, Mark.SETTLING)
        self.flags.add(block.start, block.stop, block.marks)
        self.last = block
        self._beamformer.threads = self._threads if self._load.is_high() else 1
        return self._with_plans(self._beamformer.process(block.samples, block.scale, dc_of(block)))

    def flush(self) -> list[tuple[KernelOutput, P]]:
        """End the run, and return the rest of the output."""
        self.flags.add(self.last.stop, self.last.stop, Mark.SETTLING)
        return self._with_plans(self._beamformer.flush())

    def _with_plans(self, pieces: list[KernelOutput]) -> list[tuple[KernelOutput, P]]:
        found = []
        for piece in pieces:
            while len(self._plans) > 1 and self._plans[1][0] <= piece.start:
                self._plans.popleft()
            found.append((piece, self._plans[0][1]))
        return found

    def blocks(
        self, piece: KernelOutput, extra: Mark, gain_db: tuple[float | None, ...]
    ) -> Iterator[Block]:
        """Some of the output as blocks, cut wherever the flags that reach it change."""
        last, kernel = self.last, piece.kernel
        time_ns = last.time_at(piece.start)
        whole = Block(piece.start, piece.samples, last.tuning, time_ns=time_ns, epoch=last.epoch)
        spans = self.flags.outputs(kernel.behind, kernel.ahead, 1)
        for start, stop, marks in partition(whole.start, whole.stop, spans):
            yield replace(whole.cut(start, stop), marks=marks | extra, gain_db=gain_db)
