import re
from dataclasses import replace

import numpy as np
import pytest

from dsp.geometry import Geometry
from dsp.manifold.figures import (
    decibels,
    highest_sidelobe_db,
    lens_shares,
    noise_cost_db,
    width_deg,
)
from dsp.manifold.lens import ApertureLens, IdealLens
from dsp.manifold.response import resolving_step_deg, response
from dsp.manifold.wave_lens import WaveLens
from dsp.methods.design import design, problem
from dsp.methods.design_request import DesignRequest
from tests.dsp.refusals import refused
from tests.dsp.scenes import (
    APERTURE,
    HYDROGEN,
    HYDROGEN_HZ,
    aperture_voltage,
    gain_errors,
    steering_vector,
)

AZIMUTH_DEG = np.linspace(-90, 90, 1801)
TEN = DesignRequest(HYDROGEN_HZ, 1e6, 10)
# A small array keeps the many solves of these tests short.
BENCH = Geometry((0.32, 0.48), (-20, -10, 0, 10, 20))
SMALL = ApertureLens(0.3)
WIDE = DesignRequest(5.8e9, 2e6, 14)


def bench_waves(azimuth_deg, frequency_hz=5.8e9, geometry=BENCH):
    return steering_vector(
        azimuth_deg, frequency_hz, geometry, lambda at: aperture_voltage(at, 0.3, frequency_hz)
    )


def bench_curve(weights, frequency_hz=5.8e9):
    return bench_waves(AZIMUTH_DEG, frequency_hz) @ weights.at(frequency_hz)


@pytest.mark.parametrize(("hpbw_deg", "steer_deg"), [(12, 0), (14, -6.5), (22, 0)])
def test_width_and_gain_are_those_asked(hpbw_deg, steer_deg):
    weights = design(BENCH, SMALL, replace(WIDE, hpbw_deg=hpbw_deg, steer_deg=steer_deg))
    assert width_deg(AZIMUTH_DEG, bench_curve(weights), steer_deg) == pytest.approx(hpbw_deg, 0.01)
    assert abs(bench_waves(steer_deg) @ weights.at(5.8e9)) == pytest.approx(1, abs=1e-5)


def test_delays_are_true_so_the_wanted_wave_adds_up_far_from_the_centre():
    weights = design(BENCH, SMALL, replace(WIDE, steer_deg=10, smooth=False))
    assert lens_shares(weights.weight).max() < 0.8
    gain = abs(bench_waves(10, 6.1e9) @ weights.at(6.1e9))
    assert gain == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_more_loss_buys_lower_sidelobes_and_the_limit_is_kept():
    levels_db = []
    for loss_db in (0.3, 1.0):
        weights = design(HYDROGEN, APERTURE, replace(TEN, smooth=False, max_snr_loss_db=loss_db))
        factors = weights.at(HYDROGEN_HZ)
        assert noise_cost_db(factors, steering_vector(0)) <= loss_db + 1e-4
        levels_db.append(
            highest_sidelobe_db(AZIMUTH_DEG, steering_vector(AZIMUTH_DEG) @ factors, 10)
        )
    assert levels_db[1] < levels_db[0] - 1


@pytest.mark.slow
def test_a_beam_that_needs_nearly_the_usual_loss_still_gets_its_margin():
    geometry, lens = Geometry((2.2, 3.3), tuple(range(-15, 16, 5))), WaveLens(2.0)
    request = DesignRequest(1420.3e6, 480e3, 10, smooth=False)
    least_db = problem(geometry, lens, request).least_loss_db()
    assert 0.9 < least_db < 1
    wanted = lens.voltages(geometry, np.zeros(1), 1420.3e6)[0]
    cost_db = noise_cost_db(design(geometry, lens, request).weight, wanted)
    assert 1.05 < cost_db < least_db + 0.501


def test_uneven_feeds():
    geometry = Geometry((0.32, 0.48), (-25, -14, -6, 1, 9, 21))
    weights = design(geometry, SMALL, replace(WIDE, steer_deg=-2))
    curve = bench_waves(AZIMUTH_DEG, geometry=geometry) @ weights.at(5.8e9)
    assert width_deg(AZIMUTH_DEG, curve, -2) == pytest.approx(14, abs=0.1)
    assert highest_sidelobe_db(AZIMUTH_DEG, curve, 14, -2) < -40


def test_nulls_hold_across_the_band_even_on_the_skirt():
    weights = design(HYDROGEN, APERTURE, replace(TEN, nulls_deg=(12, -31)))
    for frequency_hz in HYDROGEN_HZ + np.array([-5e5, 0, 2e5, 5e5]):
        assert (
            decibels(steering_vector([12, -31], frequency_hz) @ weights.at(frequency_hz)).max()
            < -79
        )
    curve = steering_vector(AZIMUTH_DEG) @ weights.at(HYDROGEN_HZ)
    assert width_deg(AZIMUTH_DEG, curve) == pytest.approx(10, abs=0.3)


