"""A beam's spectrum and its waterfall."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dsp.arrays import Floats
from dsp.notices import Notice, info, warning
from dsp.spectral.channeliser import TAPS
from dsp.spectral.spectra import bin_offsets_hz, power_db
from dsp.spectral.spectrometer import Spectrometer
from hardware.source import Block, Tuning
from receiver.server.messages import SPANS_S
from receiver.window.monitor.history import History, LevelHistory
from receiver.window.monitor.kelvin import Gains, KelvinScale, Load, kelvin_scale

_WATERFALL_COLUMNS = 512
_LONG_AVERAGE_SAMPLES = 1 << 17
_LINE_OVER_NOISE = 3
_LEAST_POWER = 1e-30
_OTHER_GAINS = warning(
    "loads_outdated",
    "The loads were measured with another gain or beam. Go back to it, or measure them again.",
)


@dataclass(frozen=True, eq=False)
class Spectrum:
    frequency_hz: Floats
    level_db: Floats
    peak_db: Floats
    temperature_k: Floats | None
    """The same spectrum in kelvin, while the loads hold."""
    peak_k: Floats | None
    zero_k: float
    """The system temperature at which those read 0 K."""
    waterfall: LevelHistory
    share: float
    """Of the beam's recent samples, the part that went into the spectrum."""
    flagged: float
    """Of the average, the part that came from flagged samples."""
    integrated_s: float
    """The length of the samples that the average holds."""
    relative: bool
    """The levels are against a reference spectrum, and not in dBFS."""
    time_s: float
    """The stream time of the last sample used."""


@dataclass(frozen=True, eq=False)
class LoadRequest:
    """Measure the beam from now on, as one of the two loads."""

    hot: bool
    temperature_k: float
    duration_s: float


def samples_per_update(bins: int, average_s: float) -> int:
    """The most samples that one update transforms. A long average is meant for weak signals."""
    if average_s < 1:
        return (16 + TAPS - 1) * bins
    return max((96 + TAPS - 1) * bins, _LONG_AVERAGE_SAMPLES)


