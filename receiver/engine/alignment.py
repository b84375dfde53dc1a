"""Takes out the long offsets between radios that started apart, before any filter sees them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dsp.kernel.delay_lines import DelayLines
from hardware.source import Block, Mark
from receiver.beams.plan import Plan


class Aligner:
    """Blocks keep their indices. Most plans have no offsets, and their blocks pass as they are."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forget the samples so far."""
        self._lines: DelayLines[Mark] | None = None
        self._kind: object = None

    def process(self, block: Block, plan: Plan) -> Iterator[Block]:
        if not (len(block.samples) and plan.offsets.any()):  # a cluster's blocks have no channel
            self.reset()
            yield block
            return
        # Samples of an earlier sync period have other phases than the plan corrects.
        kind, lines = (block.epoch, block.tuning, block.scale, block.samples.dtype), self._lines
        if not (lines and kind == self._kind and np.array_equal(plan.offsets, lines.delay_samples)):
            self._lines, self._kind = (lines := DelayLines(plan.offsets, Mark.SETTLING)), kind
        for start, samples, flags in lines.process(block.start, block.samples, block.marks):
            yield replace(block.cut(start, start + samples.shape[1]), samples=samples, marks=flags)
