"""Several files as the channels of one capture."""

import re
from bisect import bisect_right
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from operator import or_

from dsp.errors import InputError
from hardware.captures.model.contents import Contents, Segment, check_channels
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
            "they are not channels of one capture. Open one of them, or name the right files."
        )
    return next(iter(stated), None)


def unaligned_warning(starts: dict[int, str], rate_hz: float | None) -> str | None:
    """A warning if the named channels' times differ by more than half a sample."""
    if len(starts) < 2:
        return None
    early, late = min(starts), max(starts)
    seconds = (late - early) / 1e9
    if rate_hz and seconds * rate_hz <= 0.5:
        return None
    samples = f" ({seconds * rate_hz:,.0f} samples)" if rate_hz else ""
    return (
        f"The time of {starts[late]} is {seconds:.6g} s{samples} later than that of "
        f"{starts[early]}. The channels are aligned by sample number, not by time. If the times "
        "are exact, cut the earlier files to a common start with `luneburg export --start`."
    )


def _stack(members: list[Contents], parts: list[Segment], warnings: list[str]) -> Segment:
    rate_hz = _agreed(members, parts, "sample_rate_hz")
    times = {
        part.time_ns: member.name
        for member, part in zip(members, parts, strict=True)
        if part.time_ns is not None
    }
    if not warnings and (warning := unaligned_warning(times, rate_hz)):
        warnings.append(warning)
    epochs = [part.epoch for part in parts if part.epoch is not None]
    clipped: list[int] = []
    first = 0
    for member, part in zip(members, parts, strict=True):
        clipped += [first + channel for channel in part.clipped]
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
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        epoch=sum(epochs) if len(epochs) == len(parts) else None,
    )


def join_channels(name: str, format: str, origin: str, members: list[Contents]) -> Contents:
    """The samples that every member has, aligned by their stream indices."""
    channels = check_channels(name, sum(member.channels for member in members))
    for member in members:
        if not member.segments:
            raise InputError(f"{member.name}: it holds no samples. Copy it again.")
        if member.real != members[0].real:
            raise InputError(
                f"{members[0].name} and {member.name} are not both real or both complex, so they "
                "are not channels of one capture. Open one of them, or name the right files."
            )
    edges = {edge for m in members for s in m.segments for edge in (s.start, s.stop)}
    segments: list[Segment] = []
    warnings: list[str] = []
    for start, stop in pairwise(sorted(edges)):
        parts = [
            m.segments[bisect_right(m.segments, start, 1, key=lambda s: s.start) - 1]
            for m in members
        ]
        if all(part.start <= start < part.stop for part in parts):
            segments.append(_stack(members, [part.cut(start, stop) for part in parts], warnings))
    counts = {sum(segment.length for segment in m.segments): m.name for m in members}
    if (common := sum(segment.length for segment in segments)) < max(counts):
        warnings.append(
            f"{name}: only the {common:,} samples that every channel has are read, of "
            f"{max(counts):,} in {counts[max(counts)]}."
        )
    return Contents(
        name,
        format,
        ", ".join(dict.fromkeys(member.datatype for member in members)),
        channels,
        members[0].real,
        segments,
        [warning for member in members for warning in member.warnings] + warnings,
        origin,
        changes=members[0].changes,
        site=members[0].site,
        checksums=[checksum for member in members for checksum in member.checksums],
        paths=[path for member in members for path in member.paths],
    )
