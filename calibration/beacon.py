"""Calibrating over the air: the response that a beacon at a known place should give."""

import math
from dataclasses import dataclass, replace

import numpy as np

from calibration.channel import FixedPath, sky_minus_noise, wrap_deg
from calibration.equaliser import grid, quotient, realise
from calibration.file import Calibration
from calibration.join import passband_noise
from dsp.arrays import Floats
from dsp.geometry import SPEED_OF_LIGHT_M_S, Geometry, parallax
from dsp.manifold.lens import Lens
from dsp.manifold.response import manifold
from hardware.source import Tuning

ILLUMINATED_DB = 12.0
"""Further down than this, a feed is on its pattern's skirt, where the model is least true."""


@dataclass(frozen=True)
class Beacon:
    azimuth_deg: float
    distance_m: float | None = None
    """Like the azimuth, from the middle lens. None is so far away that its wave is plane."""
    tilt_deg: float = 0.0

    def expected(self, geometry: Geometry, lens: Lens, tuning: Tuning) -> Floats:
        """Delay, phase and gain (channel, 3) in an array without errors."""
        azimuth_deg, distance_m = np.array([self.azimuth_deg]), self.distance_m or math.inf
        far_m = geometry.lens_x_m * np.sin(np.radians(self.azimuth_deg))
        further_m = far_m - far_m[1]
        if self.distance_m is not None:
            further_m = parallax(geometry, azimuth_deg, distance_m, self.tilt_deg).further_m[0]
        later_s = np.repeat(further_m / SPEED_OF_LIGHT_M_S, geometry.feeds)
        voltage = manifold(
            geometry, lens, azimuth_deg, tuning.center_hz, distance_m, self.tilt_deg
        )[0]
        # The manifold's phases count from A1, and these from the middle lens.
        turns = tuning.center_hz * far_m[1] / SPEED_OF_LIGHT_M_S % 1.0
        phase_deg = wrap_deg(np.angle(voltage, deg=True) + 360 * turns)
        gain_db = 20 * np.log10(np.maximum(np.abs(voltage), 1e-12))
        return np.column_stack([later_s * tuning.sample_rate_hz, phase_deg, gain_db])


def illuminated_channels(expected: Floats) -> list[int]:
    """The channels that a beacon illuminates, the brightest first."""
    gain_db = expected[:, 2].round(6)
    order = np.argsort(-gain_db, kind="stable")
    return [int(k) for k in order if gain_db[k] >= max(gain_db.max() - ILLUMINATED_DB, -60)]


def without_arrival(seen: Calibration, expected: Floats, tuning: Tuning) -> Calibration:
    """From what the beacon showed, what a noise source would have shown.

    The beacon's wave went through the fixed paths, which the corrections add again.
    """
    known = expected + sky_minus_noise(seen.fixed_paths, len(seen), tuning)
    known -= known[seen.reference]
    channels, cycles = list(seen.channels), grid(seen.passband_cycles)
    for k in seen.measured:
        channel = channels[k].with_values(channels[k].values - known[k], channels[k].sigmas)
        if below := [p.equaliser for p in seen.fixed_paths if p.channel == k and p.equaliser]:
            response, error = quotient(cycles, [channel.equaliser], below), channel.relative_error
            channel = replace(channel, equaliser=realise(cycles, response, error, error))
        channels[k] = channel
    return replace(seen, channels=tuple(channels), method="beacon")


def with_paths_apart(by_beacon: Calibration, by_noise: Calibration) -> Calibration:
    """The same corrections, with what the noise cannot show kept as fixed paths.

    They then outlast later calibrations on noise. Both must have the same reference.
    """
    tuning, channels, paths = by_beacon.tuning, list(by_beacon.channels), []
    cycles = grid(by_beacon.passband_cycles, by_noise.passband_cycles)
    whole_base, radio_base = (c.channels[by_beacon.reference] for c in (by_beacon, by_noise))
    for k in by_beacon.measured:
        whole, radio = channels[k], by_noise.channels[k]
        channels[k] = replace(
            whole.with_values(radio.values, whole.sigmas), equaliser=radio.equaliser
        )
        delay, phase_deg, gain_db = (whole.values - radio.values).tolist()
        above, below = (whole, radio_base), (radio, whole_base)
        response = quotient(cycles, [c.equaliser for c in above], [c.equaliser for c in below])
        equaliser = realise(cycles, response, whole.relative_error, passband_noise(*above, *below))
        delay_s, phase_deg = delay / tuning.sample_rate_hz, wrap_deg(phase_deg)
        paths.append(
            FixedPath(k, "beacon", delay_s, phase_deg, gain_db, tuning.center_hz, equaliser)
        )
    fixed_paths = (*by_beacon.fixed_paths, *paths)
    return replace(by_beacon, channels=tuple(channels), fixed_paths=fixed_paths)
