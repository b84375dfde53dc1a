"""VITA-49 packets, one after another: signal data of one stream, and its context."""

import struct
from array import array
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice, pairwise

from dsp.errors import InputError
from hardware.captures.model.contents import MIN_RATE_HZ, Contents, Segment
from hardware.captures.model.encoding import from_format
from hardware.captures.model.files import CHUNK_BYTES, File
from hardware.captures.model.stores import Chunked

_LAST_DATA, _CONTEXT, _LAST_TYPE = 1, 4, 7
_UTC, _PICOSECONDS = 1, 2
_MAX_PACKET_BYTES = 4 * 0xFFFF
# A context's fields, up to the sample rate: the bit that announces each, and its length in words.
_FIELD_WORDS = {30: 1, 29: 2, 28: 2, 27: 2, 26: 2, 25: 2, 24: 1, 23: 1, 22: 1, 21: 2}
_RF_REFERENCE, _RF_OFFSET, _SAMPLE_RATE = 27, 26, 21
# These bits each announce one more word of announcements.
_MORE_INDICATORS = 0b1000_1110
_TRIAL_PACKETS = 8


@dataclass(frozen=True, slots=True)
class _Packet:
    head: int
    stream: bytes
    seconds: int
    fraction: int
    offset: int
    """Of the payload in the file."""
    payload: memoryview

    @property
    def type(self) -> int:
        return self.head >> 28

    @property
    def picoseconds(self) -> int | None:
        exact = self.head >> 22 & 3 and self.head >> 20 & 3 == _PICOSECONDS
        return self.seconds * 10**12 + self.fraction if exact else None

    def follows(self, before: "_Packet") -> bool:
        """By the counter, which has four bits."""
        return (self.head >> 16) - (before.head >> 16) & 15 == 1


def _packets(file: File) -> Iterator[_Packet]:
    """Raises ValueError, with the place, where no packet begins, and EOFError at a cut one."""
    at, base, data = 0, 0, memoryview(b"")
    while at < file.size:
        if at + _MAX_PACKET_BYTES > base + len(data) < file.size:
            base, data = at, memoryview(file.read(at, CHUNK_BYTES))
        head = int.from_bytes(data[at - base : at - base + 4])
        kind, size = head >> 28, 4 * (head & 0xFFFF)
        if at + max(size, 4) > file.size:
            raise EOFError(at)
        packet = data[at - base : at - base + size]
        class_at = 4 if kind in (0, 2) else 8
        seconds_at = class_at + 8 * (head >> 27 & 1)
        fraction_at = seconds_at + 4 * bool(head >> 22 & 3)
        start = fraction_at + 8 * bool(head >> 20 & 3)
        stop = size - 4 * (kind < _CONTEXT and head >> 26 & 1)
        if kind > _LAST_TYPE or stop < start:
            raise ValueError(at)
        seconds = int.from_bytes(packet[seconds_at:fraction_at])
        fraction = int.from_bytes(packet[fraction_at:start])
        stream = bytes(packet[4:class_at])
        yield _Packet(head, stream, seconds, fraction, at + start, packet[start:stop])
        at += size


def is_vita49(file: File) -> bool:
    """It has no signature, but samples do not chain into like packets whose counter runs."""
    packets: list[_Packet] = []
    with suppress(ValueError, EOFError):
        packets.extend(islice(_packets(file), 8 * _TRIAL_PACKETS))
    data = [packet for packet in packets if packet.type <= _LAST_DATA and len(packet.payload) >= 64]
    alike = [packet for packet in data if (packet.head ^ data[0].head) & ~0xF0000 == 0]
    stream = [packet for packet in alike if packet.stream == data[0].stream]
    counted = sum(after.follows(before) for before, after in pairwise(stream))
    return counted >= max(_TRIAL_PACKETS - 1, 0.8 * len(stream))


