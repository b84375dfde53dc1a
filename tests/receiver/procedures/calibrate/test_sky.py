"""`luneburg calibrate --beacon sun`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from calibration.file import load_calibration
from hardware.simulator.source import Simulator
from hardware.source import Mark
from tests.sun import SUN, left_over, sun_station

DRIFT = {"start_utc": "2026-03-20T09:54:00Z", "jump_every_s": 0.06, "jump_s": 500}
SKY = "calibrate", "s.toml", "--out", "c.json", "--samples", 16384, "--beacon"


def assert_right(planted, measured, name="c.json"):
    assert load_calibration(Path(name)).measured == tuple(measured)
    phase_deg, gain_db = left_over(name, planted)
    assert np.abs(phase_deg).max() < 1.5
    assert np.abs(gain_db).max() < 0.3


@pytest.mark.parametrize("beacon", ["sun", 0])
def test_the_feeds_that_face_the_sun_are_not_suspect(luneburg, beacon):
    point = {} if beacon == "sun" else {"diameter_deg": 0}
    planted = sun_station(emitter=[SUN | point | {"temperature_k": 2000}])
    done = luneburg(*SKY, beacon, "--json")
    assert done.json["suspects"] == []
    assert_right(planted, [1, 2, 3, 6, 7, 8, 11, 12, 13])
    if beacon == "sun":
        assert tuple(done.notice("feeds_unlit").channels) == (0, 4, 5, 9, 10, 14)


def test_a_later_look_extends_the_calibration(luneburg):
    planted = sun_station(5)
    assert luneburg(*SKY, "sun").code == 0
    sun_station(5, start_utc="2026-03-20T10:48:00Z")
    done = luneburg(*SKY, "sun", "--extend", "c.json", "--overwrite")
    assert tuple(done.notice("feeds_unlit").channels) == (0, 5, 10)
    assert_right(planted, [k for k in range(15) if k % 5])


def test_only_a_feed_that_faces_the_sun_is_called_dead(luneburg):
    planted = sun_station(3, errors={"dead": [4, 8], "phase_deg": 180})
    done = luneburg(*SKY, "sun", "--max-delay", 100, "--allow-dead", "--json")
    assert done.json["failed"] == [4]
    assert tuple(done.notice("feeds_unlit").channels) == (8,)
    assert_right(planted, [0, 1, 2, 3, 5, 6, 7])


def test_a_recorded_drift_out_of_the_plane_joins_the_feeds(luneburg):
    planted = sun_station(3, 43.2, **DRIFT | {"jump_every_s": 0.03})
    assert luneburg("run", "s.toml", "--out", "r", "--record", "--duration", 0.24).code == 0
    done = luneburg(*SKY, "sun", "--capture", "r/feeds.sigmf-meta")
    assert not {"feeds_unlit", "drift_disagrees"} & set(done.codes)
    assert_right(planted, range(9))


@pytest.mark.parametrize("switched", [True, False])
def test_a_drift_outlasts_the_radios_phases_only_with_noise(luneburg, monkeypatch, switched):
    read, cables = Simulator.read, np.exp(0.3j * np.arange(9))
    slip = np.exp(1j * np.arange(9) ** 2)

    def with_cables_and_a_slip(simulator):
        block = read(simulator)
        if Mark.CALIBRATING not in block.marks:
            block.samples[:] *= cables[:, None]
        if block.start < 130_000:
            return block
        block.samples[:] *= slip[:, None]
        return replace(block, epoch=1)

    monkeypatch.setattr(Simulator, "read", with_cables_and_a_slip)
    planted = sun_station(3, **DRIFT, **({"noise_source": {}} if switched else {}))
    done = luneburg(*SKY, "sun", "--duration", 3600)
    assert ("drift_broken" in done.codes) != switched
    assert_right(planted * cables * slip, range(9) if switched else [1, 2, 4, 5, 7, 8])
    if switched:
        planted = sun_station(3, errors={"phase_deg": 70}, noise_source={})
        assert luneburg("calibrate", "s.toml", "--extend", "c.json", "--overwrite").code == 0
        assert_right(planted * cables, range(9))


def test_a_source_that_lights_no_feed_is_refused_with_its_next_pass(luneburg):
    sun_station(start_utc="2026-03-20T05:00:00Z")
    assert "from 2026-03-20T09:" in luneburg(*SKY, "sun").notice("beacon_unseen")
    assert "none within a day" in luneburg(*SKY, "cas-a").notice("beacon_unseen")
    assert luneburg(*SKY, "moon").notice("bad_option").key == "beacon"
    assert luneburg(*SKY, 0, "--duration", 5).notice("bad_option").key == "duration_s"
    assert luneburg("calibrate", "bench", "--beacon", "sun").notice("site_missing")
    assert not Path("c.json").exists()


def test_a_resolved_disc_is_allowed_for(luneburg):
    array = {"spacing_m": [2.2, 9], "feeds": 3, "span_deg": [-6, 6]}
    planted = sun_station(tables={"array": array}, feeds=3, emitter=[SUN | {"temperature_k": 4000}])
    assert luneburg(*SKY, "sun").notice("sun_resolved").level == "info"
    assert_right(planted, range(9))


def test_noise_that_neighbours_share_does_not_bias_a_weak_source(luneburg):
    planted = sun_station(3, receiver_k=10, sky_k=90, emitter=[SUN | {"temperature_k": 200}])
    assert luneburg(*SKY, "sun", "--samples", 131_072).code == 0
    assert_right(planted, range(9))


@pytest.mark.parametrize("fast_s", [0, 120])
def test_a_drift_shows_a_wrong_clock(luneburg, monkeypatch, fast_s):
    read = Simulator.read

    def with_a_fast_clock(simulator):
        block = read(simulator)
        return replace(block, time_ns=block.time_ns + fast_s * 10**9)

    monkeypatch.setattr(Simulator, "read", with_a_fast_clock)
    sun_station(3, **DRIFT | {"jump_every_s": 0.01, "jump_s": 200})
    done = luneburg(*SKY, "sun", "--samples", 4096, "--duration", 2400)
    assert "clock_unchecked" not in done.codes
    assert ("drift_mistimed" in done.codes) == bool(fast_s)
