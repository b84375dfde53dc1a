"""The lens model that a survey measured."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from dsp.geometry import SPEED_OF_LIGHT_M_S, Geometry
from dsp.manifold.modes import lens_phasors, phasors

# Two patterns are interpolated where they lie within this many times `valid_offset_hz`.
INTERPOLATED = 8
# Azimuths × modes at a time.
_CHUNK = 1 << 18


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

    @cached_property
    def _digest(self) -> bytes:
        parts = [np.array(self.frequencies_hz), *self.modes]
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SurveyedLens) and self._digest == other._digest

    def _pattern(self, geometry: Geometry, azimuth_deg: Floats, number: int) -> Complexes:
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

    def voltages(self, geometry: Geometry, azimuth_deg: Floats, frequency_hz: float) -> Complexes:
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
            return self._pattern(geometry, azimuth_deg, nearest)
        share, turn = (frequency_hz - known_hz[above - 1]) / gap_hz, self._turn(above)
        low, high = (self._pattern(geometry, azimuth_deg, n) for n in (above - 1, above))
        blend = (1 - share) * low + share * high * np.exp(-1j * turn)
        return np.asarray(blend * np.exp(1j * share * turn))
