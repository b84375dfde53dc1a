"""A source that is an evenly bright disc, each of whose patches sends noise of its own.

The patches' noises are drawn as independent orthogonal combinations, here called parts: the sum of
all, the difference between the disc's halves, and so on. A few parts hold all that an array sees.
"""

import math
from functools import lru_cache

import numpy as np

from dsp.arrays import Complexes, Floats

_FAINTEST_PART = 1e-3
"""Of the disc's power in all the channels."""


@lru_cache(8)
def _strips(count: int) -> tuple[Floats, Floats]:
    """The patches (patch, along/across) of a disc of radius 1, and their (patch, part) shares.

    The strips lie at the nodes of Chebyshev's polynomials of the second kind, which are orthogonal
    over a disc. Each strip has two patches, with its own RMS length.
    """
    angle = np.repeat(np.pi * np.arange(1, count + 1) / (count + 1), 2)
    side = np.resize([1.0, -1.0], len(angle))
    places = np.column_stack([np.cos(angle), side * np.sin(angle) / math.sqrt(3)])
    along = np.sin(np.outer(angle, np.arange(1, count + 1))) / np.sin(angle)[:, None]
    areas = np.sin(angle) ** 2 / (count + 1)
    return places, areas[:, None] * np.column_stack([along, 2 * places[:, 1]])


def patches(centres: Floats, radius_rad: float, turn_rad: float) -> tuple[Floats, Floats]:
    """Directions (axis, step, patch) about the `centres` (axis, step), and their shares.

    The second axis is the line of lenses, along which the phase turns by up to `turn_rad` from the
    disc's centre to its rim.
    """
    if not radius_rad:
        return centres[..., None], np.ones((1, 1))
    places, shares = _strips(math.ceil(1.2 * turn_rad) + 3)
    across = np.cross(centres, [0, 1, 0], axis=0)
    across /= np.maximum(np.linalg.norm(across, axis=0), 1e-12)
    along = np.cross(across, centres, axis=0)
    directions = centres[..., None] + radius_rad * np.stack([along, across], axis=-1) @ places.T
    return directions / np.linalg.norm(directions, axis=0), shares


def parts(voltages: Complexes, shares: Floats) -> Complexes:
    """(step, channel, part) from voltages (step, patch, channel). Negligible parts are 0."""
    gains = voltages.swapaxes(1, 2) @ shares
    power = np.sum(np.abs(gains) ** 2, axis=(0, 1))
    return np.asarray(gains * (power > _FAINTEST_PART * power.sum()))
