import numpy as np
import pytest

from dsp.directions.covariance import Covariance, measure_covariance, split
from dsp.weights import Weights
from tests.dsp.scenes import HYDROGEN_HZ, RATE_HZ, covariance_of, noise, received, steering_vector


def test_delays_and_weights_bring_channels_into_step():
    n, late = np.arange(4096), np.array([0, 17.3, -40.5])
    cycles = np.array([0.11, -0.27, 0.35])
    signal = np.exp(2j * np.pi * cycles * (n - late[:, None])[..., None]).sum(axis=2)
    iq = signal * np.exp(-2j * np.pi * HYDROGEN_HZ * late / RATE_HZ)[:, None]
    weights = Weights(-late / RATE_HZ, np.array([1, 2, 1j]))
    found = measure_covariance(iq.astype(np.complex64), HYDROGEN_HZ, RATE_HZ, weights, (0, 1e12))
    expected = 3 * np.outer(weights.weight, weights.weight.conj())
    np.testing.assert_allclose(found.products / found.samples, expected, rtol=1e-3)


def test_band_keeps_its_own_signal_and_tells_its_frequency():
    n = np.arange(4096)
    iq = np.exp(0.2j * np.pi * n) + 100 * np.exp(-0.6j * np.pi * n)
    plain = Weights(np.zeros(1), np.ones(1, complex))
    found = measure_covariance(iq[None].astype(np.complex64), 5e6, 1e6, plain, (5e6, 5.25e6))
    assert found.products[0, 0].real / found.samples == pytest.approx(1, abs=1e-3)
    assert (found.moments / found.products)[0, 0].real == pytest.approx(5.1e6, abs=10)
    assert found.samples == pytest.approx(1024, rel=0.03)


def test_what_leaks_in_from_outside_the_band_keeps_its_own_frequency():
    iq = np.exp(2j * np.pi * 0.2603 * np.arange(1024))[None].astype(np.complex64)
    plain = Weights(np.zeros(1), np.ones(1, complex))
    found = measure_covariance(iq, 5e6, 1e6, plain, (5e6, 5.25e6))
    assert (found.moments / found.products)[0, 0].real == pytest.approx(5.2603e6, abs=20)


def test_too_little_or_bad_data_gives_none():
    iq = noise(np.random.default_rng(0), 2, 1000).astype(np.complex64)
    apart = Weights(np.array([0, 980e-6]), np.ones(2, complex))
    assert measure_covariance(iq, 0, 1e6, apart, (-1e6, 1e6)) is None
    assert split(covariance_of(0 * iq)) is None
    iq[1, 500] = np.nan
    assert covariance_of(iq) is None


def test_joined_segments_add_up():
    iq = received(np.random.default_rng(1), [(5, 0)])
    first, second = covariance_of(iq[:, :1000]), covariance_of(iq[:, 1000:])
    both = first.joined(second, keep=0.5)
    assert both.samples == pytest.approx(0.5 * first.samples + second.samples)
    assert split(both).signals == 1


@pytest.mark.parametrize("sources", [[], [(5, 0)], [(5, 40), (-20, -3), (9, 10)]])
def test_signals_are_counted_though_the_channels_noise_differs(sources):
    rng = np.random.default_rng(2)
    gains = 10 ** (rng.uniform(-4, 4, 45) / 20)
    gains[30] = 0
    space = split(covariance_of(received(rng, sources) * gains[:, None].astype(np.float32)), (3,))
    assert space.signals == len(sources)
    assert set(range(45)) - set(space.live) == {3, 30}
    np.testing.assert_allclose(space.noise, gains[space.live] ** 2, rtol=0.1)


@pytest.mark.parametrize(("first_deg", "last_deg", "snr_db"), [(44, 47, 35), (-3, 3, 20)])
def test_a_long_look_at_a_moving_source_finds_no_signals_in_the_noise(first_deg, last_deg, snr_db):
    track = steering_vector(np.linspace(first_deg, last_deg, 200)) * 10 ** (snr_db / 20)
    exact = np.eye(45) + track.T @ track.conj() / len(track)
    space = split(Covariance(1e7 * exact, 0 * exact, 1e7))
    # A faint signal may be taken for noise, but never noise for a signal.
    assert space.noise.min() > 0.98
    assert space.signals <= np.count_nonzero(np.linalg.eigvalsh(exact) > 1.01)
