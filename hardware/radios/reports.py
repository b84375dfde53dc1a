"""What a radio's process reports while it streams, and the socket that carries it.

A hundred radios send thousands of chunks a second, so a chunk is a record of a fixed size. Only the
rare notices and ends of runs are pickled.
"""

import pickle
import socket
import struct
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from dsp.notices import Notice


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


class Reports:
    """The program's end."""

    def __init__(self, end: socket.socket) -> None:
        self._socket, self._unread = end, b""

    def arrived(self) -> list[Chunk | RunEnd]:
        """Those at hand, without waiting. Raises EOFError if the other end is gone."""
        try:
            data = self._socket.recv(1 << 16, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return []
        except OSError:
            data = b""
        if not data:
            raise EOFError
        data, at = self._unread + data, 0
        reports: list[Chunk | RunEnd] = []
        while (end := at + RECORD.size) <= len(data):
            *fields, size = RECORD.unpack_from(data, at)
            if end + size > len(data):
                break
            at = end + size
            reports.append(pickle.loads(data[end:at]) if size else Chunk(*fields))
        self._unread = data[at:]
        return reports

    def fileno(self) -> int:
        return self._socket.fileno()

    def hang_up(self) -> None:
        """Release the threads that wait at either end. What has arrived can still be read."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.hang_up()
        self._socket.close()
