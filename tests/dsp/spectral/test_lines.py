import numpy as np
import pytest

from dsp.spectral.decomposition import decompose
from dsp.spectral.lines import measure_line
from dsp.spectral.profiles import Gaussian

X = np.linspace(-1, 1, 800)
BASELINE = 0.3 * X - 0.2 * X**2 + 0.1 * X**3


def noisy(y, sigma, seed=1):
    return y + np.random.default_rng(seed).normal(0, sigma, len(y)), np.full(len(y), sigma**2)


@pytest.mark.parametrize(
    ("profile", "sigma"),
    [
        (Gaussian(1, 0.1, 0.3)(X), 0.02),
        (Gaussian(1, 0.1, 0.3)(X), 0.0002),
        (
            Gaussian(1, -0.6, 0.1)(X) + Gaussian(0.3, -0.3, 0.2)(X) - Gaussian(0.5, 0.5, 0.01)(X),
            0.02,
        ),
        (0.5 * np.exp(-((X / 0.25) ** 6)), 0.02),  # flat-topped, as a galaxy's is
    ],
)
def test_a_baseline_passes_under_lines_that_it_is_not_told_of(profile, sigma):
    y, variance = noisy(BASELINE + profile, sigma)
    y[100:110] = np.nan
    assert decompose(X, y, variance).baseline == pytest.approx(BASELINE, abs=0.012)


@pytest.mark.slow
def test_noise_on_a_passband_has_no_lines():
    for seed, strength in enumerate([0, 0.02, 0.05, 0.1, 1] * 3):
        assert not decompose(X, *noisy(strength * BASELINE, 0.02, seed)).components


def test_lines_a_bin_wide_are_resolved_among_thousands_of_bins():
    x, lines = np.arange(8000.0), [Gaussian(3, 5000, 1.5), Gaussian(1, 5007, 2)]
    found = decompose(x, *noisy(sum(line(x) for line in lines), 0.05), order=0).components
    assert [each.center for each in found] == pytest.approx([5000, 5007], abs=0.15)
    assert [each.area for each in found] == pytest.approx([each.area for each in lines], rel=0.1)


@pytest.mark.slow
def test_the_errors_of_a_blend_are_its_real_scatter():
    x, found = X[::4], []
    truth = Gaussian(1, 0.1, 0.15)(x) + Gaussian(0.3, -0.1, 0.25)(x)
    for seed in range(30):
        y, variance = noisy(truth + BASELINE[::4], 0.02, seed)
        fit = decompose(x, y, variance, 3)
        line = measure_line(x, y - fit.baseline, variance, fit.components, fit.freedom)
        values, errors = (
            [each.height, each.center, each.width] for each in (line.value, line.error)
        )
        found.append([[*values, line.area], [*errors, line.area_sigma]])
    values, errors = np.transpose(found, (1, 0, 2))
    assert values.std(axis=0) / errors.mean(axis=0) == pytest.approx(1, abs=0.35)
    assert values.mean(axis=0)[[0, 3]] == pytest.approx([truth.max(), 0.2395], rel=0.01)
