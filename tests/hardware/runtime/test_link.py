import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from hardware.runtime.link import Link


def test_large_arrays_cross_whole_and_shared_objects_keep_their_identity():
    samples = np.random.default_rng(1).standard_normal((300, 4000)).view(complex)
    ends, table, other = socket.socketpair(), [1, 2], [3]
    with closing(Link(ends[0])) as sender, closing(Link(ends[1])) as receiver:

        def send():
            for shared in (table, table, other):
                sender.share("table", shared)
                sender.send((shared, samples, samples[:, ::3], np.zeros(0)))
            sender.close()

        with ThreadPoolExecutor(1) as pool:
            sent = pool.submit(send)
            first, second, third = (receiver.receive() for _ in range(3))
            sent.result()
        with pytest.raises(EOFError):
            receiver.receive()
    assert first[0] is second[0]
    assert (first[0], third[0]) == (table, other)
    assert np.array_equal(third[1], samples)
    assert np.array_equal(third[2], samples[:, ::3])


def test_messages_that_arrive_in_pieces_are_given_only_when_whole():
    (ours, tap), (inlet, theirs) = socket.socketpair(), socket.socketpair()
    with closing(Link(ours)) as sender, closing(Link(theirs)) as receiver, tap, inlet:
        for number in range(4):
            sender.send((number, np.full(9, number)))
        data, got = tap.recv(1 << 16), []
        size = len(data) // 4
        assert receiver.arrived() == []
        for sent in range(1, 3 * size + 40):
            inlet.sendall(data[sent - 1 : sent])
            got += receiver.arrived()
            assert len(got) == sent // size
        inlet.sendall(data[sent:])
        got.append(receiver.receive())
        assert [(n, row.tolist()) for n, row in got] == [(n, [n] * 9) for n in range(4)]
        inlet.close()
        with pytest.raises(EOFError):
            receiver.arrived()
