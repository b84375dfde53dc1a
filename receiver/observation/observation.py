"""One source, one engine and their products, with settings that may change while they run."""

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from calibration.measuring.sync import Synchroniser
from dsp.errors import InputError, RunError
from dsp.kernel.delay_and_sum import needs_compiling
from dsp.notices import Notice, Report, as_json, info, warning
from hardware.source import Block, Mark, Source
from hardware.times import format_utc
from receiver.beams.plan import Plan, make_plan
from receiver.beams.pointing import coming_passes, first_sample_ns
from receiver.beams.steering import BackgroundSteering
from receiver.beams.warnings import waiting_notices
from receiver.engine.engine import Engine
from receiver.engine.realtime import realtime_settings
from receiver.observation.active_products import ActiveProducts
from receiver.observation.commands import ApplyCalibration, Follow, Switch
from receiver.observation.controller import Controller
from receiver.observation.sources import engine_for, open_source
from receiver.observation.status import Counters, Status
from receiver.observation.switching import check_switching
from receiver.products.options import ProductOptions
from receiver.station.setup import Setup

# How long past the end of a timed run a disconnected radio may still come back.
_GRACE_S = 3.0
# How long past its end a timed recording waits for its calibration.
_CALIBRATION_TIMEOUT_S = 120.0
_MOST_KEPT_NOTICES = 1000
_LONGEST_S = 366 * 86_400
# A start that is missed by less than this, as the program loads, is taken up at once.
_LATE_S = 60


