"""What the lens model predicts of any weights: their figures, and what errors do to them."""

import math
from dataclasses import dataclass

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.geometry import Geometry, unit_vectors
from dsp.manifold.figures import among_sidelobes, decibels, highest_sidelobe_db, sidelobe_edges_deg
from dsp.manifold.lens import IdealLens, Lens
from dsp.manifold.response import lens_responses, manifold, resolving_step_deg
from dsp.weights import Weights

MOST_AZIMUTHS = 18_001
TRIALS = 101


@dataclass(frozen=True)
class BeamModel:
    """An array and what a beam asks of it. The methods predict the figures of any weights."""

    geometry: Geometry
    lens: Lens
    frequency_hz: float
    hpbw_deg: float
    steer_deg: float
    tilt_deg: float = 0.0
    """The beam's. The curves and figures against azimuth hold for the cut at this tilt."""

    @property
    def axis(self) -> Floats:
        return unit_vectors(self.steer_deg, self.tilt_deg)

    def fine_deg(self, coarsest_deg: float = 0.1, most: int = MOST_AZIMUTHS) -> Floats:
        """Azimuths that show every lobe, with the steering and the sidelobes' edges among them.

        Where that would take more than `most`, they show the fringes nearest to the steering, and
        sample the others.
        """
        needed_deg = resolving_step_deg(self.geometry, self.lens, self.frequency_hz)
        step_deg = min(needed_deg, self.hpbw_deg / 40)
        count = math.ceil(180 / coarsest_deg) * math.ceil(coarsest_deg / step_deg) + 1
        near_deg = step_deg * np.arange(-100, 101) if count > most else np.zeros(1)
        edges_deg = sidelobe_edges_deg(self.hpbw_deg, self.steer_deg)
        own_deg = np.concatenate([self.steer_deg + near_deg, edges_deg])
        all_deg = np.concatenate([np.linspace(-90, 90, min(count, most)), own_deg])
        return np.unique(np.round(np.clip(all_deg, -90, 90), 9))

    def exact_deg(self, coarsest_deg: float = 0.1, most: int = MOST_AZIMUTHS) -> Floats:
        """`fine_deg`, or the feed angles of ideal lenses, at which alone that model is exact."""
        if isinstance(self.lens, IdealLens):
            return np.array(self.geometry.feed_angles_deg)
        return self.fine_deg(coarsest_deg, most)

    def steering_vector(self) -> Complexes:
        """The channels' voltages for a wave from the steering direction."""
        return np.asarray(self._manifold(np.array([self.steer_deg]))[0])

    def _manifold(self, azimuth_deg: Floats) -> Complexes:
        return manifold(
            self.geometry, self.lens, azimuth_deg, self.frequency_hz, tilt_deg=self.tilt_deg
        )

    def parts(
        self, weights: Weights, azimuth_deg: Floats, frequency_hz: float | None = None
    ) -> Complexes:
        """Each lens's part (azimuth, lens) of the response."""
        at_hz = frequency_hz or self.frequency_hz
        return lens_responses(self.geometry, self.lens, weights, azimuth_deg, at_hz, self.tilt_deg)

    def sidelobe_db(
        self, weights: Weights, azimuth_deg: Floats, frequency_hz: float | None = None
    ) -> float:
        curve = self.parts(weights, azimuth_deg, frequency_hz).sum(axis=1)
        return highest_sidelobe_db(azimuth_deg, curve, self.hpbw_deg, self.steer_deg)

    def sidelobe_with_errors_db(
        self,
        weights: Weights,
        azimuth_deg: Floats,
        phase_deg: Floats | float,
        gain_db: Floats | float,
    ) -> float:
        """The median highest sidelobe, with these RMS errors drawn anew for every channel."""
        draws = np.random.default_rng(0).standard_normal((2, TRIALS, self.geometry.channels))
        errors = 10 ** (draws[0] * gain_db / 20) * np.exp(1j * np.radians(draws[1] * phase_deg))
        factors = (errors * weights.at(self.frequency_hz)).T
        outside = among_sidelobes(azimuth_deg, self.hpbw_deg, self.steer_deg)
        on_axis = np.abs(self.steering_vector() @ factors)
        if not (outside.any() and on_axis.all()):
            return math.nan
        chunks = np.array_split(azimuth_deg[outside], outside.sum() // 1024 + 1)
        highest = np.max([np.abs(self._manifold(c) @ factors).max(axis=0) for c in chunks], axis=0)
        return float(np.median(decibels(highest / on_axis)))
