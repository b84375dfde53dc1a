"""What a radio's process reports while it streams, and the socket that carries it.

A hundred radios send thousands of chunks a second, so a chunk is a record of a fixed size. Only the
rare notices and ends of runs are pickled.
"""

import pickle
import struct
from dataclasses import dataclass
from typing import NamedTuple

from dsp.notices import Notice
from hardware.runtime.link import Link


class Chunk(NamedTuple):
    """Consecutive samples of one radio that lie in the ring."""

    run: int
    start: int
    stop: int
    zero_s: float
    """When sample 0 was taken, by the monotonic clock, to judge from when samples arrive."""
    arrived_s: float
    """When the radio last delivered, by that clock."""
    on_clock: bool
    """The indices come from the radio's clock, and not from counting."""
    gaps: int
    """How often the radio itself has dropped samples in this run, before these."""
    notices: tuple[Notice, ...] = ()


@dataclass(frozen=True)
class RunEnd:
    """The end of a run."""

    run: int
    fault: Notice | None
    """None if the radio stopped in order to change a setting."""
    reopen: bool = False
    late: bool = False
    """The fault is only that the time of the start had passed when the radio was ready."""


RECORD = struct.Struct("=qqqdd?qq")
"""A chunk without notices, and the size of a pickle. If one follows, that is the report instead."""


def encoded(report: Chunk | RunEnd) -> bytes:
    pickled = pickle.dumps(report)
    return RECORD.pack(0, 0, 0, 0, 0, False, 0, len(pickled)) + pickled


class Reports(Link):
    """The program's end, which only receives."""

    def arrived(self) -> list[Chunk | RunEnd]:
        self._take_in()
        reports: list[Chunk | RunEnd] = []
        unread = self._unread
        while len(unread) >= RECORD.size:
            *fields, size = RECORD.unpack_from(unread)
            if len(unread) < (end := RECORD.size + size):
                break
            reports.append(pickle.loads(unread[RECORD.size : end]) if size else Chunk(*fields))
            del unread[:end]
        return reports
