"""The time-domain method, for a few beams: lays out branches.py's plans for loops.py."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dsp.arrays import Complexes, Floats, Ints, Singles
from dsp.kernel.branches import HALF_TAPS, MAX_BRANCHES, plan_branches
from dsp.kernel.jobs import Storage, scratch
from dsp.kernel.loops import CARRY, FirTables, work
from dsp.kernel.simd import ENTRY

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
        self._tables = FirTables(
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
        tables = self._tables
        if storage.interleaved:  # each transposed tile repeats the spread of the delays
            tile = _TILE * (1 + 2 * int(np.ptp(self._shift)) // _TILE)
        else:  # memory is read fastest in long runs, and a lone beam need not find them again
            tile = _TILE * (4 if len(tables.branches) == 1 else 2)
        chunk = max(self.chunk // tile, 1) * tile - 2 * HALF_TAPS
        layout, offset = storage.lay_out(tile, self._channel, self._shift)
        entries = self._entries(offset, tile * storage.item)
        size = (len(tables.branches) * MAX_BRANCHES + 1) * (CARRY + tile) * 8 + CARRY * 8
        size += storage.interleaved * storage.channels * layout.row
        return lambda job: work(tables, layout, entries, tile, chunk, job, scratch(size))

    def _entries(self, offset: Ints, tile_bytes: int) -> Ints:
        entries = np.zeros(len(offset), ENTRY)
        entries["offset"] = offset
        entries["real"], entries["shares"] = self._coefficients[:, 0], self._coefficients[:, 2:]
        entries["imaginary"] = self._coefficients[:, 1:2] * [-1, 1]
        # Only the first beam prefetches: the same place in the next group, or in the next tile.
        edges = self._tables.group_edge[: self._tables.beam_edge[1] + 1]
        tiles, entry = np.divmod(np.arange(edges[-1]) + np.diff(edges).max(), edges[-1])
        entries["later"][: edges[-1]] = offset[entry] + tiles * tile_bytes
        return entries.view(np.int64)
