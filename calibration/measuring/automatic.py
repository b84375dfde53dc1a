"""Measures a calibration on the stream of a running receiver, in the background."""

import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from calibration.channel import by_channels
from calibration.estimator.measurement import Measurement
from calibration.file import Calibration
from calibration.join import follow, join, references_for
from calibration.measuring.calibrator import Calibrator
from calibration.measuring.collect import Collector, NoiseSwitch, wanted_channels
from calibration.paths import read_fixed_paths
from calibration.settings import CalibrationSettings
from dsp import notices
from dsp.errors import InputError, RunError, explain
from dsp.geometry import name_channels
from dsp.notices import Notice, warning
from hardware.selection import NOISE_OFF
from hardware.source import Block, Source, StreamInfo, Tuning

_STALL_S = 10.0
_SWITCH_RETRY_S = 0.5


class Conditions(NamedTuple):
    """A calibration is void once these change."""

    epoch: int
    tuning: Tuning
    gain_db: tuple[float | None, ...]


@dataclass(frozen=True)
class Outcome:
    calibration: Calibration | None
    """None if it failed."""
    conditions: Conditions
    """Of the samples that it was measured on."""
    notice: Notice


class BackgroundCalibrator:
    """Switches and measures in a thread of its own, so that `offer` never waits.

    It is also that thread's `Acquisition`, which the engine's thread feeds.
    """

    def __init__(
        self, source: Source, settings: CalibrationSettings, original: Calibration | None
    ) -> None:
        self._source, self._settings = source, settings
        self.original = self._previous = original
        self._previous_conditions: Conditions | None = None
        self._conditions: Conditions | None = None
        """Those of the samples that were collected last."""
        self._switch, self._selection = NoiseSwitch(source), NOISE_OFF
        self._collector: Collector | None = None
        self._blocks, self._filled, self._closed = 0, threading.Condition(), threading.Event()
        # One thread, as the other cores have beams to form.
        self._calibrator = Calibrator(self, settings, threads=1, cancelled=self._closed)
        self._thread: threading.Thread | None = None
        self._outcome: Outcome | None = None

    @property
    def info(self) -> StreamInfo:
        return self._source.info

    def begin(self, conditions: Conditions) -> bool:
        """False if it is closed, or still trying to switch the noise off after the last time."""
        if self._closed.is_set() or self._switch.fault:
            return False
        self._outcome = None
        self._thread = threading.Thread(None, self._work, "calibration", [conditions], daemon=True)
        self._thread.start()
        return True

    def offer(self, block: Block, conditions: Conditions) -> Outcome | None:
        """Take every block from `begin` on, until the outcome is returned."""
        with self._filled:
            if collector := self._collector:
                if conditions != self._conditions:
                    self._conditions = conditions
                    collector.restart()
                collector.add(block, self._selection)
                self._blocks += 1
                if collector.full or collector.overdue(block.tuning.sample_rate_hz):
                    self._collector = None
                    self._filled.notify()
        return self._outcome

    def fill(self, collector: Collector) -> None:
        closed = self._closed.is_set
        with self._switch.on(not closed()) as selection, self._filled:
            self._collector, self._selection, seen = collector, selection, -1
            while seen != self._blocks:
                seen = self._blocks
                self._filled.wait_for(lambda: closed() or not self._collector, _STALL_S)
            self._collector = None
        if not collector.full:
            raise collector.failure(selection)
        collector.finish()

    def accept(self, calibration: Calibration | None, conditions: Conditions) -> None:
        """Build the next measurement on this calibration, which is in use now."""
        self._previous, self._previous_conditions = calibration, conditions

    def close(self) -> None:
        self._closed.set()
        with self._filled:
            self._filled.notify()
        if self._thread:
            self._thread.join()

    def _work(self, conditions: Conditions) -> None:
        try:
            outcome = self._measure(conditions)
        except Exception as error:  # whatever it is, the receiver must hear of it and go on
            cause = explain(error)
            text = f"The calibration failed: {cause}"
            notice = warning("calibration_failed", text, channels=cause.channels)
            outcome = Outcome(None, conditions, notice)
        if fault := self._switch.fault:
            text = f"The noise source is still on, and its switch is being retried: {fault}"
            outcome = replace(outcome, notice=warning("noise_still_on", f"{outcome.notice} {text}"))
        self._outcome = outcome
        while fault:
            closing = self._closed.wait(_SWITCH_RETRY_S)
            self._switch.off()
            fault = None if closing else self._switch.fault

    def _measure(self, conditions: Conditions) -> Outcome:
        settings, previous = self._settings, self._previous
        wanted = wanted_channels(self._source.info, settings)
        references = [*(references_for(previous) if previous else ()), settings.reference]
        # A dead channel is searched for once, and not again at every interval.
        searched = previous is not self.original and self._previous_conditions == conditions
        known_dead = previous.dead if previous and searched else ()
        found = self._calibrator.measure(wanted, references, known_dead)
        if found.reference is None or len(found.failed) > settings.max_dead_share * len(wanted):
            raise RunError(" ".join(found.causes), channels=found.failed)
        info = found.info
        assert info is not None
        stored = previous.fixed_paths if previous else ()
        paths = read_fixed_paths(settings, info.channels, info.tuning, stored)
        calibration = found.as_calibration(paths)
        if self.original and _holds_for(self.original, info):
            calibration = follow(calibration, self.original, settings.locked)
        # What is still unknown keeps its values, but only while nothing has voided them.
        unreached = set(calibration.uncalibrated)
        kept = set(previous.measured) & unreached if previous else set()
        if previous and kept and _holds_for(previous, info):
            tied = previous.channels[found.reference].measured
            if tied and self._conditions == self._previous_conditions:
                calibration = join(previous, calibration)
        summary = _summary(found, calibration, unreached, self._source.has_noise_switch)
        return Outcome(
            calibration, self._conditions or conditions, notices.info("calibrated", summary)
        )


def _holds_for(calibration: Calibration, info: StreamInfo) -> bool:
    with suppress(InputError):
        return not calibration.differences(info)
    return False


def _summary(
    found: Measurement, calibration: Calibration, unreached: set[int], switched: bool
) -> str:
    measured = {k: channel for k, channel in enumerate(found.channels) if channel.measured}
    worst_deg = max(channel.phase_sigma_deg for channel in measured.values())
    rippled = calibration.equalised
    suspects = by_channels(((k, c.notice) for k, c in measured.items() if c.note), "Suspect ")
    words = [
        f"Calibrated {len(measured)} of {len(calibration.connected)} channels"
        f"{'' if switched else ' on the stream as it is'}, to ±{max(worst_deg, 0.001):.2g}°.",
        *([f"Corrected the passband of {name_channels(rippled)}."] if rippled else []),
        *found.warnings,
        *(f"Left out {cause}" for cause in found.causes),
        *suspects[:3],
    ]
    if kept := unreached & set(calibration.measured):
        words.append(f"Kept unchecked, as the noise does not reach them: {name_channels(kept)}.")
    if calibration.uncalibrated:
        words.append(f"Not calibrated: {name_channels(calibration.uncalibrated)}.")
    return " ".join(words)