def test_wide_band_is_designed_for():
    def worst_db(bandwidth_hz):
        weights = design(BENCH, SMALL, replace(WIDE, bandwidth_hz=bandwidth_hz, smooth=False))
        curves = [bench_curve(weights, hz) for hz in np.linspace(5.4e9, 6.2e9, 7)]
        return max(highest_sidelobe_db(AZIMUTH_DEG, curve, 14) for curve in curves)

    assert worst_db(800e6) < min(worst_db(2e6) - 2, -40)


def test_dead_feed_gets_no_weight_and_the_beam_moves_to_another_lens():
    weights = design(BENCH, SMALL, replace(WIDE, dead=(7,)))
    assert weights.weight[7] == 0
    assert lens_shares(weights.weight)[1] < 0.05
    assert highest_sidelobe_db(AZIMUTH_DEG, bench_curve(weights), 14) < -44


def test_uncertain_channels_are_leant_on_less():
    errors = np.repeat([0.0, 0.3, 0.0], 5)
    trials = 1 + errors * (gain_errors(np.random.default_rng(1), 40, 0, 60, 15) - 1) / 0.66

    def median_db(told):
        weights = design(BENCH, SMALL, replace(WIDE, smooth=False, errors=told))
        curves = (trials * weights.at(5.8e9)) @ bench_waves(AZIMUTH_DEG).T
        return np.median([highest_sidelobe_db(AZIMUTH_DEG, curve, 14) for curve in curves])

    assert median_db(tuple(errors)) < median_db(()) - 2


@pytest.mark.parametrize("smooth", [True, False])
def test_lenses_far_apart_hold_between_the_fringes(smooth):
    geometry = Geometry((150, 300), BENCH.feed_angles_deg)
    weights = design(geometry, SMALL, replace(WIDE, smooth=smooth))
    azimuth_deg = np.sort(np.append(np.random.default_rng(2).uniform(-90, 90, 5000), 0))
    curve = bench_waves(azimuth_deg, geometry=geometry) @ weights.at(5.8e9)
    assert highest_sidelobe_db(azimuth_deg, curve, 14) < -43


@pytest.mark.parametrize("spacing_m", [(0.32, 0.48), (0.32, 9.0)])
def test_a_design_on_lenses_that_scatter_holds_on_a_finer_grid(spacing_m):
    geometry, lens = replace(BENCH, spacing_m=spacing_m), WaveLens(0.3)
    weights = design(geometry, lens, replace(WIDE, steer_deg=8, smooth=False, errors=(0.01,) * 15))

    def level_db(step_deg):
        azimuth_deg = np.union1d(np.arange(-90, 90, step_deg), [-20, 8, 36])
        curve = response(geometry, lens, weights, azimuth_deg, 5.8e9)
        return highest_sidelobe_db(azimuth_deg, curve, 14, 8)

    step_deg = resolving_step_deg(geometry, lens, 5.8e9)
    assert level_db(step_deg / 4) < min(level_db(step_deg) + 0.1, -43)


@pytest.mark.parametrize("steer_deg", [0, 15])
def test_ideal_lenses_use_only_the_feeds_of_the_beam(steer_deg):
    feeds_deg = np.linspace(-90, 90, 91)
    geometry = Geometry((150, 300), tuple(feeds_deg))
    weights = design(geometry, IdealLens(), DesignRequest(1e6, 2e5, 10, steer_deg))
    curve = response(geometry, IdealLens(), weights, feeds_deg, 1e6)
    assert width_deg(feeds_deg, curve, steer_deg) == pytest.approx(10, abs=0.3)
    assert not weights.weight.reshape(3, -1)[:, np.abs(feeds_deg - steer_deg) >= 20].any()


@pytest.mark.parametrize(
    ("change", "offered"),
    [
        ({"max_snr_loss_db": 2}, {"max_snr_loss_db", "main_lobe"}),
        ({"hpbw_deg": 3}, {"hpbw_deg"}),
        ({"steer_deg": 50}, {"steer_deg"}),
    ],
)
@pytest.mark.slow
def test_a_refusal_offers_what_can_be_met(change, offered):
    request = replace(WIDE, **change)
    with refused("design_impossible") as refusal:
        design(BENCH, SMALL, request)
    offers = dict(re.findall(r'‹(\w+)› = ("\w+"|[-\d.e+]*\d)', str(refusal.value)))
    assert offered <= set(offers)
    for key, value in offers.items():
        remedy = {"smooth": False} if key == "main_lobe" else {key: float(value)}
        assert design(BENCH, SMALL, replace(request, **remedy)).weight.any()


def test_null_in_the_main_lobe_is_named():
    with refused("design_impossible", "null at 2°"):
        design(BENCH, SMALL, replace(WIDE, nulls_deg=(-40, 2)))


def test_no_working_feed():
    with refused("no_feed_receives"):
        design(BENCH, SMALL, replace(WIDE, dead=tuple(range(15))))


def test_a_design_past_the_limit_is_refused_at_once():
    with refused("design_too_large", "3,000,000"):
        design(HYDROGEN, ApertureLens(500), DesignRequest(100e9, 1e9, 1))
