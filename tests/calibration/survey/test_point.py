"""The response at one azimuth, from samples with a planted signal and unequal noise."""

import numpy as np
import pytest

from calibration.survey.point import shared_signal, strongest_signal
from dsp.directions.covariance import Covariance
from tests.calibration.signals import noise

SAMPLES = 20_000
ONE_FEED = [0, 0.35, 0, 11j, 0.5, -0.7, 0, 0.45j, 0]
THREE_FEEDS = [1, 10, 1, 0.5, 10j, 1, 1, -10, 2]


def found(seed, *signals, noise_rms=1.0):
    rng, count = np.random.default_rng(seed), len(signals[0])
    samples = noise(rng, count, SAMPLES) * np.reshape(noise_rms, (-1, 1))
    for voltages in signals:
        samples = samples + np.outer(voltages, noise(rng, SAMPLES))
    products = samples @ samples.conj().T
    return strongest_signal(Covariance(products, 1e9 * products, SAMPLES), 1e9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("voltages", "noise_rms"),
    [
        (ONE_FEED, 1),
        (np.multiply(ONE_FEED, 30), 1),
        (ONE_FEED, [1, 3, 1, 1, 0.5, 1, 1, 1, 2]),
        ([0.3, 11, 0.4j], 1),
        (THREE_FEEDS, [1, 3, 1, 10, 0.3, 1, 1, 1, 1]),
    ],
)
def test_one_signal_keeps_its_level_and_has_no_phantom_beside_it(seed, voltages, noise_rms):
    signal = found(seed, voltages, noise_rms=noise_rms)
    assert signal.second_ratio == 0
    turned = signal.voltages * np.exp(-1j * np.angle(np.vdot(voltages, signal.voltages)))
    assert np.linalg.norm(turned - voltages) < 0.02 * np.linalg.norm(voltages)


@pytest.mark.parametrize("first", [ONE_FEED, THREE_FEEDS])
def test_a_real_second_signal_is_found_at_its_level(first):
    other = np.array([1, 1j, -1, 1, 1, -1j, 1, 1j, -1], complex)
    other -= np.vdot(first, other) * np.array(first) / np.vdot(first, first)
    other *= 0.2 * np.linalg.norm(first) / np.linalg.norm(other)
    assert found(0, first, other).second_ratio == pytest.approx(0.04, rel=0.2)


def test_unequal_noise_alone_is_no_signal():
    assert found(0, np.zeros(9), noise_rms=[1, 3, 1, 10, 0.3, 1, 1, 1, 1]) is None


def test_what_the_lenses_share_is_free_of_the_noise_that_neighbours_share():
    wave, other = noise(np.random.default_rng(3), 2, 9).astype(complex) * [[1], [0.3]]
    shared = np.kron(np.eye(3), [[9, 4, 1], [4, 20, 4], [1, 4, 9]])

    def heard(*signals):
        products = [(1e9, shared), *((hz, np.outer(v, v.conj())) for hz, v in signals)]
        sums = sum(p for _, p in products), sum(hz * p for hz, p in products)
        return shared_signal(Covariance(1e8 * sums[0], 1e8 * sums[1], 1e8))

    assert heard() is None
    for wanted in (wave, wave * np.repeat([0, 1, 1], 3)):  # with a dead lens too
        signal = heard((1e9, wanted))
        found = np.outer(signal.voltages, signal.voltages.conj())
        np.testing.assert_allclose(
            found[:6, 6:], np.outer(wanted, wanted.conj())[:6, 6:], atol=1e-6
        )
        assert signal.second_ratio == 0
    assert heard((1e9, wave)).level == pytest.approx(np.linalg.norm(wave))
    disturbed = heard((1e9, wave), (1e9 + 1e5, other))
    assert disturbed.second_ratio > 0.03
    assert disturbed.second_hz == pytest.approx(1e9 + 1e5, abs=3e4)
