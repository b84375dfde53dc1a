"""The shared memory through which samples pass from the radios' processes to the program.

It has a row for each channel of each radio, cut into slots of one block. The sample with index i
lies in the slot that a shared table names for block i // block_samples, modulo the ring's length.
So the same instant lies in the same column in all radios, and a whole slot is already a merged
block, which the program lends out without a copy.

Each place of the table normally names the slot of its own number, so a radio can fill several
blocks with one read. If a lent block is kept for long, a spare slot is named in its place, and its
own slot comes back a lap after the last array that shows it is gone.
"""

import mmap
import os
import sys
import tempfile
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from dsp.arrays import Samples

# Rows of whole pages would all fall into a few sets of the cache.
_ROW_PADDING_SAMPLES = 272
# A lent block that is still in use this many blocks later is replaced with a spare.
_HELD_BLOCKS = 2
_MADV_POPULATE_READ = 22


def anonymous_file() -> int:
    """A file that has no name, so that not even SIGKILL leaves it behind.

    A memfd does not count against /dev/shm, of which containers have as little as 64 MB.
    """
    if hasattr(os, "memfd_create"):
        return os.memfd_create("luneburg")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


@dataclass(frozen=True)
class RingLayout:
    block_samples: int
    blocks: int
    spares: int
    radios: tuple[tuple[int, str], ...]
    """The channels of each radio, and the type of its I and Q. Rows without a writer hold zeros."""

    @property
    def capacity(self) -> int:
        return self.blocks * self.block_samples

    @property
    def columns(self) -> int:
        return (self.blocks + self.spares) * self.block_samples + _ROW_PADDING_SAMPLES

    @property
    def edges(self) -> list[int]:
        """The byte at which each radio's rows begin, after the header, and the end of the last."""
        header = -(-8 * (1 + self.blocks) // mmap.PAGESIZE) * mmap.PAGESIZE
        sizes = (2 * np.dtype(dtype).itemsize * n * self.columns for n, dtype in self.radios)
        return list(accumulate(sizes, initial=header))


def _map(file: int, start: int, stop: int) -> mmap.mmap:
    return mmap.mmap(file, stop - start, offset=start)


def _touch(memory: mmap.mmap, start: int, size: int) -> None:
    """Take these pages now, since page faults while it streams could overflow a radio."""
    first = start - start % mmap.PAGESIZE
    with suppress(OSError):  # Linux has this since 5.14
        if sys.platform == "linux":
            memory.madvise(_MADV_POPULATE_READ, first, start + size - first)
            return
    np.frombuffer(memory, np.uint8)[first : start + size : mmap.PAGESIZE].max()


def _touch_rows(memory: mmap.mmap, offset: int, rows: Samples, column: int, count: int) -> None:
    """`rows` begin at this offset of the memory."""
    row, sample, _ = rows.strides
    for channel in range(len(rows)):
        _touch(memory, offset + channel * row + column * sample, count * sample)


def _rows(memory: mmap.mmap, offset: int, layout: RingLayout, channels: int, dtype: str) -> Samples:
    return np.ndarray((channels, layout.columns, 2), dtype, memory, offset)


class _Header:
    def __init__(self, memory: mmap.mmap, layout: RingLayout) -> None:
        self.layout = layout
        words = memoryview(memory)[: 8 * (1 + layout.blocks)].cast("q")
        self._released, self._slots = words[:1], words[1:]

    def column(self, index: int) -> int:
        """Where the sample with this index lies in each row."""
        block, within = divmod(index, self.layout.block_samples)
        return self._slots[block % self.layout.blocks] * self.layout.block_samples + within


class RingWriter(_Header):
    """One radio's rows, in its own process. `samples` is (channel, column, I/Q)."""

    def __init__(self, file: int, layout: RingLayout, radio: int) -> None:
        edges = layout.edges
        os.ftruncate(file, edges[-1])
        super().__init__(_map(file, 0, edges[0]), layout)
        within = edges[radio] % mmap.ALLOCATIONGRANULARITY
        memory = _map(file, edges[radio] - within, edges[radio + 1])
        self.samples = _rows(memory, within, layout, *layout.radios[radio])
        _touch_rows(memory, within, self.samples, 0, layout.capacity)

    @property
    def released(self) -> int:
        """The program has no more need of the samples before this index."""
        return self._released[0]

    def stretch(self, index: int, count: int) -> tuple[int, int]:
        """The column of this index, and how many of `count` samples from there lie side by side."""
        size, blocks, slots = self.layout.block_samples, self.layout.blocks, self._slots
        block, within = divmod(index, size)
        first, together = slots[block % blocks], 1
        while together * size - within < count:
            if slots[(block + together) % blocks] != first + together:
                count = together * size - within
            together += 1
        return first * size + within, count

    def parts(self, index: int, count: int) -> Iterator[Samples]:
        """The places of `count` samples from this index on."""
        while count:
            column, together = self.stretch(index, count)
            yield self.samples[:, column : column + together]
            index, count = index + together, count - together


class RingReader(_Header):
    """The rows of all radios, in the program. The writers come first, and allocate in parallel."""

    def __init__(self, file: int, layout: RingLayout) -> None:
        self._edges = layout.edges
        self._memory = _map(file, 0, self._edges[-1])
        super().__init__(self._memory, layout)
        for place in range(layout.blocks):
            self._slots[place] = place
        self._free = set(range(layout.blocks, layout.blocks + layout.spares))
        """The slots that the table does not name and no array shows. Any thread may add one."""
        self._lent: deque[tuple[int, weakref.ref[Samples]]] = deque()
        """The index and the array of each lent block that is not yet released."""
        self._samples = [
            _rows(self._memory, edge, layout, *radio)
            for edge, radio in zip(self._edges, layout.radios, strict=False)
        ]
        for edge, rows in zip(self._edges, self._samples, strict=False):
            _touch_rows(self._memory, edge, rows, 0, layout.capacity)
        self._untouched = set(self._free)
        """The spares that have not been needed, and so take no memory."""
        self.channels = sum(channels for channels, _ in layout.radios)
        self.reset()

    def reset(self) -> None:
        """Prepare for a new run, while no radio writes."""
        self._take_all_back()
        self._released[0] = np.iinfo(np.int64).min

    def release_now(self, index: int) -> None:
        """Let the radios write over all samples before this index."""
        self._take_all_back()
        self._released[0] = index

    def release(self, index: int) -> None:
        """The same, but for the last blocks that were lent, which may yet come back in time."""
        lent, overdue = self._lent, index - _HELD_BLOCKS * self.layout.block_samples
        while lent and (lent[0][0] < overdue or lent[0][1]() is None):
            self._take_back(*lent.popleft())
        self._released[0] = lent[0][0] if lent else index

    def _take_all_back(self) -> None:
        while self._lent:
            self._take_back(*self._lent.popleft())

    def _take_back(self, index: int, array: "weakref.ref[Samples]") -> None:
        """As the block is not yet released, no radio can be writing to its place."""
        place = index // self.layout.block_samples % self.layout.blocks
        if (owner := array()) is None:
            self._free.add(self._slots[place])
        else:
            # `owner` keeps the slot from becoming free before another is chosen.
            weakref.finalize(owner, self._free.add, self._slots[place])
        self._slots[place] = slot = place if place in self._free else max(self._free.copy())
        self._free.remove(slot)
        if slot in self._untouched:
            self._untouched.remove(slot)
            size = self.layout.block_samples
            _touch_rows(self._memory, self._edges[0], self.merged(), slot * size, size)

    def copy(self, radio: int, channel: int, index: int, row: Samples) -> None:
        """Fill `row`, which is (sample, I/Q), from one channel within one block."""
        first = self.column(index)
        source = self._samples[radio][channel, first : first + len(row)]
        if row.dtype != source.dtype:
            row[...] = source
        else:
            # A memoryview copies without letting go of the GIL. Beside a busy Python thread,
            # winning it back would cost 5 ms for every channel.
            row.data.cast("B")[:] = source.data.cast("B")

    def merged(self) -> Samples:
        """The rows of all radios as one (channel, column, I/Q). They must have one type."""
        dtype = self.layout.radios[0][1]
        return _rows(self._memory, self._edges[0], self.layout, self.channels, dtype)

    def lend(self, index: int) -> Samples | None:
        """The block that begins at `index` in place, or None if no slot is spare.

        All radios must have sent the whole block.
        """
        if len(self._free) <= len(self._lent):
            return None
        layout, first = self.layout, self.column(index)
        # Every view of this array keeps it alive, since it is the last one before the memory.
        owner = self.merged()
        self._lent.append((index, weakref.ref(owner)))
        return owner[:, first : first + layout.block_samples]

    def close(self) -> None:
        """Give back the memory around the slots still lent, which would otherwise keep it all."""
        self._take_all_back()
        layout = self.layout
        lent = {*range(layout.blocks + layout.spares)} - {*self._slots, *self._free.copy()}
        if not lent or not hasattr(mmap, "MADV_REMOVE"):
            return
        sample, page = self._samples[0].strides[1], mmap.PAGESIZE
        size, start = layout.block_samples * sample, self._edges[0]
        rows = range(start, self._edges[-1], layout.columns * sample)
        for kept in (*(row + slot * size for row in rows for slot in sorted(lent)), rows.stop):
            low, high = -(-start // page) * page, kept // page * page
            if low < high:
                with suppress(OSError):
                    self._memory.madvise(mmap.MADV_REMOVE, low, high - low)
            start = kept + size
