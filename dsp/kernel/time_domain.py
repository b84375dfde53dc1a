"""The time-domain method, for a few beams: every beam from one pass over the samples.

branches.py explains the arithmetic. This file is about moving the data:

- The output is cut into chunks, which the workers claim from a shared counter. A core that
  is busy elsewhere simply takes fewer.
- A chunk is worked through in tiles that fit the second-level cache, so that the first beam pays
  for memory and the others do not.
- A group's three sums stay in registers while its channels are added.
- The processor cannot follow hundreds of short streams by itself, so each load prefetches the
  same place in a channel of the next group.
- Interleaved input is transposed a tile at a time, and 16-bit input is widened in registers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dsp.arrays import Complexes, Floats, Ints, Singles
from dsp.jit import compiled_bare, compiled_inner
from dsp.kernel import simd
from dsp.kernel.branches import HALF_TAPS, MAX_BRANCHES, TAPS, plan_branches
from dsp.kernel.caches import caches
from dsp.kernel.jobs import Layout, Storage, scratch
from dsp.kernel.simd import CENTRE, ENTRY, FETCH, INT16, LINE, REGISTER_BYTES, STEP

_SHORTEST_TILE, _LONGEST_TILE = 256, 1024
CARRY = 64  # room before a branch's tile for the TAPS − 1 sums that its filter still needs
_ENTRY_BYTES = simd.ENTRY.itemsize
_convolve = simd.convolver(TAPS)


class FirTables(NamedTuple):
    """The groups and filters of all beams' `Branches`, end to end."""

    group_edge: Ints
    mixture: Singles
    beam_edge: Ints
    branches: Ints
    taps: Singles


