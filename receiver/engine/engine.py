"""Turns blocks of feeds into blocks of beams. Live, simulated and replayed samples pass here."""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Iq
from dsp.beamformer import Beamformer, Formed
from dsp.decimator import Decimator
from dsp.errors import InputError
from hardware.source import Block, Mark
from receiver.beams.plan import Plan
from receiver.engine.flags import MarkTrail
from receiver.outputs import Output
from receiver.station.beam import Beam


@dataclass
class _Lane:
    """What one beam needs to remember between the kernel and the outputs."""

    beam: Beam
    plan: Plan
    decimator: Decimator | None
    unsettled: tuple[int, int]
    """Formed samples that do not yet make this beam, though the feeds have no fault."""
    notes: tuple[str, ...] = ()


def _band(beam: Beam) -> tuple[str, float | None, float | None]:
    """Beams of the same band continue each other's stream, however they are steered."""
    return beam.name, beam.bandwidth_hz, beam.frequency_hz if beam.bandwidth_hz else None


def same_band(one: Beam, other: Beam) -> bool:
    return _band(one) == _band(other)


class Engine:
    """No filter reaches across a loss or a retune: each ends a run, and another one begins."""

    def __init__(self, plan: Plan, outputs: list[Output], threads: int | None = None) -> None:
        self.plan = plan
        self.outputs = outputs
        self._threads = threads
        self._beamformer: Beamformer | None = None
        self._plans = [plan]
        self._beams: tuple[Beam, ...] = ()
        self._lanes: dict[object, _Lane] = {}
        self._trail = MarkTrail()
        self._last: Block | None = None
        self._notes: tuple[str, ...] = ()

    def warm_up(self) -> None:
        """Compile or load the kernels now, so that the first block need not wait for them."""
        self.plan.kernel.warm_up()
        Decimator(0.0, 0.5, 1.0).process(np.zeros(1, np.complex64))

    def process(self, block: Block, plan: Plan, label: str | None = None) -> None:
        """Form `block` with `plan`. A `label` says why that differs from the plan before."""
        last = self._last
        if last is not None and (block.start, block.tuning) != (last.stop, last.tuning):
            self.end_run()
        if self._beamformer is None:
            channels = len(block.samples)
            self._beamformer = Beamformer(plan.kernel, channels, block.start, self._threads)
            self._plans, self._trail = [plan], MarkTrail()
            self._trail.add(block.start, block.start, Mark.SETTLING)
        elif plan is not self.plan:
            self._plans.append(plan)
            if not self._beamformer.switch(plan.kernel):
                self._trail.add(block.start, block.start, Mark.SETTLING)
        self.plan, self._last = plan, block
        self._trail.add(block.start, block.stop, block.marks)
        for output in self.outputs:
            if label is not None:
                output.change(block.start, label, plan)
            output.feeds(block, plan)
        self._notes += block.notes
        self._deliver(self._beamformer.process(block.samples, block.scale), block)

    def end_run(self) -> None:
        """Give out all that is still inside the filters."""
        beamformer, self._beamformer = self._beamformer, None
        if beamformer is None or self._last is None:
            return
        self._trail.add(self._last.stop, self._last.stop, Mark.SETTLING)
        self._deliver(beamformer.flush(), self._last)
        for band in list(self._lanes):
            self._close_lane(band, self._last)

    def _deliver(self, pieces: list[Formed], clock: Block) -> None:
        for piece in pieces:
            while self._plans[0].kernel is not piece.kernel:
                del self._plans[0]
            plan = self._plans[0]
            _require_finite(piece)
            for output in self.outputs:
                output.formed(piece, plan)
            if plan.beams is not self._beams:
                self._retire(plan.beams, clock)
            notes, self._notes = self._notes, ()
            for beam, samples in zip(plan.beams, piece.samples, strict=True):
                lane = self._lane(beam, plan, piece.start)
                lane.notes += notes
                if beam in plan.unadapted:
                    begun = lane.unsettled[0] if lane.unsettled[1] == piece.start else piece.start
                    lane.unsettled = begun, piece.start + len(samples)
                if lane.decimator is None:
                    self._emit(lane, piece.start, samples, clock)
                else:
                    self._emit(lane, *lane.decimator.process(samples), clock)
            reach = max(
                lane.decimator.reach if lane.decimator else 0 for lane in self._lanes.values()
            )
            self._trail.forget(piece.start - 3 * (reach + plan.kernel.behind))

    def _retire(self, beams: tuple[Beam, ...], clock: Block) -> None:
        """End the beams that `beams` do not continue."""
        for beam in self._beams:
            if not any(same_band(beam, other) for other in beams):
                if _band(beam) in self._lanes:
                    self._close_lane(_band(beam), clock)
                for output in self.outputs:
                    output.beam_ended(beam)
        self._beams = beams

    def _lane(self, beam: Beam, plan: Plan, start: int) -> _Lane:
        lane = self._lanes.get(_band(beam))
        if lane is None:
            decimator = None
            if beam.bandwidth_hz is not None:
                offset_hz = beam.frequency_at(plan.tuning) - plan.tuning.center_hz
                decimator = Decimator(
                    offset_hz, beam.bandwidth_hz, plan.tuning.sample_rate_hz, start
                )
            lane = self._lanes[_band(beam)] = _Lane(beam, plan, decimator, (start, start))
        lane.beam, lane.plan = beam, plan
        return lane

    def _close_lane(self, band: object, clock: Block) -> None:
        lane = self._lanes.pop(band)
        if lane.decimator is not None:
            self._emit(lane, *lane.decimator.flush(), clock, Mark.SETTLING)

    def _emit(
        self, lane: _Lane, start: int, samples: Iq, clock: Block, extra: Mark = Mark.NONE
    ) -> None:
        kernel, tuning = lane.plan.kernel, lane.beam.output_tuning(lane.plan.tuning)
        reach, factor = (lane.decimator.reach, lane.decimator.factor) if lane.decimator else (0, 1)
        behind, ahead = kernel.behind + reach, kernel.ahead + reach
        # Only the decimator spreads these, and it has to fill even if there are none.
        first, end = lane.unsettled
        own = [(first + kernel.ahead, end - kernel.behind, Mark.SETTLING)]
        stop = start + len(samples)
        for low, high, marks in self._trail.split(start, stop, behind, ahead, factor, own):
            part = samples[None, low - start : high - start]
            if Mark.CALIBRATING in marks:
                # Not every reader of a beam can see marks, and the noise source is not the sky.
                part = np.zeros_like(part)
            time_ns = clock.time_at(low * factor)
            block = Block(low, part, tuning, time_ns=time_ns, marks=marks | extra, notes=lane.notes)
            lane.notes = ()
            for output in self.outputs:
                output.beam(lane.beam, block, lane.plan.setup)


def _require_finite(piece: Formed) -> None:
    """One look at the beams finds what would take a whole pass to find in the feeds."""
    finite = np.isfinite(piece.samples.view(np.float32))
    if not finite.all():
        first = piece.start + int(finite.all(axis=0).argmin()) // 2
        raise InputError(
            f"the feeds hold values that are not finite, or absurdly large, near sample {first:,}. "
            "Check the capture's format, or leave that part out with --start and --duration."
        )
