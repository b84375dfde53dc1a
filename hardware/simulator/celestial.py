"""Where a celestial emitter stands, and how fast the array moves towards it.

This goes by rotations of vectors, on purpose another route than that of dsp/sky/coordinates.py, so
that a wrong sign in either cannot cancel. Times are UTC in seconds since 1970, and UT1 is UTC.
"""

import math
from functools import lru_cache

import numpy as np
from erfa import ufunc as erfa

from dsp.arrays import Floats
from dsp.geometry import SPEED_OF_LIGHT_M_S
from dsp.sky.coordinates import FixedTarget
from dsp.sky.targets import TARGETS
from hardware.simulator.scene import Emitter
from hardware.site import Site

_DAY_S = 86_400
_JULIAN_DATE_1970 = 2_440_587.5
_TT_AHEAD_S = 69.184
_AU_M = 149_597_870_700.0
_SUN_RADIUS_M = 695_700e3
_SPIN_RAD_S = np.array([0, 0, 7.292115e-5])
_FAR_M = 1e20
# Precession, aberration and the Sun's motion are computed this often, and interpolated between.
_ANCHOR_S = 600
# The LSRK: the Sun moves at 20 km/s towards 18h +30° (B1900), which is this place in the ICRS.
_SOLAR_MOTION_M_S = 20e3 * erfa.s2c(*np.radians([270.95939, 30.00467]))


@lru_cache(maxsize=8)
def _station(site: Site) -> tuple[Floats, Floats]:
    """In the Earth's own frame: its position, and the rows broadside, right, normal and zenith."""
    longitude, latitude = np.radians([site.longitude_deg, site.latitude_deg])
    # The rows begin as zenith, east and north. They are turned to face the heading, and the face
    # is then tilted up from the horizon.
    local = erfa.ry(-latitude, erfa.rz(longitude, np.eye(3)))
    facing = erfa.rx(-math.radians(site.heading_deg), local)
    normal, right, broadside = erfa.ry(math.radians(site.elevation_deg), facing)
    position_m = erfa.gd2gc(1, longitude, latitude, site.height_m)[0]
    return position_m, np.array([broadside, right, normal, local[0]])


@lru_cache(maxsize=1024)
def _anchor(number: int, place_deg: tuple[float, float] | None) -> Floats:
    """On the intermediate axes: the apparent position, the true direction and the Earth's velocity.

    `place_deg` is right ascension and declination, or None for the Sun.
    """
    date = _JULIAN_DATE_1970, (number * _ANCHOR_S + _TT_AHEAD_S) / _DAY_S
    from_sun, from_barycentre, _ = erfa.epv00(*date)
    velocity_m_s = from_barycentre["v"] * _AU_M / _DAY_S
    if place_deg is None:
        distance_m, direction = erfa.pn(-from_sun["p"] * _AU_M)
    else:
        distance_m, direction = _FAR_M, erfa.s2c(*np.radians(place_deg))
    apparent = erfa.pn(direction + velocity_m_s / SPEED_OF_LIGHT_M_S)[1]
    vectors = np.array([distance_m * apparent, direction, velocity_m_s + _SOLAR_MOTION_M_S])
    return np.asarray(vectors @ erfa.c2i06a(*date).T)


def _terrestrial(emitter: Emitter, utc_s: Floats) -> Floats:
    """The vectors of `_anchor` in the Earth's own frame, as (vector, time, axis)."""
    place = None if emitter.ra_deg is None else (emitter.ra_deg, emitter.dec_deg or 0.0)
    if isinstance(named := TARGETS.get(emitter.target or ""), FixedTarget):
        place = named.ra_deg, named.dec_deg
    number, part = np.divmod(utc_s / _ANCHOR_S, 1)
    first, index = int(number.min()), (number - number.min()).astype(int)
    anchors = np.array([_anchor(first + n, place) for n in range(index.max() + 2)])
    vectors = anchors[index] + part[:, None, None] * (anchors[index + 1] - anchors[index])
    rotation = erfa.rz(erfa.era00(_JULIAN_DATE_1970, utc_s / _DAY_S), np.eye(3))
    return np.asarray((vectors @ rotation.swapaxes(1, 2)).swapaxes(0, 1))


def direction(site: Site, emitter: Emitter, utc_s: Floats) -> Floats:
    """Direction cosines (axis, time): broadside, θ = 90°, the feed plane's normal, and zenith."""
    position_m, axes = _station(site)
    towards = erfa.pn(_terrestrial(emitter, utc_s)[0] - position_m)[1]
    towards += np.cross(_SPIN_RAD_S, position_m) / SPEED_OF_LIGHT_M_S
    return np.asarray(axes @ erfa.pn(towards)[1].T)


def radius_rad(emitter: Emitter, utc_s: float) -> float:
    """Of its disc. Unless that is given, only the Sun's noise has one, as wide as it looks."""
    if emitter.diameter_deg is not None:
        return math.radians(emitter.diameter_deg / 2)
    if emitter.target != "sun" or emitter.kind != "noise":
        return 0.0
    return _SUN_RADIUS_M / float(np.linalg.norm(_anchor(int(utc_s // _ANCHOR_S), None)[0]))


def array_frame(site: Site, utc_s: float) -> tuple[Floats, Floats]:
    """In the ICRS: the four axes of `direction` as rows, and the array's velocity in the LSRK."""
    position_m, axes = _station(site)
    date = _JULIAN_DATE_1970, (utc_s + _TT_AHEAD_S) / _DAY_S
    to_earth = erfa.rz(erfa.era00(_JULIAN_DATE_1970, utc_s / _DAY_S), erfa.c2i00b(*date))
    orbit_m_s = erfa.epv00(*date)[1]["v"] * _AU_M / _DAY_S
    spin_m_s = np.cross(_SPIN_RAD_S, position_m) @ to_earth
    return axes @ to_earth, orbit_m_s + spin_m_s + _SOLAR_MOTION_M_S


def approach_m_s(site: Site, emitter: Emitter, utc_s: float) -> float:
    """The array's velocity in the LSRK, towards the emitter's place on the sky or its azimuth."""
    position_m, axes = _station(site)
    _, towards, velocity_m_s = _terrestrial(emitter, np.array([utc_s]))[:, 0]
    if not emitter.celestial:
        azimuth, up = math.radians(emitter.azimuth_deg), math.sin(math.radians(emitter.tilt_deg))
        ahead = math.copysign(math.sqrt(max(math.cos(azimuth) ** 2 - up**2, 0)), math.cos(azimuth))
        towards = np.array([ahead, math.sin(azimuth), up]) @ axes[:3]
    return float(towards @ (velocity_m_s + np.cross(_SPIN_RAD_S, position_m)))
