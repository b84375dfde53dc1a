"""The inner loops of radio location, on the vectors of `dsp.kernel`.

Each lane of a register holds another pulse, or another column of a map, so that a transform needs
no shuffles. A channel passes through all three transforms while it is in the processor's cache.
That takes a fifth of the time of SciPy's transforms, which alone would need more than one core for
45 channels at 2.4 MS/s.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from dsp.arrays import Ints, Iq, Singles
from dsp.geometry import LENSES
from dsp.jit import compiled
from dsp.kernel.simd import (
    LINE,
    REGISTER_BYTES,
    Emit,
    emit_joined,
    emit_load,
    emit_multiply_add,
    emit_offset,
    emit_shuffle,
    emit_store,
    operation,
    prefetch,
)
from dsp.kernel.simd_fft import (
    BEAM_BLOCK,
    LANES,
    POINT,
    QUAD,
    REGISTER,
    Point,
    butterfly,
    emit_load_factor,
    emit_load_point,
    emit_product,
    emit_store_point,
    emit_transposed,
    product_of_block,
    scatter,
)

_INT = types.int64


class Transform(NamedTuple):
    """A forward FFT in place, by decimation in frequency. Without radices it does nothing."""

    radices: Ints
    twiddles: Iq
    places: Ints
    """Where each bin ends up."""


@cache
def transform(size: int) -> Transform:
    """`size` has no prime factor above 5."""
    radices, twiddles, places = list[int](), [np.zeros(0, complex)], np.zeros(size, np.int64)
    left, bins = size, np.arange(size)
    while left > 1:
        radices.append(radix := next(each for each in (5, 3, 4, 2) if not left % each))
        turns = np.outer(np.arange(left // radix), np.arange(1, radix)) / left
        twiddles.append(np.exp(-2j * np.pi * turns).ravel())
        left //= radix
        places, bins = places + bins % radix * left, bins // radix
    return Transform(np.array(radices), np.concatenate(twiddles).astype(np.complex64), places)


def no_transform(size: int) -> Transform:
    return Transform(np.zeros(0, np.int64), np.zeros(0, np.complex64), np.arange(size))


def points(*shape: int) -> Singles:
    """Zeros (*shape, real or imaginary, lane) that begin on a cache line."""
    room = np.zeros(math.prod(shape) * 2 * LANES + LINE // 4, np.float32)
    first = -room.ctypes.data % LINE // 4
    return room[first : first + len(room) - LINE // 4].reshape(*shape, 2, LANES)


def _butterfly(radix: int) -> Emit:
    """One step for the radices that `dsp.kernel` lacks."""

    def emit(builder: Any, address: Any, stride: Any, twiddles: Any) -> None:
        def pairwise(combine: Callable[..., Any], p: Point, q: Point) -> Point:
            return combine(p[0], q[0]), combine(p[1], q[1])

        def total(start: Point, terms: list[Point], factors: list[float]) -> Point:
            for term, factor in zip(terms, factors, strict=True):
                lanes = ir.Constant(REGISTER, [factor] * LANES)
                real, imaginary = (
                    emit_multiply_add(builder, term[n], lanes, start[n]) for n in (0, 1)
                )
                start = real, imaginary
            return start

        addresses = [emit_offset(builder, address, n, stride) for n in range(radix)]
        x, pairs = [emit_load_point(builder, each) for each in addresses], range(1, radix // 2 + 1)
        add, subtract, zero = builder.fadd, builder.fsub, ir.Constant(REGISTER, [-0.0] * LANES)
        if radix == 2:
            bins = {0: pairwise(add, *x), 1: pairwise(subtract, *x)}
        else:
            sums, gaps = ([pairwise(f, x[n], x[-n]) for n in pairs] for f in (add, subtract))
            bins = {0: total(x[0], sums, [1.0] * len(sums))}
            for k in pairs:
                angles = [2 * math.pi * n * k / radix for n in pairs]
                even = total(x[0], sums, [*map(math.cos, angles)])
                odd = total((zero, zero), gaps, [*map(math.sin, angles)])
                bins[k] = add(even[0], odd[1]), subtract(even[1], odd[0])
                bins[radix - k] = subtract(even[0], odd[1]), add(even[1], odd[0])
        for k, point in bins.items():
            if k:
                twiddle = emit_load_factor(builder, emit_offset(builder, twiddles, 8 * (k - 1)))
                point = emit_product(builder, point, twiddle)
            emit_store_point(builder, addresses[k], point)

    return operation(types.void, _INT, _INT, _INT)(emit)


_butterfly2, _butterfly3, _butterfly5 = map(_butterfly, (2, 3, 5))


@operation(types.void, _INT, _INT, _INT, _INT)
def _gather(builder: Any, source: Any, starts: Any, turn: Any, target: Any) -> None:
    """Write two points, from two samples at each lane's start, times two factors."""

    def quad(lane: int) -> Any:
        start = emit_load(builder, emit_offset(builder, starts, 8 * lane), ir.IntType(64))
        return emit_load(builder, emit_offset(builder, source, 8, start), QUAD)

    rows = [emit_joined(builder, [*map(quad, range(row, LANES, 4))]) for row in range(4)]
    parts = emit_transposed(builder, rows)
    for n in (0, 1):
        factor = emit_load_factor(builder, emit_offset(builder, turn, 8 * n))
        point = emit_product(builder, (parts[2 * n], parts[2 * n + 1]), factor)
        emit_store_point(builder, emit_offset(builder, target, n * POINT), point)


