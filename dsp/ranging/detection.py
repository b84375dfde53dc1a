"""Finds the echoes in the maps at a constant rate of false alarms (CFAR), one for each target.

A peak must pass three tests. It must exceed the noise of the whole map. It must exceed an order
statistic of the cells around it, where those are above that noise. And it must exceed the
sidelobes that the stronger echoes can have in its cell.
"""

import math
from dataclasses import dataclass

import numpy as np

from dsp.arrays import Complexes, Floats, Ints, Iq, Singles
from dsp.ranging.compression import Clock, Compressor, RawCompressor, around, refine
from dsp.ranging.looks import NOISE_CELLS, Looks, threshold

MOST_ECHOES = 500
"""In one interval, beside the clutter. The strongest are kept."""
_MOST_PEAKS = 4000
_SIDELOBE_MARGIN = 2.0
_TRAINING_COLUMNS = 48
_GUARD_CELLS = 3
# So many cells of a map are about as good as one independent cell.
_ALIKE = 2.5
# Interpolation and single precision leave errors of this share of the resolution.
_LEAST_ERROR = 5e-4


@dataclass(frozen=True, eq=False)
class Echo:
    delay: float
    """From range 0, without what the Doppler frequency adds."""
    delay_error: float
    row: float
    """Its Doppler frequency, as a row of the map: above 0 if it recedes."""
    row_error: float
    snr: float
    interference: float
    """The factor by which clutter and the sidelobes of stronger echoes raise its noise."""
    look: int
    values: Iq
    """Each channel's value in its cell."""


@dataclass(frozen=True, eq=False)
class Findings:
    echoes: list[Echo]
    power: Singles
    """The map (row, column), in units of the noise."""
    noise: Floats
    """Each channel's power in a cell."""
    crowded: bool
    """There were more echoes than are kept."""


def _neighbours(compressor: Compressor) -> Complexes:
    """The correlation of the noise among 3 × 3 cells."""
    steps = np.subtract.outer(np.arange(3), np.arange(3))[..., None]
    along = np.arange(compressor.rows) / compressor.height
    pairs = (along, compressor.window**2), compressor.noise_spectrum
    rows, columns = (np.exp(2j * np.pi * steps * f) @ power / power.sum() for f, power in pairs)
    return np.asarray(np.kron(rows, columns), np.complex128)


