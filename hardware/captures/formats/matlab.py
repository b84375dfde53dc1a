"""MATLAB files of version 5 to 7, and of version 7.3, which is HDF5.

scipy.io.loadmat would hold the whole array in memory, and allocates what a header claims. Here
the samples stay in the file, or in a scratch file if they are compressed.
"""

import itertools
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dsp.arrays import Samples
from dsp.errors import InputError
from hardware.captures.formats.arrays import Axes, find_axes
from hardware.captures.model.contents import MIN_RATE_HZ, Contents, Segment
from hardware.captures.model.encoding import Encoding, encoding_of, from_dtype
from hardware.captures.model.files import CHUNK_BYTES, File, Scratch
from hardware.captures.model.stores import SplitComplex, Store

_RATES = ("fs", "samplerate", "sampleratehz", "samprate", "samplingrate")
_CENTERS = ("fc", "centerhz", "centerfreq", "centerfrequency", "centrefrequency")

_MATRIX, _COMPRESSED = 14, 15
_COMPLEX, _LOGICAL = 0x800, 0x200
_INTEGERS = [(kind, width) for width in (1, 2, 4, 8) for kind in "iu"]
_CLASSES = {6: ("f", 8), 7: ("f", 4)} | dict(enumerate(_INTEGERS, 8))
_TYPES = {7: ("f", 4), 9: ("f", 8)} | dict(zip((1, 2, 3, 4, 5, 6, 12, 13), _INTEGERS, strict=True))
_HEAD_BYTES = 1024
_MAX_VARIABLES = 10_000
# The most that deflate can shrink anything by.
_MAX_RATIO = 1032
_MAX_CHUNK_BYTES = 256 << 20


@dataclass(frozen=True)
class _Variable:
    name: str
    shape: tuple[int, ...]
    encoding: Encoding
    store: Callable[[Axes], Store]
    value: Callable[[], float]
    """Its first number, in full precision."""


def _damaged(name: str, cause: object) -> InputError:
    return InputError(
        f"{name}: the MATLAB file is cut or damaged ({cause}). Copy or save it again.",
        code="file_damaged",
    )


def _inflate(file: File) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    try:
        for chunk in file.chunks():
            while not inflater.eof and (data := inflater.decompress(chunk, CHUNK_BYTES)):
                yield data
                chunk = inflater.unconsumed_tail
    except zlib.error as error:
        raise _damaged(file.name, error) from None
    if not inflater.eof:
        raise _damaged(file.name, "a compressed variable ends early")


def _element(head: bytes, at: int, order: str) -> tuple[int, int, int, int]:
    """Type, offset and size of the element with this tag at `at`, and where the next begins."""
    kind, size = struct.unpack_from(f"{order}II", head.ljust(8, b"\xff"))
    if kind >> 16:  # Up to four bytes share eight with their tag.
        return kind & 0xFFFF, at + 4, kind >> 16, at + 8
    return kind, at + 8, size, at + 8 + size + -size % 8


def _variable(element: File, compressed: bool, order: str) -> _Variable | None:
    head = next(_inflate(element), b"") if compressed else element.read(0, _HEAD_BYTES)
    fields, at = [], 8
    for _ in range(3):
        _, offset, size, at = _element(head[at : at + 8], at, order)
        fields.append(head[offset : offset + size])
        if len(fields[0]) != 8:
            raise _damaged(element.name, "a variable has no class")
        (flags,) = struct.unpack_from(f"{order}I", fields[0])
        if flags & 0xFF not in _CLASSES or flags & _LOGICAL:
            return None
    if not 8 <= len(fields[1]) <= 128 or len(fields[1]) % 4:
        raise _damaged(element.name, "a variable has no shape")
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
                raise _damaged(element.name, f"{name} does not hold an array of shape {shape}")
            yield (
                body.part(offset, size),
                replace(encoding, kind=kind, width=width, complex=False),
            )
        if place < body.size:
            raise _damaged(element.name, f"{name} holds more than an array of shape {shape}")

    def store(axes: Axes) -> Store:
        stores = [axes.store(*part) for part in parts()]
        return SplitComplex(*stores) if encoding.complex else stores[0]

    def value() -> float:
        (file, stored), *_ = parts()
        return float(np.frombuffer(file.read(0, 8), f"{order}{stored.kind}{stored.width}")[0])

    return _Variable(name, shape, encoding, store, value)


def _v5_variables(file: File, order: str) -> list[_Variable]:
    variables: list[_Variable | None] = []
    at = 128
    for _ in range(_MAX_VARIABLES):
        if at >= file.size:
            return [variable for variable in variables if variable]
        kind, offset, size, after = _element(file.read(at, 8), at, order)
        if kind not in (_MATRIX, _COMPRESSED) or offset + size > file.size:
            raise _damaged(file.name, f"no whole variable at byte {at:,}")
        compressed = kind == _COMPRESSED
        element = file.part(offset, size) if compressed else file.part(at, 8 + size)
        variables.append(_variable(element, compressed, order))
        at = offset + size if compressed else after
    raise InputError(f"{file.name}: over {_MAX_VARIABLES:,} variables. Save the samples alone.")


@contextmanager
def _hdf5(file: File) -> Iterator[Any]:
    try:
        import h5py
    except ImportError:
        raise InputError(
            f"{file.name}: MATLAB 7.3 files need h5py. Run pip install h5py, or save with -v7."
        ) from None
    try:
        with h5py.File(file.holder, "r", locking=False) as root:
            yield root
    except InputError:
        raise
    except Exception as error:  # HDF5's errors arrive as half a dozen built-in kinds.
        raise _damaged(file.name, f"{error!s:.100}") from None


