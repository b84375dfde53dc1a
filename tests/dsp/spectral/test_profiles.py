import numpy as np
import pytest

from dsp.spectral.profiles import Gaussian, fit_gaussian, peak_profile

X = np.linspace(-1, 1, 800)


def test_noise_has_no_peaks_and_a_weak_wide_line_has_one():
    noises, ones = np.random.default_rng(2).normal(size=(10, len(X))), np.ones(len(X))
    assert not any(peak_profile(X, noise, ones).any() for noise in noises)
    found = peak_profile(X, noises[0] + Gaussian(1.5, 0.3, 0.15)(X), ones)
    assert X[found.argmax()] == pytest.approx(0.3, abs=0.05)


def test_the_errors_of_a_fit_are_its_real_scatter():
    truth, rng = Gaussian(1e-9, 0.2, 0.3), np.random.default_rng(3)
    guess, ones = Gaussian(2e-9, 0.1, 0.2), np.ones(len(X))
    curves = truth(X) + rng.normal(0, 1e-10, (60, len(X)))
    fits = [fit_gaussian(X, y, ones, guess) for y in curves]
    for name in ("height", "center", "width"):
        values = [getattr(fit.value, name) for fit in fits]
        assert np.mean(values) / getattr(truth, name) == pytest.approx(1, abs=0.01)
        assert np.std(values) / getattr(fits[0].error, name) == pytest.approx(1, abs=0.3)
