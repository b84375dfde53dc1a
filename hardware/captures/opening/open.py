"""The one way to open a capture: finding its files, and filling in what they do not say.

Rate, centre and start time come from the file, else from an option, else from the file's name.
"""

import glob
import math
import os
import re
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

from dsp.errors import InputError
from hardware.captures.formats.heimdall import read_heimdall
from hardware.captures.formats.meta_sink import DETACHED
from hardware.captures.model.capture import Capture
from hardware.captures.model.contents import MAX_HZ, MIN_RATE_HZ, Contents, Segment
from hardware.captures.model.encoding import from_format
from hardware.captures.model.files import File
from hardware.captures.model.folders import MAX_MEMBERS, DiskFolder
from hardware.captures.model.joining import natural_order
from hardware.captures.opening.detection import (
    Hints,
    checked_format,
    kind_of,
    metadata_beside,
    read_file,
    reconcile,
)
from hardware.captures.opening.names import facts_in_name, time_in_name
from hardware.captures.opening.series import as_channels, combine, files_at_once
from hardware.captures.sigmf.extension import COLLECTION, DATA, META, split_part_name
from hardware.captures.sigmf.sets import read_obvious, recordings
from hardware.source import Mark
from hardware.times import format_utc, parse_utc

# Hashing takes seconds for each gigabyte, so a larger capture is checked only on request.
_VERIFY_BYTES = 32 << 20
_NOT_SAMPLES = (
    *(".txt", ".md", ".json", ".toml", ".csv", ".log", ".png", ".pdf", ".grc", ".py"),
    DETACHED,
)
_WORDS = {"sample_rate_hz": ("sample rate", MIN_RATE_HZ), "center_hz": ("centre frequency", 0.0)}
# Names round their figures.
_NAME_TOLERANCE = 1e-3
# While the rate is unknown, a bare frequency up to that of common radios may be the rate.
_USUAL_MAX_RATE_HZ = 61.44e6


def _may_be_rate(name: str, value_hz: float, rate_hz: float | None) -> bool:
    if not facts_in_name(PurePath(name).name).center_may_be_rate:
        return False
    if rate_hz is None:
        return value_hz <= _USUAL_MAX_RATE_HZ
    # A name such as 2MHz is often the rounded figure of 2.048 MS/s.
    return math.isclose(value_hz, rate_hz, rel_tol=0.05)


def _named(contents: Contents, names: list[str], field: str) -> float | None:
    found = {getattr(facts_in_name(PurePath(name).name), field): name for name in names}
    found.pop(None, None)
    if len(found) > 1:
        first, second, *_ = found.values()
        raise InputError(
            f"The names {first} and {second} give each its own {_WORDS[field][0]}, so they are not "
            f"channels of one capture. Name the right files, or give ‹{field}›.",
            code="files_differ",
        )
    value: float | None = next(iter(found), None)
    if value is None or not _WORDS[field][1] <= value <= MAX_HZ:
        return None
    rate_hz = contents.segments[0].sample_rate_hz
    return None if field == "center_hz" and _may_be_rate(found[value], value, rate_hz) else value


def _with(segment: Segment, field: str, value: Any) -> Segment:
    return replace(segment, **{field: value})


def _override(contents: Contents, field: str, option: float, first: float) -> None:
    """Put the option in place of the `first` value stated. Retunes keep their steps from it."""
    what, lowest = _WORDS[field]
    for number, segment in enumerate(contents.segments):
        value = getattr(segment, field)
        if value in (None, first):
            value = option
        else:
            value = value - first + option if field == "center_hz" else value / first * option
        if not lowest <= value <= MAX_HZ:
            raise InputError(
                f"{contents.name}: ‹{field}› {option:.12g} would move the {what} to {value:.12g} "
                f"Hz at its retune at sample {segment.start:,}. Check the value."
            )
        contents.segments[number] = _with(segment, field, float(value))
    retuned = any(getattr(segment, field) != option for segment in contents.segments)
    contents.warn(
        "overridden",
        f"‹{field}› {option:.12g} overrides the {what} of {first:.12g} Hz that the file "
        f"states.{' Its later retunes move with it.' * retuned}",
    )