def _touch_chunks(dataset: Any, where: list[slice]) -> None:
    """Fail on a chunk that a damaged index hides, for which a plain read would give zeros."""
    spans = [part.indices(size) for part, size in zip(where, dataset.shape, strict=True)]
    grid = [range(a - a % n, b, n) for (a, b, _), n in zip(spans, dataset.chunks, strict=True)]
    for corner in itertools.product(*grid):
        dataset.id.read_direct_chunk(corner)


def _chunks_are_whole(file: File, dataset: Any) -> bool:
    full = math.prod(dataset.chunks) * dataset.dtype.itemsize
    counts = (-(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True))

    def odd(chunk: Any) -> bool | None:
        packed = dataset.compression and not chunk.filter_mask
        fits = chunk.size <= file.size if packed else chunk.size == full + 4 * dataset.fletcher32
        return None if fits else True  # None asks for the next chunk.

    complete = dataset.id.get_num_chunks() == math.prod(counts)
    return complete and full <= _MAX_CHUNK_BYTES and not dataset.id.chunk_iter(odd)


@dataclass(frozen=True)
class _Dataset:
    file: File
    name: str
    encoding: Encoding
    axes: Axes

    def read(self, position: int, count: int) -> tuple[Samples, float]:
        with _hdf5(self.file) as root:
            dataset = root[self.name]
            packet, time = divmod(position, self.axes.samples)
            spans = {
                "c": slice(None),
                "t": slice(time, time + count),
                "p": slice(packet, packet + 1),
            }
            order = iter(self.axes.order)
            where = [spans[next(order) if size > 1 else "c"] for size in dataset.shape]
            if dataset.chunks:
                _touch_chunks(dataset, where)
            data = np.ascontiguousarray(dataset[tuple(where)]).reshape(-1).view(np.uint8)
        return self.encoding.decode(data, self.axes.channels, planar=self.axes.planar)


def _dataset_store(file: File, name: str, encoding: Encoding, axes: Axes) -> Store:
    """HDF5 makes up zeros for whatever is not stored, so check first that everything is."""
    with _hdf5(file) as root:
        dataset = root[name]
        size = math.prod(dataset.shape) * dataset.dtype.itemsize
        if dataset.chunks:
            whole = _chunks_are_whole(file, dataset)
        else:
            whole = dataset.id.get_storage_size() == size
        if not whole or dataset.external or dataset.is_virtual or size > _MAX_RATIO * file.size:
            raise _damaged(file.name, f"it does not hold all of {name}")
    return _Dataset(file, name, encoding, axes)


def _dataset_value(file: File, name: str) -> float:
    with _hdf5(file) as root:
        return float(np.ravel(root[name][()])[0])


def _v73_variables(file: File) -> list[_Variable]:
    variables = []
    with _hdf5(file) as root:
        import h5py

        for name in root:
            # Other links could lead to any file on this computer.
            if not isinstance(root.get(name, getlink=True), h5py.HardLink):
                continue
            item = root[name]
            if not isinstance(item, h5py.Dataset) or "MATLAB_empty" in item.attrs:
                continue
            # Text and truth values are stored as integers, and say so.
            if "MATLAB_int_decode" not in item.attrs and (encoding := from_dtype(item.dtype)):
                store, value = (
                    partial(_dataset_store, file, name, encoding),
                    partial(_dataset_value, file, name),
                )
                variables.append(_Variable(str(name), item.shape[::-1], encoding, store, value))
    return variables


def _variables(file: File) -> list[_Variable]:
    version = file.read(124, 4)
    if version in (b"\0\1IM", b"\1\0MI"):
        return _v5_variables(file, "<" if version.endswith(b"IM") else ">")
    if version == b"\0\2IM":
        return _v73_variables(file)
    raise InputError(
        f"{file.name}: it has no header of a MATLAB file of version 5 to 7.3. "
        "Save it again with -v7 or -v7.3."
    )


def _choose(file: File, variables: list[_Variable], choice: str | None) -> _Variable:
    arrays = [variable for variable in variables if math.prod(variable.shape) > 1]
    if choice:
        fitting = [variable for variable in arrays if variable.name == choice]
    else:
        fitting = [variable for variable in arrays if variable.encoding.complex] or arrays
    if len(fitting) == 1:
        return fitting[0]
    if not arrays:
        raise InputError(
            f"{file.name}: it holds no array of numbers. Save the samples as a variable of their "
            "own, outside any struct or cell."
        )
    names = ", ".join(variable.name for variable in arrays[:12])
    raise InputError(
        f"{file.name}: its arrays are {names}. "
        f"Name the one with the samples, as in {file.name}:{(fitting or arrays)[0].name}",
        code="choice_needed",
    )


def _scalar(contents: Contents, variables: list[_Variable], names: tuple[str, ...]) -> float | None:
    found = {
        variable.value(): variable.name
        for variable in variables
        if variable.name.lower().replace("_", "") in names
        and math.prod(variable.shape) == 1
        and not variable.encoding.complex
    }
    if len(found) > 1:
        contents.warn("values_disagree", f"{' and '.join(found.values())} disagree: none is used.")
    if len(found) != 1:
        return None
    value, name = found.popitem()
    return contents.stated_hz(value, name, MIN_RATE_HZ if names is _RATES else 0)


def read_matlab(file: File, channels: int | None, choice: str | None) -> Contents:
    variables = _variables(file)
    variable = _choose(file, variables, choice)
    axes = find_axes(f"{file.name}:{variable.name}", variable.shape, True, channels)
    contents = Contents(file.name, "MATLAB", description=f"variable {variable.name}")
    rate_hz, center_hz = (_scalar(contents, variables, names) for names in (_RATES, _CENTERS))
    first = Segment(0, axes.samples, variable.store(axes), 0, rate_hz, center_hz)
    return axes.describe(contents, variable.encoding, first)
