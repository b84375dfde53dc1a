"""The strip claims nothing that it has no ground for."""

import shutil
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import pytest

from calibration.channel import Channel
from calibration.file import Calibration
from receiver.observation.commands import Record, Tune
from receiver.observation.observation import open_station
from receiver.server.health import health
from receiver.server.messages import Grade, OpenRequest
from receiver.server.sampler import Sampler
from receiver.server.session import Run
from receiver.station.setup import load_setup
from tests.stations import scene


def strip(source, *commands, calibration=None, duration_s=None):
    """The grade of each indicator by its text, and the codes of the banner."""
    array = {"spacing_m": [0.32, 0.48], "feeds": 1}
    tuning = {"center_hz": 1420e6, "sample_rate_hz": 200e3}
    setup = load_setup("published").with_tables(array=array, tuning=tuning, source=source)
    setup = replace(setup, calibration=calibration)
    with closing(open_station(setup, lambda notice: None, duration_s)) as observation:
        run = Run(OpenRequest("s", setup), 0, observation=observation, sampler=Sampler(observation))
        for command in commands:
            observation.controller.execute(command)
        observation.step()
        indicators, notices = health(run, leaving=False)
    return {each.text: each.grade for each in indicators}, [notice.code for notice in notices]


def test_in_sync_needs_ideal_channels_or_a_calibration_that_fits():
    assert "In sync" in strip(scene({}))[0]
    grades, codes = strip(scene({}, errors={"delay_samples": 3, "phase_deg": 180}))
    assert ("In sync" in grades, codes) == (False, ["not_calibrated"])
    calibration = Calibration((Channel("measured"),) * 3, 0, 0, 1420e6, 200e3)
    assert "In sync" in strip(scene({}), calibration=calibration)[0]
    grades, _ = strip(scene({}), Tune(1430e6), calibration=calibration)
    assert ("In sync" in grades, grades["Calibration does not fit"]) == (False, Grade.BAD)
    grades, codes = strip(scene({}), Tune(1420.05e6), calibration=calibration)
    assert ("In sync" in grades, codes) == (False, ["calibration_other_center"])
    assert grades["Calibrated at another frequency"] is Grade.DOUBTFUL


def test_samples_in_floating_point_are_held_to_full_scale_too():
    assert "No clipping" in strip(scene({"level_dbfs": -0.5}))[0]
    grades, codes = strip(scene({"level_dbfs": 14.7, "frequency_hz": 1420.011e6}))
    assert (grades["Peak +14.7 dBFS"], codes) == (Grade.DOUBTFUL, ["over_full_scale"])


@pytest.mark.parametrize(
    ("left_s", "duration_s", "grade"),
    [(7200, None, "GOOD"), (900, None, "DOUBTFUL"), (900, 60, "GOOD"), (100, None, "BAD")],
)
def test_the_disk_must_outlast_the_run(tmp_path, monkeypatch, left_s, duration_s, grade):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=left_s * 8 * 200e3))
    grades, _ = strip(scene({}), Record(tmp_path / "out", feeds=False), duration_s=duration_s)
    assert [each.name for text, each in grades.items() if "GB left" in text] == [grade]
