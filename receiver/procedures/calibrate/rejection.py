"""The floor that a calibration's remaining errors put under a beam's pattern."""

import math
from dataclasses import replace

import numpy as np

from calibration.file import Calibration
from dsp.cosine import LENS_WEIGHTS
from dsp.errors import InputError
from dsp.response import manifold
from receiver.beams.weights import beam_weights
from receiver.station.setup import Setup


def _db(voltage: float) -> float:
    return 20 * math.log10(max(voltage, 1e-7))


def cancellation_db(calibration: Calibration) -> float:
    """The RMS that weights of 1, 2, 1 leave of a wave, with the worst error on all three."""
    worst = calibration.relative_error[list(calibration.measured)].max()
    return _db(worst * float(np.linalg.norm(LENS_WEIGHTS)))


def beam_floors_db(calibration: Calibration, setup: Setup) -> dict[str, float]:
    """For each beam, the RMS that the errors add at the worst azimuth off its main lobe.

    It counts the measured channels alone. A beam that cannot be formed has no entry.
    """
    tuning = calibration.tuning
    if math.isnan(tuning.center_hz + tuning.sample_rate_hz):
        return {}
    setup = replace(setup, calibration=calibration)
    error = calibration.relative_error * [channel.measured for channel in calibration.channels]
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
        parts = manifold(setup.geometry, setup.lens, azimuth_deg, frequency_hz) * weights
        outside = np.abs(azimuth_deg - beam.steer_deg) >= 2 * beam.hpbw_deg
        if outside.any():
            floor = np.linalg.norm(parts[outside] * error, axis=1).max()
            floors[beam.name] = _db(floor / np.abs(parts.sum(axis=1)).max())
    return floors
