"""Keeps the latest blocks for the monitor. The engine's thread does little more than append."""

import threading
import time
from collections import deque

from dsp.beamformer import Formed
from hardware.source import Block
from receiver.outputs import Output
from receiver.plan import Plan
from receiver.setup import Setup
from receiver.station.beam import Beam

_CLIP_HOLD_S = 2.0


class Tap(Output):
    def __init__(self) -> None:
        self.fresh = threading.Event()
        self.blocks: deque[Block] = deque(maxlen=3)
        self.piece: tuple[Formed, Plan] | None = None
        self.beam_blocks: deque[tuple[Beam, Block]] = deque(maxlen=256)
        self._clipped_s: dict[int, float] = {}

    @property
    def clipped(self) -> tuple[int, ...]:
        """The channels that clipped lately, so that a single block can be seen."""
        since_s = time.monotonic() - _CLIP_HOLD_S
        return tuple(channel for channel, at_s in self._clipped_s.copy().items() if at_s > since_s)

    def feeds(self, block: Block, plan: Plan) -> None:
        self.blocks.append(block)
        self._clipped_s |= dict.fromkeys(block.clipped, time.monotonic())

    def formed(self, piece: Formed, plan: Plan) -> None:
        self.piece = piece, plan

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        self.beam_blocks.append((beam, block))
        if beam.name == setup.station.beam[-1].name:
            self.fresh.set()
