"""Calibrates each row of a drift by itself, for a spectrum at every place and for maps.

Hydrogen lies in every direction, so no row is a reference. The passband is fitted where the beam
was furthest from the Galactic plane, and each row then gets a level and a slope of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dsp.arrays import Floats, Mask
from dsp.notices import Notice, warning
from dsp.sky.coordinates import SPEED_OF_LIGHT_KM_S, radio_velocity_km_s
from dsp.spectral.channeliser import WIDE_NOISE
from receiver.procedures.reduce.averaging import Average, Reference, divide, row_levels
from receiver.procedures.reduce.scan import Scan

_QUIET_SHARE = 1 / 3
_SIGMAS = 3.0
_LEAST_FREE = 0.25
_EXCESS_NOISE = 1.3


def quiet_part(scan: Scan) -> Scan:
    """The rows furthest from the Galactic plane, or all if the beam kept its distance from it."""
    height_deg = np.abs(scan.rows["GLAT"])
    least_deg = np.quantile(height_deg, 1 - _QUIET_SHARE, method="lower")
    return scan.part(height_deg >= min(least_deg, height_deg.max() - scan.rows["HPBW"][0]))


def range_km_s(scan: Scan, rest_hz: float, correction_km_s: Floats) -> tuple[float, float, float]:
    """The lowest and the highest velocity that any row covers, and the width of a bin."""
    ends_hz = scan.frequency_hz[[0, -1]] + np.array([-0.5, 0.5]) * scan.bin_hz
    shifts = 1 - np.array([correction_km_s.min(), correction_km_s.max()]) / SPEED_OF_LIGHT_KM_S
    km_s = radio_velocity_km_s(np.outer(ends_hz, shifts), rest_hz)
    return float(km_s.min()), float(km_s.max()), SPEED_OF_LIGHT_KM_S * scan.bin_hz / rest_hz


def _fit_rows(ratio: Floats, free: Mask, order: int) -> Floats:
    """A polynomial through the free bins of each row."""
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, ratio.shape[1]), order)
    pairs = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    # The small extra term keeps a row level if its free bins are too few to give it a slope.
    normal = (free @ pairs).reshape(-1, order + 1, order + 1) + np.diag([1e-9] + [0.01] * order)
    terms = np.linalg.solve(normal, ((ratio * free) @ basis)[..., None])
    return np.asarray(terms[..., 0] @ basis.T)


def _line_free(ratio: Floats, good: Mask, frames: Floats, order: int) -> Mask:
    """The bins of each row that hold no line. The search begins from the row's lowest bins."""
    size = 1 + 2 * (ratio.shape[1] // 64)
    smooth, share = (ndimage.uniform_filter1d(v, size, axis=1) for v in (ratio, 1.0 * good))
    smooth = np.where(share > 0.5 / size, smooth / np.maximum(share, 0.5 / size), np.inf)
    count = good.sum(axis=1, keepdims=True)
    ranked = np.sort(np.where(good, smooth, np.inf), axis=1)
    low, high = (np.take_along_axis(ranked, (count * q).astype(int), 1) for q in (0.1, 0.4))
    free, smooth = good & (smooth >= low) & (smooth <= high), np.where(good, smooth, 0)
    for each in (0, min(order, 1), order, order):
        baseline = _fit_rows(ratio, free, each)
        off = (smooth - baseline) * good
        scatter = (off**2 * free).sum(axis=1) / np.maximum(free.sum(axis=1), 1)
        variance = np.maximum(scatter, WIDE_NOISE * baseline.mean(axis=1) ** 2 / (frames * size))
        line = off**2 > _SIGMAS**2 * variance[:, None]
        free = good & ~ndimage.maximum_filter1d(line, 2 * size + 1, axis=1)
    return np.asarray(free)


class Rows(NamedTuple):
    """Some calibrated rows. Values are in kelvin with loads, and else shares of the reference."""

    which: slice
    """Of the scan's rows."""
    line: Floats
    """(row, topocentric bin) above each row's own baseline, and 0 where `weight` is."""
    weight: Floats
    """1 / variance."""
    level: Floats
    """Of each row's baseline, where the reference's is 1. NaN for a row that is left out."""


@dataclass(eq=False)
class RowCalibration:
    scan: Scan
    reference: Reference
    scale: Floats
    """What the reference stands for in each bin: kelvin, or 1."""
    rest_hz: float
    correction_km_s: Floats
    """For each row, to the frame of rest."""
    line_km_s: tuple[float, float] | None
    order: int = 1
    cramped: int = 0
    """Rows so far whose line left too little band for a baseline."""

    def velocity_km_s(self, frequency_hz: Floats, which: slice) -> Floats:
        """Of topocentric frequencies, as (row, frequency)."""
        shifted_hz = frequency_hz * (1 - self.correction_km_s[which, None] / SPEED_OF_LIGHT_KM_S)
        return radio_velocity_km_s(shifted_hz, self.rest_hz)

    def rows(self) -> Iterator[Rows]:
        self.cramped = 0
        for which, power in self.scan.spectra():
            ratio, frames = power / self.reference.power, self.scan.rows["FRAMES"][which]
            good = np.isfinite(ratio)
            ratio[~good] = 0
            if self.line_km_s is None:
                free = _line_free(ratio, good, frames, self.order)
            else:
                km_s = self.velocity_km_s(self.scan.frequency_hz, which)
                free = good & ((km_s < self.line_km_s[0]) | (km_s > self.line_km_s[1]))
            baseline, count = _fit_rows(ratio, free, self.order), free.sum(axis=1)
            used = (count > 0) & (baseline.min(axis=1) > 0)
            sides = [part.any(axis=1) for part in np.array_split(free, 3, axis=1)[::2]]
            roomy = used & (count >= _LEAST_FREE * good.sum(axis=1)) & sides[0] & sides[-1]
            self.cramped += int((good.any(axis=1) & ~roomy).sum())

            # The line's own noise is left out of the weights, which would else favour low values.
            variance = baseline**2 * (1 / frames[:, None] + np.nan_to_num(self.reference.variance))
            above = ratio - baseline
            excess = divide(divide(above**2 * free, variance).sum(axis=1), count)
            variance *= np.where(excess > _EXCESS_NOISE + 4 / np.sqrt(count + 1), excess, 1)[
                :, None
            ]
            good &= used[:, None]
            weight = np.where(good, divide(1.0 * good, variance * self.scale**2), 0)
            level = np.where(used, baseline.mean(axis=1), np.nan)
            yield Rows(which, np.where(good, above * self.scale, 0), weight, level)

    def resampled(self, rows: Rows, edges_km_s: Floats) -> tuple[Floats, Floats]:
        """Σ weight · line and Σ weight, as (row, channel) between ascending velocities.

        A bin is shared between the channels that it overlaps, so a line keeps its area and centre.
        """
        scan, bins = self.scan, rows.line.shape[1]
        ends_hz = scan.frequency_hz[[0, -1]] + np.array([-0.5, 0.5]) * scan.bin_hz
        first, last = self.velocity_km_s(ends_hz, rows.which).T[:, :, None]
        at = np.clip((edges_km_s - first) / (last - first) * bins, 0, bins)
        below = np.minimum(at.astype(np.intp), bins - 1)

        def summed(values: Floats) -> Floats:
            totals = np.take_along_axis(np.cumsum(values, axis=1), below, 1)
            totals += (at - below - 1) * np.take_along_axis(values, below, 1)
            return np.asarray(totals[:, :-1] - totals[:, 1:])

        weighted, weight = summed(rows.line * rows.weight), summed(rows.weight)
        held = weight > 1e-6 * rows.weight.max(axis=1, keepdims=True)  # above rounding errors
        return weighted * held, weight * held

    @property
    def notices(self) -> list[Notice]:
        """Once all rows have been taken."""
        if self.cramped <= len(self.scan.rows) / 100:
            return []
        path = self.scan.file.path
        text = (
            f"{path}: in {self.cramped:,} of {len(self.scan.rows):,} rows the line fills the band "
            "or reaches its edge, so their baselines may be wrong. Observe a wider band."
        )
        return [warning("line_fills_band", text, str(path))]


def at_cold_sky(quiet: Scan, reference: Reference, mean: Average) -> Reference:
    """A reference that was made from these rows, at their median level.

    The Sun in a few of them would otherwise change the scale of the whole beam.
    """
    levels = np.concatenate([row_levels(power / mean.power) for _, power in quiet.spectra()])
    return replace(reference, power=reference.power * np.nanmedian(levels))
