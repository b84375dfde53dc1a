"""The process of one radio. It carries out commands, and reads into the ring in a thread.

It is started for every radio and at every reopening, so it imports little.
"""

import os
import socket
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from threading import Event, Thread
from typing import Any

import numpy as np

from dsp.arrays import Samples
from dsp.errors import InputError, RunError
from dsp.notices import warning
from hardware.radios.indexer import SampleIndexer
from hardware.radios.radio import Chunk, Description, Radio, RunEnd, Start, StreamError
from hardware.radios.ring import RingLayout, RingWriter
from hardware.runtime.child import answer_questions
from hardware.runtime.link import Link

# Converters with fewer bits than their format stop a few counts short of its full scale.
_CLIP_SHARE = 0.99
_LIGHTEN = "Use fewer beams or channels, or a lower sample rate."


def clipped_channels(samples: Samples, full_scale: float) -> tuple[int, ...]:
    rows = samples.reshape(len(samples), -1)
    level = _CLIP_SHARE * full_scale
    with np.errstate():  # which restores the buffer size
        # numpy cuts strided rows into pieces of that size, and a whole row is a third faster.
        np.setbufsize(min(-(-rows.shape[1] // 16) * 16, 1 << 20))
        clipped = (rows.max(axis=1) >= level) | (rows.min(axis=1) <= -level)
    return tuple(np.flatnonzero(clipped).tolist())


def conjugate(samples: Samples, clipped: tuple[int, ...]) -> None:
    """Turn the spectrum of (channel, sample, I/Q) over, in place."""
    if samples.dtype.kind == "i":
        # The most negative integer is its own negative.
        for channel in clipped:
            np.maximum(samples[channel], -np.iinfo(samples.dtype).max, out=samples[channel])
    rows = samples.reshape(len(samples), -1)
    # A whole row of signs vectorises, which negating every other value does not.
    rows *= np.tile(np.array([1, -1], samples.dtype), samples.shape[1])


class ReadLoop:
    """One run: from a start until `stopping` is set or the stream breaks."""

    def __init__(
        self,
        radio: Radio,
        ring: RingWriter,
        start: Start,
        send: Callable[[Chunk | RunEnd], None],
        *,
        timestamps: bool,
    ) -> None:
        self._radio, self._ring, self._start, self._send = radio, ring, start, send
        self._scratch = np.empty_like(ring.samples[:, : start.block_samples], order="C")
        self._unreleased: deque[Chunk] = deque()
        # The samples that are in the ring but not yet sent, and the gaps before them.
        self._index, self._unsent, self._gaps = start.index, 0, 0
        self._dropped = 0
        self.indexer = SampleIndexer(radio.description, start, timestamps=timestamps)
        self.stopping = Event()

    def run(self) -> None:
        start, fault, reopen, late = self._start, None, False, False
        try:
            if start.clock_ns is None or not self._radio.start_at(start.clock_ns):
                self.stopping.wait(start.monotonic_s - time.monotonic())
                self._radio.start()
            else:
                late = time.monotonic() > start.monotonic_s
            try:
                while not self.stopping.is_set():
                    self._step()
            finally:
                if self.indexer.confirmed:
                    self._flush(self._unsent)
        except StreamError as error:
            fault, reopen = error.notice, error.reopen
        except Exception as error:
            fault, reopen = warning("driver_failed", f"the driver failed: {error}."), True
        late &= not reopen and self.indexer.next == start.index
        self._send(RunEnd(start.run, fault, reopen, late))

    def _room(self, index: int) -> int:
        """The samples from `index` on that may be written without overwriting any in use."""
        ring, unreleased = self._ring, self._unreleased
        while unreleased and unreleased[0].stop <= ring.released:
            unreleased.popleft()
        oldest = unreleased[0].start if unreleased else self._index if self._unsent else index
        return oldest + ring.layout.capacity - index

    def _step(self) -> None:
        ring, block, indexer = self._ring, self._start.block_samples, self.indexer
        expected, limit = indexer.next, block - indexer.next % block
        # Once full, wait for real room, so that a slow program sees few gaps and not many.
        if self._room(expected) < (ring.layout.capacity // 4 if self._dropped else limit):
            self._drop()
            return
        if self._dropped:
            text = f"the program fell behind, {self._dropped:,} samples lost. {_LIGHTEN}"
            indexer.notices.append(warning("fell_behind", text))
            self._dropped = 0

        column, notices = ring.column(expected), len(indexer.notices)
        read = self._radio.read(ring.samples, column, limit)
        index = indexer.place(read, time.monotonic())
        if index != expected:
            self._flush(self._unsent, notices)
            if self._room(index) < read.samples:
                self._dropped += read.samples
                return
            self._move(ring.samples[:, column : column + read.samples].copy(), index)
        if not self._unsent:
            self._index, self._gaps = index, indexer.gaps
        self._unsent += read.samples
        if indexer.confirmed:
            # Chunks end at the same indices in every radio, so that merging does not split them.
            self._flush(self._unsent - (indexer.next % block if read.samples else 0))

    def _move(self, samples: Samples, index: int) -> None:
        """Put samples where they belong, after their timestamp has shown a gap before them."""
        for start, stop, column in self._places(index, samples.shape[1]):
            part = samples[:, start - index : stop - index]
            self._ring.samples[:, column : column + stop - start] = part

    def _places(self, index: int, count: int) -> Iterator[tuple[int, int, int]]:
        """Cut a range of indices at the ends of blocks, into (start, stop, column in the ring)."""
        block, stop = self._start.block_samples, index + count
        while index < stop:
            end = min(stop, (index // block + 1) * block)
            yield index, end, self._ring.column(index)
            index = end

    def _drop(self) -> None:
        """Keep the radio drained while the ring is full, so that the loss can be counted."""
        self._flush(self._unsent)
        if self.indexer.ahead_of_time(time.monotonic()):
            self.stopping.wait(0.005)
            return
        read = self._radio.read(self._scratch, 0, self._start.block_samples)
        self.indexer.place(read, time.monotonic())
        self._dropped += read.samples

    def _flush(self, count: int, notices: int | None = None) -> None:
        """Send `count` of the unsent samples, with the first `notices` notices or all of them."""
        indexer = self.indexer
        for start, stop, column in self._places(self._index, count):
            samples = self._ring.samples[:, column : column + stop - start]
            clipped = clipped_channels(samples, self._radio.description.full_scale)
            if self._start.inverted:
                conjugate(samples, clipped)
            chunk = Chunk(
                run=self._start.run,
                start=start,
                stop=stop,
                zero_s=indexer.zero_s,
                on_clock=indexer.on_clock,
                gaps=self._gaps,
                clipped=clipped,
                notices=tuple(indexer.notices[:notices]),
            )
            del indexer.notices[:notices]
            notices = 0
            self._index, self._unsent = stop, self._unsent - (stop - start)
            self._unreleased.append(chunk)
            self._send(chunk)


class Worker:
    """Its public methods, and those of its radio, are what the program may ask for."""

    radio: Radio

    def __init__(self, events: Link, ring_file: int) -> None:
        self._events, self._ring_file = events, ring_file
        self._ring: RingWriter | None = None
        self._running: tuple[ReadLoop, Thread] | None = None

    def open(self, settings: Any, rate_hz: float) -> Description:
        if settings.kind == "soapy":
            from hardware.radios.soapy.adapter import SoapyRadio

            self.radio = SoapyRadio(settings, rate_hz)
        else:
            from hardware.radios.iio.adapter import IioRadio

            self.radio = IioRadio(settings, rate_hz)
        self._timestamps = self.radio.description.timestamps
        return self.radio.description

    def prepare(self, layout: RingLayout, radio: int) -> None:
        if self._ring is None:
            self._ring = RingWriter(self._ring_file, layout, radio)
        self.radio.prepare()

    def start(self, start: Start) -> None:
        assert self._ring is not None
        run = ReadLoop(
            self.radio, self._ring, start, self._events.send, timestamps=self._timestamps
        )
        self._running = run, Thread(target=run.run, daemon=True)
        self._running[1].start()

    def stop(self) -> None:
        if self._running is not None:
            (run, thread), self._running = self._running, None
            run.stopping.set()
            thread.join()
            self._timestamps &= not run.indexer.timestamps_stuck
            self.radio.stop()


def _dispatch(worker: Worker, name: str, *arguments: Any) -> Any:
    try:
        if name in ("tune", "set_gain") and worker.radio.stops_to_change:
            worker.stop()
        return getattr(worker if hasattr(worker, name) else worker.radio, name)(*arguments)
    except (InputError, RunError) as error:
        return error
    # pyadi-iio raises bare Exceptions.
    except Exception as error:
        text = f"the driver failed: {error}. Check the radio's power and its link."
        return RunError(text, code="driver_failed")


def main(link: Link, events_file: int, ring_file: int) -> None:
    call = partial(_dispatch, Worker(Link(socket.socket(fileno=events_file)), ring_file))
    answer_questions(link, call)
    call("switch_noise", False)
    call("stop")
    call("close")
    # Drivers' own threads and exit handlers are a known place to hang.
    os._exit(0)
