import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from receiver.server.link import Link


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
