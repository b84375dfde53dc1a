"""Files that lie together, on disk or in an archive. An archive's names never reach the disk."""

import os
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import IO, Any, Protocol, cast

from dsp.errors import InputError, RunError
from hardware.captures.model.files import CHUNK_BYTES, Cursor, File, Scratch

MAX_MEMBERS = 100_000
PACKED = {b"\x1f\x8b\x08": "gzip", b"\xfd7zXZ\0": "lzma", b"BZh": "bz2"}
ZIP = b"PK\x03\x04"


class Folder(Protocol):
    def names(self) -> list[str]: ...

    def has(self, name: str) -> bool: ...

    def file(self, name: str) -> File: ...


def spelling_key(name: str) -> str:
    """Equal for names that differ only in case or Unicode form, which file systems may change."""
    return unicodedata.normalize("NFC", name).casefold()


@dataclass(frozen=True)
class DiskFolder:
    path: Path
    capitals: bool = False
    """Of two files that differ only in the case of their suffix, take the upper-case one."""

    def names(self) -> list[str]:
        try:
            return [path.name for path in self.path.iterdir()]
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}. Check its permissions.") from None

    @cached_property
    def _spellings(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in self.names():
            found.setdefault(spelling_key(name), []).append(name)
        return found

    def find(self, name: str) -> Path:
        """The file of this name, or else the only one that is spelt like it."""
        stem, dot, suffix = name.rpartition(".")
        names = [name, stem + dot + suffix.upper()]
        for each in reversed(names) if self.capitals else names:
            if os.path.lexists(self.path / each):
                return self.path / each
        alike = self._spellings.get(spelling_key(name), [])
        return self.path / (alike[0] if len(alike) == 1 else name)

    def has(self, name: str) -> bool:
        return os.path.lexists(self.find(name))

    def file(self, name: str) -> File:
        return File.at(self.find(name))


@dataclass(frozen=True)
class Archive:
    """Its members by their own names, in whichever of its folders they lie."""

    name: str
    members: dict[str, list[File]]

    def names(self) -> list[str]:
        return list(self.members)

    def _named(self, name: str) -> list[File]:
        name = PurePosixPath(name).name
        return self.members.get(name) or [
            file
            for other, files in self.members.items()
            if spelling_key(other) == spelling_key(name)
            for file in files
        ]

    def has(self, name: str) -> bool:
        return bool(self._named(name))

    def file(self, name: str) -> File:
        found = self._named(name)
        if len(found) != 1:
            raise InputError(
                f"{self.name}: it holds {len(found)} files named {name}. "
                "Unpack it and open the recording that you want."
            )
        return found[0]


def _chunks(stream: Any) -> Iterator[bytes]:
    with stream:
        while chunk := stream.read(CHUNK_BYTES):
            yield chunk


def _members(file: File) -> Iterator[tuple[str, File]]:
    import tarfile
    import zipfile
    from importlib import import_module

    head = file.read(0, 8)
    if head.startswith(ZIP):
        scratch = Scratch()
        with zipfile.ZipFile(cast(IO[bytes], Cursor(file))) as bundle:
            for entry in bundle.infolist():
                # zipfile unpacks the other methods without any bound on memory.
                if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise InputError(
                        f"{file.name}: its compression is not deflate. Unzip it first."
                    )
                name = f"{file.name}:{entry.filename}"
                yield entry.filename, scratch.add(name, _chunks(bundle.open(entry)))
        return
    for magic, module in PACKED.items():
        if head.startswith(magic):
            file = Scratch().add(file.name, _chunks(import_module(module).open(Cursor(file))))
    with tarfile.open(fileobj=cast(IO[bytes], Cursor(file)), mode="r:") as tar:
        reached = 0
        for member in tar:
            if member.size < 0 or member.offset_data <= reached:
                raise ValueError("its members overlap")
            reached = member.offset_data
            # Links could point anywhere, and a sparse member claims more bytes than it holds.
            if member.isreg() and not member.issparse():
                name = f"{file.name}:{member.name}"
                yield member.name, file.part(member.offset_data, member.size, name)
        # tarfile takes a damaged header for the end of the archive.
        if file.read(tar.offset, tarfile.BLOCKSIZE).strip(b"\0"):
            raise ValueError(f"no valid header at byte {tar.offset:,}")


def open_archive(file: File) -> Archive:
    """A plain tar is read where it lies. A compressed one is unpacked to a nameless file."""
    members: dict[str, list[File]] = {}
    try:
        for count, (name, member) in enumerate(_members(file)):
            if count == MAX_MEMBERS:
                raise ValueError(f"more than {MAX_MEMBERS:,} members")
            members.setdefault(PurePosixPath(name).name, []).append(member)
    except (InputError, RunError):
        raise
    except Exception as error:  # Each of the five libraries has its own ways to fail.
        raise InputError(
            f"{file.name}: the archive is cut or damaged ({error}). Copy it again."
        ) from None
    return Archive(file.name, members)
