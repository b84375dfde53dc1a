"""Lines of known shape, on passbands that `reduce` is not told of."""

import numpy as np
import pytest
from astropy.io import fits

from hardware.source import Tuning
from tests.receiver.procedures.reduce.runs import BINS, CYCLES, TUNING, column, write

ARMS = (0.545, 38, 15), (0.318, 3, 30), (0.227, -32, 25)
AREA = 1.0645 * sum(height * width for height, _, width in ARMS)
CURVED = 10 ** (0.15 * CYCLES - 0.5 * CYCLES**2 + 0.3 * CYCLES**3)
STANDING_WAVE = 1 + 0.05 * np.sin(2 * np.pi * 9.3 * CYCLES + 1)

pytestmark = pytest.mark.usefixtures("no_pictures")


def sky(lines, rate_hz=1e6):
    """1 plus Gaussians of (height, topocentric velocity, width)."""
    km_s = -299_792.458 * CYCLES * rate_hz / TUNING.center_hz
    return 1 + sum((h * 0.5 ** (2 * (km_s - v) / w) ** 2 for h, v, w in lines), 0 * km_s)


def reduced(luneburg, power, *options, rate_hz=1e6, folder="on", frames=2000):
    write(folder, power, tunings=[Tuning(TUNING.center_hz, rate_hz)] * 4, frames=frames)
    outcome = luneburg("reduce", folder, *options, "--json")
    return outcome.json["beams"][0], outcome.codes


@pytest.mark.parametrize(
    ("rate_hz", "passband", "options"),
    [
        (1e6, 1, ()),
        (1e6, 1, ("--baseline", 1)),
        (1.6e6, CURVED, ()),
        (2.4e6, CURVED * STANDING_WAVE, ()),
    ],
)
def test_three_arms_keep_their_area_and_are_told_apart(luneburg, rate_hz, passband, options):
    beam, codes = reduced(luneburg, passband * sky(ARMS, rate_hz), *options, rate_hz=rate_hz)
    line, shift_km_s = beam["line"], fits.getdata("on/main.fits", memmap=False)["LSRKCORR"][1]
    assert codes == []
    assert line["area"] == pytest.approx(AREA, abs=3 * line["area_sigma"])
    assert line["area_sigma"] < 0.03 * AREA
    ratio = column("on/reduced/main.spectrum.csv", "ratio")
    assert ratio.sum() * rate_hz / BINS * 2.1106e-4 == pytest.approx(AREA, rel=0.04)
    assert (line["peak"], line["width_km_s"]) == pytest.approx((0.553, 15.6), rel=0.04)
    for found, (height, km_s, width) in zip(line["components"], ARMS, strict=True):
        assert (found["peak"], found["width_km_s"]) == pytest.approx((height, width), rel=0.08)
        assert found["velocity_km_s"] == pytest.approx(km_s + shift_km_s, abs=1)


def test_a_line_that_fills_a_curved_passband_is_told(luneburg):
    _, codes = reduced(luneburg, CURVED * sky(ARMS, 0.7e6), rate_hz=0.7e6)
    assert "line_fills_band" in codes


def test_a_weak_wide_line_is_found_and_a_baseline_that_takes_it_says_so(luneburg):
    weak = sky([(0.027, 3, 30)], 0.6e6)
    line = reduced(luneburg, weak, rate_hz=0.6e6)[0]["line"]
    assert line["area"] == pytest.approx(0.86, abs=2 * line["area_sigma"])
    assert line["area_sigma"] < 0.15
    beam, codes = reduced(luneburg, weak, "--baseline", 4, "--overwrite", rate_hz=0.6e6)
    assert (beam["line"], codes) == (None, ["baseline_ambiguous"])
    assert beam["upper_limit"]["hidden_width_km_s"] < 30


@pytest.mark.parametrize(("passband", "frames"), [(CURVED * STANDING_WAVE, 2000), (CURVED, 3)])
def test_a_passband_alone_gives_a_limit_above_which_a_line_is_found(luneburg, passband, frames):
    beam, codes = reduced(luneburg, passband, frames=frames)
    assert (beam["line"], codes) == (None, [])
    limit = beam["upper_limit"]
    assert 0.5 < limit["peak"] / beam["radiometer_noise"] < 3
    planted = sky([(2 * limit["peak"], 30, limit["width_km_s"])])
    line = reduced(luneburg, passband * planted, folder="line", frames=frames)[0]["line"]
    assert line["area"] == pytest.approx(2 * limit["area"], abs=3 * line["area_sigma"])


def test_the_highest_bin_of_a_single_frame_is_no_line(luneburg):
    write("one", np.ones(1024), rows=1, frames=1)
    assert luneburg("reduce", "one", "--json").json["beams"][0]["line"] is None


def test_an_uneven_passband_is_not_taken_for_lines_in_silence(luneburg):
    uneven = np.convolve(
        np.random.default_rng(1).normal(0, 0.02, BINS + 14), np.hanning(15), "valid"
    )
    _, codes = reduced(luneburg, 1 + uneven)
    assert {"peaks_and_dips", "excess_scatter"} & set(codes)


def test_a_drift_gives_a_spectrum_for_each_place_and_no_single_position(luneburg):
    power = np.tile(CURVED, (6, 1))
    power[3] *= sky([(0.6, 10, 12)])
    write("day", power, rows=6, row_s=7200)
    outcome = luneburg("reduce", "day", "--json")
    places, rows = outcome.json["beams"][0]["places"], fits.getdata("day/main.fits", memmap=False)
    assert "150°" in outcome.notice("beam_moved")
    assert [bool(place["line"]) for place in places] == [n == 3 for n in range(6)]
    assert (places[3]["ra_deg"], places[3]["start_s"]) == (rows["CRVAL2"][3], 3 * 7200)
    assert places[3]["line"]["peak"] == pytest.approx(0.6, rel=0.02)
    assert places[3]["line"]["velocity_km_s"] == pytest.approx(10 + rows["LSRKCORR"][3], abs=0.1)
    table = (column("day/reduced/main.places.csv", name) for name in ("place", "ratio"))
    assert next(table)[next(table).argmax()] == 3
    assert "RA" not in fits.getheader("day/reduced/main.spectrum.fits")

    outcome = luneburg("reduce", "day", "--duration", 7200, "--overwrite", "--json")
    assert (outcome.codes, len(outcome.json["files"])) == ([], 6)
    assert fits.getval("day/reduced/main.spectrum.fits", "RA") == pytest.approx(rows["CRVAL2"][0])
