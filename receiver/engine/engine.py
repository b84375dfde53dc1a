"""Turns blocks of feeds into blocks of beams. Live, simulated and replayed samples pass here."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dsp.arrays import Iq
from dsp.kernel.beamformer import KernelOutput
from dsp.kernel.decimator import Decimator
from dsp.notices import Notice
from hardware.runtime.limits import available_threads
from hardware.source import Block, Mark
from receiver.beams.plan import Plan, channel_kernel
from receiver.beams.steering import BackgroundSteering
from receiver.engine.dc_correction import DcCorrector, centred
from receiver.engine.forming import Aligner, FlagHistory, KernelRun, partition
from receiver.products import Product
from receiver.station.beam import Beam, Identity


class Formed(NamedTuple):
    """Samples of all beams at the full rate."""

    run: KernelRun[Plan]
    piece: KernelOutput
    plan: Plan
    marks: Mark = Mark.NONE
    """What went wrong in the kernel itself."""


@dataclass
class _BeamStream:
    """What one beam needs to remember between the kernel and the products."""

    run: KernelRun[Plan]
    beam: Beam
    plan: Plan
    decimator: Decimator | None
    flags: FlagHistory = field(default_factory=FlagHistory)
    """Of the kernel's output, where it is wrong for this beam though the feeds are good."""
    notes: tuple[Notice, ...] = ()


_Decimated = tuple[_BeamStream, int, Iq, Mark]
"""A beam, the index of some of its own samples, those samples, and flags that all of them get."""


