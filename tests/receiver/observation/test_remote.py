import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
import zmq

from receiver.cli import main
from receiver.observation.observation import open_station
from receiver.observation.remote import remote_control
from receiver.station.setup import load_setup
from tests.stations import Collector, read_beam, scene, write_station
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

    assert luneburg("control", port, "status", "--timeout", 0.1).codes == ["no_receiver"]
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


def test_a_recording_counts_from_the_runs_own_folder_and_replaces_nothing(luneburg):
    station = write_station("s.toml", source=scene({}, paced=True))

    def command():
        wait_until(Path("run.sock").is_socket)
        with zmq.Context() as context, context.socket(zmq.REQ) as client:
            client.rcvtimeo, client.linger = 60_000, 0
            client.connect("ipc://run.sock")

            def ask(command, **keys):
                client.send_json({"command": command, **keys})
                return client.recv_json()

            try:
                for folder in ("clip", str(Path("far/away").absolute())):
                    status = ask("record", folder=folder)["status"]
                    wait_until(Path(status["recording"], "feeds.sigmf-data").exists)
                assert ask("record", folder="clip")["refused"]
                assert Path("run.sock").stat().st_mode & 0o777 == 0o600
            finally:
                ask("stop")

    with ThreadPoolExecutor(1) as pool:
        commanded = pool.submit(command)
        options = "--out", "night", "--no-iq", "--integrate", 1, "--control", "run.sock"
        assert luneburg("run", station, *options, "--duration", 60).code == 0
        commanded.result()
    assert sorted(map(str, Path().rglob("feeds.sigmf-data"))) == [
        "far/away/feeds.sigmf-data",
        "night/clip/feeds.sigmf-data",
    ]
    assert not Path("run.sock").exists()


def test_a_socket_replaces_only_one_that_nobody_listens_at(luneburg):
    Path("notes.sock").write_text("mine")
    with socket.socket(socket.AF_UNIX) as dead, socket.socket(socket.AF_UNIX) as alive:
        dead.bind("dead.sock")
        alive.bind("alive.sock")
        alive.listen()
        run = "run", write_station("s.toml"), "--duration", 0.01, "--control"
        assert luneburg(*run, "dead.sock").code == 0
        for path in ("alive.sock", "notes.sock", "missing/a", "x" * 200 + ".sock"):
            assert luneburg(*run, path).codes == ["control_unavailable"]
        for slip in ("56oo", "localhost:5600", 0, 65536):
            assert luneburg(*run, slip).codes == ["bad_option"]
    assert (Path("notes.sock").read_text(), Path("alive.sock").is_socket()) == ("mine", True)


def test_the_command_reaches_a_socket_and_a_change_may_name_its_sample(luneburg):
    observation = open_station(load_setup(write_station("s.toml")), print, duration_s=0.05)
    observation.products.attach(beams := Collector())
    with remote_control(observation, Path("a b.sock")):
        assert luneburg("control", "a b.sock", "status", "--json").json["next_sample"] == 0
        with zmq.Context() as context, context.socket(zmq.REQ) as client:
            client.rcvtimeo, client.linger = 60_000, 0
            client.connect("ipc://a b.sock")
            client.send_json({"command": "steer", "keys": {"steer_deg": 4}, "at_sample": 777})
            assert client.recv_json()["ok"]
    observation.run()
    assert beams.changes == [(777, "beam main: steer_deg = 4")]
