"""The delay-and-sum kernel: every beam from one pass over the samples.

dsp/branches.py explains the arithmetic. This file is about moving the data:

- The output is cut into chunks, which the threads take in turn from a shared counter. A core that
  is busy elsewhere simply takes fewer.
- A chunk is worked through in tiles that fit the second-level cache, so that the first beam pays
  for memory and the others do not.
- A group's three sums stay in registers while its channels are added.
- The processor cannot follow hundreds of short streams by itself, so each load prefetches the
  same place in a channel of the next group.
- Interleaved input is transposed a tile at a time, and 16-bit input is widened in registers.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsp import simd
from dsp.arrays import Iq, Samples
from dsp.branches import HALF_TAPS, MAX_BRANCHES, TAPS, Branches
from dsp.crew import share
from dsp.jit import compiled
from dsp.simd import REGISTER_BYTES, STEP

_TILE = 256
_CHUNK = 4096
_CARRY = 64  # room before a branch's tile for the TAPS − 1 sums that its filter still needs
_LINE = 64
_convolve = simd.convolver(TAPS)

Ints = NDArray[np.int64]
Singles = NDArray[np.float32]
Bytes = NDArray[np.uint8]


class _Tables(NamedTuple):
    """The `Branches` of all beams, end to end."""

    channel: Ints
    shift: Ints
    coefficients: Singles
    group_edge: Ints
    mixture: Singles
    beam_edge: Ints
    branches: Ints
    taps: Singles


class _Source(NamedTuple):
    address: int
    """Of channel 0 at the first output's instant. It and the strides are in bytes."""
    channels: int
    channel_stride: int
    sample_stride: int
    int16: bool
    scale: float


@compiled
def _sum_branches(
    tables: _Tables,
    beam: int,
    source: int,
    offset: Ints,
    later: Ints,
    fetch: bool,
    int16: bool,
    count: int,
    sums: int,
    sums_row: int,
) -> None:
    """Write `count` samples, rounded up to STEP, of each of a beam's branches."""
    item = 4 if int16 else 8
    weights, mixture, branches = tables.coefficients, tables.mixture, tables.branches[beam]
    zero = simd.splat(np.float32(0))
    first_group = tables.beam_edge[beam]
    for group in range(first_group, tables.beam_edge[beam + 1]):
        first, stop = np.uint64(tables.group_edge[group]), np.uint64(tables.group_edge[group + 1])
        for sample in range(0, count, STEP):
            here = source + sample * item
            whole, below, above = zero, zero, zero
            for c in range(first, stop):
                if fetch:
                    for line in range(0, STEP * item, _LINE):
                        simd.prefetch(here + later[c] + line)
                x = simd.load_int16(here + offset[c]) if int16 else simd.load(here + offset[c])
                x = simd.rotate(x, simd.splat(weights[c, 0]), simd.splat(weights[c, 1]))
                whole = simd.add(whole, x)
                below = simd.multiply_add(x, simd.splat(weights[c, 2]), below)
                above = simd.multiply_add(x, simd.splat(weights[c, 3]), above)
            for branch in range(branches):
                target = sums + branch * sums_row + sample * 8
                total = zero if group == first_group else simd.load(target)
                total = simd.multiply_add(whole, simd.splat(mixture[group, branch, 0]), total)
                total = simd.multiply_add(below, simd.splat(mixture[group, branch, 1]), total)
                total = simd.multiply_add(above, simd.splat(mixture[group, branch, 2]), total)
                simd.store(target, total)


@compiled
def _filter_branches(
    taps: Singles, branches: int, count: int, sums: int, sums_row: int, target: int
) -> None:
    """Filter and add the branches, and keep the end of each for the next tile."""
    zero, first_tap = simd.splat(np.float32(0)), np.int64(taps.ctypes.data)
    for sample in range(0, count, STEP):
        total = zero
        for branch in range(branches):
            oldest = sums + branch * sums_row + (sample - TAPS + 1) * 8
            # Each branch from zero, so that it need not wait for the one before.
            total = simd.add(total, _convolve(oldest, first_tap + branch * TAPS * 4, zero))
        simd.store(target + sample * 8, total)
    for branch in range(branches):
        for sample in range(-_CARRY, 0, STEP):
            at = sums + branch * sums_row + sample * 8
            simd.store(at, simd.load(at + count * 8))