class Engine:
    """No filter reaches across a loss, a retune or a change of gain: each begins another run.

    The stages are generators, so each piece passes through all of them before the next one begins.
    Between two stages, None stands for the end of a run.
    """

    def __init__(self, threads: int | None = None) -> None:
        self.products: tuple[Product, ...] = ()
        self.steering: BackgroundSteering | None = None
        """Without it, adaptive and tracking beams keep the weights of the plan that is given."""
        self.dc_corrector: DcCorrector | None = None
        self.plan: Plan | None = None
        """That of the latest samples, as it is steered."""
        self.found_incomplete = 0
        """Samples whose sums lacked a worker, though their blocks were not flagged for it."""
        self._threads, self._aligner = threads or available_threads(), Aligner()
        self._run: KernelRun[Plan] | None = None
        self._channels: KernelRun[Plan] | None = None
        self._beams: tuple[Beam, ...] = ()
        self._streams: dict[Identity, _BeamStream] = {}
        self._notes: tuple[Notice, ...] = ()

    def _is_wanted(self, hook: str) -> bool:
        """Whether any product overrides this method, and so needs its samples to be made."""
        return any(getattr(type(p), hook) is not getattr(Product, hook) for p in self.products)

    def warm_up(self, plan: Plan) -> None:
        """Compile or load the kernels now, so that the first block need not wait for them."""
        plan.kernel.warm_up()
        if self._is_wanted("channels"):
            channel_kernel(plan.setup, plan.tuning).warm_up()
        Decimator(0.0, 0.5, 1.0).process(np.zeros(1, np.complex64))

    def process(self, block: Block, plan: Plan, label: str | None = None) -> None:
        """The whole pipeline. A `label` says how the settings changed at this block."""
        self._announce(block, plan, label)
        for part in self.dc_corrector.process(block) if self.dc_corrector else [block]:
            aligned = self._align(part, plan)
            formed = self._form(aligned)
            combined = self._combine(formed)
            decimated = self._decimate(combined)
            self._flag(decimated)

    def end_run(self) -> None:
        """Flush all that is still inside the filters."""
        self._flag(self._decimate(self._combine(self._flush())))

    def before_source_closes(self) -> None:
        """An engine that still needs the source for its last samples ends its run now."""

    def _announce(self, block: Block, plan: Plan, label: str | None) -> None:
        """Show the products the block as it came."""
        if block.jumped:
            self.end_run()
        for product in self.products:
            if label is not None:
                product.change(block.start, label, plan)
            product.raw(block, plan)

    def _align(self, block: Block, plan: Plan) -> Iterator[tuple[Block, Plan]]:
        """Take the radios' offsets out, and cut the feeds where the weights change."""
        for delayed in self._aligner.process(block, plan):
            # Only the kernel can subtract the DC offsets by itself.
            shown = self._is_wanted("feeds") or any(b.method == "adaptive" for b in plan.beams)
            aligned = centred(delayed) if shown else delayed
            yield from self.steering.split(aligned, plan) if self.steering else [(aligned, plan)]

    def _form(self, aligned: Iterable[tuple[Block, Plan]]) -> Iterator[Formed | None]:
        """Delay, weight and sum the channels."""
        for block, plan in aligned:
            if self._run and not self._run.continues_with(block):
                yield from self._flush()
            self.plan = plan
            self._feed(block, plan)
            run = self._run = self._run or KernelRun(block, plan, plan.kernel, self._threads)
            self._notes += block.notes
            yield from (Formed(run, *each) for each in run.process(block, plan, plan.kernel))

    def _flush(self) -> Iterator[Formed | None]:
        run, self._run = self._run, None
        self._flush_channels()
        if run:
            yield from (Formed(run, *each) for each in run.flush())
            yield None

    def _flush_channels(self) -> None:
        channels, self._channels = self._channels, None
        if channels:
            self._deliver_channels(channels, channels.flush())

    def _feed(self, block: Block, plan: Plan) -> None:
        """The calibrated channels cost as much as many beams, so they are made only on demand."""
        if self._channels and not self._channels.continues_with(block):
            self._flush_channels()
        for product in self.products:
            product.feeds(block, plan)
        if not self._is_wanted("channels"):
            self._channels = None
            return
        kernel = channel_kernel(plan.setup, plan.tuning)
        run = self._channels = self._channels or KernelRun(block, plan, kernel, self._threads)
        self._deliver_channels(run, run.process(block, plan, kernel))

    def _deliver_channels(
        self, run: KernelRun[Plan], pieces: list[tuple[KernelOutput, Plan]]
    ) -> None:
        for piece, plan in pieces:
            for block in run.blocks(piece, zero_overflows(piece), run.last.gain_db):
                for product in self.products:
                    product.channels(block, plan)
            run.flags.forget(piece.start - 3 * piece.kernel.behind)

    def _combine(self, formed: Iterable[Formed | None]) -> Iterator[Formed | None]:
        """Join the kernel's sums and the feeds' flags into checked blocks of all beams."""
        for each in formed:
            if each is not None:
                each = each._replace(marks=zero_overflows(each.piece))
            if each is not None and self._is_wanted("beams"):
                gain_db = each.run.beam_gain_db * len(each.plan.beams)
                for block in each.run.blocks(each.piece, each.marks, gain_db):
                    for product in self.products:
                        product.beams(block, each.plan)
            yield each

    def _decimate(self, combined: Iterable[Formed | None]) -> Iterator[_Decimated]:
        """Bring each beam to its own band and rate."""
        for each in combined:
            if each is None:
                yield from self._end(list(self._streams))
                continue
            run, piece, plan, marks = each
            yield from self._retire(plan.beams)
            notes, self._notes, stop = self._notes, (), piece.start + piece.samples.shape[1]
            for beam, flags, samples in zip(plan.beams, plan.flags, piece.samples, strict=True):
                stream = self._stream(run, beam, plan, piece.start)
                stream.notes += notes
                stream.flags.add(piece.start, stop, flags | marks)
                if stream.decimator is None:
                    yield stream, piece.start, samples, Mark.NONE
                else:
                    yield stream, *stream.decimator.process(samples), Mark.NONE
            reach = max(s.decimator.reach if s.decimator else 0 for s in self._streams.values())
            for history in (run.flags, *(stream.flags for stream in self._streams.values())):
                history.forget(piece.start - 3 * (reach + plan.kernel.behind))

    def _stream(self, run: KernelRun[Plan], beam: Beam, plan: Plan, start: int) -> _BeamStream:
        stream = self._streams.get(beam.identity)
        if stream is None:
            decimator, tuning = None, plan.tuning
            if beam.bandwidth_hz is not None:
                offset_hz = beam.frequency_at(tuning) - tuning.center_hz
                decimator = Decimator(offset_hz, beam.bandwidth_hz, tuning.sample_rate_hz, start)
            stream = self._streams[beam.identity] = _BeamStream(run, beam, plan, decimator)
            stream.flags.add(start, start, Mark.SETTLING)  # the decimator has to fill
        stream.beam, stream.plan = beam, plan
        return stream

    def _retire(self, beams: tuple[Beam, ...]) -> Iterator[_Decimated]:
        """End the beams that `beams` do not continue."""
        if beams is self._beams:
            return
        continued = {beam.identity for beam in beams}
        for beam in (beam for beam in self._beams if beam.identity not in continued):
            yield from self._end(self._streams.keys() & {beam.identity})
            for product in self.products:
                product.beam_ended(beam)
        self._beams = beams

    def _end(self, identities: Iterable[Identity]) -> Iterator[_Decimated]:
        for stream in map(self._streams.pop, identities):
            if stream.decimator is not None:
                yield stream, *stream.decimator.flush(), Mark.SETTLING

    def _flag(self, decimated: Iterable[_Decimated]) -> None:
        """Give each sample the flags of all the inputs that it depends on, and deliver it."""
        for stream, start, samples, extra in decimated:
            run, kernel, decimator = stream.run, stream.plan.kernel, stream.decimator
            tuning = stream.beam.output_tuning(stream.plan.tuning)
            reach, factor = (decimator.reach, decimator.factor) if decimator else (0, 1)
            spans = run.flags.outputs(kernel.behind + reach, kernel.ahead + reach, factor)
            spans += stream.flags.outputs(reach, reach, factor)
            for low, high, flags in partition(start, start + len(samples), spans):
                part = samples[None, low - start : high - start]
                if flags & (Mark.CALIBRATING | Mark.INCOMPLETE):
                    # Not every reader of a beam can see flags. The noise source is not the sky,
                    # and a sum that lacks some channels has lost its nulls.
                    part = np.zeros_like(part)
                time_ns, notes, stream.notes = run.last.time_at(low * factor), stream.notes, ()
                block = Block(
                    low,
                    part,
                    tuning,
                    time_ns=time_ns,
                    marks=flags | extra,
                    notes=notes,
                    gain_db=run.beam_gain_db,
                )
                for product in self.products:
                    product.beam(stream.beam, block, stream.plan.setup)


def zero_overflows(piece: KernelOutput) -> Mark:
    """Sources remove values that are not finite, but huge ones may still overflow the sum."""
    values = piece.samples.view(np.float32)
    if (finite := np.isfinite(values)).all():
        return Mark.NONE
    values[~finite] = 0
    return Mark.INVALID
