"""A running receiver that calibrates itself."""

import math
import threading
from contextlib import suppress
from dataclasses import dataclass, replace

from calibration.channel import by_channels
from calibration.estimator.measurement import Measurement
from calibration.file import Calibration
from calibration.join import follow, join, references_for
from calibration.measuring.calibrator import Calibrator
from calibration.measuring.collect import Collector, NoiseSwitch, refuse_unknown, wanted_channels
from calibration.paths import path_warnings, read_fixed_paths
from calibration.settings import CalibrationSettings
from dsp.errors import InputError, RunError, explain
from dsp.geometry import name_channels
from hardware.selection import NOISE_OFF
from hardware.source import Block, Source, StreamInfo

_FIRST_RETRY_S = 2.0
_LAST_RETRY_S = 300.0
_STALL_S = 10.0
_SWITCH_RETRY_S = 0.5


@dataclass(frozen=True)
class Outcome:
    calibration: Calibration | None
    """None if it failed."""
    epoch: int
    """Of the blocks for which it holds."""
    message: str


def _conditions(block: Block, info: StreamInfo) -> object:
    """A calibration is void once these change."""
    return block.epoch, block.tuning, info.gain_db


class _StreamTap:
    """An `Acquisition` that the engine's thread feeds while the calibration's thread waits."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.switch, self._selection = NoiseSwitch(source), NOISE_OFF
        self._collector: Collector | None = None
        self._blocks = 0
        self._done = threading.Condition()
        self._closed = False
        self.conditions: object = None
        """Those of the samples that were collected last."""

    @property
    def info(self) -> StreamInfo:
        return self._source.info

    def offer(self, block: Block, conditions: object) -> None:
        with self._done:
            if (collector := self._collector) is None:
                return
            if conditions != self.conditions:
                self.conditions = conditions
                collector.restart()
            collector.add(block, self._selection)
            self._blocks += 1
            if collector.full or collector.overdue(block.tuning.sample_rate_hz):
                self._collector = None
                self._done.notify()

    def fill(self, collector: Collector) -> None:
        with self.switch.on(not self._closed) as selection, self._done:
            self._collector, self._selection, seen = collector, selection, -1
            while seen != self._blocks:
                seen = self._blocks
                self._done.wait_for(lambda: self._closed or not self._collector, _STALL_S)
            self._collector = None
        if not collector.full:
            raise collector.failure(selection)

    def close(self) -> None:
        with self._done:
            self._closed = True
            self._done.notify()


class AutoCalibrator:
    """Switches and measures in a thread of its own, so that `offer` never waits."""

    def __init__(
        self, source: Source, settings: CalibrationSettings, previous: Calibration | None
    ) -> None:
        self._source, self._settings = source, settings
        self._original = self._previous = previous
        self.automatic = settings.automatic and source.has_noise_switch
        """Whether it calibrates without being asked."""
        self._tap = _StreamTap(source)
        # One thread, as the other cores have beams to form.
        self._calibrator = Calibrator(self._tap, settings, threads=1)
        self._requested, self._closed = threading.Event(), self._calibrator.cancelled
        self._thread: threading.Thread | None = None
        self._running = False
        self._outcome: Outcome | None = None
        self._conditions: object = None
        self._previous_conditions: object = None
        self._outcome_conditions: object = None
        self._due: float = 0
        self._retry_s = _FIRST_RETRY_S
        self._before_outcome: tuple[Calibration | None, object, float] = (previous, None, 0)
        self.warnings = self._check(source.info)
        """What to tell the user at the start."""

    def _check(self, info: StreamInfo) -> list[str]:
        # A mistake in the station file should stop the start, not fail all night.
        settings = self._settings
        read_fixed_paths(settings, info.channels, info.tuning)
        refuse_unknown([k for members in settings.locked for k in members], info.channels)
        if self.automatic:
            wanted_channels(info, settings)
            return []
        return path_warnings(settings, self._original, info.channels, info.tuning)

    @property
    def busy(self) -> bool:
        return self._running or self._requested.is_set()

    def request(self) -> None:
        """Calibrate as soon as possible. Without a switch, the stream is measured as it is."""
        self._requested.set()

    def offer(self, block: Block) -> Outcome | None:
        """Take every block in turn. Returns each calibration or failure once."""
        conditions = _conditions(block, self._source.info)
        if self._conditions is None:
            self._previous_conditions = conditions
        if conditions != self._conditions:
            self._conditions, self._due, self._retry_s = conditions, block.start, _FIRST_RETRY_S
        if not self._running:
            wanted = self._requested.is_set() or (self.automatic and block.start >= self._due)
            if wanted and not self._closed.is_set():
                self._begin(block)
        elif (outcome := self._outcome) is not None:
            return self._finish(outcome, block)
        else:
            self._tap.offer(block, conditions)
        return None

    def reject(self, block_stop: int) -> float:
        """Count the last outcome as a failure, as the receiver could not apply it.

        Returns the seconds from that sample index to the next try, which are infinite unless
        calibration is automatic. Call it from the thread that calls `offer`.
        """
        self._previous, self._previous_conditions, self._retry_s = self._before_outcome
        if self._outcome_conditions != self._conditions:
            return 0.0 if self.automatic else math.inf  # the next one is due already
        wait_s = self._back_off()
        self._due = block_stop + wait_s * self._source.info.tuning.sample_rate_hz
        return wait_s if self.automatic else math.inf

    def _back_off(self) -> float:
        """The seconds to wait after this failure. The next one waits twice as long."""
        wait_s, self._retry_s = self._retry_s, min(2 * self._retry_s, _LAST_RETRY_S)
        return wait_s

    def close(self) -> None:
        """Give up what is under way and switch the noise off, before the source is closed."""
        self._closed.set()
        self._tap.close()
        if self._thread:
            self._thread.join()
        self._running = False
        self._requested.clear()

    def _begin(self, block: Block) -> None:
        if self._thread and self._thread.is_alive() and self._tap.switch.fault:
            return  # it is still trying to switch the noise off
        self._running, self._outcome = True, None
        self._requested.clear()
        self._thread = threading.Thread(
            target=self._work, args=(block.epoch,), name="calibration", daemon=True
        )
        self._thread.start()

    def _finish(self, outcome: Outcome, block: Block) -> Outcome | None:
        self._running = False
        if outcome.calibration is not None and self._tap.conditions != self._conditions:
            self._requested.set()
            return None
        self._before_outcome = self._previous, self._previous_conditions, self._retry_s
        self._outcome_conditions = self._conditions
        if outcome.calibration is None:
            wait_s = self._back_off()
            if self.automatic:
                outcome = replace(outcome, message=f"{outcome.message} Next try in {wait_s:g} s.")
        else:
            self._previous, self._previous_conditions = outcome.calibration, self._conditions
            wait_s, self._retry_s = self._settings.interval_s or math.inf, _FIRST_RETRY_S
        self._due = block.stop + wait_s * block.tuning.sample_rate_hz
        return outcome

    def _work(self, epoch: int) -> None:
        try:
            outcome = self._measure()
        except Exception as error:  # whatever it is, the receiver must hear of it and go on
            outcome = Outcome(None, epoch, f"The calibration failed: {explain(error)}")
        if fault := self._tap.switch.fault:
            still_on = f"The noise source is still on, and its switch is being retried: {fault}"
            outcome = replace(outcome, message=f"{outcome.message} {still_on}")
        self._outcome = outcome
        while fault:
            closing = self._closed.wait(_SWITCH_RETRY_S)
            self._tap.switch.off()
            fault = None if closing else self._tap.switch.fault

    def _measure(self) -> Outcome:
        settings, previous = self._settings, self._previous
        wanted = wanted_channels(self._source.info, settings)
        references = [*(references_for(previous) if previous else ()), settings.reference]
        # A dead channel is searched for once, and not again at every interval.
        searched = previous is not self._original and self._previous_conditions == self._conditions
        known_dead = previous.dead if previous and searched else ()
        found = self._calibrator.measure(wanted, references, known_dead)
        if found.reference is None or len(found.failed) > settings.max_dead_share * len(wanted):
            raise RunError(" ".join(found.causes))
        info = found.info
        assert info is not None
        stored = previous.fixed_paths if previous else ()
        paths = read_fixed_paths(settings, info.channels, info.tuning, stored)
        calibration = found.as_calibration(paths)
        if self._original and _holds_for(self._original, info):
            calibration = follow(calibration, self._original, settings.locked)
        # What is still unknown keeps its values, but only while nothing has voided them.
        unreached = set(calibration.uncalibrated)
        kept = set(previous.measured) & unreached if previous else set()
        if previous and kept and _holds_for(previous, info):
            tied = previous.channels[found.reference].measured
            if tied and self._tap.conditions == self._previous_conditions:
                calibration = join(previous, calibration)
        summary = _summary(found, calibration, unreached, self._source.has_noise_switch)
        return Outcome(calibration, found.epoch, summary)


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
