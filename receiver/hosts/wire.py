"""Messages between the command and an agent: JSON with raw arrays, over ZeroMQ with CURVE.

Nothing on these connections is unpickled. PUSH sockets carry them, as those never drop silently.
"""

import ctypes
import json
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import zmq

from dsp.notices import Level, Notice

Message = dict[str, Any]
"""It has a `kind`. Any of its other values may be an array."""

_DTYPES = ("<i2", "<i8", "<f8", "<c8", "<c16")
_MOST_QUEUED = 4096


class Ticket(NamedTuple):
    """How to reach an agent. Runs of channels have a connection apart, so as to hold up no sum."""

    orders: str
    reports: str
    runs: str
    public_key: bytes | None
    """None within one process."""


def encode(message: Message) -> list[Any]:
    arrays = {key: value for key, value in message.items() if isinstance(value, np.ndarray)}
    head = {key: value for key, value in message.items() if key not in arrays}
    layout = {key: (array.dtype.str, array.shape) for key, array in arrays.items()}
    return [json.dumps([head, layout]).encode(), *map(np.ascontiguousarray, arrays.values())]


def decode(frames: list[Any]) -> Message:
    """Raises ValueError for anything that `encode` cannot have made."""
    try:
        head, layout = json.loads(bytes(frames[0]))
        for (key, (dtype, shape)), frame in zip(layout.items(), frames[1:], strict=True):
            if dtype not in _DTYPES:
                raise ValueError(f"no array has the type {dtype!r:.20}")
            head[key] = np.frombuffer(frame, dtype).reshape(shape)
        return {**head, "kind": str(head["kind"])}
    except (TypeError, LookupError, AttributeError) as error:
        raise ValueError(f"not a message: {error}") from None


def packed(notices: Iterable[Notice]) -> list[Any]:
    return [(each.level, each.code, each.text, each.key, each.channels) for each in notices]


def unpacked(notices: Iterable[Any]) -> tuple[Notice, ...]:
    return tuple(Notice(Level(level), *rest) for level, *rest in notices)


def reuse_freed_memory() -> None:
    """Keep glibc from returning each message's memory to the system, only to fault it in again.

    That would cost more than the encryption. Dask's nanny asks for it, and threads' heaps do it.
    """
    trim_threshold, top_pad, mmap_threshold = -1, -2, -3
    with suppress(AttributeError):  # another C library
        for option, megabytes in ((trim_threshold, 128), (top_pad, 64), (mmap_threshold, 32)):
            ctypes.CDLL(None).mallopt(option, megabytes << 20)


def new_socket(context: zmq.Context[Any], kind: int) -> zmq.Socket[bytes]:
    socket: zmq.Socket[bytes] = context.socket(kind)
    socket.sndhwm, socket.linger, socket.ipv6 = _MOST_QUEUED, 0, True
    return socket


class Outlet:
    """A sending socket that any thread may use."""

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self._socket, self._lock = socket, threading.Lock()

    def send(self, message: Message, patience_s: float = 0.0) -> bool:
        """False if the other end is not connected, or far behind, for as long as `patience_s`."""
        frames, deadline_s = encode(message), time.monotonic() + patience_s
        while True:
            with self._lock:
                if self._socket.closed:
                    return False
                try:
                    self._socket.send_multipart(frames, zmq.DONTWAIT)
                    return True
                except zmq.Again:
                    pass
            if time.monotonic() >= deadline_s:
                return False
            time.sleep(0.01)

    def close(self, linger_s: float = 0.0) -> None:
        with self._lock:
            self._socket.close(round(1000 * linger_s))
