"""Stored arrays: which axis is time, which channels and which packets; and numpy's .npy files."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import IO, Any, cast

import numpy as np

from dsp.errors import InputError
from hardware.captures.model.contents import Contents, Segment
from hardware.captures.model.encoding import Encoding, from_dtype
from hardware.captures.model.files import Cursor, File
from hardware.captures.model.folders import ZIP
from hardware.captures.model.stores import Interleaved, Packets, Planar, Store

# An axis shorter than this is too short to be the time within a packet, if there is a longer one.
_SHORTEST_PACKET = 64
_MAX_PACKETS = 200_000
_MAX_HEADER_BYTES = 1 << 16


@dataclass(frozen=True)
class Axes:
    channels: int
    samples: int
    """In each packet, if there are several."""
    origin: str
    order: str
    """The axes longer than 1, slowest in storage first: c(hannel), t(ime) and p(acket)."""
    packets: int = 1

    @property
    def planar(self) -> bool:
        return 0 <= self.order.find("c") < self.order.find("t")

    def store(self, file: File, encoding: Encoding) -> Store:
        if self.packets == 1:
            return (Planar if self.planar else Interleaved)(file, self.channels, encoding)
        sizes = {"c": self.channels, "t": self.samples, "p": self.packets}
        channel, time, packet = (
            math.prod(sizes[faster] for faster in self.order.partition(axis)[2]) for axis in "ctp"
        )
        return Packets(file, self.channels, encoding, self.samples, channel, time, packet)

    def describe(self, contents: Contents, encoding: Encoding, first: Segment) -> Contents:
        """Give `contents` the channels and the segments of all packets, from that of the first."""
        contents.set_layout(encoding.name, self.channels)
        contents.origins["channels"] = self.origin
        contents.segments = [first] if first.length else []
        for at in range(self.samples, self.samples * self.packets, self.samples):
            contents.segments += replace(first, start=at, position=at).after_loss()
        if self.packets > 1:
            contents.warn(
                "packets",
                f"read as {self.packets:,} packets of {self.samples:,} samples. The time between "
                "packets is unknown, so each break is flagged as a loss.",
            )
        return contents


def _with_packets(
    name: str, shape: tuple[int, ...], sizes: list[int], channels: int | None
) -> Axes:
    """`sizes` are the axes longer than 1, slowest in storage first."""
    if channels not in (1, *sizes) or (channels == 1) != (len(sizes) == 2):
        raise InputError(
            f"{name}: its array of shape {shape} has three axes. If they are samples, channels "
            "and packets in any order, give ‹channels› with the length of the channels' axis.",
            code="channels_needed",
        )
    assert channels is not None
    others = [size for size in sizes if size != channels]
    # Samples are the longer axis, and usually the faster one too. A long faster axis casts doubt.
    if len(others) != 2 or others[0] >= others[1] >= min(_SHORTEST_PACKET, others[0]):
        raise InputError(
            f"{name}: nothing tells which axis of its array of shape {shape} is time and which "
            "counts packets. Save it with one axis for time and one for the channels.",
            code="axes_in_doubt",
        )
    packets, samples = sorted(others)
    if packets > _MAX_PACKETS:
        raise InputError(f"{name}: over {_MAX_PACKETS:,} packets. Save fewer of them.")
    order = "".join({channels: "c", samples: "t", packets: "p"}[size] for size in sizes)
    origin = f"the option ‹channels› and the shape {shape}"
    return Axes(channels, samples, origin, order, packets)


def find_axes(name: str, shape: tuple[int, ...], column_major: bool, channels: int | None) -> Axes:
    """The channels lie along the axis as long as `channels`, or else along the shorter one."""
    if 0 in shape:
        raise InputError(f"{name}: its array of shape {shape} holds no samples. Save it again.")
    sizes = [size for size in (shape[::-1] if column_major else shape) if size != 1]
    if len(sizes) > 3 or not shape or min(shape) < 0:
        raise InputError(
            f"{name}: its array has the shape {shape}. Save complex samples with one axis for "
            "time and one for the channels."
        )
    if len(sizes) == 3 or (len(sizes) == 2 and channels == 1 and len(shape) > 2):
        return _with_packets(name, shape, sizes, channels)
    slow, fast = [1, 1, *sizes][-2:]
    if slow == fast > 1:
        raise InputError(
            f"{name}: its array is square, {shape}, so nothing tells which axis is time. "
            "Save it with more samples than channels.",
            code="axes_in_doubt",
        )
    chosen = channels in (slow, fast) and channels != min(slow, fast)
    count, samples = sorted((slow, fast), reverse=chosen)
    origin = f"{'the option ‹channels› and' if chosen else 'the shorter axis of'} the shape {shape}"
    order = "".join("c" if size == count else "t" for size in sizes)
    return Axes(count, samples, origin if count > 1 else "the file", order)


def _npy_header(file: File) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    """Only the header is parsed, so nothing is ever unpickled."""
    if file.read(0, 4) == ZIP:
        raise InputError(f"{file.name}: it is a bundle of arrays. Unzip it and open one .npy file.")
    stream, npy = cast(IO[bytes], Cursor(file.part(0, _MAX_HEADER_BYTES))), np.lib.format
    try:
        with warnings.catch_warnings(action="ignore"):
            major, _ = npy.read_magic(stream)
            read = {1: npy.read_array_header_1_0, 2: npy.read_array_header_2_0}[min(major, 2)]
            return *read(stream), stream.tell()
    except Exception as error:  # The header is Python source, and can fail as such.
        raise InputError(
            f"{file.name}: its .npy header is damaged ({error!s:.80}). Copy or save it again."
        ) from None


def read_npy(file: File, channels: int | None) -> Contents:
    shape, column_major, dtype, offset = _npy_header(file)
    encoding = from_dtype(dtype)
    if encoding is None:
        raise InputError(
            f"{file.name}: it holds {dtype!s:.60} rather than numbers, and objects are never "
            "unpickled. Save the samples as an array of complex64.",
            code="not_numbers",
        )
    if len(shape) in (3, 4) and shape[-1] == 2 and not encoding.complex and not column_major:
        shape, encoding = shape[:-1], replace(encoding, complex=True)
    axes = find_axes(file.name, shape, column_major, channels)
    frame = axes.channels * encoding.sample_bytes
    size, held = axes.packets * axes.samples * frame, file.size - offset
    if held > size or (held < size and (axes.planar or axes.packets > 1)):
        raise InputError(
            f"{file.name}: its header describes {size:,} bytes of samples, and it holds {held:,}. "
            "It is cut, damaged or holds several arrays. Copy or save it again."
        )
    contents, length = Contents(file.name, "NumPy"), min(held // frame, axes.samples)
    if held < size:
        contents.warn("cut_short", f"only {length:,} of {axes.samples:,} samples are there.")
    first = Segment(0, length, axes.store(file.part(offset, size), encoding))
    return axes.describe(contents, encoding, first)
