"""Explicit vectors for the kernel, which LLVM would not keep in registers if left to itself.

These are LLVM's generic vectors, not one processor's instructions, so they compile for any
target; only their width is chosen to suit it. Addresses are plain integers, in bytes.
"""

from collections.abc import Callable
from typing import Any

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

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_LANES = 2 * STEP
_FLOATS = ir.VectorType(ir.FloatType(), _LANES)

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
            6: lambda context, a, b, c, d, e, f: typed,
        }
        defined: Emit = intrinsic(by_count[len(arguments)])
        return defined

    return define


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


@operation(_VECTOR, _INT)
def load(builder: Any, address: Any) -> Any:
    return emit_load(builder, address, _FLOATS)


@operation(_VECTOR, _INT)
def load_int16(builder: Any, address: Any) -> Any:
    return builder.sitofp(
        emit_load(builder, address, ir.VectorType(ir.IntType(16), _LANES)), _FLOATS
    )


@operation(types.void, _INT, _VECTOR)
def store(builder: Any, address: Any, vector: Any) -> None:
    emit_store(builder, address, vector)


@operation(_VECTOR, _FLOAT)
def splat(builder: Any, value: Any) -> Any:
    return emit_splat(builder, value, _FLOATS)


@operation(_VECTOR, _VECTOR, _VECTOR)
def add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b)


@operation(_VECTOR, _VECTOR, _VECTOR, _VECTOR)
def multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return emit_multiply_add(builder, a, b, c)


@operation(_VECTOR, _VECTOR, _VECTOR, _VECTOR)
def rotate(builder: Any, samples: Any, real: Any, imaginary: Any) -> Any:
    """Complex samples times one complex number, whose parts are splatted."""
    swapped = emit_shuffle(builder, samples, samples, [lane ^ 1 for lane in range(_LANES)])
    signed = builder.fmul(imaginary, ir.Constant(_FLOATS, [-1.0, 1.0] * STEP))
    return emit_multiply_add(builder, samples, real, builder.fmul(swapped, signed))


@operation(types.void, _INT, _INT, _INT)
def copy(builder: Any, target: Any, source: Any, size: Any) -> None:
    pointer = ir.IntType(8).as_pointer()
    cgutils.raw_memcpy(
        builder, builder.inttoptr(target, pointer), builder.inttoptr(source, pointer), size, 1
    )


def convolver(length: int) -> Emit:
    """Make `convolve(samples, taps, total)`: total + Σ taps[k] · the vector k samples on."""
    lanes = REGISTER_BYTES // 4
    width, count = lanes // 2, _LANES // lanes
    register = ir.VectorType(ir.FloatType(), lanes)

    @operation(_VECTOR, _INT, _INT, _VECTOR)
    def convolve(builder: Any, samples: Any, taps: Any, total: Any) -> Any:
        # Loads that straddle cache lines would bound a plain loop. Taps that lie a register's
        # width apart meet the same registers, one place further on, so those are loaded once.
        sums = [
            emit_shuffle(builder, total, total, [*range(n, n + lanes)])
            for n in range(0, _LANES, lanes)
        ]
        for first in range(width):
            own = range(first, length, width)
            places = (first + n * width for n in range(len(own) + count - 1))
            loaded = [
                emit_load(builder, builder.add(samples, _I64(8 * at)), register) for at in places
            ]
            for later, tap in enumerate(own):
                value = emit_load(builder, builder.add(taps, _I64(4 * tap)), ir.FloatType())
                factor = emit_splat(builder, value, register)
                sums = [
                    emit_multiply_add(builder, loaded[later + n], factor, s)
                    for n, s in enumerate(sums)
                ]
        while len(sums) > 1:
            both = [*range(2 * sums[0].type.count)]
            sums = [
                emit_shuffle(builder, a, b, both)
                for a, b in zip(sums[::2], sums[1::2], strict=True)
            ]
        return sums[0]

    return convolve


@operation(types.void, _INT)
def prefetch(builder: Any, address: Any) -> None:
    """Start a cache line on its way to the second-level cache. Any address is harmless."""
    pointer = builder.inttoptr(address, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [pointer, _I32(0), _I32(2), _I32(1)])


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
        def row(base: Any, stride: Any, number: int) -> Any:
            return builder.add(base, builder.mul(stride, _I64(number)))

        rows = [emit_load(builder, row(source, source_row, n), row_kind) for n in range(side)]
        # Zipping the upper half of the rows with the lower, log2(side) times, transposes them.
        for _ in range(side.bit_length() - 1):
            rows = [
                emit_shuffle(builder, rows[n], rows[n + half], z) for n in range(half) for z in zips
            ]
        for number, value in enumerate(rows):
            emit_store(builder, row(target, target_row, number), value)

    return transpose


transpose_int16 = _transposer(4)
transpose_complex = _transposer(8)
