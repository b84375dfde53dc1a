"""Joins the runs of the radios into one stream, and gives each block its index, flags and epoch.

`Block.epoch` goes up at every restart, retune and change of gain, and at every overflow that is not
known to keep the channels' phases. Indices here are the group's; a block's count from `first`.
"""

from dataclasses import dataclass, replace

from dsp.notices import Notice, warning
from hardware.radios.group import RadioGroup
from hardware.radios.merge import NOTES_LIMIT, Merger
from hardware.source import Block, Mark, Tuning


@dataclass
class _FlaggedSpan:
    marks: Mark
    start: int
    stop: int | None = None
    """None until it is known."""


class Changes:
    """What a retune, a change of gain or the noise source does to samples that are yet to come."""

    def __init__(self, tuning: Tuning) -> None:
        self.tuning = tuning
        """That of the samples which the reader has reached."""
        self.steps: list[tuple[int, Tuning, Notice]] = []
        """From each index on the radios have that tuning, and their phases may have moved."""
        self._spans: list[_FlaggedSpan] = []

    def begin(self, marks: Mark, index: int) -> None:
        self._spans.append(_FlaggedSpan(marks, index))

    def end(self, marks: Mark, index: int) -> None:
        for span in self._spans:
            if span.stop is None and span.marks in marks:
                span.stop = index

    def advance(self, index: int) -> tuple[Mark, list[Notice], int | None]:
        """The flags at `index`, a notice of each step taken, and the index of the next change."""
        self._spans = [span for span in self._spans if span.stop is None or span.stop > index]
        marks, taken = Mark.NONE, []
        while self.steps and self.steps[0][0] <= index:
            _, self.tuning, notice = self.steps.pop(0)
            taken.append(notice)
        edges = [step[0] for step in self.steps]
        for span in self._spans:
            marks |= span.marks if span.start <= index else Mark.NONE
            edges += [span.start] if span.stop is None else [span.start, span.stop]
        return marks, taken, min((edge for edge in edges if edge > index), default=None)


class Sequencer:
    """Not for two threads at once."""

    def __init__(self, group: RadioGroup) -> None:
        self.changes = Changes(group.tuning)
        self.first: int | None = None
        self.next = 0
        self._group, self._epoch, self._countable = group, 0, True
        self._notices: list[Notice] = []

    def take(self, merger: Merger, index: int) -> Block:
        """The next block, which begins at the index where `merger` has aligned the radios."""
        marks, steps, limit = self.changes.advance(index)
        if merger.fresh:
            marks |= self._join_run(merger, index)
        assert self.first is not None
        gaps, block = merger.gaps, merger.take(limit, self.changes.tuning)
        self._epoch += len(steps) + (merger.gaps != gaps and not self._group.gap_keeps_phases)
        notices, self._notices, merger.notices = (*self._notices, *steps, *merger.notices), [], []
        self.next = block.stop
        return replace(
            block,
            start=index - self.first,
            time_ns=self._group.time_ns(index),
            marks=marks | block.marks,
            epoch=self._epoch,
            notes=notices,
        )

    def _join_run(self, merger: Merger, index: int) -> Mark:
        """Account for what lies between the last block and this run's first."""
        if self.first is None:
            self.first = index
            if len(merger.queues) > 1 and not merger.on_one_clock:
                self._epoch += 1
                if not self._group.switches:
                    text = "a radio gives no usable timestamps from a shared PPS, so nothing shows "
                    text += "that all started on the same sample. Calibrate."
                    self._notices.append(warning("start_unaligned", text))
            return Mark.NONE
        self._epoch += 1
        exact, lost = self._countable and merger.on_one_clock, f"{index - self.next:,} samples lost"
        how = f"realigned, {lost}" if exact else f"about {lost} by the computer's clock"
        self._notices.append(warning("radios_restarted", f"the radios stream again, {how}."))
        return Mark.NONE if exact else Mark.LOST

    def end_run(self, merger: Merger, faults: list[Notice]) -> None:
        """Keep what is still to be told for the first block of the next run."""
        if not merger.fresh:
            self._countable = merger.on_one_clock
        self._notices = [*dict.fromkeys([*self._notices, *merger.notices, *faults])][:NOTES_LIMIT]
