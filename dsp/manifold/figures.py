"""A beam's figures of merit. Each is NaN where the curve does not hold it.

A curve is a voltage response, complex or not, against ascending azimuth. Its levels count from
the response in the steering direction.
"""

import math
from typing import NamedTuple

import numpy as np

from dsp.arrays import Complexes, Floats, Mask
from dsp.geometry import LENSES

FLOOR_DB = -300.0
SIDELOBE_WIDTHS = 2
"""Sidelobes are counted from this many times the width asked, on either side of the steering."""
# A curve must turn back by this factor, 0.01 dB, for its extreme to count. Less may be rounding.
_TURN = 1.00115


def decibels(voltage: Floats | Complexes) -> Floats:
    return np.asarray(20 * np.log10(np.maximum(np.abs(voltage), 10 ** (FLOOR_DB / 20))))


def _relative(azimuth_deg: Floats, response: Floats | Complexes, steer_deg: float) -> Floats:
    level = np.abs(response)
    on_axis = float(np.interp(steer_deg, azimuth_deg, level)) if len(level) else 0.0
    return np.asarray(level / (on_axis if on_axis > 0 else math.nan), dtype=np.float64)


def _half_power_deg(azimuth_deg: Floats, level: Floats, before: int) -> float:
    """Where the level passes half power between points `before` and `before + 1`."""
    # Ideal lenses leave only a few points on a slope, so as many as keep to it are used.
    for reach in (2, 1, 0):
        around = slice(max(before - reach, 0), before + 2 + reach)
        steps = np.diff(level[around])
        if (steps > 0).all() or (steps < 0).all():
            break
    step_deg = azimuth_deg[before + 1] - azimuth_deg[before]
    x, fine = (azimuth_deg[around] - azimuth_deg[before]) / step_deg, np.linspace(0, 1, 1001)
    curve = np.polyval(np.linalg.solve(np.vander(x), level[around]), fine)
    return float(azimuth_deg[before] + step_deg * fine[np.abs(curve - math.sqrt(0.5)).argmin()])


def width_deg(
    azimuth_deg: Floats,
    response: Floats | Complexes,
    steer_deg: float = 0.0,
    fringes_within_deg: float = 0.0,
) -> float:
    """The half-power width of the lobe in the steering direction.

    Other lobes that pass half power within `fringes_within_deg` of the steering count as its
    fringes, and the width then spans them all.
    """
    level = _relative(azimuth_deg, response, steer_deg)
    below = level < math.sqrt(0.5)
    offset_deg = azimuth_deg - steer_deg
    lit_deg = offset_deg[~below & (np.abs(offset_deg) < fringes_within_deg)]
    left = np.flatnonzero(below & (offset_deg < lit_deg.min(initial=0)))
    right = np.flatnonzero(below & (offset_deg > lit_deg.max(initial=0)))
    if not (left.size and right.size):
        return math.nan
    return _half_power_deg(azimuth_deg, level, int(right[0]) - 1) - _half_power_deg(
        azimuth_deg, level, int(left[-1])
    )


def sidelobe_edges_deg(hpbw_deg: float, steer_deg: float) -> tuple[float, float]:
    """The azimuths outside which `highest_sidelobe_db` looks."""
    return steer_deg - SIDELOBE_WIDTHS * hpbw_deg, steer_deg + SIDELOBE_WIDTHS * hpbw_deg


def outside_text(edges_deg: tuple[float, float]) -> str:
    """The range of azimuth that a level holds for, such as "outside -20° to +20°"."""
    low, high = (f"{round(edge, 2) + 0.0:+.4g}°" for edge in edges_deg)
    if edges_deg[0] <= -90:
        return "nowhere" if edges_deg[1] >= 90 else f"above {high}"
    return f"below {low}" if edges_deg[1] >= 90 else f"outside {low} to {high}"


def cut_text(tilt_deg: float) -> str:
    """Where the figures of a curve against azimuth hold."""
    return f"at tilt {tilt_deg:g}°" if tilt_deg else "in the plane"


def among_sidelobes(azimuth_deg: Floats, hpbw_deg: float, steer_deg: float) -> Mask:
    """Which azimuths lie on or outside `sidelobe_edges_deg`."""
    return np.asarray(np.abs(azimuth_deg - steer_deg) >= SIDELOBE_WIDTHS * hpbw_deg - 1e-9)


def highest_sidelobe_db(
    azimuth_deg: Floats, response: Floats | Complexes, hpbw_deg: float, steer_deg: float = 0.0
) -> float:
    """The highest level from twice `hpbw_deg`, the width asked, outward."""
    outside = among_sidelobes(azimuth_deg, hpbw_deg, steer_deg)
    level = _relative(azimuth_deg, response, steer_deg)[outside]
    return float(decibels(level).max()) if level.size else math.nan


class Lobe(NamedTuple):
    level_db: float
    azimuth_deg: float
    edges_deg: tuple[float, float]
    """The main lobe's first minima, or ±90° where it has none. The lobe lies outside them."""


def _first_minimum(level: Floats) -> int:
    """The index of the lowest level before the curve first rises."""
    rises = np.flatnonzero(level > _TURN * np.minimum.accumulate(level))
    return int(level[: rises[0]].argmin()) if rises.size else len(level) - 1


def highest_lobe(azimuth_deg: Floats, response: Floats | Complexes, steer_deg: float = 0.0) -> Lobe:
    """The strongest lobe beyond the first minima of the one in the steering direction.

    It may be a fringe, and it may be stronger than the beam.
    """
    level = _relative(azimuth_deg, response, steer_deg) + 10 ** (FLOOR_DB / 20)
    if not level.size or np.isnan(level).any():
        return Lobe(math.nan, math.nan, (-90.0, 90.0))

    def nearest_minima(curve: Floats, start: int) -> tuple[int, int]:
        return start - _first_minimum(curve[start::-1]), start + _first_minimum(curve[start:])

    summits = nearest_minima(1 / level, int(np.abs(azimuth_deg - steer_deg).argmin()))
    low, high = nearest_minima(level, max(summits, key=lambda index: level[index]))
    edges_deg = (
        float(azimuth_deg[low]) if low else -90.0,
        float(azimuth_deg[high]) if high < len(level) - 1 else 90.0,
    )
    outside = np.r_[:low, high + 1 : len(level)]
    if not outside.size:
        return Lobe(math.nan, math.nan, edges_deg)
    top = outside[level[outside].argmax()]
    return Lobe(float(decibels(level[top])), float(azimuth_deg[top]), edges_deg)


def noise_cost_db(factors: Complexes, steering_vector: Complexes) -> float:
    """The SNR given up against the matched sum, with equal noise in every channel.

    `factors` is `Weights.at(f)`.
    """
    best = float(np.linalg.norm(factors) * np.linalg.norm(steering_vector))
    return float(-decibels(np.asarray(steering_vector @ factors / best))) if best > 0 else math.nan


def lens_shares(factors: Complexes) -> Floats:
    """The part of Σ|weight|² that falls on A1, A2 and A3."""
    power = (np.abs(factors) ** 2).reshape(LENSES, -1).sum(axis=1)
    return np.asarray(power / (power.sum() or math.nan))
