"""A command that is refused changes nothing, whatever came before it."""

import threading
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import receiver.beams.plan
import receiver.observation.controller
from dsp.errors import InputError
from hardware.source import Mark
from receiver.beams.weights import draft_weights
from receiver.observation.commands import Record, SetBeam, Tune
from receiver.observation.observation import open_station
from receiver.station.setup import load_setup
from tests.stations import read_beam, write_station
from tests.waiting import wait_until


def test_a_refused_recording_does_not_end_the_one_under_way(luneburg):
    assert luneburg("run", write_station("s.toml"), "--duration", 0.01, "--out", "old").code == 0
    with closing(open_station(load_setup("s.toml"), print)) as observation:
        observation.controller.execute(Record(Path("night")))
        observation.step()
        with pytest.raises(InputError, match="exists"):
            observation.controller.execute(Record(Path("old")))
        observation.step()
        observation.controller.execute(Record(Path("next")))
        recorded = observation.status.samples
        observation.step()
    assert len(read_beam("night/feeds")[0]) == 33 * recorded
    assert len(read_beam("next/feeds")[0]) == 33 * (observation.status.samples - recorded)


def test_a_draft_that_a_retune_makes_impossible_is_set_back(luneburg, monkeypatch):
    designing, retuned, told = threading.Event(), threading.Event(), []

    def design(setup, beam, tuning):
        if beam.steer_deg and tuning.center_hz > 1e6:
            raise InputError("too narrow here.")
        if beam.steer_deg:
            designing.set()
            retuned.wait()
        return draft_weights(setup, beam, tuning)

    for module in (receiver.beams.plan, receiver.observation.controller):
        monkeypatch.setattr(module, "beam_weights", design)
    monkeypatch.setattr(receiver.observation.controller, "beam_warnings", lambda *_: [])
    setup = load_setup(write_station("s.toml", beam=[{"method": "designed"}]))
    with closing(open_station(setup, told.append)) as observation:
        controller = observation.controller
        controller.execute(SetBeam("main", {"steer_deg": 5}, draft=True))
        designing.wait()
        controller.execute(Tune(2e6))
        retuned.set()
        wait_until(lambda: told)
        assert told[0].code == "beam_set_back"
        assert (controller.plan.steer_deg, controller.plan.flags) == ((0,), (Mark.NONE,))
        controller.execute(SetBeam("other", {}))


@pytest.mark.parametrize(("rate_hz", "row_s"), [(8000, 1), (1000, 5)])
def test_a_recordings_spectra_begin_and_end_with_it(luneburg, rate_hz, row_s):
    site = {"latitude_deg": 44, "longitude_deg": 26, "heading_deg": 180, "elevation_deg": 45}
    tuning = {"center_hz": 1e6, "sample_rate_hz": rate_hz}
    station = write_station("s.toml", site=site, tuning=tuning)
    with closing(open_station(load_setup(station), print)) as observation:
        observation.step()
        observation.controller.execute(Record(Path("night"), feeds=False, spectra=True))
        while observation.status.samples < 3 * row_s * rate_hz:
            observation.step()
        observation.controller.execute(Record(None))
        observation.step()
        rows = np.genfromtxt("night/main.power.csv", delimiter=",", names=True)
        assert Path("night/main.fits").exists()
    assert rows["length_s"].max() == row_s
    assert rows["length_s"].sum() * rate_hz == pytest.approx(len(read_beam("night/main")[0]))
