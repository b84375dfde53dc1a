"""The predicted response of the array to a plane wave."""

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.geometry import SPEED_OF_LIGHT_M_S, Geometry
from dsp.lens import Lens
from dsp.weights import Weights


def manifold(geometry: Geometry, lens: Lens, azimuth_deg: Floats, frequency_hz: float) -> Complexes:
    """Channel voltages (azimuth, channel) for a wave of amplitude 1 and phase 0 at A1."""
    later_s = np.outer(np.sin(np.radians(azimuth_deg)), geometry.lens_x_m) / SPEED_OF_LIGHT_M_S
    arrival = np.repeat(np.exp(-2j * np.pi * frequency_hz * later_s), geometry.feeds, axis=1)
    return np.asarray(lens.voltages(geometry, azimuth_deg, frequency_hz) * arrival)


def response(
    geometry: Geometry, lens: Lens, weights: Weights, azimuth_deg: Floats, frequency_hz: float
) -> Complexes:
    """The beam's output voltage (azimuth,) for those waves."""
    return manifold(geometry, lens, azimuth_deg, frequency_hz) @ weights.at(frequency_hz)
