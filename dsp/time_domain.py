"""The time-domain method, for a few beams: lays out dsp/branches.py's plans for dsp/loops.py."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dsp.arrays import Complexes, Floats, Ints, Singles
from dsp.branches import HALF_TAPS, MAX_BRANCHES, plan_branches
from dsp.jobs import Storage, scratch
from dsp.loops import CARRY, Layout, Tables, work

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
        self._tables = Tables(
            channel=_joined([beam.channel for beam in beams]),
            shift=_joined([beam.shift for beam in beams]),
            coefficients=_joined([beam.coefficients for beam in beams]),
            group_edge=np.cumsum(_joined([[0], *sizes])),
            mixture=_joined([_padded(beam.mixture, 1) for beam in beams]),
            beam_edge=np.cumsum([0, *map(len, sizes)]),
            branches=np.array([len(beam.taps) for beam in beams]),
            taps=_joined([_padded(beam.taps, 0)[None] for beam in beams]),
        )
        self.beams = slice(0, len(beams))
        self.behind = int(self._tables.shift.max()) + HALF_TAPS
        self.ahead = HALF_TAPS - int(self._tables.shift.min())

    def worker(self, storage: Storage) -> Callable[[Ints], None]:
        tables, layout = self._tables, self._lay_out(storage)
        size = (len(tables.branches) * MAX_BRANCHES + 1) * (CARRY + layout.tile) * 8
        size += storage.interleaved * storage.channels * layout.row + CARRY * 8
        return lambda job: work(tables, layout, job, scratch(size))

    def _lay_out(self, storage: Storage) -> Layout:
        tables = self._tables
        longest, spread = int(tables.shift.max()), int(np.ptp(tables.shift))
        if storage.interleaved:  # each transposed tile repeats the spread of the delays
            tile = _TILE * (1 + 2 * spread // _TILE)
        else:  # memory is read fastest in long runs, and a lone beam need not find them again
            tile = _TILE * (4 if len(tables.branches) == 1 else 2)
        row = storage.planar_row(tile + spread)
        offset = tables.channel * row + (longest - tables.shift) * storage.item
        edges = tables.group_edge[: tables.beam_edge[1] + 1]
        tiles, entry = np.divmod(np.arange(edges[-1]) + np.diff(edges).max(), edges[-1])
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
            offset=offset,
            later=offset[entry] + tiles * tile * storage.item,
        )
