"""Fits the array manifold to a survey's points. docs/survey.md gives the method in equations.

A channel's response is the lens model, mixed with that of its neighbours and with its own slope,
plus a Fourier series for what the model leaves. The model has an exact near and far form, so only
the small remainder goes through the approximate near-to-far transform, and where there are no
points the response falls back to the model.
"""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Complexes, Floats, Mask
from dsp.geometry import LENSES, Geometry, wavenumber
from dsp.manifold.modes import highest_mode, mode_numbers, near_factors, phasors

# The remainder that reaches a feed by way of another lens, against that through its own.
SCATTERED = 0.15
# The RMS by which the transmitter's amplitude is expected to differ between points.
LEVEL_SPREAD = 0.01
# Feeds on either side whose patterns mix into a feed's own, and the RMS share of each that is
# expected.
NEIGHBOURS = 4
_MIXING = 0.03
# The RMS that is expected of a feed's misplacement, in radians.
_MISPLACEMENT = 0.01


@dataclass(frozen=True, eq=False)
class Points:
    """What a survey measured."""

    azimuth_deg: Floats
    """Ascending."""
    voltages: Complexes
    """(point, channel). Each point has an unknown phase that is common to its channels."""
    noise: Floats
    """The RMS error of one of each point's voltages."""

    def __len__(self) -> int:
        return len(self.azimuth_deg)

    def __getitem__(self, rows: slice | Mask) -> "Points":
        return Points(self.azimuth_deg[rows], self.voltages[rows], self.noise[rows])


@dataclass(frozen=True, eq=False)
class Prior:
    """What is known of the array before it is measured."""

    geometry: Geometry
    diameter_m: float
    frequency_hz: float
    distance_m: float
    near: Complexes
    """The lens model's modes for a source at that distance."""
    far: Complexes

    def remainder_bases(self, lens: int) -> tuple[Complexes, Complexes]:
        """The modes (mode, term) that a feed of this lens can add, far and at the distance.

        They are each lens's own modes, carried to A2 by exp(−jkx·sin θ) = Σ J_m(−kx)·exp(jmθ), and
        scaled by how likely each is.
        """
        from scipy.special import jv

        k, radius_m = wavenumber(self.frequency_hz), self.diameter_m / 2
        own = mode_numbers(2 * highest_mode(radius_m, self.frequency_hz) + 1)
        # The rim is lit weakly. A wider taper would let a ripple in the points' common phase pass
        # for part of the pattern, which doubled the error of bearings after a near survey.
        taper = np.exp(-np.maximum(np.abs(own) - k * radius_m + 3, 0) / 2.5)
        shifts = np.subtract.outer(mode_numbers(len(self.far)), own).astype(int)
        every = np.arange(shifts.min(), shifts.max() + 1)
        parts = [
            jv(every, -k * x_m)[shifts - every[0]] * taper * (1 if other == lens else SCATTERED)
            for other, x_m in enumerate(self.geometry.lens_x_m - self.geometry.lens_x_m[1])
        ]
        far = np.hstack(parts).astype(np.complex128)
        # `near_factors` holds the wavefront's horizontal curvature. A lens's mode i is the vertical
        # strip i/k from its centre, which the vertical curvature delays by its mean z² over 2ρ.
        mean_square_m2 = np.maximum(radius_m**2 - (own / k) ** 2, 0) / 3
        vertical = np.exp(-1j * k * mean_square_m2 / (2 * self.distance_m))
        horizontal = near_factors(len(far), self.frequency_hz, self.distance_m)
        return far, far * np.outer(horizontal, np.tile(vertical, LENSES))


@dataclass(frozen=True, eq=False)
class ModeFit:
    far: Complexes
    """The modes of the far-field manifold, in the units of the points."""
    near: Complexes
    """The same at the survey's distance."""

    def errors(self, points: Points) -> Complexes:
        """What the points show beyond this fit, once each has its best common phase."""
        expected = phasors(points.azimuth_deg, len(self.near)) @ self.near
        turn = np.angle(np.sum(points.voltages.conj() * expected, axis=1, keepdims=True))
        return np.asarray(points.voltages * np.exp(1j * turn) - expected)