class Observation:
    """Radios, the simulator and replays differ only in what their source offers.

    One thread calls `run`, or `step` and `close`. Any thread may use the rest.
    """

    def __init__(
        self,
        source: Source,
        setup: Setup,
        report: Report,
        *,
        duration_s: float | None = None,
        start_ns: int | None = None,
        recorded: Callable[[], Setup | None] = lambda: None,
        engine: Engine | None = None,
        switching: Switch | None = None,
    ) -> None:
        """It takes the source over, and closes it if it fails.

        `recorded` gives the settings that were recorded with the source's latest block.
        """
        self.source, self._report = source, report
        self._told: list[Notice] = []
        report = self.report
        self.inputs = (*source.inputs, *setup.inputs)
        """The files that it reads."""
        self._engine, self._counters = engine_for(source, report, engine), Counters(report)
        self.products = ActiveProducts(self._engine, self.inputs, report)
        self._recorded, self._followed = recorded, setup
        self._duration_s, self._start_ns = duration_s, start_ns
        self._end: int | None = None
        self._wait_until_s: float | None = None
        self._last: Block | None = None
        self._fault: Notice | None = None
        self._stopping = threading.Event()
        with ExitStack() as cleanup:
            cleanup.callback(source.close)
            cleanup.callback(self._engine.before_source_closes)
            for notice in source.info.warnings:
                report(notice)
            self.sync = Synchroniser(
                source,
                setup.calibration_settings,
                setup.calibration,
                lambda calibration: self.controller.submit(ApplyCalibration(calibration)),
                report,
            )
            cleanup.callback(self.sync.close)
            steering = self._engine.steering = BackgroundSteering(live=source.info.live)
            cleanup.callback(steering.close)
            self.controller: Controller = Controller(
                source, setup, self.products, self.sync, steering, report
            )
            cleanup.callback(self.controller.close)
            if switching:
                self.controller.execute(switching)
            self._cleanup = cleanup.pop_all()

    def report(self, notice: Notice) -> None:
        """Tell the user, and keep it for the summary."""
        if len(self._told) < _MOST_KEPT_NOTICES:
            self._told.append(notice)
        self._report(notice)

    @property
    def setup(self) -> Setup:
        """The latest settings, which the engine may not have reached yet."""
        return self.controller.plan.setup

    @property
    def plan(self) -> Plan:
        """What the engine is forming now."""
        return self._engine.plan or self.controller.timeline.plan

    @property
    def expected_samples(self) -> int | None:
        """How many will come in each channel, where that is known."""
        if self._duration_s is None:
            return self.source.info.samples
        return max(round(self._duration_s * self.source.info.tuning.sample_rate_hz), 1)

    @property
    def started(self) -> bool:
        return self._counters.began_s is not None

    @property
    def status(self) -> Status:
        notices = *self.sync.notices, *self.plan.notices, *self.products.notices
        return self._counters.status(
            (*self.source.notices, *notices), self._engine.found_incomplete
        )

    @property
    def faults(self) -> list[Notice]:
        """Why some of what was asked for is missing."""
        return [*filter(None, [self._fault]), *self.products.faults]

    def deliver(self, options: ProductOptions) -> None:
        """Open the products that `options` ask for, all or none."""
        stream = replace(self.source.info, samples=self.expected_samples)
        self.products.open(options, self.setup, stream)

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        status, tuning = self.status, self.plan.tuning
        return {
            "samples": status.samples,
            "lost_samples": status.lost_samples,
            "uncounted_losses": status.uncounted_losses,
            "marked_samples": status.marked_samples,
            "duration_s": status.stream_s,
            "realtime_factor": status.realtime_factor,
            "channels": self.source.info.channels,
            "sample_rate_hz": tuning.sample_rate_hz,
            "center_hz": tuning.center_hz,
            **self.source.summary(),
            **self.products.summary(),
            **self.controller.switcher.summary(),
            "notices": [as_json(notice) for notice in list(self._told)],
        }

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        """Receive until the end or until `stop`, and close."""
        try:
            while self.step():
                pass
        finally:
            self.close()

    def step(self) -> bool:
        """Take one block, if one comes soon. False says that no more will."""
        going = self._advance()
        self._counters.tell_new(self.status.notices)
        return going

    def _advance(self) -> bool:
        if self._stopping.is_set():
            return False
        if not self.started and not self._start():
            return False
        if self._end is not None and self._counters.next == self._end:
            if self._wait_until_s is None:  # a worker that never came back fails the run
                self._fault = next(iter(self.source.notices), None)
            return self._await_calibration()
        try:
            block = self.source.read()
        except EOFError:
            return False
        if block is None:
            return not self._is_overdue()
        if self._duration_s is not None:
            self._end = self._end or block.start + (self.expected_samples or 0)
        self._counters.reach(min(block.start, self._end or block.start), block.notes)
        self.sync.offer(block)
        if len(block := block.cut(block.start, self._end or block.stop)):
            self._process(block)
        return True

    def _start(self) -> bool:
        """False if it was stopped while it waited for its time."""
        self._cleanup.enter_context(realtime_settings())
        if needs_compiling():
            text = "Compiling the kernels, which takes some seconds and is done only once."
            self.report(info("compiling", text))
        self._engine.warm_up(self.plan)
        if self._start_ns is not None:
            self.report(info("waiting_to_start", f"Waiting until {format_utc(self._start_ns, 0)}."))
            # In short waits, since the clock may be set or the computer suspended meanwhile.
            while (left_ns := self._start_ns - time.time_ns()) > 0:
                if self._stopping.wait(min(left_ns / 1e9, 1.0)):
                    return False
        self.source.start()
        self._counters.begin()
        return True

    def _process(self, block: Block) -> None:
        """Follow the stream's own changes, and make each of those that are due at its sample."""
        controller, recorded = self.controller, self._recorded()
        retuned = block.tuning != controller.timeline.plan.tuning
        if recorded and (recorded is not self._followed or retuned):
            self._followed = recorded
            controller.await_command(Follow(block.tuning, recorded))
        elif not controller.timeline.covers(block.tuning):
            controller.await_command(Follow(block.tuning))
        for index, command in controller.timeline.take_due(block.stop):
            if index > block.start:
                self._form(block.cut(block.start, index))
                block = block.cut(index, block.stop)
            try:
                controller.await_command(replace(command, at_sample=None))
            except (InputError, RunError) as error:  # the settings have changed since its check
                text = f"The change at sample {index:,} was not made. {error}"
                self.report(warning("change_not_made", text))
        self._form(block)

    def _form(self, block: Block) -> None:
        began_s = time.monotonic()
        plan, label = self.controller.timeline.enter(block.tuning)
        self._last = block = self.sync.flag(block, plan.setup.calibration, plan.calibration_fits)
        with self.products.between_blocks:
            self._engine.process(block, plan, label)
        self._counters.count(block, time.monotonic() - began_s)
        if block.stop != self._end:
            self.controller.switcher.follow(block)

    def _is_overdue(self) -> bool:
        """End a timed run whose radio is still disconnected well after its end."""
        trouble, counters = self.source.trouble, self._counters
        due_s = (counters.began_s or 0.0) + (self._duration_s or float("inf")) + _GRACE_S
        if not trouble or time.monotonic() < due_s:
            return False
        self._fault, counters.next = trouble, counters.next or 0
        counters.reach(self._end or self.expected_samples or 0)
        return True

    def _await_calibration(self) -> bool:
        """The duration has passed. If that was out of sync, finish a calibration for a replay."""
        last, sync = self._last, self.sync
        if not (last and Mark.OUT_OF_SYNC in last.marks):
            return False
        recording = self.products.recording
        if recording and not recording.options.record:
            recording = None
        if recording and sync.busy and self._calibrate_on(last):
            return True
        plan = self.controller.plan
        fits = plan.calibration_fits and plan.tuning == last.tuning
        ready = fits and sync.holds(plan.setup.calibration, last)
        remedy = f"Give a longer ‹duration_s›{'' if recording else ', or ‹record› and replay it'}."
        if recording and ready:
            with self.products.between_blocks:
                # A replay knows it by its place, at the very last sample.
                recording.change(last.stop - 1, "calibrated after the end, for replay", plan)
            remedy = f"`luneburg replay {recording.folder.path}` applies the one that followed."
        if ready or sync.busy:
            text = f"The duration passed before the calibration was ready. {remedy}"
            self.report(warning("calibration_late", text, "duration_s"))
        self.stop()
        return False

    def _calibrate_on(self, last: Block) -> bool:
        """Give the calibration one more block. False once it cannot serve `last`, or is overdue."""
        if self._wait_until_s is None:
            self._wait_until_s = time.monotonic() + _CALIBRATION_TIMEOUT_S
            text = "The duration has passed. Finishing the calibration, for the replay."
            self.report(info("finishing_calibration", text))
        if time.monotonic() > self._wait_until_s or self.source.trouble:
            return False
        if block := self.source.read():
            if (block.epoch, block.tuning) != (last.epoch, last.tuning):
                return False
            self.sync.offer(block)
        return True

    def close(self) -> None:
        """Finish the products and release the source. Not while another thread is in `step`."""
        self.stop()
        if outcome := self.controller.switcher.finish():
            self.report(outcome)
        disconnected = self.source.trouble and not self._fault
        self._counters.end(self.source.info.tuning.sample_rate_hz if disconnected else None)
        with ExitStack() as stack:
            stack.callback(self.products.close)
            stack.callback(self._engine.end_run)
            # The source goes first, or it would overflow while the files are finished.
            self._cleanup.close()


