"""The lens model that a survey measured.

A survey is one cut, in the plane of the lenses. Out of that plane it corrects the `wave` model.
"""

import hashlib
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
from dsp.manifold.modes import highest_mode, lens_phasors, phasors
from dsp.manifold.wave_lens import MOST_WAVELENGTHS, WaveLens

# Two patterns are interpolated where they lie within this many times `valid_offset_hz`.
INTERPOLATED = 8
# Azimuths × modes at a time.
_CHUNK = 1 << 18
# The RMS that is expected of each correction to the model: a neighbour's share in a feed, a feed's
# misplacement in radians, the relative error of each degree of its round pattern, and the rest.
_COUPLING, _MISPLACEMENT, _ROUND, _UNEXPLAINED = 0.05, 0.005, 0.05, 0.01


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

    Each channel is a mixture of its lens's feeds, plus a round pattern about its own axis, which
    errors of permittivity give, plus the slope of a round pattern, which a misplaced feed gives.
    """

    def __init__(self, surveyed: SurveyedLens, geometry: Geometry, number: int) -> None:
        self._geometry, self._frequency_hz = geometry, surveyed.frequencies_hz[number]
        diameter_m, feeds = surveyed.diameter_m, geometry.feeds
        self.radius = wavenumber(self._frequency_hz) * diameter_m / 2
        """In radians."""
        solvable = self.radius / np.pi <= MOST_WAVELENGTHS
        self._model: Lens = WaveLens(diameter_m) if solvable else ApertureLens(diameter_m)
        top = highest_mode(diameter_m / 2, self._frequency_hz)
        degrees = np.arange(top + 1)
        # A lens lights the degrees up to its radius, with a taper.
        lit = (2 * degrees + 1) * np.exp(-((degrees / self.radius) ** 4))
        lit = lit / lit.sum()
        self._slope = legendre.legder(lit)
        azimuth_deg = np.linspace(-90, 90, 4 * top + 1)
        model = self._model.voltages(geometry, azimuth_deg, self._frequency_hz)
        measured, (cosine, slope) = (
            surveyed.cut(geometry, azimuth_deg, number),
            self._offsets(azimuth_deg, 0.0),
        )
        coupled = np.eye(feeds) * 1e3
        coupled[*geometry.neighbours.T] = coupled[*geometry.neighbours.T[::-1]] = _COUPLING
        self._mixing = np.zeros((geometry.channels, geometry.channels), np.complex128)
        self._terms = np.zeros((top + 2, geometry.channels), np.complex128)
        for channel, (lens, feed) in enumerate(np.ndindex(LENSES, feeds)):
            mixed = lens * feeds + np.flatnonzero(coupled[feed])
            columns = (
                model[:, mixed],
                slope[:, channel],
                legendre.legvander(cosine[:, channel], top),
            )
            expected = np.r_[coupled[feed, mixed % feeds], _MISPLACEMENT, _ROUND * lit]
            basis = np.column_stack(columns) * expected
            normal = basis.conj().T @ basis + _UNEXPLAINED**2 * np.eye(len(expected))
            found = expected * np.linalg.solve(normal, basis.conj().T @ measured[:, channel])
            self._mixing[mixed, channel], self._terms[:, channel] = np.split(found, [len(mixed)])

    def _offsets(self, azimuth_deg: Floats, tilt_deg: Angles) -> tuple[Floats, Floats]:
        """The cosine from each channel's axis, and how its voltage grows as it moves right."""
        geometry, vectors = self._geometry, unit_vectors(azimuth_deg, tilt_deg)
        cosine = vectors @ geometry.feed_vectors.T
        across = vectors @ rightward(np.array(geometry.feed_angles_deg), geometry.tilts_deg).T
        slope = across * legendre.legval(cosine, self._slope)
        return np.tile(cosine, LENSES), np.tile(slope, LENSES)

    def voltages(self, azimuth_deg: Floats, tilt_deg: Angles) -> Complexes:
        model = self._model.voltages(self._geometry, azimuth_deg, self._frequency_hz, tilt_deg)
        cosine, slope = self._offsets(azimuth_deg, tilt_deg)
        voltages = model @ self._mixing + slope * self._terms[0]
        feeds, top = self._geometry.feeds, len(self._terms) - 2
        for feed in range(feeds):
            functions = legendre.legvander(cosine[:, feed], top)
            voltages[:, feed::feeds] += functions @ self._terms[1:, feed::feeds]
        return np.asarray(voltages)


_fitted_model = lru_cache(8)(_FittedModel)
