"""SigMF recordings that belong together: a split one's parts, workers' shares, collections."""

from dataclasses import replace
from itertools import pairwise
from pathlib import PurePosixPath

from dsp.errors import InputError
from hardware.captures.model.contents import MAX_CHANNELS, Change, Contents
from hardware.captures.model.files import paths_of
from hardware.captures.model.folders import Folder
from hardware.captures.model.joining import align_by_time, join_channels, natural_order
from hardware.captures.sigmf.extension import (
    COLLECTION,
    META,
    part_name,
    share_name,
    split_part_name,
)
from hardware.captures.sigmf.large_settings import restore
from hardware.captures.sigmf.recording import Fields, read_json, read_recording


def _stems(names: list[str], suffix: str) -> list[str]:
    found = [name for name in names if name.lower().endswith(suffix) and not name.startswith(".")]
    return sorted((name[: -len(suffix)] for name in found), key=natural_order)


def _check_complete(contents: Contents, header: Fields) -> None:
    stated = header.count("luneburg:samples")
    stored = sum(segment.length for segment in contents.segments)
    if stated is None:
        contents.warn("interrupted", "the recording was interrupted, or is still running.")
    elif stored > stated:
        raise InputError(
            f"{contents.name}: its data holds {stored:,} samples, and {stated:,} were recorded. "
            "The two files are damaged or do not belong together. Copy them again."
        )
    elif stored < stated:
        text = f"only {stored:,} of its {stated:,} samples are there. It was cut short."
        contents.warn("cut_short", text)
    elif lost := header.count("luneburg:unrecorded_samples"):
        text = f"the disk was too slow or full, and {lost:,} samples were not recorded."
        contents.warn("samples_unrecorded", text)


def _join_parts(parts: list[Contents]) -> Contents:
    filled = [part for part in parts if part.segments] or parts[:1]
    for before, after in pairwise(filled):
        if after.channels != before.channels or after.segments[0].start < before.segments[-1].stop:
            raise InputError(
                f"{after.name}: its channels or samples do not follow those of {before.name}. "
                "Move it to another folder and open it there."
            )
    changes: list[Change] = []
    for part in filled:
        for number, change in enumerate(part.changes):
            # Each part begins by repeating the state, so that it can be read alone.
            if number or change.label or not changes or change.state != changes[-1].state:
                changes.append(change)
    # A change at or before the sample of an earlier one replaces it.
    in_force: list[Change] = []
    for change in changes:
        index = max(change.index, filled[0].segments[0].start if filled[0].segments else 0)
        while in_force and in_force[-1].index >= index:
            in_force.pop()
        in_force.append(replace(change, index=index))
    format = "SigMF" if len(parts) == 1 else f"SigMF in {len(parts)} parts"
    joined = filled[0].emptied(filled[0].name, format)
    joined.changes = in_force
    joined.segments = [segment for part in filled for segment in part.segments]
    joined.include(*parts)
    return joined


def read_sigmf(folder: Folder, stem: str, names: list[str] | None = None) -> Contents:
    """The recording `stem`, with all that belongs to it if it is ours. `names` saves a listing."""
    first, header = read_recording(folder, stem)
    if "luneburg:share" in header.table:
        return _read_shares(folder, stem, header)
    return _read_parts(folder, stem, first, header, names)


def _share_of(header: Fields) -> tuple[int, list[int], list[str | None]]:
    """The station's number of channels, those of this recording, and all workers."""
    match header.table.get("luneburg:share"):
        case {"channels": int(count), "rows": [*rows], "workers": [*workers]} if (
            count <= MAX_CHANNELS
            and all(type(row) is int and 0 <= row < count for row in rows)
            and all(worker is None or isinstance(worker, str) for worker in workers)
            and workers
        ):
            return count, rows, workers
    raise header.refuse("luneburg:share", "a table of channels, rows and workers")


def _read_shares(folder: Folder, stem: str, header: Fields) -> Contents:
    """The feeds that several computers have recorded, each with its own channels."""
    (channels, _, workers), base = _share_of(header), stem.partition("@")[0]
    members, rows = [], list[int]()
    firsts = {split_part_name(each)[0]: each for each in recordings(folder)}
    for worker in workers:
        name = share_name(base, worker)
        where = f"the worker {worker:.64}" if worker else "the computer that ran the command"
        first, own = read_recording(folder, firsts[name]) if name in firsts else (None, header)
        same = own.table.get("luneburg:recording") == header.table.get("luneburg:recording")
        if first is None or not same or len(_share_of(own)[1]) != first.channels:
            raise InputError(
                f"{base}: {name:.80}{META} is {'missing' if first is None else 'of another run'}. "
                f"Copy all files whose names begin with {name:.80} from {where} into this folder.",
                code="share_missing",
            )
        members.append(_read_parts(folder, firsts[name], first, own))
        rows += _share_of(own)[1]
    if len(set(rows)) < len(rows):
        raise header.refuse("luneburg:share", "a table that gives each channel to one worker")
    name = str(PurePosixPath(members[0].name).with_name(base))
    joined = members[0].emptied(name, f"SigMF from {len(members)} computers")
    join_channels(joined, members)
    joined.segments = [segment.placed(tuple(rows), channels) for segment in joined.segments]
    joined.channels = channels
    return joined


