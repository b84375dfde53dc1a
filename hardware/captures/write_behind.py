"""Keeps a long recording from filling the page cache."""

import os
import threading
from contextlib import suppress

_ADVICE_BYTES = 64 << 20


class WriteBehind:
    """Sends a growing file to the disk as it is written, and frees the memory that held it.

    Left alone, a recording fills all free memory first. Where fresh pages are dear, as in a
    virtual machine, that is slower than the disk. The advice can block, so it has a thread.
    """

    def __init__(self) -> None:
        self._advised = 0
        self._thread: threading.Thread | None = None

    def follow(self, descriptor: int, size: int) -> None:
        busy = self._thread is not None and self._thread.is_alive()
        if size >= self._advised + _ADVICE_BYTES and not busy and hasattr(os, "posix_fadvise"):
            self._advised = size
            with suppress(OSError):
                arguments = os.dup(descriptor), size
                self._thread = threading.Thread(target=_advise, args=arguments, daemon=True)
                self._thread.start()


def _advise(descriptor: int, size: int) -> None:
    """Start writing what is new, and drop what has been written."""
    with suppress(OSError):
        os.posix_fadvise(descriptor, 0, size, os.POSIX_FADV_DONTNEED)
    os.close(descriptor)
