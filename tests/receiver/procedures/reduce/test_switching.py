"""A profile 150 km/s wide, seen through a passband that no baseline follows."""

import numpy as np
import pytest
from astropy.io import fits

from hardware.source import Tuning
from tests.receiver.procedures.reduce.runs import CYCLES, TUNING, write

RATE_HZ, KM_S_HZ = 2.4e6, 299_792.458 / TUNING.center_hz
ARMS = (0.5, 45, 22), (0.3, -5, 45), (0.25, -55, 35)
AREA = sum(1.0645 * peak * width for peak, _, width in ARMS)
PASSBAND = np.exp(0.2 * np.sin(40 * CYCLES + 30 * CYCLES**2) + 0.1 * np.cos(17 * CYCLES) - CYCLES)

pytestmark = pytest.mark.usefixtures("no_pictures")


def observe(folder, offsets_hz, line=1.0):
    """A row for each offset. The gain depends on the tuning, as a real tuner's does."""
    km_s = -KM_S_HZ * (np.array(offsets_hz)[:, None] + RATE_HZ * CYCLES)
    sky = 1 + line * sum(p * np.exp2(-4 * ((km_s - v) / w) ** 2) for p, v, w in ARMS)
    gains = 1 + 1e-7 * np.array(offsets_hz)[:, None]
    tunings = [Tuning(TUNING.center_hz + each, RATE_HZ) for each in offsets_hz]
    write(folder, PASSBAND * sky * gains, rows=len(tunings), tunings=tunings)


@pytest.mark.parametrize("offsets_hz", [(-430e3, 430e3), (400e3, -403.3e3), (0, 450e3)])
def test_a_switched_run_is_folded_even_where_the_copies_overlap(luneburg, offsets_hz):
    observe("night", [offsets_hz[n // 2 % 2] for n in range(8)])
    outcome = luneburg("reduce", "night", "--json")
    (beam,) = outcome.json["beams"]
    assert beam["line"]["area"] == pytest.approx(AREA, rel=0.03)
    assert beam["exposure_s"] > 1.4 * 4 * 10_000 / (RATE_HZ / 256)
    assert list(outcome.codes) == []
    correction_km_s = fits.getdata("night/main.fits")["LSRKCORR"].mean()
    assert beam["line"]["velocity_km_s"] - correction_km_s == pytest.approx(44.6, abs=0.5)


@pytest.mark.parametrize(("offset_hz", "line"), [(430e3, 1), (430e3, 0), (5e6, 1)])
def test_an_off_run_may_have_another_tuning_with_the_line_or_without(luneburg, offset_hz, line):
    observe("on", [-430e3] * 4)
    observe("off", [offset_hz] * 4, line)
    (beam,) = luneburg("reduce", "on", "--off", "off", "--json").json["beams"]
    assert beam["line"]["area"] == pytest.approx(AREA, rel=0.03)
    assert beam["reference"].endswith("folded") == (offset_hz < 1e6 and line == 1)


def test_a_switched_run_is_mapped(luneburg, monkeypatch):
    for name in ("plot_image", "plot_position_velocity"):
        monkeypatch.setattr(f"receiver.procedures.map.plots.{name}", lambda *_: None)
    observe("night", [-430e3, 430e3] * 4)
    found = luneburg("map", "night", "--json").json
    assert (found["rows"], found["peak"]["value"]) == (8, pytest.approx(AREA, rel=0.05))


def test_a_ripple_that_moves_with_the_sky_gets_a_warning(luneburg):
    offsets_hz = np.array([-430e3, 430e3] * 2)
    ripple = 1 + 0.02 * np.sin(2 * np.pi * (offsets_hz[:, None] + RATE_HZ * CYCLES) / 310e3)
    tunings = [Tuning(TUNING.center_hz + each, RATE_HZ) for each in offsets_hz]
    write("night", PASSBAND * ripple, tunings=tunings)
    assert "line_fills_band" in luneburg("reduce", "night").codes
