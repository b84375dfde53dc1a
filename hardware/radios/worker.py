"""The process of one radio. It carries out commands, and reads into the ring in a thread.

It is forked for every radio and at every reopening. With many radios it wakes to cold caches, where
Python runs several times slower than usual. So it wakes as seldom as its driver allows, and does
little for each read.
"""

import socket
import time
from collections import deque
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from threading import Event, Thread
from typing import Any

import numpy as np

from dsp.arrays import Samples
from dsp.errors import InputError, RunError
from dsp.notices import warning
from hardware.radios.iio.adapter import IioRadio, load_driver
from hardware.radios.indexer import SampleIndexer
from hardware.radios.radio import Description, Radio, Read, Start, StreamError
from hardware.radios.reports import RECORD, Chunk, RunEnd, encoded
from hardware.radios.ring import RingLayout, RingWriter
from hardware.radios.soapy.adapter import SoapyRadio
from hardware.radios.soapy.library import library
from hardware.runtime.child import answer_questions
from hardware.runtime.link import Link

# The rate of the samples is checked about this often.
_CHECK_S = 0.5
_LIGHTEN = "Use fewer beams or channels, or a lower sample rate."


def conjugate(samples: Samples) -> None:
    """Turn the spectrum of (channel, sample, I/Q) over, in place."""
    rows = samples.reshape(len(samples), -1)
    if samples.dtype.kind == "i":
        # The most negative integer is its own negative.
        np.maximum(rows, -np.iinfo(samples.dtype).max, out=rows)
    # A whole row of signs vectorises, which negating every other value does not.
    rows *= np.tile(np.array([1, -1], samples.dtype), samples.shape[1])


