"""Files that lie together, on disk or in an archive. An archive's names never reach the disk."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any, Protocol, cast

from dsp.errors import InputError, RunError
from hardware.captures.files import CHUNK_BYTES, Cursor, File, Scratch

MAX_MEMBERS = 100_000
PACKED = {b"\x1f\x8b\x08": "gzip", b"\xfd7zXZ\0": "lzma", b"BZh": "bz2"}
ZIP = b"PK\x03\x04"


class Folder(Protocol):
    def names(self) -> list[str]: ...

    def has(self, name: str) -> bool: ...

    def file(self, name: str) -> File: ...


@dataclass(frozen=True)
class DiskFolder:
    path: Path

    def names(self) -> list[str]:
        try:
            return [path.name for path in self.path.iterdir()]
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}. Check its permissions.") from None

    def has(self, name: str) -> bool:
        return os.path.lexists(self.path / name)

    def file(self, name: str) -> File:
        return File.at(self.path / name)


@dataclass(frozen=True)
class Archive:
    """Its members by their own names, in whichever of its folders they lie."""

    name: str
    members: dict[str, list[File]]

    def names(self) -> list[str]:
        return list(self.members)

    def has(self, name: str) -> bool:
        return PurePosixPath(name).name in self.members

    def file(self, name: str) -> File:
        found = self.members.get(PurePosixPath(name).name, [])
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
