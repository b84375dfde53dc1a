"""A coarse search for one more arrival, over azimuth and over tilt or distance.

One lens's pattern changes slowly and the fringes quickly. So the lenses' voltages are kept for
coarse cells alone, and the fringes are worked out only in the cells that could hold a fit.
"""

import math
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.geometry import LENSES, SPEED_OF_LIGHT_M_S, Geometry, parallax, wavenumber
from dsp.manifold.lens import Lens
from dsp.manifold.response import feed_width_deg, fringe_ripple, manifold
from dsp.manifold.wave_lens import WaveLens

Region = Literal["far", "raised", "near"]
"""Where the feeds look; out of the plane of a row; or at a finite distance."""

_CELLS_IN_A_WIDTH = 6
_WIDTHS_OF_TILT = 2.5
_MOST_VALUES = 1 << 21
_MOST_FRINGE_POINTS = 40_000
_BEST_CELLS = 200
_NEAR_CELLS = 16


class Place(NamedTuple):
    """Where a wave comes from, and its sky frequency."""

    azimuth_deg: float
    tilt_deg: float
    nearness: float
    """1 over the distance from A2 in metres. 0 is a plane wave."""
    frequency_hz: float


class PlaceSearch:
    """For one array, at frequencies up to about `frequency_hz`."""

    def __init__(self, geometry: Geometry, lens: Lens, frequency_hz: float) -> None:
        self.geometry, self.lens = geometry, lens
        self.width_deg = feed_width_deg(geometry, lens, frequency_hz)
        self.step_deg = max(min(self.width_deg / _CELLS_IN_A_WIDTH, 2.0), 0.1)
        self._nearness_step = math.radians(self.step_deg) / max(geometry.spacing_m)
        self.nearest = min(1 / (1.5 * sum(geometry.spacing_m)), _NEAR_CELLS * self._nearness_step)
        """The greatest nearness that is searched."""
        self._cells = lru_cache(6)(self._evaluate)

    def vectors(self, place: Place, azimuth_deg: Floats, tilt_deg: Floats) -> Complexes:
        """The steering vectors of some directions, at the distance and frequency of `place`."""
        geometry, frequency_hz = self.geometry, place.frequency_hz
        tilts = tilt_deg if tilt_deg.any() else 0.0
        if not place.nearness:
            return manifold(geometry, self.lens, azimuth_deg, frequency_hz, tilt_deg=tilts)
        # The wave model solves anew for each frequency of a near source, so it gets round ones.
        round_hz = float(f"{frequency_hz:.4g}") if isinstance(self.lens, WaveLens) else frequency_hz
        near = manifold(geometry, self.lens, azimuth_deg, round_hz, 1 / place.nearness, tilts)
        path_m = np.outer(np.sin(np.radians(azimuth_deg)), geometry.lens_x_m)
        turns = (
            np.repeat(path_m, geometry.feeds, 1) * (frequency_hz - round_hz) / SPEED_OF_LIGHT_M_S
        )
        return np.asarray(near * np.exp(-2j * np.pi * turns))

    def _tilts_deg(self, region: Region, azimuths: int) -> Floats:
        geometry, reach_deg = self.geometry, _WIDTHS_OF_TILT * self.width_deg
        if region == "raised":
            low, high = self.step_deg, min(reach_deg, 60)
        elif geometry.feed_tilts_deg:
            low = max(min(geometry.feed_tilts_deg) - reach_deg, -88)
            high = min(max(geometry.feed_tilts_deg) + reach_deg, 88)
        else:
            return np.zeros(1)
        most = max(_MOST_VALUES // (azimuths * geometry.channels), 8)
        return np.linspace(low, high, min(math.ceil((high - low) / self.step_deg) + 1, most))

    def _evaluate(
        self, region: Region, tilt_deg: float, frequency_hz: float
    ) -> tuple[Floats, Complexes]:
        """The cells (cell, azimuth | tilt | nearness), and their voltages (lens, cell, feed)."""
        geometry, lens = self.geometry, self.lens
        azimuth_deg = np.linspace(-90, 90, math.ceil(180 / self.step_deg) + 1)
        if region != "near":
            tilts_deg = self._tilts_deg(region, len(azimuth_deg))
            cells = np.stack(np.meshgrid(azimuth_deg, tilts_deg, 0.0), -1).reshape(-1, 3)
            cells = cells[np.abs(cells[:, 1]) + np.abs(cells[:, 0]) <= 90]
            tilts = cells[:, 1] if tilts_deg.any() else 0.0
            voltages = lens.voltages(geometry, cells[:, 0], frequency_hz, tilts)
            return cells, voltages.reshape(len(cells), LENSES, -1).swapaxes(0, 1).copy()
        # Each lens sees a near source at an azimuth of its own, for which a table is close enough.
        table_deg = np.linspace(-90, 90, 4 * len(azimuth_deg))
        table = lens.voltages(geometry, table_deg, frequency_hz, tilt_deg)
        table = table.reshape(len(table_deg), LENSES, -1)
        steps = np.arange(math.ceil(self.nearest / self._nearness_step)) + 0.5
        nearness = steps * self._nearness_step
        cells = np.stack(np.meshgrid(azimuth_deg, tilt_deg, nearness), -1).reshape(-1, 3)
        views = [parallax(geometry, azimuth_deg, 1 / each).azimuth_deg for each in nearness]
        seen = (np.stack(views, 1).reshape(-1, LENSES) + 90) / 180 * (len(table_deg) - 1)
        rows = np.clip(np.rint(seen).astype(int), 0, len(table_deg) - 1)
        return cells, np.stack([table[rows[:, n], n] for n in range(LENSES)])

    def _offsets(self, region: Region, frequency_hz: float) -> Floats:
        """Points (point, azimuth | tilt | nearness) about a cell's middle that show its fringes."""
        turn = math.radians(self.step_deg) * fringe_ripple(self.geometry, frequency_hz)
        bend = wavenumber(frequency_hz) * max(self.geometry.spacing_m) ** 2 * self._nearness_step
        counts = math.ceil(turn / 0.25), math.ceil(bend / 0.6) if region == "near" else 1
        across, nearer = ((np.arange(min(n, 200)) + 0.5) / min(n, 200) - 0.5 for n in counts)
        grid = np.meshgrid(across * self.step_deg, 0.0, nearer * self._nearness_step)
        return np.stack(grid, -1).reshape(-1, 3)

    def _paths_m(self, points: Floats) -> Floats:
        """How much further (…, lens) each lens is from these points than A2 is."""
        x_m = self.geometry.lens_x_m - self.geometry.lens_x_m[1]
        sine, nearness = np.sin(np.radians(points[..., :1])), points[..., 2:]
        rise = 2 * sine * x_m + nearness * x_m**2
        return np.asarray(rise / (1 + np.sqrt(np.maximum(1 + nearness * rise, 0))))

    def best(
        self,
        region: Region,
        like: Place,
        scale: Floats,
        residuals: Complexes,
        others: Complexes,
        count: int,
    ) -> list[tuple[float, Place]]:
        """The places in different fringes that explain the most, each with its share of the power.

        `scale` (channel,) multiplies the steering vectors. `residuals` (signal, channel) are at
        right angles to the orthonormal rows of `others`. `like` gives the frequency, and the tilt
        of a near source.
        """
        frequency_hz = math.exp(round(math.log(like.frequency_hz) * 100) / 100)
        tilt_deg = round(like.tilt_deg * 3 / self.step_deg) * self.step_deg / 3
        cells, voltages = self._cells(region, tilt_deg * (region == "near"), frequency_hz)
        rows = (np.vstack([residuals, others]).conj() * scale).T
        parts = voltages @ rows.reshape(LENSES, self.geometry.feeds, -1)
        power = (np.abs(voltages) ** 2 @ (scale**2).reshape(LENSES, -1, 1)).sum(axis=0)[:, 0]
        power, signals = np.maximum(power, 1e-12 * power.max() + 1e-300), len(residuals)
        at_most = (np.abs(parts[..., :signals]).sum(axis=0) ** 2).sum(axis=1) / power
        offsets = self._offsets(region, like.frequency_hz)
        kept = np.argsort(-at_most)[: min(_BEST_CELLS, _MOST_FRINGE_POINTS // len(offsets) + 8)]
        points = cells[kept, None] + offsets
        points[..., 0] = np.clip(points[..., 0], -90, 90)
        phasors = np.exp(-1j * wavenumber(like.frequency_hz) * self._paths_m(points))
        sums = np.abs(phasors @ parts[:, kept].swapaxes(0, 1)) ** 2 / power[kept, None, None]
        new = np.maximum(1 - sums[..., signals:].sum(axis=2), 0.05)
        shares = (sums[..., :signals].sum(axis=2) / new).ravel()
        shares /= max(np.vdot(residuals, residuals).real, 1e-300)
        points = points.reshape(-1, 3)
        sines, found = np.sin(np.radians(points[:, 0])), list[tuple[float, Place]]()
        fringe = min(1.5 / fringe_ripple(self.geometry, like.frequency_hz), 0.5)
        while len(found) < count and shares[at := int(shares.argmax())] > 0:
            found.append((float(shares[at]), Place(*points[at].tolist(), like.frequency_hz)))  # type: ignore[call-arg]
            shares[np.abs(sines - sines[at]) < fringe] = 0
        return found
