"""Rows, bins and gains that must not reach a result unnoticed."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from tests.receiver.procedures.reduce.runs import BINS, CYCLES, TUNING, write

SKY = 1 + 0.5 * 0.5 ** (4 * ((CYCLES - 0.15) / 0.05) ** 2)
LOADS = "--hot", "hot", "--cold", "cold", "--hot-k", 290, "--cold-k", 77

pytestmark = pytest.mark.usefixtures("no_pictures")


def test_one_damaged_row_is_named_and_spoils_nothing(luneburg):
    write("on", SKY, rows=12)
    one_bin, hump = SKY.copy(), SKY * (1 + 2 * (abs(CYCLES + 0.2) < 0.02))
    one_bin[50] = 1e30
    for name, value, code in (
        ("DATE-OBS", "garbage", "damaged_rows"),
        ("DATE-OBS", "", "damaged_rows"),
        ("DATE-OBS", "2001-01-01T00:00:00", "damaged_rows"),
        ("FRAMES", 10**15, "damaged_rows"),
        ("LSRKCORR", np.nan, "damaged_rows"),
        ("DURATION", -1, "damaged_rows"),
        ("DATA", 1e30, "wild_rows"),
        ("DATA", 30, "wild_rows"),
        ("DATA", one_bin, "wild_rows"),
        ("DATA", hump, "wild_rows"),
    ):
        shutil.copytree("on", "bad", dirs_exist_ok=True)
        with fits.open("bad/main.fits", "update") as file:
            file[1].data[name][5] = value
        outcome = luneburg("reduce", "bad", "--baseline", 0, "--overwrite", "--json")
        (beam,) = outcome.json["beams"]
        assert (outcome.codes, beam["rows"]) == ([code], 11), name
        assert "row 5," in outcome.notice(code)
        assert [each["peak"] for each in beam["line"]["components"]] == [
            pytest.approx(0.5, abs=0.01)
        ]


@pytest.mark.parametrize(
    ("bins", "width_bins", "height", "offset"),
    [(BINS, 1.1, 4, 0), (BINS, 1, -0.5, -40), (2048, 9, 1, 0)],
)
def test_the_tuners_spike_is_named_and_is_not_the_line(luneburg, bins, width_bins, height, offset):
    numbers = np.arange(bins) - bins // 2
    spike = 1 + height * 0.5 ** (2 * (numbers - offset) / width_bins) ** 2
    tuner_hz = TUNING.center_hz + offset * TUNING.sample_rate_hz / bins
    write("on", np.interp(numbers / bins, CYCLES, SKY) * spike, tuner_hz=tuner_hz)
    outcome = luneburg("reduce", "on", "--json")
    (found,) = outcome.json["beams"][0]["line"]["components"]
    assert (outcome.codes, found["peak"]) == (["center_spike"], pytest.approx(0.5, rel=0.02))
    kept = luneburg("reduce", "on", "--keep-flagged", "--overwrite", "--json").json["beams"][0]
    assert len(kept["line"]["components"]) == 2


def test_a_narrow_line_beside_the_centre_is_a_line(luneburg):
    write("on", 1 + (np.arange(BINS) == BINS // 2 + 3))
    outcome = luneburg("reduce", "on", "--json")
    assert (outcome.codes, outcome.json["beams"][0]["line"]["area"]) == (
        [],
        pytest.approx(0.824, rel=0.08),
    )


def test_loads_and_off_runs_get_the_checks_of_the_observation(luneburg):
    flat, late = np.ones(BINS), np.arange(12)[:, None] >= 5
    write("on", 110 * SKY, gain_db=20)
    write("cold", 177 * flat, gain_db=20)
    for power, gain_db, code, value in (
        (390 * 1.585**late, 20 + 2 * late[:, 0], "gain_step", "+2.0 dB at 5 s"),
        (390 * 1.585**late, 20, "level_step", "+2.0 dB near 5 s"),
        (np.linspace(300, 390, 12)[:, None], 20, "level_drift", "dB"),
        (390 * 1.1, 20.4, "other_gain", "20.4 dB"),
    ):
        write("hot", power * flat, rows=12, gain_db=gain_db)
        outcome = luneburg("reduce", "on", *LOADS, "--overwrite", "--json")
        assert (outcome.codes, outcome.notice(code).key) == ([code], str(Path("hot/main.fits")))
        assert value in outcome.notice(code)
        if code == "gain_step":
            (beam,) = outcome.json["beams"]
            assert (beam["receiver_k"], beam["line"]["peak"]) == pytest.approx((100, 55), rel=0.02)
    write("off", 1.585**late * flat, rows=12)
    assert (
        luneburg("reduce", "on", "--off", "off", "--overwrite").notice("level_step").key
        == "off/main.fits"
    )


def test_spectra_of_version_1_are_reduced(luneburg):
    old = Path(__file__).parents[2] / "products/spectra/sdfits-version-1.fits"
    (beam,) = luneburg("reduce", old, "--out", "out", "--keep-flagged", "--json").json["beams"]
    assert beam["rows"] == 2
