"""Several files as one capture: simultaneous ones are channels, consecutive ones are a stream."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise

from dsp.errors import InputError
from hardware.captures.model.contents import CLOCK_JITTER_NS, Contents
from hardware.captures.model.joining import align_by_time, join_channels, natural_order, unaligned
from hardware.captures.opening.names import facts_in_name, time_in_name

_CHANNEL_NUMBER = (
    r"(?<![a-z])(?:ch|chan|channel|ant|antenna|feed|lens|input|pol)[-_ ]?[0-9]+"
    r"|(?<![a-z])(?:rx|sdr|radio|dev|port)[-_ ]?[0-9]{1,2}(?![0-9])"
)


@dataclass(frozen=True)
class _Timed:
    contents: Contents
    name: str
    start_ns: int
    duration_ns: int | None


def _label(name: str) -> str:
    """What a file's name says apart from its time and its counters."""
    return re.sub(rf"({_CHANNEL_NUMBER})|[0-9]+", r"\1", time_in_name(name)[1])


def files_at_once(names: list[str]) -> int:
    """How many of these files are simultaneous, as far as their names tell."""
    stamps = [time_in_name(name)[0] for name in names]
    if None in stamps:
        return len(names)
    return max(len(set(map(_label, names))), stamps.count(stamps[0]))


def _timed(members: list[Contents], names: list[str], rate_hz: float | None) -> list[_Timed]:
    """The files in the order of time, or none of them unless each has a time."""
    starts = [member.segments[0].time_ns for member in members]
    if None in starts:
        starts = [time_in_name(name)[0] for name in names]
    timed = []
    for member, name, start_ns in zip(members, names, starts, strict=True):
        if start_ns is None:
            return []
        first, last = member.segments[0], member.segments[-1]
        rate = rate_hz or first.sample_rate_hz or facts_in_name(name).sample_rate_hz
        duration_ns = round((last.stop - first.start) * 1e9 / rate) if rate else None
        timed.append(_Timed(member, name, start_ns, duration_ns))
    return sorted(timed, key=lambda file: file.start_ns)