@operation(types.void, _INT, _INT, _INT, _INT)
def _weigh(builder: Any, source: Any, factors: Any, common: Any, target: Any) -> None:
    """A point times another point, and times one complex64."""
    point = emit_product(builder, *(emit_load_point(builder, each) for each in (source, factors)))
    emit_store_point(
        builder, target, emit_product(builder, point, emit_load_factor(builder, common))
    )


@operation(types.void, _INT, _INT)
def _split(builder: Any, source: Any, target: Any) -> None:
    """Write a point, from neighbouring complex64."""
    both = emit_load_point(builder, source)
    real, imaginary = (emit_shuffle(builder, *both, [*range(n, 2 * LANES, 2)]) for n in (0, 1))
    emit_store_point(builder, target, (real, imaginary))


@operation(types.void, _INT, _INT)
def _join(builder: Any, source: Any, target: Any) -> None:
    """Write neighbouring complex64, from a point."""
    lanes = [lane + part * LANES for lane in range(LANES) for part in (0, 1)]
    emit_store(builder, target, emit_shuffle(builder, *emit_load_point(builder, source), lanes))


@operation(types.void, _INT, _INT, _INT)
def _keep_greater(builder: Any, outputs: Any, whitening: Any, greatest: Any) -> None:
    """Raise `greatest` to the power of a lower triangle times the lenses' outputs of one look."""
    steps = (emit_offset(builder, outputs, lens * BEAM_BLOCK * POINT) for lens in range(LENSES))
    lenses = [emit_load_point(builder, each) for each in steps]
    power = ir.Constant(REGISTER, [0.0] * LANES)
    for row in range(LENSES):
        white = None
        for lens in range(row + 1):
            place = emit_offset(builder, whitening, 8 * (LENSES * row + lens))
            white = emit_product(builder, lenses[lens], emit_load_factor(builder, place), white)
        for part in white or ():
            power = emit_multiply_add(builder, part, part, power)
    before = emit_load(builder, greatest, REGISTER)
    greater = builder.fcmp_ordered(">", power, before)
    emit_store(builder, greatest, builder.select(greater, power, before))


@compiled
def _at(array: Any) -> int:
    return np.int64(array.ctypes.data)  # type: ignore[return-value]


@compiled
def _run(plan: Transform, address: int) -> None:
    twiddles, size, length = _at(plan.twiddles), len(plan.places), len(plan.places)
    for radix in plan.radices:
        count = length // radix
        for block in range(address, address + size * POINT, length * POINT):
            for n in range(count):
                at, own = block + n * POINT, twiddles + 8 * (radix - 1) * n
                if radix == 4:
                    butterfly(at, count * POINT, own)
                elif radix == 3:
                    _butterfly3(at, count * POINT, own)
                elif radix == 5:
                    _butterfly5(at, count * POINT, own)
                else:
                    _butterfly2(at, count * POINT, own)
        twiddles, length = twiddles + 8 * (radix - 1) * count, count


