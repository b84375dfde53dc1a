"""Finds and fits peaks on a smooth baseline: lines in a spectrum, or a transit in a drift curve.

Every function takes ascending positions `x`, values `y` and their variances. A point whose value is
NaN is left out.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.polynomial.chebyshev import chebvander
from scipy.optimize import least_squares

from dsp.arrays import Floats, Mask

_SEARCH_POINTS = 256
_MAX_COMPONENTS = 8
_LEAST_CHI_SQUARED = 36.0  # 6σ, since some thousands of positions and widths are tried
_MAX_MASKED_SHARE = 0.75
_EDGE_SHARE = 0.04  # never masked, so that a baseline is not extrapolated


@dataclass(frozen=True)
class Gaussian:
    height: float
    center: float
    width: float
    """The full width at half height."""

    def __call__(self, x: Floats) -> Floats:
        return self.height * _bell(x, self.center, self.width)


@dataclass(frozen=True)
class GaussianFit:
    value: Gaussian
    error: Gaussian
    """The standard error of each parameter, from the scatter about the fit."""
    offset: float


@dataclass(frozen=True, eq=False)
class Peaks:
    components: list[Gaussian]
    """In the order found. Later ones may only correct the shape of earlier ones."""
    profile: Floats
    """Their sum at each point."""
    mask: Mask
    """The points that they disturb."""


def _bell(x: Floats, center: Floats | float, width: Floats | float) -> Floats:
    return np.asarray(np.exp2(-4 * ((x - center) / width) ** 2))


def _binned(x: Floats, y: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
    """At most `_SEARCH_POINTS` weighted means: their positions, values and 1 / σ."""
    good = np.isfinite(y)
    cells = (np.arange(len(x)) * _SEARCH_POINTS // len(x))[good]
    weight, *sums = (np.bincount(cells, v / variance[good]) for v in (1, x[good], y[good]))
    used = weight > 0
    return sums[0][used] / weight[used], sums[1][used] / weight[used], np.sqrt(weight[used])


def find_peaks(
    x: Floats, y: Floats, variance: Floats, order: int, widest_share: float = 0.2
) -> Peaks:
    """Significant peaks and dips on a polynomial of this order, by orthogonal matching pursuit.

    Each trial Gaussian is fitted together with the polynomial. Clipping the residuals of the
    polynomial alone would miss a wide line, most of which the polynomial absorbs.
    """
    peaks = Peaks([], np.zeros(len(x)), np.zeros(len(x), bool))
    if np.isfinite(y).sum() < 2 * (order + 4):
        return peaks
    at, values, weight = _binned(x, y, variance)
    span = at[-1] - at[0]
    widths = np.geomspace(span / len(at), span * widest_share, 20)
    shapes = np.array([(c, w) for w in widths for c in np.arange(at[0], at[-1], w / 3)])
    trials = _bell(at[:, None], shapes[:, 0], shapes[:, 1]) * weight[:, None]
    model = chebvander(2 * (at - at[0]) / span - 1, order) * weight[:, None]
    chosen: list[int] = []
    while len(chosen) < _MAX_COMPONENTS:
        basis = np.linalg.qr(model)[0]
        new = trials - basis @ (basis.T @ trials)
        gains = (values * weight @ new) ** 2 / (np.sum(new**2, axis=0) + 1e-6 * weight.max() ** 2)
        if gains.max() < _LEAST_CHI_SQUARED:
            break
        chosen.append(int(gains.argmax()))
        model = np.column_stack([model, trials[:, chosen[-1]]])
        heights = np.linalg.lstsq(model, values * weight)[0][order + 1 :]
        found = [Gaussian(h, *shapes[n]) for h, n in zip(heights, chosen, strict=True)]
        profile = np.sum([component(x) for component in found], axis=0)
        mask = np.abs(profile) > max(0.1 / np.median(weight), 0.003 * np.abs(profile).max())
        if peaks.components and mask.mean() > _MAX_MASKED_SHARE:
            break
        mask &= np.abs(x - (at[0] + span / 2)) < span * (0.5 - _EDGE_SHARE)
        peaks = Peaks(found, profile, mask)
    return peaks


def fit_baseline(
    x: Floats, y: Floats, variance: Floats, order: int, excluded: Mask | None = None
) -> Floats:
    """A polynomial through the points that are not `excluded`, by default those without peaks."""
    if excluded is None:
        excluded = find_peaks(x, y, variance, order).mask
    used = np.isfinite(y) & ~excluded
    if used.sum() < 2:
        return np.full(len(x), np.nanmean(y))
    order = min(order, int(used.sum()) // 3)
    return np.asarray(Chebyshev.fit(x[used], y[used], order, w=variance[used] ** -0.5)(x))


def fit_gaussian(
    x: Floats, y: Floats, variance: Floats, guess: Gaussian, *, offset: bool
) -> GaussianFit | None:
    """The best Gaussian near `guess`, on a constant if `offset`. None if the fit fails."""
    good = np.isfinite(y)
    unknowns = 3 + offset
    if good.sum() <= unknowns:
        return None
    # In units of the guess, since the values may be of any size.
    at, values = (x[good] - guess.center) / guess.width, y[good] / guess.height
    weight = np.sqrt(variance[good].min() / variance[good])
    fit = least_squares(
        lambda p: (Gaussian(*p[:3])(at) + p[3:].sum() - values) * weight,
        [1.0, 0.0, 1.0, 0.0][:unknowns],
    )
    if not fit.success:
        return None
    covariance = np.linalg.pinv(fit.jac.T @ fit.jac) * 2 * fit.cost / (len(at) - unknowns)
    units = np.array([guess.height, guess.width, guess.width])
    height, shift, width = (fit.x[:3] * units).tolist()
    return GaussianFit(
        Gaussian(height, guess.center + shift, abs(width)),
        Gaussian(*np.abs(np.sqrt(np.abs(np.diag(covariance)[:3])) * units).tolist()),
        float(fit.x[3:].sum() * guess.height),
    )
