"""Lens models: each feed's voltage for a plane wave. wave_lens.py holds the exact one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from dsp.geometry import LENSES, SPEED_OF_LIGHT_M_S, Angles, Geometry, rightward, unit_vectors

TABLE_VERSION = 1


class Lens(Protocol):
    def voltages(
        self, geometry: Geometry, azimuth_deg: Floats, frequency_hz: float, tilt_deg: Angles = 0.0
    ) -> Complexes:
        """Voltages (direction, channel) for a wave of amplitude 1 at each lens's own centre."""
        ...

    def __hash__(self) -> int:
        """A lens never changes, so designs can be cached by it."""


@dataclass(frozen=True)
class IdealLens:
    """The nearest feed takes the whole wave."""

    def voltages(
        self, geometry: Geometry, azimuth_deg: Floats, frequency_hz: float, tilt_deg: Angles = 0.0
    ) -> Complexes:
        offset_deg = np.abs(geometry.off_axis_deg(azimuth_deg, tilt_deg))
        lit = offset_deg.argmin(axis=1)[:, None] == np.arange(geometry.feeds)
        return np.tile(lit, LENSES).astype(np.complex128)


@dataclass(frozen=True)
class ApertureLens:
    """A circular aperture, lit with a parabola on a pedestal. For a wave δ off a feed's axis,

    F(δ) = cos δ · [e · 2·J1(u)/u + (1 − e) · 4·J2(u)/u²] / [e + (1 − e)/2], and 0 beyond 90°,

    with u = π · (D/λ) · sin δ and e = 10^(−edge_taper_db / 20).
    """

    diameter_m: float
    edge_taper_db: float = 10.0

    def voltages(
        self, geometry: Geometry, azimuth_deg: Floats, frequency_hz: float, tilt_deg: Angles = 0.0
    ) -> Complexes:
        from scipy.special import j0, j1

        offset = np.radians(geometry.off_axis_deg(azimuth_deg, tilt_deg))
        u = np.pi * self.diameter_m * frequency_hz / SPEED_OF_LIGHT_M_S * np.sin(offset)
        # J2 = 2·J1/u − J0 is ten times quicker than scipy's jv, but cancels near the axis,
        # where the series take over.
        near = np.abs(u) < 0.02
        safe, u2 = np.where(near, 1.0, u), u**2
        pedestal = np.where(near, 1 - u2 / 8 + u2**2 / 192, 2 * j1(safe) / safe)
        parabola = np.where(
            near, 1 / 2 - u2 / 24 + u2**2 / 768, 4 * (pedestal - j0(safe)) / safe**2
        )
        edge = 10 ** (-self.edge_taper_db / 20)
        field = (edge * pedestal + (1 - edge) * parabola) / (edge + (1 - edge) / 2)
        return np.tile(np.maximum(np.cos(offset), 0) * field, LENSES).astype(np.complex128)


@dataclass(frozen=True, eq=False)
class FeedPattern:
    """A feed's voltage against the wave's azimuth less the feed's own, ascending within ±180°."""

    offset_deg: Floats
    voltage: Complexes

    @cached_property
    def _spline(self) -> Callable[[Floats], Complexes]:
        from scipy.interpolate import CubicSpline

        # The complex voltage is smooth through a null, where gain and phase are not.
        spline: Callable[[Floats], Complexes] = CubicSpline(self.offset_deg, self.voltage)
        return spline

    def at(self, offset_deg: Floats) -> Complexes:
        """The voltage at any offsets, and 0 beyond the ends of the table."""
        inside = (offset_deg >= self.offset_deg[0]) & (offset_deg <= self.offset_deg[-1])
        return np.where(inside, self._spline(offset_deg), 0)

    def round_at(self, apart_deg: Floats, towards_right: Floats) -> Complexes:
        """The voltage at angles from the axis, where the pattern is taken as round.

        The two halves of the table are blended by `towards_right`, the cosine of the turn about
        the axis, so that the table itself comes back in its own plane.
        """
        right, left = self.at(apart_deg), self.at(-apart_deg)
        share = np.where(left == 0, 1, np.where(right == 0, 0, (1 + towards_right) / 2))
        return np.asarray(share * right + (1 - share) * left)


@dataclass(frozen=True, eq=False)
class MeasuredLens:
    """One pattern for all feeds, one for each feed of a lens, or one for each channel.

    The patterns are taken to be round, and to hold at every frequency.
    """

    patterns: tuple[FeedPattern, ...]

    def voltages(
        self, geometry: Geometry, azimuth_deg: Floats, frequency_hz: float, tilt_deg: Angles = 0.0
    ) -> Complexes:
        count = len(self.patterns)
        if count not in (1, geometry.feeds, geometry.channels):
            raise InputError(
                f"The lens table has {count} patterns, but the array has {geometry.feeds} feeds "
                "on each lens. Give the table that was measured on this array.",
                code="lens_table_mismatch",
            )
        offset_deg = geometry.off_axis_deg(azimuth_deg, tilt_deg)
        feeds: list[Any] = [
            slice(None) if count == 1 else [k % geometry.feeds] for k in range(count)
        ]
        pairs = zip(self.patterns, feeds, strict=True)
        if geometry.in_plane(tilt_deg):
            each = [pattern.at(offset_deg[:, own]) for pattern, own in pairs]
        else:
            right = rightward(np.array(geometry.feed_angles_deg), geometry.tilts_deg)
            cosine = unit_vectors(azimuth_deg, tilt_deg) @ right.T
            cosine = np.clip(cosine / np.maximum(np.sin(np.radians(offset_deg)), 1e-9), -1, 1)
            each = [pattern.round_at(offset_deg[:, own], cosine[:, own]) for pattern, own in pairs]
        voltages = np.hstack(each)
        return np.tile(voltages, geometry.channels // voltages.shape[1])

    def to_dict(self) -> dict[str, Any]:
        """The table as plain JSON, from which `from_dict` restores every bit."""
        patterns = [
            {
                "offset_deg": pattern.offset_deg.tolist(),
                "real": pattern.voltage.real.tolist(),
                "imag": pattern.voltage.imag.tolist(),
            }
            for pattern in self.patterns
        ]
        return {"version": TABLE_VERSION, "patterns": patterns}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "MeasuredLens":
        try:
            version = data["version"]
            patterns = tuple(map(_stored, data["patterns"])) if version == TABLE_VERSION else ()
            newer = version > TABLE_VERSION
        except (KeyError, TypeError, ValueError, OverflowError):
            patterns, newer = (), False
        if newer:
            raise InputError(
                f"The stored lens table is of version {version}, and this program reads version "
                f"{TABLE_VERSION}. Update luneburg-receiver.",
                code="newer_version",
            )
        if not patterns:
            raise InputError(
                "The stored lens table is damaged. Give a station with ‹station›.",
                code="damaged_lens_table",
            )
        return cls(patterns)


def _stored(data: Mapping[str, Any]) -> FeedPattern:
    rows = np.array([data["offset_deg"], data["real"], data["imag"]], dtype=np.float64)
    if rows.ndim != 2 or rows.shape[1] < 4 or not np.isfinite(rows).all():
        raise ValueError("not a table")
    if (np.diff(rows[0]) <= 0).any():
        raise ValueError("not ascending")
    return FeedPattern(rows[0], rows[1] + 1j * rows[2])
