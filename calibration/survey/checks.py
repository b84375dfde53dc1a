"""What a survey's points say about the survey itself: its angles, distance, level and echoes.

The fit is flexible enough to follow wrong angles or a fading transmitter without complaint. These
estimates compare the points with the lens model instead, which has no such freedom.
"""

import math
from dataclasses import dataclass

import numpy as np

from calibration.survey.fit import Points, Prior, align
from dsp.arrays import Complexes, Floats
from dsp.geometry import LENSES, wavenumber
from dsp.manifold.figures import decibels
from dsp.manifold.modes import mode_numbers, phasors

_MOST_POINTS = 160
# The correlation with the lens model below which a channel is not the feed that it should be.
RESEMBLING = 0.7


@dataclass(frozen=True)
class Placement:
    """Where the transmitter seems to have been: at scale · azimuth + offset_deg."""

    offset_deg: float = 0.0
    scale: float = 1.0
    curvature: float = 0.0
    """The reciprocal of its distance, less that of the distance given, in 1/m."""

    def model(self, prior: Prior, azimuth_deg: Floats) -> Complexes:
        """The lens model's voltages (azimuth, channel) for a transmitter so placed."""
        count = len(prior.near)
        # Fresnel's approximation of `near_factors`, which also holds for a change of distance.
        turn = mode_numbers(count) ** 2 * self.curvature / (2 * wavenumber(prior.frequency_hz))
        seen = phasors(self.scale * azimuth_deg + self.offset_deg, count)
        return np.asarray((seen * np.exp(-1j * turn)) @ prior.near)


def _strongest(points: Points) -> Points:
    """An even choice of the points that fall in the feeds' main lobes."""
    level = np.linalg.norm(points.voltages, axis=1)
    lit = points[level > 0.2 * np.percentile(level, 90)]
    return lit[:: math.ceil(len(lit) / _MOST_POINTS)]


def _residuals(prior: Prior, points: Points, placement: Placement) -> Complexes:
    """What the model leaves, with any gain for each channel and any factor for each point."""
    model = placement.model(prior, points.azimuth_deg)
    voltages, gains = align(points.voltages, model)
    model = model * gains
    factors = np.sum(model.conj() * voltages, axis=1) / np.sum(np.abs(model) ** 2, axis=1)
    left = voltages - factors[:, None] * model
    # In each point's own phase, which unlike the aligned one is the same for every placement.
    turn = np.angle(np.sum(voltages.conj() * points.voltages, axis=1, keepdims=True))
    return np.asarray(left * np.exp(1j * turn) / np.linalg.norm(voltages))


def misfit_db(prior: Prior, points: Points, placement: Placement) -> float:
    """The share of the main lobes' power that the lens model does not explain."""
    return 20 * math.log10(np.linalg.norm(_residuals(prior, _strongest(points), placement)) + 1e-15)


def _by_levels(prior: Prior, points: Points) -> Placement:
    """A rough placement, from which feeds are the strongest at each point."""
    grid_deg = np.linspace(-120, 120, len(prior.near))
    model = np.abs(phasors(grid_deg, len(prior.near)) @ prior.near)
    likeness = np.abs(points.voltages) ** 2 @ model.T**2 / np.linalg.norm(model**2, axis=1)
    seen_deg, given_deg = grid_deg[likeness.argmax(axis=1)], points.azimuth_deg
    # Theil and Sen's line, which a few wild points do not move.
    rise, run = np.subtract.outer(seen_deg, seen_deg), np.subtract.outer(given_deg, given_deg)
    slope = float(np.median(rise[run > 0] / run[run > 0]))
    return Placement(float(np.median(seen_deg - slope * given_deg)), slope)


