"""The delay-and-sum kernel: lays beams and samples out for dsp/loops.py, and guards it."""

import threading
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from dsp.arrays import Iq, Samples
from dsp.branches import HALF_TAPS, MAX_BRANCHES, Branches
from dsp.loops import CARRY, LINE, Layout, Singles, Tables, serve, work
from dsp.simd import REGISTER_BYTES
from dsp.workers import Crew

_TILE = 256
_CHUNK = 4096

_local = threading.local()


def _scratch(size: int) -> int:
    """The address of this thread's work space, which stays in its cache from call to call."""
    if len(getattr(_local, "scratch", ())) < size:
        _local.scratch = np.zeros(size, np.uint8)
    return int(_local.scratch.ctypes.data)


def _readable(samples: Samples) -> Samples:
    """`samples` in a layout that the kernel can read, copying only an unusual one."""
    int16 = samples.dtype == np.int16 and samples.shape[2:] == (2,)
    if not int16 and (samples.dtype != np.complex64 or samples.ndim != 2):
        raise ValueError(
            "samples must be complex64 (channel, sample) or int16 (channel, sample, 2)"
        )
    item = 4 if int16 else 8
    planar = samples.strides[1] == item
    interleaved = samples.strides[0] == item and len(samples) * item >= REGISTER_BYTES
    if (planar or interleaved) and (not int16 or samples.strides[2] == 2):
        return samples
    return samples.copy(order="C")


def _lay_out(
    tables: Tables, channels: int, strides: tuple[int, ...], int16: bool, scale: float
) -> Layout:
    item, (row, stride) = 4 if int16 else 8, strides
    longest, spread = int(tables.shift.max()), int(np.ptp(tables.shift))
    if interleaved := stride != item:
        # Each transposed tile repeats the spread of the delays. Its rows are an odd number of
        # cache lines long, or they would all fall into a few sets of the cache.
        tile = _TILE * (1 + 2 * spread // _TILE)
        row = ((tile + spread) * item // LINE + 2 | 1) * LINE
    else:  # memory is read fastest in long runs, and a lone beam need not find them again
        tile = _TILE * (4 if len(tables.branches) == 1 else 2)
    chunk = max(_CHUNK // tile, 1) * tile - 2 * HALF_TAPS
    offset = tables.channel * row + (longest - tables.shift) * item
    edges = tables.group_edge[: tables.beam_edge[1] + 1]
    tiles, entry = np.divmod(np.arange(edges[-1]) + np.diff(edges).max(), edges[-1])
    later = offset[entry] + tiles * tile * item
    return Layout(
        channels,
        stride,
        int16,
        scale,
        interleaved,
        tile,
        chunk,
        longest,
        spread,
        row,
        offset,
        later,
    )


def _crew(
    tables: Tables, channels: int, strides: tuple[int, ...], int16: bool, scale: float
) -> Crew:
    layout = _lay_out(tables, channels, strides, int16, scale)
    size = (len(tables.branches) * MAX_BRANCHES + 2) * (CARRY + layout.tile) * 8
    size += layout.interleaved * channels * layout.row
    return Crew(
        lambda board: work(tables, layout, board, _scratch(size)),
        lambda board, patience: serve(tables, layout, board, _scratch(size), patience),
    )


class Kernel:
    """Forms a fixed set of beams. It keeps no samples: dsp/beamformer.py does the streaming."""

    def __init__(self, beams: Sequence[Branches]) -> None:
        def padded(values: Singles, axis: int) -> Singles:
            width = [(0, 0)] * values.ndim
            width[axis] = (0, MAX_BRANCHES - values.shape[axis])
            return np.pad(values, width)

        def joined(parts: list[Any]) -> Any:
            return np.ascontiguousarray(np.concatenate(parts))

        sizes = [np.diff(beam.group_stop, prepend=0) for beam in beams]
        self._tables = Tables(
            channel=joined([beam.channel for beam in beams]),
            shift=joined([beam.shift for beam in beams]),
            coefficients=joined([beam.coefficients for beam in beams]),
            group_edge=np.cumsum(joined([[0], *sizes])),
            mixture=joined([padded(beam.mixture, 1) for beam in beams]),
            beam_edge=np.cumsum([0, *map(len, sizes)]),
            branches=np.array([len(beam.taps) for beam in beams]),
            taps=joined([padded(beam.taps, 0)[None] for beam in beams]),
        )
        shortest, longest = int(self._tables.shift.min()), int(self._tables.shift.max())
        self._channels = int(self._tables.channel.max()) + 1
        self.beams = len(beams)
        self.behind = max(longest + HALF_TAPS, 0)
        """Output n depends on the inputs from n − behind to n + ahead."""
        self.ahead = max(HALF_TAPS - shortest, 0)
        self.lookahead = self.ahead + 64
        """The inputs after n that must exist: whole vectors are read, whatever their width."""
        self._crew = lru_cache(4)(partial(_crew, self._tables))

    def warm_up(self) -> None:
        """Compile or load the loops. The same code serves every layout of the samples."""
        self._crew(self._channels, (0, 8), False, 1.0).warm_up()

    def run(
        self,
        samples: Samples,
        first: int,
        out: Iq,
        columns: slice,
        scale: float = 1.0,
        threads: int = 1,
        meanwhile: Callable[[], None] = lambda: None,
    ) -> None:
        """Fill out[:, columns] with the beams from sample `first` of `samples` on.

        This thread calls `meanwhile` before it joins the others at work.
        """
        samples = _readable(samples)
        start, stop, _ = columns.indices(out.shape[1])
        count = stop - start
        # The kernel works on bare addresses, so this is all that keeps it inside the arrays.
        if (
            first < self.behind
            or first + count + self.lookahead > samples.shape[1]
            or len(samples) < self._channels
            or not (len(out) == self.beams and out.dtype == np.complex64 and out.flags.c_contiguous)
        ):
            raise ValueError("the arrays do not hold all that these beams read and write")

        crew = self._crew(
            len(samples), samples.strides[:2], samples.dtype == np.int16, float(scale)
        )
        source = samples.ctypes.data + first * samples.strides[1]
        job = source, out.ctypes.data + start * 8, out.strides[0], count
        crew.do(job, min(threads, -(-count // _CHUNK)), meanwhile)
