"""Detecting the format of one file, and reading it with the reader of that format."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath

from dsp.errors import InputError
from hardware.captures.formats import heimdall
from hardware.captures.formats.arrays import read_npy
from hardware.captures.formats.baseband import read_baseband
from hardware.captures.formats.matlab import read_matlab
from hardware.captures.formats.meta_sink import DETACHED, is_meta_sink, read_meta_sink
from hardware.captures.formats.raw import check_numbers, read_raw, refuse_header
from hardware.captures.formats.sdriq import is_sdriq, read_sdriq
from hardware.captures.formats.vita49 import is_vita49, read_vita49
from hardware.captures.formats.wav import read_wav
from hardware.captures.model.contents import Contents
from hardware.captures.model.encoding import from_format
from hardware.captures.model.files import File
from hardware.captures.model.folders import DiskFolder, open_archive, spelling_key
from hardware.captures.model.stores import Interleaved
from hardware.captures.sigmf.extension import COLLECTION, DATA, META
from hardware.captures.sigmf.recording import read_json
from hardware.captures.sigmf.sets import read_collection, read_obvious, read_sigmf, recordings

_SUFFIXES = {
    "sigmf": (META, DATA, COLLECTION),
    "archive": (".sigmf", ".tar", ".tgz", ".gz", ".xz", ".bz2", ".zip"),
    "wav": (".wav", ".rf64"),
    "npy": (".npy", ".npz"),
    "mat": (".mat",),
    "heimdall": (".iqf",),
    "bb": (".bb",),
}
_MAGIC = {
    "wav": rb"(RIFF|RIFX|RF64|BW64)....WAVE",
    "npy": rb"\x93NUMPY",
    "mat": rb"MATLAB [57]\.",
    "bb": rb"BasebandVer",
    "heimdall": re.escape(heimdall.SYNC_WORD),
    "archive": rb".{257}ustar",
}
_FORMATS = "cf32, cs16, cs8, cu8, a SigMF datatype, wav, npy, mat, bb or heimdall"


@dataclass(frozen=True)
class Hints:
    """What the user says about a capture's layout."""

    format: str | None = None
    channels: int | None = None
    sample_rate_hz: float | None = None
    skip_bytes: int | None = None
    override: bool = False
    at_once: bool = False
    """The files of the channels began together, whatever their times."""


def reconcile(contents: Contents, kind: str, hints: Hints) -> Contents:
    """Refuse a format that contradicts the header, or with `override` let the hints win."""
    encoding = from_format(hints.format or "")
    format_fits = (
        hints.format in (None, kind)
        or (hints.format, kind) == ("sigmf", "archive")
        or (encoding is not None and encoding.name == contents.datatype)
    )
    channels_fit = not hints.override or hints.channels in (None, contents.channels)
    if (format_fits and channels_fit) or not contents.segments:
        return contents
    what = f"{contents.name}: it is {contents.format} with"
    stated = f"{contents.channels} × {contents.datatype}"
    if not (hints.override and (format_fits or encoding)):
        raise InputError(
            f"{what} {contents.datatype} samples, not {hints.format}. Leave out ‹format›. If "
            "the header is wrong, add ‹override›, or pass over it with ‹skip_bytes›.",
            code="format_disagrees",
        )
    segment, *others = contents.segments
    if others or contents.changes or not isinstance(store := segment.store, Interleaved):
        raise InputError(
            f"{what} {stated}, and ‹override› cannot change that, because its samples are not "
            "one interleaved run. Correct its header, or read the file as raw samples with "
            "‹skip_bytes› and ‹format›.",
            code="cannot_override",
        )
    if encoding is None or encoding.name == store.encoding.name:
        encoding = store.encoding
    if hints.channels:
        contents.origins["channels"] = "the option ‹channels›"
    channels = hints.channels or store.channels
    text = f"read as {channels} × {encoding.name} because of ‹override›. Its header says {stated}."
    contents.warn("overridden", text)
    contents.set_samples(store.file, encoding, channels)
    contents.segments = [
        replace(segment, length=new.length, store=new.store) for new in contents.segments
    ]
    return contents


def checked_format(format: str) -> str:
    """The name of a format in lower case, if it is known."""
    format = format.strip().lower()
    if format not in _SUFFIXES and not from_format(format):
        raise InputError(f"‹format› {format} is not known. Give {_FORMATS}.", code="unknown_format")
    return format


def _beside(stem: str | Path, suffix: str, capitals: bool) -> Path | None:
    """The file with this suffix in either case, and in the case preferred if there are both."""
    suffixes = (suffix.upper(), suffix) if capitals else (suffix, suffix.upper())
    return next((path for s in suffixes if os.path.lexists(path := Path(f"{stem}{s}"))), None)


def metadata_beside(path: Path) -> Path | None:
    """The SigMF metadata that has the same name as a file."""
    return _beside(path.with_suffix(""), META, path.suffix.isupper())


