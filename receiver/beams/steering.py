"""Steers adaptive and tracking beams in the background, between two changes of settings.

Their weights change at samples that follow from the indices alone, so a replay repeats its run.
The plan from such a sample on is a function of a few inputs. The engine's thread only notes the
inputs that lie ahead, and a worker makes each plan, with its kernel, before it is due.
"""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from hardware.source import Block, Mark
from receiver.beams.adaptation import AdaptiveBeam
from receiver.beams.plan import Plan, Steering
from receiver.beams.tracking import TrackedBeam

# Plans are ordered this far ahead. One for 64 beams of 273 channels takes most of that time.
_AHEAD_S = 0.1
# How long a live stream waits for a design: at its start, and later, when one from the cache still
# takes a moment. The radios' buffers make up for the wait.
_FIRST_TIMEOUT_S, _TIMEOUT_S = 2.0, 0.05


_Inputs = tuple[
    Plan, tuple[tuple[AdaptiveBeam, Steering], ...], tuple[tuple[TrackedBeam, int | None], ...]
]
"""All that a steered plan depends on: the prepared one, adapted weights, and each step's time."""


def _steered(inputs: _Inputs, timeout_s: float | None) -> Plan:
    prepared, adapted, times_ns = inputs
    steerings = {adaptive.beam: steering for adaptive, steering in adapted}
    for tracked, time_ns in times_ns:
        before = steerings.get(tracked.beam, Steering(None, Mark.NONE, 0))
        own = tracked.steering(time_ns, before.weights, timeout_s)
        steerings[tracked.beam] = replace(own, notices=own.notices + before.notices)
    return prepared.steered(steerings) if steerings else prepared


class _Beams(NamedTuple):
    """The beams of one prepared plan that are steered in the background."""

    prepared: Plan
    adaptive: list[AdaptiveBeam]
    tracked: list[TrackedBeam]

    def inputs(self, clock: Block, index: int) -> _Inputs:
        """At a sample, as far as they are known. Any block nearby will do as the `clock`."""
        adapted = ((each, each.steering_at(index)) for each in self.adaptive)
        times_ns = tuple((each, each.time_of_step(clock, index)) for each in self.tracked)
        return self.prepared, tuple((each, own) for each, own in adapted if own), times_ns


class BackgroundSteering:
    """The engine's thread calls `split`, and the controller's calls `prepare`."""

    def __init__(self, *, live: bool) -> None:
        self._live = live
        self._timeout_s = _FIRST_TIMEOUT_S if live else None
        # A design may take seconds, and must hold up neither an adaptation nor a plan.
        self._workers = [ThreadPoolExecutor(1, name) for name in ("plans", "adaptive", "tracking")]
        self._planning, self._adapting, self._designing = self._workers
        self._beams: _Beams | None = None
        self._latest: Block | None = None
        self._ordered: dict[_Inputs, Future[Plan]] = {}
        self._prepared: tuple[list[TrackedBeam], dict[_Inputs, Future[Plan]]] = [], {}

    def prepare(self, plan: Plan) -> None:
        """Steer a new plan for the present sample, so that the stream need not wait for it.

        This waits for designs, so a recalibration leaves no gap in a designed beam.
        """
        if (block := self._latest) is not None:
            beams, steered = self._beams_of(plan, block.stop), Future[Plan]()
            inputs = beams.inputs(block, block.stop)
            steered.set_result(_steered(inputs, None))
            self._prepared = beams.tracked, {inputs: steered}

    def split(self, block: Block, prepared: Plan) -> Iterator[tuple[Block, Plan]]:
        """Cut a block of aligned feeds where the weights change, and give each part its plan."""
        self._latest = block
        if (beams := self._beams) is None or beams.prepared is not prepared:
            before, beams = beams, self._beams_of(prepared, block.start)
            for ended in set(before.adaptive if before else ()).difference(beams.adaptive):
                ended.cancel()
            self._beams = beams
        if not (beams.adaptive or beams.tracked):
            yield block, prepared
            return
        for adaptive in beams.adaptive:
            adaptive.take(block)
        horizon = block.stop + round(_AHEAD_S * block.tuning.sample_rate_hz)
        steered: list[AdaptiveBeam | TrackedBeam] = [*beams.adaptive, *beams.tracked]
        cuts = sorted({block.start}.union(*(each.cuts(block.start, horizon) for each in steered)))
        self._order([beams.inputs(block, index) for index in cuts])
        for start, stop in pairwise([*(n for n in cuts if n < block.stop), block.stop]):
            for adaptive in beams.adaptive:
                adaptive.advance(start)
            yield block.cut(start, stop), self._job(beams.inputs(block, start)).result()

    def _beams_of(self, plan: Plan, start: int) -> _Beams:
        """Each beam keeps its state for as long as it, the tuning and the calibration stay."""
        now = self._beams or _Beams(plan, [], [])

        def holds(each: AdaptiveBeam | TrackedBeam) -> bool:
            return each.tuning == plan.tuning and plan.setup.same_array(each.setup)

        adaptive = {each.beam: each for each in now.adaptive if holds(each)}
        tracked = {each.beam: each for each in (*self._prepared[0], *now.tracked) if holds(each)}
        # Beams that cannot be formed at this tuning keep their flags.
        beams = () if Mark.OFF_TARGET in plan.flags else plan.beams
        found, live = _Beams(plan, [], []), self._live
        for beam in beams:
            if beam.method == "adaptive":
                own = adaptive.get(beam) or AdaptiveBeam(plan, beam, start, self._adapting, live)
                found.adaptive.append(own)
            if beam.tracked:
                found.tracked.append(tracked.get(beam) or TrackedBeam(plan, beam, self._designing))
        return found

    def _order(self, wanted: list[_Inputs]) -> None:
        """Have these plans made, in this order, and no others."""
        for stale in self._ordered.keys() - wanted:
            self._ordered.pop(stale).cancel()
        for inputs in wanted:
            self._job(inputs)

    def _job(self, inputs: _Inputs) -> Future[Plan]:
        if inputs not in self._ordered:
            ready = self._prepared[1].get(inputs)
            self._ordered[inputs] = ready or self._planning.submit(self._make, inputs)
        return self._ordered[inputs]

    def _make(self, inputs: _Inputs) -> Plan:
        timeout_s, self._timeout_s = self._timeout_s, _TIMEOUT_S if self._live else None
        return _steered(inputs, timeout_s)

    def close(self) -> None:
        for worker in self._workers:
            worker.shutdown(cancel_futures=True)
