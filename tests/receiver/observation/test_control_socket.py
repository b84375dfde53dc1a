"""The clients are libzmq's own."""

import socket
import tracemalloc
from contextlib import ExitStack
from pathlib import Path

import pytest
import zmq
from zmq.utils.monitor import recv_monitor_message

from receiver.observation.control_socket import MOST_CONNECTIONS, answering, endpoint

ADDRESS = Path("s.sock")


@pytest.fixture
def heard(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    heard = []
    with answering(ADDRESS, lambda frames: heard.append(frames) or b"".join(frames)[::-1]):
        yield heard


@pytest.fixture
def connect(heard):
    context, made = zmq.Context(), []

    def connect(kind=zmq.REQ, **options):
        made.append(client := context.socket(kind))
        for key, value in ({"rcvtimeo": 30_000, "linger": 0} | options).items():
            setattr(client, key, value)
        client.connect(endpoint(ADDRESS))
        return client

    yield connect
    context.destroy(0)


@pytest.mark.parametrize("options", [{}, {"req_correlate": 1, "req_relaxed": 1, "identity": b"me"}])
def test_requests_of_any_length_are_answered(connect, options):
    client = connect(**options)
    for size in (0, 1, 255, 256, 70_000):
        request = (b"abc" * size)[:size]
        client.send(request)
        assert client.recv() == request[::-1]


def test_a_heartbeat_is_answered():
    """By the bytes of the specification, as libzmq would show a lack only after a timeout."""
    greeting = (b"\xff" + bytes(8) + b"\x7f\x03\x01NULL").ljust(64, b"\0")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with answering(port, bytes), socket.create_connection(("127.0.0.1", port), 30) as client:
        client.sendall(greeting + b"\x04\x09\x04PING\0\0hi")
        client.shutdown(socket.SHUT_WR)
        with client.makefile("rb") as replies:
            assert replies.read().endswith(b"\x04\x07\x04PONGhi")


@pytest.mark.parametrize(("size", "count"), [(900_000, 200), (2 << 20, 1), (0, 5000)])
def test_too_long_a_request_is_dropped_before_the_memory_is_spent(connect, heard, size, count):
    client, frames = connect(), [b"x" * size] * count
    monitor = client.get_monitor_socket(zmq.EVENT_DISCONNECTED)
    monitor.rcvtimeo = 30_000
    tracemalloc.start()
    client.send_multipart(frames, copy=False)
    recv_monitor_message(monitor)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6
    (other := connect()).send(b"ab")
    assert (other.recv(), heard) == (b"ba", [[b"ab"]])


def test_idle_and_foreign_connections_lock_nobody_out(connect):
    with ExitStack() as stack:
        for number in range(MOST_CONNECTIONS + 3):
            idle = stack.enter_context(socket.socket(socket.AF_UNIX))
            idle.connect(str(ADDRESS))
            idle.sendall(b"GET / HTTP/1.1\r\n" * 9 * (number == 0))
        (client := connect()).send(b"ab")
        assert client.recv() == b"ba"
