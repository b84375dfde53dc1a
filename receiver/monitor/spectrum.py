"""A beam's spectrum, its waterfall and its total power."""

import math
from dataclasses import dataclass

import numpy as np

from dsp.arrays import Floats
from dsp.spectra import bin_offsets_hz, energy, power_db, summed_spectra
from hardware.source import Block, Mark, Tuning
from receiver.monitor.history import History, Past

FRAMES_A_LOOK = 32
"""The spectrum is taken from at most this many frames of each look. Total power uses all."""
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
    """For one beam at one tuning."""

    def __init__(self, tuning: Tuning, bins: int, real: bool = False) -> None:
        self._tuning, self._bins = tuning, bins
        self._kept, self._frequency_hz = sky_bins(tuning, bins, real)
        self._columns = min(len(self._frequency_hz), _WATERFALL_COLUMNS)
        self._history = History(self._columns)
        self._rest, self._next = np.zeros(0, np.complex64), 0
        self._mean, self._peak = np.zeros((2, len(self._frequency_hz)))
        self._averaged_s = 0.0
        self._used = self._offered = 0
        self.latest: Spectrum | str = (
            f"No spectrum yet: {bins} bins need {bins / tuning.sample_rate_hz:.3g} s of the beam."
        )

    def clear_peak(self) -> None:
        self._peak = np.zeros_like(self._mean)

    def look(self, blocks: list[Block], average_s: float, span_s: float) -> Spectrum | None:
        """Take the blocks since the last look. None if they complete no frame."""
        for block in blocks:
            if block.start != self._next or not _shown(block):
                self._rest = self._rest[:0]
            self._next = block.stop
            if _shown(block):
                self._rest = np.concatenate([self._rest, block.samples[0]])
                self._offered += len(block)
        hop, rate_hz = self._bins // 2, self._tuning.sample_rate_hz
        length_s, stop_s = len(self._rest) / rate_hz, self._next / rate_hz
        samples = self._rest[-(FRAMES_A_LOOK + 1) * hop :]
        total, frames = summed_spectra(samples, self._bins)
        if not frames:
            return None
        self._rest = samples[frames * hop :]
        self._used += frames * hop

        power = total[self._kept] / frames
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
            self._used / (self._offered - len(self._rest)),
        )
        return self.latest
