"""An observation with radios or the simulator: it can be tuned, lose sync, and be calibrated."""

import math
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from calibration.automatic import AutoCalibrator, Outcome
from dsp.errors import InputError
from hardware.source import Block, LiveSource, Mark
from receiver.beams.plan import make_plan
from receiver.observation.observation import Observation, Report
from receiver.station.setup import Setup
from receiver.station.sources import open_source

# How long past the end of a timed run a radio that is away may still come back.
_GRACE_S = 3.0
_LONGEST_S = 366 * 86_400


class Reception(Observation):
    source: LiveSource

    def __init__(self, setup: Setup, report: Report, duration_s: float | None = None) -> None:
        if duration_s is not None and not 0 < duration_s <= _LONGEST_S:
            raise InputError(f"A duration of {duration_s} s is out of range. Give up to a year.")
        make_plan(setup, setup.tuning)  # a fault in the file is told before any radio is touched
        source = open_source(setup)
        try:
            super().__init__(source, setup, report)
            settings = setup.station.calibration
            self.calibrator = AutoCalibrator(source, settings, setup.calibration)
        except BaseException:
            source.close()
            raise
        for warning in self.calibrator.warnings:
            report(f"warning: {warning}")
        self.outcome: Outcome | None = None
        """Of the latest calibration during this run."""
        self._duration_s = duration_s
        self._end: int | None = None
        # Where the receiver is about to calibrate itself, nothing before that can be trusted.
        self._trusted_epoch = None if settings.automatic and source.has_noise_switch else 0
        self._in_sync = self._trusted_epoch is not None
        self._designer = ThreadPoolExecutor(1, "calibration")
        self._cleanup.callback(self._designer.shutdown, cancel_futures=True)
        self._cleanup.callback(self.calibrator.close)

    @property
    def expected_samples(self) -> int | None:
        if self._duration_s is None:
            return None
        return max(round(self._duration_s * self.source.info.tuning.sample_rate_hz), 1)

    def _troubles(self) -> list[str | None]:
        unsynced = None
        if not self._in_sync and self._trusted_epoch is not None and not self.calibrator.busy:
            unsynced = "Out of sync: the channels' phases may have moved. Calibrate again."
        failed = self.outcome.message if self.outcome and not self.outcome.calibration else None
        return [self.source.trouble, failed, unsynced, *super()._troubles()]

    def tune(self, center_hz: float) -> None:
        """Retune, unless that would leave a beam outside the band."""

        def edit(setup: Setup) -> Setup:
            table = setup.station.to_dict()["tuning"] | {"center_hz": center_hz}
            tuned = setup.with_tables(tuning=table)
            make_plan(tuned, replace(self.source.info.tuning, center_hz=tuned.tuning.center_hz))
            self.source.tune(tuned.tuning.center_hz)
            return tuned

        self.change(f"center_hz = {center_hz}", edit)

    def set_gain(self, gain_db: float) -> None:
        def edit(setup: Setup) -> Setup:
            if not (math.isfinite(gain_db) and abs(gain_db) <= 200):
                raise InputError(f"A gain of {gain_db} dB is out of range. Keep within ±200 dB.")
            if setup.station.radios:
                tables = setup.station.to_dict()["source"]
                setup = setup.with_tables(source=[t | {"gain_db": gain_db} for t in tables])
            self.source.set_gain(gain_db)
            if setup.calibration is not None:
                for warning in setup.calibration.check(self.source.info):
                    self.report(f"warning: {warning}")
            return setup

        self.change(f"gain_db = {gain_db}", edit)

    def _read(self) -> Block | None:
        if self._end is not None and self._next is not None and self._next >= self._end:
            raise EOFError
        block = self.source.read()
        if block is None:
            self._end_if_overdue()
            return None
        if self._end is None and self.expected_samples is not None:
            self._end = block.start + self.expected_samples
        if self._end is not None and block.start >= self._end:
            for note in block.notes:
                self.report(note)
            self._lose(self._end - (self._next or 0))
            raise EOFError
        if outcome := self.calibrator.offer(block):
            self._designer.submit(self._apply, outcome)
        return block if self._end is None else block.cut(block.start, self._end)

    def _end_if_overdue(self) -> None:
        trouble, began_s = self.source.trouble, self._began_s or 0.0
        if (
            trouble
            and self._duration_s
            and time.monotonic() > began_s + self._duration_s + _GRACE_S
        ):
            self.fault = trouble
            self._lose((self._end or self.expected_samples or 0) - (self._next or 0))
            raise EOFError

    def _take(self, block: Block) -> None:
        in_sync = block.epoch == self._trusted_epoch
        just_lost, self._in_sync = self._in_sync and not in_sync, in_sync
        super()._take(block if in_sync else replace(block, marks=block.marks | Mark.OUT_OF_SYNC))
        if just_lost:  # after the block's notes, which give the cause
            self.report(f"Out of sync from sample {block.start:,}, until it is calibrated again.")

    def _apply(self, outcome: Outcome) -> None:
        try:
            if outcome.calibration is not None:
                self.change("calibrated", lambda s: replace(s, calibration=outcome.calibration))
                self._orders.put(lambda: setattr(self, "_trusted_epoch", outcome.epoch))
        except InputError as error:
            outcome = replace(outcome, calibration=None, message=str(error))
        self.outcome = outcome
        self.report(outcome.message)
