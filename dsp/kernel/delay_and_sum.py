"""The delay-and-sum kernel: chooses the cheaper method for its beams, and guards the loops."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np

from dsp.arrays import Complexes, Floats, Ints, Iq, Mask, Samples
from dsp.jit import is_cached
from dsp.kernel import frequency_domain, time_domain
from dsp.kernel import rows as row_loops
from dsp.kernel.frequency_domain import FrequencyDomainPass, segment, shifts
from dsp.kernel.jobs import OVERREAD, Job, KernelPass, Storage, run_shared
from dsp.kernel.simd import REGISTER_BYTES
from dsp.kernel.time_domain import TimeDomainPass

# Vector instructions for each sample, in units of one complex multiply-add of a matrix product.
_BRANCH_WEIGHT_COST = 4.5
_BRANCH_BEAM_COST = 150.0
_FFT_COST = 9.0

_MAX_PASS_BEAMS = 64

LONG_DELAY_SAMPLES = 4096
"""The history is copied for every block, which suits delays of up to this."""


def needs_compiling() -> bool:
    """Whether `Kernel.warm_up` will take seconds, because the cache on disk lacks the loops."""
    return not all(map(is_cached, (time_domain.work, frequency_domain.work, *row_loops.LOOPS)))


def _readable(samples: Samples) -> Samples:
    """`samples` in a layout that the kernel can read, copying only an unusual one."""
    item = row_loops.item_bytes(samples)
    interleaved = samples.strides[0] == item and len(samples) * item >= REGISTER_BYTES
    if interleaved and (item == 8 or samples.strides[2] == 2):
        return samples
    return row_loops.planar(samples)


def _fft_passes(
    delay_samples: Floats, weight: Complexes, taps: int, low: int, high: int
) -> list[tuple[slice, float]]:
    """The beams and the cost of each pass. Beams whose delays differ too much cannot share one."""
    own, beams = slice(low, high), high - low
    size, hop = segment(int(shifts(delay_samples[own], weight[own])[1].max()), taps)
    if beams > 1 and (beams > _MAX_PASS_BEAMS or hop < size // 3):
        halves = (low, low + beams // 2), (low + beams // 2, high)
        return [one for half in halves for one in _fft_passes(delay_samples, weight, taps, *half)]
    channels = int(weight[own].any(axis=0).sum())
    return [(own, (channels * beams + _FFT_COST * (channels + beams)) * size / hop)]


def _is_flat(equalisers: Complexes) -> Mask:
    taps = equalisers.shape[1]
    return np.asarray((equalisers == (np.arange(taps) == taps // 2)).all(axis=1))


def _mixed_is_cheaper(delay_samples: Floats, weight: Complexes, equalisers: Complexes) -> bool:
    """Whether the flat channels cost less in the time domain than in an FFT of all channels."""
    flat = _is_flat(equalisers)
    rest = weight * ~flat
    # A few flat beams are cheap either way, and the time domain wastes less on short blocks.
    if len(weight) < 4 and not rest.any():
        return True

    def fft_cost(weight: Complexes) -> float:
        passes = _fft_passes(delay_samples, weight, equalisers.shape[1], 0, len(weight))
        return sum(cost for _, cost in passes)

    cost = _BRANCH_WEIGHT_COST * np.count_nonzero(weight * flat) + _BRANCH_BEAM_COST * len(weight)
    return bool(cost + (fft_cost(rest) if rest.any() else 0) <= fft_cost(weight))


def _plan(
    delay_samples: Floats, weight: Complexes, equalisers: Complexes, mixed: bool, rows: Ints | None
) -> list[KernelPass]:
    passes: list[KernelPass] = []
    if mixed:
        flat = _is_flat(equalisers)
        passes.append(TimeDomainPass(delay_samples, weight * flat, rows))
        weight = weight * ~flat
    if rows is not None:  # in the frequency domain no channel's filter depends on the others
        delay_samples, weight, equalisers = (
            delay_samples[:, rows],
            weight[:, rows],
            equalisers[rows],
        )
    if mixed and not weight.any():
        return passes
    return passes + [
        FrequencyDomainPass(own, delay_samples[own], weight[own], equalisers, add=mixed)
        for own, _ in _fft_passes(delay_samples, weight, equalisers.shape[1], 0, len(weight))
    ]


class Kernel:
    """Forms y[beam, n] = Σ weight · (equaliser ∗ x)(n − delay_samples), summed over the channels.

    `delay_samples` and `weight` are (beam, channel), and `equalisers` (channel, tap) are centred.
    It keeps no samples: beamformer.py does the streaming.

    With `rows`, the input has only those channels, in that order, and the output is their partial
    sum. Parts that are given the same `mixed` have the filters of the whole, and add up to it.
    """

    def __init__(
        self,
        delay_samples: Floats,
        weight: Complexes,
        equalisers: Complexes | None = None,
        rows: Sequence[int] | Ints | None = None,
        mixed: bool | None = None,
    ) -> None:
        self.delay_samples, self.weight, self.equalisers = delay_samples, weight, equalisers
        self.beams, channels = weight.shape
        if equalisers is None:
            equalisers = np.ones((channels, 1), complex)
        if equalisers.shape[:-1] != (channels,) or equalisers.shape[1] % 2 == 0:
            raise ValueError("equalisers must be (channel, tap), with an odd number of taps")
        if not all(np.isfinite(each).all() for each in (delay_samples, weight, equalisers)):
            raise ValueError("delay_samples, weight and equalisers must be finite")
        own = None if rows is None else np.array(rows, np.int64)
        if own is not None and not 0 < len(own) == len(np.intersect1d(own, np.arange(channels))):
            raise ValueError("rows must name some of the channels, each once")
        self._channels = channels if own is None else len(own)
        if not weight[:, ~_is_flat(equalisers)].any():
            equalisers = np.ones((channels, 1), complex)
        self.mixed = (
            _mixed_is_cheaper(delay_samples, weight, equalisers) if mixed is None else mixed
        )
        """Whether the flat channels take the time domain."""
        self.passes = passes = _plan(delay_samples, weight, equalisers, self.mixed, own)
        self.behind = max(0, *(each.behind for each in self.passes))
        """Output n depends on the inputs from n − behind to n + ahead."""
        self.ahead = max(0, *(each.ahead for each in self.passes))
        margin = max(each.margin for each in self.passes)
        # Delay lines leave a long advance that is common to all channels, and needs no history.
        behind = max(each.behind for each in passes)
        self.lookbehind = (behind if behind < -LONG_DELAY_SAMPLES else self.behind) + margin
        """The inputs from n − lookbehind to n + lookahead must exist, since the loops read them."""
        self.lookahead = self.ahead + margin + OVERREAD
        self._workers = lru_cache(4)(lambda storage: [each.worker(storage) for each in passes])

    def warm_up(self) -> None:
        """Compile or load the loops of both methods, which work for every plan and layout."""
        delay_samples, ones = np.zeros((1, 1)), np.ones((1, 1), complex)
        for each in (
            TimeDomainPass(delay_samples, ones),
            FrequencyDomainPass(slice(0, 1), delay_samples, ones, ones, add=False),
        ):
            each.worker(Storage(1, 0, 8, False, 1.0))(np.array(Job()))
        row_loops.warm_up()

    def run(
        self,
        samples: Samples,
        samples_start: int,
        out_start: int,
        out: Iq,
        scale: float = 1.0,
        threads: int = 1,
        meanwhile: Callable[[], None] | None = None,
        dc: Iq | None = None,
    ) -> None:
        """Fill `out` (beam, sample). The starts are the indices in the stream of the first columns.

        The input is samples · scale − dc, with a value of `dc` for each channel.
        This thread calls `meanwhile` before it joins the others at work.
        """
        samples = _readable(samples)
        first, count = out_start - samples_start, out.shape[1]
        # The loops work on bare addresses, so this is all that keeps them inside the arrays.
        if (
            first < self.lookbehind
            or first + count + self.lookahead > samples.shape[1]
            or len(samples) < self._channels
            or not (len(out) == self.beams and out.dtype == np.complex64 and out.strides[1] == 8)
        ):
            raise ValueError("the arrays do not hold all that these beams read and write")

        row, stride = samples.strides[:2]
        int16, dc_bytes = samples.dtype == np.int16, b"" if dc is None else dc.tobytes()
        storage = Storage(len(samples), row, stride, int16, float(scale), dc_bytes)
        source = samples.ctypes.data + first * stride
        for each, work in zip(self.passes, self._workers(storage), strict=True):
            target = out[each.beams].ctypes.data
            job = np.array(Job(0, source, target, out.strides[0], count, out_start))
            run_shared(partial(work, job), threads, -(-count // each.chunk), meanwhile)
            meanwhile = None
