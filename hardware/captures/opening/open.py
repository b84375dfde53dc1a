"""The one way to open a capture: finding its files, and filling in what they do not say."""

import glob
import os
import re
from dataclasses import replace
from pathlib import Path

from dsp.errors import InputError
from hardware.captures.formats.heimdall import read_heimdall
from hardware.captures.formats.meta_sink import DETACHED
from hardware.captures.model.capture import Capture
from hardware.captures.model.contents import Contents
from hardware.captures.model.encoding import from_format
from hardware.captures.model.files import File
from hardware.captures.model.folders import MAX_MEMBERS, DiskFolder
from hardware.captures.model.joining import natural_order
from hardware.captures.opening.detection import checked_format, kind_of, metadata_beside, read_file
from hardware.captures.opening.filling import fill, fill_time
from hardware.captures.opening.hints import Hints, reconcile
from hardware.captures.opening.names import time_in_name
from hardware.captures.opening.series import as_channels, combine, files_at_once
from hardware.captures.sigmf.extension import COLLECTION, DATA, META, split_part_name
from hardware.captures.sigmf.sets import read_obvious, recordings

# Hashing takes seconds for each gigabyte, so a larger capture is checked only on request.
_VERIFY_BYTES = 32 << 20
_NOT_SAMPLES = (
    *(".txt", ".md", ".json", ".toml", ".csv", ".log", ".png", ".pdf", ".grc", ".py"),
    DETACHED,
)


def _members(paths: list[Path], hints: Hints, at_once: int) -> list[Contents]:
    """Read each file, with its share of the channels where `at_once` files are simultaneous."""
    each = hints.channels // at_once if hints.channels and hints.channels % at_once == 0 else None
    if each is None and at_once > 1 and from_format(kind_of(paths[0], hints)):
        each = 1
    members = [read_file(path, replace(hints, channels=each)) for path in paths]
    for member in members:
        if not member.segments:
            raise InputError(f"{member.name}: it holds no samples. Copy it again, or remove it.")
    return members


def _read_files(name: str, paths: list[Path], hints: Hints) -> Contents:
    """Files that each hold some channels, or a span of time, or both."""
    if len(paths) == 1:
        return read_file(paths[0], hints)
    if len({path.suffix.lower() for path in paths if not path.suffix[1:].isdigit()}) > 1:
        raise InputError(
            f"{name}: it holds files of several kinds. Name one file, or the files of the "
            "channels with a pattern in quotes, such as 'ch*.cf32'."
        )
    if kind_of(paths[0], hints) == "heimdall":
        contents = read_heimdall(name, [File.at(path) for path in paths])
        return reconcile(replace(contents, paths=paths), "heimdall", hints)
    if len(paths) > MAX_MEMBERS:
        raise InputError(f"{name}: more than {MAX_MEMBERS:,} files. Name fewer with a pattern.")
    names = [path.name for path in paths]
    members = _members(paths, hints, files_at_once(names))
    stated = members[0].segments[0].sample_rate_hz is not None
    rate_hz = hints.sample_rate_hz if hints.override or not stated else None
    contents = combine(name, members, names, rate_hz)
    if hints.channels not in (None, contents.channels) and hints.channels % len(paths) == 0:
        # The user says that they are channels, although their times do not.
        return as_channels(name, _members(paths, hints, len(paths)), names)
    return contents


def _candidates(paths: list[Path]) -> list[Path]:
    """The files that may hold samples, with each SigMF recording counted once."""
    found = {
        (path.suffix.lower() == DATA and metadata_beside(path)) or path
        for path in paths
        if not path.name.startswith(".") and path.suffix.lower() not in _NOT_SAMPLES
    }
    firsts: dict[Path, Path] = {}
    for path in sorted(
        filter(Path.is_file, found), key=lambda p: natural_order(p.stem), reverse=True
    ):
        whole = split_part_name(path.stem)[0] + META if path.suffix.lower() == META else path.name
        firsts[path.with_name(whole)] = path
    # A channel's place must not depend on the moment at which its file was opened.
    return sorted(
        firsts.values(),
        key=lambda p: (natural_order(str(p.parent / time_in_name(p.name)[1])), p.name),
    )


def _read(path: Path, hints: Hints) -> tuple[Contents, list[Path]]:
    """The contents, and the files whose names may tell more about them."""
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises on a name that is too long)
        folder = DiskFolder(path)
        if hints.skip_bytes is None and (contents := read_obvious(folder)):
            return reconcile(contents, "sigmf", hints), [Path(contents.name)]
        stems = recordings(folder)
        if stems and len({re.sub(r"[0-9]+", "", stem) for stem in stems}) > 1:
            raise InputError(
                f"{path}: it holds no feeds, and several recordings ({', '.join(stems[:8])}). "
                f"Name one, as in {path / stems[0]}{META}"
            )
        paths = _candidates([folder.find(n) for n in [s + META for s in stems] or folder.names()])
    elif os.path.lexists(path):
        paths = [path]
    else:
        for suffix in (META, COLLECTION, ".sigmf"):
            for whole in (Path(f"{path}{suffix}"), Path(f"{path}{suffix.upper()}")):
                if os.path.lexists(whole):
                    return read_file(whole, hints), [whole]
        holder, _, choice = str(path).rpartition(":")
        if os.path.isfile(holder):  # noqa: PTH113
            return read_file(Path(holder), hints, choice), [Path(holder)]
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
    start_utc: str | None = None,
    skip_bytes: int | None = None,
    override: bool = False,
) -> Capture:
    """Open a capture in any format. The other arguments supply what it does not say itself.

    `path` is a file, a folder, a pattern that matches several files, or `FILE:NAME` for one
    variable of a MATLAB file or one recording of an archive. `start_utc` is the ISO 8601 time of
    the first sample. With `skip_bytes`, the rest of each file is read as raw samples. With
    `override`, the arguments win over a header.
    """
    if skip_bytes is not None and skip_bytes < 0:
        raise InputError(f"--skip-bytes is {skip_bytes}. Give the length of the header, 0 or more.")
    if override and {sample_rate_hz, center_hz, format, channels, start_utc} == {None}:
        raise InputError(
            "--override needs --sample-rate, --center, --format, --channels or --start-utc."
        )
    format = None if format is None else checked_format(format)
    usable_hz = sample_rate_hz if sample_rate_hz and sample_rate_hz > 0 else None
    contents, paths = _read(Path(path), Hints(format, channels, usable_hz, skip_bytes, override))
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
    if start_utc is not None:
        contents = fill_time(contents, start_utc, override=override)
    capture = Capture(contents, origins)
    capture.verify(_VERIFY_BYTES)
    return capture
