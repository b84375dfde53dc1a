"""Several files as the channels of one capture."""

import re
from bisect import bisect_right
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from operator import or_

from dsp.errors import InputError
from hardware.captures.model.contents import Contents, Segment
from hardware.captures.model.stores import Stacked


def natural_order(name: str) -> list[str | int]:
    """A sort key that puts ch2 before ch10."""
    pieces = re.split(r"([0-9]+)", name.lower())
    return [int(piece) if number % 2 else piece for number, piece in enumerate(pieces)]


def _agreed(members: list[Contents], parts: list[Segment], field: str) -> float | None:
    stated = {
        getattr(part, field): member.name for member, part in zip(members, parts, strict=True)
    }
    stated.pop(None, None)
    if len(stated) > 1:
        what = "centre frequencies" if field == "center_hz" else "sample rates"
        (one, first), (other, second) = list(stated.items())[:2]
        raise InputError(
            f"{first} and {second} have different {what} ({one:.12g} and {other:.12g} Hz), so "
            "they are not channels of one capture. Open one of them, or name the right files.",
            code="files_differ",
        )
    return next(iter(stated), None)


def unaligned(joined: Contents, starts: dict[int, str], cause: str) -> InputError:
    early, late = min(starts), max(starts)
    return InputError(
        f"{joined.name}: {starts[late]} began {(late - early) / 1e9:.6g} s after {starts[early]}, "
        f"and {cause}. If their first samples were taken at once all the same, or a calibration "
        "on this capture is to find the offsets, give one ‹start_utc› for all, with ‹override›.",
        code="unaligned",
    )


def align_by_time(joined: Contents, members: list[Contents], rate_hz: float | None) -> None:
    """Renumber the members' samples so that those of one time have one index.

    `rate_hz`, if given, replaces the rate that they state.
    """
    if not all(member.segments for member in members):
        return
    firsts = [member.segments[0] for member in members]
    rate_hz = rate_hz or _agreed(members, firsts, "sample_rate_hz")
    times = [first.time_ns for first in firsts]
    if None in times and len({member.clock_ns for member in members} - {None}) > 1:
        times = [member.clock_ns for member in members]
    # The time of index 0, which a file's own numbering may put before its first sample.
    zeros = {
        number: time_ns - round(first.start * 1e9 / rate_hz if rate_hz else 0)
        for number, (first, time_ns) in enumerate(zip(firsts, times, strict=True))
        if time_ns is not None
    }
    starts = {time_ns: members[number].name for number, time_ns in zeros.items()}
    spread_s = (max(starts, default=0) - min(starts, default=0)) / 1e9
    if not spread_s or (rate_hz and spread_s * rate_hz <= 0.5):
        return
    if not rate_hz or len(zeros) < len(members):
        cause = "another file has no time" if rate_hz else "‹sample_rate_hz› is not given"
        raise unaligned(joined, starts, cause)
    for number, member in enumerate(members):
        shift = round((zeros[number] - max(starts)) * rate_hz / 1e9)
        member.segments = [replace(s, start=s.start + shift) for s in member.segments]
        member.changes = [replace(c, index=c.index + shift) for c in member.changes]
    if min(m.segments[-1].stop for m in members) <= max(m.segments[0].start for m in members):
        raise unaligned(joined, starts, "they have no time in common")
    joined.warn(
        "aligned_by_time",
        f"{starts[max(starts)]} began {spread_s:.6g} s ({spread_s * rate_hz:,.0f} samples) after "
        f"{starts[min(starts)]}. The files are aligned by their times, to the nearest sample, and "
        "only as well as their clocks agree. If their first samples were taken at once, give one "
        "‹start_utc› for all, with ‹override›.",
    )


def _stack(joined: Contents, members: list[Contents], parts: list[Segment]) -> Segment:
    rate_hz = _agreed(members, parts, "sample_rate_hz")
    times = [part.time_ns for part in parts if part.time_ns is not None]
    if times and (max(times) - min(times)) * (rate_hz or 0) > 1e9:
        text = "the channels' times differ by more than a sample, so they may not be aligned."
        joined.warn("unaligned", text)
    epochs = [part.epoch for part in parts if part.epoch is not None]
    clipped: list[int] = []
    gain_db: list[float | None] = []
    first = 0
    for member, part in zip(members, parts, strict=True):
        clipped += [first + channel for channel in part.clipped]
        gain_db += part.gain_db or [None] * member.channels
        first += member.channels
    return replace(
        parts[0],
        store=Stacked(tuple((part.store, part.position) for part in parts)),
        position=0,
        sample_rate_hz=rate_hz,
        center_hz=_agreed(members, parts, "center_hz"),
        time_ns=next(iter(times), None),
        marks=reduce(or_, (part.marks for part in parts)),
        clipped=tuple(clipped),
        gain_db=tuple(gain_db) if any(part.gain_db for part in parts) else (),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        epoch=sum(epochs) if len(epochs) == len(parts) else None,
    )


def join_channels(joined: Contents, members: list[Contents]) -> Contents:
    """Give `joined` the samples that every member has, aligned by their stream indices."""
    datatypes = ", ".join(dict.fromkeys(member.datatype for member in members))
    joined.set_layout(datatypes, sum(member.channels for member in members))
    joined.changes, joined.site = members[0].changes, members[0].site
    joined.include(*members)
    for member in members:
        if not member.segments:
            raise InputError(f"{member.name}: it holds no samples. Copy it again.")
        if member.real != members[0].real:
            raise InputError(
                f"{members[0].name} and {member.name} are not both real or both complex, so they "
                "are not channels of one capture. Open one of them, or name the right files.",
                code="files_differ",
            )
    edges = {edge for m in members for s in m.segments for edge in (s.start, s.stop)}
    for start, stop in pairwise(sorted(edges)):
        parts = [
            m.segments[bisect_right(m.segments, start, 1, key=lambda s: s.start) - 1]
            for m in members
        ]
        if all(part.start <= start < part.stop for part in parts):
            joined.segments.append(_stack(joined, members, [p.cut(start, stop) for p in parts]))
    counts = {sum(segment.length for segment in m.segments): m.name for m in members}
    if (common := sum(segment.length for segment in joined.segments)) < max(counts):
        joined.warn(
            "unequal_lengths",
            f"only the {common:,} samples that every channel has are read, of "
            f"{max(counts):,} in {counts[max(counts)]}.",
        )
    return joined
