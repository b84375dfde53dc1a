"""Merges the radios' chunks into blocks that have every channel, and their runs into one stream.

Indices here are the group's. Only those of the finished blocks count from the first sample.
"""

import select
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dsp.arrays import Samples
from dsp.notices import Notice, warning
from hardware.radios.clipping import clipped_channels
from hardware.radios.group import RadioGroup
from hardware.radios.process import RadioProcess
from hardware.radios.radio import Start, shared_full_scale
from hardware.radios.reports import Chunk, RunEnd
from hardware.radios.ring import RingReader
from hardware.runtime.link import wait_for_any
from hardware.source import Block, Mark, StreamInfo, Tuning

_MOST_NOTICES = 20
_STALL_CHECK_S = 0.1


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
        self._common = start.index
        """The radios' first chunks all reach to this index."""
        self._common_gaps, self._checked_s = 0, 0.0
        self._by_file = {queue.radio.reports.fileno(): queue for queue in self.queues}
        self._poll = select.poll()
        for file in self._by_file:
            self._poll.register(file, select.POLLIN)
        self._rate_hz = radios[0].description.rates_hz[0]
        rows = [row for radio in radios for row in radio.rows]
        self._unconnected = sorted(set(range(channels)).difference(rows))
        full_scale = shared_full_scale([radio.description for radio in radios])
        self._full_scale = full_scale or 1.0
        self._dtype = "float32" if full_scale is None else "int16"
        # Whether the ring's rows are the station's channels just as a block has them.
        in_order = rows == [*range(len(rows))] and ring.channels == channels
        self._in_place = in_order and all(
            (each.dtype, each.full_scale) == (self._dtype, full_scale or 1)
            for each in (radio.description for radio in radios)
        )

    @property
    def waiting(self) -> list[RadioQueue]:
        """The radios that hold up the next block."""
        return [queue for queue in self.queues if not queue.chunks]

    def receive(self) -> None:
        """Take in what the radios have reported, without waiting."""
        for file, _ in self._poll.poll(0):
            if (queue := self._by_file[file]).end is None:
                self._receive(queue)
        if (now_s := time.monotonic()) > self._checked_s + _STALL_CHECK_S:
            self._checked_s = now_s
            for queue in self.waiting:
                self._check_stall(queue, now_s)

    def _receive(self, queue: RadioQueue) -> None:
        try:
            reports = queue.radio.reports.arrived()
        except EOFError:
            fault = warning("controls_failed", "it does not follow its controls.")
            if not queue.radio.broken:
                fault = warning("driver_crashed", f"{queue.radio.exit_reason()}.")
            reports = [RunEnd(self.start.run, fault, reopen=True)]
        for report in reports:
            if report.run != self.start.run:
                continue
            if isinstance(report, RunEnd):
                queue.end = report
            else:
                queue.chunks.append(report)
                queue.latest, queue.empty_since_s = report, None

    def _check_stall(self, queue: RadioQueue, now_s: float) -> None:
        """Time a silence from when it was first met, since the program itself may have paused."""
        if queue.end is not None:
            return
        silent_s = now_s - queue.latest.arrived_s if queue.latest else 0.0
        if silent_s * self._rate_hz > self._ring.layout.capacity / 4:
            # It will go on far ahead, perhaps at the place of a block that is still lent.
            self._ring.release_now(self._next)
        if queue.empty_since_s is None:
            queue.empty_since_s = max(now_s, self.start.monotonic_s)
        description, timeout_s = queue.radio.description, queue.radio.source.timeout_s
        usual_s = description.latency_s + 2 * self.start.block_samples / description.rates_hz[0]
        if now_s - queue.empty_since_s > timeout_s + usual_s:
            fault = warning("radio_stalled", f"it stalled, and sent nothing for {timeout_s:g} s.")
            queue.end = RunEnd(self.start.run, fault, reopen=True)

    def wait(self, timeout_s: float) -> None:
        """Until the radio that is likely to be the last sends something.

        To wake for each radio in turn would cost more than to form a beam of them all.
        """
        if waiting := self.waiting:
            last = max(waiting, key=lambda queue: queue.latest.arrived_s if queue.latest else 0.0)
            wait_for_any([last.radio.reports], timeout_s)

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

    def taken_by_now(self) -> int:
        """Every sample before this index was taken in the past."""
        return min(queue.latest.stop if queue.latest else self.start.index for queue in self.queues)

    def taken_after(self, delay_s: float) -> int:
        """Every sample from this index on will be taken at least `delay_s` from now."""
        delay_s += max(queue.radio.description.latency_s for queue in self.queues)
        return round((time.monotonic() + delay_s - self.zero_s) * self._rate_hz)

    def align(self) -> int | None:
        """The first index that all radios have at hand."""
        while self._next >= self._common:
            self._discard()
            if self.waiting:
                break
            firsts = [queue.chunks[0] for queue in self.queues]
            self._next = max(self._next, *(chunk.start for chunk in firsts))
            self._common = min(chunk.stop for chunk in firsts)
            self._common_gaps = sum(chunk.gaps for chunk in firsts)
        self._ring.release(self._next)
        return self._next if self._next < self._common else None

    def _discard(self) -> None:
        """Drop the chunks that have been passed, and keep the notices of those that are reached."""
        for queue in self.queues:
            while queue.chunks:
                chunk = queue.chunks[0]
                if chunk.notices and chunk is not queue.noted and len(self.notices) < _MOST_NOTICES:
                    self.notices += map(queue.radio.about, chunk.notices)
                    queue.noted = chunk
                if chunk.stop > self._next:
                    break
                queue.chunks.popleft()

    def take(self, limit: int | None, tuning: Tuning) -> Block:
        """The samples from where `align` said, up to the index `limit` at most."""
        start, size = self._next, self.start.block_samples
        stop = min(self._common, (start // size + 1) * size)
        self._next = stop = stop if limit is None else min(stop, limit)
        samples = None
        if self._in_place and stop - start == size:
            samples = self._ring.lend(start)
        if samples is None:
            samples = self._copy(start, stop)
            clipped = clipped_channels(samples, 0, stop - start, self._full_scale)
        else:
            first = self._ring.column(start)
            clipped = clipped_channels(self._ring.merged(), first, first + size, self._full_scale)
        whole: Samples = samples.view(np.complex64)[..., 0] if self._dtype == "float32" else samples
        whole.flags.writeable = False
        self.fresh, self.gaps = False, self._common_gaps
        marks = Mark.CLIPPED if clipped else Mark.NONE
        return Block(start, whole, tuning, 1 / self._full_scale, marks=marks, clipped=clipped)

    def _copy(self, start: int, stop: int) -> Samples:
        samples = np.empty((self._channels, stop - start, 2), self._dtype)
        samples[self._unconnected] = 0
        for radio, queue in enumerate(self.queues):
            for channel, row in enumerate(queue.radio.rows):
                self._ring.copy(radio, channel, start, samples[row])
                if self._dtype == "float32" and queue.radio.description.full_scale != 1:
                    samples[row] /= queue.radio.description.full_scale
        return samples


@dataclass
class _FlaggedSpan:
    marks: Mark
    start: int
    stop: int | None = None
    """None until it is known."""


class Changes:
    """What a retune, a change of gain or the noise source does to samples that are yet to come."""

    def __init__(self, stream: StreamInfo) -> None:
        self.stream = stream
        """With the tuning and the gains of the samples which the reader has reached."""
        self.steps: list[tuple[int, StreamInfo, Notice]] = []
        """From each index on the radios have those settings, and their phases may have moved."""
        self._spans: list[_FlaggedSpan] = []

    def begin(self, marks: Mark, index: int) -> None:
        self._spans.append(_FlaggedSpan(marks, index))

    def end(self, marks: Mark, index: int) -> None:
        for span in self._spans:
            if span.stop is None and span.marks in marks:
                span.stop = index

    def advance(self, index: int) -> tuple[Mark, list[Notice], int | None]:
        """The flags at `index`, a notice of each step taken, and the index of the next change."""
        self._spans = [span for span in self._spans if span.stop is None or span.stop > index]
        marks, taken = Mark.NONE, []
        while self.steps and self.steps[0][0] <= index:
            _, self.stream, notice = self.steps.pop(0)
            taken.append(notice)
        edges = [step[0] for step in self.steps]
        for span in self._spans:
            marks |= span.marks if span.start <= index else Mark.NONE
            edges += [span.start] if span.stop is None else [span.start, span.stop]
        return marks, taken, min((edge for edge in edges if edge > index), default=None)


class Sequencer:
    """Gives each block its index, flags and epoch. Not for two threads at once.

    The epoch goes up at every restart, retune and change of gain, and at every overflow that is
    not known to keep the channels' phases.
    """

    def __init__(self, group: RadioGroup, stream: StreamInfo) -> None:
        self.changes = Changes(stream)
        self.first: int | None = None
        self.next = 0
        self._group, self._epoch, self._countable = group, 0, True
        self._notices: list[Notice] = []

    def take(self, merger: Merger, index: int) -> Block:
        """The next block, which begins at the index where `merger` has aligned the radios."""
        marks, steps, limit = self.changes.advance(index)
        if merger.fresh:
            marks |= self._join_run(merger, index)
        assert self.first is not None
        gaps, block = merger.gaps, merger.take(limit, self.changes.stream.tuning)
        self._epoch += len(steps) + (merger.gaps != gaps and not self._group.gap_keeps_phases)
        notices, self._notices, merger.notices = (*self._notices, *steps, *merger.notices), [], []
        self.next = block.stop
        return replace(
            block,
            start=index - self.first,
            time_ns=self._group.time_ns(index),
            marks=marks | block.marks,
            epoch=self._epoch,
            notes=notices,
            gain_db=self.changes.stream.gain_db,
        )

    def _join_run(self, merger: Merger, index: int) -> Mark:
        """Account for what lies between the last block and this run's first."""
        if self.first is None:
            self.first = index
            if self._group.several and not merger.on_one_clock:
                self._epoch += 1
                if not self._group.switched:
                    text = "a radio gives no usable timestamps from a shared PPS, so nothing shows "
                    text += "that all started on the same sample. Calibrate."
                    self._notices.append(warning("start_unaligned", text))
            return Mark.NONE
        self._epoch += 1
        exact, lost = self._countable and merger.on_one_clock, f"{index - self.next:,} samples lost"
        how = f"realigned, {lost}" if exact else f"about {lost} by the computer's clock"
        self._notices.append(warning("radios_restarted", f"the radios stream again, {how}."))
        return Mark.NONE if exact else Mark.LOST

    def end_run(self, merger: Merger, faults: list[Notice]) -> None:
        """Keep what is still to be told for the first block of the next run."""
        if not merger.fresh:
            self._countable = merger.on_one_clock
        self._notices = [*dict.fromkeys([*self._notices, *merger.notices, *faults])][:_MOST_NOTICES]
