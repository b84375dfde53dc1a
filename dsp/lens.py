"""Lens models: the voltage that a plane wave leaves at each feed."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.geometry import LENSES, Geometry


class Lens(Protocol):
    def voltages(self, geometry: Geometry, azimuth_deg: Floats, frequency_hz: float) -> Complexes:
        """Feed voltages (azimuth, channel) for a wave of amplitude 1 at each lens's own centre."""
        ...


@dataclass(frozen=True)
class IdealLens:
    """The nearest feed takes the whole wave."""

    def voltages(self, geometry: Geometry, azimuth_deg: Floats, frequency_hz: float) -> Complexes:
        offset_deg = np.abs(np.subtract.outer(azimuth_deg, geometry.feed_angles_deg))
        lit = offset_deg.argmin(axis=1)[:, None] == np.arange(geometry.feeds)
        return np.tile(lit, LENSES).astype(np.complex128)
