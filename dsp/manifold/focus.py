"""The lenses as a source at a finite distance meets them, so that any method can focus on it."""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.geometry import SPEED_OF_LIGHT_M_S, Angles, Geometry, parallax, wavenumber
from dsp.manifold.lens import IdealLens, Lens
from dsp.manifold.response import manifold
from dsp.weights import Weights


@dataclass(frozen=True)
class FocusedLens:
    """Its plane waves stand for sources `distance_m` from A2, with all that curvature changes."""

    lens: Lens
    distance_m: float

    def voltages(
        self, geometry: Geometry, azimuth_deg: Floats, frequency_hz: float, tilt_deg: Angles = 0.0
    ) -> Complexes:
        near = manifold(geometry, self.lens, azimuth_deg, frequency_hz, self.distance_m, tilt_deg)
        path_m = np.outer(np.sin(np.radians(azimuth_deg)), geometry.lens_x_m)
        plane = np.exp(1j * wavenumber(frequency_hz) * path_m)
        return np.asarray(near * np.repeat(plane, geometry.feeds, axis=1))


@dataclass(frozen=True)
class _FocusedIdealLens(FocusedLens, IdealLens):
    """It is still ideal, for all that asks."""


def focused(lens: Lens, distance_m: float | None) -> Lens:
    if distance_m is None:
        return lens
    return (_FocusedIdealLens if isinstance(lens, IdealLens) else FocusedLens)(lens, distance_m)


def refocused(weights: Weights, geometry: Geometry, steer_deg: float, distance_m: float) -> Weights:
    """Weights made for a far source, with the delays that a curved wavefront needs."""
    further_m = parallax(geometry, np.array([steer_deg]), distance_m).further_m[0]
    later_m = further_m - np.sin(np.radians(steer_deg)) * geometry.lens_x_m
    delay_s = np.repeat(later_m.max() - later_m, geometry.feeds) / SPEED_OF_LIGHT_M_S
    return Weights(weights.delay_s + delay_s, weights.weight)
