"""One measurement of a stream, with as wide a search and as many samples as it needs."""

import math
from collections.abc import Sequence
from dataclasses import replace
from threading import Event

import numpy as np

from calibration.causes import APART, SEARCH_FURTHER, TONE, UNRELATED
from calibration.channel import Channel, spread_out
from calibration.estimator.measurement import Measurement
from calibration.measuring.collect import Acquisition, ChannelSpan, Collector
from calibration.settings import (
    DEFAULT_SAMPLES,
    MAX_OFFSET_SAMPLES,
    MIN_SAMPLES,
    CalibrationSettings,
)
from dsp import notices
from dsp.arrays import Floats
from dsp.errors import RunError
from dsp.geometry import name_channels
from dsp.notices import Notice, Report

REACH_S = 1.1
"""Radios that started up to a second apart are found, with a margin."""

# A capture may not state its rate, and is cheap to search. This is a second of an RTL-SDR.
_CAPTURE_REACH = round(REACH_S * 2.4e6)
# A capture costs nothing to take, and its signal may come late, so more of it is used.
_CAPTURE_VALUES, _CAPTURE_SAMPLES = 1 << 23, 1 << 20
# An equaliser has many unknowns. At 20 dB SNR, this many samples leave them under −60 dB.
_PASSBAND_VALUES, _PASSBAND_SAMPLES = 1 << 25, 1 << 18
_PIVOTS = 3
_SEARCH_ROUNDS = 3
_LEAST_OVERLAP = 0.75


