"""Where the lenses stand, where their feeds look, and how each lens sees a near source.

A direction s has the azimuth θ = asin(s · right) and the tilt ψ = asin(s · up). θ alone fixes the
delays between the lenses. Behind the array θ lies beyond ±90°. Since |sin ψ| ≤ |cos θ|, a greater
tilt counts as the greatest that there is at its azimuth.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from dsp.arrays import Floats, Ints

SPEED_OF_LIGHT_M_S = 299_792_458.0
LENSES = 3

Angles = Floats | float
"""One angle for all directions, or one for each."""


def wavenumber(frequency_hz: float) -> float:
    """In radians per metre."""
    return 2 * np.pi * frequency_hz / SPEED_OF_LIGHT_M_S


def alignment_s(spacing_m: tuple[float, float], azimuth_deg: Floats) -> Floats:
    """tA1, tA2 and tA3 of equations (4)–(6), as (lens, azimuth): they line the lenses up."""
    d1, d2 = spacing_m
    sine = np.sin(np.radians(azimuth_deg))
    path_m = np.where(sine >= 0, [[d1 + d2], [d2], [0.0]], [[0.0], [d1], [d1 + d2]])
    return np.asarray(path_m * np.abs(sine) / SPEED_OF_LIGHT_M_S)


def unit_vectors(azimuth_deg: Angles, tilt_deg: Angles = 0.0) -> Floats:
    """Directions as (direction, axis), on the axes broadside, right (θ = 90°) and up."""
    azimuth = np.radians(azimuth_deg)
    radius = np.cos(azimuth)
    up = np.clip(np.sin(np.radians(tilt_deg)), -np.abs(radius), np.abs(radius))
    ahead = np.copysign(np.sqrt((radius - up) * (radius + up)), radius)
    return np.stack(np.broadcast_arrays(ahead, np.sin(azimuth), up), axis=-1)


def angles_deg(vectors: Floats) -> tuple[Floats, Floats]:
    """The azimuths and the tilts of unit vectors."""
    ahead, right, up = np.moveaxis(vectors, -1, 0)
    azimuth = np.arctan2(right, np.copysign(np.hypot(ahead, up), ahead))
    return np.degrees(azimuth), np.degrees(np.arctan2(up, np.hypot(ahead, right)))


def roll(azimuth_deg: Angles, tilt_deg: Angles) -> Floats:
    """The turn about the line of lenses that lifts (θ, 0) to (θ, ψ), in radians within ±π/2."""
    sine = np.sin(np.radians(tilt_deg)) / np.cos(np.radians(azimuth_deg))
    return np.asarray(np.arcsin(np.clip(sine, -1, 1)))


def separation_deg(vectors: Floats, others: Floats) -> Floats:
    """The angle from each unit vector to each of the others, or to the one other."""
    return np.asarray(np.degrees(np.arccos(np.clip(vectors @ others.T, -1, 1))))


def elevations_deg(vectors: Floats, broadside_deg: float) -> Floats:
    """Above the horizon, where broadside has this elevation and the line of lenses is level."""
    return 90 - separation_deg(vectors, unit_vectors(0.0, 90 - broadside_deg))


def around(azimuth_deg: float, tilt_deg: float, apart_deg: Angles, turn_deg: Angles) -> Floats:
    """The unit vectors at an angle from a direction. A turn of 0° is to the right, and 90° up."""
    axis = unit_vectors(azimuth_deg, tilt_deg)
    right = rightward(azimuth_deg, tilt_deg)
    apart, turn = (np.radians(angle)[..., None] for angle in (apart_deg, turn_deg))
    across = np.cos(turn) * right + np.sin(turn) * np.cross(axis, right)
    return np.asarray(np.cos(apart) * axis + np.sin(apart) * across)


def rightward(azimuth_deg: Angles, tilt_deg: Angles) -> Floats:
    """The unit vectors at right angles to these directions, towards greater azimuths."""
    azimuth, turn = np.radians(azimuth_deg), roll(azimuth_deg, tilt_deg)
    parts = -np.sin(azimuth) * np.cos(turn), np.cos(azimuth), -np.sin(azimuth) * np.sin(turn)
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


@dataclass(frozen=True)
class Geometry:
    """Three lenses on a line, each with the same feeds.

    Channel number = lens · feeds + feed. Feeds without tilts are in ascending azimuth.
    """

    spacing_m: tuple[float, float]
    feed_angles_deg: tuple[float, ...]
    feed_tilts_deg: tuple[float, ...] = ()
    """One for each feed. Empty for a row in the plane of the lenses."""

    @property
    def feeds(self) -> int:
        """Feeds on each lens."""
        return len(self.feed_angles_deg)

    @property
    def channels(self) -> int:
        return LENSES * self.feeds

    @property
    def lens_x_m(self) -> Floats:
        """Positions of A1, A2 and A3 along the line."""
        d1, d2 = self.spacing_m
        return np.array([0.0, d1, d1 + d2])

    @property
    def tilts_deg(self) -> Floats:
        """Each feed's tilt, which is 0 in a row."""
        return np.array(self.feed_tilts_deg or [0.0] * self.feeds)

    @property
    def feed_vectors(self) -> Floats:
        """The directions (feed, axis) that the feeds look at."""
        return unit_vectors(np.array(self.feed_angles_deg), self.tilts_deg)

    @property
    def middle_feed(self) -> int:
        if not self.feed_tilts_deg:
            return self.feeds // 2
        return int((self.feed_vectors @ self.feed_vectors.sum(axis=0)).argmax())

    @property
    def neighbours(self) -> Ints:
        """The pairs (pair, 2) of feeds that lie side by side on a lens."""
        if not self.feed_tilts_deg:
            return np.arange(self.feeds - 1)[:, None] + np.arange(2)
        apart_deg = separation_deg(self.feed_vectors, self.feed_vectors) + 999 * np.eye(self.feeds)
        near = apart_deg < 1.25 * apart_deg.min(axis=0)
        return np.argwhere(np.triu(near | near.T, 1))

    def in_plane(self, tilt_deg: Angles) -> bool:
        """Whether the feeds and these directions all lie in the plane of the lenses."""
        return not (self.feed_tilts_deg or np.any(tilt_deg))

    def off_axis_deg(self, azimuth_deg: Floats, tilt_deg: Angles = 0.0) -> Floats:
        """The angle (direction, feed) from each feed's axis. In the plane it has a sign."""
        if self.in_plane(tilt_deg):
            return np.subtract.outer(azimuth_deg, self.feed_angles_deg)
        return separation_deg(unit_vectors(azimuth_deg, tilt_deg), self.feed_vectors)

    def feed_name(self, feed: int) -> str:
        tilt = f", tilt {self.feed_tilts_deg[feed]:g}°" if self.feed_tilts_deg else ""
        return f"{self.feed_angles_deg[feed]:g}°{tilt}"

    def channel_name(self, channel: int) -> str:
        lens, feed = divmod(channel, self.feeds)
        return f"channel {channel} (A{lens + 1}, {self.feed_name(feed)})"


