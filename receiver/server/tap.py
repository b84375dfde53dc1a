"""Keeps references to the latest blocks. The engine's thread copies nothing, and takes no lock."""

import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from hardware.source import Block, Mark
from receiver.beams.plan import Plan
from receiver.products import Product
from receiver.server.messages import LAG_WINDOW_S, Power
from receiver.station.beam import Beam
from receiver.station.setup import Setup

_KEPT_SAMPLES = 16_384
"""Of the feeds, beyond those that the kernel's output trails them by."""
_MOST_BLOCKS = 256
_MOST_POWERS = 16_384
_CLIP_HOLD_S = 2.0
_LAG_MEMORY_S = 10.0

T = TypeVar("T")


class BeamBlock(NamedTuple):
    beam: Beam
    block: Block
    sequence: int
    """Goes up at each change of the beam, and each seek."""
    total: int
    """The samples that the tap has kept so far, including these."""


def _trim(kept: deque[T], length: Callable[[T], int], wanted: int) -> None:
    """Drop the oldest entries, as long as the others still hold the wanted samples."""
    spare = sum(map(length, kept)) - wanted
    while (spare := spare - length(kept[0])) >= 0:
        kept.popleft()


class Lag:
    """Measures how much later blocks are finished than they have lately been at best.

    The radios' latency and the drift of their clocks cancel, and so does a lasting step.
    """

    def __init__(self) -> None:
        self._lateness: deque[tuple[float, float]] = deque(maxlen=1024)

    def note(self, now_s: float, stream_s: float) -> None:
        self._lateness.append((now_s, now_s - stream_s))

    def at(self, now_s: float) -> float:
        noted = [pair for pair in list(self._lateness) if pair[0] > now_s - _LAG_MEMORY_S]
        if not noted:
            return 0.0
        # Radios deliver in bursts, so the most punctual of the recent blocks counts.
        recent_s = min(late_s for at_s, late_s in noted if at_s > noted[-1][0] - LAG_WINDOW_S)
        return recent_s - min(late_s for _, late_s in noted)


class Tap(Product):
    """Its memory is bounded whether it is read or not. A reader copies a deque with `list`."""

    def __init__(self) -> None:
        self.shown: str | None = None
        """The name of the beam whose blocks are kept."""
        self.beam_samples = 1 << 16
        self.blocks: deque[tuple[Block, Plan]] = deque(maxlen=_MOST_BLOCKS)
        self.pieces: deque[tuple[Block, Plan]] = deque(maxlen=_MOST_BLOCKS)
        self.beam_blocks: deque[BeamBlock] = deque(maxlen=_MOST_BLOCKS)
        self.powers: deque[Power] = deque(maxlen=_MOST_POWERS)
        self.latest: tuple[Block, float] | None = None
        """The latest block of the feeds, and when it came by the monotonic clock."""
        self.lag = Lag()
        self._clipped_s = dict[int, float]()
        self._plan: Plan | None = None
        self._provisional: set[str] = set()
        self._beam: Beam | None = None
        self._sequence = self._count = 0

    @property
    def clipping(self) -> tuple[int, ...]:
        """The channels that clipped lately, so that a single block can be seen."""
        since_s = time.monotonic() - _CLIP_HOLD_S
        return tuple(channel for channel, at_s in self._clipped_s.copy().items() if at_s > since_s)

    def raw(self, block: Block, plan: Plan) -> None:
        if block.jumped:
            self._beam = None
            self.blocks.clear()
            self.pieces.clear()
        now_s = time.monotonic()
        self.latest = block, now_s
        self.lag.note(now_s, block.stop / block.tuning.sample_rate_hz)
        self._clipped_s |= dict.fromkeys(block.clipped, now_s)

    def feeds(self, block: Block, plan: Plan) -> None:
        self.blocks.append((block, plan))
        _trim(self.blocks, lambda entry: len(entry[0]), _KEPT_SAMPLES + plan.kernel.ahead)

    def beams(self, block: Block, plan: Plan) -> None:
        self.pieces.append((block, plan))
        _trim(self.pieces, lambda entry: len(entry[0]), _KEPT_SAMPLES // 4)
        if plan is not self._plan:
            self._plan, flagged = plan, zip(plan.beams, plan.flags, strict=True)
            self._provisional = {beam.name for beam, flags in flagged if Mark.SETTLING in flags}

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        # A clipped or unsynchronised beam is still worth seeing, beside its warning. So is a draft.
        settling = Mark.SETTLING in block.marks and beam.name not in self._provisional
        hidden = settling or Mark.CALIBRATING in block.marks
        samples, rate_hz = block.samples[0], block.tuning.sample_rate_hz
        power = None if hidden else float(np.vdot(samples, samples).real) / len(block)
        self.powers.append(Power(beam.name, block.start / rate_hz, block.stop / rate_hz, power))
        if hidden or beam.name != (self.shown or setup.station.beam[0].name):
            return
        if beam is not self._beam:
            self._sequence += beam != self._beam
            self._beam = beam
        self._count += len(block)
        self.beam_blocks.append(BeamBlock(beam, block, self._sequence, self._count))
        _trim(self.beam_blocks, lambda entry: len(entry.block), self.beam_samples)
