"""The cone programme behind a `designed` beam. docs/methods.md states it.

Where the fringes are too many to list, as with lenses far apart or a wide band, no lens can cancel
another's sidelobes anyway. Each is then held down by itself, which holds whatever the fringes do,
and a smooth beam uses one lens alone.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsp.arrays import Complexes, Floats, Ints
from dsp.errors import InputError
from dsp.geometry import SPEED_OF_LIGHT_M_S, Angles, Geometry
from dsp.manifold.figures import SIDELOBE_WIDTHS, noise_cost_db
from dsp.manifold.lens import IdealLens, Lens
from dsp.manifold.response import fringe_ripple, lens_ripple, manifold
from dsp.methods.cones import Forms, Programme
from dsp.methods.design_request import (
    DesignRequest,
    bell,
    nearest_feed_deg,
    phase_centre,
    pruned,
    wanted_voltages,
)

SMOOTH_TOLERANCE = 0.05
ENVELOPE_TOLERANCE = 0.15
NULL_DEPTH = 1e-4
# A design is refused above the first level. The least loss of SNR is quoted at the second.
HIGHEST_SIDELOBE_DB = -10
USEFUL_SIDELOBE_DB = -15
# No array holds a level of −90 dB, so no SNR is spent on going below it.
WORTHWHILE_LEVEL = 3e-5
# The most that any term of the response turns between neighbours on the grid, in radians.
GRID_TURN = 0.9
LENS_GRID_TURN = 0.5
NARROW_TURN = 0.01
# Limits on azimuths × frequencies × channels: for following the fringes, and for any design.
FRINGE_POINTS = 50_000
LARGEST_POINTS = 3_000_000


def _between(low: float, high: float, step: float) -> Floats:
    return np.linspace(low, high, math.ceil((high - low) / step) + 1 if high >= low else 0)


@dataclass(frozen=True)
class Problem:
    geometry: Geometry
    lens: Lens
    request: DesignRequest

    @cached_property
    def wanted(self) -> Complexes:
        return wanted_voltages(self.geometry, self.lens, self.request)

    @cached_property
    def live(self) -> list[int]:
        """The channels that may have weight."""
        channels = range(self.geometry.channels)
        if self.request.smooth and not self.fringes:
            channels = channels[self.centre * self.geometry.feeds :][: self.geometry.feeds]
        return sorted(set(channels) - set(self.request.dead))

    @cached_property
    def owners(self) -> Ints:
        """The lens of each of those channels."""
        return np.array(self.live, np.int64) // self.geometry.feeds

    @cached_property
    def centre(self) -> int:
        return phase_centre(self.wanted)

    @property
    def ideal(self) -> bool:
        return isinstance(self.lens, IdealLens)

    @cached_property
    def ripple(self) -> float:
        top_hz = self.request.frequency_hz + self.request.bandwidth_hz / 2
        return lens_ripple(self.geometry, self.lens, top_hz)

    def sampling(self, fringes: bool) -> tuple[float, int]:
        """The grid's step of azimuth, and its number of frequencies."""
        request = self.request
        outer = fringe_ripple(self.geometry, request.frequency_hz) if fringes else 0.0
        turn = GRID_TURN if fringes else LENS_GRID_TURN
        reach = 1 + abs(math.sin(math.radians(request.steer_deg)))
        across = (self.ripple + outer * reach) * request.bandwidth_hz / request.frequency_hz
        step_deg = math.degrees(turn / max(self.ripple + outer, 10))
        # What is nearly linear across the band is greatest at an edge, so two edges can do.
        return step_deg, 1 + math.ceil(across / turn) if across > NARROW_TURN else 1

    def _points(self, fringes: bool) -> float:
        step_deg, frequencies = self.sampling(fringes)
        each = self.geometry.channels * (1 if self.ideal else 180 / step_deg)
        return each * frequencies

    @cached_property
    def fringes(self) -> bool:
        """Whether the grid follows the fringes."""
        return self._points(True) <= FRINGE_POINTS

    @cached_property
    def band_hz(self) -> Floats:
        # The solver's work on each point grows with the feeds.
        largest = min(LARGEST_POINTS, 100 * LARGEST_POINTS // self.geometry.feeds)
        if self._points(self.fringes) > largest:
            raise InputError(
                f"the design needs {self._points(False):,.0f} points of azimuth, frequency and "
                f"channel, and the limit is {largest:,}. Lower ‹bandwidth_hz›, or check "
                "the lens's diameter.",
                code="design_too_large",
            )
        count = self.sampling(self.fringes)[1]
        places = np.linspace(-0.5, 0.5, count) if count > 1 else np.zeros(1)
        return self.request.frequency_hz + places * self.request.bandwidth_hz

    @cached_property
    def azimuths_deg(self) -> tuple[Floats, Floats]:
        """The grid of the main lobe, and that of the sidelobes."""
        steer_deg, hpbw_deg = self.request.steer_deg, self.request.hpbw_deg
        low, high = (steer_deg + side * SIDELOBE_WIDTHS * hpbw_deg for side in (-1, 1))
        if self.ideal:
            # This model tells nothing apart within a feed's cell, so the feeds are the grid. One
            # whose cell reaches into the sidelobes counts among them.
            feeds = np.array(self.geometry.feed_angles_deg)
            edges = np.concatenate([[-90], (feeds[1:] + feeds[:-1]) / 2, [90]])
            outside = ((edges[:-1] < low) | (edges[1:] > high)) & (self.wanted[: len(feeds)] == 0)
            return feeds[(feeds > low) & (feeds < high)], feeds[outside]
        step_deg = self.sampling(self.fringes)[0]
        main = _between(max(low, -90), min(high, 90), min(step_deg, hpbw_deg / 6))
        return main, np.concatenate([_between(-90, low, step_deg), _between(high, 90, step_deg)])

    def staggered_deg(self) -> Floats:
        """The sidelobes' grid for every other frequency. Half a step along, it fills the gaps."""
        side_deg = self.azimuths_deg[1]
        if self.ideal:
            return side_deg
        halves = (
            side_deg[side_deg < self.request.steer_deg],
            side_deg[side_deg > self.request.steer_deg],
        )
        return np.concatenate([[*h[:1], *(h[1:] + h[:-1]) / 2, *h[-1:]] for h in halves])

    def steered(
        self, azimuth_deg: Floats, band_hz: Floats, tilt_deg: Angles | None = None, *, phased: bool
    ) -> Complexes:
        """The manifold (frequency and azimuth, live channel) after the steering delays.

        The tilt is by default the beam's. Without `phased`, the lenses stand in one place.
        """
        geometry, lens = self.geometry, self.lens
        tilt_deg = self.request.tilt_deg if tilt_deg is None else tilt_deg
        if phased:
            # The steering delays, counted from the wave's arrival at the phase centre.
            sine, x_m = math.sin(math.radians(self.request.steer_deg)), geometry.lens_x_m
            centre_m = x_m[self.centre] * (np.sin(np.radians(azimuth_deg)) - sine)
            ahead_s = (
                np.add.outer(centre_m, np.repeat(x_m * sine, geometry.feeds)) / SPEED_OF_LIGHT_M_S
            )
            each = [
                manifold(geometry, lens, azimuth_deg, f, tilt_deg=tilt_deg)
                * np.exp(2j * np.pi * f * ahead_s)
                for f in band_hz
            ]
        else:
            each = [lens.voltages(geometry, azimuth_deg, f, tilt_deg) for f in band_hz]
        return np.asarray(np.concatenate(each)[:, self.live])

    def by_lens(self, programme: Programme, vectors: Complexes) -> list[Forms]:
        """The part of the response that comes from each lens in use."""
        owners = self.owners
        return [programme.times_weights(vectors * (owners == lens)) for lens in np.unique(owners)]

    def hold_vectors(self, programme: Programme, vectors: Complexes, limit: Forms) -> None:
        whole = self.fringes
        parts = [programme.times_weights(vectors)] if whole else self.by_lens(programme, vectors)
        programme.sum_within(parts, limit)

    def hold_down(
        self,
        programme: Programme,
        azimuth_deg: Floats,
        band_hz: Floats,
        limit: Forms,
        tilt_deg: Angles | None = None,
    ) -> None:
        if azimuth_deg.size and band_hz.size:
            vectors = self.steered(azimuth_deg, band_hz, tilt_deg, phased=self.fringes)
            self.hold_vectors(programme, vectors, limit)

    def bell(self, azimuth_deg: Floats) -> Floats:
        return bell(self.geometry, self.lens, self.request, azimuth_deg)

    def half_power_deg(self) -> Floats:
        """Where the response is pinned to the bell, so that its width is the one asked."""
        points = self.request.steer_deg + np.array([-0.5, 0.5]) * self.request.hpbw_deg
        if not self.ideal:
            return np.asarray(points[np.abs(points) < 90])
        feeds = np.setdiff1d(*self.azimuths_deg)
        lit_deg = nearest_feed_deg(self.geometry, self.request)
        return np.asarray(feeds[(self.bell(feeds) > 0.4) & (feeds != lit_deg)])

    def unit_gain(self) -> Programme:
        programme = Programme(len(self.live), bounds=12)
        gain = programme.times_weights(self.wanted[None, self.live])
        programme.zero(gain - programme.constants(1.0))
        programme.zero(1j * gain)
        return programme

    def hold_nulls(self, programme: Programme) -> None:
        azimuth_deg, tilt_deg = self.request.nulls
        depth = programme.constants(NULL_DEPTH)
        self.hold_down(programme, azimuth_deg, self.band_hz, depth, tilt_deg)

    def main_lobe(self) -> Programme:
        """A programme with all that the request fixes: the gain, the main lobe and the nulls."""
        request, main_deg = self.request, self.azimuths_deg[0]
        programme, on_axis = self.unit_gain(), self.wanted[None, self.live]
        shape = np.tile(self.bell(main_deg), len(self.band_hz))
        # On the side of a close null, the bell's skirt is only a ceiling.
        skirt = np.zeros(len(shape), bool)
        for null in (np.array(request.nulls_deg) - request.steer_deg) / request.hpbw_deg:
            if request.smooth and abs(null) < SIDELOBE_WIDTHS:
                outward = (main_deg - request.steer_deg) * np.sign(null) / request.hpbw_deg
                skirt |= np.tile(outward > 0.6, len(self.band_hz))
        # With one feed on each lens, the fringes' envelope can only be that of the feed.
        shaped = request.smooth or np.bincount(self.owners).max() > 1
        vectors = self.steered(main_deg, self.band_hz, phased=request.smooth)
        departures = vectors - np.outer(shape * ~skirt, on_axis)
        if request.smooth:
            tolerance = programme.constants(SMOOTH_TOLERANCE + shape * skirt)
            programme.each_within(programme.times_weights(departures), tolerance)
        else:
            # Each lens forms the bell by itself, so the fringes lie under it and peak on the axis.
            shares = self.by_lens(programme, on_axis)
            for departure, share in zip(self.by_lens(programme, departures), shares, strict=True):
                programme.each_within(departure, (ENVELOPE_TOLERANCE if shaped else 1) * share)
        if shaped:
            pins_deg = self.half_power_deg()
            pins = self.steered(pins_deg, np.array([request.frequency_hz]), phased=request.smooth)
            programme.zero(programme.times_weights(pins) - programme.constants(self.bell(pins_deg)))
            if request.smooth:
                programme.zero(1j * programme.times_weights(pins))
        self.hold_nulls(programme)
        return programme

    def noise(self, programme: Programme) -> Forms:
        """A bound on ‖w‖, in units of the matched sum's."""
        bound = programme.new_bound()
        scaled = np.eye(len(self.live), dtype=np.complex128) * np.linalg.norm(self.wanted)
        programme.norm_within([programme.times_weights(scaled)], bound)
        return bound

    def leak(self, programme: Programme) -> Forms:
        """A bound on the RMS response that the channels' errors add among the sidelobes."""
        bound, side_deg = programme.new_bound(), self.azimuths_deg[1]
        if not (any(self.request.errors) and side_deg.size):
            programme.zero(bound)
            return bound
        # It falls away from the beam, so the nearest sidelobes on either side stand for all.
        distance_deg = side_deg - self.request.steer_deg
        reach_deg = math.degrees(4 / self.ripple) if self.ripple else 0.0
        probes_deg = [
            self.request.steer_deg + way * (np.abs(distance_deg).min() + part * reach_deg)
            for way in (-1, 1)
            for part in (0, 0.5, 1, 1.5)
        ]
        inside_deg = np.array([probe for probe in probes_deg if abs(probe) <= 90])
        errors = np.array(self.request.errors)[self.live]
        for probe in self.steered(inside_deg, np.array([self.request.frequency_hz]), phased=False):
            programme.norm_within([programme.times_weights(np.diag(errors * probe))], bound)
        return bound

    def all_channels(self, weight: Complexes) -> Complexes:
        full = np.zeros(self.geometry.channels, np.complex128)
        full[self.live] = pruned(weight)
        return full

    def least_loss_db(self, *, quick: bool = False) -> float:
        """The SNR that any useful beam of this kind gives up; infinite if there is none.

        A `quick` answer looks at no sidelobes, and so may be too low.
        """
        if not self.wanted.any():
            return math.inf
        programme = self.main_lobe()
        if not quick:
            useful = programme.constants(10 ** (USEFUL_SIDELOBE_DB / 20))
            side_deg = self.azimuths_deg[1][:: 1 if self.ideal else 2]
            self.hold_down(programme, side_deg, np.array([self.request.frequency_hz]), useful)
        weight = programme.minimise(self.noise(programme))
        return math.inf if weight is None else noise_cost_db(self.all_channels(weight), self.wanted)

    def lowest_sidelobes(self, loss_db: float) -> Complexes | None:
        """The weights (channel,) to follow the steering delays, or None if there are none."""
        programme = self.main_lobe()
        noise, leak = self.noise(programme), self.leak(programme)
        sidelobe, cost = programme.new_bound(), programme.new_bound()
        programme.each_within(noise, programme.constants(10 ** (loss_db / 20)))
        programme.each_within(sidelobe, programme.constants(10 ** (HIGHEST_SIDELOBE_DB / 20)))
        self.hold_down(programme, self.azimuths_deg[1], self.band_hz[::2], sidelobe)
        self.hold_down(programme, self.staggered_deg(), self.band_hz[1::2], sidelobe)
        # In thousandths, which is the size at which the solver's tolerances resolve it.
        terms = [sidelobe, 2 * leak, WORTHWHILE_LEVEL * noise]
        programme.norm_within([1e3 * term for term in terms], cost)
        weight = programme.minimise(cost)
        return None if weight is None else self.all_channels(weight)
