"""The vector operations of the frequency-domain method.

Each lane of a register holds another segment of the same channel, so that an FFT needs no
shuffles and a weight serves all lanes. A point is a register of real parts and one of imaginary
parts. All operations take addresses and strides in bytes.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from dsp.kernel.simd import (
    CHAINS,
    LINE,
    REGISTER_BYTES,
    Emit,
    emit_factor,
    emit_joined,
    emit_load,
    emit_multiply_add,
    emit_offset,
    emit_prefetch,
    emit_shuffle,
    emit_store,
    operation,
)

LANES = REGISTER_BYTES // 4
POINT = 2 * REGISTER_BYTES
BEAM_BLOCK = CHAINS // 2
"""Beams whose sums stay in registers together: enough to hide the latency of a multiply-add."""

_AHEAD = 2048
"""Bytes by which prefetches of sums and weights lead: some hundred cycles of work."""

_I64, _INT = ir.IntType(64), types.int64
REGISTER = ir.VectorType(ir.FloatType(), LANES)
_WORDS = ir.VectorType(ir.IntType(32), LANES)
QUAD = ir.VectorType(ir.FloatType(), 4)

Point = tuple[Any, Any]


def emit_load_point(builder: Any, address: Any) -> Point:
    imaginary = emit_offset(builder, address, REGISTER_BYTES)
    return emit_load(builder, address, REGISTER), emit_load(builder, imaginary, REGISTER)


def emit_store_point(builder: Any, address: Any, point: Point) -> None:
    emit_store(builder, address, point[0])
    emit_store(builder, emit_offset(builder, address, REGISTER_BYTES), point[1])


def emit_load_factor(builder: Any, address: Any) -> Point:
    """One complex64, in all lanes."""
    return emit_factor(builder, address, 0, REGISTER), emit_factor(builder, address, 4, REGISTER)


def emit_product(builder: Any, x: Point, factor: Point, total: Point | None = None) -> Point:
    real, imaginary = (
        builder.fmul(x[n], factor[0])
        if total is None
        else emit_multiply_add(builder, x[n], factor[0], total[n])
        for n in (0, 1)
    )
    return (
        builder.fsub(real, builder.fmul(x[1], factor[1], flags=["contract"]), flags=["contract"]),
        emit_multiply_add(builder, x[0], factor[1], imaginary),
    )


def emit_transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose each 4 × 4 square of four registers. No value leaves its 128 bits."""

    def mixed(first: Any, second: Any, pattern: tuple[int, ...]) -> Any:
        lanes = [quad + n % 4 + n // 4 * LANES for quad in range(0, LANES, 4) for n in pattern]
        return emit_shuffle(builder, first, second, lanes)

    a, b, c, d = rows
    return [
        mixed(mixed(a, b, zipped), mixed(c, d, zipped), half)
        for zipped in ((0, 4, 1, 5), (2, 6, 3, 7))
        for half in ((0, 1, 4, 5), (2, 3, 6, 7))
    ]


def _gather(builder: Any, source: Any, stride: Any, last: Any) -> list[Any]:
    """Four words of each segment, as four registers. Lanes after `last` repeat that one."""
    rows = []
    for row in range(4):
        parts = []
        for lane in map(_I64, range(row, LANES, 4)):
            segment = builder.select(builder.icmp_signed("<", lane, last), lane, last)
            parts.append(
                emit_load(builder, builder.add(source, builder.mul(segment, stride)), QUAD)
            )
        rows.append(emit_joined(builder, parts))
    return emit_transposed(builder, rows)


@operation(types.void, _INT, _INT, _INT, _INT, _INT)
def gather_complex(builder: Any, source: Any, stride: Any, last: Any, dc: Any, target: Any) -> None:
    """Write two points, from two samples of each segment less the complex64 at `dc`."""
    offset = emit_load_factor(builder, dc)
    for number, given in enumerate(_gather(builder, source, stride, last)):
        register = builder.fsub(given, offset[number % 2])
        emit_store(builder, emit_offset(builder, target, number * REGISTER_BYTES), register)


@operation(types.void, _INT, _INT, _INT, _INT, _INT)
def gather_int16(builder: Any, source: Any, stride: Any, last: Any, dc: Any, target: Any) -> None:
    """Write four points, from four samples of each segment less the complex64 at `dc`."""
    bits, offset = ir.Constant(_WORDS, [16] * LANES), emit_load_factor(builder, dc)
    for number, register in enumerate(_gather(builder, source, stride, last)):
        pairs = builder.bitcast(register, _WORDS)
        real, imaginary = (
            builder.fsub(builder.sitofp(builder.ashr(part, bits), REGISTER), own)
            for part, own in zip((builder.shl(pairs, bits), pairs), offset, strict=True)
        )
        emit_store_point(builder, emit_offset(builder, target, number * POINT), (real, imaginary))


@operation(types.void, _INT, _INT, _INT, _INT)
def scatter(builder: Any, first: Any, second: Any, target: Any, stride: Any) -> None:
    """Write two points as two complex64 samples of each segment."""
    rows = emit_transposed(
        builder, [*emit_load_point(builder, first), *emit_load_point(builder, second)]
    )
    for lane in range(LANES):
        row, quad = rows[lane % 4], lane // 4 * 4
        samples = emit_shuffle(builder, row, row, [*range(quad, quad + 4)])
        emit_store(builder, emit_offset(builder, target, lane, stride), samples)


@operation(types.void, _INT, _INT)
def copy_point(builder: Any, source: Any, target: Any) -> None:
    emit_store_point(builder, target, emit_load_point(builder, source))


def _dft4(builder: Any, address: Any, stride: Any) -> list[Point]:
    def plus_minus(p: Point, q: Point) -> tuple[Point, Point]:
        add, subtract = builder.fadd, builder.fsub
        return (add(p[0], q[0]), add(p[1], q[1])), (subtract(p[0], q[0]), subtract(p[1], q[1]))

    a, b, c, d = (
        emit_load_point(builder, emit_offset(builder, address, n, stride)) for n in range(4)
    )
    (even, u), (odd, v) = plus_minus(a, c), plus_minus(b, d)
    first, third = plus_minus(even, odd)
    plus, minus = plus_minus(u, (v[1], v[0]))
    return [first, (plus[0], minus[1]), third, (minus[0], plus[1])]


@operation(types.void, _INT, _INT, _INT)
def butterfly(builder: Any, address: Any, stride: Any, twiddles: Any) -> None:
    """A radix-4 step of decimation in frequency, in place, with three complex64 twiddles."""
    for n, point in enumerate(_dft4(builder, address, stride)):
        if n:
            twiddle = emit_load_factor(builder, emit_offset(builder, twiddles, 8 * (n - 1)))
            point = emit_product(builder, point, twiddle)
        emit_store_point(builder, emit_offset(builder, address, n, stride), point)


@operation(types.void, _INT)
def last_butterfly(builder: Any, address: Any) -> None:
    """The same on four neighbouring points, whose twiddles are 1."""
    for n, point in enumerate(_dft4(builder, address, _I64(POINT))):
        emit_store_point(builder, emit_offset(builder, address, n * POINT), point)


def _product(beams: int, fetch: bool) -> Emit:
    @operation(types.void, _INT, _INT, _INT, _INT, _INT, _INT)
    def product(
        builder: Any, points: Any, row: Any, channels: Any, weights: Any, initial: Any, sums: Any
    ) -> None:
        """sums[beam] = initial[beam] + Σ weights[channel, beam] · points[channel]."""
        totals = [
            [
                cgutils.alloca_once_value(builder, part)
                for part in emit_load_point(builder, emit_offset(builder, initial, beam * POINT))
            ]
            for beam in range(beams)
        ]
        for line in range(0, fetch * beams * POINT, LINE):
            emit_prefetch(builder, emit_offset(builder, sums, _AHEAD + line))
        with cgutils.for_range(builder, channels) as loop:
            here = builder.add(points, builder.mul(loop.index, row))
            x, own = (
                emit_load_point(builder, here),
                emit_offset(builder, weights, 8 * beams, loop.index),
            )
            if fetch:
                emit_prefetch(builder, emit_offset(builder, own, _AHEAD))
                for line in range(0, POINT, LINE):
                    emit_prefetch(builder, emit_offset(builder, here, POINT + line))
            for beam, (real, imaginary) in enumerate(totals):
                weight = emit_load_factor(builder, emit_offset(builder, own, 8 * beam))
                new = emit_product(
                    builder, x, weight, (builder.load(real), builder.load(imaginary))
                )
                builder.store(new[0], real)
                builder.store(new[1], imaginary)
        for beam, (real, imaginary) in enumerate(totals):
            total = builder.load(real), builder.load(imaginary)
            emit_store_point(builder, emit_offset(builder, sums, beam * POINT), total)

    return product


product_of_block = _product(BEAM_BLOCK, False)
product_of_one = _product(1, True)
fetching_product_of_block = _product(BEAM_BLOCK, True)
