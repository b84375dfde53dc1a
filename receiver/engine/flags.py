"""Carries the flags of input samples over to the output samples that depend on them."""

from collections.abc import Iterable
from itertools import pairwise

from hardware.source import Mark

Span = tuple[int, int, Mark]
"""The first index, the one after the last, and the flags of those between."""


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
