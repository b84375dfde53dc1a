"""The `wave` lens model: three Luneburg spheres that scatter onto each other, solved exactly.

spheres.py holds the solver. This module caches its solutions in a form that is quick to
evaluate, and imports it, with scipy, only when there is something to solve.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from dsp.geometry import LENSES, SPEED_OF_LIGHT_M_S, Angles, Geometry, parallax, roll, wavenumber

if TYPE_CHECKING:
    from dsp.manifold.spheres import Spheres

USUAL_SHELLS = 10
MOST_SHELLS = 1000
MOST_WAVELENGTHS = 100
"""Across one lens. The solver's work grows with the fourth power of this."""
FEWEST_WAVELENGTHS = 0.01

# Far sources are solved for on a fixed grid of frequencies, and interpolated between them. From
# one to the next, a path of one diameter turns by at most this many radians.
_GRID_TURN = 0.04
_AZIMUTHS_AT_ONCE = 1024
_VALUES_AT_ONCE = 1 << 19
# Of one solution over the sphere, which then takes 400 MB. Three are needed for one frequency.
_MOST_VALUES = 25_000_000


@dataclass(frozen=True)
class BuildingErrors:
    """How an array departs from its drawings. An empty tuple is no error."""

    permittivity: tuple[float, ...] = ()
    """Relative, for each lens and each of its shells from the centre outward."""
    feed_deg: tuple[float, ...] = ()
    """For each channel, added to the azimuth that its feed looks at."""
    coupling: tuple[complex, ...] = ()
    """For each lens and each of `Geometry.neighbours`, the voltage that either gives the other."""
    cable_deg: tuple[float, ...] = ()
    """For each channel, the phase of the cable that follows its feed."""
    tilt_deg: tuple[float, ...] = ()
    """For each channel, added to the tilt that its feed looks at."""


