"""Samples with no header, as GNU Radio and rtl_sdr write them.

Headers that are not read here are recognised, so that they are never taken for samples.
"""

import re
from dataclasses import replace

import numpy as np

from dsp.errors import InputError
from hardware.captures.model.contents import Contents
from hardware.captures.model.encoding import encoding_of, from_format
from hardware.captures.model.files import File
from hardware.captures.model.stores import Interleaved

_HEAD_BYTES = 4096
_UNPACK = "Unpack it first."
_CONVERT = "Convert it to SigMF, WAV or raw samples with the tool that wrote it."
_SKIP = (
    "If plain interleaved samples follow the header, give its length as ‹skip_bytes› {}, with "
    "‹format›. Otherwise convert it to SigMF."
)

# A pattern's group, if it has one, is the length of the header.
_KNOWN = (
    (rb"(?:[ -~\s]*\n)?HDR_SIZE[ \t]+([0-9]{1,9})", "a PSRDADA header", _SKIP),
    (rb"(?:[ -~\s]*\n)?HDR_VERSION\s", "a PSRDADA header", _SKIP),
    (rb"RSASIQHT:([0-9]{1,9})", "a Tektronix SIQ header", _SKIP),
    (rb"\{TYPE: ?SM[A-Z]-", "a Rohde & Schwarz waveform header", _SKIP),
    (rb"BLUE(?:EEEI|IEEE)", "a Midas BLUE header", _SKIP),
    (rb"ZIQ[_2]", "a SatDump ZIQ header", _CONVERT),
    (rb"SIMPLE  = ", "a FITS header", _CONVERT),
    (rb"(?:[A-Z][A-Z0-9_ -]{7}= [ -~]{70}){2}", "a GUPPI RAW header", _CONVERT),
    (rb"\x0c\0\0\0HEADER_START", "a SIGPROC header", _CONVERT),
    (rb"\xed\xde\xad\xab", "a Mark 5B frame header", _CONVERT),
    (rb"(?:.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n", "an HDF5 header", _CONVERT),
    (rb"TDSm", "a TDMS header", _CONVERT),
    (rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\n\r\r\n.{4}M<\+\x1a", "a pcap header", _CONVERT),
    (rb"riff\x2e\x91\xcf\x11", "a Wave64 header", _CONVERT),
    (rb"FORM....AIF[FC]", "an AIFF header", _CONVERT),
    (rb"fLaC[\0\x80]", "a FLAC header", _CONVERT),
    (rb"OggS\0", "an Ogg header", _CONVERT),
    (rb"\x1f\x8b\x08[\0-\x1f]", "a gzip header", _UNPACK),
    (rb"BZh[1-9]1AY&SY", "a bzip2 header", _UNPACK),
    (rb"\xfd7zXZ\0", "an xz header", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard header", _UNPACK),
    (rb"PK\x03\x04", "a ZIP header", _UNPACK),
    (rb"7z\xbc\xaf\x27\x1c", "a 7-Zip header", _UNPACK),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the file with `git lfs pull`."),
)
# A strong, slow carrier in 8 bits is printable too, so text must also have a structure.
_TEXT = (
    (r"\s*<(?:\?xml|!DOCTYPE|[A-Za-z][\w.-]{2,}(?:>\s*<| [\w:]+=\"))", "XML"),
    (r"\s*\{\s*\"[\w:. -]+\"\s*:", "JSON"),
    (r"(?s:.*)(?:[\w.]{3}.*\n|[a-z_]{4} ?[=:] ?[\w.\"]+[ ,;]+[a-z_]{2})", "text"),
)
_SHORTEST_TEXT = 16
_TRIAL_VALUES = 4096
# Their frames have no fixed first bytes.
_SUFFIXES = {"vdif": "a VDIF frame header", "sdriq": "a damaged or old SDRangel header"}


def _leading_text(head: bytes) -> str:
    """The printable characters with which a file begins."""
    encoding = {b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}.get(head[:2], "utf-8-sig")
    return re.split(r"[^ -~\t\r\n°µ]", head.decode(encoding, "replace"), maxsplit=1)[0]


def _header(file: File) -> tuple[str, str] | None:
    """What the file begins with, and the remedy."""
    head = file.read(0, _HEAD_BYTES)
    for pattern, what, remedy in _KNOWN:
        if match := re.match(pattern, head, re.DOTALL):
            return what, remedy.format(int(match[1]) if match.groups() else "N")
    if len(text := _leading_text(head)[:512]) >= _SHORTEST_TEXT:
        for structure, what in _TEXT:
            if re.match(structure, text):
                return what, _SKIP.format("N")
    named = _SUFFIXES.get(file.name.rpartition(".")[2].lower())
    return (named, _SKIP.format("N")) if named else None


def refuse_header(file: File) -> None:
    """Raise InputError if a file that is to be read as raw samples plainly begins otherwise."""
    if found := _header(file):
        raise InputError(
            f"{file.name}: it begins with {found[0]}, not with samples. {found[1]} "
            "(‹skip_bytes› 0 reads the file as it is.)",
            code="unread_header",
        )


def read_raw(file: File, format: str, channels: int | None, skip_bytes: int | None) -> Contents:
    encoding = from_format(format)
    assert encoding is not None
    if skip_bytes is None:
        refuse_header(file)
    elif skip_bytes and skip_bytes >= file.size:
        raise InputError(
            f"{file.name}: ‹skip_bytes› {skip_bytes} leaves nothing of its {file.size:,} bytes. "
            "Give the length of its header.",
            code="no_samples",
        )
    contents = Contents(file.name, "raw")
    contents.origins["channels"] = "assumed" if channels is None else "the option ‹channels›"
    if channels is None:
        contents.warn("channels_assumed", "read as one channel. If it holds more, give ‹channels›.")
    if (other := from_format(file.name.rpartition(".")[2])) and other != encoding:
        contents.warn("name_disagrees", f"read as {format}, although its name says {other.name}.")
    samples = file.part(skip_bytes or 0, file.size)
    contents.set_samples(samples, encoding, 1 if channels is None else channels)
    return contents


def check_numbers(contents: Contents) -> None:
    """Warn if the integers span their whole range, and would be a modest signal in another type.

    That is how a wrong sign, byte order or size shows.
    """
    store = contents.segments[0].store if contents.segments else None
    if not isinstance(store, Interleaved) or (stated := store.encoding).kind == "f":
        return
    size = 8 * _TRIAL_VALUES
    data = store.file.view(store.file.size // size // 2 * size, size)
    data = data[: len(data) // 8 * 8]
    if stated.width > 2 or len(data) < 1024:
        return

    def level(kind: str, order: str) -> float:
        numbers = data.view(f"{order}{kind}{stated.width}").reshape(-1, 2)
        return float(numbers.std(axis=0).mean()) / (1 << 8 * stated.width - 1)

    other_kind, other_order = "ui"[stated.kind == "u"], "><"[stated.order == ">"]
    floats = np.abs(data.view("<f4"))
    if (own := level(stated.kind, stated.order)) < 0.45:
        return
    if ((floats < 4) & (floats > 1e-9)).mean() > 0.99:
        likely, why = encoding_of("f", 4, stated.complex), "like floats"
    elif level(other_kind, stated.order) < 0.7 * own:
        likely = replace(stated, kind=other_kind)
        why = "signed" if other_kind == "i" else "unsigned"
    elif level(stated.kind, other_order) < 0.7 * own:
        likely, why = replace(stated, order=other_order), "of the other byte order"
    else:
        return
    override = "" if contents.format == "raw" else " with ‹override›"
    contents.warn(
        "format_suspect",
        f"read as {stated.name}, but its numbers look {why} (or are badly clipped). If so, "
        f"every level and phase is wrong: give ‹format› {likely.name}{override}.",
    )