class Workspace(NamedTuple):
    """The transforms of a compressor, and their memory."""

    along: Transform
    """From a row's samples to its bins."""
    sources: Ints
    """The places of the bins that are used, the lowest frequency first."""
    delays: Transform
    speeds: Transform
    first: Singles
    second: Singles
    rows: Iq
    """(row, column), in whole registers."""

    @classmethod
    def of(cls, along: Transform, bins: Ints, delays: int, shape: tuple[int, int]) -> "Workspace":
        """For maps of this shape, whose columns are the first of a transform over `delays`."""
        height, width = shape
        rows = np.zeros((-(-height // LANES) * LANES, width), np.complex64)
        memory = points(len(along.places)), points(max(delays, height)), rows
        return cls(along, along.places[bins], transform(delays), transform(height), *memory)


@compiled
def compress(
    samples: Iq, starts: Ints, turn: Iq, factors: Singles, own: Iq, work: Workspace, out: Iq
) -> None:
    """One channel's map: the inverse transform over both axes of the rows' weighted bins.

    Row r has the samples from `starts[r]` on, times `turn`. Its bins are multiplied by `own` and by
    `factors` (group of rows, bin, real or imaginary, row). Bin 0 is the middle one.
    """
    first, second, rows = _at(work.first), _at(work.second), _at(work.rows)
    source, turns, common, target = _at(samples), _at(turn), _at(own), _at(out)
    (height, width), size, below = out.shape, len(work.delays.places), len(own) // 2
    delays, speeds, sources = work.delays.places, work.speeds.places, work.sources
    for group in range(len(factors)):
        lanes, weights = _at(starts) + 8 * LANES * group, _at(factors[group])
        for pair in range(0, len(turn), 2):
            n = min(pair, len(turn) - 2)
            _gather(source + 8 * n, lanes, turns + 8 * n, first + n * POINT)
        work.first[len(turn) :] = 0
        _run(work.along, first)
        # A forward transform of the bins in reverse order is their inverse transform.
        work.second[below + 1 : size - len(own) + below + 1] = 0
        for k in range(len(own)):
            place = second + (below - k if k <= below else size + below - k) * POINT
            _weigh(first + sources[k] * POINT, weights + k * POINT, common + 8 * k, place)
        _run(work.delays, second)
        for pair in range(0, width, 2):
            n = min(pair, width - 2)
            place = rows + 8 * (group * LANES * width + n)
            scatter(second + delays[n] * POINT, second + delays[n + 1] * POINT, place, 8 * width)
    for tile in range(0, width, LANES):
        n = min(tile, width - LANES)
        for row in range(height):
            _split(rows + 8 * (row * width + n), second + (height - row if row else 0) * POINT)
        _run(work.speeds, second)
        for row in range(height):
            _join(second + speeds[row] * POINT, target + 8 * (row * width + n))


@compiled
def strongest(cells: Iq, weights: Iq, whitening: Iq, scratch: Singles, out: Singles) -> None:
    """The greatest power among the looks, for `cells` (channel, cell). `out` begins as zeros.

    `weights` is (block of looks, lens, feed, look) and `whitening` (look, lens, lens). `scratch`
    has zeros: a point for each channel, and 4 blocks more.
    """
    channels, count = cells.shape
    feeds, source, values = channels // LENSES, _at(cells), _at(scratch)
    zeros, factors, triangles = values + channels * POINT, _at(weights), _at(whitening)
    outputs, greatest = zeros + BEAM_BLOCK * POINT, _at(out)
    for tile in range(0, count, LANES):
        n = min(tile, count - LANES)
        for channel in range(channels):
            at = source + 8 * (channel * count + n)
            prefetch(at + 4 * POINT)
            prefetch(at + 4 * POINT + REGISTER_BYTES)
            _split(at, values + channel * POINT)
        for block in range(len(weights)):
            for lens in range(LENSES):
                own = factors + 8 * BEAM_BLOCK * feeds * (LENSES * block + lens)
                sums = outputs + lens * BEAM_BLOCK * POINT
                product_of_block(values + lens * feeds * POINT, POINT, feeds, own, zeros, sums)
            for look in range(BEAM_BLOCK):
                triangle = triangles + 8 * LENSES**2 * (block * BEAM_BLOCK + look)
                _keep_greater(outputs + look * POINT, triangle, greatest + 4 * n)
