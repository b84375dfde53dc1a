"""Separates a spectrum into a baseline and Gaussian lines, by fitting both at once.

A baseline that is fitted first takes a part of any wide or weak line. Here the polynomial, any
standing waves and the lines compete instead. Each term has a cost, in units of χ², and the model
with the least sum of misfit and costs is chosen. The others are kept as its rivals.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Flag, auto
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.optimize import leastsq

from dsp.arrays import Floats
from dsp.spectral.profiles import Gaussian, bell

USUAL_ORDER, _HIGHEST_ORDER = 3, 7
_MOST_LINES, _MOST_RIPPLES = 10, 3
_ORDER_COST = 4.5
_FEATURE_COST = 28.0  # 5.3σ, since some thousands of positions and widths are tried
_DIP_COST = 6.0  # more for absorption, so that the gap between two lines is not taken for one
_RIVAL_MARGIN = 8.0
_WIDEST_SHARE = 0.45
_FEWEST_CYCLES = 1.25  # of a standing wave across the band; a slower one is left to the polynomial
_CELLS, _MOST_CELLS = 256, 768
_NONE = np.zeros((0, 3))


class _Terms(Flag):
    """What a search may add to a model."""

    PEAKS = auto()
    DIPS = auto()
    RIPPLES = auto()


@dataclass(frozen=True, eq=False)
class _Model:
    """On an axis from −1 to 1."""

    polynomial: Floats
    """Chebyshev's coefficients."""
    ripples: Floats
    """Rows of the amplitudes of a cosine and a sine, and their angular frequency."""
    lines: Floats
    """Rows of height, centre and width."""
    chi_squared: float = math.inf
    overshoot: float = 0.0
    """The range of its lines over that of the data. Above 1, its baseline cancels some of it."""

    @property
    def order(self) -> int:
        return len(self.polynomial) - 1

    @cached_property
    def cost(self) -> float:
        features, dips = len(self.lines) + len(self.ripples), int(np.sum(self.lines[:, 0] < 0))
        # Noise has fewer chances to imitate a wide line, since the band holds fewer of them.
        relief = 2 * np.log(np.clip(self.lines[:, 2] / 0.01, 1, 50)).sum()
        return float(
            _FEATURE_COST * features + _DIP_COST * dips + _ORDER_COST * self.order - relief
        )

    @cached_property
    def mimicry(self) -> float:
        """A further cost for terms that can pass for the other kind.

        Those are high orders and slow waves in the baseline, and lines nearly as wide as it.
        """
        high = np.interp(self.order, [USUAL_ORDER, USUAL_ORDER + 1, _HIGHEST_ORDER], [0, 24, 36])
        slow = np.interp(self.ripples[:, 2] / np.pi, [2.5, 4], [40, 0])
        wide = np.interp(self.lines[:, 2] / 2, [0.33, _WIDEST_SHARE], [0, 30])
        return float(high + slow.sum() + wide.sum() + 100 * max(self.overshoot - 1.2, 0))

    def of_order(self, order: int) -> "_Model":
        return replace(self, polynomial=np.append(self.polynomial, np.zeros(order))[: order + 1])

    def baseline(self, powers: Floats, x: Floats) -> tuple[Floats, Floats]:
        """Its values, and their derivatives as (point, parameter). `powers` are Chebyshev's."""
        columns = [powers[:, : self.order + 1]]
        values = columns[0] @ self.polynomial
        for a, b, frequency in self.ripples:
            cos, sin = np.cos(frequency * x), np.sin(frequency * x)
            values += a * cos + b * sin
            columns.append(np.stack([cos, sin, x * (b * cos - a * sin)], axis=1))
        return values, np.hstack(columns)


def line_profile(lines: Floats, x: Floats) -> tuple[Floats, Floats]:
    """The sum of Gaussians (height, centre, width), and its derivatives as (point, parameter)."""
    height, center, width = lines.T
    shapes, widths = bell(x[:, None], center, width), (x[:, None] - center) / width
    slopes = 8 * math.log(2) * height / width * widths * shapes
    return shapes @ height, np.stack([shapes, slopes, slopes * widths], 2).reshape(len(x), -1)