class Calibrator:
    """Each measurement starts from the offsets, and the number of samples, that the last needed."""

    def __init__(
        self,
        acquisition: Acquisition,
        settings: CalibrationSettings,
        report: Report = lambda notice: None,
        threads: int | None = None,
        cancelled: Event | None = None,
    ) -> None:
        self.acquisition, self.settings = acquisition, settings
        self.cancelled = cancelled or Event()
        """Another thread may set it to cut a search short."""
        self.report, self._threads = report, threads
        self._offsets: dict[int, int] = {}
        self._expected_db: Floats | None = None
        info = acquisition.info
        self._samples = settings.samples or DEFAULT_SAMPLES
        if settings.samples is None and info.samples is not None:
            most = min(_CAPTURE_VALUES // info.channels, _CAPTURE_SAMPLES)
            self._samples = max(self._samples, most)

    def measure(
        self,
        channels: Sequence[int],
        references: Sequence[int] = (),
        known_dead: Sequence[int] = (),
        expected_db: Floats | None = None,
    ) -> Measurement:
        """The reference is the first of `references`, or else of `channels`, that is sound.

        A channel that shares no signal with the others is searched for, unless it is `known_dead`.
        `expected_db` is the level at which the signal should reach each channel, if not alike.
        """
        self._expected_db = expected_db
        references = [*references, *channels]
        found, index = self._take(channels, references, 0), 0
        if set(_lost(found)) - set(known_dead):
            found, index = self._widen(found, channels, references)
        if found.reference is None:
            return found
        delays = {k: round(c.delay_samples) for k, c in enumerate(found.channels) if c.measured}
        spread = max(delays.values()) - min(delays.values())
        self._offsets = delays if spread > self._samples * (1 - _LEAST_OVERLAP) else {}
        if self.settings.samples is None and any(c.equaliser for c in found.channels):
            most = min(_PASSBAND_VALUES // len(channels), _PASSBAND_SAMPLES)
            self._samples = max(self._samples, most)
        possible = min(self._samples, (self.acquisition.info.samples or math.inf) - spread)
        if found.samples < _LEAST_OVERLAP * possible:
            again = self._take(channels, references, index)
            # The causes that the search has found are kept.
            same = {k: found.channels[k] for k in set(found.failed) & set(_lost(again))}
            found = again.with_channels(same)
        return found

    def _take(self, channels: Sequence[int], references: Sequence[int], index: int) -> Measurement:
        """Measure each channel from its own offset on. In a capture, begin near `index`."""
        # SciPy is slow to load, and seldom needed.
        from calibration.estimator.estimate import estimate

        info = self.acquisition.info
        offsets = np.array([self._offsets.get(k, 0) for k in channels])
        offsets -= offsets.min()
        length = self._samples
        if info.samples is not None:
            if offsets.max() > info.samples - MIN_SAMPLES:
                offsets[:] = 0
            left = info.samples - int(offsets.max())
            length = min(length, left)
            offsets += np.clip(index, 0, left - length)
        starts = dict(zip(channels, offsets.tolist(), strict=True))
        samples = np.zeros((info.channels, length), dtype=np.complex64)
        collector = Collector([ChannelSpan(k, start, samples[k]) for k, start in starts.items()])
        self.acquisition.fill(collector)
        first, limit = collector.first, self.settings.max_delay_samples
        assert first is not None
        info = replace(self.acquisition.info, tuning=first.tuning, gain_db=first.gain_db)
        found = estimate(
            samples, channels, references, limit, self._threads, starts, self._expected_db
        )
        skipped = min(starts.values())
        time_ns = None if skipped else first.time_ns
        if not math.isnan(first.tuning.sample_rate_hz):
            time_ns = first.time_at(first.start + skipped)
        return replace(found, info=info, time_ns=time_ns, epoch=first.epoch)

    def _reach(self) -> int:
        """The largest offset to look for."""
        info = self.acquisition.info
        reach = REACH_S * float(np.nan_to_num(info.tuning.sample_rate_hz))
        if info.samples is not None:
            reach = max(reach, _CAPTURE_REACH)
        reach = self.settings.max_delay_samples or reach
        return round(min(reach, info.samples or math.inf, MAX_OFFSET_SAMPLES))

    def _widen(
        self, found: Measurement, channels: Sequence[int], references: Sequence[int]
    ) -> tuple[Measurement, int]:
        """Search for the lost channels. Also returns where a capture holds the signal."""
        from calibration.measuring.search import find_offsets

        reach, index, missed, weak = self._reach(), 0, set(_lost(found)), None
        covered = min(self._samples, self.acquisition.info.samples or math.inf) / 4
        # A narrow search first keeps the noise on for less time, where that is enough.
        live = self.acquisition.info.samples is None
        stages = [n for n in ([reach // 8] if live else []) if n > 2 * covered]
        stages += [reach] if reach > covered or any(self._offsets.values()) else []
        rounds = 0
        while stages and (lost := _lost(found)) and not self.cancelled.is_set():
            text = f"Looking for {name_channels(lost)} within ±{stages[0]:,} samples."
            self.report(notices.info("searching", text, channels=lost))
            measured = {k: c for k, c in enumerate(found.channels) if c.measured}
            best = sorted(measured, key=lambda k: measured[k].relative_error)[:1]
            pivots = best or spread_out(lost)[:_PIVOTS]
            offsets = find_offsets(self.acquisition, pivots, lost, stages[0], self.cancelled)
            missed, weak = offsets.missed | set(pivots), offsets.weak
            steady = offsets.epoch == found.epoch
            if offsets.samples:
                base = measured[best[0]].delay_samples if best else 0
                known = {k: round(c.delay_samples - base) for k, c in measured.items()}
                self._offsets = known | offsets.samples
                index = offsets.index + min(self._offsets.values())
            if offsets.samples or not steady:
                found = self._take(channels, references, index)
            if steady and found.epoch == offsets.epoch:
                del stages[0]
            elif (rounds := rounds + 1) == _SEARCH_ROUNDS and _lost(found):
                raise RunError(
                    "The radios kept losing sync while their offsets were searched for. "
                    "Lower the sample rate, and try them with `luneburg check`.",
                    code="sync_unsteady",
                )
        unrelated = [
            k for k in missed & set(found.failed) if found.channels[k].cause == UNRELATED.code
        ]
        causes = {k: Channel.dead_of(self._cause(found, k, reach, weak)) for k in unrelated}
        return found.with_channels(causes), index

    def _cause(self, found: Measurement, channel: int, reach: int, weak: set[int] | None) -> Notice:
        """Why a channel was not found. `weak` is None if the first samples covered the reach."""
        fact = f"no signal in common with the others, at any offset up to ±{reach:,} samples"
        further = SEARCH_FURTHER
        if self.acquisition.info.samples == reach:
            fact, further = "no signal in common with the others", "record for longer"
        if found.reference is None:
            return notices.error(
                "nothing_found",
                f"{fact}. Check that the noise source or the beacon is on and reaches the radios, "
                f"and that they share one clock. If they started further apart, {further}.",
            )
        if weak is None:
            text = f"{fact}. Check its cable and its clock. If it is further offset, {further}."
            return notices.error("not_found", text)
        if channel in weak:
            text = f"{fact}, and far weaker. Check its cable, and that the signal reaches it."
            return notices.error("not_found_weak", text)
        return notices.error(
            "not_found_strong",
            f"{fact}, although it is as strong. If its radio started further apart, {further}. "
            "Otherwise check its clock, and what it is connected to.",
        )


def _lost(found: Measurement) -> list[int]:
    """The failed channels whose signal may lie at an offset that the samples did not cover."""
    codes = UNRELATED.code, TONE.code, APART.code
    return [k for k in found.failed if found.channels[k].cause in codes]
