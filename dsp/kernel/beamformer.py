"""Runs the kernel over a stream, however that is cut into blocks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsp.arrays import Complexes, Floats, Iq, Samples
from dsp.errors import InputError
from dsp.kernel.delay_and_sum import Kernel
from dsp.kernel.rows import convert
from dsp.weights import Weights

MAX_DELAY_SAMPLES = 100_000


def make_kernel(
    beams: Sequence[Weights],
    center_hz: float,
    sample_rate_hz: float,
    corrections: tuple[Floats, Complexes] | None = None,
    equalisers: Complexes | None = None,
) -> Kernel:
    """Fold the carrier rotation into the weights, and plan the delays in samples.

    `corrections` are a further delay in samples and a factor for each channel. They act on the
    baseband, so their delay does not rotate the carrier. `equalisers` (channel, tap) are further
    centred filters of an odd length K, y[n] = Σ h[k] · x[n + K // 2 − k]. A row that is an exact
    unit impulse costs nothing.
    """
    extra_samples, factor = corrections or (0.0, 1.0)
    delay_samples = np.array([beam.delay_s for beam in beams]) * sample_rate_hz + extra_samples
    longest = np.abs(delay_samples).max()
    if not longest <= MAX_DELAY_SAMPLES:
        raise InputError(
            f"a delay of {longest:,.0f} samples is past the limit of {MAX_DELAY_SAMPLES:,}. "
            "Check spacing_m, sample_rate_hz, the beam's frequency_hz and the calibration.",
            code="delay_too_long",
        )
    weight = np.array([beam.at(center_hz) for beam in beams]) * factor
    return Kernel(delay_samples, weight, equalisers)


@dataclass(frozen=True, eq=False)
class KernelOutput:
    """Consecutive output samples of one kernel."""

    kernel: Kernel
    start: int
    samples: Iq
    """(beam, sample)"""


class _Input(NamedTuple):
    """samples · scale − dc"""

    samples: Samples
    scale: float = 1.0
    dc: Iq | None = None


class Beamformer:
    """Output n belongs to the instant of input n: the filters' latency is taken out.

    The output therefore trails the input until `flush`. The input counts as zero before the
    first sample and after the last.
    """

    def __init__(self, kernel: Kernel, channels: int, start: int = 0, threads: int = 1) -> None:
        self.threads = threads
        self._kernels = [(start, kernel)]
        self._start = self._formed = self._received = self._kept_from = start
        self._history = np.zeros((channels, 0), np.complex64)

    def switch(self, kernel: Kernel) -> bool:
        """Use `kernel` from exactly the instant of the next input sample.

        Returns False if it reaches back further than the samples that were kept. Its first
        `kernel.behind` outputs are then incomplete.
        """
        if self._kernels[-1][0] == self._received:
            self._kernels.pop()
        self._kernels.append((self._received, kernel))
        return max(self._received - kernel.behind, self._start) >= self._kept_from

    def process(
        self, samples: Samples, scale: float = 1.0, dc: Iq | None = None
    ) -> list[KernelOutput]:
        """Take samples · scale − dc as the next input, and return the output that it completes."""
        return self._advance(_Input(samples, scale, dc), limit=self._received + samples.shape[1])

    def flush(self) -> list[KernelOutput]:
        """End the stream, and return the rest of the output."""
        lookahead = max(kernel.lookahead for _, kernel in self._kernels)
        zeros = np.zeros((len(self._history), lookahead), np.complex64)
        return self._advance(_Input(zeros), limit=self._received)

    def _spans(self, received: int, limit: int) -> list[tuple[Kernel, int, int]]:
        """Advance over the outputs that the input up to `received` completes, for each kernel."""
        spans = []
        while True:
            kernel = self._kernels[0][1]
            end = self._kernels[1][0] if len(self._kernels) > 1 else None
            stop = min(limit if end is None else end, received - kernel.lookahead)
            if stop > self._formed:
                spans.append((kernel, self._formed, stop))
                self._formed = stop
            if end is None or self._formed < end:
                return spans
            del self._kernels[0]

    def _advance(self, given: _Input, limit: int) -> list[KernelOutput]:
        received = self._received + given.samples.shape[1]
        spans = self._spans(received, limit)
        # More than the present beams need, so that a beam steered elsewhere finds its history too.
        oldest = min(
            self._formed - max(k.behind + k.lookbehind for _, k in self._kernels), received
        )
        saved: list[Iq] = []

        def save_history() -> None:
            if not saved:
                saved.append(self._copy_input(given, oldest, received))

        pieces = [self._form(*span, given, save_history) for span in spans]
        save_history()
        self._history, self._received = saved[0], received
        self._kept_from = max(self._kept_from, oldest)
        return pieces

    def _form(
        self, kernel: Kernel, start: int, stop: int, given: _Input, save_history: Callable[[], None]
    ) -> KernelOutput:
        """Only the outputs that reach back into the block before are formed from a copy.

        This thread forms those and calls `save_history` while the workers begin on the rest.
        """
        out = np.empty((kernel.beams, stop - start), np.complex64)
        back, (samples, scale, dc) = kernel.lookbehind, given
        seam = min(max(self._received + back, start), stop)

        def meanwhile() -> None:
            if seam > start:
                copy = self._copy_input(given, start - back, seam + kernel.lookahead)
                kernel.run(copy, start - back, start, out[:, : seam - start], 1.0, self.threads)
            save_history()

        if seam == stop:
            meanwhile()
        else:
            rest = out[:, seam - start :]
            kernel.run(samples, self._received, seam, rest, scale, self.threads, meanwhile, dc)
        return KernelOutput(kernel, start, out)

    def _copy_input(self, given: _Input, start: int, stop: int) -> Iq:
        """A copy of the input between two indices, from the history and the new samples."""
        joined = np.empty((len(self._history), stop - start), np.complex64)
        kept = self._received - self._history.shape[1]
        if start < kept:
            joined[:, : kept - start] = 0
        for first, (samples, scale, dc) in (kept, _Input(self._history)), (self._received, given):
            low, high = max(start, first), min(stop, first + samples.shape[1])
            if high > low:
                part = samples[:, low - first : high - first]
                convert(part, scale, dc, joined[:, low - start : high - start])
        return joined


def form_beams(kernel: Kernel, samples: Samples, scale: float = 1.0, threads: int = 1) -> Iq:
    """The beams (beam, sample) of a whole signal, with as many samples as it has."""
    beamformer = Beamformer(kernel, len(samples), threads=threads)
    pieces = beamformer.process(samples, scale) + beamformer.flush()
    return np.hstack([np.zeros((kernel.beams, 0), np.complex64), *(p.samples for p in pieces)])
