"""Explicit vectors for the kernel, which LLVM would not keep in registers if left to itself.

These are LLVM's generic vectors, not one processor's instructions, so they compile for any
target; only their width is chosen to suit it. Addresses are plain integers, in bytes.
"""

from collections import deque
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, register_model

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
_WIDE = "+avx512f" in _FEATURES

STEP = 32 if _WIDE else 8
"""Complex samples in a vector: several registers, and few enough that five vectors fit."""

REGISTER_BYTES = 64 if _WIDE else 32
"""Also the length of a row of the squares that are transposed."""

CHAINS = 8
"""Independent sums that keep a core busy: it starts two multiply-adds a cycle, of four each."""

LINE = 64
"""Bytes in a cache line."""

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_LANES = 2 * STEP
_FLOATS = ir.VectorType(ir.FloatType(), _LANES)
_SHORTS = ir.VectorType(ir.IntType(16), _LANES)

Emit = Callable[..., Any]


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


_VECTOR, _INT, _FLOAT = _VectorType(), types.int64, types.float32


def operation(result: Any, *arguments: Any) -> Callable[[Emit], Emit]:
    """Make a function that Numba can call from one that emits its instructions."""

    def define(emit: Emit) -> Emit:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            value = emit(builder, *values)
            return context.get_dummy_value() if value is None else value

        typed = result(*arguments), generate
        # Numba reads the number of arguments off the function that it is given.
        by_count = {
            1: lambda context, a: typed,
            2: lambda context, a, b: typed,
            3: lambda context, a, b, c: typed,
            4: lambda context, a, b, c, d: typed,
            5: lambda context, a, b, c, d, e: typed,
            6: lambda context, a, b, c, d, e, f: typed,
            7: lambda context, a, b, c, d, e, f, g: typed,
            8: lambda context, a, b, c, d, e, f, g, h: typed,
        }
        defined: Emit = intrinsic(by_count[len(arguments)])
        return defined

    return define


def emit_offset(builder: Any, address: Any, count: int, stride: Any = None) -> Any:
    """address + count · stride, of which `count` is a constant."""
    return builder.add(address, _I64(count) if stride is None else builder.mul(stride, _I64(count)))


def emit_prefetch(builder: Any, address: Any) -> None:
    """Start a cache line on its way to the second-level cache. Any address is harmless."""
    pointer = builder.inttoptr(address, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [pointer, _I32(0), _I32(2), _I32(1)])


def emit_load(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.inttoptr(address, kind.as_pointer()), align=1)


def emit_store(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.inttoptr(address, value.type.as_pointer()), align=1)


def emit_shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_I32, len(lanes)), lanes)
    return builder.shuffle_vector(first, second, mask)


def emit_splat(builder: Any, value: Any, kind: Any) -> Any:
    first = builder.insert_element(ir.Constant(kind, ir.Undefined), value, _I32(0))
    return emit_shuffle(builder, first, first, [0] * kind.count)


def emit_multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


def emit_factor(builder: Any, address: Any, offset: int, kind: Any) -> Any:
    """The float32 at address + offset, in all lanes."""
    value = emit_load(builder, emit_offset(builder, address, offset), ir.FloatType())
    return emit_splat(builder, value, kind)


