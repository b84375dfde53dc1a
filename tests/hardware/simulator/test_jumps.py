import csv

import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time

from tests.skies import SITE, broadside

STATION = """
[array]
spacing_m = [2.2, 3.3]
feeds = 1
[site]
{site}
[tuning]
center_hz = 1420e6
sample_rate_hz = 1e4
[[source]]
kind = "simulated"
paced = false
noise_dbfs = -40
start_utc = "2020-03-20T08:00:00Z"
jump_every_s = 0.1
jump_s = 3600
"""


@pytest.mark.parametrize("integrate_s", [0.1, 0.3])
def test_no_row_reaches_across_a_jump_and_no_sample_is_lost(luneburg, tmp_path, integrate_s):
    site = "\n".join(f"{key} = {value}" for key, value in SITE.items())
    (tmp_path / "s.toml").write_text(STATION.format(site=site))
    options = f"--duration 0.6 --integrate {integrate_s} --bins 16 --no-iq --out day --json"
    assert luneburg("run", "s.toml", *options.split()).json["lost_samples"] == 0
    with (tmp_path / "day/main.power.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["utc"][11:21] for row in rows] == [f"{8 + n:02}:00:00.{n}" for n in range(6)]
    expected = broadside(Time([row["utc"].rstrip("Z") for row in rows])).ra.deg
    assert np.array([float(row["ra_deg"]) for row in rows]) == pytest.approx(expected, abs=0.01)


def test_a_replay_jumps_where_its_recording_did(luneburg, tmp_path):
    site = "\n".join(f"{key} = {value}" for key, value in SITE.items())
    (tmp_path / "s.toml").write_text(STATION.format(site=site))
    rows = ["--integrate", "0.3", "--bins", "16", "--no-iq"]
    assert luneburg("run", "s.toml", "--duration", 0.6, *rows, "--record", "--out", "day").code == 0
    assert luneburg("replay", "day/feeds.sigmf-meta", *rows, "--out", "again").code == 0
    first, second = (fits.getdata(f"{folder}/main.fits") for folder in ("day", "again"))
    assert list(first["DATE-OBS"]) == list(second["DATE-OBS"])
    assert first["DATA"] == pytest.approx(second["DATA"], rel=1e-4)
