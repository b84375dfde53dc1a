"""Estimates the covariance of the calibrated channels from runs of their samples."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from calibration.equaliser import frequency_response
from dsp.arrays import Complexes, Floats, as_iq
from dsp.directions.covariance import Covariance, measure_covariance
from dsp.weights import Weights
from hardware.selection import Run
from hardware.source import Tuning
from receiver.station.setup import Setup

SEGMENT_SAMPLES = 4096


def rest_s(channels: int) -> float:
    """The time between segments that keeps their covariance to a small part of one core."""
    return 0.04 * max(channels / 45, 0.5) ** 2


@dataclass(frozen=True, eq=False)
class CovarianceEstimator:
    """Estimates the covariance of the calibrated channels in a band."""

    tuning: Tuning
    band_hz: tuple[float, float]
    weights: Weights
    equalisers: Complexes | None = None
    """The calibration's centred passband filters (channel, tap), if it has any."""

    @classmethod
    def of(
        cls,
        setup: Setup,
        tuning: Tuning,
        band_hz: tuple[float, float],
        delay_s: Floats | None = None,
    ) -> "CovarianceEstimator":
        """`delay_s` are true delays to apply on top of the calibration.

        The blocks must have the offsets of `Setup.corrections` taken out, as the engine's have.
        """
        _, samples, factor = setup.corrections(tuning)
        baseband_s = samples / tuning.sample_rate_hz
        # The calibration delays the baseband alone, so the carrier's phase shift is taken back.
        weight = factor * np.exp(2j * np.pi * (tuning.center_hz * baseband_s % 1))
        weights = Weights(baseband_s + (0 if delay_s is None else delay_s), weight)
        equalisers = setup.calibration.equalisers(tuning) if setup.calibration else None
        return cls(tuning, band_hz, weights, equalisers)

    @property
    def spread(self) -> int:
        """The range of the delays in samples, by which a segment must be longer than is used."""
        return int(np.ptp(np.round(self.weights.delay_s * self.tuning.sample_rate_hz)))

    def measure(self, segment: Run, used: NDArray[np.intp] | None = None) -> Covariance | None:
        """The covariance of a segment. With `used`, all other channels cost nothing and read 0."""
        rows = slice(None) if used is None else used
        iq = np.concatenate([as_iq(block.samples[rows], block.scale) for block in segment], axis=1)
        weights = Weights(self.weights.delay_s[rows], self.weights.weight[rows])
        taps = self.equalisers
        equalise = None if taps is None else partial(frequency_response, taps[rows])
        center_hz, rate_hz = self.tuning.center_hz, self.tuning.sample_rate_hz
        found = measure_covariance(iq, center_hz, rate_hz, weights, self.band_hz, equalise)
        if found is None or used is None:
            return found
        channels = len(self.weights.weight)
        products, moments = np.zeros((2, channels, channels), complex)
        products[np.ix_(used, used)], moments[np.ix_(used, used)] = found.products, found.moments
        sums = np.zeros(channels, complex)
        sums[used] = found.sums
        return Covariance(products, moments, found.samples, sums, found.unit_power)