class Detector:
    def __init__(
        self,
        compressor: Compressor,
        carrier: float,
        vectors: Complexes,
        false_alarm: float,
        slowest: float = 0.0,
        farthest: float = math.inf,
    ) -> None:
        """`carrier` is the sky frequency, and `vectors` (look, lens, feed) cover the view.

        Echoes in rows below `slowest`, or at delays beyond `farthest`, are not reported.
        """
        self._compressor, self._vectors, self._false_alarm = compressor, vectors, false_alarm
        self._relative_band = 1 / (compressor.resolution * carrier)
        self._slowest, self._farthest = slowest, farthest
        cells = 1 / (1 / NOISE_CELLS + _ALIKE / compressor.cells)
        self.threshold = threshold(vectors, _neighbours(compressor), cells, false_alarm)

    def _peaks(self, power: Singles) -> tuple[Ints, Ints]:
        """The rows and columns of the local maxima above the threshold, the strongest first."""
        (height, width), margin = power.shape, self._compressor.margin
        rows, columns = np.divmod(np.flatnonzero(power > self.threshold), width)
        level, keep = power[rows, columns], (columns >= margin) & (columns < width - margin)
        for down, across in np.ndindex(3, 3):
            keep &= level >= power[(rows + down - 1) % height, (columns + across - 1) % width]
        order = np.argsort(-level[keep], kind="stable")
        return rows[keep][order], columns[keep][order]

    def _excess(
        self, power: Singles, row: int, column: int, usual: list[float]
    ) -> tuple[float, float]:
        """The mean power that clutter or interference adds near a cell, and the threshold there.

        The median is taken along the cell's row, along its column, and over the columns nearby.
        `usual` has the quartiles of the whole map.
        """
        height, width = power.shape
        steps = np.arange(_GUARD_CELLS + 1, min(_TRAINING_COLUMNS, width // 2))
        beside = (column + np.concatenate([-steps, steps])) % width
        others = (row + np.arange(_GUARD_CELLS, height - _GUARD_CELLS + 1)) % height
        nearby = power[:, np.arange(column - 12, column + 13, 3) % width]
        excess, level = 0.0, self.threshold
        for cells in (power[row, beside], power[others, column], nearby):
            count = cells.size / _ALIKE
            rise = (
                float(np.sort(cells, axis=None)[cells.size // 2]) - usual[1] if count >= 6 else 0.0
            )
            if rise > 4 * (usual[2] - usual[0]) / math.sqrt(max(count, 1)):
                # A median is worth about half as many cells as a mean. So that a rise by chance
                # hides no strong target, few cells may cost 3 dB at most.
                factor = count / 2 * (self._false_alarm ** (-2 / count) - 1)
                factor = min(factor, -2 * math.log(self._false_alarm))
                excess = max(excess, mean := rise / math.log(2))
                level = max(level, self.threshold + mean * factor)
        return excess, level

    def find(self, maps: Iq, clock: Clock) -> Findings:
        """The echoes in `maps` (channel, row, column), but for the direct pulse."""
        compressor, looks = self._compressor, Looks.of(self._vectors, maps)
        power = looks.power(maps)
        usual = np.quantile(power.ravel()[:: power.size // 4000 | 1], [0.25, 0.5, 0.75]).tolist()
        rows, columns = self._peaks(power)
        crowded, rows, columns = len(rows) > _MOST_PEAKS, rows[:_MOST_PEAKS], columns[:_MOST_PEAKS]
        spare = np.sqrt(power[rows, columns]) - math.sqrt(self.threshold)
        sidelobes, echoes = np.zeros(len(rows)), list[Echo]()
        repeats = isinstance(compressor, RawCompressor) and not compressor.gated
        span, resolution = clock.period if repeats else compressor.span, compressor.resolution
        for number, cell in enumerate(zip(rows.tolist(), columns.tolist(), strict=True)):
            if spare[number] < _SIDELOBE_MARGIN * sidelobes[number]:
                continue
            excess, level = self._excess(power, *cell, usual)
            if power[cell] < level:
                continue
            if len(echoes) == MOST_ECHOES:
                return Findings(echoes, power, looks.noise, True)
            values = maps[:, cell[0], cell[1]].copy()
            look, weights = looks.best(values)
            row, column, peak = refine(np.tensordot(weights, around(maps, cell[1]), 1), *cell)
            delay = column * compressor.cell - clock.zero
            delay -= compressor.coupling * compressor.frequency(row)
            delay = float((delay + resolution / 2) % span - resolution / 2)
            spread = compressor.spread(delay, row)
            snr, interference = peak - 1, 1 + excess + sidelobes[number] ** 2 / 2
            # A fast target crosses so many cells of range in an interval, and is as wide in speed.
            smear = abs(row) * self._relative_band
            along, height = (columns - column) * compressor.cell, compressor.height
            sidelobes += (
                math.sqrt(peak)
                * _at(spread.envelope, along / span, smear / 2 * resolution / span)
                * _at(compressor.doppler_envelope, (rows - row) / height, smear / 2 / height)
            )
            direct = abs(delay) < resolution / 2 and abs(row) < 1
            if direct or abs(row) < self._slowest or delay > self._farthest:
                continue
            # Range 0 and speed 0 have the errors of the direct pulse.
            noise = (1 + smear**2 / 4) * interference / snr + 1 / clock.snr
            row_error = math.sqrt(noise * compressor.doppler_variance + _LEAST_ERROR**2)
            coupled = compressor.coupling * compressor.frequency(row_error)
            error = math.hypot(
                math.sqrt(noise * spread.variance), coupled, _LEAST_ERROR * resolution
            )
            echoes.append(Echo(delay, error, row, row_error, snr, interference, look, values))
        return Findings(echoes, power, looks.noise, crowded)


def _at(envelope: Floats, turns: Floats, widening: float) -> Floats:
    """An envelope that repeats after one turn, with its peak made wider on either side."""
    turns = (turns + 0.5) % 1 - 0.5
    turns -= np.clip(turns, -widening, widening)
    return np.asarray(envelope[np.rint(turns * len(envelope)).astype(int)])
