"""One source, one engine and their outputs, with settings that may change while they run."""

import sys
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from threadpoolctl import threadpool_limits

from dsp.errors import InputError
from dsp.weights import Weights
from hardware.source import Block, LiveSource, Mark, Source
from receiver.beams.adaptation import Adaptation
from receiver.beams.plan import Plan, make_plan
from receiver.beams.weights import beam_warnings
from receiver.engine.engine import Engine
from receiver.observation.status import Status, Tally
from receiver.outputs import Output
from receiver.station.beam import Beam
from receiver.station.setup import Setup

Report = Callable[[str], None]

# The engine waits this long for the GIL while the window or a script is busy. Python's own 5 ms,
# paid a dozen times for each block, would make it fall behind the radios.
_SWITCH_INTERVAL_S = 0.0005


class Observation:
    """What reception and replay share. One thread calls `run` or `step`; any may call the rest.

    A change is prepared and checked in the thread that asks for it, and takes effect between two
    blocks.
    """

    def __init__(
        self, source: Source, setup: Setup, report: Report, threads: int | None = None
    ) -> None:
        self.source, self.report = source, report
        self.setup = setup
        """The latest settings, which the engine may not have reached yet."""
        info = source.info
        self._engine = Engine(make_plan(setup, info.tuning, info.real), [], threads)
        checks = setup.calibration.check(info) if setup.calibration else []
        for warning in (*info.warnings, *checks, *beam_warnings(setup, info.tuning)):
            report(f"warning: {warning}")
        self.fault: str | None = None
        """Why the run ended short of its duration."""
        self._in_force = setup
        self._label: str | None = None
        self._adaptation = Adaptation(live=info.live)
        self._adapted: Mapping[Beam, Weights] = {}
        self._misfit: str | None = None
        self._editing = threading.RLock()
        self._orders: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._stopping = threading.Event()
        self._tally = Tally()
        self._next: int | None = None
        self._began_s: float | None = None
        self._heard_s: float | None = None
        self._ended_s: float | None = None
        self._cleanup = ExitStack()
        self._cleanup.callback(source.close)
        self._cleanup.callback(self._adaptation.close)

    @property
    def plan(self) -> Plan:
        """What the engine is forming now."""
        return self._engine.plan

    @property
    def expected_samples(self) -> int | None:
        """How many will come in each channel, where that is known."""
        return None

    @property
    def started(self) -> bool:
        return self._began_s is not None

    @property
    def stopped(self) -> bool:
        return self._stopping.is_set()

    @property
    def status(self) -> Status:
        now_s = self._ended_s or time.monotonic()
        troubles = (*self._troubles(), *(output.trouble for output in tuple(self._engine.outputs)))
        return self._tally.status(now_s - (self._began_s or now_s), tuple(filter(None, troubles)))

    def _troubles(self) -> list[str | None]:
        return [self._misfit]

    def protect(self, stems: list[Path]) -> None:
        """Refuse recordings that would replace the source's own files."""

    def attach(self, output: Output) -> None:
        self._orders.put(lambda: self._engine.outputs.append(output))

    def detach(self, output: Output) -> threading.Event:
        """Take an output off. It is the caller's to close, once the returned event is set."""
        done = threading.Event()

        def order() -> None:
            self._engine.outputs.remove(output)
            done.set()

        self._orders.put(order)
        return done

    def change(self, label: str, edit: Callable[[Setup], Setup]) -> None:
        """Apply `edit` to the settings, or raise InputError and leave them as they are."""
        with self._editing:
            setup, info = edit(self.setup), self.source.info
            make_plan(setup, info.tuning, info.real)  # a design is cached here, off the engine
            before = beam_warnings(self.setup, info.tuning)
            for warning in beam_warnings(setup, info.tuning):
                if warning not in before:
                    self.report(f"warning: {warning}")
            self.setup = setup
            self._orders.put(lambda: self._adopt(setup, label))

    def set_beam(self, name: str, /, **keys: Any) -> None:
        """Change some keys of a beam, or add one of this name."""

        def edit(setup: Setup) -> Setup:
            beams = {beam.name: beam.model_dump() for beam in setup.station.beam}
            beams[name] = beams.get(name, {"name": name}) | keys
            return setup.with_tables(beam=list(beams.values()))

        changes = ", ".join(f"{key} = {value}" for key, value in keys.items())
        self.change(f"beam {name}: {changes or 'added'}", edit)

    def remove_beam(self, name: str) -> None:
        def edit(setup: Setup) -> Setup:
            others = [beam.model_dump() for beam in setup.station.beam if beam.name != name]
            if len(others) == len(setup.station.beam):
                raise InputError(f"There is no beam called {name!r}.")
            if not others:
                raise InputError("The last beam cannot be removed. Add another one first.")
            return setup.with_tables(beam=others)

        self.change(f"beam {name}: removed", edit)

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
        if self.stopped:
            return False
        if self._began_s is None:
            self._prepare()
            self._began_s = time.monotonic()
        self._obey()
        try:
            self._advance()
        except EOFError:
            return False
        return True

    def _advance(self) -> None:
        block = self._read()
        self._obey()
        if block is not None and len(block):
            self._take(block)

    def _prepare(self) -> None:
        # The kernel has all the cores. BLAS's threads would only spin against it.
        self._cleanup.enter_context(threadpool_limits(1, "blas"))
        self._cleanup.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        self._engine.warm_up()
        self.source.start()

    def _read(self) -> Block | None:
        return self.source.read()

    def _obey(self) -> None:
        while not self._orders.empty():
            self._orders.get()()

    def _adopt(self, setup: Setup, label: str) -> None:
        self._in_force = setup
        self._label = label if self._label is None else f"{self._label}; {label}"

    def _lose(self, count: int) -> None:
        self._tally.lost_samples += count
        self.report(f"{count:,} samples were lost at sample {self._next or 0:,}.")

    def _note(self, block: Block) -> None:
        """Tell what happened before this block."""
        for note in block.notes:
            self.report(note)
        if self._next is not None and block.start > self._next:
            self._lose(block.start - self._next)
        self._next, self._heard_s = block.stop, time.monotonic()

    def _count_absence(self) -> None:
        """A loss shows at the block after it, which never comes if a radio is away at the end."""
        source, since_s = self.source, self._heard_s
        if since_s and not self.fault and isinstance(source, LiveSource) and source.trouble:
            self._tally.uncounted_losses += 1
            self._lose(round((time.monotonic() - since_s) * source.info.tuning.sample_rate_hz))

    def _take(self, block: Block) -> None:
        self._note(block)
        cuts = self._adaptation.cuts(self._in_force, block)
        for start, stop in pairwise([block.start, *cuts, block.stop]):
            began_s = time.monotonic()
            part = block.cut(start, stop)
            plan = self._plan_for(part)
            if self._misfit is not None:
                part = replace(part, marks=part.marks | Mark.OUT_OF_SYNC)
            label, self._label = self._label, None
            self._engine.process(part, plan, label)
            self._tally.count(part, time.monotonic() - began_s)

    def _plan_for(self, block: Block) -> Plan:
        plan, setup, info = self.plan, self._in_force, self.source.info
        adapted = self._adaptation.weights(setup, block)
        settled = plan.setup is setup and plan.tuning == block.tuning
        if settled and (adapted is self._adapted or not (adapted or self._adapted)):
            return plan
        self._adapted = adapted
        if not settled:
            misfit = None
            try:
                if setup.calibration is not None:
                    setup.calibration.check(replace(info, tuning=block.tuning))
            except InputError as error:
                misfit = str(error)
            if misfit not in (None, self._misfit):
                self.report(str(misfit))
            self._misfit = misfit
        return make_plan(setup, block.tuning, info.real, adapted)

    def close(self) -> None:
        """Finish the outputs and release the source. Not while another thread is in `step`."""
        self.stop()
        self._obey()
        with ExitStack() as outputs:
            # Each is closed even if another fails; the source goes first, or it would overflow.
            for output in self._engine.outputs:
                outputs.callback(output.close)
            outputs.callback(setattr, self._engine, "outputs", [])
            outputs.callback(self._engine.end_run)
            outputs.callback(self._cleanup.close)
            if self._ended_s is None:
                self._ended_s = time.monotonic()
                self._count_absence()
