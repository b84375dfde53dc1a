"""How a run is going, for the status line, the window and the summary."""

from collections import Counter
from dataclasses import dataclass, field

from hardware.captures.extension import mark_names
from hardware.source import Block, Mark


@dataclass(frozen=True)
class Status:
    samples: int
    """Received in each channel."""
    lost_samples: int
    """Known to be missing from each channel."""
    uncounted_losses: int
    """Losses whose length nobody can tell."""
    marked_samples: dict[str, int]
    stream_s: float
    realtime_factor: float
    """Seconds of samples received in each second."""
    load: float
    """The share of real time that forming and delivering the beams has lately taken."""
    marks: Mark
    """Those of the latest block."""
    troubles: tuple[str, ...]
    """What is wrong just now, each with its remedy."""


class News:
    """Picks out the troubles that have just begun, for a log."""

    def __init__(self) -> None:
        self._known: set[str] = set()

    def of(self, status: Status) -> list[str]:
        # A trouble that counts something would otherwise be new every time.
        present = {"".join(filter(str.isalpha, trouble)): trouble for trouble in status.troubles}
        known, self._known = self._known, set(present)
        return [trouble for words, trouble in present.items() if words not in known]


@dataclass
class Tally:
    """The engine's thread counts here, and any thread reads."""

    samples: int = 0
    lost_samples: int = 0
    uncounted_losses: int = 0
    stream_s: float = 0.0
    load: float = 0.0
    marks: Mark = Mark.NONE
    marked_samples: Counter[str] = field(default_factory=Counter)

    def count(self, block: Block, busy_s: float) -> None:
        length_s = len(block) / block.tuning.sample_rate_hz
        # An average over about the last second of samples.
        weight = min(max(length_s, length_s / (self.stream_s + length_s)), 1.0)
        self.load += weight * (busy_s / length_s - self.load)
        self.samples += len(block)
        self.stream_s += length_s
        self.uncounted_losses += Mark.LOST in block.marks and Mark.LOST not in self.marks
        self.marks = block.marks
        self.marked_samples.update(dict.fromkeys(mark_names(block.marks), len(block)))

    def status(self, elapsed_s: float, troubles: tuple[str, ...]) -> Status:
        return Status(
            self.samples,
            self.lost_samples,
            self.uncounted_losses,
            dict(self.marked_samples),
            self.stream_s,
            self.stream_s / elapsed_s if elapsed_s > 0 else 0.0,
            self.load,
            self.marks,
            troubles,
        )
