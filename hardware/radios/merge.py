"""Merges the chunks of all radios into blocks in which every channel has every sample."""

import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dsp.arrays import Samples
from dsp.notices import Notice, warning
from hardware.radios.process import RadioProcess
from hardware.radios.radio import Chunk, RunEnd, Start, shared_full_scale
from hardware.radios.ring import RingReader
from hardware.runtime.link import wait_for_any
from hardware.source import Block, Mark, Tuning

NOTES_LIMIT = 20


@dataclass
class RadioQueue:
    """The chunks that one radio has sent in one run, and that are still to be merged."""

    radio: RadioProcess
    chunks: deque[Chunk] = field(default_factory=deque)
    latest: Chunk | None = None
    noted: Chunk | None = None
    end: RunEnd | None = None
    empty_since_s: float | None = None


class Merger:
    """One run of all radios. A sample that one radio lacks is dropped from all."""

    def __init__(
        self, radios: Sequence[RadioProcess], channels: int, start: Start, ring: RingReader
    ) -> None:
        self.queues, self.start = [RadioQueue(radio) for radio in radios], start
        self.notices: list[Notice] = []
        self.fresh = True
        """No block has been taken yet."""
        self.gaps = 0
        """How often any of the radios has dropped samples in this run, before the last block."""
        self._channels, self._ring, self._next = channels, ring, start.index
        rows = [row for radio in radios for row in radio.rows]
        self._unconnected = sorted(set(range(channels)).difference(rows))
        full_scale = shared_full_scale([radio.description for radio in radios])
        self._integer_scale = None if full_scale is None else 1 / full_scale
        self._dtype = "float32" if full_scale is None else "int16"
        # Whether the ring's rows are the station's channels just as a block has them.
        self._in_place = rows == [*range(channels)] and all(
            (each.dtype, each.full_scale) == (self._dtype, full_scale or 1)
            for each in (radio.description for radio in radios)
        )

    def receive(self) -> None:
        for queue in self.queues:
            if queue.end is not None:
                continue
            try:
                events = queue.radio.events.arrived()
            except EOFError:
                fault = warning("controls_failed", "it does not follow its controls.")
                if not queue.radio.broken:
                    fault = warning("driver_crashed", f"{queue.radio.exit_reason()}.")
                events = [RunEnd(self.start.run, fault, reopen=True)]
            for event in events:
                if event.run != self.start.run:
                    continue
                if isinstance(event, RunEnd):
                    queue.end = event
                else:
                    queue.chunks.append(event)
                    queue.latest, queue.empty_since_s = event, None
            self._check_stall(queue)

    def _check_stall(self, queue: RadioQueue) -> None:
        """Time a silence from when it was first met, since the program itself may have paused."""
        if queue.chunks or queue.end is not None:
            return
        now_s = time.monotonic()
        if queue.empty_since_s is None:
            queue.empty_since_s = max(now_s, self.start.monotonic_s)
        description, timeout_s = queue.radio.description, queue.radio.source.timeout_s
        usual_s = description.latency_s + 2 * self.start.block_samples / description.rates_hz[0]
        if now_s - queue.empty_since_s > timeout_s + usual_s:
            fault = warning("radio_stalled", f"it stalled, and sent nothing for {timeout_s:g} s.")
            queue.end = RunEnd(self.start.run, fault, reopen=True)

    def wait(self, timeout_s: float) -> None:
        """Until one of the radios that hold up the next block sends something."""
        wait_for_any((queue.radio.events for queue in self.queues if not queue.chunks), timeout_s)

    @property
    def ended(self) -> bool:
        return any(queue.end is not None and not queue.chunks for queue in self.queues)

    @property
    def on_one_clock(self) -> bool:
        """Every index so far came from a clock that the shared pulse has set."""
        return all(
            queue.radio.description.pps and (queue.latest is None or queue.latest.on_clock)
            for queue in self.queues
        )

    @property
    def zero_s(self) -> float:
        """When the radio that is furthest ahead took sample 0, by the monotonic clock."""
        planned_s = self.start.monotonic_s - self.start.index / self._rate_hz
        return min(queue.latest.zero_s if queue.latest else planned_s for queue in self.queues)

    @property
    def _rate_hz(self) -> float:
        return self.queues[0].radio.description.rates_hz[0]

    def taken_by_now(self) -> int:
        """Every sample before this index was taken in the past."""
        return min(queue.latest.stop if queue.latest else self.start.index for queue in self.queues)

    def taken_after(self, delay_s: float) -> int:
        """Every sample from this index on will be taken at least `delay_s` from now."""
        delay_s += max(queue.radio.description.latency_s for queue in self.queues)
        return round((time.monotonic() + delay_s - self.zero_s) * self._rate_hz)

    def align(self) -> int | None:
        """The first index that all radios have at hand."""
        while all(queue.chunks for queue in self.queues):
            self._next = max(self._next, *(queue.chunks[0].start for queue in self.queues))
            if not self._discard():
                return self._next
        return None

    def _discard(self) -> bool:
        """Release the chunks that have been passed. Returns whether there were any."""
        passed = False
        for radio, queue in enumerate(self.queues):
            while queue.chunks:
                chunk = queue.chunks[0]
                if chunk is not queue.noted and len(self.notices) < NOTES_LIMIT:
                    self.notices += map(queue.radio.about, chunk.notices)
                queue.noted = chunk
                if chunk.stop > self._next:
                    break
                self._ring.release(radio, chunk.stop)
                queue.chunks.popleft()
                passed = True
        return passed

    def take(self, limit: int | None, tuning: Tuning) -> Block:
        """The samples from where `align` said, up to the index `limit` at most."""
        start = self._next
        stop = min(queue.chunks[0].stop for queue in self.queues)
        self._next = stop = stop if limit is None else min(stop, limit)
        samples = None
        if self._in_place and stop - start == self.start.block_samples:
            samples = self._ring.lend(start)
        if samples is None:
            samples = self._copy(start, stop)
        clipped = sorted(q.radio.rows[own] for q in self.queues for own in q.chunks[0].clipped)
        whole: Samples = samples.view(np.complex64)[..., 0] if self._dtype == "float32" else samples
        whole.flags.writeable = False
        self.fresh, self.gaps = False, sum(queue.chunks[0].gaps for queue in self.queues)
        marks, scale = Mark.CLIPPED if clipped else Mark.NONE, self._integer_scale or 1.0
        return Block(start, whole, tuning, scale, marks=marks, clipped=tuple(clipped))

    def _copy(self, start: int, stop: int) -> Samples:
        samples = np.empty((self._channels, stop - start, 2), self._dtype)
        samples[self._unconnected] = 0
        for radio, queue in enumerate(self.queues):
            for channel, row in enumerate(queue.radio.rows):
                self._ring.copy(radio, channel, start, samples[row])
                if self._integer_scale is None and queue.radio.description.full_scale != 1:
                    samples[row] /= queue.radio.description.full_scale
        return samples
