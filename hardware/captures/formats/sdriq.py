"""SDRangel's .sdriq files: a header of 32 bytes, then I and Q of 16 bits, or of 24 bits in 32."""

import struct
import zlib
from dataclasses import replace

from hardware.captures.model.contents import MIN_RATE_HZ, Contents
from hardware.captures.model.encoding import encoding_of
from hardware.captures.model.files import File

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
    time_ns = start * (10**9 if start < _FIRST_MILLISECOND else 10**6)
    contents = Contents(file.name, "SDRangel sdriq")
    contents.set_samples(
        file.part(_HEADER.size, file.size),
        _ENCODINGS[bits],
        channels=1,
        sample_rate_hz=contents.stated_hz(rate, "the sample rate", MIN_RATE_HZ),
        center_hz=contents.stated_hz(center, "the centre frequency"),
        time_ns=time_ns if 0 < time_ns < 2**63 else None,
    )
    return contents
