from pathlib import Path

import pytest

from tests.skies import SITE
from tests.stations import scene, write_station


def test_the_disk_for_a_day_is_what_a_run_takes(luneburg):
    tables = {
        "array": {"spacing_m": [2.2, 3.3], "feeds": 1},
        "tuning": {"center_hz": 1420e6, "sample_rate_hz": 1e5},
    }
    station = write_station("s.toml", site=SITE, source=scene(noise_dbfs=-40), **tables)
    rows = "--integrate", 0.02, "--bins", 256
    said = luneburg("check", station, *rows, "--duration", 0.1, "--json").json["bytes_a_day"]
    run = "--duration", 4, *rows
    assert luneburg("run", station, *run, "--record", "--out", "all").code == 0
    for kind, files in (
        ("csv", "*.csv"),
        ("sdfits", "*.fits"),
        ("beams", "main.sigmf-data"),
        ("feeds", "feeds.sigmf-data"),
    ):
        written = sum(path.stat().st_size for path in Path("all").glob(files))
        assert said[kind] == pytest.approx(written * 86_400 / 4, rel=0.08), kind

    assert luneburg("run", station, *run, "--no-iq", "--no-csv", "--out", "lean").code == 0
    assert [path.name for path in Path("lean").iterdir()] == ["main.fits"]
    assert Path("lean/main.fits").stat().st_size == Path("all/main.fits").stat().st_size
    nowhere = write_station("s.toml", source=scene(), **tables)
    assert luneburg("run", nowhere, *run, "--no-csv", "--out", "none").codes[-1] == "bad_option"
