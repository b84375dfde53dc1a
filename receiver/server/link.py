"""Carries objects between the receiver's process and the window's, over a pair of sockets."""

import io
import pickle
import socket
import struct
import threading
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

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
        sizes = b"".join(map(_SIZE.pack, (len(parts), *map(len, parts))))
        with self._sending, suppress(OSError):
            self._socket.sendall(sizes + parts[0])
            for part in parts[1:]:
                self._socket.sendall(part)

    def receive(self) -> Any:
        """Wait for the next message. Raises EOFError if the other end is gone."""
        while True:
            (count,) = _SIZE.unpack(self._read(_SIZE.size))
            sizes = _SIZE.iter_unpack(self._read(count * _SIZE.size))
            pickled, *buffers = (self._read(size) for (size,) in sizes)
            unpickler = _Unpickler(io.BytesIO(pickled), buffers=buffers)
            unpickler.shared = self._received
            message = unpickler.load()
            if not isinstance(message, _Shared):
                return message
            self._received[message.key] = message.value

    def _read(self, size: int) -> memoryview:
        whole = rest = np.empty(size, np.uint8).data
        while len(rest):
            try:
                count = self._socket.recv_into(rest, len(rest), socket.MSG_WAITALL)
            except OSError:
                count = 0
            if not count:
                raise EOFError
            rest = rest[count:]
        return whole

    def close(self) -> None:
        """This also releases the threads that wait at either end."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()
