"""Samples with no header, as GNU Radio and rtl_sdr write them."""

from dsp.errors import InputError
from hardware.captures.formats.headers import refuse_header
from hardware.captures.model.contents import Contents, Segment, check_channels, whole_frames
from hardware.captures.model.encoding import from_format
from hardware.captures.model.files import File
from hardware.captures.model.stores import Interleaved


def read_raw(file: File, format: str, channels: int | None, skip_bytes: int | None) -> Contents:
    encoding = from_format(format)
    assert encoding is not None
    if skip_bytes is None:
        refuse_header(file)
    elif skip_bytes and skip_bytes >= file.size:
        raise InputError(
            f"{file.name}: --skip-bytes {skip_bytes} leaves nothing of its {file.size:,} bytes. "
            "Give the length of its header."
        )
    file = file.part(skip_bytes or 0, file.size)
    warnings = []
    if channels is None:
        warnings.append(f"{file.name}: read as one channel. If it holds more, give --channels.")
    other = from_format(file.name.rpartition(".")[2])
    if other and other != encoding:
        warnings.append(f"{file.name}: read as {format}, although its name says {other.name}.")
    count = check_channels(file.name, 1 if channels is None else channels)
    length = whole_frames(file.name, file.size, count * encoding.sample_bytes, warnings)
    return Contents(
        file.name,
        "raw",
        encoding.name,
        count,
        not encoding.complex,
        [Segment(0, length, Interleaved(file, count, encoding))] if length else [],
        warnings,
        "assumed" if channels is None else "the option --channels",
    )
