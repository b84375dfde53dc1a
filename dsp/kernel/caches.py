"""The sizes of the processor's caches, to which the kernel fits its tiles."""

from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple


class Caches(NamedTuple):
    """The bytes of data that one thread has at each level. The defaults are small ones."""

    first: int = 32 << 10
    second: int = 512 << 10


@cache
def caches(folder: Path = Path("/sys/devices/system/cpu/cpu0/cache")) -> Caches:
    """As Linux reports them. The hardware threads of a core share its caches."""
    sizes = Caches()._asdict()
    for entry in folder.glob("index*"):
        with suppress(OSError, ValueError, KeyError):
            level, kind, size, sharers = (
                (entry / name).read_text().strip()
                for name in ("level", "type", "size", "shared_cpu_map")
            )
            threads = max(int(sharers.replace(",", ""), 16).bit_count(), 1)
            if kind != "Instruction" and (kib := int(size.removesuffix("K"))):
                sizes[{"1": "first", "2": "second"}[level]] = 1024 * kib // threads
    return Caches(**sizes)
