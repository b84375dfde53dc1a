"""`luneburg survey --target sun`. benchmarks/sun.py measures the sidelobes."""

from pathlib import Path

import numpy as np

from dsp.manifold.response import manifold
from hardware.simulator.errors import true_lens
from receiver.station.setup import load_setup
from tests.sun import sun_station

LENS = {"model": "wave", "diameter_m": 2.0}
ARRAY = {"diameter_m": 2.0, "feed_error_deg": 0.3, "coupling_db": -26, "cable_phase_deg": 20}
DRIFT = {"start_utc": "2026-03-20T09:16:00Z", "jump_every_s": 0.01, "jump_s": 240, "errors": {}}
ASKED = "survey", "s.toml", "--target", "sun", "--out", "v.json", "--samples", 6000, "--json"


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
