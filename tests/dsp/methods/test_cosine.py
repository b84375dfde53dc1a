import numpy as np
import pytest
from scipy.special import erfinv

from dsp.geometry import Geometry
from dsp.manifold.lens import IdealLens
from dsp.manifold.response import response
from dsp.methods import cosine

GEOMETRY = Geometry((150.0, 300.0), tuple(np.linspace(-90, 90, 91)))
FEEDS_DEG = np.array(GEOMETRY.feed_angles_deg)
TABLE_DEG = np.arange(0.0, 17, 2)


def decibels(voltage):
    return np.round(20 * np.log10(np.abs(voltage)), 3).tolist()


def test_beta():
    assert round(cosine.beta(10), 6) == 1.176493
    assert cosine.beta(90) == pytest.approx(erfinv(np.arccos(1 - 2**0.5) / np.pi) / np.pi, 1e-13)


def test_the_table_of_delays():
    delays_s = cosine.delays_s((150, 300), np.array([-30.0, -10, 0, 4, 30, 90]), 1e6, 10)
    assert np.round(delays_s.T * 1e9, 3).tolist() == [
        [0, 750.173, 1750.518],
        [0, 492.100, 1071.085],
        [0, 0, 0],
        [104.707, 187.478, 235.346],
        [750.519, 1000.346, 999.999],
        [1501.038, 1500.692, 1000.000],
    ]


def test_the_table_of_responses():
    table = [0, -0.091, -1.215, -4.819, -11.563, -21.302, -33.633, -48.246, -64.964]
    weights = cosine.cosine_weights(GEOMETRY, 1e6, 10)
    assert decibels(response(GEOMETRY, IdealLens(), weights, TABLE_DEG, 1e6)) == table
    assert decibels(cosine.ideal_response(TABLE_DEG, 10)) == table
    factor = [0, -0.453, -1.797, -3.990, -6.971, -10.666, -14.999, -19.902, -25.312]
    assert decibels(cosine.array_factor(TABLE_DEG, cosine.beta(10))) == factor


@pytest.mark.parametrize("steer_deg", [-60, 20])
def test_steering_moves_the_pattern_and_leaves_no_lobe_behind(steer_deg):
    weights = cosine.cosine_weights(GEOMETRY, 1e6, 10, steer_deg)
    level = np.abs(response(GEOMETRY, IdealLens(), weights, FEEDS_DEG, 1e6))
    assert decibels(level[np.isclose(np.abs(FEEDS_DEG - steer_deg), 6)]) == [-4.819, -4.819]
    assert level[np.abs(FEEDS_DEG - steer_deg) > 24].max() < 1e-6


def test_off_its_frequency_only_the_wideband_beam_keeps_its_floor():
    def floor(weights):
        return abs(response(GEOMETRY, IdealLens(), weights, np.array([60.0]), 1.1e6)[0])

    assert floor(cosine.cosine_weights(GEOMETRY, 1e6, 10)) == pytest.approx(
        np.sin(0.05 * np.pi) ** 2
    )
    assert floor(cosine.wideband_weights(GEOMETRY, 10)) < 1e-12