def align(voltages: Complexes, model: Complexes) -> tuple[Complexes, Complexes]:
    """The points with their common phases taken out, and each channel's gain against `model`.

    If voltages = phase(point) · gain(channel) · model, then voltages · conj(model), scaled by its
    row and column sums, has the phases as its first singular vector. Fitting phases and gains in
    turn reaches the same answer only after thousands of rounds.
    """
    products = voltages * model.conj()
    rows, columns = (np.sqrt(np.abs(products).sum(axis=axis)) + 1e-150 for axis in (1, 0))
    products = products / np.outer(rows, columns)
    first = np.linalg.eigh(products.conj().T @ products)[1][:, -1]
    aligned = voltages * np.exp(-1j * np.angle(products @ first))[:, None]
    gains = np.sum(aligned * model.conj(), axis=0) / np.sum(np.abs(model) ** 2, axis=0)
    return aligned, gains


class _Regression:
    """Ridge regression of one lens's channels on the model's patterns and the remainder's basis."""

    def __init__(self, prior: Prior, lens: int, seen: Complexes) -> None:
        feeds = prior.geometry.feeds
        self.channels = slice(lens * feeds, (lens + 1) * feeds)
        self._far_basis, self._near_basis = prior.remainder_bases(lens)
        # A misplaced feed adds the slope of its pattern about its own lens's centre.
        far, near = (np.hsplit(each, LENSES)[lens] for each in (self._far_basis, self._near_basis))
        own = far.conj().T @ prior.far[:, self.channels] / np.linalg.norm(far, axis=0)[:, None]
        slopes = 1j * mode_numbers(len(own))[:, None] * own
        self._far = np.hstack([prior.far[:, self.channels], far @ slopes])
        self._near = np.hstack([prior.near[:, self.channels], near @ slopes])
        self._model = seen @ self._near
        self._left, self._singular, self._right = np.linalg.svd(
            seen @ self._near_basis, full_matrices=False
        )
        self._kept = np.zeros(len(self._singular))
        self._variance = self._ridge = 1.0

    def tune(self, residuals: Complexes, least_variance: float) -> None:
        """Choose the ridge, and the variance of the noise, that make `residuals` most likely."""
        points, feeds = residuals.shape
        parts = np.sum(np.abs(self._left.conj().T @ residuals) ** 2, axis=1)
        outside = max(np.sum(np.abs(residuals) ** 2) - parts.sum(), 0)
        ridges = self._singular[0] ** 2 * np.logspace(-8, 2, 41)
        passed = ridges[:, None] / (self._singular**2 + ridges[:, None])
        misfit = (outside + passed @ parts) / (points * feeds)
        variances = np.maximum(misfit, least_variance)
        cost = points * (np.log(variances) + misfit / variances) - np.log(passed).sum(axis=1)
        best = cost.argmin()
        self._ridge, self._variance, self._kept = ridges[best], variances[best], 1 - passed[best]

    def _weighted(self, columns: Complexes) -> Complexes:
        """`columns` (point, any) times the inverse covariance of remainder and noise."""
        smooth = self._left @ (self._kept[:, None] * (self._left.conj().T @ columns))
        return np.asarray((columns - smooth) / self._variance)

    def _mixing(self, voltages: Complexes) -> tuple[Complexes, list[Complexes]]:
        """How much of each model pattern, and then of each slope, is in each feed (column).

        Also, for each feed, the factor F of what this fit takes from the inverse covariance: F·Fᴴ.
        """
        feeds, weighted = voltages.shape[1], self._weighted(self._model)
        normal, right = self._model.conj().T @ weighted, weighted.conj().T @ voltages
        mixing, factors = np.zeros((2 * feeds, feeds), np.complex128), []
        for feed in range(feeds):
            near = np.arange(max(feed - NEIGHBOURS, 0), min(feed + NEIGHBOURS + 1, feeds))
            penalty = np.diag(np.r_[np.where(near == feed, 1e3, _MIXING), _MISPLACEMENT] ** -2)
            near = np.r_[near, feeds + feed]
            root = np.linalg.inv(np.linalg.cholesky(normal[np.ix_(near, near)] + penalty))
            mixing[near, feed] = root.conj().T @ root @ right[near, feed]
            factors.append(weighted[:, near] @ root.conj().T)
        return mixing, factors

    def residuals(self, voltages: Complexes) -> Complexes:
        return voltages - self._model @ self._mixing(voltages)[0]

    def add_cost(self, voltages: Complexes, hessian: Floats, gradient: Complexes) -> None:
        """With point p multiplied by u_p the misfit is uᴴ·Q·u. Add Re Q and Q·1 to the sums."""
        mixing, factors = self._mixing(voltages)
        gradient += np.sum(
            voltages.conj() * self._weighted(voltages - self._model @ mixing), axis=1
        )
        smoother = (self._left * self._kept) @ self._left.conj().T
        smoother *= voltages.conj() @ voltages.T
        hessian -= smoother.real / self._variance
        hessian[np.diag_indices_from(hessian)] += (
            np.sum(np.abs(voltages) ** 2, axis=1) / self._variance
        )
        taken = np.hstack([v.conj()[:, None] * f for v, f in zip(voltages.T, factors, strict=True)])
        parts = np.hstack([taken.real, taken.imag])
        hessian -= parts @ parts.T

    def modes(self, voltages: Complexes) -> tuple[Complexes, Complexes]:
        """The far and the near modes of these channels."""
        mixing = self._mixing(voltages)[0]
        parts = self._left.conj().T @ (voltages - self._model @ mixing)
        damped = self._singular / (self._singular**2 + self._ridge)
        terms = self._right.conj().T @ (damped[:, None] * parts)
        return (
            self._far @ mixing + self._far_basis @ terms,
            self._near @ mixing + self._near_basis @ terms,
        )


