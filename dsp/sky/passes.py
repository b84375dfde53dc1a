"""When a target is within the array's field of view."""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Floats, Mask
from dsp.sky.coordinates import SIDEREAL_DEG_S, Direction, Observer, Target, locate

_FIRST_STEP_NS = 1800 * 10**9
_RESOLUTION_NS = 10**9
OUTLINE = np.exp(1j * np.radians(np.arange(0, 360, 15))).view(np.float64).reshape(-1, 2)
"""Unit steps in azimuth and tilt, all round."""


@dataclass(frozen=True)
class FieldOfView:
    """The azimuths that the feeds cover, and how far from their plane a source may lie."""

    low_deg: float
    high_deg: float
    off_plane_deg: float
    outline_deg: tuple[float, ...] = ()
    """For feeds in two dimensions: how far the field reaches along each of `OUTLINE`."""

    def margin_deg(self, direction: Direction) -> Floats:
        """How far inside the nearest limit a direction lies; negative if it is outside."""
        margins = (
            direction.azimuth_deg - self.low_deg,
            self.high_deg - direction.azimuth_deg,
            self.off_plane_deg - np.abs(direction.off_plane_deg),
            direction.ahead_deg,
            direction.elevation_deg,
            *(
                reach_deg - right * direction.azimuth_deg - up * direction.off_plane_deg
                for reach_deg, (right, up) in zip(self.outline_deg, OUTLINE, strict=False)
            ),
        )
        return np.asarray(np.min(margins, axis=0))

    def contains(self, direction: Direction) -> Mask:
        return self.margin_deg(direction) >= 0


@dataclass(frozen=True)
class Pass:
    """One stay of a target in the field of view, cut to the span of time that was searched."""

    start_ns: int
    stop_ns: int
    start_azimuth_deg: float
    stop_azimuth_deg: float


def passes(
    site: Observer, target: Target, field: FieldOfView, start_ns: int, stop_ns: int
) -> list[Pass]:
    """Every pass between two times, to the second.

    No margin changes faster than the sky turns. So an interval is halved only while the margins at
    its ends leave room for a crossing, and a brief pass cannot hide between two trial times.
    """
    times_ns = np.append(np.arange(start_ns, stop_ns, _FIRST_STEP_NS), stop_ns)
    margins_deg = field.margin_deg(locate(site, target, times_ns))
    while True:
        steps_ns = np.diff(times_ns)
        room_deg = 1.01 * SIDEREAL_DEG_S * steps_ns / 1e9
        unsure = np.abs(margins_deg[:-1]) + np.abs(margins_deg[1:]) <= room_deg
        halved = np.flatnonzero(unsure & (steps_ns > _RESOLUTION_NS))
        if not len(halved):
            break
        middles_ns = times_ns[halved] + steps_ns[halved] // 2
        times_ns = np.insert(times_ns, halved + 1, middles_ns)
        found_deg = field.margin_deg(locate(site, target, middles_ns))
        margins_deg = np.insert(margins_deg, halved + 1, found_deg)
    edges = np.flatnonzero(np.diff(margins_deg >= 0, prepend=False, append=False))
    ends_ns = times_ns[np.column_stack([edges[::2], edges[1::2] - 1])]
    azimuths_deg = locate(site, target, ends_ns).azimuth_deg
    return [
        Pass(*times, *azimuths)
        for times, azimuths in zip(ends_ns.tolist(), azimuths_deg.tolist(), strict=True)
    ]
