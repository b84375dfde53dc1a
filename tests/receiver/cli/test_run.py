"""`run` and `replay`, as a user meets them."""

import json
import os
import pty
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import sigmf

from receiver.observation.commands import SetBeam, Tune
from receiver.observation.observation import open_station
from receiver.products.options import ProductOptions
from receiver.station.setup import load_setup
from tests.signals import error_db
from tests.stations import read_beam, scene, write_station
from tests.waiting import wait_until

NOISE = {"kind": "noise", "azimuth_deg": 4}
TWO_BEAMS = [{"name": "main"}, {"name": "cut", "frequency_hz": 1.03e6, "bandwidth_hz": 20e3}]


@pytest.mark.parametrize(
    ("azimuth_deg", "steer_deg", "level_db"), [(0, 0, 0), (8, 0, -11.563), (-16, -12, -1.215)]
)
def test_a_wave_gets_the_published_response_in_valid_sigmf(
    luneburg, azimuth_deg, steer_deg, level_db
):
    source = scene({"azimuth_deg": azimuth_deg, "level_dbfs": 0})
    write_station("s.toml", source=source, beam=[{"steer_deg": steer_deg}])
    summary = luneburg("run", "s.toml", "--duration", 0.05, "--out", "out", "--json").json
    assert (summary["samples"], summary["lost_samples"]) == (10_000, 0)
    assert summary["beams"][0]["power_dbfs"] == pytest.approx(level_db, abs=1e-3)
    recording = sigmf.fromfile("out/main.sigmf-meta")
    recording.validate()
    assert recording.get_global_field("core:datatype") == "cf32_le"
    y = recording.read_samples()
    assert len(y) == 10_000
    assert 20 * np.log10(np.abs(y[50:-50])) == pytest.approx(level_db, abs=1e-3)


@pytest.mark.parametrize("adc_bits", [{}, {"adc_bits": 12}])
def test_a_replay_repeats_the_run_through_a_gap_a_steering_and_a_retune(luneburg, adc_bits):
    write_station(
        "s.toml",
        beam=TWO_BEAMS,
        source=scene(NOISE | {"bandwidth_hz": 1e5}, noise_dbfs=-50, **adc_bits),
    )
    observation = open_station(load_setup("s.toml"), lambda text: None, duration_s=0.3)
    observation.deliver(ProductOptions(Path("live"), record=True))
    observation.step()
    observation.step()
    lost = len(observation.source.read())
    observation.step()
    observation.controller.execute(SetBeam("main", {"steer_deg": 12}))
    observation.controller.execute(SetBeam("cut", {"hpbw_deg": 20}))
    observation.step()
    observation.controller.execute(SetBeam("added", {"method": "cosine-wideband"}))
    observation.step()
    observation.controller.execute(Tune(1.01e6))
    observation.run()
    assert observation.summary()["lost_samples"] == lost

    Path("s.toml").unlink()
    summary = luneburg("replay", "live/feeds.sigmf-meta", "--out", "again", "--json").json
    assert (summary["samples"], summary["lost_samples"]) == (60_000 - lost, lost)
    for name in ("main", "cut", "added"):
        (live, said), (again, resaid) = read_beam(f"live/{name}"), read_beam(f"again/{name}")
        assert error_db(again, live) < -120
        for key in ("core:sample_start", "core:global_index", "core:frequency"):
            assert [c.get(key) for c in resaid["captures"]] == [
                c.get(key) for c in said["captures"]
            ]
    y, metadata = read_beam("live/main")
    assert np.std(y[:lost]) > 2 * np.std(y[3 * lost : 4 * lost])
    steered = [a for a in metadata["annotations"] if "steer_deg = 12" in json.dumps(a)]
    assert [a["core:sample_start"] for a in steered] == [3 * lost]

    write_station("other.toml", beam=[{"name": "other", "steer_deg": 4}])
    other = luneburg("replay", "live", "--station", "other.toml", "--json").json["beams"]
    assert [(b["name"], b["power_dbfs"]) for b in other] == [("other", pytest.approx(-20, abs=0.2))]


def test_part_of_a_capture_is_replayed_with_the_settings_of_that_time(luneburg):
    observation = open_station(load_setup(write_station("s.toml")), lambda text: None, 0.2)
    observation.deliver(ProductOptions(Path("live"), record=True))
    observation.step()
    observation.controller.execute(SetBeam("main", {"steer_deg": 8}))
    observation.run()
    summary = luneburg("replay", "live", "--start", 0.1, "--duration", 0.05, "--json").json
    assert summary["samples"] == 10_000
    assert summary["beams"][0]["power_dbfs"] == pytest.approx(-11.563, abs=1e-3)


def test_a_new_epoch_marks_the_stream_out_of_sync(tmp_path):
    reports = []
    observation = open_station(load_setup(write_station(tmp_path / "s.toml")), reports.append, 0.1)
    observation.step()
    good, read = observation.status.samples, observation.source.read
    observation.source.read = lambda: replace(read(), epoch=1)
    observation.run()
    assert observation.status.marked_samples == {"out_of_sync": 20_000 - good}
    assert reports[0] == f"Out of sync from sample {good:,}, until it is calibrated again."
    assert ["Calibrate again" in report for report in reports] == [False, True]


