"""Merges the chunks of all radios into pieces in which every channel has every sample."""

import select
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dsp.arrays import Samples
from hardware.radios.link import Link
from hardware.radios.radio import Break, Chunk, Start, shared_full_scale

NOTES_LIMIT = 20


@dataclass
class Lane:
    """One radio in one run."""

    link: Link
    rows: tuple[int, ...]
    """The station channel of each of its channels."""
    timeout_s: float
    chunks: deque[Chunk] = field(default_factory=deque)
    latest: Chunk | None = None
    noted: Chunk | None = None
    end: Break | None = None
    empty_since_s: float | None = None


@dataclass(frozen=True, eq=False)
class Piece:
    start: int
    samples: Samples
    scale: float
    clipped: tuple[int, ...]


class Merger:
    """One run of all radios. A sample that one radio lacks is given up in all."""

    def __init__(self, lanes: Sequence[Lane], channels: int, start: Start) -> None:
        self.lanes = lanes
        self.notes: list[str] = []
        self._channels, self._start = channels, start
        self._next = start.index
        self._unconnected = sorted(set(range(channels)).difference(*(lane.rows for lane in lanes)))
        full_scale = shared_full_scale([lane.link.description for lane in lanes])
        self._integer_scale = None if full_scale is None else 1 / full_scale

    def receive(self) -> None:
        for lane in self.lanes:
            if lane.end is not None:
                continue
            try:
                events = lane.link.receive()
            except (EOFError, OSError):
                closed = lane.link.broken
                fault = "it does not follow its controls" if closed else lane.link.last_words()
                events = [Break(self._start.run, fault, reopen=True)]
            for event in events:
                if event.run != self._start.run:
                    continue
                if isinstance(event, Break):
                    lane.end = event
                else:
                    lane.chunks.append(event)
                    lane.latest, lane.empty_since_s = event, None
            self._watch(lane)

    def _watch(self, lane: Lane) -> None:
        """Time a silence from when it was first met, since the program itself may have paused."""
        if lane.chunks or lane.end is not None:
            return
        now_s = time.monotonic()
        if lane.empty_since_s is None:
            lane.empty_since_s = max(now_s, self._start.monotonic_s)
        description = lane.link.description
        usual_s = description.latency_s + 2 * self._start.block_samples / description.rates_hz[0]
        if now_s - lane.empty_since_s > lane.timeout_s + usual_s:
            fault = f"it stalled, and sent nothing for {lane.timeout_s:g} s"
            lane.end = Break(self._start.run, fault, reopen=True)

    def wait(self, timeout_s: float) -> None:
        """Until one of the radios that hold up the next piece sends something."""
        poll = select.poll()
        for lane in self.lanes:
            if not lane.chunks and lane.link.events.fileno() >= 0:
                poll.register(lane.link.events, select.POLLIN)
        poll.poll(1000 * timeout_s)

    @property
    def ended(self) -> bool:
        return any(lane.end is not None and not lane.chunks for lane in self.lanes)

    @property
    def on_one_clock(self) -> bool:
        """Every index so far came from a clock that the shared pulse has set."""
        return all(
            lane.link.description.pps and (lane.latest is None or lane.latest.on_clock)
            for lane in self.lanes
        )

    @property
    def zero_s(self) -> float:
        """When the radio that is furthest ahead took sample 0, by the monotonic clock."""
        planned_s = self._start.monotonic_s - self._start.index / self._rate_hz
        return min(lane.latest.zero_s if lane.latest else planned_s for lane in self.lanes)

    @property
    def _rate_hz(self) -> float:
        return self.lanes[0].link.description.rates_hz[0]

    def taken_by_now(self) -> int:
        """Every sample before this index was taken in the past."""
        return min(lane.latest.stop if lane.latest else self._start.index for lane in self.lanes)

    def taken_after(self, delay_s: float) -> int:
        """Every sample from this index on will be taken at least `delay_s` from now."""
        delay_s += max(lane.link.description.latency_s for lane in self.lanes)
        return round((time.monotonic() + delay_s - self.zero_s) * self._rate_hz)

    def align(self) -> int | None:
        """The first index that all radios have at hand."""
        while all(lane.chunks for lane in self.lanes):
            self._next = max(self._next, *(lane.chunks[0].start for lane in self.lanes))
            if not self._discard():
                return self._next
        return None

    def _discard(self) -> bool:
        """Release the chunks that have been passed. Returns whether there were any."""
        passed = False
        for lane in self.lanes:
            while lane.chunks:
                chunk = lane.chunks[0]
                if chunk is not lane.noted and len(self.notes) < NOTES_LIMIT:
                    self.notes += [f"{lane.link.name}: {note}." for note in chunk.notes]
                lane.noted = chunk
                if chunk.stop > self._next:
                    break
                assert lane.link.ring is not None
                lane.link.ring.released = chunk.position + chunk.stop - chunk.start
                lane.chunks.popleft()
                passed = True
        return passed

    def take(self, limit: int | None) -> Piece:
        """Copy the samples from where `align` said, up to the index `limit` at most."""
        start = self._next
        stop = min(lane.chunks[0].stop for lane in self.lanes)
        self._next = stop = stop if limit is None else min(stop, limit)
        dtype = np.float32 if self._integer_scale is None else np.int16
        samples = np.empty((self._channels, stop - start, 2), dtype)
        samples[self._unconnected] = 0
        clipped: list[int] = []
        for lane in self.lanes:
            chunk, ring = lane.chunks[0], lane.link.ring
            assert ring is not None
            for channel, row in enumerate(lane.rows):
                ring.copy(channel, chunk.position + start - chunk.start, samples[row])
                if self._integer_scale is None and lane.link.description.full_scale != 1:
                    samples[row] /= lane.link.description.full_scale
            clipped += [lane.rows[channel] for channel in chunk.clipped]
        whole: Samples = samples.view(np.complex64)[..., 0] if dtype == np.float32 else samples
        whole.flags.writeable = False
        return Piece(start, whole, self._integer_scale or 1.0, tuple(sorted(clipped)))
