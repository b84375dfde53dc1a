"""Finds every signal in an interval, in frequency and time, and gives each its bearing."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calibration.equaliser import frequency_response
from dsp.arrays import Floats, Ints
from dsp.directions import wideband
from dsp.directions.accumulator import FRAMES, Accumulator, by_bin
from dsp.directions.bearings import Bearing, DirectionEstimate, DirectionMethod, spectra_db
from dsp.directions.covariance import Covariance, split
from dsp.directions.detection import MOST_DETECTIONS, Bins, Detection, detect, lone_peaks, merged
from dsp.directions.signals import SignalSpace
from dsp.notices import Notice, info
from dsp.spectral.channeliser import TAPS, Channeliser, prototype
from hardware.source import Block
from receiver.beams.weights import left_out
from receiver.products.bearings.finder import DirectionFinder

# Bins × channels², which bounds the covariances to 35 MB. Large arrays keep _BINS_AT_LEAST.
_MOST_PRODUCTS, _BINS_AT_LEAST = 2_200_000, 64
# Around a band that the user gives, these bins show the noise and what leaks in.
_MARGIN_BINS = 16
# What has no bearing, and is this much weaker than a signal beside it, is that signal's skirt.
_SKIRT = 1e-4


@dataclass(frozen=True)
class Signal:
    """One arrival in one interval, or the reason why a signal has no bearing."""

    bearing: Bearing | None
    frequency_hz: float
    bandwidth_hz: float
    start_s: float
    length_s: float
    """From the start of its first burst to the end of its last."""
    bursts: int = 0
    """0 for what lasts too long to be a burst."""
    band_snr_db: float | None = None
    """Within its own band, and while it is on."""
    withheld: Notice | None = None
    number: int | None = None

    def overlaps(self, other: "Signal", slack_hz: float) -> bool:
        reach_hz = (self.bandwidth_hz + other.bandwidth_hz) / 2 + slack_hz
        return abs(self.frequency_hz - other.frequency_hz) < reach_hz


@dataclass(frozen=True, eq=False)
class Findings:
    signals: list[Signal]
    """The strongest first, and those without a bearing last."""
    overall: DirectionEstimate
    """The spectrum of the whole band against azimuth, with all the bearings and the counts."""
    unlisted: int
    """How many weaker signals were detected, beyond those that one interval can list."""


def bins_for(samples: float, channels: int, most: int) -> int:
    """As many as leave each bin enough frames in so many samples."""
    fitting = max(_MOST_PRODUCTS / channels**2, _BINS_AT_LEAST)
    frames = 128 if samples <= 8192 else 64
    return 1 << int(math.log2(max(min(samples / frames, fitting, most), 8)))


class SignalSearch:
    """For one finder's setup and tuning. Give it an interval's blocks, and then `conclude`."""

    def __init__(self, finder: DirectionFinder, bins: int, real: bool) -> None:
        self.finder, self._bins = finder, bins
        tuning, estimator = finder.tuning, finder.estimator
        self.width_hz = tuning.sample_rate_hz / bins
        self._whole_bins = bins // 2 if real else bins
        channels = finder.setup.geometry.channels
        delay_samples = estimator.weights.delay_s * tuning.sample_rate_hz
        self._channeliser = Channeliser(bins, channels, delay_samples)
        cycles = np.arange(bins) / bins - 0.5
        sky_hz = tuning.center_hz + cycles * tuning.sample_rate_hz
        (low_hz, high_hz), margin_hz = estimator.band_hz, _MARGIN_BINS * self.width_hz
        used = (low_hz - margin_hz <= sky_hz) & (sky_hz <= high_hz + margin_hz) & (sky_hz > 0)
        # The outermost bins hold both ends of the band, which a fractional delay turns apart.
        edge = 2 if np.abs(delay_samples - delay_samples.round()).max() > 1e-3 else 1
        used &= (np.abs(cycles) < 0.5 - (edge - 0.5) / bins) & ((cycles >= 0) | (not real))
        self._band = slice(int(used.argmax()), int(used.argmax() + used.sum()))
        self._frequency_hz = sky_hz[self._band]

        factors = estimator.weights.at(tuning.center_hz)[:, None] * self._channeliser.phasors
        if estimator.equalisers is not None:
            factors = factors * frequency_response(estimator.equalisers, cycles)
        factors[list(left_out(finder.setup))] = 0
        # On this scale each bin has the power of the whole band's noise.
        self._factors = (math.sqrt(bins) * factors[:, self._band].T).astype(np.complex64)
        constant = np.fft.fftshift(np.fft.fft(prototype(bins).sum(axis=0))) * math.sqrt(bins)
        self._constant = constant[self._band].astype(np.complex64)
        self._held = np.empty((channels, FRAMES, len(self._frequency_hz)), np.complex64)
        self._spectra = np.empty(self._held.size, np.complex64)
        self._count, self._next, self._frame_start = 0, -1, 0
        self._sums = self._new_sums()
        by_bin(self._held, self._factors, np.zeros((0, 0, 0), np.complex64))  # compiled now

    def _new_sums(self) -> Accumulator:
        channels = len(self._held)
        return Accumulator(self._frequency_hz, self.width_hz, channels, self._bins, self._constant)

    def add(self, block: Block) -> None:
        """Unflagged samples. A frame belongs to the interval in which it ends."""
        if block.start != self._next or block.jumped:
            self._flush()
            self._channeliser.restart()
            self._frame_start = block.start + (TAPS - 1) * self._bins // 2
        self._next = block.stop
        self._channeliser.add(block.iq())
        for frames in self._channeliser.take():
            while count := min(FRAMES - self._count, frames.shape[1]):
                self._held[:, self._count : self._count + count] = frames[:, :count, self._band]
                self._count, frames = self._count + count, frames[:, count:]
                if self._count == FRAMES:
                    self._flush()

    def _flush(self) -> None:
        if count := self._count:
            channels, _, bins = self._held.shape
            spectra = self._spectra[: bins * channels * count].reshape(bins, channels, count)
            by_bin(self._held, self._factors, spectra)
            self._sums.add(spectra, self._frame_start, self.finder.setup.may_have_dc)
            self._count, self._frame_start = 0, self._frame_start + count * self._bins

    def conclude(
        self, start_s: float, length_s: float, method: DirectionMethod, emitters: int | None
    ) -> Findings | None:
        """What the samples since the last call hold. None if they are too few, or all zeros."""
        self._flush()
        sums, self._sums, finder = self._sums, self._new_sums(), self.finder
        if not sums.frames or not len(self._frequency_hz):
            return None
        whole = sums.whole()
        if offsets := finder.holds_offsets(whole):
            whole = whole.without_constants(finder.tuning.center_hz)
        for burst in sums.bursts:
            whole = whole.joined(burst.covariance)
        if (space := split(whole, left_out(finder.setup))) is None:
            return None
        bins = sums.bins(offsets)
        steady = detect(bins)
        detections = merged(steady + sums.bursts)
        unlisted = sums.unlisted + len(detections[MOST_DETECTIONS:])
        if emitters and not detections:
            everything = np.arange(len(bins.frames))
            detections = [Detection(everything, bins.covariance(everything))]
        judge = _Judge(finder, sums, bins, self._whole_bins, (start_s, length_s), method)
        signals, outside, unfitted = judge.signals(detections[:MOST_DETECTIONS], emitters)
        signals += judge.in_one_channel(steady + sums.bursts)
        bearings = tuple(each.bearing for each in signals if each.bearing)
        tilt_deg = (bearings[0].tilt_deg or 0.0) if bearings else 0.0
        band_hz = finder.estimator.band_hz
        share = min((band_hz[1] - band_hz[0]) / self.width_hz, self._whole_bins)
        overall = DirectionEstimate(
            method,
            finder.scan.azimuth_deg[finder.scan.view],
            partial(spectra_db, SignalSpace(finder.scan, space, whole, band_hz), tilt_deg),
            bearings,
            sum(each.echo_db is None for each in bearings) + outside + unfitted,
            sums.frames * share,
            outside,
            unfitted,
            offsets,
        )
        return Findings(signals, overall, unlisted)


@dataclass(frozen=True, eq=False)
class _Judge:
    """Turns one interval's detections into signals."""

    finder: DirectionFinder
    sums: Accumulator
    bins: Bins
    whole_bins: int
    interval_s: tuple[float, float]
    method: DirectionMethod

    def _find(
        self, covariance: Covariance, at: Ints, noise: Floats | None, emitters: int | None
    ) -> DirectionEstimate | None:
        edges_hz = self.bins.frequency_hz[at[[0, -1]]] + np.array([-0.5, 0.5]) * self.bins.width_hz
        band_hz = max(float(edges_hz[0]), 0.0), float(edges_hz[1])
        return self.finder.find_in(covariance, band_hz, self.method, emitters, noise=noise)

    def _estimate(
        self, detection: Detection, emitters: int | None
    ) -> tuple[DirectionEstimate | None, list[Ints]]:
        """Its bearings, and the slices that its bins were cut into for them."""
        at, noise = detection.bins, detection.noise
        found = self._find(detection.covariance, at, noise, emitters)
        parts = [at] if detection.spans else wideband.slices(self.finder.scan, self.bins, at)
        if found is None or not found.signals or len(parts) == 1:
            return found, parts
        # A tone on the border of two slices has neither's mean frequency.
        error_hz = 0.3 * self.bins.width_hz
        covariances = (replace(self.bins.covariance(p), frequency_error_hz=error_hz) for p in parts)
        estimates = [
            self._find(c, p, noise, emitters) for c, p in zip(covariances, parts, strict=True)
        ]
        if not (bearings := wideband.combined([list(e.bearings) if e else [] for e in estimates])):
            return found, parts
        outside, unfitted = np.median([(e.outside, e.unfitted) for e in estimates if e], axis=0)
        whole = replace(
            found, bearings=tuple(bearings), outside=int(outside), unfitted=int(unfitted)
        )
        return whole, parts

    def _signals_of(
        self, detection: Detection, emitters: int | None = None
    ) -> tuple[list[Signal], DirectionEstimate | None]:
        found, parts = self._estimate(detection, emitters)
        if found is None:
            return [], None
        bins, at, rate_hz = self.bins, detection.bins, self.finder.tuning.sample_rate_hz
        start_s, length_s = self.interval_s
        on_s = length_s
        if spans := detection.spans or tuple(filter(None, [self.sums.span(detection)])):
            start_s, length_s = spans[0][0] / rate_hz, (sum(spans[-1]) - spans[0][0]) / rate_hz
            on_s = sum(length for _, length in spans) / rate_hz
        if detection.spectrum is not None:
            spectrum = detection.spectrum[at]
            spectra = np.tile(spectrum, (len(found.bearings), 1))
        else:
            spectrum = bins.powers[at].sum(axis=1) - np.sum(
                detection.noise if detection.noise is not None else 0
            )
            spectra = np.zeros((0, len(at)))
            if found.bearings:
                spectra = wideband.spectra(self.finder.scan, bins, parts, list(found.bearings))
        width_of = partial(wideband.occupied_hz, bins.frequency_hz[at], bins.width_hz)
        middle_hz = float(np.average(bins.frequency_hz[at], weights=np.maximum(spectrum, 1e-300)))
        plain = Signal(None, middle_hz, width_of(spectrum), start_s, length_s, len(detection.spans))
        # `snr_db` counts from the noise of the whole band and the whole interval.
        share_db = 10 * math.log10(found.samples / (self.sums.frames * self.whole_bins))
        signals = []
        for bearing, own in zip(found.bearings, spectra, strict=True):
            snr_db, width_hz = bearing.snr_db + share_db, width_of(own)
            examined_s = self.sums.frames / bins.width_hz
            gain = self.whole_bins * bins.width_hz / width_hz * max(examined_s / on_s, 1)
            signal = replace(
                plain,
                bearing=replace(bearing, snr_db=snr_db),
                frequency_hz=bearing.frequency_hz,
                bandwidth_hz=width_hz,
                band_snr_db=snr_db + 10 * math.log10(gain),
            )
            signals.append(signal)
        return signals + [replace(plain, withheld=found.withheld)] * bool(found.withheld), found

    def in_one_channel(self, detections: list[Detection]) -> list[Signal]:
        """The narrow signals that have no bearing because one channel alone holds them."""
        bins, finder, found = self.bins, self.finder, []
        for at, channel in lone_peaks(bins, detections)[:MOST_DETECTIONS]:
            frequency_hz = float(
                np.average(bins.frequency_hz[at], weights=bins.powers[at, channel])
            )
            # Each radio has its own noise around its DC offset.
            if abs(frequency_hz - finder.tuning.center_hz) > 2 * bins.width_hz:
                text = (
                    f"{finder.setup.geometry.channel_name(channel)} alone has a signal: a spur of "
                    "its radio, or a source in a null of the other feeds"
                )
                why = info("one_channel_alone", text, channels=[channel])
                width_hz = len(at) * bins.width_hz
                found.append(Signal(None, frequency_hz, width_hz, *self.interval_s, withheld=why))
        return list(filter(self._wanted, found))

    def _is_copy(self, signal: Signal, stronger: Signal) -> bool:
        """A signal shows again in the bins of a narrower one, and in another's burst.

        One that is switched on or off also splatters across the band.
        """
        assert signal.bearing
        assert stronger.bearing
        above_db = (signal.band_snr_db or 0) - (stronger.band_snr_db or 0)
        splatter = stronger.length_s != self.interval_s[1] and above_db < -35
        slack_deg = self.finder.scan.step_deg / 2
        return (
            (splatter or signal.overlaps(stronger, 3 * self.bins.width_hz))
            and wideband.agree(signal.bearing, stronger.bearing, slack_deg)
            and above_db < 6
        )

    def _wanted(self, signal: Signal) -> bool:
        low_hz, high_hz = self.finder.estimator.band_hz
        reach_hz = max(signal.bandwidth_hz / 2 - self.bins.width_hz, 0)
        return low_hz - reach_hz <= signal.frequency_hz <= high_hz + reach_hz

    def _listed(
        self, results: dict[Detection, tuple[list[Signal], DirectionEstimate | None]]
    ) -> list[tuple[Signal, Detection]]:
        """The signals that have bearings, each once, the strongest first."""
        pairs = [(s, d) for d, (signals, _) in results.items() for s in signals if s.bearing]
        kept: list[tuple[Signal, Detection]] = []
        for signal, detection in sorted(pairs, key=lambda p: -p[0].bearing.snr_db):  # type: ignore[union-attr]
            if not any(d is not detection and self._is_copy(signal, s) for s, d in kept):
                kept.append((signal, detection))
        return [pair for pair in kept if self._wanted(pair[0])]

    def signals(
        self, detections: list[Detection], emitters: int | None
    ) -> tuple[list[Signal], int, int]:
        """With the numbers of those that are outside the field of view, and that fit nothing."""
        results = {detection: self._signals_of(detection) for detection in detections}
        listed = self._listed(results)
        if emitters and len(listed) < emitters:
            # The missing ones are most likely where the fit is the least clean.
            def doubt(detection: Detection) -> tuple[bool, bool]:
                signals = results[detection][0]
                unclean = any(s.bearing is None or s.bearing.spread_deg for s in signals)
                return any(map(self._wanted, signals)), unclean

            detection = max(detections, key=doubt)
            own = sum(each.bearing is not None for each in results[detection][0])
            results[detection] = self._signals_of(detection, own + emitters - len(listed))
            listed = self._listed(results)
        signals, outside, unfitted = [signal for signal, _ in listed[:emitters]], 0, 0
        for detection, (own_signals, found) in results.items():
            skirt = any(
                detection.energy < _SKIRT * other.energy and other.touches(detection)
                for other in detections
            )
            for signal in own_signals:
                if found and signal.withheld and not skirt and self._wanted(signal):
                    signals.append(signal)
                    outside, unfitted = outside + found.outside, unfitted + found.unfitted
        return signals, outside, unfitted
