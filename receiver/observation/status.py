"""How a run is going, for the status line, the window and the summary."""

import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass

from hardware.captures.sigmf.extension import mark_names
from hardware.source import Block, Mark

_PACE_WINDOW_S = 3.0


@dataclass(frozen=True)
class Status:
    samples: int
    """Received in each channel."""
    lost_samples: int
    """Known to be missing from each channel."""
    uncounted_losses: int
    """Losses of unknown length."""
    marked_samples: dict[str, int]
    stream_s: float
    realtime_factor: float
    """Seconds of samples received in each second, since the start."""
    pace: float | None
    """The same over the last few seconds, once there have been that many."""
    load: float
    """The share of real time that forming and delivering the beams has lately taken."""
    marks: Mark
    """The flags of the latest block."""
    troubles: tuple[str, ...]
    """What is wrong just now, each with its remedy."""


class NewTroubles:
    """Picks out the troubles that have just begun, for a log."""

    def __init__(self) -> None:
        self._known: set[str] = set()

    def of(self, troubles: tuple[str, ...]) -> list[str]:
        # A trouble that counts something would otherwise be new every time.
        present = {"".join(filter(str.isalpha, trouble)): trouble for trouble in troubles}
        known, self._known = self._known, set(present)
        return [trouble for words, trouble in present.items() if words not in known]


class Counters:
    """Accounts for every sample index. The engine's thread counts, and any thread reads."""

    def __init__(
        self, report: Callable[[str], None], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._report, self._clock = report, clock
        self.next: int | None = None
        """The index that the next block will have if nothing is lost."""
        self.began_s: float | None = None
        self._heard_s: float | None = None
        self._ended_s: float | None = None
        self._samples = self._lost = self._uncounted = 0
        self._stream_s = self._load = 0.0
        self._flags = Mark.NONE
        self._flagged: Counter[str] = Counter()
        self._progress: deque[tuple[float, float]] = deque()
        """Recent pairs of the clock and the seconds of samples."""

    def begin(self) -> None:
        self.began_s = self._clock()

    def reach(self, index: int, notes: tuple[str, ...] = ()) -> None:
        """Tell what happened before this index, and count any samples up to it as lost."""
        for note in notes:
            self._report(note)
        if self.next is not None and index > self.next:
            self._lost += index - self.next
            self._report(f"{index - self.next:,} samples were lost at sample {self.next:,}.")
        self.next = index

    def count(self, block: Block, busy_s: float) -> None:
        length_s, now_s = len(block) / block.tuning.sample_rate_hz, self._clock()
        # An average over about the last second of samples.
        weight = min(max(length_s, length_s / (self._stream_s + length_s)), 1.0)
        self._load += weight * (busy_s / length_s - self._load)
        self._samples += len(block)
        self._stream_s += length_s
        self._uncounted += Mark.LOST in block.marks and Mark.LOST not in self._flags
        self._flags, self.next, self._heard_s = block.marks, block.stop, now_s
        self._flagged.update(dict.fromkeys(mark_names(block.marks), len(block)))
        if not self._progress or now_s > self._progress[-1][0] + _PACE_WINDOW_S / 10:
            self._progress.append((now_s, self._stream_s))
        while len(self._progress) > 1 and self._progress[1][0] < now_s - _PACE_WINDOW_S:
            self._progress.popleft()

    def end(self, disconnected_rate_hz: float | None) -> None:
        """A loss shows at the block after it, which never comes if a radio is gone at the end."""
        if self._ended_s is None:
            self._ended_s = self._clock()
            if disconnected_rate_hz and self._heard_s is not None and self.next is not None:
                self._uncounted += 1
                absent_s = self._ended_s - self._heard_s
                self.reach(self.next + round(absent_s * disconnected_rate_hz))

    def status(self, troubles: tuple[str, ...]) -> Status:
        now_s = self._clock() if self._ended_s is None else self._ended_s
        elapsed_s = 0.0 if self.began_s is None else now_s - self.began_s
        then_s, stream_then_s = self._progress[0] if self._progress else (now_s, 0.0)
        settled = now_s - then_s >= _PACE_WINDOW_S
        return Status(
            self._samples,
            self._lost,
            self._uncounted,
            dict(self._flagged),
            self._stream_s,
            self._stream_s / elapsed_s if elapsed_s > 0 else 0.0,
            (self._stream_s - stream_then_s) / (now_s - then_s) if settled else None,
            self._load,
            self._flags,
            troubles,
        )
