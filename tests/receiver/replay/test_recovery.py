"""A replay applies a calibration to the whole sync period that it was measured in."""

import csv
import json
import shutil
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import pytest

import receiver.observation.observation
from calibration.channel import Channel
from calibration.file import Calibration, save_calibration
from hardware.captures import Recorder
from hardware.source import Block, Mark
from receiver.observation.observation import open_station
from receiver.products.options import ProductOptions
from receiver.station.setup import load_setup
from tests.stations import scene, write_station
from tests.waiting import wait_until

ARRAY = {"spacing_m": [150.0, 300.0], "feeds": 1}


def station(phase_deg=(0, 100, -120), name="s.toml"):
    errors = {"phase_deg": list(phase_deg)}
    source = scene({"level_dbfs": -10}, noise_source={}, noise_dbfs=-60, errors=errors)
    return write_station(name, array=ARRAY, source=source, calibration={"samples": 8192})


def replayed(luneburg, *options):
    outcome = luneburg("replay", "night", *options, "--json")
    summary = outcome.json
    return summary["marked_samples"].get("out_of_sync", 0), summary["beams"][0]["power_dbfs"]


GOOD = 0, pytest.approx(-10, abs=0.02)


def test_a_run_that_ends_uncalibrated_says_so_and_its_replay_is_whole(luneburg):
    outcome = luneburg("run", station(), "--duration", 0.02, "--out", "night", "--record", "--json")
    assert outcome.json["samples"] == outcome.json["marked_samples"]["out_of_sync"] == 4000
    assert "`luneburg replay night`" in outcome.notice("calibration_late")
    assert "out_of_sync" not in outcome.codes
    assert replayed(luneburg, "--out", "again", "--integrate", 0.01, "--bins", 16) == GOOD
    rows = list(csv.DictReader(Path("again/main.power.csv").read_text().splitlines()))
    assert [float(row["power"]) for row in rows] == pytest.approx([0.1, 0.1], rel=0.01)
    assert replayed(luneburg, "--as-recorded") == (4000, None)
    assert "--duration" in luneburg("run", "s.toml", "--duration", 0.02).err


def test_a_given_calibration_clears_the_flags_only_if_the_runs_own_agrees(luneburg):
    for phases_deg, name in (((0, 100, -120), "good"), ((0, 10, 20), "stale")):
        assert luneburg("calibrate", station(phases_deg), "--out", f"{name}.json").code == 0
        data = json.loads(Path(f"{name}.json").read_text()) | {"time_ns": 0}
        Path(f"{name}.json").write_text(json.dumps(data))
    options = "--calibration", "stale.json", "--out", "night", "--record"
    assert luneburg("run", station(), "--duration", 0.02, *options).code == 0
    assert [replayed(luneburg), replayed(luneburg, "--calibration", "good.json")] == [GOOD] * 2
    assert replayed(luneburg, "--calibration", "stale.json") == (4000, None)
    assert (
        "calibration_disagrees" in luneburg("replay", "night", "--calibration", "stale.json").codes
    )


def test_each_sync_period_gets_its_own_calibration_and_one_without_stays_flagged(luneburg):
    observation = open_station(load_setup(station()), print)
    observation.deliver(ProductOptions(Path("night"), record=True))
    source, read, turns = observation.source, observation.source.read, []

    def restarted():
        block = read()
        samples = block.samples.copy()
        samples[1] *= 1j ** len(turns)
        return replace(block, samples=samples, epoch=len(turns))

    source.read = restarted
    for _ in range(2):
        observation.step()
        assert Mark.OUT_OF_SYNC in observation.status.marks
        wait_until(lambda: observation.step() and not observation.status.marks)
        turns.append(observation.status.samples)
    observation.step()
    observation.close()
    tail = observation.status.samples - turns[-1]
    assert observation.status.marked_samples["out_of_sync"] > 3 * tail
    assert replayed(luneburg) == (tail, GOOD[1])

    assert luneburg("calibrate", "--capture", "night", "--out", "c.json").code == 0
    assert replayed(luneburg, "--calibration", "c.json") == (tail, GOOD[1])
    assert (
        "calibration_partly_certain" in luneburg("replay", "night", "--calibration", "c.json").codes
    )


def test_a_recording_of_the_first_release_is_recovered_too(luneburg):
    """It was steered from 0° to 8° after its calibration, by a script of that release."""
    shutil.copytree(Path(__file__).with_name("released"), "night")
    said = json.loads(Path("night/summary.json").read_text())
    summary = luneburg("replay", "night", "--as-recorded", "--json").json
    assert summary["marked_samples"] == said["marked_samples"]
    assert summary["beams"][0]["power_dbfs"] == pytest.approx(said["beams"][0]["power_dbfs"])
    assert replayed(luneburg)[0] == 0 < said["marked_samples"]["out_of_sync"]


@pytest.mark.parametrize("cause", ["restarts", "silence"])
def test_the_wait_for_a_calibration_that_cannot_come_ends(luneburg, monkeypatch, cause):
    told, epochs = [], count(1)
    observation = open_station(load_setup(station()), told.append, duration_s=0.01)
    observation.deliver(ProductOptions(Path("night"), record=True))
    observation.step()
    read = observation.source.read
    observation.source.read = lambda: replace(read(), epoch=next(epochs))
    if cause == "silence":
        monkeypatch.setattr(receiver.observation.observation, "_CALIBRATION_TIMEOUT_S", 0.01)
        observation.source.read = lambda: None
    observation.run()
    assert told[-1].code == "calibration_late"


@pytest.mark.parametrize("own", [False, True])
def test_a_calibration_from_one_period_does_not_pass_for_anothers(luneburg, own):
    """Channel 1 turns at a restart, after which the run has no calibration."""
    setup = load_setup(station())
    flat = Calibration((Channel("measured"),) * 3, 0, 0)
    state = replace(setup, calibration=flat if own else None).state
    recorder = Recorder(Path("night/feeds"), state=state, description="", live=False)
    block = Block(0, np.full((3, 4000), 0.1**0.5, np.complex64), setup.tuning, time_ns=10**18)
    turned = block.samples * np.array([[1], [-1], [1]], np.complex64)
    recorder.write(block.cut(0, 2000))
    recorder.write(replace(block, samples=turned, epoch=1, marks=Mark.OUT_OF_SYNC).cut(2000, 4000))
    recorder.close()
    channels = tuple(Channel("measured", phase_deg=deg) for deg in (0, 180, 0))
    save_calibration(Calibration(channels, 0, block.time_at(3000)), Path("c.json"))
    assert replayed(luneburg, "--calibration", "c.json") == (0 if own else 2000, GOOD[1])
