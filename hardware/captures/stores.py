"""The ways in which samples lie in files. Each store reads any range, for all its channels."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dsp.arrays import Samples, as_iq
from dsp.errors import InputError
from hardware.captures.encoding import Encoding
from hardware.captures.files import Bytes, File


class Store(Protocol):
    def read(self, position: int, count: int) -> tuple[Samples, float]:
        """`count` samples of every channel from a stored position on, and their scale."""


def require_finite(samples: Samples, position: int, name: str) -> None:
    if samples.dtype != np.int16 and not np.isfinite(samples).all():
        sample, channel = np.argwhere(~np.isfinite(samples.T))[0]
        raise InputError(
            f"{name}: sample {position + sample:,} of channel {channel} is not a finite number. "
            "The file is damaged or in another format. Check --format, or leave that part out "
            "with --start or --duration."
        )


def _decode(
    data: Bytes, encoding: Encoding, shape: tuple[int, int], planar: bool, position: int, name: str
) -> tuple[Samples, float]:
    """`shape` is (channel, sample)."""
    flat, scale = encoding.decode(data)
    if planar:
        samples = flat.reshape(shape + flat.shape[1:])
    else:
        samples = flat.reshape(shape[::-1] + flat.shape[1:]).swapaxes(0, 1)
    # A scan of mapped samples would double the cost of a replay. The engine checks its beams.
    if encoding.kind == "f" and (planar or not encoding.native):
        require_finite(samples, position, name)
    return samples, scale


@dataclass(frozen=True)
class Interleaved:
    """One sample of every channel, then the next."""

    file: File
    channels: int
    encoding: Encoding

    def read(self, position: int, count: int) -> tuple[Samples, float]:
        frame = self.channels * self.encoding.sample_bytes
        data = self.file.view(position * frame, count * frame)
        return _decode(data, self.encoding, (self.channels, count), False, position, self.file.name)


@dataclass(frozen=True)
class Planar:
    """All of one channel, then all of the next."""

    file: File
    channels: int
    encoding: Encoding

    def read(self, position: int, count: int) -> tuple[Samples, float]:
        size, plane = self.encoding.sample_bytes, self.file.size // self.channels
        starts = range(position * size, self.file.size, plane)
        data = self.file.gather([self.file.part(at, count * size) for at in starts])
        return _decode(data, self.encoding, (self.channels, count), True, position, self.file.name)


@dataclass(frozen=True)
class Chunked:
    """Interleaved samples in many chunks of one file."""

    file: File
    channels: int
    encoding: Encoding
    offsets: list[int]
    """Where each chunk begins in the file."""
    positions: list[int]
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
        data = self.file.gather(parts)
        return _decode(data, self.encoding, (self.channels, count), False, position, self.file.name)


@dataclass(frozen=True)
class Parted:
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
