"""Converts between the array's angles and the sky. docs/sky.md gives the conventions.

Times are UTC in nanoseconds since 1970, and every function broadcasts over arrays of them. UT1 is
taken as UTC and refraction is left out, so no table is needed and none can go stale. ERFA is called
through its bare ufuncs, which return a "dubious year" as a status where its wrappers would warn.
"""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from erfa import ufunc as erfa
from numpy.typing import ArrayLike

from dsp.arrays import Floats, Mask
from dsp.geometry import SPEED_OF_LIGHT_M_S, Angles, unit_vectors

HYDROGEN_HZ = 1_420_405_751.768
SPEED_OF_LIGHT_KM_S = SPEED_OF_LIGHT_M_S / 1e3
SIDEREAL_DEG_S = 360 / 86_164.0905

_DAY_NS = 86_400 * 10**9
_JULIAN_DATE_1970 = 2_440_587.5
# The Sun's motion in the LSRK, 20 km/s towards 18h +30° (B1900), on the axes of the ICRS.
_SOLAR_MOTION_KM_S = np.array([0.28998, -17.31727, 10.00141])


class Observer(Protocol):
    """The values of a `[site]` table."""

    @property
    def latitude_deg(self) -> float: ...
    @property
    def longitude_deg(self) -> float: ...
    @property
    def height_m(self) -> float: ...
    @property
    def heading_deg(self) -> float: ...
    @property
    def elevation_deg(self) -> float: ...


@dataclass(frozen=True)
class FixedTarget:
    """A source at a fixed position in the ICRS."""

    ra_deg: float
    dec_deg: float
    name: str = field(default="", compare=False)

    def __str__(self) -> str:
        return self.name or f"RA {self.ra_deg:g}°, Dec {self.dec_deg:+g}°"


@dataclass(frozen=True)
class Sun:
    def __str__(self) -> str:
        return "the Sun"


Target = FixedTarget | Sun


@dataclass(frozen=True, eq=False)
class Direction:
    """A direction as the array sees it. Each value has the shape of the times."""

    azimuth_deg: Floats
    """The array's azimuth θ. A source behind the array has that of its mirror image in front."""
    off_plane_deg: Floats
    """From the plane of the feeds, positive above it."""
    ahead_deg: Floats
    """90° at broadside, and negative behind the array."""
    bearing_deg: Floats
    """From true north through east."""
    elevation_deg: Floats
    """Negative below the horizon."""

    @property
    def visible(self) -> Mask:
        """Whether it is both in front of the array and above the horizon."""
        return np.asarray((self.ahead_deg >= 0) & (self.elevation_deg >= 0))


@dataclass(frozen=True, eq=False)
class SkyPosition:
    """A direction on the sky. Each value has the shape of the times."""

    ra_deg: Floats
    dec_deg: Floats
    l_deg: Floats
    b_deg: Floats
    lsrk_km_s: Floats
    """Added to a topocentric radio velocity, this gives the velocity in the LSRK."""
    bearing_deg: Floats
    elevation_deg: Floats


def _astrometry(site: Observer, time_ns: ArrayLike) -> Any:
    """ERFA's parameters for this place and these times, with no polar motion and no air."""
    days, rest_ns = np.divmod(np.asarray(time_ns, np.int64), _DAY_NS)
    place = np.radians(site.longitude_deg), np.radians(site.latitude_deg), site.height_m
    return erfa.apco13(_JULIAN_DATE_1970 + days, rest_ns / _DAY_NS, 0, *place, 0, 0, 0, 0, 0, 0)[0]


def _array_axes(site: Observer) -> Floats:
    """Rows: broadside, θ = 90°, and the normal of the feeds' plane. Columns: east, north, up."""
    heading, elevation = np.radians([site.heading_deg, site.elevation_deg])
    level = np.cos(elevation)
    broadside = np.array([np.sin(heading) * level, np.cos(heading) * level, np.sin(elevation)])
    right = np.array([np.cos(heading), -np.sin(heading), 0])
    return np.array([broadside, right, np.cross(right, broadside)])


def _icrs(target: Target, astrometry: Any) -> Any:
    """Right ascension and declination in radians."""
    if isinstance(target, Sun):
        return erfa.c2s(-astrometry["eh"])  # "eh" points from the Sun to the observer
    return np.radians(target.ra_deg), np.radians(target.dec_deg)


def _lsrk_km_s(ra: Floats, dec: Floats, astrometry: Any) -> Floats:
    motion_km_s = astrometry["v"] * SPEED_OF_LIGHT_KM_S + _SOLAR_MOTION_KM_S
    return np.asarray(erfa.pdp(motion_km_s, erfa.s2c(ra, dec)))[()]


def lsrk_correction_km_s(site: Observer, target: Target, time_ns: ArrayLike) -> Floats:
    """What to add to a target's topocentric radio velocity for its velocity in the LSRK."""
    astrometry = _astrometry(site, time_ns)
    ra, dec = _icrs(target, astrometry)
    return _lsrk_km_s(ra, dec, astrometry)


def locate(site: Observer, target: Target, time_ns: ArrayLike) -> Direction:
    """Where the array sees a target."""
    astrometry = _astrometry(site, time_ns)
    intermediate = erfa.atciqz(*_icrs(target, astrometry), astrometry)
    bearing, zenith_angle, *_ = erfa.atioq(*intermediate, astrometry)
    elevation = np.pi / 2 - zenith_angle
    components = erfa.s2c(np.pi / 2 - bearing, elevation) @ _array_axes(site).T
    ahead, azimuth, off_plane = np.moveaxis(np.arcsin(np.clip(components, -1, 1)), -1, 0)
    return Direction(*map(np.degrees, (azimuth, off_plane, ahead, bearing, elevation)))


def compass_deg(site: Observer, azimuth_deg: float, tilt_deg: float) -> tuple[float, float]:
    """The compass bearing and the elevation of the array's azimuth θ and tilt ψ."""
    from_east, elevation = erfa.c2s(unit_vectors(azimuth_deg, tilt_deg) @ _array_axes(site))
    return float(90 - np.degrees(from_east)) % 360, float(np.degrees(elevation))


def sky_position(
    site: Observer, azimuth_deg: ArrayLike, time_ns: ArrayLike, tilt_deg: Angles = 0.0
) -> SkyPosition:
    """Where on the sky a beam points that is steered to the array's azimuth θ and tilt ψ."""
    astrometry = _astrometry(site, time_ns)
    each_deg = np.asarray(azimuth_deg, np.float64) + np.zeros(np.shape(astrometry))
    from_east, elevation = erfa.c2s(unit_vectors(each_deg, tilt_deg) @ _array_axes(site))
    bearing = erfa.anp(np.pi / 2 - from_east)
    intermediate = erfa.atoiq(b"A", bearing, np.pi / 2 - elevation, astrometry)
    ra, dec = erfa.aticq(*intermediate, astrometry)
    ra_deg, dec_deg, l_deg, b_deg = map(np.degrees, (ra, dec, *erfa.icrs2g(ra, dec)))
    local_deg = np.degrees(bearing), np.degrees(elevation)
    return SkyPosition(ra_deg, dec_deg, l_deg, b_deg, _lsrk_km_s(ra, dec, astrometry), *local_deg)


def radio_velocity_km_s(frequency_hz: ArrayLike, rest_hz: float = HYDROGEN_HZ) -> Floats:
    """c · (1 − f / f₀), in the frame that the frequency is measured in."""
    return np.asarray(SPEED_OF_LIGHT_KM_S * (1 - np.asarray(frequency_hz, np.float64) / rest_hz))