def open_station(
    setup: Setup,
    report: Report,
    duration_s: float | None = None,
    start_ns: int | None = None,
    switching: Switch | None = None,
) -> Observation:
    """Observe with the radios or the simulator, from the UTC time `start_ns` if one is given."""
    if duration_s is not None and not 0 < duration_s <= _LONGEST_S:
        text = f"A duration of {duration_s} s is out of range. Give up to a year."
        raise InputError(text, code="bad_value", key="duration_s")
    if start_ns is not None and not -_LATE_S < (start_ns - time.time_ns()) / 1e9 <= _LONGEST_S:
        raise InputError(
            f"It is {format_utc(time.time_ns(), 0)} now, and ‹start_at› must lie within the "
            "coming year. Give the date too, and the time in UTC.",
            code="bad_value",
            key="start_at",
        )
    for notice in waiting_notices(setup, setup.tuning):
        report(notice)
    # A fault in the file is told before any radio is touched.
    make_plan(setup, setup.tuning)
    if switching:
        check_switching(switching, setup, duration_s)
    for beam in (beam for beam in setup.station.beam if beam.tracked):
        coming_passes(setup, beam, setup.tuning, first_sample_ns(setup, start_ns))
    source = open_source(setup)
    try:
        if setup.calibration is not None:
            setup.calibration.differences(source.info)
    except InputError:
        source.close()
        raise
    return Observation(
        source, setup, report, duration_s=duration_s, start_ns=start_ns, switching=switching
    )
