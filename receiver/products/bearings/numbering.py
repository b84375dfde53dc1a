"""Gives a signal the same number from interval to interval."""

import math
from dataclasses import replace

from dsp.directions.wideband import agree
from receiver.products.bearings.search import Signal

_REMEMBERED = 256


class Numbering:
    """A signal is an earlier one if their bands overlap and their bearings agree."""

    def __init__(self) -> None:
        self._count = 0
        self._known: dict[int, tuple[Signal, int]] = {}
        """Each number's latest signal with a bearing, and when it was last heard."""
        self._interval = 0

    def _distance(self, new: Signal, old: Signal, age: int, slack_deg: float) -> float:
        if not new.overlaps(old, min(new.bandwidth_hz, old.bandwidth_hz) / 2):
            return math.inf
        unlike = abs(math.log(new.bandwidth_hz / old.bandwidth_hz)) + min(age - 1, 10) / 10
        unlike += abs(new.frequency_hz - old.frequency_hz) / (new.bandwidth_hz + old.bandwidth_hz)
        if new.bearing is None or old.bearing is None:
            return unlike + 5 * ((new.bearing is None) != (old.bearing is None))
        if not agree(new.bearing, old.bearing, slack_deg):
            return math.inf
        return unlike + min(abs(new.bearing.azimuth_deg - old.bearing.azimuth_deg) / slack_deg, 2)

    def numbered(self, signals: list[Signal], slack_deg: float) -> list[Signal]:
        """The next interval's signals. Each may have moved by `slack_deg`."""
        self._interval += 1
        pairs = sorted(
            (self._distance(signal, old, self._interval - heard, slack_deg), at, number)
            for at, signal in enumerate(signals)
            for number, (old, heard) in self._known.items()
        )
        numbers: dict[int, int] = {}
        for distance, at, number in pairs:
            if distance < math.inf and at not in numbers and number not in numbers.values():
                numbers[at] = number
        for at, signal in enumerate(signals):
            if at not in numbers:
                self._count = numbers[at] = self._count + 1
            old, _ = self._known.pop(numbers[at], (signal, 0))
            self._known[numbers[at]] = signal if signal.bearing else old, self._interval
        self._known = dict(list(self._known.items())[-_REMEMBERED:])
        return [replace(signal, number=numbers[at]) for at, signal in enumerate(signals)]
