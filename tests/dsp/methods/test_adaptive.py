import numpy as np
import pytest

from dsp.manifold.figures import noise_cost_db
from dsp.manifold.response import steering_delays_s
from dsp.methods.adaptive import AdaptiveRequest, adaptive_weights, matched_weights
from tests.dsp.scenes import (
    APERTURE,
    HYDROGEN,
    HYDROGEN_HZ,
    covariance_of,
    gain_errors,
    received,
    sinr_loss_db,
    steering_vector,
)


def adapted(iq, steer_deg=0.0, dead=()):
    covariance = covariance_of(iq, steering_delays_s(HYDROGEN, steer_deg))
    pointing = AdaptiveRequest(HYDROGEN_HZ, steer_deg, 2.0, dead)
    return adaptive_weights(HYDROGEN, APERTURE, pointing, covariance).at(HYDROGEN_HZ)


@pytest.mark.parametrize("snr_db", [-30, -5, 10, 20])
@pytest.mark.parametrize("steer_deg", [0, -15])
def test_interferer_40_db_up_and_12_degrees_off(snr_db, steer_deg):
    iq = received(np.random.default_rng(1), [(steer_deg, snr_db), (steer_deg + 12, 40)], 8192)
    factors = adapted(iq, steer_deg)
    assert (
        sinr_loss_db(factors, steering_vector(steer_deg), 100 * steering_vector(steer_deg + 12)) < 1
    )
    assert abs(factors @ steering_vector(steer_deg)) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("off_deg", "phase_deg", "gain_db"), [(0.3, 1, 0.15), (-1.5, 1, 0.15), (0.5, 4, 0.4)]
)
def test_wanted_signal_is_kept_where_plain_mvdr_cancels_it(off_deg, phase_deg, gain_db):
    rng = np.random.default_rng(2)
    gains = gain_errors(rng, phase_deg, gain_db, 45)
    iq = received(rng, [(off_deg, 10), (12, 40)], 8192, gains)
    wanted, interferer = gains * steering_vector(off_deg), 100 * gains * steering_vector(12)
    factors = adapted(iq)
    assert sinr_loss_db(factors, wanted, interferer) < 2
    assert 20 * np.log10(abs(factors @ wanted)) == pytest.approx(0, abs=0.5)
    plain = np.linalg.solve(np.cov(iq), steering_vector(0)).conj()
    assert sinr_loss_db(plain, wanted, interferer) > 10


def test_interferer_just_outside_the_pointing_error_is_not_followed():
    factors = adapted(received(np.random.default_rng(3), [(0, -20), (3.5, 30)]))
    assert abs(factors @ steering_vector(3.5)) < 0.01 * abs(factors @ steering_vector(0))


def test_dead_feeds_get_no_weight():
    factors = adapted(received(np.random.default_rng(4), [(12, 40)]), dead=(22,))
    assert factors[22] == 0
    assert abs(factors @ steering_vector(0)) == pytest.approx(1, abs=0.05)


def test_first_weights_are_the_matched_sum():
    factors = matched_weights(HYDROGEN, APERTURE, AdaptiveRequest(HYDROGEN_HZ, 20, 2)).at(
        HYDROGEN_HZ
    )
    assert noise_cost_db(factors, steering_vector(20)) == pytest.approx(0, abs=1e-9)
    assert abs(factors @ steering_vector(20)) == pytest.approx(1)