@dataclass(frozen=True)
class WaveLens:
    """Shell i of S, from 1, ends at R·√(i/S) and has the permittivity 2 − (i − ½)/S.

    Voltages are in units of `focus`. As in the other models, a lens without neighbours then gives
    1 on a feed's axis at every frequency.
    """

    diameter_m: float
    shells: int = USUAL_SHELLS
    errors: BuildingErrors = BuildingErrors()

    def check(self, frequency_hz: float) -> None:
        """Refuse a size that cannot be solved."""
        wavelengths = self.diameter_m * frequency_hz / SPEED_OF_LIGHT_M_S
        if not FEWEST_WAVELENGTHS <= wavelengths <= MOST_WAVELENGTHS:
            raise InputError(
                f"at {frequency_hz / 1e6:.7g} MHz a lens of {self.diameter_m:g} m is "
                f"{wavelengths:.4g} wavelengths across, and the wave model solves "
                f"{FEWEST_WAVELENGTHS} to {MOST_WAVELENGTHS}. Check diameter_m and the "
                'frequency, or use model = "aperture".',
                code="lens_size_unsolvable",
            )

    def focus(self, frequency_hz: float) -> complex:
        """The voltage on a feed's axis, for a wave of 1 at the centre of a flawless, lone lens."""
        from dsp.manifold.spheres import lone_focus

        return lone_focus(wavenumber(frequency_hz) * self.diameter_m / 2, self.permittivity())

    def voltages(
        self, geometry: Geometry, azimuth_deg: Floats, frequency_hz: float, tilt_deg: Angles = 0.0
    ) -> Complexes:
        self.check(frequency_hz)
        if any(self.errors.tilt_deg) or not geometry.in_plane(tilt_deg):
            return self._off_plane(geometry, azimuth_deg, frequency_hz, tilt_deg)
        series = _plane_series(self, geometry, float(frequency_hz))
        top, x = series.shape[1] // 2, wavenumber(frequency_hz) * geometry.lens_x_m
        voltages = np.empty((len(azimuth_deg), LENSES, geometry.feeds), np.complex128)
        for first in range(0, len(azimuth_deg), _AZIMUTHS_AT_ONCE):
            some = slice(first, first + _AZIMUTHS_AT_ONCE)
            azimuth = np.radians(azimuth_deg[some])
            harmonics = np.vander(np.exp(1j * azimuth), 2 * top + 1, increasing=True)
            arrival = np.exp(-1j * np.outer(x, np.sin(azimuth)))[:, :, None]
            total = (arrival * (harmonics @ series)).sum(axis=0)
            to_own_centre = (arrival * np.exp(1j * top * azimuth)[:, None]).conj().swapaxes(0, 1)
            voltages[some] = total.reshape(-1, LENSES, geometry.feeds) * to_own_centre
        return voltages.reshape(-1, geometry.channels)

    def _off_plane(
        self, geometry: Geometry, azimuth_deg: Floats, frequency_hz: float, tilt_deg: Angles
    ) -> Complexes:
        """Σ_m G_m(θ) · cos m(φ − φ_feed), with the rolls φ about the line of lenses.

        The work lies in G_m, so directions that share an azimuth are much cheaper.
        """
        series = _sphere_series(self, geometry, float(frequency_hz))
        size, x = series.shape[2], wavenumber(frequency_hz) * geometry.lens_x_m
        orders, rolls = np.arange(series.shape[3] * 2), roll(azimuth_deg, tilt_deg)
        own = np.exp(1j * np.outer(_feed_rolls(self, geometry), orders)).view(np.float64).T
        distinct_deg, ring, counts = np.unique(azimuth_deg, return_inverse=True, return_counts=True)
        members = np.split(np.argsort(ring), np.cumsum(counts))
        voltages = np.empty((len(azimuth_deg), geometry.channels), np.complex128)
        at_once = _VALUES_AT_ONCE // own.size + 1
        for first in range(0, len(distinct_deg), at_once):
            azimuth = np.radians(distinct_deg[first : first + at_once])
            arrival = np.exp(-1j * np.outer(np.sin(azimuth), x))
            basis = arrival[:, :, None] * _polar_basis(azimuth, size)[:, :, None]
            parts = basis.reshape(2, len(azimuth), -1) @ series.reshape(2, LENSES * size, -1)
            by_order = parts.reshape(2, len(azimuth), -1, geometry.channels).transpose(1, 2, 0, 3)
            by_order = by_order.reshape(len(azimuth), len(orders), -1).repeat(2, axis=1) * own
            by_order *= np.repeat(arrival.conj(), geometry.feeds, axis=1)[:, None]
            for terms, rows in zip(by_order, members[first:], strict=False):
                turns = np.vander(np.exp(1j * rolls[rows]), len(orders), increasing=True)
                voltages[rows] = (turns.view(np.float64) @ terms.view(np.float64)).view(complex)
        return _wired(self, geometry, voltages.T).T

    def near_voltages(
        self,
        geometry: Geometry,
        azimuth_deg: Floats,
        frequency_hz: float,
        distance_m: float,
        tilt_deg: Angles = 0.0,
    ) -> Complexes:
        """Voltages (direction, channel) for a point source, of amplitude 1 and phase 0 at A2."""
        from dsp.manifold.spheres import curvature, legendre

        self.check(frequency_hz)
        seen, k = parallax(geometry, azimuth_deg, distance_m), wavenumber(frequency_hz)
        if seen.range_m.min(initial=math.inf) < self.diameter_m:
            raise InputError(
                f"a source {distance_m:g} m from A2 comes within one diameter of a lens's centre. "
                f"Move it beyond {max(geometry.spacing_m) + self.diameter_m:g} m.",
                code="source_too_near",
            )
        orders = _sensitivities(self, geometry, float(frequency_hz))
        top = len(orders) - 1
        incident = curvature(top, k * seen.range_m.T.ravel())
        incident *= (distance_m / seen.range_m * np.exp(-1j * k * seen.further_m)).T.ravel()
        voltages = np.zeros((geometry.channels, len(azimuth_deg)), np.complex128)
        turn = np.subtract.outer(_feed_rolls(self, geometry), roll(azimuth_deg, tilt_deg))
        for m, functions in enumerate(legendre(top, seen.azimuth_deg.T.ravel())):
            modes = (incident[m:] * functions).reshape(len(functions), LENSES, -1)
            voltages += (orders[m] @ modes.swapaxes(0, 1)).sum(axis=0) * np.cos(m * turn)
        return _wired(self, geometry, voltages).T / self.focus(frequency_hz)

    def permittivity(self) -> Floats:
        """Of each shell as drawn, from the centre outward."""
        return 2 - (np.arange(self.shells) + 0.5) / self.shells


