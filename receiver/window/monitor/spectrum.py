"""A beam's spectrum and its waterfall."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dsp.arrays import Floats
from dsp.notices import Notice, info
from dsp.spectral.channeliser import TAPS
from dsp.spectral.spectra import bin_offsets_hz, power_db
from dsp.spectral.spectrometer import Spectrometer
from hardware.source import Block, Tuning
from receiver.server.messages import SPANS_S
from receiver.window.monitor.history import History, LevelHistory

_WATERFALL_COLUMNS = 512


@dataclass(frozen=True, eq=False)
class Spectrum:
    frequency_hz: Floats
    level_db: Floats
    peak_db: Floats
    waterfall: LevelHistory
    share: float
    """Of the beam's recent samples, the part that went into the spectrum."""
    relative: bool
    """The levels are against a reference spectrum, and not in dBFS."""
    time_s: float
    """The stream time of the last sample used."""


def samples_per_update(bins: int, average_s: float) -> int:
    """The most samples that one update transforms. A long average is meant for weak signals."""
    return ((16 if average_s < 1 else 96) + TAPS - 1) * bins


def sky_bins(tuning: Tuning, bins: int, real: bool) -> tuple[slice, Floats]:
    """The bins to show, and their frequencies. The lower half of `real` samples is a mirror."""
    kept = slice(bins // 2 if real else 0, None)
    return kept, tuning.center_hz + bin_offsets_hz(bins, tuning.sample_rate_hz)[kept]


class SpectrumAnalyser:
    """The running average, peak hold and waterfall for one tuning and number of bins."""

    def __init__(self, tuning: Tuning, bins: int, real: bool = False) -> None:
        self._tuning, self._spectrometer = tuning, Spectrometer(bins)
        self._kept, self._frequency_hz = sky_bins(tuning, bins, real)
        self._columns = min(len(self._frequency_hz), _WATERFALL_COLUMNS)
        self._next = self._fresh = 0
        self._mean = np.zeros(len(self._frequency_hz))
        self._used = self._offered = 0.0
        self.reference: Floats | None = None
        """The power that each bin is divided by."""
        self.clear()

    def clear(self) -> None:
        """Forget all but the reference, as for another beam."""
        self.restart_average()
        self._clear_pictures()
        frame_s = TAPS * self._spectrometer.bins / self._tuning.sample_rate_hz
        self.latest: Spectrum | Notice = info(
            "no_spectrum_yet",
            f"No spectrum yet: {self._spectrometer.bins} bins need {frame_s:.3g} s of the beam.",
        )

    def _clear_pictures(self) -> None:
        self.clear_peak()
        self._history = History(self._columns)
        self._waterfall = self._history.levels(SPANS_S[0])

    def clear_peak(self) -> None:
        self._peak = np.zeros_like(self._mean)

    def restart_average(self) -> None:
        self._spectrometer.restart()
        self._spectrometer.take()
        self._averaged_s, self._fresh = 0.0, 0

    def use_reference(self, wanted: bool) -> None:
        """Divide by the present average from now on, once there is one, or stop dividing."""
        if wanted != (self.reference is not None) and isinstance(self.latest, Spectrum):
            self.reference = np.maximum(self._mean, 1e-30) if wanted else None
            self._clear_pictures()
            self._publish(self.latest.time_s)

    def look(self, blocks: list[Block], skipped: int, average_s: float) -> None:
        """Take the blocks since the last update. `skipped` samples came before them."""
        if not blocks:
            return
        rate_hz, used = self._tuning.sample_rate_hz, sum(map(len, blocks))
        self._fresh += skipped + used
        self._used = 0.9 * self._used + used
        self._offered = 0.9 * self._offered + skipped + used
        for block in blocks:
            if block.start != self._next:
                self._spectrometer.restart()
            self._spectrometer.add(block.samples[0])
            self._next = block.stop
        spectrum = self._spectrometer.take()
        if not spectrum.frames:
            return
        length_s, stop_s, self._fresh = self._fresh / rate_hz, self._next / rate_hz, 0

        power = spectrum.power[self._kept]
        # Until it has run for its whole time constant, the average is a plain mean.
        self._averaged_s += length_s
        weight = -math.expm1(-length_s / average_s) if average_s else 1.0
        weight = max(weight, length_s / self._averaged_s)
        self._mean = (1 - weight) * self._mean + weight * power
        if self.reference is None:  # the highest bin, so that a narrow line keeps its level
            row = power.reshape(self._columns, -1).max(axis=1)
        else:  # the highest would lift a flat ratio above 0 dB
            row = (power / self.reference).reshape(self._columns, -1).mean(axis=1)
        self._history.add(stop_s - length_s, stop_s, row)
        self._publish(stop_s)

    def _publish(self, time_s: float) -> None:
        level = self._mean if self.reference is None else self._mean / self.reference
        self._peak = np.maximum(self._peak, level)
        self.latest = Spectrum(
            self._frequency_hz,
            power_db(level),
            power_db(self._peak),
            self._waterfall,
            self._used / self._offered,
            self.reference is not None,
            time_s,
        )

    def renew_waterfall(self, span_s: float) -> None:
        """It moves by a few pixels a second, so this is not called for every frame."""
        self._waterfall = self._history.levels(span_s)
        if isinstance(self.latest, Spectrum):
            self.latest = replace(self.latest, waterfall=self._waterfall)
