"""What a worker does with its part of a capture."""

import hashlib
import json
from dataclasses import dataclass, field, replace

import numpy as np

from dsp.errors import InputError
from dsp.kernel.decimator import Decimator
from hardware.source import Block
from receiver.beams.plan import Plan, make_plan
from receiver.engine.engine import Engine
from receiver.products import Product
from receiver.replay.player import Replay, ReplaySource
from receiver.replay.schedule import Schedule
from receiver.station.beam import Beam
from receiver.station.setup import Setup


@dataclass
class PartResult(Product):
    """The beams between two indices of the feeds. It gathers them as a product."""

    start: int
    stop: int
    feed_blocks: list[Block] = field(default_factory=list)
    """With their lengths, flags and notes, but no channel."""
    beam_blocks: list[tuple[Beam, Block]] = field(default_factory=list)
    factors: dict[Beam, int] = field(default_factory=dict)

    def raw(self, block: Block, plan: Plan) -> None:
        self.factors |= {beam: beam.decimation_at(plan.tuning) for beam in plan.beams}
        if len(own := block.cut(self.start, self.stop)):
            self.feed_blocks.append(replace(own, samples=np.zeros((0, len(own)), np.complex64)))

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        factor = self.factors[beam]
        if len(own := block.cut(-(-self.start // factor), -(-self.stop // factor))):
            self.beam_blocks.append((beam, own))


def fingerprint(schedule: Schedule, index: int) -> str:
    """Differs if two machines see other files under the same names."""
    capture, state = schedule.capture, schedule.setup_at(index).state
    facts = [capture.channels, capture.samples, capture.stop, capture.time_ns, state]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()


def _margin(schedule: Schedule, start: int, stop: int) -> int:
    """Enough input on either side of a range for its outputs to be those of a whole replay."""
    capture, margin = schedule.capture, 0
    for index in (start, *schedule.cuts(start, stop), stop - 1):
        plan = make_plan(schedule.setup_at(index), capture.tuning_at(index), capture.real)
        bands = [beam.bandwidth_hz for beam in plan.beams if beam.bandwidth_hz]
        reach = Decimator(0, min(bands), plan.tuning.sample_rate_hz).reach if bands else 0
        reach, kernel = reach + int(plan.offsets.max()), plan.kernel
        margin = max(margin, reach + 3 * (kernel.lookbehind + kernel.lookahead))
    return margin


def form_part(replay: Replay, played: range, own: range, expected: str) -> PartResult:
    """Replay `own`, out of the `played` indices, as any replay would."""
    schedule = replay.open()
    with schedule.capture as capture:
        if fingerprint(schedule, own.start) != expected:
            raise InputError(
                f"{replay.path}: a worker sees another capture, station or calibration under the "
                "same name. Put them on a file system that all machines share.",
                code="worker_sees_other_files",
            )
        start, stop = own.start, own.stop
        for _ in range(2):  # the margin may itself hold other settings
            margin = _margin(schedule, start, stop)
            start, stop = max(own.start - margin, played.start), min(own.stop + margin, played.stop)
        start_s = capture.seconds_at(start)
        wider = replace(replay, start_s=start_s, duration_s=capture.seconds_at(stop) - start_s)
        source = ReplaySource(wider, schedule)
        # The scheduler runs a part for each core.
        observation = source.observe(lambda notice: None, Engine(threads=1))
        observation.products.attach(part := PartResult(own.start, own.stop))
        observation.run()
    return part