def _spheres(lens: WaveLens, geometry: Geometry, frequency_hz: float) -> "Spheres":
    from dsp.manifold.spheres import Spheres

    k, errors = wavenumber(frequency_hz), lens.errors
    return Spheres(
        k * lens.diameter_m / 2,
        k * geometry.lens_x_m,
        lens.permittivity() * (1 + np.resize(errors.permittivity, (LENSES, lens.shells))),
        geometry.feed_angles_deg + np.resize(errors.feed_deg, (LENSES, geometry.feeds)),
    )


def _feed_rolls(lens: WaveLens, geometry: Geometry) -> Floats:
    """Each channel's roll about the line of lenses. The solution does not depend on it."""
    errors, shape = lens.errors, (LENSES, geometry.feeds)
    azimuth_deg = geometry.feed_angles_deg + np.resize(errors.feed_deg, shape)
    return roll(azimuth_deg, geometry.tilts_deg + np.resize(errors.tilt_deg, shape)).ravel()


def _wired(lens: WaveLens, geometry: Geometry, voltages: Complexes) -> Complexes:
    """Voltages (channel, anything) after the coupling between feeds, and the cables."""
    errors = lens.errors
    if not (errors.coupling or errors.cable_deg):
        return np.ascontiguousarray(voltages)
    one, other = geometry.neighbours.T
    mixing = np.tile(np.eye(geometry.feeds, dtype=np.complex128), (LENSES, 1, 1))
    mixing[:, one, other] = mixing[:, other, one] = np.resize(errors.coupling, (LENSES, len(one)))
    mixing *= np.exp(1j * np.radians(np.resize(errors.cable_deg, (LENSES, geometry.feeds, 1))))
    return np.asarray(mixing @ voltages.reshape(LENSES, geometry.feeds, -1)).reshape(voltages.shape)


@lru_cache(maxsize=4)
def _sensitivities(lens: WaveLens, geometry: Geometry, frequency_hz: float) -> list[Complexes]:
    from dsp.manifold.spheres import sensitivities

    return list(sensitivities(_spheres(lens, geometry, frequency_hz)))


def _crossing(geometry: Geometry, frequency_hz: float) -> Complexes:
    """The phase (lens, 1, channel) of the straight path from each lens to each channel's own."""
    x_m = geometry.lens_x_m
    path_m = np.abs(x_m[:, None, None] - np.repeat(x_m, geometry.feeds))
    return np.asarray(np.exp(-1j * wavenumber(frequency_hz) * path_m))


@lru_cache(maxsize=64)
def _solve_plane(lens: WaveLens, geometry: Geometry, frequency_hz: float) -> Complexes:
    """What a plane wave gives the channels by way of each lens, as (lens, harmonic, channel).

    Each is a Fourier series in azimuth, exactly, with harmonics from −L to L for the highest
    degree L. `_crossing` is taken out, so that what is left changes slowly with frequency.
    """
    from dsp.manifold.spheres import highest_degree, legendre, sensitivities

    spheres = _spheres(lens, geometry, frequency_hz)
    top = highest_degree(spheres.radius)
    circle_deg = np.linspace(0, 360, 2 * top + 1, endpoint=False)
    sampled = np.zeros((LENSES, geometry.channels, len(circle_deg)), np.complex128)
    for order, functions in zip(sensitivities(spheres), legendre(top, circle_deg), strict=True):
        sampled += np.ascontiguousarray(order.real) @ functions
        sampled += 1j * (np.ascontiguousarray(order.imag) @ functions)
    series = np.fft.fftshift(np.fft.fft(sampled, norm="forward"), axes=2)
    series = _wired(lens, geometry, series.swapaxes(0, 1)).transpose(1, 2, 0)
    return np.asarray(series / (lens.focus(frequency_hz) * _crossing(geometry, frequency_hz)))


