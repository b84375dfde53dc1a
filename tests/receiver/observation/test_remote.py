import json
import socket
import threading
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
import zmq

from receiver.cli import main
from receiver.observation.observation import open_station
from receiver.observation.remote import remote_control
from receiver.station.setup import load_setup
from tests.stations import read_beam, scene, write_station
from tests.waiting import wait_until


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture
def running(luneburg, port):
    source = scene({"level_dbfs": 0}, paced=True, noise_source={}, noise_dbfs=-60)
    calibration = {"automatic": False, "samples": 4096}
    station = write_station("s.toml", source=source, calibration=calibration)
    observation = open_station(load_setup(station), lambda text: None)
    thread = threading.Thread(target=observation.run)
    with remote_control(observation, port):
        thread.start()
        yield observation
        observation.stop()
    thread.join()


def test_each_command_acts_on_the_stream(luneburg, running, port):
    def control(*words):
        return luneburg("control", port, *words, "--json").json

    assert control("steer", -8)["beams"][0]["steer_deg"] == -8
    assert control("tune", "1.01e6")["center_hz"] == 1.01e6
    control("calibrate")
    wait_until(lambda: control("status")["calibrated_utc"])
    assert control("record", "clip")["recording"] == "clip"
    begun = running.status.samples
    wait_until(lambda: running.status.samples > begun + 20_000)
    assert control("record", "off")["recording"] is None
    assert abs(read_beam("clip/main")[0][-1]) == pytest.approx(10 ** (-11.563 / 20), abs=0.02)
    assert "beam main: cosine, at -8.00°" in luneburg("control", port, "status").out

    for words, cause in (
        (["steer", 100], "at most 90"),
        (["steer", 5, "--beam", "other"], "no beam called"),
        (["steer", "sun"], "[site]"),
        (["tune", "1.4 GHz"], "no unit"),
        (["dance"], "not a command"),
    ):
        outcome = luneburg("control", port, *words)
        assert (outcome.code, cause in outcome.err) == (2, True), outcome.err
    control("stop")
    assert not running.step()


def test_bad_requests_are_refused_and_the_stream_goes_on(running, port):
    setup = running.setup
    with zmq.Context() as context, context.socket(zmq.REQ) as client:
        client.rcvtimeo, client.linger = 60_000, 0
        client.connect(f"tcp://127.0.0.1:{port}")
        for frames in (
            [b""],
            [b"\xff\xfe"],
            [b"[" * 10_000],
            [b'{"command": "stop"}' + b" " * 20_000],
            [b'{"command": "stop"}', b"more"],
            [b'{"command": "tune", "center_hz": NaN}'],
            [b'{"command": "stop", "when": 5}'],
            [b'{"command": "steer", "keys": {"hpbw_deg": [1]}}'],
            [b'{"command": "record", "folder": "a\\u0000"}'],
        ):
            client.send_multipart(frames)
            reply = client.recv_json()
            assert (reply["ok"], reply["refused"]) == (False, True), reply
        with context.socket(zmq.DEALER) as rude:
            rude.linger = 0
            rude.connect(f"tcp://127.0.0.1:{port}")
            rude.send(b"no return address")
            rude.send_multipart([b"", b" " * (2 << 20)])
            seen = running.status.samples
            wait_until(lambda: running.status.samples > seen + 20_000)
        for _ in range(20):
            with context.socket(zmq.DEALER) as rude:
                rude.linger = 1000
                rude.connect(f"tcp://127.0.0.1:{port}")
                rude.send(b"no return address")
            client.send_json({"command": "status"})
            assert client.recv_json()["status"]["lost_samples"] == 0
    assert running.setup is setup


def test_a_run_listens_on_loopback_only_and_can_be_stopped_while_it_waits(luneburg, port, capsys):
    import psutil

    assert "No receiver listens" in luneburg("control", port, "status", "--timeout", 0.1).err
    listening = []

    def stop():
        wait_until(lambda: any(c.laddr.port == port for c in psutil.Process().net_connections()))
        listening.extend(
            c.laddr.ip for c in psutil.Process().net_connections() if c.laddr.port == port
        )
        with zmq.Context() as context, context.socket(zmq.REQ) as client:
            client.connect(f"tcp://127.0.0.1:{port}")
            client.send_json({"command": "stop"})
            client.recv()

    thread = threading.Thread(target=stop)
    thread.start()
    later = (datetime.now(UTC) + timedelta(hours=1)).isoformat()
    options = "--control", str(port), "--start-at", later, "--json"
    assert main(["run", str(write_station("s.toml")), *options]) == 0
    thread.join()
    assert (json.loads(capsys.readouterr().out)["samples"], listening) == (0, ["127.0.0.1"])


def test_a_run_waits_for_its_start(luneburg):
    write_station("s.toml")
    assert luneburg("run", "s.toml", "--duration", 0.01).code == 0  # loads what the next one needs
    start = datetime.now(UTC) + timedelta(seconds=1)
    options = "--duration", 0.01, "--out", "out", "--start-at", start.isoformat()
    assert luneburg("run", "s.toml", *options).code == 0
    began = json.loads(Path("out/main.sigmf-meta").read_text())["captures"][0]["core:datetime"]
    assert datetime.fromisoformat(began) >= start
    for text, cause in (("2020-01-01T00:00Z", "coming year"), ("tonight", "not a date")):
        assert cause in luneburg("run", "s.toml", "--start-at", text).err
