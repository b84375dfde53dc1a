"""Folders and files that a run holds open, which a user may rename or remove meanwhile."""

import errno
import os
from collections.abc import Iterable
from contextlib import suppress
from io import FileIO
from pathlib import Path


class HeldFile(FileIO):
    """Linux takes writes to a removed file without complaint, so the writer has to ask."""

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        # Some file systems count no links at all.
        self._counts_links = os.fstat(self.fileno()).st_nlink > 0

    def check(self) -> None:
        """Raise FileNotFoundError if it has been removed."""
        if self._counts_links and not os.fstat(self.fileno()).st_nlink:
            raise FileNotFoundError(errno.ENOENT, "the file was removed")


class HeldFolder:
    """One folder, whatever its name becomes, and never another that takes its name."""

    def __init__(self, path: Path) -> None:
        self.descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        self._given, self._identity = path, os.fstat(self.descriptor)
        self._last: Path | None = path
        self._open = True
        link = Path(f"/proc/self/fd/{self.descriptor}")
        self.anchor = link if link.exists() else path
        """A path that leads to it until it is closed. Users would make nothing of it."""

    def _locate(self) -> Path | None:
        for place in (self._given, self.anchor.resolve()) if self._open else ():
            with suppress(OSError):
                if os.path.samestat(place.stat(), self._identity):
                    return place
        return None if self._open else self._last

    @property
    def path(self) -> Path:
        """Its present name, or the one that it had if it was removed."""
        return self._locate() or self._given

    def present(self) -> Path:
        """Where to create files now. Raises FileNotFoundError if the folder was removed."""
        if (place := self._locate()) is None:
            raise FileNotFoundError(errno.ENOENT, "the folder was removed", str(self._given))
        return place

    def existing(self, paths: Iterable[Path]) -> list[Path]:
        """Those of its files that still exist, under the folder's present name."""
        place = self._locate()
        return [now for path in paths if (now := place / path.name).exists()] if place else []

    def close(self) -> None:
        if self._open:
            self._last, self._open = self._locate(), False
            os.close(self.descriptor)
