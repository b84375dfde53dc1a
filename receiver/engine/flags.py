"""Carries the marks of input samples over to the output samples that depend on them."""

from collections.abc import Sequence
from itertools import pairwise

from hardware.source import Mark

Stretch = tuple[int, int, Mark]


class MarkTrail:
    """The marked stretches of the recent input."""

    def __init__(self) -> None:
        self._stretches: list[Stretch] = []

    def add(self, start: int, stop: int, marks: Mark) -> None:
        """Mark some inputs. An empty stretch marks the outputs that reach across that point."""
        if not marks:
            return
        if self._stretches and self._stretches[-1][1:] == (start, marks):
            start = self._stretches.pop()[0]
        self._stretches.append((start, stop, marks))

    def forget(self, before: int) -> None:
        self._stretches = [stretch for stretch in self._stretches if stretch[1] >= before]

    def split(
        self,
        start: int,
        stop: int,
        behind: int,
        ahead: int,
        factor: int,
        more: Sequence[Stretch] = (),
    ) -> list[Stretch]:
        """Cut a range of outputs where their marks change.

        Output m depends on the inputs from m · factor − behind to m · factor + ahead. `more` are
        stretches that concern these outputs alone.
        """
        touched = [
            (
                max(-((ahead - first) // factor), start),
                min(-(-(end + behind) // factor), stop),
                marks,
            )
            for first, end, marks in (*self._stretches, *more)
        ]
        touched = [stretch for stretch in touched if stretch[0] < stretch[1]]
        edges = sorted({start, stop, *(edge for stretch in touched for edge in stretch[:2])})
        parts: list[Stretch] = []
        for low, high in pairwise(edges):
            union = Mark.NONE
            for first, end, marks in touched:
                union |= marks if first <= low < end else Mark.NONE
            if parts and parts[-1][2] == union:
                low = parts.pop()[0]
            parts.append((low, high, union))
        return parts
