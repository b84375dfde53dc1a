"""Sync periods: the spans of a capture in which the channels keep their relative phases."""

from itertools import pairwise

from hardware.captures.model.contents import Change, Segment
from hardware.source import Mark

GAIN_NOTE = "The gain changes."
# Recordings of version 1.0.0 have no epochs, but the radios wrote these notes at each new one.
_NOTES = (GAIN_NOTE, "the gain is now", "tuned to", "the radios stream again")


def _may_have_moved(before: Segment, after: Segment, *, corrected: bool) -> bool:
    """Whether the phases may differ between two consecutive segments.

    Samples that are `corrected` by another tool change phase when it regains sync, too.
    """
    lost_sync, regained_sync = (
        Mark.OUT_OF_SYNC in one.marks and Mark.OUT_OF_SYNC not in other.marks
        for one, other in ((after, before), (before, after))
    )
    if lost_sync or (before.center_hz, before.sample_rate_hz) != (
        after.center_hz,
        after.sample_rate_hz,
    ):
        return True
    if before.epoch is not None and after.epoch is not None:
        return before.epoch != after.epoch
    return (
        after.start > before.stop
        or Mark.LOST in after.marks
        # The loss may lie anywhere among the flagged samples.
        or (Mark.LOST in before.marks and before.length > 1)
        or (corrected and regained_sync)
        or any(note.startswith(_NOTES) for note in after.notes)
    )


def _gains(change: Change) -> list[object]:
    station = change.state.get("station")
    sources = station.get("source") if isinstance(station, dict) else None
    tables = sources if isinstance(sources, list) else []
    return [table.get("gain_db") for table in tables if isinstance(table, dict)]


def sync_edges(segments: list[Segment], changes: list[Change]) -> list[int]:
    """The stream index at which each sync period begins, and then the end of the capture."""
    start, stop = segments[0].start, segments[-1].stop
    edges = {
        after.start
        for before, after in pairwise(segments)
        if _may_have_moved(before, after, corrected=not changes)
    }
    if any(segment.epoch is None for segment in segments):
        edges |= {
            after.index
            for before, after in pairwise(changes)
            if "gain_db" in after.label or _gains(before) != _gains(after)
        }
    return [start, *sorted(edge for edge in edges if start < edge < stop), stop]
