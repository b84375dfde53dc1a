"""The numeric variables of a MATLAB file of version 7.3, which is HDF5."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dsp.arrays import Samples
from dsp.errors import InputError
from hardware.captures.formats.axes import Axes
from hardware.captures.formats.matlab_v5 import Variable, damaged
from hardware.captures.formats.npy import pair_encoding
from hardware.captures.model.encoding import Encoding
from hardware.captures.model.files import File
from hardware.captures.model.stores import Store, decode

# The most that deflate can shrink anything by.
_MAX_RATIO = 1032
_MAX_CHUNK_BYTES = 256 << 20


@contextmanager
def _opened(file: File) -> Iterator[Any]:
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
        raise damaged(file.name, f"{error!s:.100}") from None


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
        with _opened(self.file) as root:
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
        return decode(data, self.encoding, (self.axes.channels, count), planar=self.axes.planar)


def _store(file: File, name: str, encoding: Encoding, axes: Axes) -> Store:
    """HDF5 makes up zeros for whatever is not stored, so check first that everything is."""
    with _opened(file) as root:
        dataset = root[name]
        size = math.prod(dataset.shape) * dataset.dtype.itemsize
        if dataset.chunks:
            whole = _chunks_are_whole(file, dataset)
        else:
            whole = dataset.id.get_storage_size() == size
        if not whole or dataset.external or dataset.is_virtual or size > _MAX_RATIO * file.size:
            raise damaged(file.name, f"it does not hold all of {name}")
    return _Dataset(file, name, encoding, axes)


def _value(file: File, name: str) -> float:
    with _opened(file) as root:
        return float(np.ravel(root[name][()])[0])


def v73_variables(file: File) -> list[Variable]:
    variables = []
    with _opened(file) as root:
        import h5py

        for name in root:
            # Other links could lead to any file on this computer.
            if not isinstance(root.get(name, getlink=True), h5py.HardLink):
                continue
            item = root[name]
            if not isinstance(item, h5py.Dataset) or "MATLAB_empty" in item.attrs:
                continue
            # Text and truth values are stored as integers, and say so.
            if "MATLAB_int_decode" not in item.attrs and (encoding := pair_encoding(item.dtype)):
                store, value = partial(_store, file, name, encoding), partial(_value, file, name)
                variables.append(Variable(str(name), item.shape[::-1], encoding, store, value))
    return variables