def _tolerance_ns(before: _Timed, after: _Timed) -> int:
    """How far a file's time may be from the end of the one before with no sample lost."""
    whole_seconds = not (before.start_ns % 10**9 or after.start_ns % 10**9)
    return min(10**9 if whole_seconds else CLOCK_JITTER_NS, (before.duration_ns or 0) // 2)


def _follows(group: list[_Timed], file: _Timed) -> bool:
    """Whether a file comes after a group of simultaneous ones, rather than belonging to it."""
    first = group[0]
    elapsed_ns, duration_ns = file.start_ns - first.start_ns, first.duration_ns
    if not elapsed_ns or elapsed_ns < (duration_ns or 0) / 2:
        return False
    if duration_ns is not None and elapsed_ns >= duration_ns - _tolerance_ns(first, file):
        return True
    return time_in_name(file.name)[1] in (time_in_name(other.name)[1] for other in group)


def _groups(name: str, timed: list[_Timed]) -> list[list[_Timed]]:
    """Sets of simultaneous files, each in the order of the names, that follow one another."""
    groups: list[list[_Timed]] = []
    for file in timed:
        if not groups or _follows(groups[-1], file):
            groups.append([])
        groups[-1].append(file)
    if len({_label(file.name) for file in timed}) == len(timed):
        return [timed]  # Each names its own channel, whatever its clock says.
    for group in groups:
        group.sort(key=lambda file: natural_order(time_in_name(file.name)[1]))

    def layout(group: list[_Timed]) -> list[object]:
        return [(_label(f.name), f.contents.channels, f.contents.real) for f in group]

    for before, after in pairwise(groups):
        if layout(before) != layout(after):
            raise InputError(
                f"{name}: its files follow one another in time, but the {len(after)} from the time "
                f"of {after[0].name} do not hold the same channels as the {len(before)} from that "
                f"of {before[0].name}. Add any missing file, or name the right files with a "
                "pattern in quotes.",
                code="files_differ",
            )
    return groups


def as_channels(
    name: str, members: list[Contents], names: list[str], rate_hz: float | None, at_once: bool
) -> Contents:
    """Files as channels, in the order given, aligned by their times unless they began `at_once`."""
    origin = f"{len(names)} files in the order of their names, {names[0]} to {names[-1]}"
    joined = Contents(name, f"{members[0].format}, a file for each channel")
    joined.origins["channels"] = origin
    joined.warn("files_as_channels", f"the channels are {origin}.")
    keys = [natural_order(time_in_name(name)[1]) for name in names]
    varying = [column for column in zip(*keys, strict=False) if len(set(column)) > 1]
    numbers = [n for n in varying[0] if isinstance(n, int)] if len(varying) == 1 else []
    if skips := [names[n] for n, (a, b) in enumerate(pairwise(numbers)) if b > a + 1]:
        text = f"the file that follows {skips[0]} by number is missing. Later channels move down."
        joined.warn("file_missing", text)
    stamps = {stamp: name for name in names if (stamp := time_in_name(name)[0])}
    if not at_once:
        untimed = any(m.segments[0].time_ns is None and m.clock_ns is None for m in members)
        if untimed and len(stamps) > 1:
            raise unaligned(joined, stamps, "a time in a name is too rough to align them by")
        named_hz = facts_in_name(names[0]).sample_rate_hz
        align_by_time(joined, members, rate_hz or members[0].segments[0].sample_rate_hz or named_hz)
    return join_channels(joined, members)


def _concatenated(
    name: str, groups: list[list[_Timed]], rate_hz: float | None, at_once: bool
) -> Contents:
    parts = [
        as_channels(name, [f.contents for f in group], [f.name for f in group], rate_hz, at_once)
        if len(group) > 1
        else group[0].contents
        for group in groups
    ]
    count = sum(map(len, groups))
    joined = parts[0].emptied(name, f"{groups[0][0].contents.format}, in {count:,} files")
    segments, jumps, unseen_ns = joined.segments, 0, 0
    # Alignment cuts the ends off the files, so that no part then continues the one before.
    cut = any(notice.code == "aligned_by_time" for part in parts for notice in part.notices)
    for part, (before, after) in zip(parts, pairwise([groups[0], *groups]), strict=True):
        if not part.segments:
            raise InputError(f"{after[0].name}: it shares no sample with the files of its time.")
        shift = segments[-1].stop - part.segments[0].start if segments else 0
        first, *rest = (replace(s, start=s.start + shift, epoch=None) for s in part.segments)
        joined.changes += [replace(change, index=change.index + shift) for change in part.changes]
        durations_ns = [file.duration_ns or 0 for file in before]
        error_ns = after[0].start_ns - before[0].start_ns - min(durations_ns)
        tolerance_ns = _tolerance_ns(before[0], after[0])
        if not segments:
            segments += [first, *rest]
        elif cut or not all(durations_ns):
            segments += [*first.after_loss(f"{after[0].name} begins."), *rest]
        elif abs(error_ns) < tolerance_ns and len(set(durations_ns)) == 1:
            segments += [first, *rest]
            unseen_ns = max(unseen_ns, tolerance_ns)
        else:
            segments += [*first.after_time_jump(error_ns), *rest]
            jumps += 1
    text = (
        f"its {count:,} files follow one another in time, from {groups[0][0].name} to "
        f"{groups[-1][-1].name}, and are read as one stream."
    )
    if unseen_ns:
        text += f" A loss of less than {unseen_ns / 1e9:g} s between two would not show."
    if jumps:
        text += f" At {jumps:,} of the joins the time jumps, which is flagged as a loss."
    if count == len(groups):
        text += f" If they are channels, give ‹channels› {count * parts[0].channels}."
    joined.warn("files_as_stream", text)
    # The order of the channels is the same at every time, so it is told once.
    for part in parts[1:]:
        part.notices = [notice for notice in part.notices if notice.code != "files_as_channels"]
    joined.include(*parts)
    return joined


def combine(
    name: str, members: list[Contents], names: list[str], rate_hz: float | None, at_once: bool
) -> Contents:
    """Arrange files by their times. `rate_hz`, if given, replaces the rates that they state."""
    groups = _groups(name, _timed(members, names, rate_hz))
    if len(groups) > 1:
        return _concatenated(name, groups, rate_hz, at_once)
    return as_channels(name, members, names, rate_hz, at_once)
