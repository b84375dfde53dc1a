"""One agent on loopback, spoken to as the command does, and as others might."""

import pickle
import threading
from contextlib import closing
from itertools import pairwise

import numpy as np
import pytest
import zmq

from dsp.errors import RunError
from dsp.kernel.beamformer import form_beams
from dsp.kernel.delay_and_sum import Kernel
from hardware.source import Block, Mark, Tuning
from receiver.hosts.agent import Agent
from receiver.hosts.connection import Connection
from receiver.hosts.partial import Backlog, PartialSums
from receiver.hosts.wire import decode, encode
from tests.waiting import wait_until


@pytest.fixture
def served():
    """An agent, a context, its ticket, and the one pair of keys that it admits."""
    keys, agent = zmq.curve_keypair(), Agent("test")
    ticket = agent.listen("127.0.0.1", keys[0])
    with zmq.Context() as context:
        yield agent, context, ticket, keys
    agent.end()
    wait_until(agent.ended.is_set)


def test_a_client_that_knows_the_agents_key_is_refused_for_its_own(served):
    agent, context, ticket, keys = served
    for address, kind in zip(ticket[:3], (zmq.PUSH, zmq.PULL, zmq.PULL), strict=True):
        with context.socket(kind) as stranger:
            stranger.linger, stranger.curve_serverkey = 0, ticket.public_key
            stranger.curve_publickey, stranger.curve_secretkey = zmq.curve_keypair()
            with stranger.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH) as refusals:
                stranger.connect(address)
                wait_until(lambda refusals=refusals: refusals.poll(0))
    with closing(Connection("it", context, ticket, keys, 15, threading.Event())) as connection:
        assert connection.call("filler", bytes=80)["zeros"].tolist() == [0] * 10
    wait_until(agent.ended.is_set)


def test_what_is_defined_before_a_lost_order_is_not_used_after_it(served, tmp_path):
    _, context, ticket, keys = served
    with closing(Connection("it", context, ticket, keys, 15, threading.Event())) as connection:
        wait_until(lambda: "notes" in connection.status)  # the way back is open too
        connection.define("change/r", {"index": 0, "label": "", "keys": []})
        connection.define("recording/r", {"stem": str(tmp_path / "a/feeds"), "description": ""})
        with connection._lock:
            connection._sequence += 1
        connection.order("write", recording="r", start=None)
        wait_until(lambda: not connection._defined)
    assert not (tmp_path / "a").exists()


def test_a_message_holds_arrays_and_no_objects():
    samples = np.arange(12, dtype=np.int16).reshape(2, 3, 2)[:, 1:]
    message = decode([bytes(frame) for frame in encode({"kind": "k", "n": 2**70, "x": samples})])
    assert (message["kind"], message["n"], message["x"].tolist()) == ("k", 2**70, samples.tolist())
    for frames in (
        [pickle.dumps({"kind": "end"})],
        [b'[{"kind": "k"}, {"x": ["|O", [1]]}]', bytes(8)],
        [b'[{"kind": "k"}, {"x": ["<f8", [2]]}]', bytes(8)],
        [b'[{"kind": "k"}, {"x": ["<f8", [1]]}]'],
        [b"[[], {}]"],
    ):
        with pytest.raises(ValueError):  # noqa: PT011 (each has its own text)
            decode(frames)


def blocks(*edges):
    pairs = np.random.default_rng(0).standard_normal((2, edges[-1], 2), np.float32)
    whole = Block(0, pairs.view(np.complex64)[..., 0], Tuning(1e9, 1e6))
    return whole, [whole.cut(*edge) for edge in pairwise(edges)]


def test_runs_do_not_pile_up_before_a_slow_link(served):
    agent, context, ticket, keys = served
    agent._backlog.add(blocks(0, 100)[0])
    agent._most_waiting_bytes, span = 1000, {"start": 0, "stop": 100, "zero": 0, "raw": True}
    with closing(Connection("it", context, ticket, keys, 15, threading.Event())) as connection:
        connection.call("filler", bytes=8)  # as in a run, where this waits for the connection
        with connection._lock:  # so that nothing is acknowledged meanwhile
            replies = [connection.ask("fetch", rows=[0], **span) for _ in range(3)]
        assert connection.answer(replies[1])["samples"].nbytes == 800
        with pytest.raises(RunError) as refusal:
            connection.answer(replies[2])
        assert refusal.value.code == "link_too_slow"
        wait_until(lambda: not agent._waiting)
        assert "samples" in connection.call("fetch", rows=[0], **span)


def test_a_backlog_gives_all_of_a_span_or_nothing():
    backlog, (_, parts) = Backlog(250), blocks(0, 100, 200, 300, 400, 500)
    for part in (*parts[:3], parts[4]):
        backlog.add(part)
    assert [(b.start, b.stop) for b in backlog.between(150, 260)] == [(150, 200), (200, 260)]
    assert backlog.between(250, 450) == backlog.between(50, 150) == []


def test_sums_beside_missing_samples_are_flagged_and_all_others_are_right():
    kernel = Kernel(np.array([[3.3, -40.6]]), np.array([[1, 2j]]))
    sums, (whole, parts) = PartialSums(None, 10_000), blocks(0, 500, 1000, 1500, 2000)
    formed = []
    for part in parts:
        if part.start != 1000:
            sums.take(part, [0, 0])
        formed += sums.form(part.start, part.stop, kernel)
    formed += sums.flush(2000)
    right, good = form_beams(kernel, whole.samples), [b for b in formed if not b.marks]
    assert (sum(map(len, formed)), sums.through) == (1500, 2000)
    assert {block.marks for block in formed} == {Mark.NONE, Mark.SETTLING}
    assert sum(map(len, good)) == 1500 - 2 * (kernel.behind + kernel.ahead)
    for block in good:
        assert np.allclose(block.samples, right[:, block.start : block.stop], atol=1e-5)
