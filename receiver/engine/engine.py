"""Turns blocks of feeds into blocks of beams. Live, simulated and replayed samples pass here."""

from dataclasses import dataclass, field

import numpy as np

from dsp.arrays import Iq
from dsp.kernel.beamformer import Beamformer, KernelOutput
from dsp.kernel.decimator import Decimator
from hardware.source import Block, Mark
from receiver.beams.plan import Plan
from receiver.engine.flags import FlagHistory, partition
from receiver.products import Product
from receiver.station.beam import Beam, Identity


@dataclass
class _BeamState:
    """What one beam needs to remember between the kernel and the products."""

    beam: Beam
    plan: Plan
    decimator: Decimator | None
    flags: FlagHistory = field(default_factory=FlagHistory)
    """Of the kernel's output, where it is wrong for this beam though the feeds are good."""
    notes: tuple[str, ...] = ()


class Engine:
    """No filter reaches across a loss or a retune: each ends a run, and another one begins."""

    def __init__(self, threads: int | None = None) -> None:
        self.products: tuple[Product, ...] = ()
        self._threads = threads
        self._beamformer: Beamformer | None = None
        self._plans: list[Plan] = []
        """Those whose output is still inside the filters, the newest last."""
        self._beams: tuple[Beam, ...] = ()
        self._states: dict[Identity, _BeamState] = {}
        self._flags = FlagHistory()
        self._last: Block | None = None
        self._notes: tuple[str, ...] = ()

    def warm_up(self, plan: Plan) -> None:
        """Compile or load the kernels now, so that the first block need not wait for them."""
        plan.kernel.warm_up()
        Decimator(0.0, 0.5, 1.0).process(np.zeros(1, np.complex64))

    def announce(self, block: Block, plan: Plan, label: str | None = None) -> None:
        """Show the products a block as it came. A `label` says how the settings changed there."""
        for product in self.products:
            if label is not None:
                product.change(block.start, label, plan)
            product.raw(block, plan)

    def process(self, block: Block, plan: Plan) -> None:
        """Beamform a block whose offsets have been taken out."""
        last = self._last
        if last is not None and (block.start, block.tuning) != (last.stop, last.tuning):
            self.end_run()
        self._last = block
        for product in self.products:
            product.feeds(block, plan)
        if self._beamformer is None:
            channels = len(block.samples)
            self._beamformer = Beamformer(plan.kernel, channels, block.start, self._threads)
            self._plans, self._flags = [plan], FlagHistory()
            self._flags.add(block.start, block.start, Mark.SETTLING)
        elif plan is not self._plans[-1]:
            before = self._plans[-1]
            self._plans.append(plan)
            aligned = plan.setup is before.setup or np.array_equal(plan.offsets, before.offsets)
            if not (self._beamformer.switch(plan.kernel) and aligned):
                self._flags.add(block.start, block.start, Mark.SETTLING)
        if last is not None and block.epoch != last.epoch:
            self._flags.add(block.start, block.start, Mark.SETTLING)
        self._flags.add(block.start, block.stop, block.marks)
        self._notes += block.notes
        self._deliver(self._beamformer.process(block.samples, block.scale), block)

    def end_run(self) -> None:
        """Flush all that is still inside the filters."""
        beamformer, self._beamformer = self._beamformer, None
        if beamformer is None or self._last is None:
            return
        self._flags.add(self._last.stop, self._last.stop, Mark.SETTLING)
        self._deliver(beamformer.flush(), self._last)
        for identity in list(self._states):
            self._flush(identity, self._last)

    def _deliver(self, pieces: list[KernelOutput], clock: Block) -> None:
        for piece in pieces:
            while self._plans[0].kernel is not piece.kernel:
                del self._plans[0]
            plan, stop = self._plans[0], piece.start + piece.samples.shape[1]
            overflowed = _zero_overflows(piece)
            for product in self.products:
                product.formed(piece, plan)
            self._retire(plan.beams, clock)
            notes, self._notes = self._notes, ()
            for beam, flags, samples in zip(plan.beams, plan.flags, piece.samples, strict=True):
                state = self._state(beam, plan, piece.start)
                state.notes += notes
                state.flags.add(piece.start, stop, flags | overflowed)
                if state.decimator is None:
                    self._emit(state, piece.start, samples, clock)
                else:
                    self._emit(state, *state.decimator.process(samples), clock)
            reach = max(s.decimator.reach if s.decimator else 0 for s in self._states.values())
            for history in (self._flags, *(state.flags for state in self._states.values())):
                history.forget(piece.start - 3 * (reach + plan.kernel.behind))

    def _retire(self, beams: tuple[Beam, ...], clock: Block) -> None:
        """End the beams that `beams` do not continue."""
        if beams is self._beams:
            return
        continued = {beam.identity for beam in beams}
        for beam in (beam for beam in self._beams if beam.identity not in continued):
            if beam.identity in self._states:
                self._flush(beam.identity, clock)
            for product in self.products:
                product.beam_ended(beam)
        self._beams = beams

    def _state(self, beam: Beam, plan: Plan, start: int) -> _BeamState:
        state = self._states.get(beam.identity)
        if state is None:
            decimator = None
            if beam.bandwidth_hz is not None:
                offset_hz = beam.frequency_at(plan.tuning) - plan.tuning.center_hz
                decimator = Decimator(
                    offset_hz, beam.bandwidth_hz, plan.tuning.sample_rate_hz, start
                )
            state = self._states[beam.identity] = _BeamState(beam, plan, decimator)
            state.flags.add(start, start, Mark.SETTLING)  # the decimator has to fill
        state.beam, state.plan = beam, plan
        return state

    def _flush(self, identity: Identity, clock: Block) -> None:
        state = self._states.pop(identity)
        if state.decimator is not None:
            self._emit(state, *state.decimator.flush(), clock, Mark.SETTLING)

    def _emit(
        self, state: _BeamState, start: int, samples: Iq, clock: Block, extra: Mark = Mark.NONE
    ) -> None:
        kernel, decimator = state.plan.kernel, state.decimator
        tuning = state.beam.output_tuning(state.plan.tuning)
        reach, factor = (decimator.reach, decimator.factor) if decimator else (0, 1)
        spans = self._flags.outputs(kernel.behind + reach, kernel.ahead + reach, factor)
        spans += state.flags.outputs(reach, reach, factor)
        for low, high, flags in partition(start, start + len(samples), spans):
            part = samples[None, low - start : high - start]
            if Mark.CALIBRATING in flags:
                # Not every reader of a beam can see flags, and the noise source is not the sky.
                part = np.zeros_like(part)
            time_ns, notes, state.notes = clock.time_at(low * factor), state.notes, ()
            block = Block(low, part, tuning, time_ns=time_ns, marks=flags | extra, notes=notes)
            for product in self.products:
                product.beam(state.beam, block, state.plan.setup)


def _zero_overflows(piece: KernelOutput) -> Mark:
    """Sources remove values that are not finite, but huge ones may still overflow the sum."""
    values = piece.samples.view(np.float32)
    if (finite := np.isfinite(values)).all():
        return Mark.NONE
    values[~finite] = 0
    return Mark.INVALID