def test_nothing_is_overwritten_unless_asked(luneburg):
    write_station("s.toml", beam=TWO_BEAMS)
    command = "run", "s.toml", "--duration", 0.2, "--out", "out", "--record", "--integrate", 0.1
    for name in ("cut.sigmf-data", "feeds.sigmf-meta", "cut.spectra.csv"):
        Path("out").mkdir(exist_ok=True)
        Path("out", name).write_text("precious")
        refused = luneburg(*command)
        assert refused.code == 2
        assert name in refused.err
        assert [(p.name, p.read_text()) for p in Path("out").iterdir()] == [(name, "precious")]
        Path("out", name).unlink()
    assert luneburg(*command).code == 0
    assert luneburg(*command, "--overwrite").code == 0

    for suffix in ("meta", "data"):
        Path(f"out/feeds.sigmf-{suffix}").replace(f"out/main.sigmf-{suffix}")
    own = luneburg("replay", "out/main.sigmf-meta", "--out", "out", "--overwrite")
    assert (own.code, "is an input" in own.err) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (
            ["replay", "out/feeds.sigmf-meta", "--station", "published"],
            "273 channels, but out/feeds.sigmf-meta has 33",
        ),
        (["replay", "out/main.sigmf-meta", "--station", "s.toml"], "This is a beam"),
        (["replay", "out", "--calibration", "none.json"], "none.json"),
        (["replay", "out", "--realtime", "--speed", "2"], "one of the two"),
        (["run", "s.toml", "--record"], "--out"),
        (["run", "s.toml", "--duration", "nan"], "finite"),
        (["run", "s.toml", "--duration", "1e300"], "up to a year"),
        (["run", "s.toml", "--out", "s.toml"], "not usable as a folder"),
        (["run", "s.toml", "--out", "x", "--integrate", "1e-4"], "fewer --bins"),
        (["run", "s.toml", "--zmq", "http://x"], "Give a port"),
        (["run", "nothing.toml"], "no such station file or preset"),
        (["live", "s.toml", "--screenshot", "s.toml"], ".png"),
    ],
)
def test_bad_commands_exit_2(luneburg, monkeypatch, arguments, words):
    monkeypatch.setenv("COLUMNS", "200")
    write_station("s.toml")
    assert luneburg("run", "s.toml", "--duration", 0.001, "--out", "out", "--record").code == 0
    outcome = luneburg(*arguments)
    assert outcome.code == 2
    assert words in outcome.err


def command(*arguments):
    return [sys.executable, "-m", "receiver", *map(str, arguments)]


@pytest.mark.parametrize(
    ("verb", "number"), [("run", signal.SIGINT), ("run", signal.SIGTERM), ("live", signal.SIGTERM)]
)
@pytest.mark.slow
def test_a_signal_leaves_whole_valid_files(tmp_path, verb, number):
    station = write_station(tmp_path / "s.toml", source=scene({}, paced=True))
    arguments = command(verb, station, "--duration", 600, "--out", tmp_path, "--record", "--json")
    with subprocess.Popen(
        arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        data = tmp_path / "main.sigmf-data"
        wait_until(lambda: process.poll() is not None or (data.exists() and data.stat().st_size))
        process.send_signal(number)
        out, err = process.communicate(timeout=60)
    assert (process.returncode, "Traceback" in err) == (0, False), err
    summary = json.loads(out)
    assert summary["interrupted"]
    for name in ("main", "feeds"):
        recording = sigmf.fromfile(str(tmp_path / f"{name}.sigmf-meta"))
        recording.validate()
        assert recording.sample_count == summary["samples"] > 0


@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_gets_a_bar_and_a_pipe_gets_plain_lines(luneburg, monkeypatch, terminal):
    write_station("s.toml", source=scene({}, paced=True))
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    ours, theirs = pty.openpty() if terminal else os.pipe()

    def watch():
        shown = b""
        while "× real time, load".encode() not in shown:
            more = os.read(ours, 1 << 16)
            assert more, shown
            shown += more
        os.kill(os.getpid(), signal.SIGTERM)
        return shown

    with (
        ThreadPoolExecutor(1) as watcher,
        os.fdopen(theirs, "w", encoding="utf-8") as stderr,
        redirect_stderr(stderr),
    ):
        watching = watcher.submit(watch)
        assert luneburg("run", "s.toml", "--duration", 200, "--json").json["interrupted"]
    shown = watching.result()
    os.close(ours)
    assert [part.encode() in shown for part in ("\x1b[", "━", "\r")] == [terminal] * 3


def test_help_loads_nothing_heavy():
    script = "import sys, receiver.cli; receiver.cli.main(['--help']); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "typer" in loaded.split()
    assert not {"numpy", "numba", "pydantic", "PySide6"} & set(loaded.split())


def test_feeds_that_fill_the_disk_leave_room_for_the_beams(luneburg, monkeypatch):
    def usage(folder):
        used = sum(path.stat().st_size for path in Path("out").glob("*.sigmf-data"))
        return SimpleNamespace(free=10_000_000 - used)

    monkeypatch.setattr(shutil, "disk_usage", usage)
    write_station("s.toml", source=scene({}, paced=True))
    outcome = luneburg("run", "s.toml", "--duration", 0.3, "--out", "out", "--record", "--json")
    assert (outcome.code, "kept for the beams" in outcome.err) == (1, True)
    recorded = Path("out/feeds.sigmf-data").stat().st_size // (33 * 8)
    assert 25_000 < recorded == 60_000 - json.loads(outcome.out)["unrecorded_samples"] < 37_000
    assert len(read_beam("out/main")[0]) == 60_000
