"""Which samples a retune, a change of gain or the noise source affects."""

from dataclasses import dataclass

from hardware.source import Mark, Tuning


@dataclass
class FlaggedSpan:
    """A range of sample indices that carries flags."""

    marks: Mark
    start: int
    stop: int | None = None
    """None until it is known."""


@dataclass(frozen=True)
class Step:
    """From `index` on the radios have this tuning, and their phases may have moved."""

    index: int
    tuning: Tuning
    note: str


class Changes:
    """Flagged spans and tuning steps, by sample index, that the reader has yet to reach."""

    def __init__(self) -> None:
        self._spans: list[FlaggedSpan] = []
        self._steps: list[Step] = []

    def begin(self, marks: Mark, index: int) -> None:
        self._spans.append(FlaggedSpan(marks, index))

    def end(self, marks: Mark, index: int) -> None:
        for span in self._spans:
            if span.stop is None and span.marks in marks:
                span.stop = index

    def step(self, step: Step) -> None:
        self._steps.append(step)

    def advance(self, index: int) -> tuple[Mark, list[Step], int | None]:
        """The flags at `index`, the steps that are due, and the index of the next change."""
        self._spans = [span for span in self._spans if span.stop is None or span.stop > index]
        due = []
        while self._steps and self._steps[0].index <= index:
            due.append(self._steps.pop(0))
        marks = Mark.NONE
        edges = [step.index for step in self._steps]
        for span in self._spans:
            marks |= span.marks if span.start <= index else Mark.NONE
            edges += [span.start] if span.stop is None else [span.start, span.stop]
        return marks, due, min((edge for edge in edges if edge > index), default=None)
