"""The bytes of a capture. No read goes past what the file holds, whatever a header claims."""

import hashlib
import io
import mmap
import os
import shutil
import stat
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dsp.errors import InputError, RunError

Bytes = NDArray[np.uint8]

CHUNK_BYTES = 1 << 20
_SCRATCH_MARGIN_BYTES = 256 << 20
_MAX_HEADER_BYTES = 32 << 20


class Scratch:
    """A temporary file without a name, so that not even SIGKILL leaves it behind."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self.file.close)

    def add(self, name: str, chunks: Iterable[bytes]) -> "File":
        """Append what `chunks` unpacks to."""
        offset = self.file.tell()
        folder = tempfile.gettempdir()
        for chunk in chunks:
            room = shutil.disk_usage(folder).free > _SCRATCH_MARGIN_BYTES + len(chunk)
            if not room or self.file.write(chunk) != len(chunk):
                raise RunError(
                    f"{name}: no room to unpack it in {folder}. Set TMPDIR to a larger disk."
                )
        return File(name, self, offset, self.file.tell() - offset)


@dataclass(frozen=True)
class File:
    """A file, or a byte range of one. It is open only during a read, as there may be thousands."""

    name: str
    holder: Path | Scratch
    offset: int
    size: int
    inode: int = 0

    @classmethod
    def at(cls, path: Path) -> "File":
        try:
            status = path.stat()
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"{path}: {cause}. Check the path and its permissions.") from None
        if not stat.S_ISREG(status.st_mode):
            raise InputError(
                f"{path}: not a regular file. Save the samples to a file first.", code="not_a_file"
            )
        return cls(str(path), path.absolute(), 0, status.st_size, status.st_ino)

    def part(self, offset: int, size: int, name: str | None = None) -> "File":
        """A byte range of this file, cut short where the file ends."""
        offset = min(offset, self.size)
        size = max(0, min(size, self.size - offset))
        return replace(self, name=name or self.name, offset=self.offset + offset, size=size)

    @contextmanager
    def _opened(self) -> Iterator[int]:
        if isinstance(self.holder, Scratch):
            yield self.holder.file.fileno()
            return
        try:
            with self.holder.open("rb", buffering=0) as file:
                status = os.fstat(file.fileno())
                if status.st_ino != self.inode or status.st_size < self.offset + self.size:
                    raise self._changed()
                yield file.fileno()
        except OSError as error:
            raise InputError(
                f"{self.name}: {error.strerror}. Check the file, its permissions and its disk."
            ) from None

    def _changed(self) -> InputError:
        return InputError(
            f"{self.name}: it was cut or replaced while being read. Open it again.",
            code="file_changed",
        )

    def read(self, offset: int, size: int) -> bytes:
        """Up to `size` bytes."""
        return self.gather([self.part(offset, size)]).tobytes()

    def chunks(self) -> Iterator[bytes]:
        return (self.read(at, CHUNK_BYTES) for at in range(0, self.size, CHUNK_BYTES))

    def checksum(self, algorithm: str) -> str:
        digest = hashlib.new(algorithm)
        for chunk in self.chunks():
            digest.update(chunk)
        return digest.hexdigest()

    def gather(self, parts: list["File"]) -> Bytes:
        """A copy of several parts of this file, end to end."""
        data = np.empty(sum(part.size for part in parts), np.uint8)
        rest = data.data
        with self._opened() as descriptor:
            for part in parts:
                done = 0
                while done < part.size:
                    got = os.preadv(descriptor, [rest[done : part.size]], part.offset + done)
                    if not got:
                        raise self._changed()
                    done += got
                rest = rest[done:]
        return data

    def view(self, offset: int, size: int) -> Bytes:
        """Bytes without a copy. They stay mapped for as long as an array refers to them."""
        part = self.part(offset, size)
        # Each mapping holds a file descriptor, so small ranges are better copied.
        if part.size < CHUNK_BYTES:
            return self.gather([part])
        lead = part.offset % mmap.ALLOCATIONGRANULARITY
        # One call that fills the page table costs far less than a fault on every few pages.
        flags = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
        with self._opened() as descriptor, suppress(OSError):
            memory = mmap.mmap(
                descriptor, lead + part.size, flags, mmap.PROT_READ, offset=part.offset - lead
            )
            return np.frombuffer(memory, np.uint8, offset=lead)
        return self.gather([part])  # Some network file systems cannot be mapped.


def paths_of(*files: File | None) -> list[Path]:
    """The paths of those files that lie on the disk."""
    return [file.holder for file in files if file and isinstance(file.holder, Path)]


class Cursor(io.RawIOBase):
    """A `File` as the stream that tarfile, zipfile and numpy's header reader expect."""

    def __init__(self, file: File) -> None:
        self._file, self._at = file, 0

    def read(self, size: int = -1) -> bytes:
        part = self._file.part(self._at, self._file.size if size < 0 else size)
        if part.size > _MAX_HEADER_BYTES:
            raise ValueError(f"a header of {part.size:,} bytes")
        data = part.read(0, part.size)
        self._at += len(data)
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        at = offset + (0, self._at, self._file.size)[whence]
        if at < 0:
            raise OSError("it points before its own start")
        self._at = at
        return at

    def seekable(self) -> bool:
        return True
