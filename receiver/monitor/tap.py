"""Keeps the latest blocks for the monitor. The engine's thread does little more than append."""

import threading
import time
from collections import deque
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dsp.beamformer import Formed
from hardware.source import Block
from receiver.beams.plan import Plan
from receiver.outputs import Output
from receiver.station.beam import Beam
from receiver.station.setup import Setup

_CLIP_HOLD_S = 2.0
# At low sample rates a block is too short to measure in, so it is kept with those before it.
_SHORT_SAMPLES = 1024
_JOINED_SAMPLES = 2048
_MOST_JOINED_ROWS = 512
"""The copy is made in the engine's thread, so it has to stay small."""

T = TypeVar("T", Block, Formed)


def _joined(before: T, latest: T) -> T:
    """`latest`, and if it is short and follows `before`, the end of that too."""
    length, stop = latest.samples.shape[1], before.start + before.samples.shape[1]
    if length >= _SHORT_SAMPLES or stop != latest.start or len(latest.samples) > _MOST_JOINED_ROWS:
        return latest
    end = before.samples[:, length - _JOINED_SAMPLES :]
    samples = np.concatenate([end, latest.samples], axis=1)
    return replace(latest, start=stop - end.shape[1], samples=samples)


def _kind(block: Block) -> object:
    return block.tuning, block.marks, block.scale, block.samples.dtype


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
        if self.blocks and _kind(self.blocks[-1]) == _kind(block):
            block = _joined(self.blocks[-1], replace(block, time_ns=None))
        self.blocks.append(block)
        self._clipped_s |= dict.fromkeys(block.clipped, time.monotonic())

    def formed(self, piece: Formed, plan: Plan) -> None:
        if self.piece is not None and self.piece[1] is plan:
            piece = _joined(self.piece[0], piece)
        self.piece = piece, plan

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        self.beam_blocks.append((beam, block))
        if beam.name == setup.station.beam[-1].name:
            self.fresh.set()
