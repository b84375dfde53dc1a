"""Keeps a live stream in sync: applies the automatic calibration's results, and reports them."""

from concurrent.futures import Future
from dataclasses import replace

from calibration.measuring.automatic import AutoCalibrator, Outcome
from dsp.errors import explain
from hardware.source import Block, StreamInfo
from receiver.observation.commands import ApplyCalibration
from receiver.observation.controller import Controller, Report
from receiver.station.setup import Setup


def first_epoch(info: StreamInfo, setup: Setup, automatic: bool, report: Report) -> int | None:
    """The epoch that is in sync at the start, or None if only a calibration can bring one."""
    if automatic:
        return None
    if setup.calibration is None or info.phases_repeat:
        return 0
    report(
        f"warning: The calibration is from {setup.calibration.time_utc}, and these radios take new "
        "phases at every start, so the beams are flagged as out of sync. Calibrate while running, "
        "or add a noise_switch for automatic calibration. If `luneburg calibrate --verify` shows "
        "that their phases do repeat, write phases_repeat = true in each [[source]]."
    )
    return None


class Synchroniser:
    """The engine's thread offers it every block."""

    def __init__(self, calibrator: AutoCalibrator, controller: Controller, report: Report) -> None:
        self._calibrator, self._controller, self._report = calibrator, controller, report
        self.automatic = calibrator.automatic
        self.outcome: Outcome | None = None
        """Of the latest calibration during this run."""
        self._applying: tuple[Outcome, Future[None]] | None = None
        self._in_sync: bool | None = None

    @property
    def busy(self) -> bool:
        return self._calibrator.busy or self._applying is not None

    @property
    def trouble(self) -> str | None:
        if self.outcome and not self.outcome.calibration:
            return self.outcome.message
        if self._in_sync is False and not self.busy:
            return "Out of sync: the channels' phases may have moved. Calibrate again."
        return None

    def offer(self, block: Block) -> None:
        if self._applying is not None and self._applying[1].done():
            self._conclude(*self._applying, block)
        if outcome := self._calibrator.offer(block):
            if outcome.calibration is None:
                self._tell(outcome)
            else:
                command = ApplyCalibration(outcome.calibration, outcome.epoch)
                self._applying = outcome, self._controller.submit(command)

    def _conclude(self, outcome: Outcome, applied: Future[None], block: Block) -> None:
        if error := applied.exception():
            wait_s = self._calibrator.reject(block.stop)
            message = f"The calibration could not be applied. {explain(error)}"
            retry = f" Next try in {wait_s:g} s." if wait_s < float("inf") else ""
            outcome = replace(outcome, calibration=None, message=message + retry)
        else:
            self._in_sync = self._in_sync or None  # the next block will tell
        self._tell(outcome)
        self._applying = None

    def _tell(self, outcome: Outcome) -> None:
        self.outcome = outcome
        if outcome.calibration is not None:  # a failure is told as one of the troubles
            self._report(outcome.message)

    def note(self, block: Block, in_sync: bool) -> None:
        """Record whether a block was in sync under its plan."""
        if self._in_sync and not in_sync:
            self._report(f"Out of sync from sample {block.start:,}, until it is calibrated again.")
        self._in_sync = in_sync