def fit_manifold(prior: Prior, points: Points, rounds: int = 4) -> ModeFit:
    """Fit every channel's response, together with every point's common phase and level."""
    from scipy.linalg import solve

    count = len(prior.far)
    seen = phasors(points.azimuth_deg, count)
    voltages, gains = align(points.voltages, seen @ prior.near)
    # Channels are brought to one level, but the noise of a weak one is not magnified.
    usual = float(np.median(np.abs(gains)[gains != 0]))
    scale = np.maximum(np.abs(gains), usual)
    weight = np.minimum(np.median(points.noise) / points.noise, 1)[:, None]
    voltages, seen = voltages * weight / scale, seen * weight
    least_variance = max(float(np.median(points.noise) / usual) ** 2 / 2, 1e-9)

    lenses = [_Regression(prior, lens, seen) for lens in range(LENSES)]
    level = np.zeros(len(points))
    for _ in range(rounds):
        hessian, gradient = np.zeros((len(points),) * 2), np.zeros(len(points), np.complex128)
        for lens in lenses:
            own = voltages[:, lens.channels]
            lens.tune(lens.residuals(own), least_variance)
            lens.add_cost(own, hessian, gradient)
        # Newton's step. The phase common to all points is free, so it is held lightly.
        diagonal = np.diag_indices_from(hessian)
        hessian[diagonal] += 1 + 1e-9 * hessian[diagonal].max()
        turn = solve(hessian, -gradient.imag, assume_a="sym")
        stiffness = 1 / (2 * LEVEL_SPREAD**2)
        hessian[diagonal] += stiffness
        pull = gradient.real + stiffness * level
        rise = solve(hessian, pull.mean() - pull, assume_a="sym", overwrite_a=True)
        level += rise
        voltages = voltages * np.exp(rise + 1j * turn)[:, None]
    far, seen_near = zip(*(lens.modes(voltages[:, lens.channels]) for lens in lenses), strict=True)
    return ModeFit(np.hstack(far) * scale, np.hstack(seen_near) * scale)
