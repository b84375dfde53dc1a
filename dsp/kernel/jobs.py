"""What both of the kernel's methods share: the layout of a job, and the threads that work on it.

Numba's own parallel loops would end the process if two threads entered them at once, and give
each thread a fixed share even when its core is busy with the window. So the workers of a plain
pool claim chunks of a job atomically, outside the GIL, and sleep between jobs.
"""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from dsp.arrays import Ints, Singles
from dsp.kernel.simd import LINE

OVERREAD = 64
"""The loops read whole vectors, and so up to this many samples more than they need."""

_local = threading.local()


class Layout(NamedTuple):
    """How the loops read a tile. `stride` and `row` are bytes to the next sample and channel."""

    channels: int
    stride: int
    int16: bool
    scale: float
    interleaved: bool
    """If so, each tile is transposed first, and `row` is that of the transposed tile."""
    row: int
    longest: int
    """The samples from a tile's first output back to the earliest input that it needs."""
    spread: int


class Storage(NamedTuple):
    """How samples lie in memory. `row` and `stride` are bytes to the next channel and sample."""

    channels: int
    row: int
    stride: int
    int16: bool
    scale: float
    dc: bytes = b""
    """Each channel's DC offset after scaling, as complex64. Empty if there are none."""

    def dc_counts(self, channel: Ints) -> Singles:
        """(channel, I/Q): what to subtract from these channels' samples before they are scaled."""
        dc = np.frombuffer(self.dc or bytes(8 * self.channels), np.float32).reshape(-1, 2)
        return dc[channel] / np.float32(self.scale)

    @property
    def item(self) -> int:
        return 4 if self.int16 else 8

    @property
    def interleaved(self) -> bool:
        return self.stride != self.item

    def lay_out(self, tile: int, channel: Ints, back: Ints) -> tuple[Layout, Ints]:
        """Plan to read `tile` samples of each `channel`, from `back` samples before the output.

        The offsets that come with the layout are in bytes from the earliest of those samples.
        """
        row, longest, spread = self.row, int(back.max()), int(np.ptp(back))
        if self.interleaved:
            # An odd number of cache lines, or the rows would all fall into a few of its sets.
            row = ((tile + spread) * self.item // LINE + 2 | 1) * LINE
        given = self.channels, self.stride, self.int16, self.scale, self.interleaved
        layout = Layout(*given, row, longest, spread)
        return layout, channel * row + (longest - back) * self.item


class Job(NamedTuple):
    """The outputs to form. The workers share it as an array, in this order."""

    claimed: int = 0
    """The chunks that workers have taken so far."""
    source: int = 0
    """The address of channel 0 at the first output's instant."""
    out: int = 0
    out_row: int = 0
    length: int = 0
    start: int = 0
    """The first output's index in the stream."""


class KernelPass(Protocol):
    beams: slice
    behind: int
    ahead: int
    margin: int
    """The inputs that it reads on either side, beyond those on which its outputs depend."""
    chunk: int
    """About as many outputs as a worker claims at a time."""

    def worker(self, storage: Storage) -> Callable[[Ints], None]:
        """A function that works on a `Job` until all its chunks are claimed."""


def scratch(size: int) -> int:
    """The address of this thread's work space, which stays in its cache from call to call."""
    if len(getattr(_local, "scratch", ())) < size + LINE:
        _local.scratch = np.zeros(size + LINE, np.uint8)
    return -(-int(_local.scratch.ctypes.data) // LINE) * LINE


class Load:
    """Tells whether the process has lately been busy enough to wake the workers.

    Waking them for every block adds a sixth to the CPU time of a stream that one core can follow.
    """

    _BUSY_CORES, _WINDOW_S = 1 / 3, 0.25

    def __init__(self) -> None:
        self._since_s, self._cpu_s, self._busy = time.monotonic(), time.process_time(), True

    def is_high(self) -> bool:
        if (passed_s := time.monotonic() - self._since_s) > self._WINDOW_S:
            cpu_s = time.process_time()
            self._busy = cpu_s - self._cpu_s > self._BUSY_CORES * passed_s
            self._since_s, self._cpu_s = self._since_s + passed_s, cpu_s
        return self._busy


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(threads, "kernel")


def run_shared(
    work: Callable[[], None], threads: int, chunks: int, meanwhile: Callable[[], None] | None
) -> None:
    """Call `work` in up to `threads` threads. This thread calls `meanwhile` before it joins in.

    One call of `work` must suffice. Nothing returns or raises while a worker is still inside it.
    """
    futures = [_pool(os.getpid(), threads).submit(work) for _ in range(min(threads, chunks) - 1)]
    try:
        if meanwhile:
            meanwhile()
        work()
    finally:
        started = [future for future in futures if not future.cancel()]
        if started:
            wait(started)
    for future in started:
        future.result()
