"""The frequency-domain method, for many beams and for channels with equalisers.

It is overlap-save convolution. Each channel is transformed once, and in each bin f the beams are
a matrix product, Y[beam, f] = Σ H[beam, channel, f] · X[channel, f]. H holds the weight, the
fractional-delay filter and the equaliser, so none of them costs anything further. The whole
samples of delay that a channel has in all beams are an offset into the input.

- A worker claims a tile: one or more batches, each of as many segments as a register has lanes.
- The channels are transformed a group at a time, and then added to every beam's sums. The product
  prefetches the weights, the sums and the spectra, which many beams push out of the cache.
- The table of weights is read once for each tile, in the order in which it lies in memory.
- The FFT leaves its bins in digit-reversed order, and the table has the same order.
"""

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsp.arrays import Complexes, Floats, Ints, Iq, Singles
from dsp.jit import compiled_bare, compiled_inner
from dsp.kernel import simd, simd_fft
from dsp.kernel.branches import HALF_TAPS, TAPS, delay_taps
from dsp.kernel.caches import caches
from dsp.kernel.jobs import Layout, Storage, scratch
from dsp.kernel.simd import LINE
from dsp.kernel.simd_fft import BEAM_BLOCK, LANES, POINT
from dsp.kernel.time_domain import transpose

_PART = 64
_MOST_SPECTRA_BYTES = 4 << 20


class FftTables(NamedTuple):
    size: int
    """Points of the FFT, a power of 4."""
    hop: int
    """Outputs of each segment."""
    beams: int
    block: int
    """Beams in a block, 1 or BEAM_BLOCK. The last block is filled up with beams of no weight."""
    group: int
    batches: int
    add: bool
    """Whether to add to the output, which an earlier pass has written."""
    weights: Iq
    """(group, bin, block, channel of the group, beam of the block), flattened."""
    twiddles: Iq
    order: Ints
    """The bin at each place after an FFT, and the place of each bin."""


@compiled_inner
def _fft(points: int, size: int, twiddles: int, later: int, step: int) -> None:
    """Transform in place. Each butterfly also prefetches a point, from `later` on by `step`.

    A whole spectrum would fill a first-level cache of 32 kB, so each part of `_PART` points goes
    through all its remaining stages at once.
    """
    for part in range(0, size, _PART):
        quarter, own = size // 4, twiddles
        while quarter > 1:
            if part & 4 * quarter - 1 == 0:
                for first in range(part, part + max(_PART, 4 * quarter), 4 * quarter):
                    for n in range(quarter):
                        for line in range(0, POINT, LINE):
                            simd.prefetch(later + line)
                        later += step
                        here = points + (first + n) * POINT
                        simd_fft.butterfly(here, quarter * POINT, own + 24 * n)
            own += 24 * quarter
            quarter //= 4
        for first in range(part, part + _PART, 4):
            for line in range(0, POINT, LINE):
                simd.prefetch(later + line)
            later += step
            simd_fft.last_butterfly(points + first * POINT)


@compiled_inner
def _write(source: int, size: int, scale: np.float32, add: bool, target: int, spare: int) -> None:
    """Scale `size` bytes into `target`. The last vector, which may be partial, goes by `spare`."""
    zero, factor, vector = simd.splat(np.float32(0)), simd.splat(scale), 8 * simd.STEP
    whole = size - size % vector
    simd.copy(spare, target + whole, size - whole)
    for at in range(0, whole + 1, vector):
        place = target + at if at < whole else spare
        before = simd.load(place) if add else zero
        simd.store(place, simd.multiply_add(simd.load(source + at), factor, before))
    simd.copy(target + whole, spare, size - whole)


