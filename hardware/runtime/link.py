"""Carries objects between two processes, over a pair of sockets."""

import io
import pickle
import select
import socket
import struct
import threading
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

# A message has this head, the size of each part, and then the parts: its pickle and its arrays.
_HEAD = struct.Struct("<QQ")  # the bytes after the head, and the number of parts
_SIZE = struct.Struct("<Q")


class _Shared(NamedTuple):
    key: str
    value: object


class _Pickler(pickle.Pickler):
    keys: dict[int, str]

    def persistent_id(self, obj: object) -> str | None:
        return self.keys.get(id(obj))


class _Unpickler(pickle.Unpickler):
    shared: dict[str, object]

    def persistent_load(self, pid: str) -> object:
        return self.shared[pid]


class Link:
    """One end. Any thread may send, and one thread receives.

    Contiguous arrays go to the socket as they are, outside the GIL.
    """

    def __init__(self, end: socket.socket) -> None:
        self._socket, self._sending = end, threading.Lock()
        self._sent: dict[str, object] = {}
        self._received: dict[str, object] = {}
        self._unread = bytearray()

    def share(self, key: str, value: object) -> None:
        """Send an object that never changes, unless it was the last one under this key.

        Later messages only refer to it, so it also keeps its identity at the other end.
        """
        if value is not None and self._sent.get(key) is not value:
            self._sent.pop(key, None)
            self.send(_Shared(key, value))
            self._sent[key] = value

    def send(self, message: object) -> None:
        """If the other end is gone, this does nothing, and `receive` tells of it."""
        stream, buffers = io.BytesIO(), list[pickle.PickleBuffer]()
        pickler = _Pickler(stream, 5, buffer_callback=buffers.append)
        pickler.keys = {id(value): key for key, value in self._sent.items()}
        pickler.dump(message)
        parts = [stream.getbuffer(), *(buffer.raw() for buffer in buffers)]
        sizes = b"".join(_SIZE.pack(len(part)) for part in parts)
        head = _HEAD.pack(len(sizes) + sum(map(len, parts)), len(parts))
        with self._sending, suppress(OSError):
            self._socket.sendall(head + sizes + parts[0])
            for part in parts[1:]:
                self._socket.sendall(part)

    def receive(self) -> Any:
        """Wait for the next message. Raises EOFError if the other end is gone."""
        while isinstance(message := self._load(), _Shared):
            pass
        return message

    def arrived(self) -> list[Any]:
        """The messages at hand, without waiting. Raises EOFError if the other end is gone.

        It calls the system once for all of them, since each call lets go of the GIL.
        """
        self._take_in()
        messages, unread = [], self._unread
        while (
            len(unread) >= _HEAD.size and len(unread) >= _HEAD.size + _HEAD.unpack_from(unread)[0]
        ):
            messages.append(self._load())
        return [message for message in messages if not isinstance(message, _Shared)]

    def _take_in(self) -> None:
        try:
            data = self._socket.recv(1 << 16, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:
            raise EOFError
        self._unread += data

    def _load(self) -> Any:
        _, count = _HEAD.unpack(self._read(_HEAD.size))
        sizes = _SIZE.iter_unpack(self._read(count * _SIZE.size))
        pickled, *buffers = (self._read(size) for (size,) in sizes)
        unpickler = _Unpickler(io.BytesIO(pickled), buffers=buffers)
        unpickler.shared = self._received
        if isinstance(message := unpickler.load(), _Shared):
            self._received[message.key] = message.value
        return message

    def _read(self, size: int) -> memoryview:
        at_hand = self._unread[:size]
        del self._unread[:size]
        if len(at_hand) == size:
            return memoryview(at_hand)
        whole = np.empty(size, np.uint8).data
        whole[: len(at_hand)], rest = at_hand, whole[len(at_hand) :]
        while len(rest):
            try:
                count = self._socket.recv_into(rest, len(rest), socket.MSG_WAITALL)
            except OSError:
                count = 0
            if not count:
                raise EOFError
            rest = rest[count:]
        return whole

    def fileno(self) -> int:
        return self._socket.fileno()

    def hang_up(self) -> None:
        """Release the threads that wait at either end. What has arrived can still be read."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.hang_up()
        self._socket.close()


def wait_for_any(links: Iterable[Link], timeout_s: float) -> None:
    """Wait until more arrives on one of the links, or one is hung up."""
    poll = select.poll()
    for link in links:
        if (file := link.fileno()) >= 0:
            poll.register(file, select.POLLIN)
    poll.poll(1000 * timeout_s)
