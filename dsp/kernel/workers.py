"""The threads that share the kernel's work.

Numba's own parallel loops would end the process if two threads entered them at once, and give
each thread a fixed share even when its core is busy with the window. So the workers of a plain
pool claim chunks of a job atomically, outside the GIL, and sleep between jobs.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache

from dsp.resources import available_threads


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(available_threads(), "kernel")


def run_shared(
    work: Callable[[], None], threads: int, meanwhile: Callable[[], None] | None
) -> None:
    """Call `work` in up to `threads` threads. This thread calls `meanwhile` before it joins in.

    One call of `work` must suffice. Nothing returns or raises while a worker is still inside it.
    """
    futures = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    try:
        if meanwhile:
            meanwhile()
        work()
    finally:
        started = [future for future in futures if not future.cancel()]
        wait(started)
    for future in started:
        future.result()
