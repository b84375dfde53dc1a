"""The loop that reads one radio into its ring, in that radio's own process."""

import time
from collections.abc import Callable
from threading import Event

import numpy as np

from dsp.arrays import Samples
from hardware.radios.indexer import SampleIndexer
from hardware.radios.radio import Chunk, Radio, RunEnd, Start, StreamError
from hardware.radios.ring import Ring

# Converters with fewer bits than their format stop a few counts short of its full scale.
_CLIP_SHARE = 0.99


def clipped_channels(samples: Samples, full_scale: float) -> tuple[int, ...]:
    rows = samples.reshape(len(samples), -1)
    level = _CLIP_SHARE * full_scale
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


class Acquisition:
    """One run: from a start until `stopping` is set or the stream breaks."""

    def __init__(
        self,
        radio: Radio,
        ring: Ring,
        start: Start,
        send: Callable[[Chunk | RunEnd], None],
        *,
        timestamps: bool,
    ) -> None:
        self._radio, self._ring, self._start, self._send = radio, ring, start, send
        self._scratch = np.empty_like(ring.samples[:, : start.block_samples], order="C")
        self._position = 0
        self._unsent = 0
        self._index, self._gaps = start.index, 0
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
                    self._flush()
        except StreamError as error:
            fault, reopen = str(error), error.reopen
        except Exception as error:
            fault, reopen = f"the driver failed: {error}", True
        late &= not reopen and self.indexer.next == start.index
        self._send(RunEnd(start.run, fault, reopen, late))

    def _step(self) -> None:
        ring, block = self._ring, self._start.block_samples
        free = ring.capacity - (self._position + self._unsent - ring.released)
        # Once full, wait for real room, so that a slow program sees few gaps and not many.
        if free < (ring.capacity // 4 if self._dropped else block):
            self._drop()
            return
        if self._dropped:
            self.indexer.notes.append(
                f"the program fell behind, {self._dropped:,} samples lost. "
                "Use fewer beams or channels, or a lower sample rate"
            )
            self._dropped = 0

        offset = (self._position + self._unsent) % ring.capacity
        # Chunks end at the same indices in every radio, so that merging does not split them.
        limit = min(block - self.indexer.next % block, ring.capacity - offset)
        expected, notes = self.indexer.next, len(self.indexer.notes)
        read = self._radio.read(ring.samples, offset, limit)
        index = self.indexer.place(read, time.monotonic())
        whole = expected % block == 0 or offset == 0
        if self._unsent and (index != expected or (whole and read.samples)):
            self._flush(notes)
        if not self._unsent:
            self._index, self._gaps = index, self.indexer.gaps
        self._unsent += read.samples
        full = self._unsent >= block or read.samples == limit
        if self.indexer.confirmed and (full or not read.samples):
            self._flush()

    def _drop(self) -> None:
        """Keep the radio drained while the ring is full, so that the loss can be counted."""
        self._flush()
        if self.indexer.ahead_of_time(time.monotonic()):
            self.stopping.wait(0.005)
            return
        read = self._radio.read(self._scratch, 0, self._start.block_samples)
        self.indexer.place(read, time.monotonic())
        self._dropped += read.samples

    def _flush(self, notes: int | None = None) -> None:
        """Send the unsent samples, with the first `notes` notes or all of them."""
        if not self._unsent:
            return
        indexer, offset = self.indexer, self._position % self._ring.capacity
        samples = self._ring.samples[:, offset : offset + self._unsent]
        clipped = clipped_channels(samples, self._radio.description.full_scale)
        if self._start.inverted:
            conjugate(samples, clipped)
        self._send(
            Chunk(
                run=self._start.run,
                start=self._index,
                stop=self._index + self._unsent,
                position=self._position,
                zero_s=indexer.zero_s,
                on_clock=indexer.on_clock,
                gaps=self._gaps,
                clipped=clipped,
                notes=tuple(indexer.notes[:notes]),
            )
        )
        del indexer.notes[:notes]
        self._position += self._unsent
        self._unsent = 0
