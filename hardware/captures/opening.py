"""The one way to open a capture: finding its files and telling their format."""

import glob
import os
import re
from dataclasses import replace
from pathlib import Path

from dsp.errors import InputError
from hardware.captures import heimdall
from hardware.captures.capture import Capture
from hardware.captures.contents import MAX_CHANNELS, Contents
from hardware.captures.encoding import from_format
from hardware.captures.extension import COLLECTION, DATA, META, split_part_name
from hardware.captures.files import File
from hardware.captures.filling import fill
from hardware.captures.folders import DiskFolder, open_archive
from hardware.captures.hints import Hints, reconcile
from hardware.captures.joining import join_channels, natural_order
from hardware.captures.matlab import read_matlab
from hardware.captures.npy import read_npy
from hardware.captures.raw import read_raw
from hardware.captures.sigmf_fields import read_json
from hardware.captures.sigmf_sets import read_collection, read_obvious, read_sigmf, recordings
from hardware.captures.wav import read_wav

# Hashing takes seconds for each gigabyte, so a larger capture is checked only on request.
_VERIFY_BYTES = 32 << 20

_SUFFIXES = {
    "sigmf": (META, DATA, COLLECTION),
    "archive": (".sigmf", ".tar", ".tgz", ".gz", ".xz", ".bz2", ".zip"),
    "wav": (".wav", ".rf64"),
    "npy": (".npy", ".npz"),
    "mat": (".mat",),
    "heimdall": (".iqf",),
}
_MAGIC = {
    "wav": rb"(RIFF|RIFX|RF64|BW64)....WAVE",
    "npy": rb"\x93NUMPY",
    "mat": rb"MATLAB [57]\.",
    "heimdall": re.escape(heimdall.SYNC_WORD),
    "archive": rb".{257}ustar",
}
_FORMATS = "cf32, cs16, cs8, cu8, a SigMF datatype, wav, npy, mat or heimdall"
_NOT_SAMPLES = (".txt", ".md", ".json", ".toml", ".csv", ".log", ".png", ".pdf", ".grc", ".py")


def _is_named_dataset(path: Path) -> bool:
    """Whether SigMF metadata of the same name describes this very file."""
    meta = path.with_suffix(META)
    header = read_json(File.at(meta)).get("global") if os.path.lexists(meta) else None
    return isinstance(header, dict) and header.get("core:dataset") == path.name


def _kind(path: Path, hints: Hints) -> str:
    """The container that a file is, or else the name of its raw format."""
    suffix, format = path.suffix.lower(), hints.format
    if hints.skip_bytes is not None:
        if suffix in (META, COLLECTION) or not from_format(format or suffix[1:]):
            raise InputError(
                f"{path}: --skip-bytes reads the rest of a file as raw samples. Name the file "
                "that holds them, and give their --format, such as cf32 or cs16."
            )
        return format or suffix[1:]
    # A SigMF dataset is known by its metadata, whatever its first samples look like.
    if suffix in (META, COLLECTION) or (suffix == DATA and path.with_suffix(META).exists()):
        return "sigmf"
    head = File.at(path).read(0, 512)
    for kind, magic in _MAGIC.items():
        if re.match(magic, head, re.DOTALL):
            return kind
    if format:
        return format
    if suffix == DATA or _is_named_dataset(path):
        return "sigmf"
    for kind, suffixes in _SUFFIXES.items():
        if suffix in suffixes:
            return kind
    if from_format(suffix[1:]):
        return suffix[1:]
    if re.fullmatch(r"gqrx_.*_fc\.raw", path.name):
        return "cf32"
    raise InputError(f"{path}: nothing tells its format. Give --format with {_FORMATS}.")


def _read_archive(file: File, choice: str | None) -> Contents:
    archive = open_archive(file)
    contents = read_sigmf(archive, choice) if choice else read_obvious(archive)
    if contents is None:
        stems = recordings(archive)
        if not stems:
            raise InputError(f"{file.name}: it holds no SigMF recording. Unpack it first.")
        raise InputError(
            f"{file.name}: it holds {len(stems)} recordings ({', '.join(stems[:8])}). "
            f"Name one, as in {file.name}:{stems[0]}"
        )
    return replace(contents, format=f"{contents.format} archive")


def _read_file(path: Path, hints: Hints, choice: str | None) -> Contents:
    kind = _kind(path, hints)
    if choice and kind not in ("archive", "mat"):
        raise InputError(f"{path}: it has no named parts to choose from. Leave out :{choice}.")
    if kind == "sigmf":
        folder = DiskFolder(path.parent)
        if path.suffix == COLLECTION:
            return reconcile(read_collection(folder, path.name), kind, hints)
        if not folder.has(path.stem + META):
            raise InputError(
                f"{path.with_suffix(META)} is missing. Put it there, or give --format to read "
                "the data alone as raw samples."
            )
        return reconcile(read_sigmf(folder, path.stem), kind, hints)
    file = File.at(path)
    if kind == "archive":
        contents = _read_archive(file, choice)
    elif kind == "wav":
        contents = read_wav(file, hints.channels)
    elif kind == "npy":
        contents = read_npy(file, hints.channels)
    elif kind == "mat":
        contents = read_matlab(file, hints.channels, choice)
    elif kind == "heimdall":
        contents = heimdall.read_heimdall(file.name, [file])
    else:
        return read_raw(file, kind, hints.channels, hints.skip_bytes)
    return reconcile(contents, kind, hints)


