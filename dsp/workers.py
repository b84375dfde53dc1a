"""The threads that share the kernel's work.

Numba's own parallel loops would end the process if two threads entered them at once, and give
each thread a fixed share even when its core is busy with the window. So the workers of a plain
pool claim chunks of a job atomically, outside the GIL, and sleep between jobs.
"""

import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from pathlib import Path


def _cpu_cgroups(proc: Path) -> Iterator[Path]:
    """The folders of a process's control groups that may limit its CPU time, and those above."""
    entries = (line.split(":", 2) for line in (proc / "cgroup").read_text().splitlines())
    groups = {name: Path(path) for _, names, path in entries for name in names.split(",")}
    for line in (proc / "mountinfo").read_text().splitlines():
        fields = line.split()
        root, mount, kind, options = fields[3], fields[4], fields[-3], fields[-1].split(",")
        if kind == "cgroup2" or (kind == "cgroup" and "cpu" in options):
            group = groups.get("" if kind == "cgroup2" else "cpu", Path(root))
            below = group.relative_to(root) if group.is_relative_to(root) else Path()
            yield from (mount / folder for folder in (below, *below.parents))


@cache
def cpu_quota(proc: Path = Path("/proc/self")) -> float:
    """The cores' worth of CPU time that cgroups v1 and v2 allow, or infinity."""
    quota = math.inf
    with suppress(OSError, ValueError, IndexError):
        for folder in _cpu_cgroups(proc):
            for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
                with suppress(OSError, ValueError):  # no limit is written as "max", or as −1
                    text = " ".join((folder / name).read_text() for name in names)
                    allowed_us, period_us = map(int, text.split())
                    if allowed_us > 0:
                        quota = min(quota, allowed_us / period_us)
    return quota


def available_threads() -> int:
    """The cores that this process may use, by its affinity and its CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, cpu_quota()))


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
