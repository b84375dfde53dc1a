"""`luneburg calibrate` on the simulator, as a user runs it."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest

from hardware.simulator.source import Simulator
from tests.receiver.procedures.calibrate.bench import ERRORS, assert_right, station
from tests.stations import read_beam


def test_a_dead_reference_may_be_left_out(luneburg):
    truth = station(errors=ERRORS | {"dead": [0]})
    assert "channel 0" in luneburg("calibrate", "s.toml", "--out", "c.json").err
    assert not Path("c.json").exists()
    done = luneburg("calibrate", "s.toml", "--out", "c.json", "--allow-dead", "--json")
    assert (done.json["reference"], done.json["failed"]) == (1, [0])
    assert done.notice("reference_replaced").channels == (0,)
    assert_right("c.json", truth, range(1, 9))


def test_live_it_writes_the_station_s_own_file_with_its_conditions(luneburg):
    truth = station(tables={"calibration": {"file": "c.json", "samples": 8192}})
    assert luneburg("calibrate", "s.toml").code == 0
    assert_right("c.json", truth)
    saved = json.loads(Path("c.json").read_text())
    assert (saved["center_hz"], saved["sample_rate_hz"]) == (1e6, 200e3)
    assert (saved["devices"], saved["radio_gain_db"]) == (["simulator, seed 5"], [0] * 9)
    again = luneburg("calibrate", "s.toml")
    assert (again.code, "--overwrite" in again.err) == (2, True)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_an_interruption_switches_the_noise_off_and_leaves_the_file(
    luneburg, monkeypatch, request, number
):
    before = signal.signal(number, signal.SIG_DFL)  # as at a terminal, and not under nohup
    request.addfinalizer(lambda: signal.signal(number, before))
    switched = []
    station()
    Path("c.json").write_text("old")
    monkeypatch.setattr(Simulator, "read", lambda _: os.kill(os.getpid(), number))
    monkeypatch.setattr(Simulator, "switch_noise", lambda _, on: switched.append(on))
    done = luneburg("calibrate", "s.toml", "--out", "c.json", "--overwrite")
    assert (done.code, switched, Path("c.json").read_text()) == (1, [True, False], "old")


@pytest.mark.parametrize("channel", [0, 4])
def test_verify_names_the_channel_that_moved(luneburg, channel):
    truth = station()
    luneburg("calibrate", "s.toml", "--out", "c.json")
    lists = dict(zip(ERRORS, truth.T.tolist(), strict=True))
    station(seed=6, errors=lists)
    same = luneburg("calibrate", "s.toml", "--verify", "c.json")
    assert (same.code, "c.json holds" in same.out, "seed 6" in same.err) == (0, True, True)
    lists["phase_deg"][channel] += 2
    station(errors=lists)
    moved = luneburg("calibrate", "s.toml", "--verify", "c.json", "--json")
    rows = json.loads(moved.out)["channels"]
    assert (moved.code, [row["channel"] for row in rows if row["changed"]]) == (1, [channel])
    assert rows[channel]["change"]["phase_deg"] == pytest.approx(2, abs=0.1)
    station(errors=ERRORS | {"dead": [3]})
    assert luneburg("calibrate", "s.toml", "--verify", "c.json").notices[-1].channels == (3,)


def test_groups_of_one_s_own_are_joined_through_a_shared_channel(luneburg):
    truth = station(noise_source={"channels": [0, 1, 2, 3, 4]})
    assert luneburg("calibrate", "s.toml", "--only", "0-4", "--out", "c.json").code == 0
    station(noise_source={"channels": [4, 5, 6, 7, 8]})
    extend = ("calibrate", "s.toml", "--extend", "c.json", "--overwrite", "--only")
    untied = luneburg(*extend, "5-8")
    assert (untied.code, untied.codes[-1], "channel 0" in untied.err) == (
        2,
        "no_shared_channel",
        True,
    )
    assert luneburg(*extend, "4,5-8").code == 0
    assert_right("c.json", truth)


def test_fixed_paths_complete_what_the_noise_shows(luneburg):
    """The splitter is off on one channel and a feed's cable on another. The beam sees neither."""
    cable = {"delay_samples": [0] * 7 + [0.02, 0], "phase_deg": [0] * 7 + [-36, 0]}
    Path("sky.csv").write_text("channel;delay_ns\n7;100,0\n")
    Path("noise.csv").write_text("channel,phase_deg,loss_db\n4,25,2\n")
    port = {"phase_deg": [0] * 4 + [25] + [0] * 4, "gain_db": [0] * 4 + [-2] + [0] * 4}
    station(errors=port, noise_dbfs=-80)
    paths = ("--fixed-path", "sky.csv", "--noise-path", "noise.csv")
    done = luneburg("calibrate", "s.toml", *paths, "--out", "c.json", "--json")
    assert {path["channel"] for path in done.json["fixed_paths"]} == {4, 7}
    off_axis = {"level_dbfs": 0, "azimuth_deg": 0}
    beam = {"beam": [{"name": "main", "steer_deg": 30}], "calibration": {"automatic": False}}
    station(off_axis, errors=cable, noise_dbfs=-100, tables=beam)
    run = ("run", "s.toml", "--duration", 0.02, "--json")
    assert luneburg(*run).json["beams"][0]["power_dbfs"] > -20
    assert luneburg(*run, "--calibration", "c.json").json["beams"][0]["power_dbfs"] < -70


def test_a_running_receiver_calibrates_itself_and_records_it(luneburg):
    tones = [{"azimuth_deg": 30, "level_dbfs": 0}]
    truth = station(*tones, paced=True, noise_dbfs=-60, noise_source={"level_dbfs": -10})
    # A loaded computer needs longer for the estimate, which the stream does not wait for.
    for duration_s in (0.8, 4, 20):
        done = luneburg(
            "run",
            "s.toml",
            "--duration",
            duration_s,
            "--out",
            "o",
            "--record",
            "--overwrite",
            "--json",
        )
        if (power_dbfs := done.json["beams"][0]["power_dbfs"]) is not None:
            break
    assert "Calibrated 9 of 9" in done.err
    assert done.json["marked_samples"]["calibrating"] >= 8192
    samples, _ = read_beam("o/main")
    assert np.mean(np.abs(samples[1000:]) ** 2) > 1e-4  # the marked samples are in the file
    assert power_dbfs < -50  # and not in the result, where the tone is cancelled
    assert luneburg("calibrate", "--capture", "o/feeds.sigmf-meta", "--out", "c.json").code == 0
    assert_right("c.json", truth)
    replay = ("replay", "o/feeds.sigmf-meta", "--json")
    assert luneburg(*replay).json["beams"][0]["power_dbfs"] < -50
    replayed = luneburg(*replay, "--as-recorded").json
    assert replayed["beams"][0]["power_dbfs"] == pytest.approx(power_dbfs, abs=0.01)
