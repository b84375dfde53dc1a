"""Keeps a long recording from filling the page cache."""

import os
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

_ADVICE_BYTES = 64 << 20


class WriteBehind:
    """Sends a growing file to the disk as it is written, and frees the memory that held it.

    Left alone, a recording fills all free memory first. Where new pages are slow to get, as in a
    virtual machine, that is slower than the disk. The advice can block, so it has a thread.
    Close this before the file.
    """

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._advised = 0
        self._worker = ThreadPoolExecutor(1, "write-behind")
        self._advice: Future[None] | None = None

    def follow(self, size: int) -> None:
        if size < self._advised + _ADVICE_BYTES or not hasattr(os, "posix_fadvise"):
            return
        if self._advice is None or self._advice.done():
            self._collect()
            self._advised = size
            self._advice = self._worker.submit(
                os.posix_fadvise, self._descriptor, 0, size, os.POSIX_FADV_DONTNEED
            )

    def _collect(self) -> None:
        advice, self._advice = self._advice, None
        if advice is not None:
            with suppress(OSError):  # A file system may refuse advice, and no sample is lost by it.
                advice.result()

    def close(self) -> None:
        self._worker.shutdown()
        self._collect()
