"""The array manifold on a grid of azimuths, for direction finding."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache

import numpy as np

from dsp.arrays import Complexes, Floats, Mask
from dsp.directions.search import PlaceSearch
from dsp.errors import InputError
from dsp.geometry import Geometry
from dsp.manifold.lens import Lens
from dsp.manifold.response import manifold, resolving_step_deg

LARGEST_SCAN = 4_000_000
"""Azimuths in the field of view × channels."""
IN_VIEW = 0.1
"""The field of view spans the azimuths from which the feeds receive this share of their best."""
# The cache holds at most 8 chunks of 8 MB. One chunk covers any preset at one frequency.
_CHUNK_VALUES = 1 << 19
_CACHED_CHUNKS = 8
_REFINEMENTS = 4


class AzimuthScan:
    """A grid over all of ±90° that shows every fringe up to `frequency_hz`.

    It reaches beyond the field of view because a source there is still received, through the
    feeds' sidelobes, and would otherwise be taken for the most similar azimuth in view.
    Raises InputError if the fringes are too many.
    """

    def __init__(self, geometry: Geometry, lens: Lens, frequency_hz: float) -> None:
        self.geometry, self.lens, self.frequency_hz = geometry, lens, frequency_hz
        coarse_deg = np.linspace(-90, 90, 721)
        tilts_deg = np.unique(geometry.tilts_deg.round())
        cuts = (manifold(geometry, lens, coarse_deg, frequency_hz, tilt_deg=t) for t in tilts_deg)
        power = np.max([(np.abs(cut) ** 2).sum(axis=1) for cut in cuts], axis=0)
        self.best_gain = float(power.max())
        """The power that all feeds receive of a wave of 1 from their best direction."""
        low, high = coarse_deg[power >= IN_VIEW * power.max()][[0, -1]].tolist()
        self.view_deg = low, high
        """The edges of the field of view."""
        needed_deg = resolving_step_deg(geometry, lens, frequency_hz)
        if (high - low) / needed_deg * geometry.channels > LARGEST_SCAN:
            raise InputError(
                f"the lenses are too far apart for direction finding at {frequency_hz / 1e6:g} "
                f"MHz: their fringes need {(high - low) / needed_deg:,.0f} azimuths, and the limit "
                f"for {geometry.channels} channels is {LARGEST_SCAN // geometry.channels:,}. Check "
                "spacing_m, or do without bearings.",
                code="too_many_fringes",
            )
        # Round steps, so that the azimuths of a table read well.
        self.step_deg = min(0.1, 10.0 ** math.floor(math.log10(needed_deg)) * 5)
        while self.step_deg > needed_deg:
            self.step_deg /= 2
        steps = round(90 / self.step_deg)
        self.azimuth_deg: Floats = np.round(np.arange(-steps, steps + 1) * self.step_deg, 9)
        self.view = slice(
            int(np.searchsorted(self.azimuth_deg, low)),
            int(np.searchsorted(self.azimuth_deg, high, "right")),
        )
        """The part of the grid that lies in the field of view."""
        self._chunk_azimuths = max(_CHUNK_VALUES // geometry.channels, 1)
        self._chunk = lru_cache(_CACHED_CHUNKS)(self._evaluate)

    @cached_property
    def search(self) -> PlaceSearch:
        """For the arrivals that are not on this grid: those with a tilt or a distance."""
        return PlaceSearch(self.geometry, self.lens, self.frequency_hz)

    def in_view(self, azimuth_deg: Floats) -> Mask:
        return np.asarray((self.view_deg[0] <= azimuth_deg) & (azimuth_deg <= self.view_deg[1]))

    def at(self, azimuth_deg: Floats, frequency_hz: float, tilt_deg: float = 0.0) -> Complexes:
        """The steering vectors (azimuth, channel) of any azimuths."""
        return manifold(self.geometry, self.lens, azimuth_deg, frequency_hz, tilt_deg=tilt_deg)

    def chunks(self, frequency_hz: float) -> Iterator[Complexes]:
        """The steering vectors of the grid, in order, a few megabytes at a time.

        They are cached. So that a measured frequency finds them again, it is rounded, by so
        little that a lobe at 45° moves an eighth of a step at most.
        """
        quantum = math.radians(self.step_deg) / 4
        steps = round(math.log(frequency_hz / self.frequency_hz) / quantum)
        for start in range(0, len(self.azimuth_deg), self._chunk_azimuths):
            yield self._chunk(self.frequency_hz * math.exp(steps * quantum), start)

    def _evaluate(self, frequency_hz: float, start: int) -> Complexes:
        return self.at(self.azimuth_deg[start : start + self._chunk_azimuths], frequency_hz)

    def refine(self, cost: Callable[[Floats], Floats], start_deg: Floats) -> Floats:
        """The exact minima of a function of azimuth, from its minima on the grid."""
        # The rounding of the frequency shifts sin θ, which near ±90° amounts to many steps.
        sine = np.abs(np.sin(np.radians(start_deg))) - math.radians(self.step_deg) / 4
        shift_deg = np.abs(start_deg) - np.degrees(np.arcsin(sine))
        return minimise(cost, start_deg, 2 * self.step_deg + shift_deg)


def minimise(cost: Callable[[Floats], Floats], start_deg: Floats, reach_deg: Floats) -> Floats:
    """The minimum of `cost` within about `reach_deg` of each start.

    It searches ever finer grids, as the ideal lens's manifold jumps between feeds and has no
    derivative there.
    """
    best_deg = start_deg
    for level in range(_REFINEMENTS):
        offset_deg = np.outer(reach_deg, np.linspace(-1, 1, 21)) / 10**level
        near_deg = np.clip(best_deg[:, None] + offset_deg, -90, 90)
        lowest = cost(near_deg.ravel()).reshape(near_deg.shape).argmin(axis=1)
        best_deg = near_deg[np.arange(len(near_deg)), lowest]
    return best_deg


def minima(values: Floats) -> list[int]:
    """The positions of the local minima, which may be at the ends, lowest first."""
    padded = np.concatenate([[np.inf], values, [np.inf]])
    at = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
    return [int(position) for position in at[np.argsort(values[at], kind="stable")]]