def _fill(
    contents: Contents, field: str, option: float | None, names: list[str], *, override: bool
) -> str:
    """Set `field` of the segments wherever it can be known, and return where it came from."""
    what, lowest = _WORDS[field]
    if option is not None and not lowest <= option <= MAX_HZ:
        raise InputError(f"‹{field}› is {option:g}. Give from {lowest:g} to {MAX_HZ:g} Hz.")
    values = [getattr(segment, field) for segment in contents.segments]
    stated = [value for value in dict.fromkeys(values) if value is not None]
    value, origin = option, f"the option ‹{field}›"
    if override and option is not None and stated and stated[0] != option:
        _override(contents, field, option, stated[0])
        return origin
    if stated:
        origin = "the file"
        if None not in values and option is not None and stated != [option] and not override:
            other = next(value for value in stated if value != option)
            contents.warn(
                "option_unused",
                f"‹{field}› {option:.12g} is not used, because the file states a {what} of "
                f"{other:.12g} Hz. If the file is wrong, add ‹override›.",
            )
        named = _named(contents, names[:1], field)
        if named and not any(math.isclose(named, v, rel_tol=_NAME_TOLERANCE) for v in stated):
            contents.warn(
                "name_disagrees",
                f"its name suggests a {what} of {named:.12g} Hz, but the file states "
                f"{stated[0]:.12g} Hz, which is used.",
            )
        if None in values and option is not None:
            origin = f"the file, and ‹{field}› where it is silent"
        elif None in values and stated == values[:1]:
            value = stated[0]
            contents.warn(
                "tuning_assumed",
                f"some segments state no {what}, and are given the {value:.12g} Hz of the first. "
                f"If that is wrong, give ‹{field}›.",
            )
    elif option is None:
        value = _named(contents, names, field)
        origin = "unknown" if value is None else "the file's name"
        if contents.real and field == "center_hz":
            # A frequency in the name of real samples is that of the signal, not of a mixer.
            value, origin = 0.0, "the samples being real"
    for number, segment in enumerate(contents.segments):
        if value is not None and values[number] is None:
            contents.segments[number] = _with(segment, field, float(value))
    return origin


def _fill_time(contents: Contents, start_utc: str, *, override: bool) -> None:
    """Give the segments their times, from that of the first sample."""
    if (start_ns := parse_utc(start_utc)) is None:
        text = f"‹start_utc› {start_utc} is not a time. Write it as in 2025-03-01T21:30:00Z."
        raise InputError(text, code="bad_time", key="start_utc")
    segments, stated_ns = contents.segments, contents.segments[0].time_ns
    if stated_ns not in (None, start_ns):
        used = "overrides" if override else "is not used without ‹override›. The file has"
        text = f"‹start_utc› {used} the start time {format_utc(stated_ns or 0)}."
        contents.warn("overridden" if override else "option_unused", text)
        if not override:
            return
    for number, segment in enumerate(segments):
        if not number:
            time_ns: int | None = start_ns
        elif segment.time_ns is not None:
            time_ns = segment.time_ns + (0 if stated_ns is None else start_ns - stated_ns)
        elif Mark.LOST in segment.marks:
            time_ns = None
            contents.warn("time_unknown", "after a loss of unknown length, the time is unknown.")
        else:
            time_ns = segments[number - 1].time_at(segment.start)
        segments[number] = replace(segment, time_ns=time_ns)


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
    contents = combine(name, members, names, rate_hz, hints.at_once)
    if hints.channels not in (None, contents.channels) and hints.channels % len(paths) == 0:
        # The user says that they are channels, although their times do not.
        return as_channels(name, _members(paths, hints, len(paths)), names, rate_hz, hints.at_once)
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
        if not hints.skip_bytes and (contents := read_obvious(folder, hints.at_once)):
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
        raise InputError(f"{path}: there is no capture there. Check the path.", code="no_capture")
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
    `override`, the arguments win over a header, and `start_utc` over each channel's own time.
    """
    if skip_bytes is not None and skip_bytes < 0:
        raise InputError(f"‹skip_bytes› is {skip_bytes}. Give the length of the header, 0 or more.")
    if override and {sample_rate_hz, center_hz, format, channels, start_utc} == {None}:
        raise InputError(
            "‹override› needs ‹sample_rate_hz›, ‹center_hz›, ‹format›, ‹channels› or ‹start_utc›."
        )
    format = None if format is None else checked_format(format)
    usable_hz = sample_rate_hz if sample_rate_hz and sample_rate_hz > 0 else None
    at_once = override and start_utc is not None
    hints = Hints(format, channels, usable_hz, skip_bytes, override, at_once)
    contents, paths = _read(Path(path), hints)
    if not contents.segments:
        raise InputError(
            f"{contents.name}: it holds no samples. Record or copy it again.", code="no_samples"
        )
    if channels not in (None, contents.channels):
        raise InputError(
            f"{contents.name}: it has {contents.channels} channels, not {channels}. "
            "Leave out ‹channels›, or add ‹override› if its header is wrong.",
            code="channels_disagree",
        )
    names = [str(path) for path in paths]
    for field, option in (("sample_rate_hz", sample_rate_hz), ("center_hz", center_hz)):
        contents.origins[field] = _fill(contents, field, option, names, override=override)
    if start_utc is not None:
        _fill_time(contents, start_utc, override=override)
    capture = Capture(contents)
    capture.verify(_VERIFY_BYTES)
    return capture
