"""Where the lenses stand, where their feeds look, and how each lens sees a near source."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from dsp.arrays import Floats

SPEED_OF_LIGHT_M_S = 299_792_458.0
LENSES = 3


def wavenumber(frequency_hz: float) -> float:
    """In radians per metre."""
    return 2 * np.pi * frequency_hz / SPEED_OF_LIGHT_M_S


def alignment_s(spacing_m: tuple[float, float], azimuth_deg: Floats) -> Floats:
    """tA1, tA2 and tA3 of equations (4)–(6), as (lens, azimuth): they line the lenses up."""
    d1, d2 = spacing_m
    sine = np.sin(np.radians(azimuth_deg))
    path_m = np.where(sine >= 0, [[d1 + d2], [d2], [0.0]], [[0.0], [d1], [d1 + d2]])
    return np.asarray(path_m * np.abs(sine) / SPEED_OF_LIGHT_M_S)


@dataclass(frozen=True)
class Geometry:
    """Three lenses on a line, each with the same feeds.

    Channel number = lens · feeds + feed, with the feeds in ascending azimuth.
    """

    spacing_m: tuple[float, float]
    feed_angles_deg: tuple[float, ...]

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

    def channel_name(self, channel: int) -> str:
        lens, feed = divmod(channel, self.feeds)
        return f"channel {channel} (A{lens + 1}, {self.feed_angles_deg[feed]:g}°)"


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


def parallax(geometry: Geometry, azimuth_deg: Floats, distance_m: float) -> Parallax:
    """For a source whose azimuth and distance count from the centre of A2."""
    x_m, azimuth = geometry.lens_x_m - geometry.lens_x_m[1], np.radians(azimuth_deg)[:, None]
    across_m, ahead_m = distance_m * np.sin(azimuth) + x_m, distance_m * np.cos(azimuth)
    range_m = np.maximum(np.hypot(across_m, ahead_m), 1e-9)
    # The difference of squares keeps its digits at any distance.
    further_m = (2 * distance_m * np.sin(azimuth) * x_m + x_m**2) / (range_m + distance_m)
    return Parallax(np.degrees(np.arctan2(across_m, ahead_m)), range_m, further_m)
