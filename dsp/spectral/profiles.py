"""Gaussians, and the search for a peak on a constant, such as a transit in a drift curve.

Every function takes ascending positions `x`, values `y` and their variances. A point whose value is
NaN is left out.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from dsp.arrays import Floats

_SEARCH_POINTS = 256
_MAX_COMPONENTS = 8
_LEAST_CHI_SQUARED = 36.0  # 6σ, since some thousands of positions and widths are tried


@dataclass(frozen=True)
class Gaussian:
    height: float
    center: float
    width: float
    """The full width at half height."""

    def __call__(self, x: Floats) -> Floats:
        return self.height * bell(x, self.center, self.width)

    @property
    def area(self) -> float:
        return self.height * self.width * math.sqrt(math.pi / math.log(16))


@dataclass(frozen=True)
class GaussianFit:
    value: Gaussian
    error: Gaussian
    """The standard error of each parameter, from the scatter about the fit."""


def bell(x: Floats, center: Floats | float, width: Floats | float) -> Floats:
    return np.asarray(np.exp2(-4 * ((x - center) / width) ** 2))


def _binned(x: Floats, y: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
    """At most `_SEARCH_POINTS` weighted means: their positions, values and 1 / σ."""
    good = np.isfinite(y)
    cells = (np.arange(len(x)) * _SEARCH_POINTS // len(x))[good]
    weight, *sums = (np.bincount(cells, v / variance[good]) for v in (1, x[good], y[good]))
    used = weight > 0
    return sums[0][used] / weight[used], sums[1][used] / weight[used], np.sqrt(weight[used])


def peak_profile(x: Floats, y: Floats, variance: Floats) -> Floats:
    """The sum of the significant peaks and dips at each point, by orthogonal matching pursuit."""
    profile = np.zeros(len(x))
    if np.isfinite(y).sum() < 8:
        return profile
    at, values, weight = _binned(x, y, variance)
    span = at[-1] - at[0]
    widths = np.geomspace(span / len(at), span / 2, 20)
    shapes = np.array([(c, w) for w in widths for c in np.arange(at[0], at[-1], w / 3)])
    trials = bell(at[:, None], shapes[:, 0], shapes[:, 1]) * weight[:, None]
    model = weight[:, None]
    chosen: list[int] = []
    while len(chosen) < _MAX_COMPONENTS:
        basis = np.linalg.qr(model)[0]
        new = trials - basis @ (basis.T @ trials)
        gains = (values * weight @ new) ** 2 / (np.sum(new**2, axis=0) + 1e-6 * weight.max() ** 2)
        if gains.max() < _LEAST_CHI_SQUARED:
            break
        chosen.append(int(gains.argmax()))
        model = np.column_stack([model, trials[:, chosen[-1]]])
        heights = np.linalg.lstsq(model, values * weight)[0][1:]
        profile = bell(x[:, None], *shapes[chosen].T) @ heights
    return profile


def fit_gaussian(x: Floats, y: Floats, variance: Floats, guess: Gaussian) -> GaussianFit | None:
    """The best Gaussian near `guess`, or None if the fit fails."""
    good = np.isfinite(y)
    if good.sum() <= 3:
        return None
    # In units of the guess, since the values may be of any size.
    at, values = (x[good] - guess.center) / guess.width, y[good] / guess.height
    weight = np.sqrt(variance[good].min() / variance[good])
    fit = least_squares(lambda p: (Gaussian(*p)(at) - values) * weight, [1.0, 0.0, 1.0])
    if not fit.success:
        return None
    covariance = np.linalg.pinv(fit.jac.T @ fit.jac) * 2 * fit.cost / (len(at) - 3)
    units = np.array([guess.height, guess.width, guess.width])
    height, shift, width = (fit.x * units).tolist()
    return GaussianFit(
        Gaussian(height, guess.center + shift, abs(width)),
        Gaussian(*np.abs(np.sqrt(np.abs(np.diag(covariance))) * units).tolist()),
    )
