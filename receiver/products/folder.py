"""Keeps a folder of results to one run at a time."""

import fcntl
import re
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path

from dsp.errors import InputError
from hardware.captures.sigmf.extension import DATA, META
from hardware.runtime.held import HeldFolder
from receiver.products.files import is_among, make_folder, numbered_names

_RESULTS = re.compile(
    r".+\.(power|spectra|flags)\.csv|bearings\.(csv|png)|azimuth-spectra\.csv"
    r"|detections\.csv|range-speed\.png|plan-view\.png|visibilities\.uvh5"
)
_HEAD_BYTES = 1 << 16


@contextmanager
def locked(folder: Path) -> Iterator[HeldFolder]:
    """Create a folder, and hold it against other runs.

    The lock is the kernel's, on the folder itself, so a killed run leaves none behind.
    """
    make_folder(folder)
    with closing(HeldFolder(folder)) as held:
        try:
            fcntl.flock(held.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            text = f"{folder}: another run is writing there. Stop it first, or give another ‹out›."
            raise InputError(text, code="folder_in_use", key="out") from None
        except OSError:
            pass  # Some network file systems have no locks, and are still good to record on.
        yield held


def _is_ours(path: Path) -> bool:
    """Whether a run wrote this file. Users keep other tools' SigMF and FITS in such folders too."""
    if path.suffix == DATA:
        path = path.with_suffix(META)
    if path.suffix not in (META, ".fits") or not path.is_file():
        return path.is_file() and bool(_RESULTS.fullmatch(path.name))
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    return b'"luneburg:' in head or (b"SINGLE DISH" in head and b"luneburg" in head)


def leftovers(folder: Path, kept: Iterable[Path]) -> list[Path]:
    """The results of earlier runs in a folder, except those that are `kept`."""
    kept = list(kept)
    return [p for p in sorted(folder.iterdir()) if _is_ours(p) and not is_among(p, kept)]


def set_aside(paths: list[Path]) -> Path:
    """Move files of one folder into a subfolder named for when they were written."""
    written = datetime.fromtimestamp(max(path.stat().st_mtime for path in paths), UTC)
    names = numbered_names(f"earlier-{written:%Y%m%dT%H%M%SZ}")
    place = next(place for name in names if not (place := paths[0].parent / name).exists())
    place.mkdir()
    for path in paths:
        path.rename(place / path.name)
    return place
