"""What a replay takes from the capture, and what from the station that it is given."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from calibration.channel import Channel
from calibration.file import Calibration
from hardware.captures import Recorder, open_capture
from hardware.source import Block, Mark, Tuning
from receiver.replay.player import Replay
from receiver.station.setup import load_setup
from tests.stations import write_station

ARRAY = {"spacing_m": [150.0, 300.0], "feeds": 1}
HERE, RETUNED = Tuning(1e6, 200e3), Tuning(2e6, 200e3)
ONES = np.ones((3, 1000), np.complex64)


def radio(*channels):
    return [{"kind": "soapy", "args": "driver=none", "channels": list(channels)}]


def recorder_of(source):
    setup = load_setup(write_station("live.toml", array=ARRAY, source=source))
    return setup, Recorder(Path("night/feeds"), state=setup.state, description="", live=False)


@pytest.mark.parametrize(
    ("recorded", "given", "dead"), [(radio(0, 1), None, (2,)), (radio(0, 1, 2), radio(0), ())]
)
def test_the_unconnected_feeds_are_those_of_the_recording(luneburg, recorded, given, dead):
    _, recorder = recorder_of(recorded)
    recorder.write(Block(0, ONES, HERE))
    recorder.close()
    station = write_station("other.toml", array=ARRAY, source=given)

    assert Replay(Path("night"), station).open().setup_at(0).dead == dead
    for options in ([], ["--station", station]):
        told = luneburg("replay", "night", *options).notices
        assert [n.channels for n in told if n.code == "channels_unserved"] == [(2,)] * bool(dead)


@pytest.fixture
def retuned(luneburg):
    """Calibrated after the start, and then tuned out of the calibration's band."""
    setup, recorder = recorder_of(None)
    calibration = Calibration((Channel("measured"),) * 3, 0, 0, HERE.center_hz, HERE.sample_rate_hz)
    recorder.change(500, "calibrated", replace(setup, calibration=calibration).state)
    recorder.write(Block(0, ONES, HERE))
    recorder.write(Block(1000, ONES, RETUNED))
    recorder.close()
    return "night"


def test_a_replay_can_begin_where_the_recorded_calibration_does_not_fit(luneburg, retuned):
    result = luneburg("replay", retuned, "--start", 0.006, "--out", "out", "--json").json
    assert result["samples"] == result["marked_samples"]["out_of_sync"] == 800
    assert all(Mark.OUT_OF_SYNC in part.marks for part in open_capture("out/main").segments)


def test_a_calibration_made_during_the_run_is_shown_and_outranks_a_stations(luneburg, retuned):
    assert luneburg("info", retuned, "--json").json["carries"] == ["station", "calibration"]
    station = write_station("other.toml", array=ARRAY, calibration={"file": "new.json"})
    assert "recorded_calibration_used" in luneburg("replay", retuned, "--station", station).codes


def test_raw_samples_of_several_channels_ask_for_their_number(luneburg):
    ONES.tofile("1MHz_200ksps.cf32")
    station = write_station("other.toml", array=ARRAY)
    assert "give --channels 3" in luneburg("replay", "1MHz_200ksps.cf32", "--station", station).err
