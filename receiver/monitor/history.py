"""The recent past of a curve or a number, in bounded memory."""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Floats
from dsp.spectra import power_db

ROWS = 240
SPANS_S = (20.0, 600.0, 43_200.0)


@dataclass(frozen=True, eq=False)
class Past:
    span_s: float
    levels_db: Floats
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
        """Note the power over a stretch of time. None only lets the time pass."""
        for span, span_s in enumerate(SPANS_S):
            first, last = (int(time_s * ROWS / span_s) for time_s in (start_s, stop_s))
            passed = np.arange(max(self._newest[span], last - ROWS), last) + 1
            self._sums[span, passed % ROWS] = self._weights[span, passed % ROWS] = 0
            self._newest[span] = newest = max(self._newest[span], last)
            if power is not None:
                rows = np.arange(max(first, newest - ROWS + 1), last + 1) % ROWS
                self._sums[span, rows] += power * (stop_s - start_s)
                self._weights[span, rows] += stop_s - start_s

    def past(self, span_s: float) -> Past:
        span = SPANS_S.index(span_s)
        order = (np.arange(ROWS) + self._newest[span] + 1) % ROWS
        weights = self._weights[span, order]
        mean = self._sums[span, order] / np.where(weights > 0, weights, np.float32(np.nan))
        return Past(span_s, power_db(mean).astype(np.float64))
