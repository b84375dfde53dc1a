"""The compressed-cosines beam of Apostolov, Stefanov and Otsetova-Dudin, equations (1)–(13).

docs/equations.md gives them with every sign and unit.
"""

import math
from statistics import NormalDist

import numpy as np

from dsp.arrays import Floats
from dsp.geometry import LENSES, Geometry, alignment_s
from dsp.weights import Weights

LENS_WEIGHTS = np.array([1.0, 2.0, 1.0]) / 4

# erfinv(arccos(1 − √2) / π), by way of the normal quantile: importing scipy would slow start-up.
_HALF_POWER = NormalDist().inv_cdf((1 + math.acos(1 - math.sqrt(2)) / math.pi) / 2) / math.sqrt(2)


def beta(hpbw_deg: float, kd: float = math.pi) -> float:
    """(3), and (10) at the default spacing of half a wavelength."""
    return _HALF_POWER / (kd * math.sin(math.radians(hpbw_deg)))


def phase_function(azimuth_deg: Floats, beta: float, kd: float = math.pi) -> Floats:
    """(2): φ(θ) = −π/2 · (erf(β · kd · sin θ) + 1), in radians."""
    erf = np.vectorize(math.erf, otypes=[float])
    return np.asarray(-np.pi / 2 * (erf(beta * kd * np.sin(np.radians(azimuth_deg))) + 1))


def array_factor(azimuth_deg: Floats, beta: float, kd: float = math.pi) -> Floats:
    """(1), divided by its peak of 4. The delays do not realise it; it is a curve to compare."""
    phase = phase_function(azimuth_deg, beta, kd)
    return np.asarray(np.abs(1 - 2 * np.exp(-2j * phase) + np.exp(-4j * phase)) / 4)


def shape(azimuth_deg: Floats, hpbw_deg: float, steer_deg: float = 0.0) -> Floats:
    """g(θ) = cos θ · exp(−(2βπ · sin θ)²), which is (9) over its peak, and 0 beyond 90°."""
    offset_deg = np.asarray(azimuth_deg) - steer_deg
    offset = np.radians(offset_deg)
    bell = np.cos(offset) * np.exp(-((2 * beta(hpbw_deg) * np.pi * np.sin(offset)) ** 2))
    return np.where(np.abs(offset_deg) < 90, bell, 0.0)


def weighting_s(
    azimuth_deg: Floats, frequency_hz: float, hpbw_deg: float, steer_deg: float = 0.0
) -> Floats:
    """(7) and (8): w(θ) = (1 − g(θ)) / 2f."""
    return (1 - shape(azimuth_deg, hpbw_deg, steer_deg)) / (2 * frequency_hz)


def delays_s(
    spacing_m: tuple[float, float],
    azimuth_deg: Floats,
    frequency_hz: float,
    hpbw_deg: float,
    steer_deg: float = 0.0,
) -> Floats:
    """(11)–(13): τA1, τA2 and τA3, as (lens, azimuth)."""
    w = weighting_s(azimuth_deg, frequency_hz, hpbw_deg, steer_deg)
    return alignment_s(spacing_m, azimuth_deg) + np.outer(np.arange(LENSES), w)


def ideal_response(azimuth_deg: Floats, hpbw_deg: float, steer_deg: float = 0.0) -> Floats:
    """sin²(π·g/2): the voltage response at the feed angles of ideal lenses."""
    return np.sin(np.pi / 2 * shape(azimuth_deg, hpbw_deg, steer_deg)) ** 2


def cosine_weights(
    geometry: Geometry, frequency_hz: float, hpbw_deg: float, steer_deg: float = 0.0
) -> Weights:
    """The beam as published, exact at `frequency_hz`."""
    feeds_deg = np.array(geometry.feed_angles_deg)
    delay_s = delays_s(geometry.spacing_m, feeds_deg, frequency_hz, hpbw_deg, steer_deg)
    return Weights(delay_s.ravel(), np.repeat(LENS_WEIGHTS, geometry.feeds).astype(np.complex128))


def wideband_weights(geometry: Geometry, hpbw_deg: float, steer_deg: float = 0.0) -> Weights:
    """The same beam with w as a constant phase, so that its pattern holds at every frequency."""
    feeds_deg = np.array(geometry.feed_angles_deg)
    phase = -np.pi * np.outer(np.arange(LENSES), 1 - shape(feeds_deg, hpbw_deg, steer_deg))
    weight = LENS_WEIGHTS[:, None] * np.exp(1j * phase)
    return Weights(alignment_s(geometry.spacing_m, feeds_deg).ravel(), weight.ravel())
