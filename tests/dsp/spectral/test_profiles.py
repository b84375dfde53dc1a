import numpy as np
import pytest

from dsp.spectral.profiles import Gaussian, find_peaks, fit_baseline, fit_gaussian

X = np.linspace(-1, 1, 800)
BASELINE = 0.3 * X - 0.2 * X**2 + 0.1 * X**3


@pytest.mark.parametrize(
    ("lines", "sigma"),
    [
        ([(1, 0.1, 0.3)], 0.02),
        ([(1, 0.1, 0.3)], 0.0002),
        ([(1, -0.6, 0.1), (0.3, -0.3, 0.2), (-0.5, 0.5, 0.01)], 0.02),
        ([], 0.02),
    ],
)
def test_a_baseline_passes_under_lines_that_it_is_not_told_of(lines, sigma):
    y = BASELINE + sum(Gaussian(*line)(X) for line in lines)
    y += np.random.default_rng(1).normal(0, sigma, len(X))
    y[100:110] = np.nan
    assert fit_baseline(X, y, np.full(len(X), sigma**2), 3) == pytest.approx(BASELINE, abs=0.012)


def test_noise_has_no_peaks_and_a_weak_wide_line_has_one():
    noises, ones = np.random.default_rng(2).normal(size=(10, len(X))), np.ones(len(X))
    assert not any(find_peaks(X, noise, ones, 3).mask.any() for noise in noises)
    found = find_peaks(X, noises[0] + Gaussian(1.5, 0.3, 0.15)(X), ones, 3)
    assert X[found.profile.argmax()] == pytest.approx(0.3, abs=0.05)


def test_the_errors_of_a_fit_are_its_real_scatter():
    truth, rng = Gaussian(1e-9, 0.2, 0.3), np.random.default_rng(3)
    guess, ones = Gaussian(2e-9, 0.1, 0.2), np.ones(len(X))
    curves = truth(X) + rng.normal(5e-9, 1e-10, (60, len(X)))
    fits = [fit_gaussian(X, y, ones, guess, offset=True) for y in curves]
    for name in ("height", "center", "width"):
        values = [getattr(fit.value, name) for fit in fits]
        assert np.mean(values) / getattr(truth, name) == pytest.approx(1, abs=0.01)
        assert np.std(values) / getattr(fits[0].error, name) == pytest.approx(1, abs=0.3)
