"""Single passes over each channel's samples, before the kernel: converting, summing and delaying.

numpy would take several passes for each, and let go of the GIL for every channel. The loops take
bare addresses, so that one compilation serves all types and layouts.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from dsp.arrays import Complexes, Ints, Iq, Samples
from dsp.jit import compiled_bare, compiled_inner
from dsp.kernel import simd
from dsp.kernel.simd import REGISTER_BYTES, Emit

_WIDTH = REGISTER_BYTES // 8
"""Complex samples in a register of floats."""
_SUMMED = 4096
"""So many 16-bit samples cannot overflow a sum in 32 bits."""
_INT = types.int64


def _converter(int16: bool, width: int) -> Emit:
    floats = ir.VectorType(ir.FloatType(), 2 * width)
    given = ir.VectorType(ir.IntType(16), 2 * width) if int16 else floats

    @simd.operation(types.void, _INT, types.float32, _INT, _INT)
    def convert(builder: Any, source: Any, scale: Any, dc: Any, target: Any) -> None:
        x = simd.emit_load(builder, source, given)
        x = builder.sitofp(x, floats) if int16 else x
        x = builder.fmul(x, simd.emit_splat(builder, scale, floats))
        simd.emit_store(builder, target, builder.fsub(x, simd.emit_pair(builder, dc, floats)))

    return convert


def _adder(int16: bool, width: int) -> Emit:
    doubles = ir.VectorType(ir.DoubleType(), 2 * width)
    given = ir.VectorType(ir.IntType(16) if int16 else ir.FloatType(), 2 * width)
    summed = ir.VectorType(ir.IntType(32), 2 * width) if int16 else doubles

    @simd.operation(types.void, _INT, _INT, _INT)
    def add(builder: Any, source: Any, vectors: Any, target: Any) -> None:
        """Add `vectors` times `width` samples to the complex128 at `target`."""
        total = cgutils.alloca_once_value(builder, ir.Constant(summed, None))
        with cgutils.for_range(builder, vectors) as loop:
            here = simd.emit_offset(builder, source, width * (4 if int16 else 8), loop.index)
            x = simd.emit_load(builder, here, given)
            widen, plus = (builder.sext, builder.add) if int16 else (builder.fpext, builder.fadd)
            builder.store(plus(builder.load(total), widen(x, summed)), total)
        lanes = builder.sitofp(builder.load(total), doubles) if int16 else builder.load(total)
        pair = simd.emit_load(builder, target, ir.VectorType(ir.DoubleType(), 2))
        for lane in range(0, 2 * width, 2):
            pair = builder.fadd(pair, simd.emit_shuffle(builder, lanes, lanes, [lane, lane + 1]))
        simd.emit_store(builder, target, pair)

    return add


_convert_int16, _convert_one_int16 = _converter(True, _WIDTH), _converter(True, 1)
_convert_complex, _convert_one_complex = _converter(False, _WIDTH), _converter(False, 1)
_add_int16, _add_one_int16 = _adder(True, 2 * _WIDTH), _adder(True, 1)
_add_complex, _add_one_complex = _adder(False, 2 * _WIDTH), _adder(False, 1)


@simd.operation(types.void, _INT, _INT)
def _clear(builder: Any, target: Any, size: Any) -> None:
    cgutils.memset(builder, builder.inttoptr(target, ir.IntType(8).as_pointer()), size, 0)


@compiled_inner
def _move(source: int, count: int, item: int, scale: np.float32, dc: int, target: int) -> None:
    """Write x · scale − dc as complex64. If the address `dc` is 0, copy the samples as they are."""
    whole = count - count % _WIDTH
    if dc == 0:
        simd.copy(target, source, count * item)
    elif item == 4:
        for n in range(0, whole, _WIDTH):
            _convert_int16(source + 4 * n, scale, dc, target + 8 * n)
        for n in range(whole, count):
            _convert_one_int16(source + 4 * n, scale, dc, target + 8 * n)
    else:
        for n in range(0, whole, _WIDTH):
            _convert_complex(source + 8 * n, scale, dc, target + 8 * n)
        for n in range(whole, count):
            _convert_one_complex(source + 8 * n, scale, dc, target + 8 * n)


Rows = tuple[int, int, int, int, int]
"""The address, the bytes to the next channel and the next sample, the channels and the samples."""


@compiled_bare
def _convert(source: Rows, scale: float, dc: int, target: Rows) -> None:
    address, row, item, channels, count = source
    for c in range(channels):
        own = target[0] + c * target[1]
        _move(address + c * row, count, item, np.float32(scale), dc + 8 * c, own)


@compiled_bare
def _sum(source: Rows, totals: int) -> None:
    address, row, item, channels, count = source
    for c in range(channels):
        for first in range(0, count, _SUMMED):
            vectors, rest = divmod(min(count - first, _SUMMED), 2 * _WIDTH)
            here, total = address + c * row + first * item, totals + 16 * c
            if item == 4:
                _add_int16(here, vectors, total)
                _add_one_int16(here + vectors * 2 * _WIDTH * item, rest, total)
            else:
                _add_complex(here, vectors, total)
                _add_one_complex(here + vectors * 2 * _WIDTH * item, rest, total)


@compiled_bare
def _delay(
    source: Rows, start: int, delays: Ints, lines: int, spans: Ints, scale: float, target: Rows
) -> None:
    address, row, item, channels, count = source
    line, stop = lines, start + count
    for c in range(channels):
        delay, given, out = delays[c], address + c * row, target[0] + c * target[1]
        for span in range(len(spans)):
            at, end = max(spans[span, 0] + delay, start), min(spans[span, 1] + delay, stop)
            dc = spans[span, 3] and spans[span, 3] + 8 * c
            while at < end:
                here, run = given + (at - delay - start) * item, end - at
                if at < start + delay:
                    here = line + at % delay * item
                    run = min(run, start + delay - at, delay - at % delay)
                place = out + (at - start) * target[2]
                if spans[span, 2]:
                    _move(here, run, item, np.float32(scale), dc, place)
                else:
                    _clear(place, run * target[2])
                at += run
        # These places of the line have just been read, and so are in the cache.
        at = max(start, stop - delay)
        while at < stop:
            run = min(stop - at, delay - at % delay)
            simd.copy(line + at % delay * item, given + (at - start) * item, run * item)
            at += run
        line += delay * item


def item_bytes(samples: Samples) -> int:
    """The bytes of one sample. Raises ValueError unless these are `Samples`."""
    if samples.dtype == np.int16 and samples.shape[2:] == (2,):
        return 4
    if samples.dtype == np.complex64 and samples.ndim == 2:
        return 8
    raise ValueError("samples must be complex64 (channel, sample) or int16 (channel, sample, 2)")


def planar(samples: Samples) -> Samples:
    """`samples` with each channel's side by side, copying only if they are not."""
    item = item_bytes(samples)
    if item == 4 and samples.strides[2] != 2:
        return samples.copy(order="C")
    if samples.strides[1] == item or samples.shape[1] < 2:
        return samples
    if item == 4:  # numpy gathers whole pairs several times faster than it steps through each one
        return samples.view(np.int32).copy(order="C").view(np.int16)
    return samples.copy(order="C")


