"""Fits the drift curve of a beam whose main lobe is split into fringes.

Three lenses make three pairs, and each pair a sinusoid. So the power is

    P(x) = P₀ + E(x) · (1 + Σₖ aₖ · cos ωₖx + bₖ · sin ωₖx)

under the envelope E(x) = H · 2^−|2 · (x − x₀) / W|^p, which is a Gaussian for p = 2.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from dsp.arrays import Floats
from dsp.spectral.profiles import Gaussian, GaussianFit

_PAIRS = 3
_LEAST_DEPTH = 0.3  # of the strongest sinusoid; a designed lobe's own ripple is far less
_LEAST_CHI_SQUARED = 60.0


@dataclass(frozen=True, eq=False)
class Fringes:
    lobe: GaussianFit
    """The highest fringe, with its width at half power."""
    envelope_width: float
    model: Floats
    """At every point."""


def _curve(p: Floats, x: Floats, smear: float) -> Floats:
    """Without P₀. A row that averages over `smear` of x weakens each sinusoid."""
    height, center, width, exponent = p[1:5]
    a, b, frequency = p[5:].reshape(-1, 3).T
    phases, left = np.outer(x, frequency), np.sinc(frequency * smear / (2 * np.pi))
    fringes = 1 + np.cos(phases) @ (a * left) + np.sin(phases) @ (b * left)
    return np.asarray(height * np.exp2(-(np.abs(2 * (x - center) / width) ** exponent)) * fringes)


def _highest_fringe(p: Floats, grid: Floats) -> Floats:
    curve = _curve(p, grid, 0)
    top = int(np.clip(curve.argmax(), 1, len(grid) - 2))
    before, peak, after = curve[top - 1 : top + 2]
    center = grid[top] + (grid[1] - grid[0]) * (after - before) / (4 * peak - 2 * (before + after))
    # The running minimum away from the peak passes half of it just once.
    low, high = (
        np.interp(-peak / 2, -np.minimum.accumulate(curve[top::way]), grid[top::way])
        for way in (-1, 1)
    )
    return np.array([peak, center, high - low])


def fit_fringes(x: Floats, y: Floats, variance: Floats, smear: float) -> Fringes | None:
    """None unless the curve has deep fringes under one envelope. `y` may hold NaN."""
    good = np.flatnonzero(np.isfinite(y))
    good = good[x[good].argsort()]
    if len(good) < 30:
        return None
    floor = float(np.quantile(y[good], 0.1))
    signal = np.maximum(y[good] - floor, 0)
    if not signal.any():
        return None
    low, middle, high = np.interp([0.25, 0.5, 0.75], signal.cumsum() / signal.sum(), x[good])
    # In units of the first guess, since the values may be of any size.
    width, height = 1.75 * (high - low) or 1.0, float(signal.max()) / 2
    at, values = (x[good] - middle) / width, (y[good] - floor) / height
    # The model is no better than a few percent, however low the noise.
    sigma = np.sqrt(variance[good] / height**2 + 0.02**2)
    frequencies = np.arange(3 * np.pi, np.pi / max(np.median(np.diff(at)), 1 / 200), 0.5)

    def misfit(p: Floats) -> Floats:
        return np.asarray((p[0] + _curve(p, at, smear / width) - values) / sigma)

    bounds = [(-np.inf, np.inf), (0, np.inf), (-1, 1), (0.3, 3), (1.5, 4)]
    fit = least_squares(misfit, [0.0, 1.0, 0.0, 1.0, 2.0], bounds=np.transpose(bounds))
    for _ in range(_PAIRS if len(frequencies) else 0):
        envelope = _curve(fit.x[:5], at, 0) / sigma
        overlap = (-fit.fun * envelope) @ np.exp(1j * np.outer(at, frequencies))
        amplitude = 2 * overlap[best := np.abs(overlap).argmax()] / (envelope @ envelope + 1e-30)
        if len(fit.x) == 5 and abs(amplitude) < _LEAST_DEPTH / 2:
            return None
        bounds += [(-np.inf, np.inf)] * 2 + [(np.pi, np.inf)]
        start = [*fit.x, amplitude.real, amplitude.imag, frequencies[best]]
        better = least_squares(misfit, start, bounds=np.transpose(bounds), max_nfev=60)
        if 2 * (fit.cost - better.cost) < _LEAST_CHI_SQUARED / (1 if len(fit.x) == 5 else 3):
            break
        fit = better
    p = fit.x
    # Less than two cycles under the envelope may be two sources, or a lobe of another shape.
    if not np.any((np.hypot(p[5::3], p[6::3]) > _LEAST_DEPTH) & (p[7::3] * p[3] > 4 * np.pi)):
        return None
    grid = np.linspace(p[2] - p[3], p[2] + p[3], 8001)
    found = _highest_fringe(p, grid)
    steps = np.array([_highest_fringe(p + step, grid) - found for step in 1e-5 * np.eye(len(p))])
    covariance = np.linalg.pinv(fit.jac.T @ fit.jac) * 2 * fit.cost / (len(at) - len(p))
    units = np.array([height, width, width])
    errors = np.sqrt(np.abs(np.diag(steps.T @ covariance @ steps))) / 1e-5 * units
    model = floor + height * (p[0] + _curve(p, (x - middle) / width, smear / width))
    value = Gaussian(*(found * units + [0, middle, 0]).tolist())
    return Fringes(GaussianFit(value, Gaussian(*errors.tolist())), float(p[3] * width), model)
