"""The compiled loops of the time-domain method: every beam from one pass over the samples.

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

from typing import NamedTuple

import numpy as np

from dsp import simd
from dsp.arrays import Ints, Singles
from dsp.branches import HALF_TAPS, MAX_BRANCHES, TAPS
from dsp.jit import compiled_bare
from dsp.jobs import LINE
from dsp.simd import REGISTER_BYTES, STEP

CARRY = 64  # room before a branch's tile for the TAPS − 1 sums that its filter still needs
_convolve = simd.convolver(TAPS)


class Tables(NamedTuple):
    """The `Branches` of all beams, end to end."""

    channel: Ints
    shift: Ints
    coefficients: Singles
    group_edge: Ints
    mixture: Singles
    beam_edge: Ints
    branches: Ints
    taps: Singles


class Layout(NamedTuple):
    """How to read samples that lie in one way. Strides, rows and offsets are in bytes."""

    channels: int
    stride: int
    int16: bool
    scale: float
    interleaved: bool
    tile: int
    chunk: int
    longest: int
    spread: int
    row: int
    offset: Ints
    """From the earliest sample that a tile needs to that of each entry in the tables."""
    later: Ints
    """The same for what the first beam should prefetch at each entry."""


@compiled_bare
def _sum_branches(
    tables: Tables,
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
                    for line in range(0, STEP * item, LINE):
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


@compiled_bare
def _filter_branches(
    taps: Singles, branches: int, scale: float, count: int, sums: int, sums_row: int, target: int
) -> None:
    """Filter and add the branches, and keep the end of each for the next tile."""
    zero, first_tap = simd.splat(np.float32(0)), np.int64(taps.ctypes.data)
    for sample in range(0, count, STEP):
        total = zero
        for branch in range(branches):
            oldest = sums + branch * sums_row + (sample - TAPS + 1) * 8
            # Each branch from zero, so that it need not wait for the one before.
            total = simd.add(total, _convolve(oldest, first_tap + branch * TAPS * 4, zero))
        simd.store(
            target + sample * 8, simd.multiply_add(total, simd.splat(np.float32(scale)), zero)
        )
    for branch in range(branches):
        for sample in range(-CARRY, 0, STEP):
            at = sums + branch * sums_row + sample * 8
            simd.store(at, simd.load(at + count * 8))


@compiled_bare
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
def work(tables: Tables, layout: Layout, job: Ints, scratch: int) -> None:
    """Claim chunks of a `Job` until none is left."""
    (
        channels,
        stride,
        int16,
        scale,
        interleaved,
        tile,
        chunk,
        longest,
        spread,
        row,
        offset,
        later,
    ) = layout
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
                fetch = beam == 0 and not interleaved
                _sum_branches(
                    tables, beam, rows, offset, later, fetch, int16, length, own, sums_row
                )
                _filter_branches(
                    tables.taps[beam], branches, scale, length, own, sums_row, filtered
                )
                target = out + beam * out_row + low * 8
                simd.copy(target, filtered + (low - at + HALF_TAPS) * 8, max(high - low, 0) * 8)
