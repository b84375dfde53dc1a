"""The numeric variables of a MATLAB file of version 5 to 7.

scipy.io.loadmat would hold the whole array in memory, and allocates what a header claims. Here
the samples stay in the file, or in a scratch file if they are compressed.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dsp.errors import InputError
from hardware.captures.formats.axes import Axes
from hardware.captures.model.encoding import Encoding, encoding_of
from hardware.captures.model.files import CHUNK_BYTES, File, Scratch
from hardware.captures.model.stores import Parted, Store

_MATRIX, _COMPRESSED = 14, 15
_COMPLEX, _LOGICAL = 0x800, 0x200
_INTEGERS = [(kind, width) for width in (1, 2, 4, 8) for kind in "iu"]
_CLASSES = {6: ("f", 8), 7: ("f", 4)} | dict(enumerate(_INTEGERS, 8))
_TYPES = {7: ("f", 4), 9: ("f", 8)} | dict(zip((1, 2, 3, 4, 5, 6, 12, 13), _INTEGERS, strict=True))
_HEAD_BYTES = 1024
_MAX_VARIABLES = 10_000


@dataclass(frozen=True)
class Variable:
    name: str
    shape: tuple[int, ...]
    encoding: Encoding
    store: Callable[[Axes], Store]
    value: Callable[[], float]
    """Its first number, in full precision."""


def damaged(name: str, cause: object) -> InputError:
    return InputError(
        f"{name}: the MATLAB file is cut or damaged ({cause}). Copy or save it again."
    )


def _inflate(file: File) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    try:
        for chunk in file.chunks():
            while not inflater.eof and (data := inflater.decompress(chunk, CHUNK_BYTES)):
                yield data
                chunk = inflater.unconsumed_tail
    except zlib.error as error:
        raise damaged(file.name, error) from None
    if not inflater.eof:
        raise damaged(file.name, "a compressed variable ends early")


def _element(head: bytes, at: int, order: str) -> tuple[int, int, int, int]:
    """Type, offset and size of the element with this tag at `at`, and where the next begins."""
    kind, size = struct.unpack_from(f"{order}II", head.ljust(8, b"\xff"))
    if kind >> 16:  # Up to four bytes share eight with their tag.
        return kind & 0xFFFF, at + 4, kind >> 16, at + 8
    return kind, at + 8, size, at + 8 + size + -size % 8


def _variable(element: File, compressed: bool, order: str) -> Variable | None:
    head = next(_inflate(element), b"") if compressed else element.read(0, _HEAD_BYTES)
    fields, at = [], 8
    for _ in range(3):
        _, offset, size, at = _element(head[at : at + 8], at, order)
        fields.append(head[offset : offset + size])
        if len(fields[0]) != 8:
            raise damaged(element.name, "a variable has no class")
        (flags,) = struct.unpack_from(f"{order}I", fields[0])
        if flags & 0xFF not in _CLASSES or flags & _LOGICAL:
            return None
    if not 8 <= len(fields[1]) <= 128 or len(fields[1]) % 4:
        raise damaged(element.name, "a variable has no shape")
    shape = tuple(np.frombuffer(fields[1], f"{order}i4").tolist())
    if not (name := fields[2].decode("ascii", "replace")[:64]):
        return None  # MATLAB keeps the internals of objects in a nameless array.
    kind, width = _CLASSES[flags & 0xFF]
    encoding = encoding_of(kind, width, bool(flags & _COMPLEX), order)

    def parts() -> Iterator[tuple[File, Encoding]]:
        body = Scratch().add(element.name, _inflate(element)) if compressed else element
        place = at
        for _ in range(2 if encoding.complex else 1):
            code, offset, size, place = _element(body.read(place, 8), place, order)
            # Numbers may be stored in a smaller type than their class, where that loses nothing.
            kind, width = _TYPES.get(code, ("f", 0))
            if not size or size != math.prod(shape) * width or offset + size > body.size:
                raise damaged(element.name, f"{name} does not hold an array of shape {shape}")
            yield (
                body.part(offset, size),
                replace(encoding, kind=kind, width=width, complex=False),
            )
        if place < body.size:
            raise damaged(element.name, f"{name} holds more than an array of shape {shape}")

    def store(axes: Axes) -> Store:
        stores = [axes.store(*part) for part in parts()]
        return Parted(*stores) if encoding.complex else stores[0]

    def value() -> float:
        (file, stored), *_ = parts()
        return float(np.frombuffer(file.read(0, 8), f"{order}{stored.kind}{stored.width}")[0])

    return Variable(name, shape, encoding, store, value)


def v5_variables(file: File, order: str) -> list[Variable]:
    variables: list[Variable | None] = []
    at = 128
    for _ in range(_MAX_VARIABLES):
        if at >= file.size:
            return [variable for variable in variables if variable]
        kind, offset, size, after = _element(file.read(at, 8), at, order)
        if kind not in (_MATRIX, _COMPRESSED) or offset + size > file.size:
            raise damaged(file.name, f"no whole variable at byte {at:,}")
        compressed = kind == _COMPRESSED
        element = file.part(offset, size) if compressed else file.part(at, 8 + size)
        variables.append(_variable(element, compressed, order))
        at = offset + size if compressed else after
    raise InputError(f"{file.name}: over {_MAX_VARIABLES:,} variables. Save the samples alone.")
