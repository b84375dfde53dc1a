"""The floor that a calibration's remaining errors put under a beam's pattern."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calibration.file import Calibration
from dsp.arrays import Complexes
from dsp.errors import InputError
from dsp.geometry import LENSES
from dsp.kernel.branches import MAX_ERROR
from dsp.manifold.response import manifold
from dsp.methods.cosine import LENS_WEIGHTS
from receiver.beams.weights import beam_weights
from receiver.station.setup import Setup

# The kernel's own error stays far below its bound over most of the band.
_KERNEL_FLOOR = MAX_ERROR / 4

SharedErrors = Sequence[tuple[list[int], float]]
"""Sets of channels that were tied on together, each with the RMS error of that tie.

It is a part of each one's `relative_error`, and cancels between them as a wave does.
"""


class BeamFloor(NamedTuple):
    """Against the beam's peak, at the worst azimuth beyond twice its width."""

    errors_db: float
    """The RMS that the calibration's errors add."""
    sidelobe_db: float
    """What the beam lets through with no errors, by the lens model."""


def _floor_db(
    parts: Complexes, peak: float, calibration: Calibration, shared: SharedErrors
) -> float:
    """The largest RMS error among sums of `parts` (sum, channel), against `peak`."""
    squares = (calibration.relative_error * [c.measured for c in calibration.channels]) ** 2
    power = np.zeros(len(parts))
    for channels, error in shared:
        squares[channels] -= error**2
        power += np.abs(parts[:, channels].sum(axis=1) * error) ** 2
    power += np.abs(parts) ** 2 @ np.maximum(squares, 0)
    return 20 * math.log10(math.hypot(math.sqrt(power.max()) / peak, _KERNEL_FLOOR))


def cancellation_db(calibration: Calibration, shared: SharedErrors = ()) -> float:
    """The RMS that weights of 1, −2, 1 leave of a wideband wave, at the worst feed.

    If no feed is measured on all three lenses, the worst channels stand in for one.
    """
    count, measured = len(calibration), set(calibration.measured)
    feeds = np.arange(count).reshape(LENSES, -1).T.tolist() if count % LENSES == 0 else []
    parts = np.zeros((max(len(feeds), 1), count), dtype=np.complex128)
    for row, channels in zip(parts, feeds, strict=False):
        row[channels] = np.multiply(LENS_WEIGHTS, [1, -1, 1]) * measured.issuperset(channels)
    if not parts.any():
        worst = sorted(measured, key=lambda k: -calibration.channels[k].relative_error)[:LENSES]
        parts[0, worst] = np.sort(LENS_WEIGHTS)[::-1][: len(worst)]
        shared = ()
    return _floor_db(parts, 1, calibration, shared)


def beam_floors_db(
    calibration: Calibration, setup: Setup, shared: SharedErrors
) -> dict[str, BeamFloor]:
    """It counts the measured channels alone. A beam that cannot be formed has no entry."""
    tuning = calibration.tuning
    if math.isnan(tuning.center_hz + tuning.sample_rate_hz):
        return {}
    setup = replace(setup, calibration=calibration)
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
        parts = (
            manifold(setup.geometry, setup.lens, azimuth_deg, frequency_hz, tilt_deg=beam.tilt_deg)
            * weights
        )
        outside = np.abs(azimuth_deg - beam.steer_deg) >= 2 * beam.hpbw_deg
        if outside.any():
            level = np.abs(parts.sum(axis=1))
            floors[beam.name] = BeamFloor(
                _floor_db(parts[outside], level.max(), calibration, shared),
                20 * math.log10(max(level[outside].max() / level.max(), _KERNEL_FLOOR)),
            )
    return floors
