import errno
import socket
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import zmq

from dsp.errors import RunError
from hardware.source import Block, StreamInfo, Tuning
from receiver.products.csv_log import CsvLog
from receiver.products.options import ProductOptions
from receiver.products.publisher import Publisher
from receiver.station.setup import load_setup
from tests.dsp.refusals import refused
from tests.signals import band_noise

SETUP = load_setup("published")
BEAM = SETUP.station.beam[0]
TUNING = Tuning(1420.405752e6, 1000.0)
INFO = StreamInfo(273, TUNING)


def test_a_full_disk_is_counted_when_live_and_stops_a_replay():
    log = CsvLog(Path("/dev/full"), ["a"], live=True)
    log.write([1])
    log.close()
    (notice,) = log.notices
    assert (notice.code, notice.key) == ("rows_lost", "/dev/full")
    assert "1 row lost: No space left" in notice
    with (
        pytest.raises(RunError, match="No space left"),
        closing(CsvLog(Path("/dev/full"), ["a"], live=False)) as log,
    ):
        log.write([1])


def test_the_header_goes_before_the_first_row_that_fits(tmp_path, monkeypatch):
    write, refusals = CsvLog._write_whole, [OSError(errno.ENOSPC, "No space left")] * 3

    def full_at_first(log, data):
        write(log, data[:1] if refusals else data)
        if refusals:
            raise refusals.pop()

    monkeypatch.setattr(CsvLog, "_write_whole", full_at_first)
    with closing(CsvLog(tmp_path / "a.csv", ["name"], live=True)) as log:
        for number in range(4):
            log.write([number])
    assert log.path.read_text() == "name\n2\n3\n"
    assert "2 rows lost" in log.notices[0]


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture
def subscribed(port):
    """A publisher, and a subscriber that is known to have joined."""
    publisher = Publisher(ProductOptions(zmq=str(port)), SETUP, INFO)
    with zmq.Context() as context, context.socket(zmq.SUB) as subscriber:
        subscriber.rcvhwm, subscriber.rcvtimeo = 2, 20_000
        subscriber.subscribe(b"")
        subscriber.connect(publisher.addresses["main"])
        for _ in range(1000):
            publisher.beam(BEAM, Block(0, np.zeros((1, 1), np.complex64), TUNING), SETUP)
            if subscriber.poll(20):
                break
        yield publisher, subscriber
    publisher.close()


def test_a_subscriber_gets_the_samples_unchanged_and_zeros_for_a_loss(subscribed, port):
    publisher, subscriber = subscribed
    assert publisher.addresses == {"main": f"tcp://127.0.0.1:{port}"}
    block = Block(1, band_noise(np.random.default_rng(1), 1, 50_000), TUNING)
    publisher.beam(BEAM, block.cut(1, 40_000), SETUP)
    publisher.beam(BEAM, block.cut(41_000, 50_001), SETUP)
    data = b""
    while len(data) < 8 * 50_000:
        message = subscriber.recv()
        data += message if len(message) > 8 else b""
    expected = block.samples[0].copy()
    expected[39_999:40_999] = 0
    assert data == expected.tobytes()


def test_a_subscriber_that_never_reads_only_misses_samples(subscribed):
    publisher, subscriber = subscribed
    samples = np.ones((1, 16_384), np.complex64)
    for number in range(3000):
        publisher.beam(BEAM, Block(1 + number * 16_384, samples, TUNING), SETUP)
    received = 0
    while subscriber.poll(300):
        received += len(subscriber.recv()) > 8
    assert 0 < received < 1500


def test_a_port_in_use_is_refused(subscribed, port):
    with refused("cannot_publish", "already in use"):
        Publisher(ProductOptions(zmq=f"tcp://127.0.0.1:{port}"), SETUP, INFO)
