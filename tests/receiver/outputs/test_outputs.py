import csv
import socket
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
import zmq

from dsp.errors import InputError, RunError
from hardware.source import Block, Mark, StreamInfo, Tuning
from receiver.outputs.csv_log import CsvLog
from receiver.outputs.integration import Integration
from receiver.outputs.options import OutputOptions
from receiver.outputs.publisher import Publisher
from receiver.station.setup import load_setup
from tests.signals import band_noise
from tests.stations import scene, write_station

SETUP = load_setup("published")
BEAM = SETUP.station.beam[0]
TUNING = Tuning(1420.405752e6, 1000.0)
INFO = StreamInfo(273, TUNING)


def rows(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_scatter_of_integrated_power_follows_the_radiometer_equation(luneburg):
    source = scene({"kind": "noise", "bandwidth_hz": 100e3, "level_dbfs": -20})
    write_station("s.toml", source=source, array={"spacing_m": [150, 300], "feeds": 1})
    options = "--integrate", 0.005, "--bins", 16, "--no-iq"
    assert luneburg("run", "s.toml", "--duration", 10, "--out", "out", *options).code == 0
    assert sorted(p.name for p in Path("out").iterdir()) == ["main.power.csv", "main.spectra.csv"]
    power = np.array([float(row["power"]) for row in rows("out/main.power.csv")])
    assert len(power) == 2000
    assert power.mean() == pytest.approx(0.01, rel=0.01)
    # 2,000 values give their own scatter to 1.6 %.
    assert power.std() / power.mean() == pytest.approx((100e3 * 0.005) ** -0.5, rel=0.05)


def test_a_line_is_at_its_sky_frequency_in_a_run_and_in_its_replay(luneburg):
    write_station(
        "s.toml",
        source=scene({"frequency_hz": 1.025e6, "level_dbfs": -10}),
        beam=[{"method": "cosine-wideband"}],
    )
    options = "--integrate", 0.05, "--bins", 64
    luneburg("run", "s.toml", "--duration", 0.1, "--out", "run", "--record", *options)
    luneburg("replay", "run", "--out", "replay", *options)
    for live, again in zip(
        rows("run/main.spectra.csv"), rows("replay/main.spectra.csv"), strict=True
    ):
        spectrum = {
            float(k) + float(live["center_hz"]): float(v) for k, v in list(live.items())[6:]
        }
        assert max(spectrum, key=spectrum.get) == 1.025e6
        assert sum(spectrum.values()) == pytest.approx(0.1, rel=1e-3)
        assert float(again["25000"]) == pytest.approx(float(live["25000"]), rel=1e-5)
        late = datetime.fromisoformat(again["utc"]) - datetime.fromisoformat(live["utc"])
        assert abs(late.total_seconds()) < 2e-6


def test_marked_and_lost_samples_stay_out_of_the_rows(tmp_path):
    integration = Integration(OutputOptions(tmp_path, integrate_s=1.0, bins=8), SETUP, INFO)

    def give(start, stop, level, marks=Mark.NONE, beam=BEAM):
        samples = np.full((1, stop - start), level, np.complex64)
        integration.beam(
            beam, Block(start, samples, TUNING, 1, 10**18 + start * 10**6, marks), SETUP
        )

    give(0, 400, 2)
    give(400, 600, 99, Mark.CLIPPED)
    give(700, 1000, 2)
    give(1000, 2000, 99, Mark.OUT_OF_SYNC)
    give(2000, 2500, 3)
    give(2500, 3000, 1, beam=BEAM.model_copy(update={"steer_deg": -5.0}))
    integration.close()
    found = [
        (r["utc"], r["steer_deg"], r["samples"], r["power"])
        for r in rows(tmp_path / "main.power.csv")
    ]
    assert found == [
        ("2001-09-09T01:46:40.000000Z", "0", "700", "4"),
        ("2001-09-09T01:46:41.000000Z", "0", "0", ""),
        ("2001-09-09T01:46:42.000000Z", "0", "500", "9"),
        ("2001-09-09T01:46:42.500000Z", "-5", "500", "1"),
    ]
    spectra = rows(tmp_path / "main.spectra.csv")
    assert (spectra[0]["center_hz"], spectra[0]["frames"], spectra[1]["0"]) == (
        "1420405752.0",
        "173",
        "",
    )
    assert float(spectra[0]["0"]) == pytest.approx(4 * 2 / 3)


def test_a_full_disk_is_counted_when_live_and_stops_a_replay():
    log = CsvLog(Path("/dev/full"), ["a"], live=True)
    log.write([1])
    log.close()
    assert "2 rows lost: No space left" in log.trouble
    with pytest.raises(RunError, match="No space left"):
        CsvLog(Path("/dev/full"), ["a"], live=False).close()


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture
def subscribed(port):
    """A publisher, and a subscriber that is known to have joined."""
    publisher = Publisher(OutputOptions(zmq=str(port)), SETUP, INFO)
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
    with pytest.raises(InputError, match="already in use"):
        Publisher(OutputOptions(zmq=f"tcp://127.0.0.1:{port}"), SETUP, INFO)