def _retuned(segment: Segment, context: _Packet, contents: Contents) -> Segment:
    """The segment with the rate and centre of a context packet: itself, if they are the same."""
    indicators = int.from_bytes(context.payload[:4])
    at, hz = 4 + 4 * (indicators & _MORE_INDICATORS).bit_count(), {}
    for bit, words in _FIELD_WORDS.items():
        if indicators >> bit & 1 and at + 4 * words <= len(context.payload):
            hz[bit] = struct.unpack_from(">q", context.payload, at)[0] / 2**20 if words == 2 else 0
            at += 4 * words
    rate_hz, center_hz = segment.sample_rate_hz, segment.center_hz
    if _SAMPLE_RATE in hz:
        rate_hz = contents.stated_hz(hz[_SAMPLE_RATE], "its rate", MIN_RATE_HZ)
    if _RF_REFERENCE in hz:
        center_hz = contents.stated_hz(hz[_RF_REFERENCE] + hz.get(_RF_OFFSET, 0), "its centre")
    if (rate_hz, center_hz) == (segment.sample_rate_hz, segment.center_hz):
        return segment
    return replace(segment, sample_rate_hz=rate_hz, center_hz=center_hz)


def read_vita49(file: File, format: str | None, channels: int | None) -> Contents:
    if (encoding := from_format(format or "")) is None:
        raise InputError(
            f"{file.name}: it holds VITA-49 packets. Give the type of their samples as ‹format›, "
            "which is most often ci16_be.",
            code="format_needed",
        )
    contents = Contents(file.name, "VITA-49")
    contents.set_layout(encoding.name, channels or 1)
    contents.origins["channels"] = "the option ‹channels›" if channels else "assumed"
    frame = contents.channels * encoding.sample_bytes
    offsets, positions = array("q"), array("q", [0])
    store = Chunked(file, contents.channels, encoding, offsets, positions)
    runs: list[tuple[Segment, bool]] = []
    tuned, in_use, before, period_ps = Segment(0, 0, store), None, None, None
    try:
        for packet in _packets(file):
            if packet.type == _CONTEXT and (before is None or packet.stream == before.stream):
                tuned = _retuned(tuned, packet, contents)
            if packet.type > _LAST_DATA or not packet.payload:
                continue
            if len(packet.payload) % frame or (before and packet.stream != before.stream):
                raise InputError(
                    f"{file.name}: its VITA-49 packets belong to several streams, or do not hold "
                    f"whole samples of {contents.channels} × {encoding.name}. Save each stream to "
                    "a file of its own, and check ‹format› and ‹channels›.",
                    code="unread_header",
                )
            lost = before is not None and not packet.follows(before)
            if before and packet.picoseconds and before.picoseconds and not lost:
                # The counter misses a loss of 16 packets, and the times do not.
                step_ps = (packet.picoseconds - before.picoseconds) * frame / len(before.payload)
                if tuned.sample_rate_hz or not period_ps:
                    period_ps = 1e12 / tuned.sample_rate_hz if tuned.sample_rate_hz else step_ps
                lost = abs(step_ps - period_ps) > period_ps / 2
            if lost or tuned is not in_use:
                in_use = tuned
                utc = packet.head >> 22 & 3 == _UTC and packet.picoseconds
                at, time_ns = positions[-1], utc // 1000 if utc else None
                runs.append((replace(tuned, start=at, position=at, time_ns=time_ns), lost))
            offsets.append(packet.offset)
            positions.append(positions[-1] + len(packet.payload) // frame)
            before = packet
    except EOFError as cut:
        contents.warn("cut_short", f"the packet at byte {cut.args[0]:,} is cut short: left out.")
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"{file.name}: no VITA-49 packet begins at byte {error.args[0]:,}. Copy it again, or "
            "cut it before the damage.",
            code="file_damaged",
        ) from None
    stops = [segment.start for segment, _ in runs[1:]] + [positions[-1]]
    for (segment, lost), stop in zip(runs, stops, strict=False):
        segment = replace(segment, length=stop - segment.start)
        contents.segments += segment.after_loss("Packets are missing.") if lost else [segment]
    return contents
