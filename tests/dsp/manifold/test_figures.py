import numpy as np
import pytest

from dsp.geometry import Geometry
from dsp.manifold.figures import (
    highest_lobe,
    highest_sidelobe_db,
    lens_shares,
    noise_cost_db,
    outside_text,
    width_deg,
)
from dsp.manifold.lens import IdealLens
from dsp.manifold.response import manifold, response
from dsp.methods.cosine import cosine_weights, ideal_response
from tests.dsp.scenes import APERTURE, HYDROGEN, HYDROGEN_HZ, steering_vector

AZIMUTH_DEG = np.linspace(-90, 90, 3601)


def bell(width_deg, at_deg=0.0):
    return 2 ** (-2 * ((AZIMUTH_DEG - at_deg) / width_deg) ** 2)


def test_width_and_sidelobe_count_from_the_steering_direction():
    curve = 7j * (bell(6, 15) + 0.01 * bell(2, -40) + 0.1 * bell(0.5, 25))
    assert width_deg(AZIMUTH_DEG, curve, 15) == pytest.approx(6, abs=1e-3)
    assert highest_sidelobe_db(AZIMUTH_DEG, curve, 6, 15) == pytest.approx(-40)


@pytest.mark.parametrize(("asked_deg", "got_deg"), [(10, 10.40), (60, 47.9)])
def test_width_of_the_published_beam(asked_deg, got_deg):
    curve = ideal_response(AZIMUTH_DEG, asked_deg)
    assert width_deg(AZIMUTH_DEG, curve) == pytest.approx(got_deg, rel=1e-3)
    assert width_deg(AZIMUTH_DEG[::40], curve[::40]) == pytest.approx(got_deg, abs=0.07)


@pytest.mark.parametrize("steer_deg", [15, 13.2, 16.9])
def test_the_highest_lobe_lies_beyond_the_first_minima_wherever_the_beam_peaks(steer_deg):
    rounding = 1 + 1e-6 * np.cos(20 * AZIMUTH_DEG)
    curve = (np.minimum(bell(3, 15), 0.9) + 1.8 * bell(3, 3) + 0.1 * bell(3, 27)) * rounding
    lobe = highest_lobe(AZIMUTH_DEG, curve, steer_deg)
    on_axis = min(2 ** (-2 * ((steer_deg - 15) / 3) ** 2), 0.9)
    assert lobe.level_db == pytest.approx(20 * np.log10(1.8 / on_axis), abs=1e-3)
    assert lobe.azimuth_deg == 3
    assert lobe.edges_deg == pytest.approx((9.15, 21.68), abs=0.05)


def test_the_first_sidelobe_of_a_sinc():
    lobe = highest_lobe(AZIMUTH_DEG, np.sinc(AZIMUTH_DEG / 10))
    assert (lobe.level_db, abs(lobe.azimuth_deg)) == pytest.approx((-13.26, 14.3), abs=0.01)
    assert lobe.edges_deg == pytest.approx((-10, 10))


def test_ranges_in_words():
    assert outside_text((-2.8, 3.55)) == "outside -2.8° to +3.55°"
    assert outside_text((40, 100)) == "below +40°"
    assert outside_text((-90, -12)) == "above -12°"


def test_fringes_count_only_when_asked():
    curve = bell(10) * np.cos(np.pi * AZIMUTH_DEG)
    assert width_deg(AZIMUTH_DEG, curve) == pytest.approx(0.5, abs=0.01)
    assert 8 < width_deg(AZIMUTH_DEG, curve, fringes_within_deg=20) < 10.1


def test_what_the_curve_does_not_hold_is_nan():
    assert np.isnan(width_deg(AZIMUTH_DEG, bell(10, 88), 88))
    assert np.isnan(width_deg(AZIMUTH_DEG, 0 * AZIMUTH_DEG))
    assert np.isnan(width_deg(np.array([]), np.array([])))
    assert np.isnan(highest_sidelobe_db(AZIMUTH_DEG, bell(50), 50))
    for curve in (bell(50), 0 * AZIMUTH_DEG):
        assert np.isnan(highest_lobe(AZIMUTH_DEG, curve).level_db)
    assert np.isnan(noise_cost_db(np.zeros(3), np.ones(3)))


def test_published_array_gives_up_20_db():
    geometry = Geometry((150, 300), tuple(np.linspace(-90, 90, 91)))
    factors = cosine_weights(geometry, 1e6, 10).at(1e6)
    broadside = manifold(geometry, IdealLens(), np.zeros(1), 1e6)[0]
    assert noise_cost_db(factors, broadside) == pytest.approx(20.1, abs=0.05)
    np.testing.assert_allclose(lens_shares(factors), [1 / 6, 4 / 6, 1 / 6])


def test_published_delays_lose_their_pattern_on_real_lenses():
    weights = cosine_weights(HYDROGEN, HYDROGEN_HZ, 10)
    curve = response(HYDROGEN, APERTURE, weights, AZIMUTH_DEG, HYDROGEN_HZ)
    assert highest_sidelobe_db(AZIMUTH_DEG, curve, 10) == pytest.approx(2.2, abs=0.06)
    assert noise_cost_db(weights.at(HYDROGEN_HZ), steering_vector(0)) == pytest.approx(
        12.1, abs=0.06
    )
