"""Selects contiguous unflagged samples from the stream, and estimates their covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dsp.arrays import Floats
from dsp.covariance import Covariance, measure_covariance
from dsp.weights import Weights
from hardware.source import Block, Tuning
from receiver.station.setup import Setup

SEGMENT_SAMPLES = 4096

Segment = Sequence[Block]
"""Blocks that follow each other without a gap."""


def rest_s(channels: int) -> float:
    """The time between segments that keeps their covariance to a small part of one core."""
    return 0.04 * max(channels / 45, 0.5) ** 2


@dataclass(frozen=True, eq=False)
class CovarianceEstimator:
    """Measures the covariance of the calibrated channels in a band."""

    tuning: Tuning
    band_hz: tuple[float, float]
    weights: Weights

    @classmethod
    def of(
        cls,
        setup: Setup,
        tuning: Tuning,
        band_hz: tuple[float, float],
        delay_s: Floats | None = None,
    ) -> "CovarianceEstimator":
        """`delay_s` are true delays to apply on top of the calibration."""
        zeros = np.zeros(setup.geometry.channels)
        calibration = setup.calibration
        samples, factor = calibration.corrections(tuning) if calibration else (zeros, zeros + 1)
        baseband_s = samples / tuning.sample_rate_hz
        # The calibration's delay is one of the baseband, so its turn of the carrier is taken back.
        weight = factor * np.exp(2j * np.pi * (tuning.center_hz * baseband_s % 1))
        return cls(
            tuning, band_hz, Weights(baseband_s + (0 if delay_s is None else delay_s), weight)
        )

    @property
    def spread(self) -> int:
        """The samples of a segment that the delays use up."""
        return int(np.ptp(np.round(self.weights.delay_s * self.tuning.sample_rate_hz)))

    def measure(self, segment: Segment) -> Covariance | None:
        iq = np.concatenate([block.iq() for block in segment], axis=1)
        center_hz, rate_hz = self.tuning.center_hz, self.tuning.sample_rate_hz
        return measure_covariance(iq, center_hz, rate_hz, self.weights, self.band_hz)


class SegmentSelector:
    """Divides the sample indices into slots, and gathers the unflagged samples of those wanted.

    What it gives depends on the indices alone, not on how the stream is cut into blocks.
    """

    def __init__(self, length: int, wanted: Callable[[int], bool], origin: int = 0) -> None:
        self._length, self._wanted, self._origin = length, wanted, origin
        self._parts: list[Block] = []

    def add(self, block: Block) -> list[Segment]:
        """The segments that end in this block or just before it."""
        broken = block.marks or (self._parts and self._parts[-1].stop != block.start)
        done = self.flush() if broken else []
        if block.marks or not len(block):
            return done
        first, last = ((n - self._origin) // self._length for n in (block.start, block.stop - 1))
        for slot in filter(self._wanted, range(first, last + 1)):
            stop = self._origin + (slot + 1) * self._length
            self._parts.append(block.cut(stop - self._length, stop))
            if stop <= block.stop:
                done += self.flush()
        return done

    def flush(self) -> list[Segment]:
        parts, self._parts = self._parts, []
        return [parts] if parts else []
