"""A beam's figures over the whole sphere, and what its feeds and the ground do to its noise."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from dsp.geometry import (
    LENSES,
    Geometry,
    angles_deg,
    around,
    separation_deg,
    unit_vectors,
    wavenumber,
)
from dsp.manifold.figures import SIDELOBE_WIDTHS, decibels
from dsp.manifold.lens import Lens
from dsp.manifold.prediction import BeamModel
from dsp.manifold.response import feed_cut, fringe_ripple, lens_responses, lens_ripple
from dsp.weights import Weights

GROUND_K = 290.0
# The most that a term of the response turns between neighbours on a grid, in radians. The power
# turns twice as fast, and integrates exactly up to π.
GRID_TURN = 1.5
# Directions × channels: up to the first a grid follows the fringes, and none exceeds the second.
_FRINGE_VALUES, _MOST_VALUES = 20_000_000, 150_000_000
MOST_RINGS = 4000
"""Beyond so many, a grid leaves the fringes out. The `wave` model has much work for each ring."""
_REFINED_LOBES = 16


def ring_directions(azimuth_deg: Floats, roll: Floats) -> tuple[Floats, Floats]:
    """The azimuths and tilts of (θ, 0) after a roll about the line of lenses, in radians."""
    up = np.cos(np.radians(azimuth_deg)) * np.sin(roll)
    behind = np.cos(roll) < 0
    return np.where(behind, 180 - azimuth_deg, azimuth_deg), np.degrees(np.arcsin(up))


@dataclass(frozen=True)
class SphereGrid:
    """Rings of equal azimuth about the line of lenses. Its arrays go ring by ring.

    The fringes run along the rings, so a ring needs only as many points as one lens does.
    """

    rings: int
    rolls: int

    @classmethod
    def resolving(cls, model: BeamModel, *, fringes: bool, turn: float = GRID_TURN) -> "SphereGrid":
        """A grid for the lobes of one lens, and if asked for the fringes between lenses."""
        ripple = max(lens_ripple(model.geometry, model.lens, model.frequency_hz), 15)
        outer = fringe_ripple(model.geometry, model.frequency_hz) if fringes else 0
        rings = max(math.pi * (ripple + outer) / turn, min(900 / model.hpbw_deg, 720))
        return cls(math.ceil(rings), 4 * math.ceil(math.pi * ripple / turn / 2))

    @property
    def size(self) -> int:
        return self.rings * self.rolls

    @cached_property
    def places(self) -> tuple[Floats, Floats]:
        """The azimuth of each point's ring, and its roll in radians."""
        ring_deg = (np.arange(self.rings) + 0.5) * 180 / self.rings - 90
        roll = (np.arange(self.rolls) + 0.5) * 2 * np.pi / self.rolls - np.pi
        return np.repeat(ring_deg, self.rolls), np.tile(roll, self.rings)

    @cached_property
    def directions_deg(self) -> tuple[Floats, Floats]:
        """Each point's azimuth and tilt."""
        return ring_directions(*self.places)

    @cached_property
    def vectors(self) -> Floats:
        azimuth, roll = np.radians(self.places[0]), self.places[1]
        radius = np.cos(azimuth)
        return np.column_stack([radius * np.cos(roll), np.sin(azimuth), radius * np.sin(roll)])

    @cached_property
    def shares(self) -> Floats:
        """Each point's share of the sphere."""
        radius = np.cos(np.radians(self.places[0]))
        return np.asarray(radius / radius.sum())

    def beyond(self, axis: Floats, angle_deg: float) -> Floats:
        """The part of each point's cell, 0 to 1, that lies further than this from an axis."""
        cell_deg = max(180 / self.rings, 360 / self.rolls)
        return np.clip((separation_deg(self.vectors, axis) - angle_deg) / cell_deg + 0.5, 0, 1)

    def below_horizon(self, elevation_deg: float) -> Floats:
        """The same for the ground, where broadside has this elevation.

        The line of lenses is level, so the horizon is a roll. The Fourier series of that step
        integrates the power along a ring exactly.
        """
        odd = np.arange(1, self.rolls // 2, 2)
        angle = np.outer(self.places[1][: self.rolls] + math.radians(elevation_deg), odd)
        return np.tile(0.5 - np.sin(angle) @ (2 / (np.pi * odd)), self.rings)

    def voltages(self, geometry: Geometry, lens: Lens, frequency_hz: float) -> Iterator[Complexes]:
        """The lens model's voltages (point, channel), a few megabytes at a time."""
        chunks = min(self.size * geometry.channels // (1 << 18) + 1, self.size)
        for azimuth_deg, tilt_deg in np.array_split(np.array(self.directions_deg), chunks, axis=1):
            yield lens.voltages(geometry, azimuth_deg, frequency_hz, tilt_deg)


class SphereFigures(NamedTuple):
    """Sidelobes lie further than twice the width asked from the axis."""

    sidelobe_db: float = math.nan
    sidelobe_deg: tuple[float, float] = math.nan, math.nan
    """The azimuth and the tilt of the highest."""
    efficiency: float = math.nan
    """The share of the power that is not in the sidelobes."""
    directivity_dbi: float = math.nan
    ground_share: float = math.nan


class SpherePattern:
    """The response of some weights over the whole sphere.

    Where the fringes are too many to follow, levels are those of their envelope, and the lenses'
    powers add. Raises InputError if even one lens has too many lobes.
    """

    def __init__(self, model: BeamModel, weights: Weights, turn: float = GRID_TURN) -> None:
        self._model, self._weights, channels = model, weights, model.geometry.channels
        self.grid = SphereGrid.resolving(model, fringes=True, turn=turn)
        self.fringes = self.grid.size * channels <= _FRINGE_VALUES and self.grid.rings <= MOST_RINGS
        if not self.fringes:
            self.grid = SphereGrid.resolving(model, fringes=False, turn=turn)
        if self.grid.size * channels > _MOST_VALUES:
            raise InputError(
                f"lenses of this size have too many lobes: {self.grid.size:,} directions would "
                f"be needed for each of {channels} channels.",
                code="sphere_too_large",
            )
        parts = self._parts(*self.grid.directions_deg)
        self.level = self._level(parts)
        """The voltage's magnitude at each point of the grid."""
        self._power = self.level**2 if self.fringes else (np.abs(parts) ** 2).sum(axis=1)
        self.on_axis = float(abs(model.steering_vector() @ weights.at(model.frequency_hz)))

    def _parts(self, azimuth_deg: Floats, tilt_deg: Floats) -> Complexes:
        model = self._model
        return lens_responses(
            model.geometry, model.lens, self._weights, azimuth_deg, model.frequency_hz, tilt_deg
        )

    def _level(self, parts: Complexes) -> Floats:
        return np.asarray(np.abs(parts.sum(axis=1)) if self.fringes else np.abs(parts).sum(axis=1))

    def efficiency(self, feeds: "Overlap") -> float:
        """The share of a uniform sky's temperature that reaches the receivers."""
        noise = float(np.sum(np.abs(self._weights.weight) ** 2)) * feeds.feed_power
        share = feeds.efficiency * float(self._power @ self.grid.shares) / (noise or math.nan)
        return min(share, 1.0) or math.nan

    def image_db(self, vectors: Floats) -> Floats:
        """The level against that on the axis, interpolated at unit vectors of any shape."""
        from scipy.ndimage import map_coordinates

        grid, (ahead, right, up) = self.grid, np.moveaxis(vectors, -1, 0)
        ring = np.clip((np.arcsin(right) / np.pi + 0.5) * grid.rings - 0.5, 0, grid.rings - 1)
        roll = (np.arctan2(up, ahead) / (2 * np.pi) + 0.5) * grid.rolls - 0.5
        table = self.level.reshape(grid.rings, -1)
        level = map_coordinates(table, [ring, roll], order=1, mode="grid-wrap")
        return decibels(level / (self.on_axis or 1))

    def figures(self, elevation_deg: float | None = None) -> SphereFigures:
        """`elevation_deg` is that of broadside, where it is known."""
        grid, model = self.grid, self._model
        power = self._power * grid.shares
        mean = float(power.sum())
        if not (mean and self.on_axis):
            return SphereFigures()
        level, place_deg = highest_beyond(
            model, grid, self.level, lambda *directions: self._level(self._parts(*directions))
        )
        outside = grid.beyond(model.axis, SIDELOBE_WIDTHS * model.hpbw_deg)
        ground = math.nan if elevation_deg is None else power @ grid.below_horizon(elevation_deg)
        return SphereFigures(
            float(decibels(np.array(level / self.on_axis))),
            place_deg,
            1 - float(power @ outside) / mean,
            10 * math.log10(self.on_axis**2 / mean),
            float(np.clip(ground / mean, 0, 1)),
        )


def local_maxima(grid: SphereGrid, level: Floats) -> Floats:
    """`level` where none of its neighbours on the grid is higher, and 0 elsewhere."""
    table = level.reshape(grid.rings, grid.rolls)
    near = np.maximum(table, np.maximum(np.roll(table, 1, axis=1), np.roll(table, -1, axis=1)))
    padded = np.pad(near, ((1, 1), (0, 0)))
    return np.where(
        table >= np.maximum(near, np.maximum(padded[2:], padded[:-2])), table, 0
    ).ravel()


def sidelobe_edge_deg(model: BeamModel, step_deg: float) -> tuple[Floats, Floats]:
    """The azimuths and tilts of points this far apart on the circle where the sidelobes begin."""
    edge_deg = SIDELOBE_WIDTHS * model.hpbw_deg
    count = 4 * math.ceil(90 * math.sin(math.radians(edge_deg)) / step_deg + 1)
    turn_deg = np.arange(count) * 360 / count
    return angles_deg(around(model.steer_deg, model.tilt_deg, edge_deg, turn_deg))


def highest_beyond(
    model: BeamModel, grid: SphereGrid, level: Floats, level_at: Callable[[Floats, Floats], Floats]
) -> tuple[float, tuple[float, float]]:
    """The highest sidelobe and its direction. The grid finds the lobes, which are then climbed."""
    edge_deg = SIDELOBE_WIDTHS * model.hpbw_deg
    outside = separation_deg(grid.vectors, model.axis) >= edge_deg
    if not outside.any():
        return math.nan, (math.nan, math.nan)
    starts = np.argsort(-local_maxima(grid, level * outside))[:_REFINED_LOBES]
    places = np.array(grid.places)[:, starts]
    steps = np.mgrid[-2:3, -2:3].reshape(2, 1, -1) * [
        [[180 / grid.rings]],
        [[2 * np.pi / grid.rolls]],
    ]
    for scale in (0.4, 0.1):
        tried = places[:, :, None] + scale * steps
        directions = ring_directions(*tried.reshape(2, -1))
        allowed = separation_deg(unit_vectors(*directions), model.axis) >= edge_deg
        found = (level_at(*directions) * allowed).reshape(len(starts), -1)
        places = tried[:, np.arange(len(starts)), found.argmax(axis=1)]
    edge = sidelobe_edge_deg(model, 45 / grid.rings)
    levels = np.concatenate([found.max(axis=1), level_at(*edge)])
    azimuth_deg, tilt_deg = np.hstack([ring_directions(*places), edge])[:, levels.argmax()]
    return float(levels.max()), (float(azimuth_deg + 180) % 360 - 180, float(tilt_deg))


class Overlap(NamedTuple):
    """What the feeds of one lens share. Voltages count from that on the axis of one feed."""

    feed_power: float
    """The mean of one feed's |voltage|² over the sphere, which is 1 over its directivity."""
    efficiency: float
    """The most that a passive lens can deliver to each of feeds that overlap so (Stein's limit)."""


@lru_cache(16)
def overlap(geometry: Geometry, lens: Lens, frequency_hz: float, dead: tuple[int, ...]) -> Overlap:
    """From the mean of a*·aᵀ over the sphere. A passive antenna has no eigenvalue above 1."""
    model = BeamModel(geometry, lens, frequency_hz, 10, 0)
    grid, first = SphereGrid.resolving(model, fringes=False, turn=2.0), 0
    products = np.zeros((LENSES, geometry.feeds, geometry.feeds), np.complex128)
    for voltages in grid.voltages(geometry, lens, frequency_hz):
        voltages = voltages * np.sqrt(grid.shares[first : first + len(voltages), None])
        voltages[:, list(dead)] = 0
        by_lens = voltages.reshape(-1, LENSES, geometry.feeds).swapaxes(0, 1)
        products += by_lens.conj().swapaxes(1, 2) @ by_lens
        first += len(voltages)
    power = products.diagonal(axis1=1, axis2=2).real
    if not power.any():
        return Overlap(math.nan, math.nan)
    scale = np.sqrt(np.where(power > 0, power, 1))
    largest = np.linalg.eigvalsh(products / (scale[:, :, None] * scale[:, None])).max()
    return Overlap(float(np.median(power[power > 0])), 1 / float(largest))


def gain_over_feed_db(
    model: BeamModel, factors: Complexes, diameter_m: float | None, dead: tuple[int, ...] = ()
) -> float:
    """The SNR over that of one feed on its axis, with equal and independent noise in all channels.

    Crowded feeds would together receive more than falls on their lens, so their voltages are
    scaled down to what its aperture collects.
    """
    vector = model.steering_vector()
    vector[list(dead)] = 0
    gain = abs(vector @ factors) ** 2 / (float(np.vdot(factors, factors).real) or math.nan)
    if diameter_m and gain:
        feed_power = overlap(model.geometry, model.lens, model.frequency_hz, dead).feed_power
        aperture = max((wavenumber(model.frequency_hz) * diameter_m / 2) ** 2 * feed_power, 1)
        collected = (np.abs(vector) ** 2).reshape(LENSES, -1).sum(axis=1).max()
        gain *= min(aperture / collected, 1)
    return float(decibels(np.sqrt(gain)))


@lru_cache(16)
def _feed_profile(geometry: Geometry, lens: Lens, frequency_hz: float) -> tuple[Floats, Floats]:
    """Angles from a feed's axis, and the share of its power in the cone at each."""
    edges_deg = np.concatenate([[0], np.geomspace(0.02, 180, 800)])
    apart_deg = (edges_deg[1:] + edges_deg[:-1]) / 2
    power = sum(
        np.abs(feed_cut(geometry, lens, frequency_hz, way * apart_deg)) ** 2 for way in (1, -1)
    )
    power = power * -np.diff(np.cos(np.radians(edges_deg)))
    return apart_deg, power / (power.sum() or 1)


def feed_ground_share(
    geometry: Geometry, lens: Lens, frequency_hz: float, elevation_deg: float
) -> float:
    """The share of a feed's pattern, taken as round, that lies below the horizon.

    It is quick enough to warn by. `elevation_deg` is that of the feed's axis.
    """
    apart_deg, shares = _feed_profile(geometry, lens, frequency_hz)
    cosine = math.tan(math.radians(elevation_deg)) / np.tan(np.radians(apart_deg))
    return float(shares @ np.arccos(np.clip(cosine, -1, 1)) / np.pi)