def _rows(samples: Samples) -> Rows:
    """Of planar samples, which the caller must keep alive."""
    channels, count = samples.shape[:2]
    return samples.ctypes.data, samples.strides[0], item_bytes(samples), channels, count


def _dc_address(dc: Iq, channels: int) -> int:
    if not (dc.dtype == np.complex64 and dc.shape == (channels,) and dc.flags.c_contiguous):
        raise ValueError("dc must be complex64 (channel,)")
    return dc.ctypes.data


def convert(samples: Samples, scale: float, dc: Iq | None, out: Iq | None = None) -> Iq:
    """samples · scale − dc, where `dc` has a value for each channel."""
    samples, shape = planar(samples), samples.shape[:2]
    dc = np.zeros(len(samples), np.complex64) if dc is None else dc
    out = np.empty(shape, np.complex64) if out is None else out
    if out.shape != shape or planar(out) is not out:
        raise ValueError("out must be planar complex64 of the samples' shape")
    _convert(_rows(samples), float(scale), _dc_address(dc, len(samples)), _rows(out))
    return out


def sums(samples: Samples) -> Complexes:
    """The sum of each channel. That of integers is exact."""
    samples, totals = planar(samples), np.zeros(len(samples), np.complex128)
    _sum(_rows(samples), totals.ctypes.data)
    return totals


def delay(
    samples: Samples,
    start: int,
    delays: Ints,
    lines: Samples,
    spans: list[tuple[int, int, bool, Iq | None]],
    scale: float,
) -> Samples:
    """Pass a block through delay lines, which lie end to end in the one row of `lines`.

    Input n of a channel lies in its line at n modulo its delay. `spans` cover all the inputs that
    the output needs, the block's own last. Each has its start and stop, whether it came at all, and
    its DC offsets. If the block has any, the output is x · scale − dc. Otherwise it is of x's type.
    """
    samples, channels = planar(samples), len(delays)
    fits = len(samples) == channels and lines.shape[1] >= delays.sum()
    raw = spans[-1][3] is None
    if (
        not fits
        or lines.dtype != samples.dtype
        or any((s[3] is None) != raw for s in spans if s[2])
    ):
        raise ValueError("all blocks of a delay line must be of one kind")
    out = np.empty_like(samples, order="C") if raw else np.empty(samples.shape[:2], np.complex64)
    table = np.array([(*s[:3], 0 if s[3] is None else _dc_address(s[3], channels)) for s in spans])
    _delay(_rows(samples), int(start), delays, lines.ctypes.data, table, float(scale), _rows(out))
    return out


LOOPS = _convert, _sum, _delay


def warm_up() -> None:
    """Compile or load the loops."""
    x = np.zeros((1, 1), np.complex64)
    sums(convert(x, 1.0, None))
    delay(x, 0, np.zeros(1, np.int64), x, [(0, 1, True, None)], 1.0)
