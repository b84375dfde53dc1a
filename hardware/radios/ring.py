"""The shared memory through which one radio's samples pass from its process to the program."""

import mmap
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from dsp.arrays import Samples

_HEADER_BYTES = 64


def anonymous_file() -> int:
    """A file that has no name, so that not even SIGKILL leaves it behind.

    A memfd does not count against /dev/shm, of which containers have as little as 64 MB.
    """
    if hasattr(os, "memfd_create"):
        return os.memfd_create("luneburg")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


def available_memory_bytes() -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError, ValueError, IndexError):
        limits.append(
            1024 * int(Path("/proc/meminfo").read_text().split("Available:")[1].split()[0])
        )
    for container_limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", container_limit).read_text()))
    return min(limits)


class Ring:
    """`samples` is (channel, sample, I/Q). One process writes it, and one reads it."""

    def __init__(self, file: int, channels: int, capacity: int, dtype: str) -> None:
        self.capacity = capacity
        self._sample_bytes = 2 * np.dtype(dtype).itemsize
        size = _HEADER_BYTES + channels * capacity * self._sample_bytes
        if os.fstat(file).st_size < size:
            os.ftruncate(file, size)
        # Touch every page now: page faults during the first lap could overflow the radio.
        memory = mmap.mmap(file, size, flags=mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0))
        self._released = np.frombuffer(memory, np.int64, 1)
        self._bytes = memoryview(memory)[_HEADER_BYTES:]
        self.samples: Samples = np.frombuffer(self._bytes, dtype).reshape(channels, capacity, 2)

    @property
    def released(self) -> int:
        """The reader has no more need of the samples before this position."""
        return int(self._released[0])

    @released.setter
    def released(self, position: int) -> None:
        self._released[0] = position

    def copy(self, channel: int, position: int, row: Samples) -> None:
        """Fill `row`, which is (sample, I/Q), from one channel."""
        offset = position % self.capacity
        if row.dtype != self.samples.dtype:
            row[...] = self.samples[channel, offset : offset + len(row)]
            return
        # A memoryview copies without letting go of the GIL. Beside a busy Python thread,
        # winning it back would cost 5 ms for every channel.
        first = (channel * self.capacity + offset) * self._sample_bytes
        row.data.cast("B")[:] = self._bytes[first : first + row.nbytes]
