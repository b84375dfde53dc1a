"""How a run is going, for the status line, the window and the summary."""

import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass

from dsp.notices import Notice, Report, info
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
    notices: tuple[Notice, ...]
    """What is wrong just now, each with its remedy."""


class Counters:
    """Accounts for every sample index. The engine's thread counts, and any thread reads."""

    def __init__(self, report: Report, clock: Callable[[], float] = time.monotonic) -> None:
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
        self._told: set[object] = set()

    def tell_new(self, notices: tuple[Notice, ...]) -> None:
        """Report what has just gone wrong. A notice whose text counts on is still the same one."""
        present = {(notice.code, notice.key, notice.channels): notice for notice in notices}
        told, self._told = self._told, set(present)
        for subject, notice in present.items():
            if subject not in told:
                self._report(notice)

    def begin(self) -> None:
        self.began_s = self._clock()

    def reach(self, index: int, notes: tuple[Notice, ...] = ()) -> None:
        """Tell what happened before this index, and count any samples up to it as lost."""
        for note in notes:
            self._report(note)
        if self.next is not None and index > self.next:
            self._lost += index - self.next
            text = f"{index - self.next:,} samples were lost at sample {self.next:,}."
            self._report(info("gap", text))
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

    def status(self, notices: tuple[Notice, ...], incomplete: int = 0) -> Status:
        """`incomplete` counts the samples that were flagged so only when their sums were due."""
        now_s = self._clock() if self._ended_s is None else self._ended_s
        elapsed_s = 0.0 if self.began_s is None else now_s - self.began_s
        then_s, stream_then_s = self._progress[0] if self._progress else (now_s, 0.0)
        settled = now_s - then_s >= _PACE_WINDOW_S
        return Status(
            self._samples,
            self._lost,
            self._uncounted,
            dict(Counter(dict(self._flagged)) + Counter(incomplete=incomplete)),
            self._stream_s,
            self._stream_s / elapsed_s if elapsed_s > 0 else 0.0,
            (self._stream_s - stream_then_s) / (now_s - then_s) if settled else None,
            self._load,
            self._flags,
            notices,
        )
