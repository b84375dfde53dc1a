"""The ways in which samples lie in files. Each store reads any range, for all its channels."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dsp.arrays import Samples, as_iq
from hardware.captures.model.encoding import Encoding
from hardware.captures.model.files import File


class Store(Protocol):
    def read(self, position: int, count: int) -> tuple[Samples, float]:
        """`count` samples of every channel from a stored position on, and their scale."""


@dataclass(frozen=True)
class _InFile:
    file: File
    channels: int
    encoding: Encoding


class Interleaved(_InFile):
    """One sample of every channel, then the next."""

    def read(self, position: int, count: int) -> tuple[Samples, float]:
        frame = self.channels * self.encoding.sample_bytes
        return self.encoding.decode(
            self.file.view(position * frame, count * frame), self.channels, planar=False
        )


class Planar(_InFile):
    """All of one channel, then all of the next."""

    def read(self, position: int, count: int) -> tuple[Samples, float]:
        size, plane = self.encoding.sample_bytes, self.file.size // self.channels
        starts = range(position * size, self.file.size, plane)
        data = self.file.gather([self.file.part(at, count * size) for at in starts])
        return self.encoding.decode(data, self.channels, planar=True)


@dataclass(frozen=True)
class Packets(_InFile):
    """An array of channels, time and packets in any order. Positions run on through the packets.

    The strides count samples. No read may cross from one packet into the next.
    """

    length: int
    channel_stride: int
    time_stride: int
    packet_stride: int

    def read(self, position: int, count: int) -> tuple[Samples, float]:
        size, (packet, time) = self.encoding.sample_bytes, divmod(position, self.length)
        first = packet * self.packet_stride + time * self.time_stride
        # Channels that lie far apart are read one by one, so as not to load what lies between.
        together = self.channels if self.channel_stride < self.time_stride else 1
        span = (together - 1) * self.channel_stride + (count - 1) * self.time_stride + 1
        strides = self.channel_stride * size, self.time_stride * size
        rows = np.empty((self.channels, count), f"V{size}")
        for channel in range(0, self.channels, together):
            data = self.file.view((first + channel * self.channel_stride) * size, span * size)
            rows[channel : channel + together] = np.ndarray(
                (together, count), rows.dtype, data, strides=strides
            )
        return self.encoding.decode(rows.reshape(-1).view(np.uint8), self.channels, planar=True)


@dataclass(frozen=True)
class Chunked(_InFile):
    """Interleaved samples in many chunks of one file."""

    offsets: Sequence[int]
    """Where each chunk begins in the file."""
    positions: Sequence[int]
    """The first sample of each chunk, and then the number of samples."""

    def read(self, position: int, count: int) -> tuple[Samples, float]:
        frame = self.channels * self.encoding.sample_bytes
        chunk = bisect_right(self.positions, position) - 1
        parts, at = [], position
        while at < position + count:
            stop = min(self.positions[chunk + 1], position + count)
            offset = self.offsets[chunk] + (at - self.positions[chunk]) * frame
            parts.append(self.file.part(offset, (stop - at) * frame))
            chunk, at = chunk + 1, stop
        return self.encoding.decode(self.file.gather(parts), self.channels, planar=False)


@dataclass(frozen=True)
class SplitComplex:
    """The real parts in one store and the imaginary parts in another."""

    real: Store
    imaginary: Store

    def read(self, position: int, count: int) -> tuple[Samples, float]:
        samples = as_iq(*self.real.read(position, count))
        samples.imag = as_iq(*self.imaginary.read(position, count)).real
        return samples, 1.0


@dataclass(frozen=True)
class Stacked:
    """The channels of several stores, each read from its own first position."""

    stores: tuple[tuple[Store, int], ...]

    def read(self, position: int, count: int) -> tuple[Samples, float]:
        parts = [store.read(first + position, count) for store, first in self.stores]
        if len({(samples.dtype, scale) for samples, scale in parts}) == 1:
            return np.concatenate([samples for samples, _ in parts]), parts[0][1]
        return np.concatenate([as_iq(*part) for part in parts]), 1.0


@dataclass(frozen=True)
class Placed:
    """A store's channels at the given rows among more, of which the others are zero."""

    store: Store
    rows: tuple[int, ...]
    channels: int

    def read(self, position: int, count: int) -> tuple[Samples, float]:
        samples, scale = self.store.read(position, count)
        placed = np.zeros((self.channels, *samples.shape[1:]), samples.dtype)
        placed[list(self.rows)] = samples
        return placed, scale