def _is_named_dataset(path: Path) -> bool:
    """Whether SigMF metadata of the same name describes this very file."""
    meta = metadata_beside(path)
    header = read_json(File.at(meta)).get("global") if meta else None
    named = header.get("core:dataset") if isinstance(header, dict) else None
    return isinstance(named, str) and spelling_key(PureWindowsPath(named).name) == spelling_key(
        path.name
    )


def _detached_header(path: Path) -> File | None:
    found = _beside(path, DETACHED, path.suffix.isupper())
    return File.at(found) if found else None


def kind_of(path: Path, hints: Hints) -> str:
    """The container that a file is, or else the name of its raw format."""
    suffix, format = path.suffix.lower(), hints.format
    if hints.skip_bytes is not None:
        if suffix not in (META, COLLECTION) and from_format(format or suffix[1:]):
            return format or suffix[1:]
        if hints.skip_bytes:
            raise InputError(
                f"{path}: ‹skip_bytes› reads the rest of a file as raw samples. Name the file "
                "that holds them, and give their ‹format›, such as cf32 or cs16.",
                code="format_needed",
            )
    # A SigMF dataset is known by its metadata, whatever its first samples look like.
    if suffix in (META, COLLECTION) or (suffix == DATA and metadata_beside(path)):
        return "sigmf"
    file = File.at(path)
    head = file.read(0, 512)
    for kind, magic in _MAGIC.items():
        if re.match(magic, head, re.DOTALL):
            return kind
    if is_sdriq(head):
        return "sdriq"
    if is_meta_sink(head) or (
        (other := _detached_header(path)) and is_meta_sink(other.read(0, 512))
    ):
        return "meta sink"
    if not format and (suffix == DATA or _is_named_dataset(path)):
        return "sigmf"
    if suffix == ".vrt" or is_vita49(file):
        return "vita49"
    if format:
        return format
    for kind, suffixes in _SUFFIXES.items():
        if suffix in suffixes:
            return kind
    if from_format(suffix[1:]):
        return suffix[1:]
    if re.fullmatch(r"(gqrx_.*_fc|sigdigger_.*_float32_iq)\.raw", path.name, re.IGNORECASE):
        return "cf32"
    refuse_header(file)
    raise InputError(
        f"{path}: nothing tells its format. Give ‹format› with {_FORMATS}.", code="format_needed"
    )


def _read_archive(file: File, choice: str | None, at_once: bool) -> Contents:
    archive = open_archive(file)
    contents = read_sigmf(archive, choice) if choice else read_obvious(archive, at_once)
    if contents is None:
        stems = recordings(archive)
        if not stems:
            raise InputError(f"{file.name}: it holds no SigMF recording. Unpack it first.")
        raise InputError(
            f"{file.name}: it holds {len(stems)} recordings ({', '.join(stems[:8])}). "
            f"Name one, as in {file.name}:{stems[0]}",
            code="choice_needed",
        )
    return replace(contents, format=f"{contents.format} archive")


def _read_sigmf(path: Path, at_once: bool) -> Contents:
    folder = DiskFolder(path.parent, capitals=path.suffix.isupper())
    if path.suffix.lower() == COLLECTION:
        return read_collection(folder, path.name, at_once)
    if not folder.has(path.stem + META):
        raise InputError(
            f"{path.with_suffix(META)} is missing. Put it there, or give ‹format› to read "
            "the data alone as raw samples."
        )
    return read_sigmf(folder, path.stem)


def _read_meta_sink(path: Path) -> Contents:
    file = File.at(path)
    if path.suffix.lower() == DETACHED:
        return read_meta_sink(File.at(path.with_suffix("")), file)
    return read_meta_sink(file, None if is_meta_sink(file.read(0, 512)) else _detached_header(path))


def read_file(path: Path, hints: Hints, choice: str | None = None) -> Contents:
    """The contents of one file. `choice` names a MATLAB variable or a member of an archive."""
    kind = kind_of(path, hints)
    if choice and kind not in ("archive", "mat"):
        raise InputError(f"{path}: it has no named parts to choose from. Leave out :{choice}.")
    readers = {
        "sigmf": lambda: _read_sigmf(path, hints.at_once),
        "archive": lambda: _read_archive(File.at(path), choice, hints.at_once),
        "wav": lambda: read_wav(File.at(path), hints.channels),
        "npy": lambda: read_npy(File.at(path), hints.channels),
        "mat": lambda: read_matlab(File.at(path), hints.channels, choice),
        "heimdall": lambda: heimdall.read_heimdall(str(path), [File.at(path)]),
        "bb": lambda: read_baseband(File.at(path)),
        "vita49": lambda: read_vita49(File.at(path), hints.format, hints.channels),
        "sdriq": lambda: read_sdriq(File.at(path)),
        "meta sink": lambda: _read_meta_sink(path),
    }
    if kind in readers:
        contents = reconcile(readers[kind](), kind, hints)
    else:
        contents = read_raw(File.at(path), kind, hints.channels, hints.skip_bytes)
        if unread := _detached_header(path):
            text = "not read, so any gap or retune that it states is unknown."
            contents.warn("header_unread", text, unread.name)
    check_numbers(contents)
    contents.paths = contents.paths or [path]
    return contents
