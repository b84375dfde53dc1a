import math

import numpy as np
import pytest

from calibration.survey.checks import locate
from calibration.survey.fit import Points, fit_manifold
from calibration.survey.point import strongest_signal
from dsp.directions.covariance import Covariance
from dsp.geometry import wavenumber
from dsp.manifold.modes import near_factors, phasors
from dsp.manifold.surveyed_lens import SurveyedLens, valid_offset_hz
from tests import surveys
from tests.surveys import FREQUENCY_HZ, GEOMETRY, NEAR_M, complex_noise, modes_error_db, prior


def points(azimuth_deg, distance_m=math.inf, noise=1e-3):
    random = np.random.default_rng(1)
    voltages = surveys.true_voltages(azimuth_deg, distance_m)
    voltages = voltages * np.exp(2j * np.pi * random.random((len(azimuth_deg), 1)))
    voltages += noise * complex_noise(random, *voltages.shape)
    return Points(azimuth_deg, 7 * voltages, np.full(len(azimuth_deg), 7 * noise))


def test_near_factors_give_a_line_sources_field_at_a_point():
    from scipy.special import hankel2, jv

    k, x_m, distance_m, azimuth_deg = wavenumber(1e9), 0.7, 3.0, np.linspace(-180, 180, 37)
    modes = jv(np.arange(-45, 46), -k * x_m) * near_factors(91, 1e9, distance_m)
    sine = np.sin(np.radians(azimuth_deg))
    range_m = np.sqrt(distance_m**2 + 2 * distance_m * x_m * sine + x_m**2)
    expected = hankel2(0, k * range_m) / hankel2(0, k * distance_m)
    np.testing.assert_allclose(phasors(azimuth_deg, 91) @ modes, expected, atol=1e-9)


@pytest.mark.parametrize(("distance_m", "limit_db"), [(math.inf, -45), (NEAR_M, -38)])
def test_the_fit_finds_the_far_field(distance_m, limit_db):
    fit = fit_manifold(prior(distance_m), points(np.arange(-110.0, 111), distance_m))
    assert modes_error_db(fit.far) < limit_db
    assert modes_error_db(prior().far * surveys.CABLES) > -28


def test_where_there_are_no_points_the_fit_keeps_near_the_model():
    assert modes_error_db(fit_manifold(prior(), points(np.arange(-30.0, 31))).far) < -25


def test_the_points_show_where_the_transmitter_really_was():
    seen = points(np.arange(-100.0, 101, 2), NEAR_M)
    found = locate(prior(), Points((seen.azimuth_deg - 4) / 1.1, seen.voltages, seen.noise))
    assert found.offset_deg == pytest.approx(4, abs=0.3)
    assert found.scale == pytest.approx(1.1, abs=0.01)
    assert 1 / found.curvature == pytest.approx(NEAR_M, rel=0.06)


def covariance(samples):
    products = samples @ samples.conj().T
    return Covariance(products, 1e9 * products, samples.shape[1])


def test_a_weak_signal_is_not_drawn_to_the_noisiest_channel():
    random, wave = np.random.default_rng(2), 0.5 * np.exp(1j * np.arange(9))
    noise = complex_noise(random, 9, 40_000) * np.r_[3, np.ones(8)][:, None]
    assert strongest_signal(covariance(noise), 1e9) is None
    signal = strongest_signal(
        covariance(noise + np.outer(wave, complex_noise(random, 40_000))), 1e9
    )
    np.testing.assert_allclose(signal.voltages / signal.voltages[1] * wave[1], wave, atol=0.04)
    assert signal.level == pytest.approx(1.5, rel=0.03)
    assert signal.second_ratio == 0


def test_close_frequencies_are_interpolated_with_their_cables_phases():
    step_hz, turn = 4 * valid_offset_hz(GEOMETRY), np.linspace(-1, 1, 9)
    modes, azimuth_deg = prior().far, np.array([0.0])
    # Each survey has a common phase of its own, here one that takes some channels past 180°.
    lens = SurveyedLens(
        (FREQUENCY_HZ, FREQUENCY_HZ + step_hz), (modes, modes * np.exp(1j * (turn + 2.8))), 0.3
    )
    low, quarter = (
        lens.voltages(GEOMETRY, azimuth_deg, FREQUENCY_HZ + share * step_hz) for share in (0, 0.25)
    )
    np.testing.assert_allclose(quarter, low * np.exp(0.25j * (turn + 2.8)), atol=1e-9)
