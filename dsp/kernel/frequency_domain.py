"""The frequency-domain method, for many beams and for channels with equalisers.

It is overlap-save convolution. Each channel is transformed once, and in each bin f the beams are
a matrix product, Y[beam, f] = Σ H[beam, channel, f] · X[channel, f]. H holds the weight, the
fractional-delay filter and the equaliser, so none of them costs anything further. The whole
samples of delay that a channel has in all beams are an offset into the input.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsp.arrays import Complexes, Floats, Ints, Iq
from dsp.kernel.branches import HALF_TAPS, TAPS, delay_taps
from dsp.kernel.fft_loops import FftTables, work
from dsp.kernel.jobs import Storage, scratch
from dsp.kernel.simd_fft import BEAM_BLOCK, LANES, POINT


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
    return size, (size - filters - spread) // 2 * 2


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
        # Many beams need longer tiles, which read the large table of weights less often.
        group, batches = (16, 2) if len(weight) > 2 else (8, 1)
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
        return lambda job: work(tables, layout, offset, job, scratch(size))
