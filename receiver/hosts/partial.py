"""What an agent does with its samples: it keeps the latest, and forms its part of the beams.

These are the engine's first stages, on some of the channels. Indices are those of the command.
"""

import threading
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dsp.kernel.beamformer import KernelOutput
from dsp.kernel.delay_and_sum import Kernel
from hardware.runtime.limits import available_threads
from hardware.source import Block, Mark
from receiver.engine.dc_correction import DcCorrector, centred
from receiver.engine.forming import Aligner, KernelRun


class Backlog:
    """The blocks that wait for the command's orders. One thread adds, and another takes."""

    def __init__(self, most_samples: int) -> None:
        self._most, self._blocks, self._lock = most_samples, deque[Block](), threading.Lock()

    def add(self, block: Block) -> None:
        """The oldest give way, since radios that are not read may lose their phases."""
        with self._lock:
            self._blocks.append(block)
        self.release(block.start - self._most)

    def release(self, before: int) -> None:
        with self._lock:
            while self._blocks and self._blocks[0].stop <= before:
                self._blocks.popleft()

    def between(self, start: int, stop: int) -> list[Block]:
        """The samples between two indices, or none unless all are here."""
        with self._lock:
            parts = [b.cut(start, stop) for b in self._blocks if b.start < stop and start < b.stop]
        return parts if sum(map(len, parts)) == stop - start else []


def joined(parts: list[Block], rows: list[int]) -> Block:
    """Some rows of consecutive blocks as one block, with all their flags and no DC offsets."""
    parts = [centred(part) for part in parts]
    marks = Mark.NONE
    for part in parts:
        marks |= part.marks
    samples = [part.samples[rows] for part in parts]
    whole = samples[0] if len(parts) == 1 else np.concatenate(samples, axis=1)
    return replace(parts[0], samples=whole, marks=marks)


@dataclass(frozen=True, eq=False)
class _Alignment:
    """All that the delay lines and a kernel's run need of a plan."""

    offsets: NDArray[np.int64]

    @property
    def setup(self) -> object:
        return self


class PartialSums:
    """Where samples or an order are missing, its filters start again and flag their output."""

    def __init__(self, dc_corrector: DcCorrector | None, kept_samples: int) -> None:
        self.dc_corrector = dc_corrector
        self.feeds = Backlog(kept_samples)
        """The channels with their offsets taken out, as products and adaptive beams want them."""
        self.through = 0
        """No more output will come before this index."""
        self._aligner, self._alignment = Aligner(), _Alignment(np.zeros(0, np.int64))
        self._run: KernelRun[_Alignment] | None = None
        self._kernel: Kernel | None = None

    def take(self, block: Block, offsets: list[int]) -> None:
        if offsets != self._alignment.offsets.tolist():
            self._alignment = _Alignment(np.array(offsets, np.int64))
        for part in self.dc_corrector.process(block) if self.dc_corrector else [block]:
            for aligned in self._aligner.process(part, self._alignment):
                self.feeds.add(aligned)

    def form(self, start: int, stop: int, kernel: Kernel) -> Iterator[Block]:
        """Take the feeds between two indices into the kernel, and yield the sums that come out."""
        blocks = self.feeds.between(start, stop)
        if kernel is not self._kernel:  # a run tells its kernels apart by their plans
            self._kernel, self._alignment = kernel, replace(self._alignment)
        for block in blocks:
            if self._run and not self._run.continues_with(block):
                yield from self.flush(block.start)
            if self._run is None:
                self._run = KernelRun(block, self._alignment, kernel, available_threads())
                self.through = block.start
            yield from self._flagged(self._run, self._run.process(block, self._alignment, kernel))
        if not blocks:
            yield from self.flush(stop)

    def flush(self, through: int) -> Iterator[Block]:
        run, self._run = self._run, None
        if run is not None:
            yield from self._flagged(run, run.flush())
        self.through = through

    def _flagged(
        self, run: KernelRun[_Alignment], pieces: list[tuple[KernelOutput, _Alignment]]
    ) -> Iterator[Block]:
        for piece, _ in pieces:
            yield from run.blocks(piece, Mark.NONE, ())
            run.flags.forget(piece.start - 3 * piece.kernel.behind)
            self.through = piece.start + piece.samples.shape[1]
