"""The array manifold, and the predicted response of a beam."""

import math

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.geometry import LENSES, SPEED_OF_LIGHT_M_S, Geometry, alignment_s, parallax
from dsp.manifold.figures import width_deg
from dsp.manifold.lens import IdealLens, Lens
from dsp.manifold.wave_lens import WaveLens
from dsp.weights import Weights

# Azimuths at a time, which keeps a fine grid of a large array within a few megabytes.
_CHUNK = 1024


def manifold(
    geometry: Geometry,
    lens: Lens,
    azimuth_deg: Floats,
    frequency_hz: float,
    distance_m: float = math.inf,
) -> Complexes:
    """The steering vectors (azimuth, channel): voltages for a wave of 1, with phase 0 at A1.

    A source at a finite distance is placed from A2's centre, and there equals the plane wave.
    """
    later_s = np.outer(np.sin(np.radians(azimuth_deg)), geometry.lens_x_m) / SPEED_OF_LIGHT_M_S
    arrival = np.exp(-2j * np.pi * frequency_hz * later_s)
    if math.isfinite(distance_m):
        near = _near_voltages(geometry, lens, azimuth_deg, frequency_hz, distance_m)
        return np.asarray(near * arrival[:, 1:2])
    voltages = lens.voltages(geometry, azimuth_deg, frequency_hz)
    return np.asarray(voltages * np.repeat(arrival, geometry.feeds, axis=1))


def _near_voltages(
    geometry: Geometry, lens: Lens, azimuth_deg: Floats, frequency_hz: float, distance_m: float
) -> Complexes:
    """With phase 0 at A2. Only the wave model knows the wavefront's curvature across one lens."""
    if isinstance(lens, WaveLens):
        return lens.near_voltages(geometry, azimuth_deg, frequency_hz, distance_m)
    seen = parallax(geometry, azimuth_deg, distance_m)
    turns = frequency_hz * seen.further_m / SPEED_OF_LIGHT_M_S
    arrival = distance_m / seen.range_m * np.exp(-2j * np.pi * turns)
    parts = [
        np.hsplit(lens.voltages(geometry, seen_deg, frequency_hz), LENSES)[n] * arrival[:, [n]]
        for n, seen_deg in enumerate(seen.azimuth_deg.T)
    ]
    return np.hstack(parts)


def response(
    geometry: Geometry, lens: Lens, weights: Weights, azimuth_deg: Floats, frequency_hz: float
) -> Complexes:
    """The beam's output voltage (azimuth,) for those waves."""
    return np.asarray(lens_responses(geometry, lens, weights, azimuth_deg, frequency_hz).sum(1))


def lens_responses(
    geometry: Geometry, lens: Lens, weights: Weights, azimuth_deg: Floats, frequency_hz: float
) -> Complexes:
    """Each lens's part (azimuth, lens) of the response. Their magnitudes add up to its envelope."""
    factors = weights.at(frequency_hz)
    parts = [
        (manifold(geometry, lens, some_deg, frequency_hz) * factors)
        .reshape(-1, LENSES, geometry.feeds)
        .sum(axis=2)
        for some_deg in np.array_split(azimuth_deg, len(azimuth_deg) // _CHUNK + 1)
    ]
    return np.concatenate(parts)


def steering_delays_s(geometry: Geometry, steer_deg: float) -> Floats:
    """The true delays (channel,) that bring a wave from `steer_deg` into step on all lenses."""
    return np.repeat(alignment_s(geometry.spacing_m, np.array([steer_deg])), geometry.feeds)


def feed_width_deg(geometry: Geometry, lens: Lens, frequency_hz: float) -> float:
    """The half-power width of the middle feed's own pattern, and at most 90°."""
    feed = geometry.feeds // 2
    reach_deg = np.geomspace(0.005, 90, 150)
    azimuth_deg = geometry.feed_angles_deg[feed] + np.concatenate([-reach_deg[::-1], reach_deg])
    level = np.abs(lens.voltages(geometry, azimuth_deg, frequency_hz)[:, feed])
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