def _cells(y: Floats, variance: Floats) -> Floats:
    """A cell's number for each point. Cells are averaged, and are small where there is detail."""
    size = np.full(len(y), max(len(y) / _CELLS, 1))
    for scale in (3**n for n in range(8) if 3**n < 4 * len(y) / _CELLS):
        detail = uniform_filter1d(y, scale) - uniform_filter1d(y, 3 * scale)
        seen = detail**2 * 1.5 * scale > 16 * uniform_filter1d(variance, scale)
        near = maximum_filter1d(seen, 6 * scale + 1)
        size[near] = np.minimum(size[near], max(scale / 4, 1))
    count = np.cumsum(1 / size)
    return np.asarray(np.floor((count - count[0] / 2) * min(_MOST_CELLS / count[-1], 1)))


class _Search:
    """Holds the averaged points, and every model that was fitted to them."""

    def __init__(self, x: Floats, y: Floats, variance: Floats, order: int, logarithm: bool) -> None:
        cells = np.unique(_cells(y, variance), return_inverse=True)[1]
        counts, self._logarithm = np.bincount(cells), logarithm
        self._x, self._y = np.bincount(cells, x) / counts, np.bincount(cells, y) / counts
        self._weight = counts / np.sqrt(np.bincount(cells, variance))
        self._powers: Any = chebvander(self._x, max(order, _HIGHEST_ORDER))
        self._narrowest = 0.7 * float(np.diff(self._x).min())
        self.models: list[_Model] = []

        numbers, shapes = np.arange(len(counts)), []
        for size in np.geomspace(1, len(counts) * _WIDEST_SHARE, 14):
            at = np.arange(0, len(counts), max(size / 3, 1))
            low, center, high = (np.interp(at + n * size / 2, numbers, self._x) for n in (-1, 0, 1))
            shapes.append(np.stack([center, high - low], axis=1))
        self._shapes = np.concatenate(shapes)
        self._bells = bell(self._x[:, None], *self._shapes.T)
        self._frequencies = np.pi * np.arange(
            _FEWEST_CYCLES + 0.1, min(len(counts), _CELLS) / 4, 0.2
        )
        phases = np.outer(self._x, self._frequencies)
        self._waves = np.hstack([np.cos(phases), np.sin(phases)])

    def score(self, model: _Model, wariness: float = 1.0) -> float:
        """Where the misfit exceeds the noise, a term must explain a share of that misfit."""
        points = len(self._x)
        excess = model.chi_squared / points
        misfit = points * (excess if excess < 1 else 1 + math.log(excess))
        return misfit + model.cost + wariness * model.mimicry

    def _residuals(self, model: _Model) -> tuple[Floats, Floats, Floats]:
        """In units of the noise: the residuals, the model's derivatives, and a line's effect."""
        baseline, of_baseline = model.baseline(self._powers, self._x)
        profile, of_lines = line_profile(model.lines, self._x)
        effect = self._weight
        if self._logarithm:
            level = np.maximum(1 + profile, 1e-3)
            profile, effect = np.log(level), effect / level
        slopes = np.hstack([of_baseline * self._weight[:, None], of_lines * effect[:, None]])
        return (self._y - baseline - profile) * self._weight, slopes, effect

    def fit(self, model: _Model) -> _Model:
        """The nearest least-squares solution. A sine maps each bounded parameter to a free one."""
        ripples, lines = len(model.ripples), len(model.lines)
        free, fastest = (-np.inf, np.inf), np.pi * len(self._x) / 2
        of_ripple = [free, free, (np.pi * _FEWEST_CYCLES, fastest)]
        of_line = [free, (-1, 1), (self._narrowest, 2 * _WIDEST_SHARE)]
        bounds = np.array([free] * (model.order + 1) + of_ripple * ripples + of_line * lines)
        if 2 * len(bounds) > len(self._x) and (ripples or lines or len(bounds) > len(self._x)):
            return replace(model, chi_squared=math.inf)
        bounded = np.isfinite(bounds[:, 0])
        middle, half = bounds[bounded].mean(axis=1), np.diff(bounds[bounded])[:, 0] / 2
        start = np.concatenate([model.polynomial, model.ripples.ravel(), model.lines.ravel()])
        start[bounded] = np.arcsin(np.clip((start[bounded] - middle) / half, -0.9999, 0.9999))
        slopes = np.zeros(0)

        def unpacked(free: Floats) -> _Model:
            values = free.copy()
            values[bounded] = middle + half * np.sin(free[bounded])
            triples = values[model.order + 1 :].reshape(-1, 3)
            return _Model(values[: model.order + 1], triples[:ripples], triples[ripples:])

        def misfit(free: Floats) -> Floats:
            nonlocal slopes  # MINPACK asks for them only at the point that it tried last
            residuals, slopes, _ = self._residuals(unpacked(free))
            slopes[:, bounded] *= half * np.cos(free[bounded])
            return -residuals

        found, _, facts, *_ = leastsq(
            misfit, start, Dfun=lambda _: slopes, full_output=True, ftol=3e-4, maxfev=50, factor=1
        )
        model = unpacked(found)
        profile = line_profile(model.lines, self._x)[0]
        span = np.ptp(np.log(np.maximum(1 + profile, 1e-3)) if self._logarithm else profile)
        overshoot, chi_squared = span / (np.ptp(self._y) or 1), facts["fvec"] @ facts["fvec"]
        self.models.append(replace(model, chi_squared=float(chi_squared), overshoot=overshoot))
        return self.models[-1]

    def _additions(self, model: _Model, terms: _Terms) -> Iterator[_Model]:
        """The model with the line, and with the standing wave, that would improve it most."""
        residuals, slopes, effect = self._residuals(model)
        basis = np.linalg.qr(slopes)[0]
        residuals = residuals - basis @ (residuals @ basis)

        def gains(trials: Floats, weight: Floats) -> tuple[Floats, Floats]:
            whole = np.einsum("p,pt,pt->t", weight**2, trials, trials)
            new = whole * 1.0001 - np.sum(((basis.T * weight) @ trials) ** 2, axis=0)
            overlap = residuals * weight @ trials
            return overlap**2 / new, overlap / whole

        if terms & (_Terms.PEAKS | _Terms.DIPS) and len(model.lines) < _MOST_LINES:
            gain, height = gains(self._bells, effect)
            tried = {int((gain * (height > 0)).argmax())}
            for best in sorted(tried | {int(gain.argmax())} if _Terms.DIPS in terms else tried):
                if gain[best] > _FEATURE_COST / 3:
                    line = (
                        max(height[best], -0.9 if self._logarithm else -np.inf),
                        *self._shapes[best],
                    )
                    yield replace(model, lines=np.vstack([model.lines, line]))
        if _Terms.RIPPLES in terms and len(model.ripples) < _MOST_RIPPLES and self._waves.size:
            gain, amplitude = (each.reshape(2, -1) for each in gains(self._waves, self._weight))
            if gain[:, best := gain.sum(axis=0).argmax()].sum() > _FEATURE_COST / 2:
                ripple = *amplitude[:, best], self._frequencies[best]
                yield replace(model, ripples=np.vstack([model.ripples, ripple]))

    def grow(self, model: _Model, terms: _Terms) -> _Model:
        """Add terms while they help, and return the best model on the way."""
        best, setbacks = model, 0
        while setbacks < 3 and (trials := list(self._additions(model, terms))):
            before, model = model, min(map(self.fit, trials), key=self.score)
            if not model.chi_squared < before.chi_squared - _FEATURE_COST / 2:
                break
            setbacks = 0 if self.score(model) < self.score(best) else setbacks + 1
            best = min(best, model, key=self.score)
            # Even with a lucky misfit, a model with one more term could not be a rival.
            if model.cost > min(map(self.score, self.models)) - 0.85 * len(self._x):
                break
        return best

    def simplify(self, model: _Model, orders: range) -> _Model:
        """Drop terms and change the order for as long as that gives a better model."""
        while True:
            trials = [model.of_order(n) for n in orders if 0 < abs(n - model.order) <= 2]
            for name in ("lines", "ripples"):
                terms = getattr(model, name)
                trials += [
                    replace(model, **{name: np.delete(terms, n, 0)}) for n in range(len(terms))
                ]
            best = min(map(self.fit, trials), key=self.score, default=model)
            if self.score(best) > self.score(model) - 0.5:
                return model
            model = best

    def explore(self, orders: range, terms: _Terms) -> None:
        """A search can end in a local minimum, so several are made, with different terms."""
        flat = _Model(np.array([np.median(self._y)]), _NONE, _NONE)
        bare = {order: self.fit(flat.of_order(order)) for order in orders}
        lines = _Terms.PEAKS | _Terms.DIPS
        starts = (
            (3, terms),
            (3, _Terms.PEAKS),
            (2, ~_Terms.DIPS),
            (1, _Terms.PEAKS),
            (0, lines),
            (6, lines),
        )
        paths = dict.fromkeys(
            (min(max(n, orders[0]), orders[-1]), some & terms) for n, some in starts
        )
        grown = [self.grow(bare[order], some) for order, some in paths]
        if (
            _Terms.RIPPLES in terms
            and min(map(self.score, grown)) > len(self._x) + 3 * _FEATURE_COST
        ):
            # Lines that are strong can hide a standing wave, until further lines have taken it up.
            for count in (2, 3, 4):
                few = [
                    each
                    for each in self.models
                    if len(each.lines) == count and not len(each.ripples)
                ]
                for waved in (
                    self._additions(min(few, key=self.score), _Terms.RIPPLES) if few else ()
                ):
                    grown.append(self.grow(self.fit(waved), terms))
        grown.sort(key=self.score)
        for model in {round(self.score(each)): each for each in grown[:4]}.values():
            if self.score(model) > self.score(grown[0]) + 3 * _FEATURE_COST:
                break
            for _ in range(3):
                simpler = self.simplify(model, orders)
                if (model := self.grow(simpler, terms)) is simpler:
                    break


