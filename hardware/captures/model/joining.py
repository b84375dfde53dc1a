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


def warn_if_unaligned(joined: Contents, starts: dict[int, str], rate_hz: float | None) -> None:
    """Warn, once, if the named channels' times differ by more than half a sample."""
    if len(starts) < 2 or any(notice.code == "unaligned" for notice in joined.notices):
        return
    early, late = min(starts), max(starts)
    seconds = (late - early) / 1e9
    if rate_hz and seconds * rate_hz <= 0.5:
        return
    samples = f" ({seconds * rate_hz:,.0f} samples)" if rate_hz else ""
    joined.warn(
        "unaligned",
        f"the time of {starts[late]} is {seconds:.6g} s{samples} later than that of "
        f"{starts[early]}. The channels are aligned by sample number, not by time. If the times "
        "are exact, cut the earlier files to a common start with `luneburg export`.",
    )


def _stack(joined: Contents, members: list[Contents], parts: list[Segment]) -> Segment:
    rate_hz = _agreed(members, parts, "sample_rate_hz")
    times = {
        p.time_ns: m.name for m, p in zip(members, parts, strict=True) if p.time_ns is not None
    }
    warn_if_unaligned(joined, times, rate_hz)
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
