import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from dsp.geometry import Geometry
from dsp.manifold.figures import decibels, highest_sidelobe_db, noise_cost_db, width_deg
from dsp.manifold.lens import ApertureLens, IdealLens
from dsp.manifold.response import response
from dsp.methods.design import design
from dsp.methods.design_request import DesignRequest
from dsp.methods.draft import draft
from tests.dsp.refusals import refused
from tests.dsp.scenes import APERTURE, HYDROGEN, HYDROGEN_HZ, steering_vector

AZIMUTH_DEG = np.linspace(-90, 90, 901)
TEN = DesignRequest(HYDROGEN_HZ, 1e6, 10)


@pytest.mark.parametrize(("hpbw_deg", "steer_deg"), [(10, 0), (10, 15), (20, -7)])
@pytest.mark.parametrize("smooth", [True, False])
def test_gain_width_and_sidelobes(hpbw_deg, steer_deg, smooth):
    request = replace(TEN, hpbw_deg=hpbw_deg, steer_deg=steer_deg, smooth=smooth)
    factors = draft(HYDROGEN, APERTURE, request).at(HYDROGEN_HZ)
    parts = (steering_vector(AZIMUTH_DEG) * factors).reshape(-1, 3, 15).sum(axis=2)
    assert abs(steering_vector(steer_deg) @ factors) == pytest.approx(1)
    envelope = np.abs(parts).sum(axis=1)
    assert width_deg(AZIMUTH_DEG, envelope, steer_deg) == pytest.approx(hpbw_deg, rel=0.02)
    assert highest_sidelobe_db(AZIMUTH_DEG, parts.sum(axis=1), hpbw_deg, steer_deg) < -48
    assert noise_cost_db(factors, steering_vector(steer_deg)) < (8 if smooth else 3)


def test_the_design_takes_over_with_no_step_in_gain_or_phase():
    bench, lens = Geometry((0.32, 0.48), (-20, -10, 0, 10, 20)), ApertureLens(0.3)
    request, near_deg = DesignRequest(5.8e9, 2e6, 14, 6.5), np.array([6.5, 3, 10])
    drafted, designed = (
        response(bench, lens, method(bench, lens, request), near_deg, 5.8e9)
        for method in (draft, design)
    )
    assert drafted[0] == pytest.approx(designed[0], abs=1e-6)
    np.testing.assert_allclose(drafted, designed, atol=0.06)


def test_nulls_and_dead_feeds():
    weights = draft(HYDROGEN, APERTURE, replace(TEN, nulls_deg=(13,), dead=(7, *range(15, 30))))
    assert not weights.weight[:30].any()
    assert decibels(steering_vector([13]) @ weights.at(HYDROGEN_HZ))[0] < -70
    with refused("no_feed_receives"):
        draft(HYDROGEN, APERTURE, replace(TEN, dead=tuple(range(45))))


@pytest.mark.parametrize("steer_deg", [0, 15])
def test_ideal_lenses(steer_deg):
    feeds_deg = np.linspace(-90, 90, 91)
    geometry = Geometry((150, 300), tuple(feeds_deg))
    weights = draft(geometry, IdealLens(), DesignRequest(1e6, 2e5, 10, steer_deg))
    curve = response(geometry, IdealLens(), weights, feeds_deg, 1e6)
    assert width_deg(feeds_deg, curve, steer_deg) == pytest.approx(10, abs=0.4)
    assert np.count_nonzero(weights.weight) <= 20


def test_it_loads_no_solver():
    script = "import sys, dsp.methods.draft; sys.exit(bool({'clarabel', 'scipy'} & {*sys.modules}))"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
