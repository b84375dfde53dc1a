"""The cone programme of a `designed` beam whose sidelobes count over the whole sphere.

A few feeds cannot form every width cleanly, so here the width has a price and may fall short. The
programme first finds the least power that the sidelobes can have at that price. Within a bound a
little above that, it then lowers the highest sidelobe. Few of the sphere's points ever touch that
level, so they are added by exchange: solve, add the tops of the lobes above it, and solve again.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from dsp.arrays import Complexes, Floats, Iq, Mask
from dsp.errors import InputError
from dsp.geometry import LENSES, Angles, Geometry, angles_deg, around, separation_deg, wavenumber
from dsp.manifold.figures import SIDELOBE_WIDTHS, noise_cost_db
from dsp.manifold.lens import Lens
from dsp.manifold.prediction import BeamModel
from dsp.manifold.whole_sphere import MOST_RINGS, SphereGrid, local_maxima, sidelobe_edge_deg
from dsp.methods.cones import Forms, Programme
from dsp.methods.design_programme import (
    GRID_TURN,
    HIGHEST_SIDELOBE_DB,
    WORTHWHILE_LEVEL,
    Problem,
)

POWER_MARGIN_DB = 1.0
"""The sidelobes' power may exceed its least by this much."""
CEILING_TOLERANCE = 0.2
WIDTH_COST = 0.7
"""What a voltage missing at the half-power points costs, against the RMS of the sidelobes."""
PIN_TOLERANCE = 0.025
"""Of the voltage at the half-power points. It lets the width differ by 5% from that asked."""
# Limits on directions × frequencies × channels: for following the fringes, and for any design.
_FRINGE_VALUES, _MOST_VALUES = 16_000_000, 40_000_000
_LOBES_AT_ONCE, _MOST_ROUNDS = 40, 12
_SETTLED = 10 ** (0.2 / 20)


@lru_cache(2)
def _on_grid(
    geometry: Geometry, lens: Lens, grid: SphereGrid, band_hz: tuple[float, ...], phased: bool
) -> Iq:
    """The voltages (frequency, point, channel), which hold for any steering.

    If `phased`, they include the paths between the lenses.
    """
    voltages = np.empty((len(band_hz), grid.size, geometry.channels), np.complex64)
    path_m = np.outer(grid.vectors[:: grid.rolls, 1], np.repeat(geometry.lens_x_m, geometry.feeds))
    for own, frequency_hz in zip(voltages, band_hz, strict=True):
        np.concatenate(list(grid.voltages(geometry, lens, frequency_hz)), out=own)
        if phased:
            by_ring = own.reshape(grid.rings, grid.rolls, -1)
            by_ring *= np.exp(-1j * wavenumber(frequency_hz) * path_m)[:, None]
    return voltages


