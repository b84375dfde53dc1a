"""How each lens sees a source at a finite distance."""

from typing import NamedTuple

import numpy as np

from dsp.arrays import Floats
from dsp.geometry import Geometry


class Parallax(NamedTuple):
    """Each array is (azimuth, lens)."""

    azimuth_deg: Floats
    range_m: Floats
    further_m: Floats
    """The range less that of A2."""


def parallax(geometry: Geometry, azimuth_deg: Floats, distance_m: float) -> Parallax:
    """For a source whose azimuth and distance count from the centre of A2."""
    x_m, azimuth = geometry.lens_x_m - geometry.lens_x_m[1], np.radians(azimuth_deg)[:, None]
    across_m, ahead_m = distance_m * np.sin(azimuth) + x_m, distance_m * np.cos(azimuth)
    range_m = np.maximum(np.hypot(across_m, ahead_m), 1e-9)
    # The difference of squares keeps its digits at any distance.
    further_m = (2 * distance_m * np.sin(azimuth) * x_m + x_m**2) / (range_m + distance_m)
    return Parallax(np.degrees(np.arctan2(across_m, ahead_m)), range_m, further_m)
