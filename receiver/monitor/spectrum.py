"""A beam's spectrum, its waterfall and its total power."""

import math
from dataclasses import dataclass

import numpy as np

from dsp.arrays import Floats
from dsp.spectra import bin_offsets_hz, energy, power_db
from dsp.spectrometer import TAPS, Spectrometer
from hardware.source import Block, Mark, Tuning
from receiver.monitor.history import History, Past

FRAMES_PER_UPDATE = 32
"""Each update transforms about this many frames at most. Total power uses every sample."""
_WATERFALL_COLUMNS = 512


@dataclass(frozen=True, eq=False)
class Spectrum:
    frequency_hz: Floats
    level_db: Floats
    peak_db: Floats
    waterfall: Past
    share: float
    """Of the beam's samples, the part that went into the spectrum."""


def sky_bins(tuning: Tuning, bins: int, real: bool) -> tuple[slice, Floats]:
    """The bins to show, and their frequencies. The lower half of `real` samples is a mirror."""
    kept = slice(bins // 2 if real else 0, None)
    return kept, tuning.center_hz + bin_offsets_hz(bins, tuning.sample_rate_hz)[kept]


def _times_s(block: Block) -> tuple[float, float]:
    return block.start / block.tuning.sample_rate_hz, block.stop / block.tuning.sample_rate_hz


def _shown(block: Block) -> bool:
    """A clipped or unsynchronised beam is still worth seeing, beside its warning."""
    return not block.marks & (Mark.CALIBRATING | Mark.SETTLING)


def add_power(history: History, block: Block) -> None:
    history.add(*_times_s(block), energy(block.samples[0]) / len(block) if _shown(block) else None)


class Analyser:
    """The running average, peak hold and waterfall of one beam at one tuning."""

    def __init__(self, tuning: Tuning, bins: int, real: bool = False) -> None:
        self._tuning, self._spectrometer = tuning, Spectrometer(bins)
        self._kept, self._frequency_hz = sky_bins(tuning, bins, real)
        self._columns = min(len(self._frequency_hz), _WATERFALL_COLUMNS)
        self._history = History(self._columns)
        self._next = self._fresh = 0
        self._mean, self._peak = np.zeros((2, len(self._frequency_hz)))
        self._averaged_s = 0.0
        self._used = self._offered = 0
        frame_s = TAPS * bins / tuning.sample_rate_hz
        self.latest: Spectrum | str = (
            f"No spectrum yet: {bins} bins need {frame_s:.3g} s of the beam."
        )

    def clear_peak(self) -> None:
        self._peak = np.zeros_like(self._mean)

    def look(self, blocks: list[Block], average_s: float, span_s: float) -> Spectrum | None:
        """Take the blocks since the last update. None if they complete no frame."""
        bins, rate_hz = self._spectrometer.bins, self._tuning.sample_rate_hz
        shown = [block for block in blocks if _shown(block)]
        offered = sum(map(len, shown))
        self._fresh += offered
        self._offered += offered
        skipped = max(offered - (FRAMES_PER_UPDATE + TAPS - 1) * bins, 0)
        for block in shown:
            if skipped or block.start != self._next:
                self._spectrometer.restart()
            self._spectrometer.add(block.samples[0, skipped:])
            self._used += max(len(block) - skipped, 0)
            self._next, skipped = block.stop, max(skipped - len(block), 0)
        spectrum = self._spectrometer.take()
        if not spectrum.frames:
            return None
        length_s, stop_s, self._fresh = self._fresh / rate_hz, self._next / rate_hz, 0

        power = spectrum.power[self._kept]
        # Until it has run for its whole time constant, the average is a plain mean.
        self._averaged_s += length_s
        weight = -math.expm1(-length_s / average_s) if average_s else 1.0
        self._mean = self._mean + max(weight, length_s / self._averaged_s) * (power - self._mean)
        self._peak = np.maximum(self._peak, self._mean)
        self._history.add(stop_s - length_s, stop_s, power.reshape(self._columns, -1).max(axis=1))
        self.latest = Spectrum(
            self._frequency_hz,
            power_db(self._mean),
            power_db(self._peak),
            self._history.past(span_s),
            self._used / self._offered,
        )
        return self.latest