def _polar_basis(azimuth: Floats, size: int) -> Floats:
    """cos nα and sin nα, as (2, azimuth, n), of the angle α from the line of lenses."""
    angle = np.outer(np.pi / 2 - azimuth, np.arange(size))
    return np.stack([np.cos(angle), np.sin(angle)])


@lru_cache(maxsize=8)
def _solve_sphere(lens: WaveLens, geometry: Geometry, frequency_hz: float) -> Complexes:
    """The same for each order m = 2i + parity apart, as (lens, n, parity, i, channel).

    Even orders are series in cos nα, and odd ones in sin nα. Coupling and cables are left out.
    """
    from dsp.manifold.spheres import highest_degree, legendre, sensitivities

    spheres = _spheres(lens, geometry, frequency_hz)
    top = highest_degree(spheres.radius)
    if LENSES * top**2 * geometry.channels > _MOST_VALUES:
        raise InputError(
            f"the wave model of {geometry.channels} channels on lenses of this size needs too "
            'much memory out of the plane. Use model = "aperture", or fewer feeds.',
            code="lens_size_unsolvable",
        )
    circle = np.linspace(0, 2 * np.pi, 2 * top + 1, endpoint=False)
    analysis = _polar_basis(circle, top + 1) * np.r_[1, [2] * top] / len(circle)
    series = np.zeros((LENSES, top + 1, 2, top // 2 + 1, geometry.channels), np.complex128)
    orders = zip(sensitivities(spheres), legendre(top, np.degrees(circle)), strict=True)
    for m, (order, functions) in enumerate(orders):
        series[:, :, m % 2, m // 2] = (order @ (functions @ analysis[m % 2])).swapaxes(1, 2)
    series /= lens.focus(frequency_hz) * _crossing(geometry, frequency_hz)[:, None, None]
    return series


def _nodes(
    solve: Callable[[WaveLens, Geometry, float], Complexes],
    lens: WaveLens,
    geometry: Geometry,
    frequency_hz: float,
) -> list[tuple[Complexes, float]]:
    """The three nearest solutions on a fixed grid, and their shares in a parabola through them."""
    octave_hz = 2.0 ** math.floor(math.log2(frequency_hz))
    step_hz = min(_GRID_TURN / (wavenumber(1.0) * lens.diameter_m), octave_hz / 256)
    nearest = round(frequency_hz / step_hz)
    x = frequency_hz / step_hz - nearest
    shares = {-1: x * (x - 1) / 2, 0: 1 - x * x, 1: x * (x + 1) / 2}
    return [(solve(lens, geometry, (nearest + n) * step_hz), share) for n, share in shares.items()]


@lru_cache(maxsize=16)
def _plane_series(lens: WaveLens, geometry: Geometry, frequency_hz: float) -> Complexes:
    nodes = _nodes(_solve_plane, lens, geometry, frequency_hz)
    total: Complexes = np.zeros_like(nodes[-1][0])
    for series, share in nodes:
        spare = (total.shape[1] - series.shape[1]) // 2
        total[:, spare : total.shape[1] - spare] += share * series
    return total * _crossing(geometry, frequency_hz)


@lru_cache(maxsize=6)
def _sphere_series(lens: WaveLens, geometry: Geometry, frequency_hz: float) -> Complexes:
    """As (parity, lens, n, i, channel)."""
    nodes = _nodes(_solve_sphere, lens, geometry, frequency_hz)
    total: Complexes = np.zeros_like(nodes[-1][0])
    for series, share in nodes:
        total[tuple(map(slice, series.shape))] += share * series
    total *= _crossing(geometry, frequency_hz)[:, None, None]
    return np.ascontiguousarray(total.transpose(2, 0, 1, 3, 4))
