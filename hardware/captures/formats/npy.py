"""numpy's .npy files. Only the header is parsed, so nothing is ever unpickled."""

import warnings
from dataclasses import replace
from typing import IO, Any, cast

import numpy as np

from dsp.errors import InputError
from hardware.captures.formats.axes import find_axes
from hardware.captures.model.contents import Contents, Segment
from hardware.captures.model.encoding import from_dtype
from hardware.captures.model.files import Cursor, File
from hardware.captures.model.folders import ZIP

_MAX_HEADER_BYTES = 1 << 16


def _header(file: File) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    if file.read(0, 4) == ZIP:
        raise InputError(f"{file.name}: it is a bundle of arrays. Unzip it and open one .npy file.")
    stream, npy = cast(IO[bytes], Cursor(file.part(0, _MAX_HEADER_BYTES))), np.lib.format
    try:
        with warnings.catch_warnings(action="ignore"):
            major, _ = npy.read_magic(stream)
            read = {1: npy.read_array_header_1_0, 2: npy.read_array_header_2_0}[min(major, 2)]
            return *read(stream), stream.tell()
    except Exception as error:  # The header is Python source, and can fail as such.
        raise InputError(
            f"{file.name}: its .npy header is damaged ({error!s:.80}). Copy or save it again."
        ) from None


def read_npy(file: File, channels: int | None) -> Contents:
    shape, column_major, dtype, offset = _header(file)
    encoding = from_dtype(dtype)
    if encoding is None:
        raise InputError(
            f"{file.name}: it holds {dtype!s:.60} rather than numbers, and objects are never "
            "unpickled. Save the samples as an array of complex64.",
            code="not_numbers",
        )
    if len(shape) in (3, 4) and shape[-1] == 2 and not encoding.complex and not column_major:
        shape, encoding = shape[:-1], replace(encoding, complex=True)
    axes = find_axes(file.name, shape, column_major, channels)
    frame = axes.channels * encoding.sample_bytes
    size, held = axes.packets * axes.samples * frame, file.size - offset
    if held > size or (held < size and (axes.planar or axes.packets > 1)):
        raise InputError(
            f"{file.name}: its header describes {size:,} bytes of samples, and it holds {held:,}. "
            "It is cut, damaged or holds several arrays. Copy or save it again."
        )
    contents, length = Contents(file.name, "NumPy"), min(held // frame, axes.samples)
    if held < size:
        contents.warn("cut_short", f"only {length:,} of {axes.samples:,} samples are there.")
    first = Segment(0, length, axes.store(file.part(offset, size), encoding))
    return axes.describe(contents, encoding, first)