@dataclass(frozen=True, eq=False)
class Decomposition:
    baseline: Floats
    """At every point, also those that were left out."""
    order: int
    ripple_periods: list[float]
    components: list[Gaussian]
    """The highest first."""
    freedom: Floats
    """(point, term): the shapes by which the baseline might be wrong, with one order to spare."""
    wary_freedom: Floats
    """The same, with every order that might have been chosen to take up a weak line."""
    rival_areas: list[float]
    """∫|lines| in every model that is nearly as good or better, with this one first."""
    outdone: bool
    """A baseline that is not allowed, with a higher order or a standing wave, fits far better."""


def decompose(
    x: Floats,
    y: Floats,
    variance: Floats,
    order: int | None = None,
    *,
    logarithm: bool = False,
    lines: bool = True,
    rivals: bool = False,
) -> Decomposition:
    """`x` ascends, and points where `y` is NaN are left out. At least one must remain.

    Without an `order`, the order is chosen, and standing waves are taken into the baseline. With
    one, other baselines are tried only as `rivals`. With `logarithm`, the model is
    baseline + ln(1 + lines), as for the logarithm of a spectrum that a passband has multiplied.
    """
    good = np.isfinite(y)
    middle, half = (x[0] + x[-1]) / 2, (x[-1] - x[0]) / 2 or 1.0
    at = (x - middle) / half
    if good.sum() < 4:
        ones = np.ones((len(x), 1))
        return Decomposition(ones[:, 0] * y[good].mean(), 0, [], [], ones, ones, [0.0], False)
    search, most = (
        _Search(at[good], y[good], variance[good], order or 0, logarithm),
        int(good.sum()) // 3,
    )
    terms = _Terms.PEAKS | _Terms.DIPS if lines else _Terms(0)
    if order is not None:
        search.explore(range(min(order, most), min(order, most) + 1), terms)
    allowed = list(search.models)
    if order is None or rivals:
        search.explore(range(min(_HIGHEST_ORDER, most) + 1), terms | _Terms.RIPPLES)
    best = min(allowed or search.models, key=search.score)
    # A flat baseline shows a tame passband. Any other may be wilder than the costs suppose.
    warinesses = (1, 2) if best.order == 0 and not len(best.ripples) else (0, 2)
    near = [best] + [
        model
        for model in search.models
        if min(search.score(model, n) - search.score(best, n) for n in warinesses) < _RIVAL_MARGIN
    ]
    winner = min(search.models, key=search.score)
    richer = winner.order > best.order or len(winner.ripples) > len(best.ripples)
    baseline = best.baseline(chebvander(at, best.order), at)[0]

    def freedom(more: int) -> Floats:
        wider = max(best.order, min(best.order + more, USUAL_ORDER, most) if order is None else 0)
        return best.of_order(wider).baseline(chebvander(at, wider), at)[1]

    components = [Gaussian(h, middle + c * half, w * half) for h, c, w in best.lines.tolist()]
    return Decomposition(
        baseline,
        best.order,
        [2 * np.pi * half / frequency for frequency in best.ripples[:, 2]],
        sorted(components, key=lambda each: -abs(each.height)),
        freedom(1),
        freedom(USUAL_ORDER),
        [float(np.trapezoid(np.abs(line_profile(model.lines, at)[0]), x)) for model in near],
        richer and search.score(winner) < search.score(best) - _FEATURE_COST,
    )
