"""The time-domain method, for a few beams: lays out dsp/branches.py's plans for dsp/loops.py."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dsp.arrays import Complexes, Floats, Ints, Singles
from dsp.branches import HALF_TAPS, MAX_BRANCHES, plan_branches
from dsp.jobs import Storage, scratch
from dsp.loops import CARRY, Layout, Tables, work
from dsp.simd import ENTRY

_TILE = 256


def _padded(values: Singles, axis: int) -> Singles:
    width = [(0, 0)] * values.ndim
    width[axis] = (0, MAX_BRANCHES - values.shape[axis])
    return np.pad(values, width)


def _joined(parts: list[Any]) -> Any:
    return np.ascontiguousarray(np.concatenate(parts))


class TimeDomainPass:
    """`delay_samples` and `weight` are (beam, channel)."""

    margin = 0
    chunk = 4096

    def __init__(self, delay_samples: Floats, weight: Complexes) -> None:
        beams = list(map(plan_branches, delay_samples, weight))
        sizes = [np.diff(beam.group_stop, prepend=0) for beam in beams]
        self._channel = _joined([beam.channel for beam in beams])
        self._shift = _joined([beam.shift for beam in beams])
        self._coefficients = _joined([beam.coefficients for beam in beams])
        self._tables = Tables(
            group_edge=np.cumsum(_joined([[0], *sizes])),
            mixture=_joined([_padded(beam.mixture, 1) for beam in beams]),
            beam_edge=np.cumsum([0, *map(len, sizes)]),
            branches=np.array([len(beam.taps) for beam in beams]),
            taps=_joined([_padded(beam.taps, 0)[None] for beam in beams]),
        )
        self.beams = slice(0, len(beams))
        self.behind = int(self._shift.max()) + HALF_TAPS
        self.ahead = HALF_TAPS - int(self._shift.min())

    def worker(self, storage: Storage) -> Callable[[Ints], None]:
        tables, layout = self._tables, self._lay_out(storage)
        size = (len(tables.branches) * MAX_BRANCHES + 1) * (CARRY + layout.tile) * 8
        size += storage.interleaved * storage.channels * layout.row + CARRY * 8
        return lambda job: work(tables, layout, job, scratch(size))

    def _lay_out(self, storage: Storage) -> Layout:
        tables = self._tables
        longest, spread = int(self._shift.max()), int(np.ptp(self._shift))
        if storage.interleaved:  # each transposed tile repeats the spread of the delays
            tile = _TILE * (1 + 2 * spread // _TILE)
        else:  # memory is read fastest in long runs, and a lone beam need not find them again
            tile = _TILE * (4 if len(tables.branches) == 1 else 2)
        row = storage.planar_row(tile + spread)
        offset = self._channel * row + (longest - self._shift) * storage.item
        # Only the first beam prefetches: the same place in the next group, or in the next tile.
        edges = tables.group_edge[: tables.beam_edge[1] + 1]
        tiles, entry = np.divmod(np.arange(edges[-1]) + np.diff(edges).max(), edges[-1])
        entries = np.zeros(len(offset), ENTRY)
        entries["offset"] = offset
        entries["later"][: edges[-1]] = offset[entry] + tiles * tile * storage.item
        entries["real"], entries["shares"] = self._coefficients[:, 0], self._coefficients[:, 2:]
        entries["imaginary"] = self._coefficients[:, 1:2] * [-1, 1]
        return Layout(
            channels=storage.channels,
            stride=storage.stride,
            int16=storage.int16,
            scale=storage.scale,
            interleaved=storage.interleaved,
            tile=tile,
            chunk=max(self.chunk // tile, 1) * tile - 2 * HALF_TAPS,
            longest=longest,
            spread=spread,
            row=row,
            entries=entries.view(np.int64),
        )
