"""The lens model that a survey measured.

A survey is one cut, in the plane of the lenses. Out of that plane it corrects the `wave` model.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import legendre

from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from dsp.geometry import (
    LENSES,
    SPEED_OF_LIGHT_M_S,
    Angles,
    Geometry,
    rightward,
    unit_vectors,
    wavenumber,
)
from dsp.manifold.lens import ApertureLens, Lens
from dsp.manifold.modes import lens_phasors, phasors
from dsp.manifold.wave_lens import MOST_WAVELENGTHS, WaveLens

# Two patterns are interpolated where they lie within this many times `valid_offset_hz`.
INTERPOLATED = 8
# Azimuths × modes at a time.
_CHUNK = 1 << 18
# The RMS that is expected of each correction to the model: of a channel's gain, of a neighbour's
# share in it, and of its feed's place in radians.
_GAIN, _COUPLING, _MISPLACEMENT = 1.0, 0.05, 0.005
# The same for each degree of a round pattern, shared and a feed's own, and for all that is left.
_ROUND, _OWN_ROUND, _UNEXPLAINED = 0.1, 0.01, 0.01


def valid_offset_hz(geometry: Geometry) -> float:
    """How far from its own frequency a measured pattern holds.

    Over this offset, a wave that one lens scatters along the whole array turns by 9°.
    """
    return SPEED_OF_LIGHT_M_S / (40 * sum(geometry.spacing_m))


@dataclass(frozen=True, eq=False)
class SurveyedLens:
    """Each channel's own pattern, at one or more frequencies.

    Two neighbouring frequencies that are close enough are interpolated. Elsewhere each lens keeps
    the pattern of the nearest one, and only the paths between the lenses follow the frequency.
    """

    frequencies_hz: tuple[float, ...]
    """Ascending."""
    modes: tuple[Complexes, ...]
    """For each frequency, the far-field manifold as in `dsp.manifold.modes`."""
    diameter_m: float

    @cached_property
    def _digest(self) -> bytes:
        parts = [np.array([self.diameter_m, *self.frequencies_hz]), *self.modes]
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SurveyedLens) and self._digest == other._digest

    def _pattern(
        self, geometry: Geometry, azimuth_deg: Floats, tilt_deg: Angles, number: int
    ) -> Complexes:
        if not np.any(tilt_deg):
            return self.cut(geometry, azimuth_deg, number)
        fitted = _fitted_model(self, geometry, number)
        distinct_deg, ring = np.unique(azimuth_deg, return_inverse=True)
        rest = self.cut(geometry, distinct_deg, number) - fitted.voltages(distinct_deg, 0.0)
        # What the model cannot explain fades out of the plane as the beam of one lens does.
        up = unit_vectors(azimuth_deg, tilt_deg)[:, 2:]
        fade = np.exp(-((fitted.radius * up) ** 2) / 8)
        return np.asarray(fitted.voltages(azimuth_deg, tilt_deg) + fade * rest[ring])

    def cut(self, geometry: Geometry, azimuth_deg: Floats, number: int) -> Complexes:
        """The voltages as they were measured at one of the frequencies."""
        modes = self.modes[number]
        chunks = np.array_split(azimuth_deg, len(azimuth_deg) * len(modes) // _CHUNK + 1)
        about_a2 = np.concatenate([phasors(chunk, len(modes)) @ modes for chunk in chunks])
        return about_a2 / lens_phasors(geometry, azimuth_deg, self.frequencies_hz[number])

    def _turn(self, above: int) -> Floats:
        """Each channel's change of phase from the frequency before, as unequal cables cause it."""
        low, high = self.modes[above - 1], self.modes[above]
        shared = min(len(low), len(high))
        low, high = (m[(len(m) - shared) // 2 :][:shared] for m in (low, high))
        products = np.sum(low.conj() * high, axis=0)
        # Each survey has an arbitrary phase of its own, about which the channels' are unwrapped.
        common = np.angle(products.sum())
        return np.asarray(common + np.angle(products * np.exp(-1j * common)))

    def voltages(
        self, geometry: Geometry, azimuth_deg: Floats, frequency_hz: float, tilt_deg: Angles = 0.0
    ) -> Complexes:
        if self.modes[0].shape[1] != geometry.channels:
            raise InputError(
                f"The survey has {self.modes[0].shape[1]} channels and the array has "
                f"{geometry.channels}. Give the survey that was measured on this array.",
                code="survey_mismatch",
            )
        known_hz = np.array(self.frequencies_hz)
        above = int(np.searchsorted(known_hz, frequency_hz))
        gap_hz = known_hz[above] - known_hz[above - 1] if 0 < above < len(known_hz) else np.inf
        if gap_hz > INTERPOLATED * valid_offset_hz(geometry):
            nearest = int(np.abs(known_hz - frequency_hz).argmin())
            return self._pattern(geometry, azimuth_deg, tilt_deg, nearest)
        share, turn = (frequency_hz - known_hz[above - 1]) / gap_hz, self._turn(above)
        low, high = (self._pattern(geometry, azimuth_deg, tilt_deg, n) for n in (above - 1, above))
        blend = (1 - share) * low + share * high * np.exp(-1j * turn)
        return np.asarray(blend * np.exp(1j * share * turn))


class _FittedModel:
    """The `wave` model, with the building errors that one cut shows.

    Each channel is a mixture of its lens's feeds, plus the slopes of its pattern, which a misplaced
    feed gives, plus a round pattern about its own axis, which errors of permittivity give. All
    feeds of a lens share most of that round pattern.
    """

    def __init__(self, surveyed: SurveyedLens, geometry: Geometry, number: int) -> None:
        from dsp.manifold.spheres import lone_pattern

        self._geometry, self._frequency_hz = geometry, surveyed.frequencies_hz[number]
        wave = WaveLens(surveyed.diameter_m)
        self.radius = wavenumber(self._frequency_hz) * wave.diameter_m / 2
        """In radians."""
        solvable = self.radius / np.pi <= MOST_WAVELENGTHS
        self._model: Lens = wave if solvable else ApertureLens(wave.diameter_m)
        lone = lone_pattern(self.radius, wave.permittivity())
        self._lone = lone / lone.sum()
        self._mixing = np.zeros((geometry.channels, geometry.channels), np.complex128)
        self._terms = np.zeros((len(lone) + 2, geometry.channels), np.complex128)
        azimuth_deg = np.linspace(-90, 90, 4 * len(lone))
        model = self._model.voltages(geometry, azimuth_deg, self._frequency_hz)
        measured = surveyed.cut(geometry, azimuth_deg, number)
        shapes = list(self._shapes(azimuth_deg, 0.0))
        for lens in range(LENSES):
            own = slice(lens * geometry.feeds, (lens + 1) * geometry.feeds)
            self._mixing[own, own], self._terms[:, own] = self._fit(
                model[:, own], shapes, measured[:, own]
            )

    def _shapes(self, azimuth_deg: Floats, tilt_deg: Angles) -> Iterator[Complexes]:
        """For each feed, (direction, term): its slopes to the right and up, and each degree."""
        geometry, vectors = self._geometry, unit_vectors(azimuth_deg, tilt_deg)
        rights = rightward(np.array(geometry.feed_angles_deg), geometry.tilts_deg)
        for axis, right in zip(geometry.feed_vectors, rights, strict=True):
            degrees = legendre.legvander(vectors @ axis, len(self._lone) - 1)
            slope = degrees[:, :-1] @ legendre.legder(self._lone)
            across = vectors @ np.column_stack([right, np.cross(axis, right)])
            yield np.hstack([across * slope[:, None], degrees])

    def _fit(
        self, model: Complexes, shapes: list[Complexes], measured: Complexes
    ) -> tuple[Complexes, Complexes]:
        """One lens's mixing (feed, feed) and terms (term, feed), as the most likely ones."""
        feeds, lit = len(shapes), np.abs(self._lone)
        coupled = np.eye(feeds) * _GAIN
        coupled[*self._geometry.neighbours.T] = coupled[*self._geometry.neighbours.T[::-1]] = (
            _COUPLING
        )
        gains = np.sum(model.conj() * measured, axis=0) / np.sum(np.abs(model) ** 2, axis=0)
        rests = measured / np.where(gains == 0, 1, gains) - model
        # The shared terms are fitted to what each feed's own terms cannot explain.
        normal, right, estimators = np.eye(len(lit), dtype=complex), np.zeros(len(lit), complex), []
        for feed, shape in enumerate(shapes):
            expected = np.r_[coupled[feed], [_MISPLACEMENT] * 2, _OWN_ROUND * lit]
            basis, shared = np.hstack([model, shape]) * expected, shape[:, 2:] * _ROUND * lit
            products = basis.conj().T @ basis + _UNEXPLAINED**2 * np.eye(len(expected))
            solver = np.linalg.solve(products, basis.conj().T)
            left = (
                (shared - basis @ (solver @ shared)).conj().T * (gains[feed] != 0) / _UNEXPLAINED**2
            )
            normal, right = normal + left @ shared, right + left @ rests[:, feed]
            estimators.append(expected[:, None] * solver)
        common = np.r_[0, 0, _ROUND * lit * np.linalg.solve(normal, right)]
        each = zip(estimators, rests.T, shapes, strict=True)
        found = np.column_stack([solve @ (rest - shape @ common) for solve, rest, shape in each])
        return (np.eye(feeds) + found[:feeds]) * gains, (found[feeds:] + common[:, None]) * gains

    def voltages(self, azimuth_deg: Floats, tilt_deg: Angles) -> Complexes:
        model = self._model.voltages(self._geometry, azimuth_deg, self._frequency_hz, tilt_deg)
        voltages, feeds = model @ self._mixing, self._geometry.feeds
        for feed, shape in enumerate(self._shapes(azimuth_deg, tilt_deg)):
            voltages[:, feed::feeds] += shape @ self._terms[:, feed::feeds]
        return np.asarray(voltages)


_fitted_model = lru_cache(8)(_FittedModel)