@dataclass(frozen=True)
class SphereProblem(Problem):
    @cached_property
    def _model(self) -> BeamModel:
        asked = self.request
        top_hz = asked.frequency_hz + asked.bandwidth_hz / 2
        shape = asked.hpbw_deg, asked.steer_deg, asked.tilt_deg
        return BeamModel(self.geometry, self.lens, top_hz, *shape)

    def _grid(self, fringes: bool, turn: float = GRID_TURN) -> SphereGrid:
        return SphereGrid.resolving(self._model, fringes=fringes, turn=turn)

    def _values(self, fringes: bool, turn: float = GRID_TURN) -> int:
        return self._grid(fringes, turn).size * self.sampling(fringes)[1] * self.geometry.channels

    @cached_property
    def fringes(self) -> bool:
        return self._values(True) <= _FRINGE_VALUES and self._grid(True).rings <= MOST_RINGS

    @cached_property
    def grid(self) -> SphereGrid:
        """Large lenses get a coarser one, which still integrates their power exactly."""
        for turn in (GRID_TURN, 1.5, 2.2):
            if (values := self._values(self.fringes, turn)) <= _MOST_VALUES:
                return self._grid(self.fringes, turn)
        raise InputError(
            f"the design needs {values:,} points of direction, frequency and channel, and the "
            f'limit is {_MOST_VALUES:,}. Lower ‹bandwidth_hz›, or use ‹sidelobes› = "plane".',
            code="design_too_large",
        )

    @cached_property
    def live(self) -> list[int]:
        """A smooth beam uses one lens."""
        channels = np.arange(self.geometry.channels)
        used = (channels // self.geometry.feeds == self.centre) | (not self.request.smooth)
        return sorted(set(channels[used].tolist()) - set(self.request.dead))

    def _around(self, apart_deg: Angles, turn_deg: Angles) -> Complexes:
        """The voltages (direction, live channel) near the axis, without the fringes."""
        asked = self.request
        azimuth_deg, tilt_deg = angles_deg(
            around(asked.steer_deg, asked.tilt_deg, apart_deg, turn_deg)
        )
        return self.steered(azimuth_deg, np.array([asked.frequency_hz]), tilt_deg, phased=False)

    def _main_lobe(self) -> tuple[Programme, Forms]:
        """A programme with the gain, the main lobe and the nulls, and its shortfall in width."""
        programme, hpbw_deg = self.unit_gain(), self.request.hpbw_deg
        on_axis = self.wanted[None, self.live]
        # Each lens stays under a Gaussian of the width asked, with its part of the gain.
        widths, turn_deg = np.meshgrid([0.5, 1, 1.5], np.arange(0.0, 360, 45))
        widths, turn_deg = widths.ravel(), turn_deg.ravel()
        ceiling = 2 ** (-2 * widths**2) + CEILING_TOLERANCE
        near = self._around(widths * hpbw_deg, turn_deg)
        shares, ceilings = self.by_lens(programme, on_axis), np.outer(ceiling, on_axis)
        for part, limit in zip(
            self.by_lens(programme, near), self.by_lens(programme, ceilings), strict=True
        ):
            programme.each_within(part, limit)
        for share in shares[1:]:
            programme.zero(1j * share)
        shortfall = programme.new_bound()
        programme.each_within(programme.constants(0.0), shortfall)
        # The beam peaks on its axis, as far as its feeds can make it. Its width is that in azimuth.
        beside = self._around(hpbw_deg / 8, np.array([0.0, 90, 180, 270]))
        slopes = (beside[:2] - beside[2:])[: 2 if np.ptp(self.geometry.tilts_deg) else 1]
        pins = programme.times_weights(self._around(hpbw_deg / 2, np.array([0.0, 180])))
        # A width may fall short by the whole shortfall, but all else may miss by a quarter of it.
        middle = programme.constants(np.sqrt([0.5, 0.5])) - 0.375 * shortfall[[0, 0]]
        tolerance = programme.constants(PIN_TOLERANCE)
        programme.each_within((pins - middle).real, tolerance + 0.625 * shortfall)
        programme.each_within(programme.times_weights(slopes).real, tolerance + shortfall / 4)
        self.hold_nulls(programme)
        return programme, shortfall

    def least_loss_db(self, *, quick: bool = False) -> float:
        if not self.wanted.any():
            return math.inf
        programme = self._main_lobe()[0]
        weight = programme.minimise(self.noise(programme))
        return math.inf if weight is None else noise_cost_db(self.all_channels(weight), self.wanted)

    @cached_property
    def _voltages(self) -> Iq:
        return _on_grid(self.geometry, self.lens, self.grid, tuple(self.band_hz), self.fringes)

    @cached_property
    def _delays(self) -> Complexes:
        """The factors (frequency, live channel) of the steering delays."""
        path_m = self.geometry.lens_x_m * math.sin(math.radians(self.request.steer_deg))
        turn = np.outer(wavenumber(1.0) * self.band_hz, np.repeat(path_m, self.geometry.feeds))
        return np.asarray(np.exp(1j * turn * self.fringes)[:, self.live])

    def _power_root(self) -> Complexes:
        """R such that ‖R·w‖² is the mean of |response|² among the sidelobes, over the band."""
        edge_deg = SIDELOBE_WIDTHS * self.request.hpbw_deg
        shares = self.grid.shares * self.grid.beyond(self._model.axis, edge_deg)
        root = np.sqrt(shares / len(self.band_hz)).astype(np.float32)[:, None]
        form = np.zeros((len(self.live),) * 2, np.complex128)
        for voltages, delays in zip(self._voltages, self._delays, strict=True):
            weighted = voltages * root
            products = (weighted.conj().T @ weighted)[np.ix_(self.live, self.live)]
            form += products * np.outer(delays.conj(), delays)
        if not self.fringes:
            form *= np.equal.outer(self.owners, self.owners)
        # The products were summed in single precision.
        form += (1e-6 * form.diagonal().real.max() + 1e-30) * np.eye(len(form))
        return np.asarray(np.linalg.cholesky(form).conj().T)

    def _parts(self, weight: Complexes) -> Complexes:
        """The weights (live channel, part). Without the fringes, each lens is a part by itself."""
        if self.fringes:
            return weight[:, None]
        return np.asarray(weight[:, None] * np.equal.outer(self.owners, range(LENSES)))

    def _levels(self, vectors: Complexes, weight: Complexes) -> Floats:
        return np.asarray(np.abs(vectors @ self._parts(weight)).sum(axis=1))

    @cached_property
    def _outside(self) -> Mask:
        apart_deg = separation_deg(self.grid.vectors, self._model.axis)
        return apart_deg >= SIDELOBE_WIDTHS * self.request.hpbw_deg

    def _highest_lobes(self, weight: Complexes, edge: Complexes) -> tuple[Floats, Complexes]:
        """The levels of the highest lobes, and the voltages at their tops.

        `edge` holds the voltages on the circle where the sidelobes begin, which the grid misses.
        """
        parts, level = self._parts(weight), self._levels(edge, weight)
        tops = (level >= np.roll(level, 1)) & (level >= np.roll(level, -1))
        levels, vectors = [level[tops]], [edge[tops]]
        full = np.zeros((self.geometry.channels, parts.shape[1]), np.complex64)
        for voltages, delays in zip(self._voltages, self._delays, strict=True):
            full[self.live] = parts * delays[:, None]
            level = np.abs(voltages @ full).sum(axis=1)
            level = local_maxima(self.grid, level * self._outside)
            best = np.argpartition(-level, _LOBES_AT_ONCE)[:_LOBES_AT_ONCE]
            levels.append(level[best])
            vectors.append(voltages[best][:, self.live] * delays)
        order = np.argsort(-np.concatenate(levels), kind="stable")[:_LOBES_AT_ONCE]
        return np.concatenate(levels)[order], np.concatenate(vectors)[order]

    def lowest_sidelobes(self, loss_db: float) -> Complexes | None:
        programme, shortfall = self._main_lobe()
        noise = self.noise(programme)
        programme.each_within(noise, programme.constants(10 ** (loss_db / 20)))
        # The root of the sidelobes' power, over that of a Gaussian main lobe of the width asked.
        lobe = math.radians(self.request.hpbw_deg) ** 2 / (16 * math.log(2))
        root = self._power_root() / math.sqrt(lobe / len(set(self.owners)))
        power = programme.new_bound()
        programme.norm_within([programme.times_weights(root)], power)
        weight = programme.minimise(power + WIDTH_COST * shortfall)
        if weight is None or not self._outside.any():
            return weight if weight is None else self.all_channels(weight)
        most = programme.value(power) * 10 ** (POWER_MARGIN_DB / 20)
        programme.each_within(power, programme.constants(most))
        programme.each_within(shortfall, programme.constants(programme.value(shortfall) + 1e-4))

        azimuth_deg, tilt_deg = sidelobe_edge_deg(self._model, 90 / self.grid.rings)
        edge = self.steered(azimuth_deg, self.band_hz, tilt_deg, phased=self.fringes)
        leak, sidelobe, cost = (programme.new_bound() for _ in range(3))
        errors = np.resize(self.request.errors, self.geometry.channels)[self.live]
        programme.norm_within(
            [programme.times_weights(np.diag(errors * np.abs(edge).max(axis=0)))], leak
        )
        # In thousandths, as in the plane. The power settles what the highest lobe leaves open.
        terms = [sidelobe, 2 * leak, 0.05 * power, WORTHWHILE_LEVEL * noise]
        programme.norm_within([1e3 * term for term in terms], cost)
        held = np.zeros((0, len(self.live)), np.complex128)
        levels, vectors = self._highest_lobes(weight, edge)
        for _ in range(_MOST_ROUNDS):
            reached = self._levels(held, weight).max(initial=0)
            if levels[0] <= max(reached * _SETTLED, WORTHWHILE_LEVEL):
                break
            held, trial = np.vstack([held, vectors[levels > 0.8 * reached]]), programme.copy()
            self.hold_vectors(trial, held, sidelobe)
            if (better := trial.minimise(cost)) is None:
                break
            weight = better
            levels, vectors = self._highest_lobes(weight, edge)
        return self.all_channels(weight) if levels[0] < 10 ** (HIGHEST_SIDELOBE_DB / 20) else None
