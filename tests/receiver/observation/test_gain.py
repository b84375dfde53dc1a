"""Every block knows the gain that it was taken at, however late the engine comes to it."""

import json
from collections import deque
from pathlib import Path

import numpy as np
import pytest

from calibration.file import load_calibration
from hardware.captures import Recorder, open_capture
from hardware.source import Block, Tuning
from receiver import Receiver
from receiver.observation.commands import SetGain
from receiver.observation.observation import open_station
from receiver.products.options import ProductOptions
from receiver.station.setup import load_setup
from tests.dsp.refusals import refused
from tests.standins import fixtures
from tests.stations import Collector, scene, write_station
from tests.waiting import wait_until

soapy_args = fixtures.soapy_args
ONE_FEED = {"spacing_m": [150.0, 300.0], "feeds": 1}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def gains_of(blocks):
    """Checks that the tone of 0 dBFS has the gain which each unflagged block states."""
    good = [block for block in blocks if not block.marks]
    for block in good:
        level_db = 20 * np.log10(np.abs(block.samples))
        np.testing.assert_allclose(level_db, block.gain_db[0], atol=0.02)
    return list(dict.fromkeys(block.gain_db for block in good))


@pytest.mark.parametrize("beam", [{}, {"bandwidth_hz": 3e4}])
def test_buffered_blocks_keep_their_gain_in_the_beams_the_recording_and_its_replay(beam):
    observation = open_station(load_setup(write_station("s.toml", beam=[beam])), print)
    observation.deliver(ProductOptions(Path("out"), record=True))
    observation.products.attach(beams := Collector())
    buffered = deque()
    for gain_db in (3, -6.5, 0):  # the first is set before the start
        observation.controller.execute(SetGain(gain_db))
        buffered.append(observation.source.read())
    observation.source.read = buffered.popleft
    while buffered:
        observation.step()
    observation.close()
    expected = [(3,), (-6.5,), (0,)]
    assert gains_of(beams.blocks["main"]) == expected
    assert set(np.diff(beams.indices("main"))) == {1}
    with open_capture(Path("out/main.sigmf-meta")) as capture:
        assert gains_of(capture.blocks()) == expected
    with Receiver.replay("out") as rx:
        assert gains_of(block for _, block in rx.blocks()) == expected


def test_a_radios_gain_changes_with_its_epoch(soapy_args):
    args = soapy_args("a", channels=3)
    source = [{"kind": "soapy", "args": args, "channels": [0, 1, 2], "gain_db": 5}]
    with Receiver(write_station("s.toml", array=ONE_FEED, source=source)) as rx:
        rx.set_gain(10)
        blocks = rx.blocks()
        assert next(blocks)[1].gain_db == (10,)
        rx.set_gain(20)
        assert next(blocks)[1].gain_db == (10,)
        block = wait_until(lambda: (block := next(blocks)[1]).gain_db == (20,) and block)
    assert "gain" in block.notes[0]


def record(gain_db):
    recorder = Recorder(Path("x"), state=None, description="", live=False)
    recorder.write(Block(0, np.ones((3, 8), np.complex64), Tuning(1e6, 1e3), gain_db=gain_db))
    recorder.close()
    return Path("x.sigmf-meta")


def test_each_channels_gain_follows_it_through_an_export(luneburg):
    path = record((10.0, None, 30.5))
    assert luneburg("export", path, "--out", "two", "--select", "2,1").code == 0
    with open_capture(Path("two")) as capture:
        assert next(capture.blocks()).gain_db == (30.5, None)


@pytest.mark.parametrize("stated", ["high", [1, 2], [1, 2, True], 1e9])
def test_a_damaged_gain_is_refused(stated):
    metadata = json.loads((path := record((1, 1, 1))).read_text())
    metadata["captures"][0]["luneburg:gain_db"] = stated
    path.write_text(json.dumps(metadata))
    with refused("bad_metadata"):
        open_capture(path)


def test_a_replay_warns_of_a_calibration_from_a_capture_at_another_gain(luneburg):
    source = scene({}, noise_source={"switched": False}, noise_dbfs=-60)
    station = write_station("s.toml", array=ONE_FEED, source=source)
    for gain_db in (-3, -9):
        with Receiver(station, duration_s=0.05) as rx:
            rx.deliver(f"at{gain_db}", record=True, iq=False)
            rx.set_gain(gain_db)
            rx.run()
    assert luneburg("calibrate", station, "--capture", "at-3", "--out", "c.json").code == 0
    assert load_calibration(Path("c.json")).radio_gain_db == (-3,) * 3
    for folder, told in (("at-3", False), ("at-9", True)):
        codes = luneburg("replay", folder, "--calibration", "c.json").codes
        assert ("calibration_other_gain" in codes) == told
