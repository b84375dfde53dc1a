"""`luneburg survey --target sun`. benchmarks/sun.py measures the sidelobes."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dsp.errors import RunError
from dsp.manifold.response import manifold
from hardware.simulator.errors import true_lens
from hardware.simulator.source import Simulator
from receiver.station.setup import load_setup
from tests.sun import SUN, sun_station

LENS = {"model": "wave", "diameter_m": 2.0}
ARRAY = {"diameter_m": 2.0, "feed_error_deg": 0.3, "coupling_db": -26, "cable_phase_deg": 20}
DRIFT = {"start_utc": "2026-03-20T09:16:00Z", "jump_every_s": 0.01, "jump_s": 240, "errors": {}}
NORTH_TO_SOUTH = {"heading_deg": 90, "elevation_deg": 90}
ASKED = "survey", "s.toml", "--target", "sun", "--out", "v.json", "--json"


def test_a_drift_beside_the_plane_shows_the_array_as_it_was_built(luneburg):
    sun_station(3, 45.2, {"lens": LENS}, array=ARRAY, **DRIFT)
    low_deg, high_deg = luneburg(*ASKED, "--to", 17).json["azimuths_deg"]
    assert low_deg < -14
    assert high_deg > 14
    before = load_setup("s.toml")
    sun_station(3, tables={"lens": LENS | {"model": "measured", "file": "v.json"}})
    geometry, azimuth_deg = before.geometry, np.linspace(-12, 12, 49)
    built = true_lens(before.station.scene, geometry, before.lens)
    true, modelled, surveyed = (
        manifold(geometry, lens, azimuth_deg, 1420.3e6)
        for lens in (built, before.lens, load_setup("s.toml").lens)
    )

    def misfit_db(vectors):
        scale = np.sum(vectors.conj() * true, axis=1) / np.sum(np.abs(vectors) ** 2, axis=1)
        return 20 * np.log10(np.linalg.norm(true - scale[:, None] * vectors) / np.linalg.norm(true))

    assert misfit_db(surveyed) < min(misfit_db(modelled) - 10, -28)


def test_a_source_far_from_the_plane_is_refused(luneburg):
    sun_station(3, 30, **DRIFT)
    assert "target_unseen" in luneburg(*ASKED, "--duration", 600).codes
    assert luneburg(*ASKED, "--step", 1).notice("bad_option").key == "target"
    assert not Path("v.json").exists()


@pytest.mark.parametrize(
    ("tables", "code"),
    [
        ({"site": {"latitude_deg": 0, "longitude_deg": 26} | NORTH_TO_SOUTH}, "survey_coverage"),
        ({"array": {"spacing_m": [2.2, 30], "feeds": 1}}, "sun_resolved"),
    ],
)
def test_a_hopeless_drift_is_refused_before_the_wait(luneburg, tables, code):
    sun_station(3, tables=tables)  # whose clock does not jump
    assert luneburg(*ASKED).notice(code).level == "error"


def test_an_interrupted_drift_resumes_and_a_refused_one_is_kept(luneburg, monkeypatch):
    read, last = Simulator.read, [10 * 1200]

    def with_a_slow_clock(simulator):
        block = read(simulator)
        if block.start >= last[0]:
            raise RunError("Unplugged.")
        return replace(block, time_ns=block.time_ns - 360 * 10**9)

    monkeypatch.setattr(Simulator, "read", with_a_slow_clock)
    scene = {"start_utc": "2026-03-20T09:40:00Z", "jump_every_s": 0.002, "emitter": [SUN]}
    sun_station(3, **DRIFT | scene)
    asked, journal = (*ASKED, "--to", 10), Path("v.json.partial")
    assert luneburg(*asked).code == 1
    kept = journal.read_text()
    assert len(kept.splitlines()) == 1 + 10
    assert luneburg(*asked, "--target", "cyg-a").notice("cannot_resume")

    last[0] = np.inf
    assert luneburg(*asked).notice("angles_offset").level == "error"
    assert journal.read_text().startswith(kept)

    last[0] = 0
    done = luneburg(*asked, "--accept")
    assert done.json["points"] == 23
    assert done.json["offset_deg"] == pytest.approx(1.5, abs=0.15)
    assert "points_noisy" in done.codes
    assert not journal.exists()
