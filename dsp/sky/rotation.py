"""The Galaxy's rotation curve, from the terminal velocities of its first quadrant.

At the longitude l, the line of sight comes closest to the centre at R = R₀ · sin l. The gas there
moves straight away from us, and so is the fastest: V(R) = v_terminal + V₀ · sin l.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dsp.arrays import Floats

LONGITUDES_DEG = 18.0, 72.0
"""Nearer the centre the orbits are not circular, and further out the local gas hides the edge."""
_EDGE_KM_S = 16.0  # the half-power width of the gas's own random motions
_SIGMAS = 5.0


class Tangent(NamedTuple):
    l_deg: float
    terminal_km_s: float
    radius_kpc: float
    rotation_km_s: float
    sigma_km_s: float
    """Of both velocities: the noise, and a quarter of the edge's width."""


def _outer_edge(
    km_s: Floats, values: Floats, sigma: Floats, width_km_s: float
) -> tuple[float, float] | None:
    """Where a profile first reaches half the height that it has `width_km_s` further in."""
    step, good = km_s[1] - km_s[0], np.isfinite(values)
    if good.sum() < 2:
        return None
    first, last = np.flatnonzero(good)[[0, -1]]
    km_s, size = km_s[first : last + 1], 1 + 2 * int(_EDGE_KM_S / 2 / step)
    filled = np.interp(np.arange(first, last + 1), np.flatnonzero(good), values[good])
    smooth, noise = ndimage.uniform_filter1d(filled, size), np.nanmedian(sigma) / size**0.5
    inward = np.array([np.interp(km_s - k * width_km_s, km_s, smooth) for k in (0, 0.5, 1)])
    height, least = inward.max(axis=0), max(_SIGMAS * noise, 0.08 * smooth.max())
    # A narrow spike does not go on further in, as the Galaxy's profile does.
    inside = np.flatnonzero((smooth >= height / 2) & (inward[1:].min(axis=0) > least) & (km_s > 0))
    if not len(inside) or km_s[inside[-1]] > km_s[-1] - width_km_s:
        return None
    at = inside[-1]
    here, beyond = (smooth - height / 2)[at : at + 2]
    edge = km_s[at] + step * (here / (here - beyond) if beyond < 0 else 0)
    return float(edge), float(width_km_s * math.hypot(noise / height[at], 0.25))


def tangent(
    l_deg: float,
    spectrum: tuple[Floats, Floats, Floats],
    beam_deg: float,
    sun: tuple[float, float],
) -> Tangent | None:
    """From ascending velocities in the LSRK, with their values and errors, at b = 0.

    `sun` is R₀ in kpc and V₀ in km/s. None if the profile has no clear edge inside the band.
    """
    sine, (sun_kpc, sun_km_s) = math.sin(math.radians(l_deg)), sun
    smear_km_s = sun_km_s * math.cos(math.radians(l_deg)) * math.radians(beam_deg)
    width_km_s = math.hypot(_EDGE_KM_S, smear_km_s)
    if len(spectrum[0]) < 2 or not (edge := _outer_edge(*spectrum, width_km_s)):
        return None
    return Tangent(l_deg, edge[0], sun_kpc * sine, edge[0] + sun_km_s * sine, edge[1])