def sky_bins(tuning: Tuning, bins: int, real: bool) -> tuple[slice, Floats]:
    """The bins to show, and their frequencies. The lower half of `real` samples is a mirror."""
    kept = slice(bins // 2 if real else 0, None)
    return kept, tuning.center_hz + bin_offsets_hz(bins, tuning.sample_rate_hz)[kept]


class _Average:
    """Exponential with a time constant, and a plain mean until it has run for that long."""

    def __init__(self, bins: int) -> None:
        self.mean = np.zeros(bins)
        self.flagged = self.integrated_s = 0.0

    def add(
        self, power: Floats, flagged: bool, used_s: float, passed_s: float, over_s: float
    ) -> None:
        """`used_s` of samples gave this power, while `passed_s` went by."""
        weight = -math.expm1(-passed_s / over_s) if over_s else 1.0
        weight = max(weight, used_s / (self.integrated_s + used_s))
        self.integrated_s = used_s / weight
        self.mean = (1 - weight) * self.mean + weight * power
        self.flagged += weight * (flagged - self.flagged)


class SpectrumAnalyser:
    """The average, its reference and loads, the peak hold and the waterfall of one set of bins."""

    def __init__(self, tuning: Tuning, bins: int, real: bool = False) -> None:
        self._rate_hz, self._spectrometer = tuning.sample_rate_hz, Spectrometer(bins)
        self._kept, self._frequency_hz = sky_bins(tuning, bins, real)
        self._columns = min(len(self._frequency_hz), _WATERFALL_COLUMNS)
        self._next = self._fresh = 0
        self._used = self._offered = 0.0
        self._gains = Gains()
        self.reference: Floats | None = None
        """The power that each bin is divided by."""
        self.forget_loads()
        self.clear()

    def clear(self) -> None:
        """Forget all but the reference and the loads, as for another beam."""
        self.restart_average()
        self._clear_pictures()
        bins = self._spectrometer.bins
        text = f"No spectrum yet: {bins} bins need {TAPS * bins / self._rate_hz:.3g} s of the beam."
        self.latest: Spectrum | Notice = info("no_spectrum_yet", text)

    def _clear_pictures(self) -> None:
        self.clear_peak()
        self._history = History(self._columns)
        self._waterfall = self._history.levels(SPANS_S[0])

    def clear_peak(self) -> None:
        self._peak = np.zeros(len(self._frequency_hz))

    def restart_average(self) -> None:
        self._spectrometer.restart()
        self._spectrometer.take()
        self._average, self._fresh = _Average(len(self._frequency_hz)), 0

    def use_gains(self, gains: Gains) -> None:
        """Samples at another gain of the radios fit neither the average nor the reference."""
        if gains.radio_db != self._gains.radio_db:
            self.use_reference(False)
            self.restart_average()
        self._gains = gains

    def use_reference(self, wanted: bool) -> None:
        """Divide by the present average from now on, once there is one, or stop dividing.

        The average then begins anew, since it would otherwise hold the reference itself.
        """
        if wanted == (self.reference is not None) or (wanted and not self._average.integrated_s):
            return
        if self.reference is not None and not self._average.integrated_s:  # in a paused replay
            self._average.mean = self.reference
        self.reference = np.maximum(self._average.mean, _LEAST_POWER) if wanted else None
        self._clear_pictures()
        if isinstance(self.latest, Spectrum):
            self._publish(self.latest.time_s)
        if wanted:
            self.restart_average()

    def measure_load(self, request: LoadRequest) -> None:
        self._measuring: LoadRequest | None = request
        self._loads.pop(request.hot, None)
        self._scale: KelvinScale | Notice | None = None
        self.restart_average()

    def forget_loads(self) -> None:
        self._loads: dict[bool, Load] = {}
        self._measuring = self._scale = None

    @property
    def loads(self) -> Notice:
        """How the scale in kelvin stands."""
        scale, names = self._scale, {True: "hot", False: "cold"}
        if (request := self._measuring) is not None:
            left_s = math.ceil(request.duration_s - self._average.integrated_s)
            return info(
                "load_measuring", f"Measuring the {names[request.hot]} load: {left_s} s to go."
            )
        if isinstance(scale, KelvinScale):
            text = f"Y = {scale.y_factor:.3f}. Receiver: {scale.receiver_k:.1f} K."
            return (
                info("loads_in_force", text) if scale.gains.matches(self._gains) else _OTHER_GAINS
            )
        if scale is None and self._loads:
            return info("load_missing", f"Now measure the {names[True not in self._loads]} load.")
        return scale or info("no_loads", "Put each load over the feeds, and measure it.")

    def look(self, blocks: list[Block], skipped: int, average_s: float) -> None:
        """Take the blocks since the last update. `skipped` samples came before them."""
        if not blocks:
            return
        rate_hz, used = self._rate_hz, sum(map(len, blocks))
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

        power, flagged = spectrum.power[self._kept], any(block.marks for block in blocks)
        used_s = spectrum.frames * self._spectrometer.bins / rate_hz
        self._average.add(
            power, flagged, used_s, length_s, math.inf if self._measuring else average_s
        )
        level = power if self.reference is None else power / self.reference
        columns = level.reshape(self._columns, -1)
        # The highest bin lets a narrow line keep its level, but it would lift the noise.
        row, top = columns.mean(axis=1), columns.max(axis=1)
        row = np.where(top > _LINE_OVER_NOISE * np.median(row), top, row)
        self._history.add(stop_s - length_s, stop_s, row)
        self._publish(stop_s)
        if self._measuring and self._average.integrated_s >= self._measuring.duration_s:
            self._keep_load(self._measuring)

    def _keep_load(self, request: LoadRequest) -> None:
        self._measuring, power = None, np.maximum(self._average.mean, _LEAST_POWER)
        if self._average.flagged:
            text = "The load's samples were flagged. Mend what the strip shows, and measure again."
            self._scale = warning("load_flagged", text)
            return
        self._loads[request.hot] = Load(request.temperature_k, power, self._gains)
        if len(self._loads) == 2:
            self._scale = kelvin_scale(self._loads[True], self._loads[False])

    def _publish(self, time_s: float) -> None:
        average, scale, reference = self._average, self._scale, self.reference
        self._peak = np.maximum(self._peak, average.mean)
        powers, divisor = (average.mean, self._peak), 1.0 if reference is None else reference
        temperature_k, peak_k, zero_k = None, None, 0.0
        if isinstance(scale, KelvinScale) and scale.gains.matches(self._gains):
            temperature_k, peak_k = (scale.temperature_k(power, reference) for power in powers)
            zero_k = scale.zero_k
        self.latest = Spectrum(
            self._frequency_hz,
            power_db(average.mean / divisor),
            power_db(self._peak / divisor),
            temperature_k,
            peak_k,
            zero_k,
            self._waterfall,
            self._used / self._offered,
            average.flagged,
            average.integrated_s,
            reference is not None,
            time_s,
        )

    def renew_waterfall(self, span_s: float) -> None:
        """It moves by a few pixels a second, so this is not called for every frame."""
        self._waterfall = self._history.levels(span_s)
        if isinstance(self.latest, Spectrum):
            self.latest = replace(self.latest, waterfall=self._waterfall)