def _numbering(paths: list[Path]) -> list[str]:
    """A warning if the files are numbered and a number is skipped."""
    keys = [natural_order(path.name) for path in paths]
    varying = [column for column in zip(*keys, strict=False) if len(set(column)) > 1]
    numbers = [n for n in varying[0] if isinstance(n, int)] if len(varying) == 1 else []
    for before, after, path in zip(numbers, numbers[1:], paths, strict=False):
        if after > before + 1:
            return [f"The file that follows {path} by number is missing. Later channels move down."]
    return []


def _read_files(name: str, paths: list[Path], hints: Hints) -> Contents:
    """Files that each hold some channels, or, from Heimdall, some frames."""
    if len(paths) == 1:
        return _read_file(paths[0], hints, None)
    if len({path.suffix.lower() for path in paths if not path.suffix[1:].isdigit()}) > 1:
        raise InputError(
            f"{name}: it holds files of several kinds. Name one file, or the files of the "
            "channels with a pattern in quotes, such as 'ch*.cf32'."
        )
    if _kind(paths[0], hints) == "heimdall":
        contents = heimdall.read_heimdall(name, [File.at(path) for path in paths])
        return reconcile(contents, "heimdall", hints)
    if len(paths) > MAX_CHANNELS:
        raise InputError(
            f"{name}: more than {MAX_CHANNELS:,} files. Name only the channels' files."
        )
    channels = hints.channels
    each = channels // len(paths) if channels and channels % len(paths) == 0 else None
    raw = from_format(_kind(paths[0], hints)) is not None
    members = [
        _read_file(path, replace(hints, channels=each or (1 if raw else None)), None)
        for path in paths
    ]
    origin = f"{len(paths)} files in the order of their names, {paths[0].name} to {paths[-1].name}"
    joined = join_channels(name, f"{members[0].format}, a file for each channel", origin, members)
    return replace(
        joined,
        warnings=[f"{name}: the channels are {origin}.", *_numbering(paths), *joined.warnings],
    )


def _candidates(paths: list[Path]) -> list[Path]:
    """The files that may hold samples, with each SigMF recording counted once."""
    found = {
        path.with_suffix(META) if path.suffix == DATA and path.with_suffix(META).exists() else path
        for path in paths
        if not path.name.startswith(".") and path.suffix.lower() not in _NOT_SAMPLES
    }
    firsts: dict[Path, Path] = {}
    for path in sorted(
        filter(Path.is_file, found), key=lambda p: natural_order(p.stem), reverse=True
    ):
        whole = split_part_name(path.stem)[0] + META if path.suffix == META else path.name
        firsts[path.with_name(whole)] = path
    return sorted(firsts.values(), key=lambda path: natural_order(str(path)))


def _read(path: Path, hints: Hints) -> tuple[Contents, list[Path]]:
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises on a name that is too long)
        folder = DiskFolder(path)
        if contents := read_obvious(folder):
            return reconcile(contents, "sigmf", hints), [Path(contents.name)]
        stems = recordings(folder)
        if stems and len({re.sub(r"[0-9]+", "", stem) for stem in stems}) > 1:
            raise InputError(
                f"{path}: it holds no feeds, and several recordings ({', '.join(stems[:8])}). "
                f"Name one, as in {path / stems[0]}{META}"
            )
        paths = _candidates([path / n for n in [s + META for s in stems] or folder.names()])
    elif os.path.lexists(path):
        paths = [path]
    else:
        for suffix in (META, COLLECTION, ".sigmf"):
            if os.path.lexists(whole := Path(f"{path}{suffix}")):
                return _read_file(whole, hints, None), [whole]
        holder, _, choice = str(path).rpartition(":")
        if os.path.isfile(holder):  # noqa: PTH113
            return _read_file(Path(holder), hints, choice), [Path(holder)]
        paths = _candidates([Path(match) for match in glob.glob(str(path))])  # noqa: PTH207
    if not paths:
        raise InputError(f"{path}: there is no capture there. Check the path.")
    return _read_files(str(path), paths, hints), paths


def open_capture(
    path: Path | str,
    *,
    sample_rate_hz: float | None = None,
    center_hz: float | None = None,
    format: str | None = None,
    channels: int | None = None,
    skip_bytes: int | None = None,
    override: bool = False,
) -> Capture:
    """Open a capture in any format. The other arguments supply what it does not say itself.

    `path` is a file, a folder, a pattern that matches one file for each channel, or `FILE:NAME`
    for one variable of a MATLAB file or one recording of an archive. With `skip_bytes`, the rest
    of each file is read as raw samples. With `override`, the arguments win over a header.
    """
    if format is not None:
        format = format.strip().lower()
        if format not in _SUFFIXES and not from_format(format):
            raise InputError(f"--format {format} is not known. Give {_FORMATS}.")
    if skip_bytes is not None and skip_bytes < 0:
        raise InputError(f"--skip-bytes is {skip_bytes}. Give the length of the header, 0 or more.")
    if override and (sample_rate_hz, center_hz, format, channels) == (None,) * 4:
        raise InputError("--override needs --sample-rate, --center, --format or --channels.")
    contents, paths = _read(Path(path), Hints(format, channels, skip_bytes, override))
    if not contents.segments:
        raise InputError(f"{contents.name}: it holds no samples. Record or copy it again.")
    if channels not in (None, contents.channels):
        raise InputError(
            f"{contents.name}: it has {contents.channels} channels, not {channels}. "
            "Leave out --channels, or add --override if its header is wrong."
        )
    names = [str(path) for path in paths]
    origins = {"channels": contents.channels_origin}
    for field, option in (("sample_rate_hz", sample_rate_hz), ("center_hz", center_hz)):
        contents, origins[field] = fill(contents, field, option, names, override=override)
    capture = Capture(replace(contents, paths=contents.paths or paths), origins)
    capture.verify(_VERIFY_BYTES)
    return capture