class ReadLoop:
    """One run: from a start until `stopping` is set or the stream breaks."""

    def __init__(
        self,
        radio: Radio,
        ring: RingWriter,
        start: Start,
        send: Callable[[bytes], object],
        *,
        timestamps: bool,
    ) -> None:
        self._radio, self._ring, self._start, self._send = radio, ring, start, send
        self._scratch = np.empty_like(ring.samples[:, : start.block_samples], order="C")
        self._unreleased: deque[tuple[int, int]] = deque()
        """The start and the stop of the chunks that the program may still need."""
        self._capacity, description = ring.layout.capacity, radio.description
        # A whole buffer of the driver is taken in one read, even if it spans several blocks.
        self._buffer = round(description.latency_s * description.rates_hz[0])
        self._patience_s = 1.5 * description.latency_s
        """After a longer silence, part of a block is sent. A read may time out before that."""
        self._unchecked = round(_CHECK_S * description.rates_hz[0])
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
        with suppress(OSError):  # the program has hung up
            self._send(encoded(RunEnd(start.run, fault, reopen, late)))

    def _room(self, index: int) -> int:
        """The samples from `index` on that may be written without overwriting any in use."""
        released, unreleased = self._ring.released, self._unreleased
        while unreleased and unreleased[0][1] <= released:
            unreleased.popleft()
        if unreleased:
            return max(unreleased[0][0], released) + self._capacity - index
        return (self._index if self._unsent else index) + self._capacity - index

    def _step(self) -> None:
        ring, block, indexer = self._ring, self._start.block_samples, self.indexer
        room, wanted = self._room(indexer.next), block - indexer.next % block
        # Once full, wait for real room, so that a slow program sees few gaps and not many.
        if room < (self._capacity // 4 if self._dropped else wanted):
            self._drop()
            return
        if self._dropped:
            text = f"the program fell behind, {self._dropped:,} samples lost. {_LIGHTEN}"
            indexer.notices.append(warning("fell_behind", text))
            self._dropped = 0

        room = min(room, self._unchecked + 2 * (block + self._buffer))
        column, room = ring.stretch(indexer.next, room)
        shift = column - indexer.next
        read = self._read_plainly(shift, indexer.next + room)
        column = indexer.next + shift
        expected, notices = indexer.next, len(indexer.notices)
        index = indexer.place(read, now_s := time.monotonic())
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
            silent = not read.samples and now_s - indexer.arrived_s > self._patience_s
            self._flush(self._unsent - (0 if silent else indexer.next % block))

    def _read_plainly(self, shift: int, end: int) -> Read:
        """Read and send for as long as nothing happens. Returns the last read, still to be placed.

        The samples before the index `end` have room, each in the column `shift` past its index.
        """
        read_into, samples, indexer = self._radio.read, self._ring.samples, self.indexer
        block, buffer, stopping = self._start.block_samples, self._buffer, self.stopping.is_set
        if indexer.next == self._start.index:
            buffer = 0  # the first read is held back until the second bears out its timestamp
        check = indexer.next + self._unchecked
        while True:
            index = indexer.next
            wanted = block - index % block
            limit = wanted if wanted > buffer else buffer
            if limit >= end - index:
                return read_into(samples, index + shift, end - index)
            read = read_into(samples, index + shift, limit)
            if index >= check or stopping() or not indexer.follows(read):
                return read
            if not self._unsent:
                self._index, self._gaps = index, indexer.gaps
            self._unsent += read.samples
            if read.samples >= wanted:
                indexer.note_arrival(time.monotonic())
                self._flush(self._unsent - indexer.next % block)

    def _move(self, samples: Samples, index: int) -> None:
        """Put samples where they belong, after their timestamp has shown a gap before them."""
        for part in self._ring.parts(index, samples.shape[1]):
            part[...], samples = np.split(samples, [part.shape[1]], axis=1)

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
        if count <= 0:
            return
        indexer, first = self.indexer, self._index
        if self._start.inverted:
            for part in self._ring.parts(first, count):
                conjugate(part)
        self._index = stop = first + count
        self._unsent -= count
        self._unreleased.append((first, stop))
        run, zero_s, arrived_s = self._start.run, indexer.zero_s, indexer.arrived_s
        fields = run, first, stop, zero_s, arrived_s, indexer.on_clock, self._gaps
        if indexer.notices:
            self._send(encoded(Chunk(*fields, tuple(indexer.notices[:notices]))))
            del indexer.notices[:notices]
        else:
            self._send(RECORD.pack(*fields, 0))


class Worker:
    """Its public methods, and those of its radio, are what the program may ask for."""

    radio: Radio

    def __init__(self, reports: socket.socket, ring_file: int) -> None:
        self._reports, self._ring_file = reports, ring_file
        self._ring: RingWriter | None = None
        self._running: tuple[ReadLoop, Thread] | None = None

    def open(self, settings: Any, rate_hz: float) -> Description:
        self.radio = (SoapyRadio if settings.kind == "soapy" else IioRadio)(settings, rate_hz)
        self._timestamps = self.radio.description.timestamps
        return self.radio.description

    def allocate(self, layout: RingLayout, radio: int) -> None:
        if self._ring is None:
            self._ring = RingWriter(self._ring_file, layout, radio)

    def prepare(self, layout: RingLayout, radio: int) -> None:
        self.allocate(layout, radio)
        self.radio.prepare()

    def start(self, start: Start) -> None:
        assert self._ring is not None
        run = ReadLoop(
            self.radio, self._ring, start, self._reports.sendall, timestamps=self._timestamps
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


def preload(kinds: Collection[str]) -> None:
    """In the launcher: load the libraries, for all radios to share.

    Neither loads a driver or starts a thread before a radio is sought, and those would not survive
    a fork. A library that is missing is reported when its radio is opened.
    """
    for kind in kinds:
        with suppress(Exception):
            library() if kind == "soapy" else load_driver()


def main(link: Link, reports_file: int, ring_file: int) -> None:
    call = partial(_dispatch, Worker(socket.socket(fileno=reports_file), ring_file))
    answer_questions(link, call)
    call("switch_noise", False)
    call("stop")
    call("close")
