"""The one owner of whether a stream is in sync. docs/sync.md draws its states."""

import math
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from enum import Enum, auto

from calibration.file import Calibration
from calibration.measuring.automatic import BackgroundCalibrator, Conditions, Outcome
from calibration.measuring.collect import refuse_unknown, wanted_channels
from calibration.paths import path_warnings, read_fixed_paths
from calibration.settings import CalibrationSettings
from dsp.errors import InputError, explain
from dsp.notices import Notice, Report, info, warning
from hardware.source import Block, Mark, Source

_FIRST_RETRY_S = 2.0
_LAST_RETRY_S = 300.0


class SyncState(Enum):
    STARTING = auto()
    """No block has come yet."""
    IN_SYNC = auto()
    OUT_OF_SYNC = auto()
    MEASURING = auto()
    APPLYING = auto()
    """A new calibration is being folded into the beams."""
    AS_RECORDED = auto()
    """The samples were taken earlier, and their own flags say what was in sync."""


_CALIBRATING = SyncState.MEASURING, SyncState.APPLYING


class Synchroniser:
    """The engine's thread gives every block to `offer` and then to `flag`. Neither waits."""

    def __init__(
        self,
        source: Source,
        settings: CalibrationSettings,
        calibration: Calibration | None,
        apply: Callable[[Calibration], Future[None]],
        report: Report,
    ) -> None:
        """`calibration` is the one at the start, and `apply` puts a new one in its place."""
        self._source, self._settings, self._apply, self._report = source, settings, apply, report
        self.state = SyncState.STARTING if source.info.controllable else SyncState.AS_RECORDED
        self.automatic = settings.automatic and source.has_noise_switch
        """Whether it calibrates without being asked."""
        self.outcome: Outcome | None = None
        """Of the latest calibration during this run."""
        self._calibrator = BackgroundCalibrator(source, settings, calibration)
        self._applying: tuple[Outcome, Future[None]] | None = None
        self._requested = threading.Event()
        self._epochs: deque[tuple[Calibration | None, int]] = deque(maxlen=4)
        """The latest calibrations, each with its epoch. Buffered blocks may have an older one."""
        self._conditions: Conditions | None = None
        self._in_sync = False
        """Of the latest block."""
        self._due: float = 0
        """The sample at which the next automatic calibration begins."""
        self._retry_s = _FIRST_RETRY_S
        if self.state is SyncState.STARTING:
            self._check_start(calibration)

    def _check_start(self, calibration: Calibration | None) -> None:
        # A mistake in the station file should stop the start, not fail all night.
        settings, stream = self._settings, self._source.info
        read_fixed_paths(settings, stream.channels, stream.tuning, tell=self._report)
        refuse_unknown([k for members in settings.locked for k in members], stream.channels)
        if self.automatic:
            wanted_channels(stream, settings)
            return
        for notice in path_warnings(settings, calibration, stream.channels, stream.tuning):
            self._report(notice)
        if calibration is None or stream.phases_repeat:
            self._epochs.append((calibration, 0))
            return
        text = (
            f"The calibration is from {calibration.time_utc}, and these radios take new phases at "
            "every start, so the beams are flagged as out of sync. Calibrate while running, or add "
            "a noise_switch for automatic calibration. If `luneburg calibrate --verify` shows that "
            "their phases do repeat, write phases_repeat = true in each [[source]]."
        )
        self._report(warning("phases_do_not_repeat", text, "phases_repeat"))

    @property
    def busy(self) -> bool:
        """Whether a calibration is under way, or asked for."""
        return self._requested.is_set() or self.state in _CALIBRATING

    @property
    def notices(self) -> list[Notice]:
        """What is wrong just now."""
        if self.outcome and not self.outcome.calibration:
            return [self.outcome.notice]
        if self.state is SyncState.OUT_OF_SYNC and not self.busy:
            text = "Out of sync: the channels' phases may have moved. Calibrate again."
            return [warning("out_of_sync", text)]
        return []

    def request(self) -> None:
        """Calibrate as soon as possible. Without a switch, the stream is measured as it is."""
        if self.state is SyncState.AS_RECORDED:
            text = "A replay cannot be calibrated. Use `luneburg calibrate --capture`."
            raise InputError(text, code="not_offered")
        self._requested.set()

    def holds(self, calibration: Calibration | None, block: Block) -> bool:
        """Whether a block's channels have the phases that this calibration corrects."""
        return self.state is SyncState.AS_RECORDED or any(
            known is calibration and epoch == block.epoch for known, epoch in list(self._epochs)
        )

    def flag(self, block: Block, calibration: Calibration | None, fits: bool = True) -> Block:
        """The block, flagged unless the calibration that it gets holds, and `fits` its tuning."""
        in_sync = fits and self.holds(calibration, block)
        if self.state is not SyncState.AS_RECORDED:
            if self._in_sync and not in_sync:
                text = f"Out of sync from sample {block.start:,}, until it is calibrated again."
                self._report(info("sync_lost", text))
            self._in_sync = in_sync
            if self.state not in _CALIBRATING:
                self.state = SyncState.IN_SYNC if in_sync else SyncState.OUT_OF_SYNC
        return block if in_sync else replace(block, marks=block.marks | Mark.OUT_OF_SYNC)

    def offer(self, block: Block) -> None:
        """Measure, apply or begin a calibration, as far as this block allows."""
        if self.state is SyncState.AS_RECORDED:
            return
        conditions = Conditions(block.epoch, block.tuning, block.gain_db)
        if self._conditions is None:
            self._calibrator.accept(self._calibrator.original, conditions)
        if conditions != self._conditions:
            self._conditions, self._due, self._retry_s = conditions, block.start, _FIRST_RETRY_S
        if self.state is SyncState.MEASURING and (
            found := self._calibrator.offer(block, conditions)
        ):
            self._measured(found, block)
        if self._applying and self._applying[1].done():
            self._applied(*self._applying, block)
        wanted = self._requested.is_set() or (self.automatic and block.start >= self._due)
        if wanted and self.state not in _CALIBRATING and self._calibrator.begin(conditions):
            self.state = SyncState.MEASURING
            self._requested.clear()

    def _measured(self, outcome: Outcome, block: Block) -> None:
        if outcome.calibration is None:
            self._failed(outcome, block)
        elif outcome.conditions != self._conditions:  # it was void before it was ready
            self._requested.set()
            self.state = SyncState.OUT_OF_SYNC
        else:
            self._epochs.append((outcome.calibration, outcome.conditions.epoch))
            self._applying = outcome, self._apply(outcome.calibration)
            self.state = SyncState.APPLYING

    def _applied(self, outcome: Outcome, job: Future[None], block: Block) -> None:
        self._applying = None
        if error := job.exception():
            self._epochs.pop()
            text = f"The calibration could not be applied. {explain(error)}"
            notice = warning("calibration_not_applied", text)
            self._failed(replace(outcome, calibration=None, notice=notice), block)
            if outcome.conditions != self._conditions:
                self._due = block.start
            return
        self._calibrator.accept(outcome.calibration, outcome.conditions)
        if outcome.conditions == self._conditions:
            self._retry_s = _FIRST_RETRY_S
            self._wait(self._settings.interval_s or math.inf, block)
        self.outcome, self.state = outcome, SyncState.IN_SYNC
        self._report(outcome.notice)

    def _failed(self, outcome: Outcome, block: Block) -> None:
        """Each failure waits twice as long as the one before. It is told through `notices`."""
        if self.automatic:
            text = f"{outcome.notice} Next try in {self._retry_s:g} s."
            notice = warning(outcome.notice.code, text, channels=outcome.notice.channels)
            outcome = replace(outcome, notice=notice)
        self._wait(self._retry_s, block)
        self._retry_s, self.outcome = min(2 * self._retry_s, _LAST_RETRY_S), outcome
        self.state = SyncState.IN_SYNC if self._in_sync else SyncState.OUT_OF_SYNC

    def _wait(self, wait_s: float, block: Block) -> None:
        self._due = block.stop + wait_s * block.tuning.sample_rate_hz

    def close(self) -> None:
        """Give up what is under way and switch the noise off, before the source is closed."""
        self._calibrator.close()
        self._requested.clear()
        if self.state in _CALIBRATING:
            self.state = SyncState.IN_SYNC if self._in_sync else SyncState.OUT_OF_SYNC
