"""What is known about a capture, as plain JSON values."""

from collections import Counter
from dataclasses import asdict
from itertools import pairwise
from typing import Any

from hardware.captures.model.capture import Capture
from hardware.captures.sigmf.extension import mark_names
from hardware.invalid import zero_invalid
from hardware.source import Mark
from hardware.times import format_utc


def _place(capture: Capture, index: int) -> dict[str, Any]:
    """A stream index, with its time from the start and its UTC where those are known."""
    time_ns = capture.segment_at(index).time_at(index)
    # A damaged index can lie past the last date that can be written.
    utc = format_utc(time_ns) if time_ns is not None and abs(time_ns) < 2**63 else None
    time_s = None if capture.sample_rate_hz is None else capture.seconds_at(index)
    return {"start": index, "time_s": time_s, "utc": utc}


def summarise(capture: Capture) -> dict[str, Any]:
    """What the headers and metadata tell. No sample is read."""
    flagged: Counter[str] = Counter()
    for segment in capture.segments:
        flagged.update(dict.fromkeys(mark_names(segment.marks), segment.length))
    retunes = [
        _place(capture, b.start) | {"center_hz": b.center_hz, "sample_rate_hz": b.sample_rate_hz}
        for a, b in pairwise(capture.segments)
        if (a.center_hz, a.sample_rate_hz) != (b.center_hz, b.sample_rate_hz)
    ]
    return {
        "name": capture.name,
        "format": capture.format,
        "datatype": capture.datatype,
        "description": capture.description,
        "channels": capture.channels,
        "real": capture.real,
        "samples": capture.samples,
        "sample_rate_hz": capture.sample_rate_hz,
        "center_hz": capture.center_hz,
        "origins": capture.origins,
        "duration_s": _place(capture, capture.stop)["time_s"],
        "start": capture.start,
        "utc": _place(capture, capture.start)["utc"],
        "site": capture.site and asdict(capture.site),
        "lost_samples": capture.stop - capture.start - capture.samples,
        "gaps": [_place(capture, g.start) | {"samples": g.samples or None} for g in capture.gaps],
        "retunes": retunes,
        "changes": [
            _place(capture, change.index) | {"label": change.label}
            for change in capture.changes
            if change.index > capture.start
        ],
        "notes": [
            _place(capture, segment.start) | {"text": note}
            for segment in capture.segments
            for note in segment.notes
        ],
        "marked_samples": dict(flagged),
        "clipped_channels": sorted({n for segment in capture.segments for n in segment.clipped}),
        "carries": list({key: None for _, state in capture.states for key in state if state[key]}),
        "warnings": capture.notices,
    }


def scan_samples(capture: Capture) -> dict[str, Any]:
    """What only reading every sample can tell."""
    channels: set[int] = set()
    blocks = capture.blocks(untuned=True, as_stored=True)
    pieces = (piece for block in blocks for piece in zero_invalid(block, channels))
    count = sum(len(piece) for piece in pieces if Mark.INVALID in piece.marks)
    return {"invalid_samples": count, "invalid_channels": sorted(channels)}
