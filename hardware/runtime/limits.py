"""The cores and the memory that this process may use, which can be less than the computer has.

A container or a service manager limits them through control groups (cgroups), of version 1 or 2.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_PROC = Path("/proc")


def _cgroups(proc: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's groups under a controller, and of the groups above them."""
    with suppress(OSError, ValueError, IndexError):
        entries = (line.split(":", 2) for line in (proc / "self/cgroup").read_text().splitlines())
        groups = {name: Path(path) for _, names, path in entries for name in names.split(",")}
        for line in (proc / "self/mountinfo").read_text().splitlines():
            fields = line.split()
            root, mount, kind, options = fields[3], fields[4], fields[-3], fields[-1].split(",")
            if kind == "cgroup2" or (kind == "cgroup" and controller in options):
                group = groups.get("" if kind == "cgroup2" else controller, Path(root))
                below = group.relative_to(root) if group.is_relative_to(root) else Path()
                yield from (mount / folder for folder in (below, *below.parents))


@cache
def cpu_quota(proc: Path = _PROC) -> float:
    """The cores' worth of CPU time that is allowed, or infinity."""
    quota = math.inf
    for folder in _cgroups(proc, "cpu"):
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


def available_memory_bytes(proc: Path = _PROC) -> int:
    """The memory that the computer has available, or this process's limit if that is less."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError, ValueError, IndexError):
        limits.append(1024 * int((proc / "meminfo").read_text().split("Available:")[1].split()[0]))
    for folder in _cgroups(proc, "memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # no limit is written as "max"
                limits.append(int((folder / name).read_text()))
    return min(limits)