def locate(prior: Prior, points: Points) -> Placement:
    """The placement under which the lens model explains the points best."""
    from scipy.optimize import least_squares

    points = _strongest(points)
    length_m = sum(prior.geometry.spacing_m)

    def residuals(values: Floats) -> Floats:
        return _residuals(prior, points, Placement(*values)).ravel().view(np.float64)

    rough = _by_levels(prior, points) if np.ptp(points.azimuth_deg) else Placement()
    starts = [
        np.array([line.offset_deg, line.scale, curvature])
        for line in (Placement(), Placement(scale=-1), rough)
        for curvature in {0.0, -1 / prior.distance_m, 0.1 / length_m, 0.25 / length_m}
    ]
    start = min(starts, key=lambda values: float(np.linalg.norm(residuals(values))))
    steps = [1, 0.03, 0.03 / length_m]
    found = least_squares(residuals, start, x_scale=steps, ftol=1e-3, max_nfev=12)
    return Placement(*found.x.tolist())


def transmitter_level_db(
    prior: Prior, points: Points, placement: Placement
) -> tuple[Floats, float]:
    """The transmitter's level at each point, up to a constant, and the scatter of the gains in dB.

    A slow fade looks just like gains that fall from feed to feed on all three lenses alike. Only
    what a channel's gain differs by from the same feed's on the other lenses is taken as its own,
    and the rest as the transmitter's. The scatter of those differences says how far that holds.
    """
    model = placement.model(prior, points.azimuth_deg)
    gains = align(points.voltages, model)[1]
    explained = np.linalg.norm(model * gains, axis=0)
    # A dead or miswired channel says nothing of the level.
    working = explained > RESEMBLING * np.linalg.norm(points.voltages, axis=0)
    strongest = np.tile(np.abs(gains * working).reshape(LENSES, -1).max(axis=0), LENSES)
    working &= np.abs(gains) > strongest / 4
    if not working.any():
        return np.zeros(len(points)), 0.0
    gains_db, feeds = decibels(gains[working]), np.flatnonzero(working) % prior.geometry.feeds
    own_db = gains_db - [np.median(gains_db[feeds == feed]) for feed in feeds]
    level = np.linalg.norm(points.voltages[:, working], axis=1)
    expected = model[:, working] * 10 ** (own_db / 20)
    scatter_db = float(np.percentile(np.abs(own_db), 70))
    return decibels(level / np.linalg.norm(expected, axis=1)), scatter_db


def strongest_echo(
    prior: Prior, points: Points, placement: Placement, width_deg: float
) -> tuple[float, float]:
    """The level in dB, and the angle from the transmitter, of the strongest coherent copy of it.

    A wall keeps its angle from the transmitter as the array turns, so its echo adds the manifold
    shifted by that angle. Its phase depends on where the axis is, so each point's is left free.
    What the model's errors leave has no such fringes, and spreads over all the nearby shifts.
    """
    from scipy.ndimage import median_filter

    points = points[:: math.ceil(len(points) / _MOST_POINTS)]
    model = placement.model(prior, points.azimuth_deg)
    gains = align(points.voltages, model)[1]
    model = model * gains
    power = np.sum(np.abs(model) ** 2, axis=1, keepdims=True)
    left = (
        points.voltages - model * np.sum(model.conj() * points.voltages, 1, keepdims=True) / power
    )

    count = 4 * len(prior.near)
    shifts_deg = 360 * np.arange(count) / count
    circle = placement.model(prior, shifts_deg) * gains
    places = np.rint(points.azimuth_deg * count / 360).astype(int)[:, None] + np.arange(count)
    rows, places = np.arange(len(points))[:, None], places % count
    found = np.abs(left @ circle.conj().T)[rows, places].sum(axis=0)
    whole = np.sum(np.abs(circle) ** 2, axis=1)[places]
    apart = whole - np.abs(model @ circle.conj().T)[rows, places] ** 2 / power
    share = found / np.maximum(apart.sum(axis=0), 0.3 * power.sum())
    peak = share - median_filter(share, math.ceil(2 * width_deg * count / 360) | 1, mode="wrap")
    shifts_deg = (shifts_deg + 180) % 360 - 180
    best = int(np.argmax(peak * (np.abs(shifts_deg) > 2 * width_deg)))
    # The fringes to either side of a true echo's peak average at most half of it.
    return float(decibels(np.clip(2 * peak[best], 0, share[best]))), float(shifts_deg[best])
