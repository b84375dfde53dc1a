"""The recent past of a curve or a number, in bounded memory."""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Floats, Singles
from receiver.server.messages import ROWS, SPANS_S


@dataclass(frozen=True, eq=False)
class LevelHistory:
    span_s: float
    levels_db: Singles
    """(row, value), the oldest first. A row without samples is NaN."""

    @property
    def age_s(self) -> Floats:
        """Of each row, counted below zero."""
        return np.linspace(self.span_s / ROWS - self.span_s, 0, ROWS)


class History:
    """Averages powers into rows, for each of SPANS_S at once."""

    def __init__(self, width: int) -> None:
        self._sums = np.zeros((len(SPANS_S), ROWS, width), np.float32)
        self._weights = np.zeros((len(SPANS_S), ROWS, 1), np.float32)
        self._newest = [0] * len(SPANS_S)

    def add(self, start_s: float, stop_s: float, power: Floats | float | None) -> None:
        """Note the power over an interval. None only lets the time pass."""
        for span, span_s in enumerate(SPANS_S):
            first, last = int(start_s * ROWS / span_s), int(stop_s * ROWS / span_s)
            sums, weights = self._sums[span], self._weights[span]
            for row in range(max(self._newest[span], last - ROWS) + 1, last + 1):
                sums[row % ROWS] = weights[row % ROWS] = 0
            self._newest[span] = newest = max(self._newest[span], last)
            if power is not None:
                for row in range(max(first, newest - ROWS + 1), last + 1):
                    sums[row % ROWS] += power * (stop_s - start_s)
                    weights[row % ROWS] += stop_s - start_s

    def levels(self, span_s: float) -> LevelHistory:
        span = SPANS_S.index(span_s)
        order = (np.arange(ROWS) + self._newest[span] + 1) % ROWS
        weights, levels = self._weights[span, order], self._sums[span, order]
        levels /= np.where(weights > 0, weights, np.float32(np.nan))
        np.log10(np.maximum(levels, np.float32(1e-30), out=levels), out=levels)
        levels *= 10
        return LevelHistory(span_s, levels)
