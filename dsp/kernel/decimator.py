"""Cuts a beam's band out of the stream and lowers its rate: the paper's spatial filter bank."""

from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from dsp.arrays import Complexes, Iq
from dsp.jit import compiled
from dsp.kernel.branches import USABLE_BAND

MAX_DECIMATION = 100_000
_STOPBAND_DB = 100.0
_RUN = 64


def decimation(bandwidth_hz: float, sample_rate_hz: float) -> int:
    """The largest whole factor that leaves the band within the usable part of the new rate."""
    return max(int(2 * USABLE_BAND * sample_rate_hz / bandwidth_hz + 1e-9), 1)


@lru_cache(maxsize=8)
def _low_pass(bandwidth: float) -> NDArray[np.float32]:
    """A Kaiser filter, flat across `bandwidth` (in units of the rate), each tap given twice.

    Its stopband begins at 1.25 times that width, which is at most the new rate, so nothing aliases.
    """
    transition = bandwidth / 8
    half = int(np.ceil((_STOPBAND_DB - 7.95) / (14.36 * transition) / 2))
    time = np.arange(-half, half + 1)
    taps = np.sinc((bandwidth + transition) * time)
    taps *= np.kaiser(len(time), 0.1102 * (_STOPBAND_DB - 8.7))
    return np.repeat(taps / taps.sum(), 2).astype(np.float32)


def oscillator(cycles_per_sample: Fraction, start: int, count: int) -> Iq:
    """exp(j2π · cycles_per_sample · n) from n = start, with a phase that is exact at any index."""
    step = float(cycles_per_sample % 1)
    coarse = float(cycles_per_sample * start % 1) + step * np.arange(0, count, 256)
    factors = (np.exp(2j * np.pi * t).astype(np.complex64) for t in (coarse, step * np.arange(256)))
    return np.outer(*factors).ravel()[:count]


@compiled
def _accumulate(
    lanes: NDArray[np.float32], taps: NDArray[np.float32], first: int, step: int, sums: Complexes
) -> None:
    """Add to each sum the part of its filter, from sample first + m · step, that `lanes` holds."""
    partial = np.empty(_RUN, np.float32)
    for m in range(len(sums)):
        at = 2 * (first + m * step)
        low, high = max(at, 0), min(at + len(taps), len(lanes))
        if high <= low:
            continue
        x, h = lanes[low:high], taps[low - at : high - at]
        whole = len(x) // _RUN * _RUN
        partial[:] = 0
        for run in range(0, whole, _RUN):
            x_run, h_run = x[run:], h[run:]
            for lane in range(_RUN):
                partial[lane] += x_run[lane] * h_run[lane]
        for lane in range(len(x) - whole):
            partial[lane] += x[whole + lane] * h[whole + lane]
        real = imaginary = 0.0
        for lane in range(0, _RUN, 2):
            real += partial[lane]
            imaginary += partial[lane + 1]
        sums[m] += complex(real, imaginary)


class Decimator:
    """Output m belongs to the instant of input m · factor, with `offset_hz` moved to 0 Hz.

    Its state is the unfinished outputs, so a narrow band costs no long copy of the input.
    """

    def __init__(
        self, offset_hz: float, bandwidth_hz: float, sample_rate_hz: float, start: int = 0
    ) -> None:
        self.factor = decimation(bandwidth_hz, sample_rate_hz)
        self._taps = _low_pass(bandwidth_hz / sample_rate_hz)
        self.reach = len(self._taps) // 4
        """An output depends on this many inputs to either side."""
        self._cycles = -Fraction(offset_hz) / Fraction(sample_rate_hz)
        self._taken = start
        self._next = self._first_from(start)
        self._sums = np.zeros(0, np.complex128)

    def process(self, samples: Iq) -> tuple[int, Iq]:
        """Take the next samples; return the outputs that they complete, after the first's index."""
        mixed = samples * oscillator(self._cycles, self._taken, len(samples))
        first = self._next * self.factor - self.reach - self._taken
        self._taken += len(samples)
        begun = self._first_from(self._taken + self.reach) - self._next
        self._sums = np.pad(self._sums, (0, begun - len(self._sums)))
        _accumulate(mixed.view(np.float32), self._taps, first, self.factor, self._sums)
        return self._release(self._taken - self.reach)

    def flush(self) -> tuple[int, Iq]:
        """End the stream, and return the rest of the output in the same way."""
        return self._release(self._taken)

    def _first_from(self, index: int) -> int:
        return -(-index // self.factor)

    def _release(self, before: int) -> tuple[int, Iq]:
        start, count = self._next, max(self._first_from(before) - self._next, 0)
        done, self._sums = self._sums[:count], self._sums[count:]
        self._next += count
        return start, done.astype(np.complex64)
