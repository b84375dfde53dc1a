"""MATLAB's baseband files (.bb), whose layout is not published. What is not known is refused.

The header has the sample rate, an array of centre frequencies and the user's metadata. Its last
13 bytes give the type of a sample, its size, and the numbers of samples and of channels.
"""

import math
import re
import struct

from dsp.errors import InputError
from hardware.captures.model.contents import MAX_CHANNELS, MIN_RATE_HZ, Contents
from hardware.captures.model.encoding import encoding_of
from hardware.captures.model.files import CHUNK_BYTES, File

_FRONT = struct.Struct("<20sdIId")
_SHAPE = struct.Struct("<BIII")
# By the code of the type and the bytes of a sample.
_ENCODINGS = {(4, 4): encoding_of("i", 2, True), (1, 16): encoding_of("f", 8, True)}


def _samples_begin(head: bytes, metadata_at: int, size: int) -> int | None:
    """The end of the header. Metadata has no stated length, so look for a shape that fits."""
    if head[metadata_at : metadata_at + 4] == bytes(4):
        return metadata_at + 4 + _SHAPE.size
    for match in re.finditer(rb"(?=.[\x01-\x10]\0{3}.{6}\0\0)", head, re.DOTALL):
        stop = match.start() + _SHAPE.size
        claimed = math.prod(_SHAPE.unpack_from(head, match.start())[1:])
        if stop > metadata_at and stop + claimed == size:
            return stop
    return None


def read_baseband(file: File) -> Contents:
    head = file.read(0, CHUNK_BYTES)
    version, rate, rows, columns, center = _FRONT.unpack_from(head.ljust(_FRONT.size, b"\0"))
    known = version.startswith(b"BasebandVer1.") and 0 < rows * columns <= MAX_CHANNELS
    start = _samples_begin(head, _FRONT.size + 8 * (rows * columns - 1), file.size)
    if not known or start is None or start > len(head):
        raise InputError(
            f"{file.name}: this MATLAB baseband file is cut, damaged or of an unknown version. "
            "Read it in MATLAB, and save the samples as a .mat file.",
            code="file_damaged",
        )
    kind, sample_bytes, samples, channels = _SHAPE.unpack_from(head, start - _SHAPE.size)
    encoding = _ENCODINGS.get((kind, sample_bytes))
    if encoding is None or channels != 1:
        raise InputError(
            f"{file.name}: a MATLAB baseband file of {channels:,} channels, of type {kind} with "
            f"{sample_bytes} bytes a sample. Only one channel of complex int16 or double is read. "
            f"Save the samples as a .mat file, or give ‹skip_bytes› {start} with ‹format›.",
            code="unread_header",
        )
    contents = Contents(file.name, "MATLAB baseband")
    contents.set_samples(
        file.part(start, file.size),
        encoding,
        channels,
        sample_rate_hz=contents.stated_hz(rate, "the sample rate", MIN_RATE_HZ),
        center_hz=contents.stated_hz(center, "the centre frequency"),
    )
    if (held := (file.size - start) // sample_bytes) != samples:
        contents.warn("wrong_length", f"it states {samples:,} samples, and holds {held:,}.")
    return contents
