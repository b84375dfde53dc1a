"""An open capture, whatever its format."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

from dsp.errors import InputError
from hardware.captures.model.contents import Change, Contents, Segment
from hardware.invalid import zero_invalid
from hardware.source import Block, Mark, Tuning

# Samples are mapped or converted about this much at a time, so memory is flat in file length.
_WINDOW_BYTES = 16 << 20
_BLOCK_BYTES = 32 << 20


@dataclass(frozen=True)
class Gap:
    start: int
    """Stream index of the first lost sample."""
    samples: int
    """How many were lost, or 0 where nobody could count them."""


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
        or any(note.code == "phases_changed" for note in after.notes)
    )


def _gains(change: Change) -> list[object]:
    station = change.state.get("station")
    sources = station.get("source") if isinstance(station, dict) else None
    tables = sources if isinstance(sources, list) else []
    return [table.get("gain_db") for table in tables if isinstance(table, dict)]


class Capture(Contents):
    """Made by `open_capture`. Indices are those of the stream, so they count lost samples."""

    def __init__(self, contents: Contents) -> None:
        super().__init__(**vars(contents))
        self.warnings = self.notices = list(dict.fromkeys(self.notices))
        first = self.segments[0]
        self.samples = sum(segment.length for segment in self.segments)
        """Samples stored for each channel."""
        self.start, self.stop = first.start, self.segments[-1].stop
        self.sample_rate_hz, self.center_hz = first.sample_rate_hz, first.center_hz
        self.time_ns = first.time_ns
        self.states = [(change.index, change.state) for change in self.changes]

    def __enter__(self) -> "Capture":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release any unpacked copy. Blocks already handed on stay valid."""
        self.segments, self.checksums = [], []

    def place(self, rows: tuple[int, ...], channels: int) -> None:
        """Make its channels those `rows` of an array of more, whose others carry zeros."""
        self.channels = channels
        self.segments[:] = [segment.placed(rows, channels) for segment in self.segments]

    @cached_property
    def gaps(self) -> list[Gap]:
        found = []
        for before, after in pairwise(self.segments):
            if after.start > before.stop:
                found.append(Gap(before.stop, after.start - before.stop))
            elif Mark.LOST in after.marks and Mark.LOST not in before.marks:
                found.append(Gap(after.start, 0))
        return found

    def _number_at(self, index: int) -> int:
        if not self.segments:
            raise ValueError("the capture is closed")
        return max(0, bisect_right(self.segments, index, key=lambda segment: segment.start) - 1)

    def _rate_hz(self, segment: Segment) -> float:
        if segment.sample_rate_hz is None:
            text = f"{self.name}: its sample rate is unknown. Give ‹sample_rate_hz› in hertz."
            raise InputError(text, code="unknown_tuning", key="sample_rate_hz")
        return segment.sample_rate_hz

    def _tuning(self, segment: Segment) -> Tuning:
        if segment.center_hz is None:
            where = f" from sample {segment.start:,} on" if segment.start > self.start else ""
            both = " and ‹sample_rate_hz›" if segment.sample_rate_hz is None else ""
            text = f"its centre frequency is unknown{where}. Give ‹center_hz›{both} in hertz."
            raise InputError(f"{self.name}: {text}", code="unknown_tuning", key="center_hz")
        return Tuning(segment.center_hz, self._rate_hz(segment))

    def segment_at(self, index: int) -> Segment:
        """The segment that holds a stream index, or the one before the gap that does."""
        return self.segments[self._number_at(index)]

    def tuning_at(self, index: int) -> Tuning:
        return self._tuning(self.segment_at(index))

    @cached_property
    def _rates(self) -> list[tuple[int, float, float]]:
        """Index, seconds from the start and sample rate, at the start and at each new rate."""
        firsts = [self.segments[0]]
        firsts += [b for a, b in pairwise(self.segments) if a.sample_rate_hz != b.sample_rate_hz]
        spans = [(b.start - a.start) / self._rate_hz(a) for a, b in pairwise(firsts)]
        times = accumulate(spans, initial=0.0)
        return [(s.start, t, self._rate_hz(s)) for s, t in zip(firsts, times, strict=True)]

    def seconds_at(self, index: int) -> float:
        """The time from the first sample to a stream index."""
        number = bisect_right(self._rates, index, 1, key=lambda rate: rate[0]) - 1
        first, seconds, rate_hz = self._rates[number]
        return seconds + (index - first) / rate_hz

    def index_at(self, seconds: float) -> int:
        """The stream index nearest to a time from the first sample, within the capture."""
        number = bisect_right(self._rates, seconds, 1, key=lambda rate: rate[1]) - 1
        first, since, rate_hz = self._rates[number]
        return first + round(min(max((seconds - since) * rate_hz, 0), self.stop - first))

    def span(self, start_s: float | None, duration_s: float | None) -> tuple[int, int]:
        """The stream indices of a time range, less any gap at either end."""
        start = self.index_at(start_s or 0)
        stop = self.stop if duration_s is None else self.index_at((start_s or 0) + duration_s)
        if start >= self.stop:
            raise InputError(
                f"{self.name}: ‹start_s› {start_s:g} is not before its end, "
                f"at {self.seconds_at(self.stop):g} s. Give an earlier start.",
                code="start_past_end",
            )
        parts = list(self._within(start, stop))
        if not parts:
            raise InputError(
                f"{self.name}: it holds no sample in the {duration_s:g} s from {start_s or 0:g} s. "
                "Give another ‹start_s› or a longer ‹duration_s›.",
                code="empty_range",
            )
        return parts[0].start, parts[-1].stop

    def _within(self, start: int, stop: int) -> Iterator[Segment]:
        segments = self.segments
        for number in range(self._number_at(start), len(segments)):
            segment = segments[number]
            if segment.start >= stop:
                return
            first, last = max(start, segment.start), min(stop, segment.stop)
            if first < last:
                yield segment if last - first == segment.length else segment.cut(first, last)

    def count(self, start: int, stop: int) -> int:
        """How many samples are stored between two stream indices."""
        return sum(segment.length for segment in self._within(start, stop))

    def require_tuning(self, start: int, stop: int) -> None:
        """Raise InputError unless rate and centre are known between two stream indices."""
        for segment in self._within(start, stop):
            self._tuning(segment)

    @cached_property
    def _sync_edges(self) -> list[int]:
        """The stream index at which each sync period begins, and then the end of the capture."""
        edges = {
            after.start
            for before, after in pairwise(self.segments)
            if _may_have_moved(before, after, corrected=not self.changes)
        }
        if any(segment.epoch is None for segment in self.segments):
            edges |= {
                after.index
                for before, after in pairwise(self.changes)
                if "gain_db" in after.label or _gains(before) != _gains(after)
            }
        return [self.start, *sorted(e for e in edges if self.start < e < self.stop), self.stop]

    def epoch_at(self, index: int) -> int:
        """The number of the sync period that holds a stream index, from 0."""
        return bisect_right(self._sync_edges, index, 1, len(self._sync_edges) - 1) - 1

    def sync_period(self, index: int) -> tuple[int, int]:
        """The stream indices around `index` between which the channels kept their phases.

        The periods cover the capture. A gap between two of them belongs to the earlier one.
        """
        epoch = self.epoch_at(index)
        return self._sync_edges[epoch], self._sync_edges[epoch + 1]

    def blocks(
        self,
        start: int | None = None,
        stop: int | None = None,
        length: int | None = None,
        *,
        untuned: bool = False,
        as_stored: bool = False,
    ) -> Iterator[Block]:
        """The samples between two stream indices, at most `length` to a block.

        Invalid values are zeroed and flagged, unless they are wanted `as_stored`. Each block's
        epoch is its `epoch_at`. With `untuned`, an unknown rate or centre is NaN and no error.
        """
        reported: set[int] = set()
        length = length or min(1 << 16, _BLOCK_BYTES // (8 * self.channels))
        window = length * max(1, _WINDOW_BYTES // (8 * self.channels * length))
        first = self.start if start is None else start
        for part in self._within(first, self.stop if stop is None else stop):
            if untuned and (part.center_hz is None or part.sample_rate_hz is None):
                center_hz = math.nan if part.center_hz is None else part.center_hz
                tuning = Tuning(center_hz, part.sample_rate_hz or math.nan)
            else:
                tuning = self._tuning(part)
            at = part.start
            while at < part.stop:
                count = min(at + window, part.stop, self.sync_period(at)[1]) - at
                samples, scale = part.store.read(part.position + at - part.start, count)
                samples.flags.writeable = False
                for index in range(at, at + count, length):
                    block = Block(
                        index,
                        samples[:, index - at : index - at + length],
                        tuning,
                        scale,
                        part.time_at(index) if part.sample_rate_hz else None,
                        part.marks,
                        part.clipped,
                        self.epoch_at(at),
                        part.notes if index == part.start else (),
                        gain_db=part.gain_db,
                    )
                    yield from [block] if as_stored else zero_invalid(block, reported)
                at += count

    def verify(self, limit_bytes: float = float("inf")) -> bool:
        """Check the capture's checksums, if it has any and is no larger than `limit_bytes`."""
        if not self.checksums or sum(file.size for file, _ in self.checksums) > limit_bytes:
            return False
        for file, stated in self.checksums:
            if file.checksum("sha512") != stated.strip().lower():
                raise InputError(
                    f"{file.name}: it does not match core:sha512 in its metadata, so it was cut, "
                    "damaged or changed. Copy it again, or remove that key to read it as it is.",
                    code="checksum_differs",
                )
        return True