def channel_ranges(channels: Iterable[int]) -> str:
    """Such as "0, 2-5"."""
    ascending = enumerate(sorted(set(channels)))
    runs = ([n for _, n in run] for _, run in groupby(ascending, lambda p: p[1] - p[0]))
    return ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)


def name_channels(channels: Iterable[int]) -> str:
    """Such as "channel 3" or "channels 0-4, 7"."""
    numbers = set(channels)
    listed = channel_ranges(numbers)
    return f"channel {listed}" if len(numbers) == 1 else f"channels {listed}"


class Parallax(NamedTuple):
    """Each array is (azimuth, lens)."""

    azimuth_deg: Floats
    range_m: Floats
    further_m: Floats
    """The range less that of A2."""
    tilt_deg: Floats


def parallax(
    geometry: Geometry, azimuth_deg: Floats, distance_m: float, tilt_deg: Angles = 0.0
) -> Parallax:
    """For a source whose direction and distance count from the centre of A2."""
    x_m, azimuth = geometry.lens_x_m - geometry.lens_x_m[1], np.radians(azimuth_deg)[:, None]
    across_m, ahead_m = distance_m * np.sin(azimuth) + x_m, distance_m * np.cos(azimuth)
    range_m = np.maximum(np.hypot(across_m, ahead_m), 1e-9)
    # The difference of squares keeps its digits at any distance.
    further_m = (2 * distance_m * np.sin(azimuth) * x_m + x_m**2) / (range_m + distance_m)
    up_m = distance_m * unit_vectors(azimuth_deg, tilt_deg)[:, 2:]
    seen = np.arctan2(across_m, ahead_m), np.arcsin(np.clip(up_m / range_m, -1, 1))
    return Parallax(np.degrees(seen[0]), range_m, further_m, np.degrees(seen[1]))
