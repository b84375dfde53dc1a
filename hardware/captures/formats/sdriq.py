"""SDRangel's .sdriq files: a header of 32 bytes, then I and Q of 16 bits, or of 24 bits in 32."""

import struct
import zlib
from dataclasses import replace

from hardware.captures.model.contents import Contents, Segment, stated_hz, whole_frames
from hardware.captures.model.encoding import encoding_of
from hardware.captures.model.files import File
from hardware.captures.model.stores import Interleaved

# Sample rate, centre, start time, bits, and the CRC-32 of all that precedes it.
_HEADER = struct.Struct("<IQQI4xI")
_ENCODINGS = {16: encoding_of("i", 2, True), 24: replace(encoding_of("i", 4, True), scale=2.0**-23)}
# The start time counted seconds until version 6.16.2, and counts milliseconds since.
_FIRST_MILLISECOND = 10**11


def is_sdriq(head: bytes) -> bool:
    if len(head) < _HEADER.size:
        return False
    *_, bits, checksum = _HEADER.unpack_from(head)
    return bits in _ENCODINGS and checksum == zlib.crc32(head[: _HEADER.size - 4])


def read_sdriq(file: File) -> Contents:
    rate, center, start, bits, _ = _HEADER.unpack(file.read(0, _HEADER.size))
    encoding, data = _ENCODINGS[bits], file.part(_HEADER.size, file.size)
    time_ns = start * (10**9 if start < _FIRST_MILLISECOND else 10**6)
    warnings: list[str] = []
    segment = Segment(
        0,
        whole_frames(file.name, data.size, encoding.sample_bytes, warnings),
        Interleaved(data, 1, encoding),
        sample_rate_hz=stated_hz(rate, f"{file.name}: the sample rate", warnings, rate=True),
        center_hz=stated_hz(center, f"{file.name}: the centre frequency", warnings, rate=False),
        time_ns=time_ns if 0 < time_ns < 2**63 else None,
    )
    segments = [segment] if segment.length else []
    return Contents(file.name, "SDRangel sdriq", encoding.name, 1, False, segments, warnings)
