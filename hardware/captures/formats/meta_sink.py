"""Files of GNU Radio's File Meta Sink, whose headers lie among the samples or in FILE.hdr.

The sink begins a new segment at every stream tag. A radio tags the first sample after an overflow
with its time, so the headers' times give the length of each gap.
"""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

from dsp.errors import InputError
from hardware.captures.model.contents import MIN_RATE_HZ, Contents, Segment
from hardware.captures.model.encoding import Encoding, encoding_of
from hardware.captures.model.files import File, paths_of
from hardware.captures.model.stores import Interleaved

DETACHED = ".hdr"

_FIXED_BYTES = 149
_MAX_HEADER_BYTES = 1 << 20
# By gr_file_types. Its `long` is left out, since the width of that depends on the computer.
_TYPES = {0: ("i", 1), 1: ("i", 2), 2: ("i", 4), 5: ("f", 4), 6: ("f", 8)}
# A radio's clock counts from its power-on unless it was set. Times after 2001 are taken for UTC.
_FIRST_UTC_NS = 10**18
# A longer jump is a clock being set.
_MAX_GAP_NS = 86_400 * 10**9

# The headers are GNU Radio's serialised polymorphic types (PMT). These are their tags.
_CONSTANTS = {0: True, 1: False, 6: None}
_NUMBERS = {3: ">i", 4: ">d", 11: ">Q", 13: ">q"}
_SYMBOL, _COMPLEX, _PAIR, _VECTOR, _DICT, _UNIFORM_VECTOR, _TUPLE = 2, 5, 7, 8, 9, 10, 12
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)


def _unpack(stream: BinaryIO, layout: str) -> Any:
    return struct.unpack(layout, stream.read(struct.calcsize(layout)))[0]


def _value(stream: BinaryIO) -> Any:
    tag = _unpack(stream, "B")
    if tag in _CONSTANTS:
        return _CONSTANTS[tag]
    if tag in _NUMBERS:
        return _unpack(stream, _NUMBERS[tag])
    if tag == _SYMBOL:
        return stream.read(_unpack(stream, ">H")).decode("latin-1")
    if tag == _COMPLEX:
        return complex(_unpack(stream, ">d"), _unpack(stream, ">d"))
    if tag in (_PAIR, _DICT):  # Older versions write a dictionary as plain pairs.
        return _value(stream), _value(stream)
    if tag in (_VECTOR, _TUPLE):
        return [_value(stream) for _ in range(_unpack(stream, ">I"))]
    if tag == _UNIFORM_VECTOR:
        size = _ELEMENT_BYTES[_unpack(stream, "B") & 0x7F] * _unpack(stream, ">I")
        return stream.read(_unpack(stream, "B") + size)
    raise ValueError(f"unknown PMT tag {tag}")


def _dictionary(data: bytes) -> dict[str, Any]:
    """A linked list of keys and values. Raises ValueError."""
    table: dict[str, Any] = {}
    try:
        rest = _value(io.BytesIO(data))
        while rest is not None:
            (key, value), rest = rest
            table.setdefault(key, value)
    except (struct.error, IndexError, TypeError, RecursionError):
        raise ValueError("no whole dictionary") from None
    return table


@dataclass(frozen=True)
class _Header:
    size: int
    """Its own length in bytes."""
    data_bytes: int
    encoding: Encoding
    item_bytes: int
    rate: object
    center: object
    clock_ns: int


def is_meta_sink(head: bytes) -> bool:
    """Whether a file begins with one of these headers."""
    return all(key in head[:_FIXED_BYTES] for key in (b"rx_rate", b"rx_time", b"strt"))