def emit_pair(builder: Any, address: Any, kind: Any) -> Any:
    """The two float32 at `address`, in all pairs of lanes."""
    pair = emit_load(builder, address, ir.DoubleType())
    pairs = emit_splat(builder, pair, ir.VectorType(ir.DoubleType(), kind.count // 2))
    return builder.bitcast(pairs, kind)


def emit_joined(builder: Any, parts: list[Any]) -> Any:
    """One vector of a power of two of shorter ones."""
    while len(parts) > 1:
        both, pairs = [*range(2 * parts[0].type.count)], zip(parts[::2], parts[1::2], strict=True)
        parts = [emit_shuffle(builder, a, b, both) for a, b in pairs]
    return parts[0]


load = operation(_VECTOR, _INT)(partial(emit_load, kind=_FLOATS))
store = operation(types.void, _INT, _VECTOR)(emit_store)
splat = operation(_VECTOR, _FLOAT)(partial(emit_splat, kind=_FLOATS))
add = operation(_VECTOR, _VECTOR, _VECTOR)(lambda builder, a, b: builder.fadd(a, b))
multiply_add = operation(_VECTOR, _VECTOR, _VECTOR, _VECTOR)(emit_multiply_add)
prefetch = operation(types.void, _INT)(emit_prefetch)

ENTRY = np.dtype(
    [
        ("offset", "i8"),
        ("later", "i8"),
        ("dc", "f4", 2),
        ("imaginary", "f4", 2),
        ("real", "f4"),
        ("shares", "f4", 2),
    ],
    align=True,
)
"""A channel of a group: where to read and prefetch, its DC offset, and its weight (∓imaginary)."""


INT16, FETCH, CENTRE = 1, 2, 4
"""The bits of `add_group`'s mode: the samples are 16-bit, prefetch, and subtract DC offsets."""


def _emit_channel(builder: Any, samples: Any, entry: Any, mode: int, totals: list[Any]) -> None:
    """Weight one channel's vector, and add it to its group's three sums."""
    offset, later, dc, imaginary, real, shares = (
        emit_offset(builder, entry, field[1]) for field in (ENTRY.fields or {}).values()
    )
    if mode & FETCH:
        later = builder.add(samples, emit_load(builder, later, _I64))
        for line in range(0, STEP * (4 if mode & INT16 else 8), LINE):
            emit_prefetch(builder, emit_offset(builder, later, line))
    here = builder.add(samples, emit_load(builder, offset, _I64))
    x = emit_load(builder, here, _SHORTS if mode & INT16 else _FLOATS)
    x = builder.sitofp(x, _FLOATS) if mode & INT16 else x
    x = builder.fsub(x, emit_pair(builder, dc, _FLOATS)) if mode & CENTRE else x
    swapped = emit_shuffle(builder, x, x, [lane ^ 1 for lane in range(_LANES)])
    crossed = builder.fmul(swapped, emit_pair(builder, imaginary, _FLOATS))
    x = emit_multiply_add(builder, x, emit_factor(builder, real, 0, _FLOATS), crossed)
    builder.store(builder.fadd(builder.load(totals[0]), x), totals[0])
    for number, total in enumerate(totals[1:]):
        share = emit_factor(builder, shares, 4 * number, _FLOATS)
        builder.store(emit_multiply_add(builder, x, share, builder.load(total)), total)


@operation(types.void, *[_INT] * 8)
def add_group(builder: Any, *arguments: Any) -> None:
    """The time domain's innermost loops, with one for each mode.

    Written in Python, they kept a test of the mode for every channel.
    """
    samples, entries, count, mode, mixture, branches, sums, sums_row = arguments
    totals = [cgutils.alloca_once_value(builder, ir.Constant(_FLOATS, None)) for _ in range(3)]
    summed = builder.append_basic_block()
    switch = builder.switch(mode, summed)
    for case in range(2 * CENTRE):
        builder.position_at_end(block := builder.append_basic_block())
        switch.add_case(_I64(case), block)
        with cgutils.for_range(builder, count) as loop:
            entry = emit_offset(builder, entries, ENTRY.itemsize, loop.index)
            _emit_channel(builder, samples, entry, case, totals)
        builder.branch(summed)
    builder.position_at_end(summed)
    with cgutils.for_range(builder, branches) as loop:
        target = builder.add(sums, builder.mul(loop.index, sums_row))
        own = emit_offset(builder, mixture, 12, loop.index)
        value = emit_load(builder, target, _FLOATS)
        for number, total in enumerate(totals):
            share = emit_factor(builder, own, 4 * number, _FLOATS)
            value = emit_multiply_add(builder, builder.load(total), share, value)
        emit_store(builder, target, value)


@operation(types.void, _INT, _INT, _INT)
def copy(builder: Any, target: Any, source: Any, size: Any) -> None:
    pointer = ir.IntType(8).as_pointer()
    cgutils.raw_memcpy(
        builder, builder.inttoptr(target, pointer), builder.inttoptr(source, pointer), size, 1
    )


def convolver(length: int) -> Emit:
    """Make `convolve(samples, taps)`: Σ taps[k] · the vector k samples on."""
    lanes = REGISTER_BYTES // 4
    width, count = lanes // 2, _LANES // lanes
    register = ir.VectorType(ir.FloatType(), lanes)

    @operation(_VECTOR, _INT, _INT)
    def convolve(builder: Any, samples: Any, taps: Any) -> Any:
        # Loads that straddle cache lines would bound a plain loop. Taps that lie a register's
        # width apart meet the same registers, one place further on, so those are loaded once.
        turns: deque[list[Any]] = deque()
        for first in range(width):
            own = range(first, length, width)
            places = (first + n * width for n in range(len(own) + count - 1))
            loaded = [
                emit_load(builder, builder.add(samples, _I64(8 * at)), register) for at in places
            ]
            for later, tap in enumerate(own):
                factor, x = emit_factor(builder, taps, 4 * tap, register), loaded[later:][:count]
                if len(turns) * count < CHAINS:
                    turns.append([builder.fmul(each, factor) for each in x])
                else:
                    pairs = zip(x, turns.popleft(), strict=True)
                    turns.append([emit_multiply_add(builder, a, factor, s) for a, s in pairs])
        return reduce(builder.fadd, (emit_joined(builder, sums) for sums in turns))

    return convolve


@operation(_INT, _INT, _INT)
def fetch_add(builder: Any, address: Any, amount: Any) -> Any:
    """Add to an int64 that several threads share, and return what it was."""
    pointer = builder.inttoptr(address, _I64.as_pointer())
    return builder.atomic_rmw("add", pointer, amount, "seq_cst")


def _transposer(item_bytes: int) -> Emit:
    side = REGISTER_BYTES // item_bytes
    half = side // 2
    row_kind = ir.VectorType(ir.IntType(8 * item_bytes), side)
    zips = [[at + lane // 2 + lane % 2 * side for lane in range(side)] for at in (0, half)]

    @operation(types.void, _INT, _INT, _INT, _INT)
    def transpose(builder: Any, source: Any, source_row: Any, target: Any, target_row: Any) -> None:
        rows = [
            emit_load(builder, emit_offset(builder, source, n, source_row), row_kind)
            for n in range(side)
        ]
        # Zipping the upper half of the rows with the lower, log2(side) times, transposes them.
        for _ in range(side.bit_length() - 1):
            rows = [
                emit_shuffle(builder, rows[n], rows[n + half], z) for n in range(half) for z in zips
            ]
        for number, value in enumerate(rows):
            emit_store(builder, emit_offset(builder, target, number, target_row), value)

    return transpose


transpose_int16 = _transposer(4)
transpose_complex = _transposer(8)
