"""Carries out commands: checks each, prepares its plan once, and puts that on the timeline."""

import math
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

from calibration.measuring.sync import Synchroniser
from dsp.errors import InputError, RunError, explain
from dsp.notices import Notice, Report, warning
from hardware.source import Mark, Source, Tuning
from receiver.beams.plan import Plan, make_plan
from receiver.beams.steering import BackgroundSteering
from receiver.beams.warnings import beam_warnings
from receiver.beams.weights import beam_weights
from receiver.observation import commands
from receiver.observation.active_products import ActiveProducts
from receiver.observation.switching import Switcher, check_switching
from receiver.observation.timeline import Timeline
from receiver.station.beam import Beam, without_other_pointing
from receiver.station.setup import Setup

# A draft is designed once it has stood still this long. Designs in the middle of a drag would be
# thrown away, and take a core from the stream and the window.
_DRAFT_REST_S = 0.25


class Controller:
    """Any thread may give commands. They are carried out one at a time, and never by the engine.

    A command that is refused leaves the settings as they were.
    """

    def __init__(
        self,
        source: Source,
        setup: Setup,
        products: ActiveProducts,
        sync: Synchroniser,
        steering: BackgroundSteering,
        report: Report,
    ) -> None:
        self._source, self._products, self._sync = source, products, sync
        self._steering, self._report = steering, report
        self._told: list[Notice] = []
        self._own_beams = False
        self._drafts: dict[str, Beam] = {}
        """For each beam that is in draft, the last settings that it had a design for."""
        self.plan = self._prepare(setup, source.info.tuning)
        """The latest, which the engine may not have reached yet."""
        self.timeline = Timeline(self.plan)
        self._warn()
        self._executing, self._queueing = threading.Lock(), threading.Lock()
        self.refusal: tuple[Notice, float] | None = None
        """Why the latest submitted command failed, and when by the monotonic clock."""
        self._queued: list[tuple[commands.Command, Future[None]]] = []
        self._worker = ThreadPoolExecutor(1, "controller")
        self._designing = ThreadPoolExecutor(1, "design")
        self._offset_hz = 0.0
        """From the station's tuning to the one that frequency switching has set."""
        self.switcher = Switcher(
            lambda: self.submit(commands.Hop()), lambda: self.plan.tuning, source.info.live
        )

    @property
    def activity(self) -> str | None:
        """What a submitted command is waiting for, if one is."""
        return next((c.activity for c, outcome in list(self._queued) if not outcome.done()), None)

    def execute(self, command: commands.Command) -> None:
        """Carry out a command in this thread. Raises InputError or RunError if it is refused."""
        with self._executing:
            plan, before = self.plan, dict(self._drafts)
            try:
                self._do(command)
            except BaseException:
                if self.plan is plan:
                    self._drafts = before
                raise

    def submit(self, command: commands.Command) -> Future[None]:
        """Carry out a command in the background. A failure is reported, and is in the future too.

        The future is cancelled if a later command supersedes this one before it has begun.
        """
        with self._queueing:
            for queued, outcome in self._queued:
                if queued.subject == command.subject:
                    outcome.cancel()
            try:
                outcome = self._worker.submit(self._execute_and_report, command)
            except RuntimeError:
                raise RunError("The observation has ended. Open it again.", code="ended") from None
            self._queued = [*(q for q in self._queued if not q[1].done()), (command, outcome)]
        return outcome

    def await_command(self, command: commands.Command) -> None:
        """For the stream: have the controller's thread carry out a command, and wait."""
        self._worker.submit(self.execute, command).result()

    def _execute_and_report(self, command: commands.Command) -> None:
        try:
            self.execute(command)
            self.refusal = None
        except Exception as error:
            self.refusal = explain(error), time.monotonic()
            self._report(explain(error))
            raise

    def close(self) -> None:
        self._worker.shutdown(cancel_futures=True)
        self._designing.shutdown(cancel_futures=True)

    def _prepare(self, setup: Setup, tuning: Tuning) -> Plan:
        stream = replace(self._source.info, tuning=tuning)
        plan = make_plan(setup, tuning, stream.real, self._drafts)
        try:
            if setup.calibration is not None:
                setup.calibration.differences(stream)
        except InputError as misfit:
            told = () if self._sync.automatic else (warning(misfit.code, str(misfit)),)
            return replace(plan, calibration_fits=False, notices=told)
        return plan

    def _publish(self, plan: Plan, label: str) -> None:
        self.plan = plan
        self.timeline.add(plan, label)

    def _warn(self) -> None:
        """Report the warnings that are new with the latest plan."""
        if self._drafts:  # their warnings need their designs
            return
        plan, stream = self.plan, replace(self._source.info, tuning=self.plan.tuning)
        found = [] if Mark.OFF_TARGET in plan.flags else beam_warnings(plan.setup, plan.tuning)
        with suppress(InputError):  # a calibration that does not fit is among the plan's notices
            calibration = plan.setup.calibration
            # One that the receiver is about to renew by itself needs no advice.
            if calibration and not (self._sync.automatic and calibration.differences(stream)):
                found += calibration.check(stream)
        for notice in found:
            if notice not in self._told:
                self._report(notice)
        self._told = found

    def _change(self, setup: Setup, label: str) -> None:
        plan = self._prepare(setup, self.plan.tuning)
        self._steering.prepare(plan)
        self._publish(plan, label)
        self._warn()

    def _adopt(self, setup: Setup, tuning: Tuning, label: str) -> None:
        """Adopt a tuning that the stream has already. Beams that do not suit it are flagged."""
        try:
            plan = self._prepare(setup, tuning)
        except (InputError, RunError) as error:
            flags = (Mark.OFF_TARGET,) * len(self.plan.beams)
            text = f"The beams are flagged, as they cannot be formed now. {error}"
            told = (warning("beams_unformed", text),)
            plan = replace(self.plan, tuning=tuning, flags=flags, notices=told).steered({})
        self._publish(plan, label)

    def _do(self, command: commands.Command) -> None:
        match command:
            case commands.BeamCommand():
                self._change_beam(command)
            case commands.EndDraft(beam, failure):
                self._end_draft(beam, failure)
            case commands.Tune(center_hz):
                self._tune(center_hz)
            case commands.Switch():
                self._switch(command)
            case commands.Hop():
                if (setting := self.switcher.setting) and setting.switch_hz:
                    self._retune(self.plan.setup, 0.0 if self._offset_hz else setting.switch_hz)
            case commands.SetGain(gain_db):
                self._set_gain(gain_db)
            case commands.Calibrate():
                self._sync.request()
            case commands.ApplyCalibration(calibration):
                self._change(replace(self.plan.setup, calibration=calibration), "calibrated")
            case commands.Follow(tuning, recorded):
                self._follow(tuning, recorded)
            case commands.Record():
                self._products.record(command, self.plan.setup, self._source.info)
            case commands.Play():
                self._source.play(**vars(command))
            case commands.MoveEmitter(number, azimuth_deg):
                self._source.move(number, azimuth_deg)
            case commands.CoverFeeds(load_k):
                tables = self.plan.setup.station.to_dict()["source"]
                setup = self.plan.setup.with_tables(source=[t | {"load_k": load_k} for t in tables])
                self._source.cover(load_k)
                self._adopt(setup, self.plan.tuning, f"load_k = {load_k}")
            case _:
                raise InputError(f"{command!r} is no command for the controller.")

    def _change_beam(self, command: commands.BeamCommand) -> None:
        setup = self.plan.setup
        if command.at_sample is not None:
            # It is checked and designed now, and made again from the cache once it is due.
            for _, earlier in self.timeline.waiting(command.at_sample + 1):
                setup = _changed(setup, earlier)[0]
            self._prepare(_changed(setup, command)[0], self.plan.tuning)
            self.timeline.schedule(command.at_sample, command)
            return
        changed, name, how = _changed(setup, command)
        old, new = (
            next((b for b in s.station.beam if b.name == name), None) for s in (setup, changed)
        )
        last_good, draft = self._drafts.pop(name, old), getattr(command, "draft", False)
        if draft and last_good and new and new.method == "designed" and not new.tracked:
            self._drafts[name] = last_good
        self._change(changed, f"beam {name}: {how}")
        self._own_beams = True
        if name in self._drafts:
            assert new is not None
            self._designing.submit(self._design, new, time.monotonic() + _DRAFT_REST_S)

    def _design(self, beam: Beam, due_s: float) -> None:
        """Fills the cache of designs, outside the lock, unless the beam has moved on already."""
        time.sleep(max(due_s - time.monotonic(), 0))
        plan, failure = self.plan, None
        if beam in plan.beams:
            try:
                beam_weights(plan.setup, beam, plan.tuning)
            except Exception as error:
                failure = explain(error)
            with suppress(RunError):  # the observation has ended
                self.submit(commands.EndDraft(beam, failure))

    def _end_draft(self, beam: Beam, failure: str | None) -> None:
        setup = self.plan.setup
        if beam not in self.plan.beams or (last_good := self._drafts.pop(beam.name, None)) is None:
            return
        if failure is None:
            try:
                self._change(setup, f"beam {beam.name}: designed")
                return
            except (InputError, RunError) as error:  # the tuning or the calibration has changed
                failure = str(error)
        beams = [(last_good if each == beam else each).model_dump() for each in self.plan.beams]
        self._change(setup.with_tables(beam=beams), f"beam {beam.name}: set back")
        raise InputError(f"The beam {beam.name} was set back: {failure}", code="beam_set_back")

    def _tune(self, center_hz: float) -> None:
        radio, setup = self._source, self.plan.setup
        if not radio.info.controllable:  # its refusal says more than that of the beams would
            radio.tune(center_hz)
        table = setup.station.to_dict()["tuning"] | {"center_hz": center_hz}
        setup = setup.with_tables(tuning=table)
        if self.switcher.setting:
            check_switching(self.switcher.setting, setup)
        self._retune(setup, 0.0)

    def _switch(self, command: commands.Switch) -> None:
        if command.switch_hz is not None and not self._source.info.controllable:
            text = "A capture cannot be retuned. Give ‹switch_hz› to the run that records it."
            raise InputError(text, code="bad_option", key="switch_hz")
        check_switching(command, self.plan.setup)
        if self._offset_hz not in (0, command.switch_hz):
            self._retune(self.plan.setup, 0.0)
        self.switcher.setting = None if command.switch_hz is None else command

    def _retune(self, setup: Setup, offset_hz: float) -> None:
        """The station keeps its own tuning, so that it is saved and opened again at that one."""
        radio, center_hz = self._source, setup.tuning.center_hz + offset_hz
        label = f"center_hz = {center_hz}"
        plan = self._prepare(setup, replace(self.plan.tuning, center_hz=center_hz))
        self._steering.prepare(plan)
        with self.timeline.retuning:
            radio.tune(plan.tuning.center_hz)
            if radio.info.tuning == plan.tuning:
                self._publish(plan, label)
            else:  # synthesisers round
                self._adopt(setup, radio.info.tuning, label)
        self._offset_hz = offset_hz
        self._warn()

    def _set_gain(self, gain_db: float) -> None:
        setup = self.plan.setup
        if not (math.isfinite(gain_db) and abs(gain_db) <= 200):
            text = f"A gain of {gain_db} dB is out of range. Keep within ±200 dB."
            raise InputError(text, code="bad_value", key="gain_db")
        if setup.station.radios:
            tables = setup.station.to_dict()["source"]
            setup = setup.with_tables(source=[table | {"gain_db": gain_db} for table in tables])
        self._source.set_gain(gain_db)
        self._adopt(setup, self.plan.tuning, f"gain_db = {gain_db}")
        self._warn()

    def _follow(self, tuning: Tuning, recorded: Setup | None) -> None:
        setup = self.plan.setup
        if recorded is not None:
            # From the user's first change on, the recorded changes of beams are passed over.
            own = self._own_beams
            setup = replace(setup, calibration=recorded.calibration) if own else recorded
        self._adopt(setup, tuning, "retuned" if recorded is None else "as recorded")
        self._warn()


def _changed(setup: Setup, command: commands.BeamCommand) -> tuple[Setup, str, str]:
    """The setup after a command, the name of the beam that it concerns, and what it did."""
    beams = {beam.name: beam.model_dump() for beam in setup.station.beam}
    name = next(iter(beams)) if command.name is None else command.name
    if isinstance(command, commands.SetBeam):
        before = beams.get(name, {"name": name})
        beams[name] = {**without_other_pointing(before, command.keys), **command.keys}
        how = ", ".join(f"{key} = {value}" for key, value in command.keys.items()) or "added"
    elif name not in beams:
        raise InputError(f"There is no beam called {name!r}.", code="no_such_beam")
    elif len(beams) == 1:
        text = "The last beam cannot be removed. Add another one first."
        raise InputError(text, code="last_beam")
    else:
        how = "removed"
        del beams[name]
    return setup.with_tables(beam=[*beams.values()]), name, how
