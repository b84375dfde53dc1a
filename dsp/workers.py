"""The threads that share the kernel's work.

Numba's own parallel loops would end the process if two threads entered them at once, and give
each thread a fixed share even when its core is busy with the window. A plain pool would pass the
GIL to and fro for every block, and a core that sleeps on it can take a millisecond to wake. So
jobs are posted on a board in memory, which helpers watch from compiled code for as long as blocks
follow each other closely.
"""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache

import numpy as np
from numba import types
from numpy.typing import NDArray

from dsp import simd
from dsp.jit import compiled_bare

Board = NDArray[np.int64]
# The number of the job that is open, or 0; the helpers that may be using its arrays; its next
# chunk; and from JOB on, its arguments.
_OPEN, _INSIDE, _TICKET, JOB = range(4)

_CLOSELY_S = 0.002
_PATIENCE = 3000
"""Yields before an idle helper leaves: about as long as _CLOSELY_S."""
_sched_yield = types.ExternalFunction("sched_yield", types.int32())


def available_threads() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@compiled_bare
def _add(board: Board, place: int, amount: int) -> int:
    before: int = simd.fetch_add(np.int64(board.ctypes.data) + 8 * place, amount)
    return before


@compiled_bare
def take_ticket(board: Board) -> int:
    return _add(board, _TICKET, 1)


@compiled_bare
def enter(board: Board, done: int, patience: int) -> int:
    """Wait for a job after `done`, and return its number, or 0. Call `leave` when it is done."""
    for _ in range(patience + 1):
        if _add(board, _OPEN, 0) > done:
            # Looked at again once counted in: the job may have been closed in between.
            _add(board, _INSIDE, 1)
            number = _add(board, _OPEN, 0)
            if number > done:
                return number
            leave(board)
        _sched_yield()
    return 0


@compiled_bare
def leave(board: Board) -> None:
    _add(board, _INSIDE, -1)


@compiled_bare
def _close(board: Board) -> None:
    _add(board, _OPEN, -_add(board, _OPEN, 0))
    while _add(board, _INSIDE, 0):
        _sched_yield()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(available_threads() + 2, "kernel")


class Crew:
    """Shares one kind of job. `work` does the job on a board; `serve` does each that comes."""

    def __init__(self, work: Callable[[Board], None], serve: Callable[[Board, int], None]) -> None:
        self._work, self._serve = work, serve
        self._board = np.zeros(16, np.int64)
        self._helpers: list[Future[None]] = []
        self._in_use = threading.Lock()
        self._jobs, self._ended_s = 0, 0.0

    def do(self, job: tuple[int, ...], threads: int, meanwhile: Callable[[], None]) -> None:
        """Return once no thread uses the job's memory. This one calls `meanwhile` first."""
        shared = threads > 1 and self._in_use.acquire(blocking=False)
        board = self._board if shared else np.zeros_like(self._board)
        try:
            board[_TICKET], board[JOB : JOB + len(job)] = 0, job
            if shared:
                self._jobs += 1
                _add(board, _OPEN, self._jobs)
                self._call_helpers(threads - 1)
            meanwhile()
            self._work(board)
        finally:
            if shared:
                _close(board)
                self._ended_s = time.monotonic()
                self._in_use.release()

    def warm_up(self) -> None:
        """Compile or load all that `do` may call, with a board that holds no job."""
        board = np.zeros_like(self._board)
        self._work(board)
        self._serve(board, 0)
        _add(board, _OPEN, 0)
        _close(board)

    def _call_helpers(self, count: int) -> None:
        patience = _PATIENCE if time.monotonic() - self._ended_s < _CLOSELY_S else 0
        self._helpers = [helper for helper in self._helpers if not helper.done()]
        for _ in range(count - len(self._helpers)):
            self._helpers.append(_pool(os.getpid()).submit(self._serve, self._board, patience))
