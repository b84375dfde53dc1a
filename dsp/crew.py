"""The threads that share the kernel's work.

Numba's own parallel loops would end the process if two threads entered them at once, and give
each thread a fixed share even when its core is busy with the window.
"""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from queue import SimpleQueue

import numpy as np
from numba import types
from numpy.typing import NDArray

from dsp import simd
from dsp.jit import compiled

# A core that has gone to sleep can take a millisecond to wake, which is much of a block. So while
# blocks follow each other closely, a waiting thread first yields this many times: about 2 ms.
_YIELDS = 3000 if hasattr(os, "sched_yield") else 0
_CLOSELY_S = 0.002
_sched_yield = types.ExternalFunction("sched_yield", types.int32())


def available_threads() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@compiled
def _linger(counter: NDArray[np.int64], below: int, yields: int) -> None:
    """Stay awake, outside the GIL, while another thread has yet to raise the counter."""
    for _ in range(yields):
        if simd.fetch_add(counter.ctypes.data, 0) >= below:
            return
        _sched_yield()


class _Crew:
    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(max(available_threads() - 1, 3), "kernel")
        self._rounds = np.zeros(1, np.int64)
        self._ended_s = 0.0

    def share(self, work: Callable[[], None], others: int, meanwhile: Callable[[], None]) -> None:
        hurried = _YIELDS > 0 and time.monotonic() - self._ended_s < _CLOSELY_S
        next_round, ended = int(self._rounds[0]) + 2, np.zeros(1, np.int64)
        outcomes: SimpleQueue[BaseException | None] = SimpleQueue()

        def help_out() -> None:
            try:
                work()
                outcomes.put(None)
            except BaseException as error:
                outcomes.put(error)
            ended[0] += 1
            if hurried:
                _linger(self._rounds, next_round, _YIELDS)

        helpers = [self._pool.submit(help_out) for _ in range(others)]
        self._rounds[0] += 1
        try:
            meanwhile()
            work()
        finally:
            # One that has not begun would find nothing left to do.
            working = sum(not helper.cancel() for helper in helpers)
            if hurried:
                _linger(ended, working, _YIELDS)
            errors = [outcomes.get() for _ in range(working)]
            self._ended_s = time.monotonic()
        for error in filter(None, errors):
            raise error


@cache
def _crew(process: int) -> _Crew:
    """One for each process, since threads do not survive a fork."""
    return _Crew()


def share(work: Callable[[], None], threads: int, meanwhile: Callable[[], None]) -> None:
    """Call `work` in up to this many threads at once. This one calls `meanwhile` first."""
    if threads > 1:
        _crew(os.getpid()).share(work, threads - 1, meanwhile)
    else:
        meanwhile()
        work()
