"""The socket of remote control, which answers ZeroMQ's REQ sockets with bounded memory.

libzmq limits the size of a frame but not the number of frames, and holds a whole message before it
hands any over. So this speaks the little of ZMTP 3.0 (rfc.zeromq.org/spec/23) that a reply needs.
"""

import errno
import socket
import socketserver
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from io import BufferedIOBase
from pathlib import Path

MAX_MESSAGE_BYTES = 1 << 20
"""A longer message is dropped unread, with its connection."""
_MOST_FRAMES = 256
MOST_CONNECTIONS = 32
_SEND_TIMEOUT_S = 2

_MORE, _LONG, _COMMAND = 1, 2, 4
_GREETING = (b"\xff" + bytes(8) + b"\x7f\x03\x00NULL").ljust(64, b"\0")
_READY = b"\x05READY\x0bSocket-Type\0\0\0\x06ROUTER"


def endpoint(address: int | Path) -> str:
    """The address as a ZeroMQ client writes it."""
    if isinstance(address, int):
        return f"tcp://127.0.0.1:{address}"
    return f"ipc://{'' if address.is_absolute() else './'}{address}"


def _frame(body: bytes, flags: int = 0) -> bytes:
    if len(body) < 256:
        return bytes([flags, len(body)]) + body
    return struct.pack(">BQ", flags | _LONG, len(body)) + body


def _read(stream: BufferedIOBase, size: int) -> bytes:
    if len(data := stream.read(size)) < size:
        raise EOFError
    return data


class _Connection(socketserver.StreamRequestHandler):
    server: "_Server"

    def handle(self) -> None:
        with suppress(EOFError, OSError):  # the client has gone, or has broken the limits
            # A client that reads no replies must not hold up the end of the run.
            timeout = struct.pack("ll", _SEND_TIMEOUT_S, 0)
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, timeout)
            self.wfile.write(_GREETING)
            theirs = _read(self.rfile, len(_GREETING))
            if theirs[0] != 0xFF or theirs[10] < 3 or theirs[12:32] != _GREETING[12:32]:
                return
            self.wfile.write(_frame(_READY, _COMMAND))
            while not self.server.closing:
                frames = self._message()
                if b"" in frames[:-1]:  # an empty frame ends the return address
                    body = frames.index(b"") + 1
                    address = b"".join(_frame(part, _MORE) for part in frames[:body])
                    self.wfile.write(address + _frame(self.server.answer(frames[body:])))

    def _message(self) -> list[bytes]:
        frames, room = list[bytes](), MAX_MESSAGE_BYTES
        while True:
            (flags,) = _read(self.rfile, 1)
            size = int.from_bytes(_read(self.rfile, 8 if flags & _LONG else 1))
            if size > room or len(frames) == _MOST_FRAMES:
                raise EOFError
            body = _read(self.rfile, size)
            if not flags & _COMMAND:
                frames.append(body)
                room -= size
                if not flags & _MORE:
                    return frames
            elif body.startswith(b"\x04PING"):
                self.wfile.write(_frame(b"\x04PONG" + body[7:], _COMMAND))


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address, request_queue_size = True, MOST_CONNECTIONS

    def __init__(self, address: int | Path, answer: Callable[[list[bytes]], bytes]) -> None:
        self.answer, self.closing, self._address = answer, False, address
        self.clients: list[socket.socket] = []
        self.address_family = socket.AF_INET if isinstance(address, int) else socket.AF_UNIX
        super().__init__(("127.0.0.1", 0), _Connection)

    def server_bind(self) -> None:
        if isinstance(address := self._address, int):
            self.server_address = "127.0.0.1", address
            super().server_bind()
            return
        if address.is_socket():
            with socket.socket(socket.AF_UNIX) as probe:
                probe.settimeout(_SEND_TIMEOUT_S)
                if probe.connect_ex(str(address)) == errno.ECONNREFUSED:
                    address.unlink()  # left by a run that was killed
        self.socket.bind(str(address))
        address.chmod(0o600)  # before it listens, so nobody else can have connected

    def verify_request(self, request: socket.socket, client_address: object) -> bool:  # type: ignore[override]
        """The oldest connection gives way to a new one. ZeroMQ connects again by itself."""
        self.clients = [*(each for each in self.clients if each.fileno() >= 0), request]
        if len(self.clients) > MOST_CONNECTIONS:
            _stop_reading(self.clients.pop(0))
        return True


def _stop_reading(client: socket.socket) -> None:
    """End a connection once any reply that is under way has been sent."""
    with suppress(OSError):
        client.shutdown(socket.SHUT_RD)


@contextmanager
def answering(address: int | Path, answer: Callable[[list[bytes]], bytes]) -> Iterator[None]:
    """Answer the frames of each request, in a thread for each client. Raises OSError if it cannot.

    `address` is a loopback port, or the path of a Unix socket that only its owner can open.
    """
    with _Server(address, answer) as server:
        path = None if isinstance(address, int) else address.absolute()
        thread = threading.Thread(target=server.serve_forever, args=(0.1,), name="remote")
        thread.start()
        try:
            yield
        finally:
            server.closing = True
            server.shutdown()
            for client in server.clients:
                _stop_reading(client)
            if path and path.is_socket():
                path.unlink()