@compiled
def _transpose(
    source: int, source_row: int, channels: int, count: int, int16: bool, target: int, row: int
) -> None:
    """Copy `count` interleaved samples, rounded up to a square's side, into rows."""
    item = 4 if int16 else 8
    side = REGISTER_BYTES // item
    for sample in range(0, count, side):
        later = source + (sample + 2 * side) * source_row
        for first in range(0, channels, side):
            for line in range(0, side * REGISTER_BYTES, _LINE):
                simd.prefetch(later + first * REGISTER_BYTES + line)
            channel = min(first, channels - side)  # the last square overlaps its neighbour
            square = source + sample * source_row + channel * item
            rows = target + channel * row + sample * item
            if int16:
                simd.transpose_int16(square, source_row, rows, row)
            else:
                simd.transpose_complex(square, source_row, rows, row)


@compiled
def _work(
    tables: _Tables,
    source: _Source,
    out: Iq,
    count: int,
    out_start: int,
    tile: int,
    chunk: int,
    scratch: Bytes,
    tickets: Ints,
) -> None:
    """Take chunks until none is left."""
    address, channels, channel_stride, sample_stride, int16, scale = source
    item = 4 if int16 else 8
    beams = len(tables.branches)
    longest = tables.shift.max()
    spread = longest - tables.shift.min()
    interleaved = sample_stride != item

    filtered = np.empty(tile, np.complex64)
    sums_row = (_CARRY + tile) * 8
    sums = -(-int(np.int64(scratch.ctypes.data)) // _LINE) * _LINE + _CARRY * 8
    planar = sums + beams * MAX_BRANCHES * sums_row
    # An odd number of cache lines, or the rows would all fall into a few sets of the cache.
    row = ((tile + spread) * item // _LINE + 2 | 1) * _LINE if interleaved else channel_stride
    offset = tables.channel * row + (longest - tables.shift) * item
    later = offset.copy()
    used = tables.group_edge[tables.beam_edge[1]]
    ahead = np.diff(tables.group_edge[: tables.beam_edge[1] + 1]).max()
    for c in range(used):
        tiles, other = divmod(c + ahead, used)
        later[c] = offset[other] + tiles * tile * item

    while True:
        first = simd.fetch_add(tickets.ctypes.data, 1) * chunk
        if first >= count:
            return
        stop = min(first + chunk, count)
        # The filters trail the sums by HALF_TAPS, and their first TAPS − 1 outputs are of no use.
        for at in range(first - HALF_TAPS, stop + HALF_TAPS, tile):
            length = -(-min(tile, stop + HALF_TAPS - at) // STEP) * STEP
            rows = address + (at - longest) * sample_stride
            if interleaved:
                _transpose(rows, sample_stride, channels, length + spread, int16, planar, row)
                rows = planar
            for beam in range(beams):
                own = sums + beam * MAX_BRANCHES * sums_row
                fetch = beam == 0 and not interleaved
                _sum_branches(
                    tables, beam, rows, offset, later, fetch, int16, length, own, sums_row
                )
                _filter_branches(
                    tables.taps[beam],
                    tables.branches[beam],
                    length,
                    own,
                    sums_row,
                    filtered.ctypes.data,
                )
                low, high = max(at - HALF_TAPS, first), min(at - HALF_TAPS + length, stop)
                good = filtered[low - at + HALF_TAPS :].view(np.float32)
                target = out[beam, out_start + low :].view(np.float32)
                for lane in range(2 * (high - low)):
                    target[lane] = good[lane] * np.float32(scale)


_local = threading.local()


def _scratch(size: int) -> Bytes:
    """This thread's work space, which stays in its core's cache from call to call."""
    if len(getattr(_local, "scratch", ())) < size:
        _local.scratch = np.zeros(size, np.uint8)
    scratch: Bytes = _local.scratch
    return scratch


def _readable(samples: Samples) -> Samples:
    """`samples` in a layout that the kernel can read, copying only an unusual one."""
    int16 = samples.dtype == np.int16 and samples.shape[2:] == (2,)
    if not int16 and (samples.dtype != np.complex64 or samples.ndim != 2):
        raise ValueError(
            "samples must be complex64 (channel, sample) or int16 (channel, sample, 2)"
        )
    item = 4 if int16 else 8
    planar = samples.strides[1] == item
    interleaved = samples.strides[0] == item and len(samples) * item >= REGISTER_BYTES
    if (planar or interleaved) and (not int16 or samples.strides[2] == 2):
        return samples
    return samples.copy(order="C")


class Kernel:
    """Forms a fixed set of beams. It keeps no samples: dsp/beamformer.py does the streaming."""

    def __init__(self, beams: Sequence[Branches]) -> None:
        def padded(values: Singles, axis: int) -> Singles:
            width = [(0, 0)] * values.ndim
            width[axis] = (0, MAX_BRANCHES - values.shape[axis])
            return np.pad(values, width)

        def joined(parts: list[Any]) -> Any:
            return np.ascontiguousarray(np.concatenate(parts))

        sizes = [np.diff(beam.group_stop, prepend=0) for beam in beams]
        self._tables = _Tables(
            channel=joined([beam.channel for beam in beams]),
            shift=joined([beam.shift for beam in beams]),
            coefficients=joined([beam.coefficients for beam in beams]),
            group_edge=np.cumsum(joined([[0], *sizes])),
            mixture=joined([padded(beam.mixture, 1) for beam in beams]),
            beam_edge=np.cumsum([0, *map(len, sizes)]),
            branches=np.array([len(beam.taps) for beam in beams]),
            taps=joined([padded(beam.taps, 0)[None] for beam in beams]),
        )
        shortest, longest = int(self._tables.shift.min()), int(self._tables.shift.max())
        self._spread = longest - shortest
        self._channels = int(self._tables.channel.max()) + 1
        self.beams = len(beams)
        self.behind = max(longest + HALF_TAPS, 0)
        """Output n depends on the inputs from n − behind to n + ahead."""
        self.ahead = max(HALF_TAPS - shortest, 0)
        self.lookahead = self.ahead + 64
        """The inputs after n that must exist: whole vectors are read, whatever their width."""

    def run(
        self,
        samples: Samples,
        first: int,
        out: Iq,
        columns: slice,
        scale: float = 1.0,
        threads: int = 1,
        meanwhile: Callable[[], None] = lambda: None,
    ) -> None:
        """Fill out[:, columns] with the beams from sample `first` of `samples` on.

        This thread calls `meanwhile` before it joins the others at work.
        """
        samples = _readable(samples)
        start, stop, _ = columns.indices(out.shape[1])
        count = stop - start
        # The kernel works on bare addresses, so this is all that keeps it inside the arrays.
        if (
            first < self.behind
            or first + count + self.lookahead > samples.shape[1]
            or len(samples) < self._channels
            or not (len(out) == self.beams and out.dtype == np.complex64 and out.flags.c_contiguous)
        ):
            raise ValueError("the arrays do not hold all that these beams read and write")

        int16 = samples.dtype == np.int16
        item = 4 if int16 else 8
        interleaved = samples.strides[1] != item
        if interleaved:  # each transposed tile repeats the spread of the delays
            tile = _TILE * (1 + 2 * self._spread // _TILE)
        else:  # memory is read fastest in long runs, and a lone beam need not find them again
            tile = _TILE * (4 if self.beams == 1 else 2)
        chunk = max(_CHUNK // tile, 1) * tile - 2 * HALF_TAPS
        size = (self.beams * MAX_BRANCHES + 1) * (_CARRY + tile) * 8
        if interleaved:
            size += len(samples) * ((tile + self._spread) * item + 4 * _LINE)
        tickets = np.zeros(1, np.int64)

        across, along = samples.strides[0], samples.strides[1]
        source = _Source(
            samples.ctypes.data + first * along, len(samples), across, along, int16, float(scale)
        )

        def work() -> None:
            _work(self._tables, source, out, count, start, tile, chunk, _scratch(size), tickets)

        share(work, min(threads, -(-count // chunk)), meanwhile)
