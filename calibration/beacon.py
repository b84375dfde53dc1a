"""Calibrating over the air: what a beacon at a known place should leave in each channel."""

from dataclasses import dataclass, replace

import numpy as np

from calibration.channel import FixedPath, sky_minus_noise, wrap_deg
from calibration.file import Calibration
from dsp.arrays import Floats
from dsp.geometry import LENSES, SPEED_OF_LIGHT_M_S, Geometry
from dsp.lens import Lens
from hardware.source import Tuning

LIT_DB = 12.0
"""Further down than this, a feed is on its pattern's skirt, where the model is least true."""


@dataclass(frozen=True)
class Beacon:
    azimuth_deg: float
    distance_m: float | None = None
    """Like the azimuth, from the middle lens. None is so far away that its wave is plane."""

    def expected(self, geometry: Geometry, lens: Lens, tuning: Tuning) -> Floats:
        """Delay, phase and gain (channel, 3) in an array without errors."""
        x_m = geometry.lens_x_m - geometry.lens_x_m[1]
        azimuth = np.radians(self.azimuth_deg)
        further_m, level = x_m * np.sin(azimuth), np.ones(LENSES)
        seen_deg = np.full(LENSES, self.azimuth_deg)
        if self.distance_m is not None:
            across_m = self.distance_m * np.sin(azimuth) + x_m
            ahead_m = self.distance_m * np.cos(azimuth)
            range_m = np.maximum(np.hypot(across_m, ahead_m), 1e-9)
            # The difference of squares keeps its digits at any distance.
            further_m = (2 * self.distance_m * further_m + x_m**2) / (range_m + self.distance_m)
            level, seen_deg = self.distance_m / range_m, np.degrees(np.arctan2(across_m, ahead_m))
        voltages = lens.voltages(geometry, seen_deg, tuning.center_hz).reshape(LENSES, LENSES, -1)
        voltage = (voltages[range(LENSES), range(LENSES)] * level[:, None]).ravel()
        later_s = np.repeat(further_m / SPEED_OF_LIGHT_M_S, geometry.feeds)
        phase_deg = np.angle(voltage, deg=True) - 360 * (tuning.center_hz * later_s % 1.0)
        gain_db = 20 * np.log10(np.maximum(np.abs(voltage), 1e-12))
        return np.column_stack([later_s * tuning.sample_rate_hz, phase_deg, gain_db])


def lit_channels(expected: Floats) -> list[int]:
    """The channels that a beacon lights, the brightest first."""
    gain_db = expected[:, 2].round(6)
    order = np.argsort(-gain_db, kind="stable")
    return [int(k) for k in order if gain_db[k] >= max(gain_db.max() - LIT_DB, -60)]


def without_arrival(seen: Calibration, expected: Floats, tuning: Tuning) -> Calibration:
    """From what the beacon showed, what a noise source would have shown.

    The beacon's wave went through the fixed paths, which the corrections add again.
    """
    known = expected + sky_minus_noise(seen.fixed_paths, len(seen), tuning)
    known -= known[seen.reference]
    channels = tuple(
        channel.with_values(channel.values - known[k], channel.sigmas)
        if channel.measured
        else channel
        for k, channel in enumerate(seen.channels)
    )
    return replace(seen, channels=channels, method="beacon")


def with_paths_apart(by_beacon: Calibration, by_noise: Calibration) -> Calibration:
    """The same corrections, with what the noise cannot show kept as fixed paths.

    They then outlast later calibrations on noise. Both must have the same reference.
    """
    tuning, channels, paths = by_beacon.tuning, list(by_beacon.channels), []
    for k in by_beacon.measured:
        whole, radio = channels[k], by_noise.channels[k]
        channels[k] = whole.with_values(radio.values, whole.sigmas)
        delay, phase_deg, gain_db = (whole.values - radio.values).tolist()
        delay_s = delay / tuning.sample_rate_hz
        paths.append(
            FixedPath(k, "beacon", delay_s, wrap_deg(phase_deg), gain_db, tuning.center_hz)
        )
    fixed_paths = (*by_beacon.fixed_paths, *paths)
    return replace(by_beacon, channels=tuple(channels), fixed_paths=fixed_paths)
