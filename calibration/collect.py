"""Gathering an unbroken stretch of samples from a stream of blocks."""

from collections.abc import Sequence

import numpy as np

from calibration.channel import name_channels
from dsp.arrays import Iq
from dsp.errors import InputError
from hardware.source import Block, Mark, StreamInfo

MAX_VALUES = 1 << 27
"""Channels times samples: 1 GB of complex64, and as much again while it is measured."""


def refuse_unknown(channels: Sequence[int], count: int) -> None:
    if beyond := [k for k in channels if k >= count]:
        raise InputError(
            f"The calibration is to use {name_channels(beyond)}, and the stream has "
            f"{count} channels. Use numbers from 0 to {count - 1}."
        )


def wanted_channels(info: StreamInfo, channels: Sequence[int] | None, samples: int) -> list[int]:
    """Those of `channels`, or of all, that a radio serves. Refuses what cannot be measured."""
    refuse_unknown(channels or (), info.channels)
    wanted = sorted(set(channels or range(info.channels)) - set(info.unconnected))
    if len(wanted) < 2:
        raise InputError(
            f"A calibration compares channels, so it needs two or more, not {len(wanted)}."
        )
    if info.channels * min(samples, info.samples or samples) > MAX_VALUES:
        raise InputError(
            f"{samples:,} samples of {info.channels} channels are past the limit. "
            f"Calibrate on at most {MAX_VALUES // info.channels:,} samples."
        )
    return wanted


class Stretch:
    """Starts afresh after any break, since the channels may have moved across it."""

    def __init__(self, samples: int, needs: Mark = Mark.NONE) -> None:
        self._wanted, self._needs = samples, needs
        self.blocks: list[Block] = []

    def __len__(self) -> int:
        return self.blocks[-1].stop - self.blocks[0].start if self.blocks else 0

    @property
    def full(self) -> bool:
        return len(self) >= self._wanted

    def add(self, block: Block) -> None:
        if self.full:
            return
        if block.marks & (Mark.LOST | Mark.SETTLING) or self._needs not in block.marks:
            self.blocks = []
            return
        if self.blocks:
            last = self.blocks[-1]
            if (block.start, block.epoch, block.tuning) != (last.stop, last.epoch, last.tuning):
                self.blocks = []
        self.blocks.append(block.cut(block.start, block.start + self._wanted - len(self)))


def joined_samples(blocks: Sequence[Block]) -> Iq:
    """Consecutive blocks as one array (channel, sample), each channel in one piece."""
    first = blocks[0].start
    samples = np.empty((len(blocks[0].samples), blocks[-1].stop - first), dtype=np.complex64)
    for block in blocks:
        samples[:, block.start - first : block.stop - first] = block.iq()
    return samples
