"""The CPU time and the memory that this process and all those below it take."""

import sys
import time
from contextlib import suppress

import psutil


def _cpu_s(process: psutil.Process) -> float:
    if sys.platform == "linux":
        # The process's own clock. psutil counts in steps of 10 ms, more than a radio may take.
        return time.clock_gettime(~process.pid << 3 | 2)
    return float(sum(process.cpu_times()[:2]))


def children_cpu_s() -> dict[int, float]:
    """The CPU time so far of each process below this one, by its ID."""
    times = {}
    for child in psutil.Process().children(recursive=True):
        with suppress(OSError, psutil.Error):  # it has just ended
            times[child.pid] = _cpu_s(child)
    return times


def memory_bytes() -> int:
    """Of this process and all below it. On Linux, pages that they share count once."""
    total = 0
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        with suppress(OSError, psutil.Error):
            used = process.memory_full_info()
            total += getattr(used, "pss", used.uss)
    return total
