"""Guards for the files that a command is about to write."""

from collections.abc import Iterable, Iterator
from itertools import count
from pathlib import Path

from dsp.errors import InputError


def is_among(path: Path, others: Iterable[Path]) -> bool:
    """Whether `path` is one of these files, under any name or link."""
    return path.exists() and any(other.exists() and path.samefile(other) for other in others)


def check_free(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse to replace an existing file without `overwrite`, and one of the `inputs` at all."""
    if is_among(path, inputs):
        text = f"{path} is an input of this command, and would be lost. Give another name or place."
        raise InputError(text, code="output_is_input", key=str(path))
    if path.is_dir() or (not overwrite and (path.exists() or path.is_symlink())):
        text = f"{path} exists. Give another name or folder, or ‹overwrite›."
        raise InputError(text, code="file_exists", key=str(path))


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: not usable as a folder: {error.strerror}. Choose another."
        ) from None


def numbered_names(name: str) -> Iterator[str]:
    """Names to try in turn until one is free. No beam's own name has brackets."""
    yield name
    yield from (f"{name} ({number})" for number in count(2))