@compiled_inner
def _sum_branches(
    tables: FirTables,
    beam: int,
    source: int,
    entries: int,
    mode: int,
    count: int,
    sums: int,
    sums_row: int,
) -> None:
    """Write `count` samples, a multiple of STEP, of each of a beam's branches."""
    item, branches = 4 if mode & INT16 else 8, tables.branches[beam]
    for branch in range(branches):
        for step in range(count // STEP):
            simd.store(sums + branch * sums_row + step * STEP * 8, simd.splat(np.float32(0)))
    for group in range(tables.beam_edge[beam], tables.beam_edge[beam + 1]):
        own = entries + tables.group_edge[group] * _ENTRY_BYTES
        size = tables.group_edge[group + 1] - tables.group_edge[group]
        mixture = np.int64(tables.mixture.ctypes.data) + group * tables.mixture.strides[0]
        for step in range(count // STEP):
            here, target = source + step * STEP * item, sums + step * STEP * 8
            simd.add_group(here, own, size, mode, mixture, branches, target, sums_row)


@compiled_inner
def _filter_branches(
    taps: Singles, branches: int, scale: float, count: int, sums: int, sums_row: int, target: int
) -> None:
    """Filter and add the branches, and keep the end of each for the next tile."""
    zero, first_tap = simd.splat(np.float32(0)), np.int64(taps.ctypes.data)
    for sample in range(0, count, STEP):
        total = zero
        for branch in range(branches):
            oldest = sums + branch * sums_row + (sample - TAPS + 1) * 8
            total = simd.add(total, _convolve(oldest, first_tap + branch * TAPS * 4))
        simd.store(
            target + sample * 8, simd.multiply_add(total, simd.splat(np.float32(scale)), zero)
        )
    for branch in range(branches):
        for sample in range(-CARRY, 0, STEP):
            at = sums + branch * sums_row + sample * 8
            simd.store(at, simd.load(at + count * 8))


@compiled_inner
def transpose(
    source: int, source_row: int, channels: int, count: int, int16: bool, target: int, row: int
) -> None:
    """Copy `count` interleaved samples, rounded up to a square's side, into rows."""
    item = 4 if int16 else 8
    side = REGISTER_BYTES // item
    for sample in range(0, count, side):
        later = source + (sample + 2 * side) * source_row
        for first in range(0, channels, side):
            for line in range(0, side * REGISTER_BYTES, LINE):
                simd.prefetch(later + first * REGISTER_BYTES + line)
            channel = min(first, channels - side)  # the last square overlaps its neighbour
            square = source + sample * source_row + channel * item
            rows = target + channel * row + sample * item
            if int16:
                simd.transpose_int16(square, source_row, rows, row)
            else:
                simd.transpose_complex(square, source_row, rows, row)


@compiled_bare
def work(
    tables: FirTables,
    layout: Layout,
    table: Ints,
    tile: int,
    chunk: int,
    centre: bool,
    job: Ints,
    scratch: int,
) -> None:
    """Claim chunks of a `Job` until none is left. `table` has each group's `simd.ENTRY`s."""
    channels, stride, int16, scale, interleaved, row, longest, spread = layout
    entries = int(np.int64(table.ctypes.data))
    source, out, out_row, count = job[1], job[2], job[3], job[4]
    sums_row = (CARRY + tile) * 8
    filtered = scratch
    sums = filtered + sums_row + CARRY * 8
    planar = sums + len(tables.branches) * MAX_BRANCHES * sums_row
    while True:
        first = simd.fetch_add(np.int64(job.ctypes.data), 1) * chunk
        if first >= count:
            return
        stop = min(first + chunk, count)
        # The filters trail the sums by HALF_TAPS, and their first TAPS − 1 outputs are of no use.
        for at in range(first - HALF_TAPS, stop + HALF_TAPS, tile):
            length = -(-min(tile, stop + HALF_TAPS - at) // STEP) * STEP
            rows = source + (at - longest) * stride
            if interleaved:
                transpose(rows, stride, channels, length + spread, int16, planar, row)
                rows = planar
            low, high = max(at - HALF_TAPS, first), min(at - HALF_TAPS + length, stop)
            for beam, branches in enumerate(tables.branches):
                own = sums + beam * MAX_BRANCHES * sums_row
                mode = INT16 * int16 + FETCH * (beam == 0 and not interleaved) + CENTRE * centre
                _sum_branches(tables, beam, rows, entries, mode, length, own, sums_row)
                _filter_branches(
                    tables.taps[beam], branches, scale, length, own, sums_row, filtered
                )
                target = out + beam * out_row + low * 8
                simd.copy(target, filtered + (low - at + HALF_TAPS) * 8, max(high - low, 0) * 8)


def _padded(values: Singles, axis: int) -> Singles:
    width = [(0, 0)] * values.ndim
    width[axis] = (0, MAX_BRANCHES - values.shape[axis])
    return np.pad(values, width)


def _joined(parts: list[Any]) -> Any:
    return np.ascontiguousarray(np.concatenate(parts))


class TimeDomainPass:
    """`delay_samples` and `weight` are (beam, channel). `rows` are the channels of the input."""

    margin = 0
    chunk = 4096

    def __init__(self, delay_samples: Floats, weight: Complexes, rows: Ints | None = None) -> None:
        beams = list(map(plan_branches, delay_samples, weight))
        if rows is not None:
            row_of_channel = np.full(weight.shape[1], -1)
            row_of_channel[rows] = np.arange(len(rows))
            beams = [beam.of_rows(row_of_channel) for beam in beams]
        sizes = [np.diff(beam.group_stop, prepend=0) for beam in beams]
        self._channel = _joined([beam.channel for beam in beams])
        self._shift = _joined([beam.shift for beam in beams])
        self._coefficients = _joined([beam.coefficients for beam in beams])
        self._tables = FirTables(
            group_edge=np.cumsum(_joined([[0], *sizes])),
            mixture=_joined([_padded(beam.mixture, 1) for beam in beams]),
            beam_edge=np.cumsum([0, *map(len, sizes)]),
            branches=np.array([len(beam.taps) for beam in beams]),
            taps=_joined([_padded(beam.taps, 0)[None] for beam in beams]),
        )
        self.beams = slice(0, len(beams))
        self.behind = int(self._shift.max()) + HALF_TAPS
        self.ahead = HALF_TAPS - int(self._shift.min())

    def _tile(self, storage: Storage) -> int:
        """Memory is read fastest in long runs, so a tile is as long as the caches allow."""
        tables, tile = self._tables, _LONGEST_TILE
        if storage.interleaved:  # each transposed tile repeats the spread of the delays
            return _SHORTEST_TILE * (1 + 2 * int(np.ptp(self._shift)) // _SHORTEST_TILE)
        if len(tables.branches) > 1:  # the later beams must find the input again
            tile = min(tile, caches().second // (2 * len(set(self._channel)) * storage.item))
        # Every group adds to all branches. Only large groups can hide a wait for those.
        if np.diff(tables.group_edge).mean() < 2 * tables.branches.max():
            tile = min(tile, caches().first // (2 * int(tables.branches.max()) * 8))
        return max(tile // CARRY * CARRY, _SHORTEST_TILE)

    def worker(self, storage: Storage) -> Callable[[Ints], None]:
        tables, tile = self._tables, self._tile(storage)
        chunk = max(self.chunk // tile, 1) * tile - 2 * HALF_TAPS
        layout, offset = storage.lay_out(tile, self._channel, self._shift)
        entries = self._entries(offset, storage.dc_counts(self._channel), tile * storage.item)
        size = (len(tables.branches) * MAX_BRANCHES + 1) * (CARRY + tile) * 8 + CARRY * 8
        size += storage.interleaved * storage.channels * layout.row
        return lambda job: work(
            tables, layout, entries, tile, chunk, bool(storage.dc), job, scratch(size)
        )

    def _entries(self, offset: Ints, dc: Singles, tile_bytes: int) -> Ints:
        entries = np.zeros(len(offset), ENTRY)
        entries["offset"], entries["dc"] = offset, dc
        entries["real"], entries["shares"] = self._coefficients[:, 0], self._coefficients[:, 2:]
        entries["imaginary"] = self._coefficients[:, 1:2] * [-1, 1]
        # Only the first beam prefetches: the same place in the next group, or in the next tile.
        edges = self._tables.group_edge[: self._tables.beam_edge[1] + 1]
        tiles, entry = np.divmod(np.arange(edges[-1]) + np.diff(edges).max(), edges[-1])
        entries["later"][: edges[-1]] = offset[entry] + tiles * tile_bytes
        return entries.view(np.int64)
