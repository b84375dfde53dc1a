"""Reading and writing users' text files, whatever saved them."""

import codecs
import os
from contextlib import suppress
from pathlib import Path

from dsp.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark shows in the zero byte of each ASCII character.
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def decode_text(data: bytes, origin: object, *, legacy: bool = False) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, and end every line with LF.

    With `legacy`, other bytes are read as Windows-1252. That is safe only where nothing but
    ASCII bears on the result, as in a table of numbers.
    """
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not legacy or encoding != "utf-8":
            line = data[: error.start].count(b"\n") + 1
            raise InputError(
                f"{origin}, line {line}: this is not {encoding.upper()} text. Save it as UTF-8."
            ) from None
        text = data.decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, limit_bytes: int, *, legacy: bool = False) -> str:
    """Read a text file of at most `limit_bytes` with `decode_text`."""
    try:
        with path.open("rb") as file:
            # One read of the limit would set that much memory aside, however short the file.
            size = os.fstat(file.fileno()).st_size
            data = file.read((size or limit_bytes) + 1) if size <= limit_bytes else b""
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and its permissions.") from None
    if max(size, len(data)) > limit_bytes:
        raise InputError(
            f"{path}: larger than the limit of {limit_bytes:,} bytes. Is it the right file?"
        )
    return decode_text(data, path, legacy=legacy)


def begins_with(path: Path, prefix: str) -> bool:
    """Whether a text file begins so, after any white space. One that cannot be read does not."""
    with suppress(OSError), path.open("rb") as file:
        head = file.read(4096)
        return head.decode(_encoding(head), "replace").lstrip("\ufeff \t\r\n").startswith(prefix)
    return False


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 so that a crash or a full disk leaves either the old file or the new one."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.draft")
    try:
        with draft.open("w", encoding="utf-8", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