@compiled_bare
def work(
    tables: FftTables, layout: Layout, offset: Ints, dc: Singles, job: Ints, scratch: int
) -> None:
    """Claim tiles of a `Job` until none is left. `offset` lists the channels with any weight."""
    size, hop, beams, block, group, most_batches, add, table, twiddle_table, order = tables
    channels, stride, int16, scale, interleaved, row, longest, spread = layout
    source, out, out_row, count, start = job[1], job[2], job[3], job[4], job[5]
    item, blocks = 4 if int16 else 8, -(-beams // block)
    twiddles = int(np.int64(twiddle_table.ctypes.data))
    batch_bytes = LANES * hop * item
    step = batch_bytes // size + 1

    spectrum_row = (size + 1) * POINT
    sums_row = (most_batches * blocks * block + 1) * POINT
    zeros = scratch
    spectra = zeros + BEAM_BLOCK * POINT
    formed = spectra + spectrum_row
    sums = spectra + (most_batches * group + 1) * spectrum_row
    planar = sums + size * sums_row
    for at in range(0, BEAM_BLOCK * POINT, 8 * simd.STEP):
        simd.store(zeros + at, simd.splat(np.float32(0)))

    while True:
        # Segments lie at fixed places in the stream, so rounding does not depend on the blocks.
        ticket = simd.fetch_add(np.int64(job.ctypes.data), 1)
        first = ticket * most_batches * LANES * hop - start % hop
        if first >= count or count == 0:
            return
        segments = min(-((first - count) // hop), most_batches * LANES)
        batches = -(-segments // LANES)
        rows = source + (first - longest) * stride
        if interleaved:
            length = (segments - 1) * hop + size + spread
            transpose(rows, stride, channels, length, int16, planar, row)
            rows = planar

        weights = np.int64(table.ctypes.data)
        for low in range(0, len(offset), group):
            members = min(group, len(offset) - low)
            for member in range(members):
                own_dc = np.int64(dc.ctypes.data) + 8 * (low + member)
                for batch in range(batches):
                    here = rows + offset[low + member] + batch * batch_bytes
                    last = segments - 1 - batch * LANES
                    points = spectra + (batch * group + member) * spectrum_row
                    if int16:
                        for n in range(0, size, 4):
                            simd_fft.gather_int16(
                                here + 4 * n, 4 * hop, last, own_dc, points + n * POINT
                            )
                    else:
                        for n in range(0, size, 2):
                            simd_fft.gather_complex(
                                here + 8 * n, 8 * hop, last, own_dc, points + n * POINT
                            )
                    later = here + batch_bytes
                    if batch == batches - 1:
                        later = rows + offset[min(low + member + 1, len(offset) - 1)]
                    _fft(points, size, twiddles, later, step)
            for place in range(size):
                for number in range(blocks):
                    for batch in range(batches):
                        points = spectra + batch * group * spectrum_row + place * POINT
                        own = sums + place * sums_row + (number * batches + batch) * block * POINT
                        initial = own if low else zeros
                        if block == 1:
                            simd_fft.product_of_one(
                                points, spectrum_row, members, weights, initial, own
                            )
                        else:
                            simd_fft.fetching_product_of_block(
                                points, spectrum_row, members, weights, initial, own
                            )
                    weights += 8 * members * block

        for beam in range(beams):
            for batch in range(batches):
                own = sums + ((beam // block * batches + batch) * block + beam % block) * POINT
                # A forward FFT of the bins in reverse order is the inverse FFT.
                for place in range(size):
                    target = spectra + (-order[place] & size - 1) * POINT
                    simd_fft.copy_point(own + place * sums_row, target)
                after = own + block * POINT
                if batch == batches - 1:
                    after = (
                        sums + ((beam + 1) // block * batches * block + (beam + 1) % block) * POINT
                    )
                _fft(spectra, size, twiddles, after, sums_row)
                for n in range(size - hop, size, 2):
                    one, other = spectra + order[n] * POINT, spectra + order[n + 1] * POINT
                    simd_fft.scatter(one, other, formed + 8 * (n - size + hop), 8 * hop)
                at = first + batch * LANES * hop
                low, high = max(at, 0), min(at + LANES * hop, count)
                target, given = out + beam * out_row + 8 * low, formed + 8 * (low - at)
                _write(given, 8 * (high - low), np.float32(scale), add, target, spectra)


def shifts(delay_samples: Floats, weight: Complexes) -> tuple[Ints, Ints]:
    """Whole samples of delay: the least of each channel, and (beam, channel) what beams add."""
    whole, used = np.rint(delay_samples).astype(np.int64), weight != 0
    least = np.where(used, whole, whole.max()).min(axis=0)
    return least, np.where(used, whole - least, 0)


def segment(spread: int, equaliser_taps: int) -> tuple[int, int]:
    """The FFT's size, and the outputs of a segment, where beams differ by `spread` samples."""
    filters = TAPS - 1 + equaliser_taps - 1
    size = 256
    while size < 2 * filters:
        size *= 4
    hop = (size - filters - spread) // 2 * 2
    # The lanes read their segments side by side, which must not all fall into a few cache sets.
    return size, hop - 2 * (hop % 256 == 0)


@cache
def _fft_tables(size: int) -> tuple[Iq, Ints]:
    """The twiddles of each radix-4 stage but the last, and the digit-reversed order."""
    digits = size.bit_length() // 2
    quarters = 4 ** np.arange(digits - 1, 0, -1)
    turns = np.concatenate([np.outer(np.arange(q), [1, 2, 3]) / (4 * q) for q in quarters])
    order = np.arange(size).reshape([4] * digits).transpose().ravel()
    return np.exp(-2j * np.pi * turns).astype(np.complex64).ravel(), order


def _in_blocks(values: NDArray[Any], block: int) -> NDArray[Any]:
    """(beam, channel) as (block of beams, channel, beam in the block), padded with zeros."""
    padded = np.pad(values, ((0, -len(values) % block), (0, 0)))
    return padded.reshape(-1, block, values.shape[1]).swapaxes(1, 2)


def _responses(
    fraction: Floats,
    shift: Ints,
    weight: Complexes,
    equalisers: Complexes,
    size: int,
    group: int,
    block: int,
) -> Iq:
    """H, in the order of `FftTables.weights`. The first three arguments are (beam, channel)."""
    span = TAPS + int(shift.max())
    lags = np.arange(max(span, equalisers.shape[1]))
    roots = np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)
    dft = roots[np.outer(_fft_tables(size)[1], lags) % size]
    passbands = dft[:, : equalisers.shape[1]] @ equalisers.T.astype(np.complex64)
    fraction, shift, weight = (_in_blocks(each, block) for each in (fraction, shift, weight / size))
    table, filled = np.empty(size * weight.size, np.complex64), 0
    for low in range(0, len(equalisers), group):
        own = np.s_[:, low : low + group]
        taps = np.zeros((weight[own].size, span), np.complex64)
        # Each filter at its shift. Negating the fraction reverses the order of its taps.
        windows = np.lib.stride_tricks.sliding_window_view(taps, TAPS, 1, writeable=True)
        windows[np.arange(len(taps)), shift[own].ravel()] = delay_taps(-fraction[own].ravel())
        taps *= weight[own].astype(np.complex64).reshape(-1, 1)
        part = table[filled : filled + size * len(taps)].reshape(size, -1)
        np.matmul(dft[:, :span], taps.T, out=part)
        if equalisers.shape[1] > 1:
            by_block = part.reshape(size, len(weight), -1)
            by_block *= np.repeat(passbands[own], block, axis=1)[:, None]
        filled += part.size
    return table


def _tile(beams: int, channels: int, size: int) -> tuple[int, int]:
    """The channels of a group and the batches of a tile that least often leave the caches.

    Beyond the second level, a Xeon's core moves a fraction of the bytes that an EPYC's does. A few
    beams keep their sums and a small group's spectra within it. Many cannot, and so take large
    groups, which pass over the sums less often.
    """

    room = 0.75 * caches().second

    def traffic(shape: tuple[int, int]) -> float:
        """In samples, for each sample of input."""
        group, batches = shape
        spectrum = batches * size * POINT
        streamed = group * (2 * spectrum + 8 * beams * size)  # input, spectra and weights
        weights, sums = beams / (batches * LANES), 2 * beams / group
        if streamed + beams * spectrum <= room:
            return weights + sums / 2
        return weights + sums + (3 if streamed > room else 0)

    most = max(_MOST_SPECTRA_BYTES // (2 * size * POINT), 4)
    groups = (
        -(-channels // -(-channels // group)) for group in (4, 8, 16, 32, 64) if group <= most
    )
    return min(itertools.product(groups, (1, 2)), key=traffic)


class FrequencyDomainPass:
    """`delay_samples` and `weight` are (beam, channel), for `beams` alone."""

    def __init__(
        self,
        beams: slice,
        delay_samples: Floats,
        weight: Complexes,
        equalisers: Complexes,
        add: bool,
    ) -> None:
        self.beams = beams
        self._channel = np.flatnonzero(weight.any(axis=0)) if weight.any() else np.zeros(1, int)
        delay_samples, weight = delay_samples[:, self._channel], weight[:, self._channel]
        least, shift = shifts(delay_samples, weight)
        size, hop = segment(int(shift.max()), equalisers.shape[1])
        half = HALF_TAPS + equalisers.shape[1] // 2
        self.behind, self.ahead = int((least + shift).max()) + half, half - int(least.min())
        # From a segment's first output back to its first input, for each channel.
        self._back = least - half + size - hop
        self.margin = hop + max(int(self._back.max()) - self.behind, 0)

        block = BEAM_BLOCK if len(weight) > 2 else 1
        group, batches = _tile(len(weight), len(self._channel), size)
        self.chunk = batches * LANES * hop
        fraction = delay_samples - np.rint(delay_samples)
        table = _responses(fraction, shift, weight, equalisers[self._channel], size, group, block)
        self._tables = FftTables(
            size, hop, len(weight), block, group, batches, add, table, *_fft_tables(size)
        )

    def worker(self, storage: Storage) -> Callable[[Ints], None]:
        tables = self._tables
        layout, offset = storage.lay_out(self.chunk + tables.size, self._channel, self._back)
        rows = tables.batches * (tables.group + tables.beams + BEAM_BLOCK) + 3
        size = rows * (tables.size + 1) * POINT
        size += storage.interleaved * storage.channels * layout.row
        dc = storage.dc_counts(self._channel)
        return lambda job: work(tables, layout, offset, dc, job, scratch(size))
