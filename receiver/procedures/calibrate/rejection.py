"""The floor that a calibration's remaining errors put under a beam's pattern."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from calibration.file import Calibration
from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from dsp.geometry import LENSES
from dsp.kernel.branches import MAX_ERROR
from dsp.manifold.response import manifold
from dsp.methods.cosine import LENS_WEIGHTS
from receiver.beams.weights import beam_weights
from receiver.station.setup import Setup

# The kernel's own error stays far below its bound over most of the band.
_KERNEL_FLOOR = MAX_ERROR / 4
# The worst of many feeds' random errors lies up to this factor above their RMS.
_SCATTER = 2.0
# An echo of this many times a channel's uncertainty of phase is all but sure to be found.
_HIDDEN_SIGMAS = 9.0

SharedErrors = Sequence[tuple[list[int], float]]
"""Sets of channels that were tied on together, each with the RMS error of that tie.

It is a part of each one's `relative_error`, and cancels between them as a wave does.
"""


class Floor(NamedTuple):
    """What the errors leave of a wave that should cancel, against the peak."""

    expected_db: float
    """The RMS of the errors that are known."""
    limit_db: float
    """It also allows for their scatter, and for a ripple or an echo too weak to be found."""
    sidelobe_db: float = -math.inf
    """What a beam lets through with no errors, by the lens model."""


def path_errors(calibration: Calibration, path_error_deg: float) -> Floats:
    """The RMS complex error of each fixed path. A beacon's is part of its channel's own."""
    measuring = math.sqrt(2) * math.radians(path_error_deg)  # as much in gain as in phase
    paths = calibration.fixed_paths
    return np.array([math.hypot(p.error, measuring) * (p.carries != "beacon") for p in paths])


@dataclass(frozen=True)
class ErrorBudget:
    calibration: Calibration
    shared: SharedErrors = ()
    path_error_deg: float = 0.0
    """How well the fixed paths were measured."""

    def _floor(self, parts: Complexes, peak: float) -> Floor:
        """For the worst among sums of `parts` (sum, channel)."""
        calibration, weights = self.calibration, np.abs(parts) ** 2
        measured = np.array([channel.measured for channel in calibration.channels])
        squares, power = calibration.relative_error**2, np.zeros(len(parts))
        for channels, error in self.shared:
            squares[channels] -= error**2
            power += np.abs(parts[:, channels].sum(axis=1) * error) ** 2
        squares = np.maximum(squares, 0)
        errors = path_errors(calibration, self.path_error_deg)
        np.add.at(squares, np.array([p.channel for p in calibration.fixed_paths], int), errors**2)
        power += weights @ (squares * measured)
        sigmas = np.radians([channel.phase_sigma_deg for channel in calibration.channels])
        sigmas[calibration.reference] = min(sigmas[sigmas > 0], default=0)
        hidden = (weights * (_HIDDEN_SIGMAS * sigmas * measured) ** 2).max(axis=1)
        levels = np.sqrt([power.max(), (_SCATTER**2 * power + hidden).max()]) / peak
        return Floor(*np.minimum(20 * np.log10(np.hypot(levels, _KERNEL_FLOOR)), 0).tolist())

    def cancellation(self) -> Floor:
        """What weights of 1, −2, 1 leave of a wideband wave, at the worst feed.

        If no feed is measured on all three lenses, the worst channels stand in for one.
        """
        calibration = self.calibration
        count, measured = len(calibration), set(calibration.measured)
        feeds = np.arange(count).reshape(LENSES, -1).T.tolist() if count % LENSES == 0 else []
        parts = np.zeros((max(len(feeds), 1), count), dtype=np.complex128)
        for row, channels in zip(parts, feeds, strict=False):
            row[channels] = np.multiply(LENS_WEIGHTS, [1, -1, 1]) * measured.issuperset(channels)
        if parts.any():
            return self._floor(parts, 1)
        worst = sorted(measured, key=lambda k: -calibration.channels[k].relative_error)[:LENSES]
        parts[0, worst] = np.sort(LENS_WEIGHTS)[::-1][: len(worst)]
        return replace(self, shared=())._floor(parts, 1)

    def beam_floors(self, setup: Setup) -> dict[str, Floor]:
        """At the worst azimuth beyond twice each beam's width, for the measured channels alone.

        A beam that cannot be formed has no entry.
        """
        tuning = self.calibration.tuning
        if math.isnan(tuning.center_hz + tuning.sample_rate_hz):
            return {}
        setup = replace(setup, calibration=self.calibration)
        azimuth_deg = np.union1d(setup.geometry.feed_angles_deg, np.arange(-90.0, 90.1, 0.5))
        floors = {}
        for beam in setup.station.beam:
            frequency_hz = beam.frequency_at(tuning)
            if frequency_hz <= 0:
                continue
            try:
                weights = beam_weights(setup, beam, tuning).at(frequency_hz)
            except InputError:
                continue
            parts = weights * manifold(
                setup.geometry, setup.lens, azimuth_deg, frequency_hz, tilt_deg=beam.tilt_deg
            )
            outside = np.abs(azimuth_deg - beam.steer_deg) >= 2 * beam.hpbw_deg
            if outside.any():
                level = np.abs(parts.sum(axis=1))
                own_db = 20 * math.log10(max(level[outside].max() / level.max(), _KERNEL_FLOOR))
                floor = self._floor(parts[outside], level.max())
                floors[beam.name] = floor._replace(sidelobe_db=own_db)
        return floors