def _read_parts(
    folder: Folder, stem: str, first: Contents, header: Fields, names: list[str] | None = None
) -> Contents:
    if (identity := header.table.get("luneburg:recording")) is None:
        return first
    base, number, warn = stem, 1, first.warn
    if (stated := header.count("luneburg:part") or 1) > 1:
        base, number = split_part_name(stem)
        warn("later_part", f"this is part {stated}. Earlier ones are not read.")
    listed = [
        name for name in names or folder.names() if name.lower().startswith(f"{base.lower()}.part")
    ]
    parts = [(first, header)]
    for other in _stems(listed, META):
        other_base, other_number = split_part_name(other)
        if other_base != base or other_number <= number:
            continue
        part, header = read_recording(folder, other)
        if header.table.get("luneburg:recording") != identity:
            warn("foreign_part", "part of another recording, so not read.", part.name)
            continue
        if other_number > number + 1:
            warn("part_missing", "missing, which leaves a gap.", part_name(base, number + 1) + META)
        parts.append((part, header))
        number = other_number
    if parts[-1][1].table.get("luneburg:continued"):
        warn("part_missing", "missing, but the run went on.", part_name(base, number + 1) + META)
    for part, header in parts:
        _check_complete(part, header)
    restore(joined := _join_parts([part for part, _ in parts]), folder)
    return joined


def read_collection(folder: Folder, name: str, at_once: bool) -> Contents:
    """`at_once` says that the streams began together, whatever their times."""
    file = folder.file(name)
    document = read_json(file)
    collection = document.get("collection", document)  # KrakenSDR's recorder leaves that level out.
    fields = Fields(collection if isinstance(collection, dict) else {}, file.name)
    streams = fields.table.get("core:streams")
    if not isinstance(streams, list) or not 0 < len(streams) <= MAX_CHANNELS:
        raise fields.refuse("core:streams", f"a list of 1 to {MAX_CHANNELS:,} recordings")
    joined = Contents(file.name, "SigMF collection", paths=paths_of(file))
    joined.description = str(fields.table.get("core:description") or "")
    members, names = {}, folder.names()
    for stream in streams:
        # Before version 1.2 a stream was a pair rather than an object.
        pair = [stream.get("name"), stream.get("hash")] if isinstance(stream, dict) else stream
        stem, stated, *_ = [*pair, None, None] if isinstance(pair, list) else [pair, None]
        if not isinstance(stem, str) or stem in members:
            raise fields.refuse("core:streams", "a list that names each recording once")
        # Some tools store the path by which they found the file, which means nothing here.
        path = PurePosixPath(stem.removesuffix(META) + META)
        inside = not path.is_absolute() and ".." not in path.parts and folder.has(str(path))
        meta = str(path) if inside else path.name
        if not folder.has(meta):
            raise InputError(f"{file.name}: {meta:.200} is missing. Put it beside the collection.")
        members[stem] = read_sigmf(folder, meta.removesuffix(META), names)
        digest = folder.file(meta).checksum("sha512")
        if stated and digest != str(stated).lower():
            joined.warn("hash_differs", f"{meta} was changed or damaged: its hash differs.")
    if not at_once:
        align_by_time(joined, list(members.values()), None)
    return join_channels(joined, list(members.values()))


def recordings(folder: Folder) -> list[str]:
    """The name of each recording in a folder, counting a split one once."""
    firsts: dict[str, str] = {}
    for stem in _stems(folder.names(), META):
        firsts.setdefault(split_part_name(stem)[0], stem)
    return list(firsts.values())


def read_obvious(folder: Folder, at_once: bool) -> Contents | None:
    """The feeds that were recorded into a folder, else its only collection or recording."""
    stems, collections = recordings(folder), _stems(folder.names(), COLLECTION)
    for stem in stems:
        if split_part_name(stem)[0].lower().partition("@")[0] == "feeds":
            return read_sigmf(folder, stem)
    if len(collections) == 1:
        return read_collection(folder, collections[0] + COLLECTION, at_once)
    return read_sigmf(folder, stems[0]) if len(stems) == 1 else None