def _header(file: File, at: int) -> _Header:
    try:
        fields = _dictionary(file.read(at, _FIXED_BYTES))
        size, data_bytes, item_bytes = (int(fields[key]) for key in ("strt", "bytes", "size"))
        if not _FIXED_BYTES <= size <= min(_MAX_HEADER_BYTES, file.size - at) or data_bytes < 0:
            raise ValueError("a length is impossible")
        extra = file.read(at + _FIXED_BYTES, size - _FIXED_BYTES)
        center = _dictionary(extra).get("rx_freq") if extra else None
        if fields["type"] not in _TYPES:
            raise ValueError("its type is not byte, short, int, float or double")
        encoding = encoding_of(*_TYPES[fields["type"]], bool(fields["cplx"]))
        if item_bytes < 1 or item_bytes % encoding.sample_bytes:
            raise ValueError(f"items of {item_bytes} bytes do not hold {encoding.name}")
        seconds, fraction = fields["rx_time"]
        clock_ns = int(seconds) * 10**9 + round(float(fraction) * 1e9)
        return _Header(size, data_bytes, encoding, item_bytes, fields["rx_rate"], center, clock_ns)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{file.name}: the GNU Radio header at byte {at:,} cannot be read ({error}). Copy the "
            "file again, or pass it through a File Meta Source into a plain File Sink."
        ) from None


def _pieces(
    data: File, detached: File | None, contents: Contents
) -> Iterator[tuple[_Header, File]]:
    """Each header with its samples."""
    headers, header_at, data_at = detached or data, 0, 0
    while header_at < headers.size:
        header = _header(headers, header_at)
        header_at += header.size
        data_at, size = data_at if detached else header_at, header.data_bytes
        if detached:
            unfinished = header_at == headers.size and data_at + size < data.size
        else:
            unfinished = (
                not size and data_at < data.size and not is_meta_sink(data.read(data_at, 256))
            )
        if unfinished:
            # The sink fills in a segment's length only when the segment ends.
            size = data.size - data_at
            contents.warn(
                "interrupted",
                f"its last header does not count the last {size - header.data_bytes:,} bytes, "
                "which are read. It was interrupted, and a gap among them would not show.",
            )
        yield header, data.part(data_at, size)
        data_at += size
        if data_at > data.size:
            contents.warn("cut_short", "it holds less than its headers state. It was cut short.")
            return
        header_at = header_at if detached else data_at


def _placed(segment: Segment, previous: Segment, last: Segment) -> list[Segment]:
    """A segment, placed by the time that its header states on the radio's clock.

    `previous` is the one before as its own header states it, and `last` as it was placed.
    """
    stated_ns = segment.time_ns or 0
    due_ns, counted_ns = last.time_at(last.stop), previous.time_at(previous.stop)
    segment = replace(segment, start=last.stop)
    if due_ns is None or counted_ns is None or not last.sample_rate_hz:
        return segment.after_loss("Without a sample rate, a gap cannot be counted.")
    period_ns = 1e9 / last.sample_rate_hz
    # At a tag without a time the sink repeats the last time, and it counts on from there.
    if stated_ns == previous.time_ns or abs(stated_ns - counted_ns) < max(period_ns / 2, 2):
        return [replace(segment, time_ns=due_ns)]
    if -period_ns / 2 < stated_ns - due_ns < _MAX_GAP_NS:
        return [replace(segment, start=last.stop + round((stated_ns - due_ns) / period_ns))]
    return segment.after_time_jump(stated_ns - due_ns)


def read_meta_sink(data: File, detached: File | None) -> Contents:
    contents = Contents(data.name, "GNU Radio File Meta Sink")
    pieces = list(_pieces(data, detached, contents))
    first, name = pieces[0][0], (detached or data).name
    encoding = first.encoding
    contents.set_layout(encoding.name, first.item_bytes // encoding.sample_bytes)
    segments: list[Segment] = []
    previous = None
    for header, part in pieces:
        if (header.encoding, header.item_bytes) != (encoding, first.item_bytes):
            raise InputError(f"{name}: its headers differ in the type of sample. Copy it again.")
        segment = Segment(
            0,
            contents.whole_frames(part.size, encoding),
            Interleaved(part, contents.channels, encoding),
            sample_rate_hz=contents.stated_hz(header.rate, "rx_rate", MIN_RATE_HZ),
            center_hz=contents.stated_hz(header.center, "rx_freq"),
            time_ns=header.clock_ns,
        )
        if segment.length:
            segments += _placed(segment, previous, segments[-1]) if previous else [segment]
            previous = segment
    contents.segments = [
        s if _FIRST_UTC_NS < (s.time_ns or 0) < 2**63 else replace(s, time_ns=None)
        for s in segments
    ]
    contents.paths, contents.clock_ns = paths_of(data, detached), first.clock_ns
    return contents
