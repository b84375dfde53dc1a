"""The array manifold, and the predicted response of a beam."""

import math
from functools import lru_cache

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.geometry import (
    LENSES,
    SPEED_OF_LIGHT_M_S,
    Angles,
    Geometry,
    alignment_s,
    angles_deg,
    around,
    parallax,
    wavenumber,
)
from dsp.manifold.figures import width_deg
from dsp.manifold.lens import IdealLens, Lens
from dsp.manifold.wave_lens import WaveLens
from dsp.weights import Weights

# Directions × channels at a time, which keeps a fine grid of a large array within a few megabytes.
_CHUNK = 1 << 17


def manifold(
    geometry: Geometry,
    lens: Lens,
    azimuth_deg: Floats,
    frequency_hz: float,
    distance_m: float = math.inf,
    tilt_deg: Angles = 0.0,
) -> Complexes:
    """The steering vectors (direction, channel): voltages for a wave of 1, with phase 0 at A1.

    A source at a finite distance is placed from A2's centre, and there equals the plane wave.
    """
    later_s = np.outer(np.sin(np.radians(azimuth_deg)), geometry.lens_x_m) / SPEED_OF_LIGHT_M_S
    arrival = np.exp(-2j * np.pi * frequency_hz * later_s)
    if math.isfinite(distance_m):
        near = _near_voltages(geometry, lens, azimuth_deg, frequency_hz, distance_m, tilt_deg)
        return np.asarray(near * arrival[:, 1:2])
    voltages = lens.voltages(geometry, azimuth_deg, frequency_hz, tilt_deg)
    return np.asarray(voltages * np.repeat(arrival, geometry.feeds, axis=1))


def _near_voltages(
    geometry: Geometry,
    lens: Lens,
    azimuth_deg: Floats,
    frequency_hz: float,
    distance_m: float,
    tilt_deg: Angles,
) -> Complexes:
    """With phase 0 at A2. Only the wave model knows the wavefront's curvature across one lens."""
    if isinstance(lens, WaveLens):
        return lens.near_voltages(geometry, azimuth_deg, frequency_hz, distance_m, tilt_deg)
    seen = parallax(geometry, azimuth_deg, distance_m, tilt_deg)
    turns = frequency_hz * seen.further_m / SPEED_OF_LIGHT_M_S
    arrival = distance_m / seen.range_m * np.exp(-2j * np.pi * turns)
    parts = []
    for n in range(LENSES):
        voltages = lens.voltages(
            geometry, seen.azimuth_deg[:, n], frequency_hz, seen.tilt_deg[:, n]
        )
        parts.append(np.hsplit(voltages, LENSES)[n] * arrival[:, [n]])
    return np.hstack(parts)


def response(
    geometry: Geometry,
    lens: Lens,
    weights: Weights,
    azimuth_deg: Floats,
    frequency_hz: float,
    tilt_deg: Angles = 0.0,
) -> Complexes:
    """The beam's output voltage (direction,) for those waves."""
    parts = lens_responses(geometry, lens, weights, azimuth_deg, frequency_hz, tilt_deg)
    return np.asarray(parts.sum(axis=1))


def lens_responses(
    geometry: Geometry,
    lens: Lens,
    weights: Weights,
    azimuth_deg: Floats,
    frequency_hz: float,
    tilt_deg: Angles = 0.0,
) -> Complexes:
    """Each lens's part (direction, lens) of the response. Their magnitudes sum to its envelope."""
    factors = weights.at(frequency_hz).reshape(LENSES, -1, 1)
    directions = np.array(np.broadcast_arrays(azimuth_deg, tilt_deg))
    chunks = np.array_split(directions, len(azimuth_deg) * geometry.channels // _CHUNK + 1, axis=1)
    parts = []
    for some_deg, tilts_deg in chunks:
        voltages = lens.voltages(geometry, some_deg, frequency_hz, tilts_deg)
        parts.append(
            (voltages.reshape(-1, LENSES, geometry.feeds).swapaxes(0, 1) @ factors)[..., 0]
        )
    later_m = np.outer(np.sin(np.radians(azimuth_deg)), geometry.lens_x_m)
    return np.asarray(np.hstack(parts).T * np.exp(-1j * wavenumber(frequency_hz) * later_m))


def steering_delays_s(geometry: Geometry, steer_deg: float) -> Floats:
    """The true delays (channel,) that bring a wave from `steer_deg` into step on all lenses."""
    return np.repeat(alignment_s(geometry.spacing_m, np.array([steer_deg])), geometry.feeds)


def feed_cut(geometry: Geometry, lens: Lens, frequency_hz: float, offset_deg: Floats) -> Complexes:
    """The pattern of A1's middle feed, at angles to the right of its axis."""
    feed = geometry.middle_feed
    feed_deg, tilt_deg = geometry.feed_angles_deg[feed], float(geometry.tilts_deg[feed])
    if not tilt_deg:
        return lens.voltages(geometry, feed_deg + offset_deg, frequency_hz)[:, feed]
    azimuth_deg, tilts_deg = angles_deg(around(feed_deg, tilt_deg, offset_deg, 0.0))
    return lens.voltages(geometry, azimuth_deg, frequency_hz, tilts_deg)[:, feed]


@lru_cache(64)
def feed_width_deg(geometry: Geometry, lens: Lens, frequency_hz: float) -> float:
    """The half-power width of the middle feed's own pattern, and at most 90°."""
    reach_deg = np.geomspace(0.005, 90, 150)
    offset_deg = np.concatenate([-reach_deg[::-1], reach_deg])
    azimuth_deg = geometry.feed_angles_deg[geometry.middle_feed] + offset_deg
    level = np.abs(feed_cut(geometry, lens, frequency_hz, offset_deg))
    width = width_deg(azimuth_deg, level, float(azimuth_deg[level.argmax()]))
    return width if width < 90 else 90.0


def lens_ripple(geometry: Geometry, lens: Lens, frequency_hz: float) -> float:
    """How fast one lens's pattern can turn, in radians per radian of azimuth: about π·D/λ."""
    if isinstance(lens, IdealLens):
        return 0.0
    # A tapered aperture's half-power width is about 1.15·λ/D.
    return 1.15 * math.pi / math.radians(feed_width_deg(geometry, lens, frequency_hz))


def fringe_ripple(geometry: Geometry, frequency_hz: float) -> float:
    """The same for the phase of an outer lens against the middle of the array."""
    return math.pi * sum(geometry.spacing_m) * frequency_hz / SPEED_OF_LIGHT_M_S


def resolving_step_deg(geometry: Geometry, lens: Lens, frequency_hz: float) -> float:
    """A step of azimuth that misses the top of no lobe by more than 0.1 dB."""
    ripple = lens_ripple(geometry, lens, frequency_hz) + fringe_ripple(geometry, frequency_hz)
    return math.degrees(0.3 / ripple)
