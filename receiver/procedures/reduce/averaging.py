"""Averages a scan's rows against a reference, and finds how many kelvin that stands for."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import special

from dsp.arrays import Floats, Mask
from dsp.errors import InputError
from dsp.sky.coordinates import SPEED_OF_LIGHT_KM_S
from dsp.spectral.channeliser import WIDE_NOISE
from dsp.spectral.decomposition import USUAL_ORDER, Decomposition, decompose
from receiver.procedures.reduce.scan import NoDataError, Scan

_LEAST_Y = 1.005
WATERFALL_SHAPE = 300, 1024
"""The most rows and columns."""


@dataclass(frozen=True, eq=False)
class Average:
    """Values are NaN where every row is left out."""

    power: Floats
    frames: Floats
    """In each bin."""
    variance: Floats
    """Relative, by the radiometer equation: 1 / frames if all rows are equally strong."""


@dataclass(frozen=True, eq=False)
class ShiftedAverage:
    ratio: Average
    """Of the power to the reference."""
    frequency_hz: Floats
    reference_variance: Floats
    """What the reference's own noise adds to the relative variance of `ratio`."""
    levels: Floats
    """Each row's mean power, over the mean of all rows."""
    row_values: Floats
    """Frames × bins that each row contributes."""
    waterfall: Floats
    """The ratio as (time, frequency), in equal steps from the first row to the last."""


def divide(numerator: Floats, denominator: Floats) -> Floats:
    """NaN where the denominator is not positive."""
    quotient = np.full(np.broadcast(numerator, denominator).shape, np.nan)
    return np.asarray(np.divide(numerator, denominator, quotient, where=denominator > 0))


def bridged_sums(spectra: Floats) -> Floats:
    """The sum of each of (spectrum, channel), with a straight line across any flagged channels."""
    good, x = np.isfinite(spectra), np.arange(spectra.shape[1])
    sums = np.array(np.nansum(spectra, axis=1), np.float64)
    for n in np.flatnonzero((good[:, 1:] & ~good[:, :-1]).sum(axis=1) > ~good[:, :1].any(axis=1)):
        sums[n] = np.interp(x, x[good[n]], spectra[n, good[n]], 0, 0).sum()
    return sums


def row_levels(ratio: Floats) -> Floats:
    return divide(np.nansum(ratio, axis=1), np.isfinite(ratio).sum(axis=1))


class _Sums:
    """A mean over rows with holes.

    Where the level changes from row to row, as in a transit, a bin that lacks some rows would stand
    out from its neighbours. So each bin is scaled by the levels of the rows that it does have.
    """

    def __init__(self, bins: int) -> None:
        self._values, self._levels, self._squares, self._frames = np.zeros((4, bins))

    def add(self, values: Floats, frames: Floats, levels: Floats) -> None:
        weights = np.isfinite(values) * frames[:, None].astype(np.float64)
        self._values += np.nansum(weights * values, axis=0)
        self._levels += np.nan_to_num(levels) @ weights
        self._squares += np.nan_to_num(levels) ** 2 @ weights
        self._frames += weights.sum(axis=0)

    def mean(self, scan: Scan) -> Average:
        if not self._frames.any():
            raise NoDataError(
                f"{scan.file.path}: every value is flagged as interference, or zero. Observe with "
                "a shorter --integrate, so that some rows miss the bursts, or give ‹apply_flags›.",
                code="all_flagged",
            )
        level = self._levels.sum() / self._frames.sum()
        power = divide(self._values, self._levels) * level
        return Average(power, self._frames, divide(self._squares, self._levels**2))


def average(scan: Scan) -> Average:
    """The topocentric mean. A first pass finds the shape against which levels are then taken."""
    mean = None
    for _ in range(2):
        sums = _Sums(len(scan.frequency_hz))
        for rows, power in scan.spectra():
            levels = np.ones(len(power)) if mean is None else row_levels(power / mean.power)
            sums.add(power, scan.rows["FRAMES"][rows], levels)
        mean = sums.mean(scan)
    assert mean is not None
    return mean


def _shifted(values: Floats, shifts: NDArray[np.int64]) -> Floats:
    """Each row moved up by its number of bins, and filled with NaN."""
    sources = np.arange(values.shape[1]) - shifts[:, None]
    inside = (sources >= 0) & (sources < values.shape[1])
    return np.where(inside, np.take_along_axis(values, sources * inside, axis=1), np.nan)


def _time_cells(scan: Scan) -> NDArray[np.int64]:
    """The row of the waterfall that each of the scan's rows falls in."""
    since_s = (scan.middle_ns - scan.middle_ns.min()) / 1e9
    # Where the clock jumps, rows lie further apart than they are long.
    apart_s = np.median(np.diff(since_s)) if len(since_s) > 1 else 0
    step_s = max(
        np.median(scan.rows["DURATION"]), apart_s, since_s.max() / (WATERFALL_SHAPE[0] - 1)
    )
    return np.asarray(np.rint(since_s / step_s), np.int64)


def shifted_average(
    scan: Scan, mean: Average, reference: Floats, variance: Floats, correction_km_s: Floats
) -> ShiftedAverage:
    """Divide each row by the reference, remove its Doppler shift, and only then average.

    Rows move by whole bins, since interpolation would smooth the noise and spread the flags. The
    mean of the fractions that this leaves goes into the frequency axis, so a line is not displaced.
    """
    frames, bins = scan.rows["FRAMES"], len(reference)
    mean_km_s = np.average(correction_km_s, weights=frames)
    km_s_a_bin = SPEED_OF_LIGHT_KM_S * scan.bin_hz / max(scan.frequency_hz.mean(), scan.bin_hz)
    exact = (mean_km_s - correction_km_s) / km_s_a_bin
    shifts = np.rint(exact).astype(np.int64)

    sums, (levels, row_values) = _Sums(bins), np.zeros((2, len(frames)))
    cells, edges = _time_cells(scan), np.arange(0, bins, -(-bins // WATERFALL_SHAPE[1]))
    picture = np.zeros((2, cells.max() + 1, len(edges)))
    for rows, power in scan.spectra():
        levels[rows] = row_levels(power / mean.power)
        row_values[rows] = np.isfinite(power).sum(axis=1) * frames[rows]
        ratio = _shifted(power / reference, shifts[rows])
        sums.add(ratio, frames[rows], levels[rows])
        for plane, values in zip(picture, (np.nan_to_num(ratio), np.isfinite(ratio)), strict=True):
            np.add.at(plane, cells[rows], np.add.reduceat(values * frames[rows, None], edges, 1))
    result = sums.mean(scan)

    # All rows share the reference, so its noise averages down only between rows of different shift.
    distinct, groups = np.unique(np.clip(shifts, -bins, bins), return_inverse=True)
    weighted, total = np.zeros((2, bins))
    for shift, weight in zip(distinct, np.bincount(groups, row_values), strict=True):
        moved = _shifted(variance[None], shift[None])[0]
        weighted += weight**2 * np.nan_to_num(moved)
        total += weight * np.isfinite(moved)
    left_hz = np.average(exact - shifts, weights=row_values) * scan.bin_hz
    frequency_hz = (scan.frequency_hz + left_hz) * (1 - mean_km_s / SPEED_OF_LIGHT_KM_S)
    return ShiftedAverage(
        result, frequency_hz, divide(weighted, total**2), levels, row_values, divide(*picture)
    )


@dataclass(frozen=True, eq=False)
class Reference:
    power: Floats
    variance: Floats
    """Relative. A fitted baseline has none to speak of."""
    off: Path | None
    baseline: Decomposition | None
    """Of the logarithm of the power, against the bins' numbers."""


@dataclass(frozen=True, eq=False)
class Loads:
    y_factor: float
    receiver_k: float
    reference_k: Floats
    """The system temperature that the reference stands for, in each bin."""


def _fit(ratio: Floats, variance: Floats, order: int | None, **more: bool) -> Decomposition:
    """A baseline in the logarithm, where a passband's slope in dB is a straight line."""
    if not np.isfinite(ratio).any():
        raise InputError(
            "The runs have no unflagged bin in common. Observe again, or give ‹apply_flags›.",
            code="all_flagged",
        )
    # The logarithm of a mean of few frames is too low on average, and scatters more.
    frames, bins = 1 / variance, np.arange(len(ratio), dtype=np.float64)
    values = np.log(ratio * frames) - special.digamma(frames)
    variance = WIDE_NOISE * special.polygamma(1, frames)
    return decompose(bins, values, variance, order, logarithm=True, **more)


def _smooth(ratio: Floats, variance: Floats) -> Floats:
    return np.exp(_fit(ratio, variance, USUAL_ORDER).baseline)


def make_reference(
    on: Average, off: tuple[Path, Average] | None, order: int | None, line: Mask | None
) -> Reference:
    """The off spectrum, times a baseline if there is an order. With no off run, just a baseline.

    `line` holds the bins to keep out of the baseline. Without it, lines are found.
    """
    path, power, variance = None, np.ones_like(on.power), np.zeros_like(on.power)
    if off is not None:
        path, power, variance = off[0], off[1].power, off[1].variance
        if order is None:
            return Reference(power, variance, path, None)
    ratio = on.power / power if line is None else np.where(line, np.nan, on.power / power)
    fit = _fit(ratio, on.variance + variance, order, lines=line is None, rivals=True)
    return Reference(power * np.exp(fit.baseline), variance, path, fit)


def measure_loads(
    reference: Reference,
    hot: tuple[Path, Average],
    cold: tuple[Path, Average],
    hot_k: float,
    cold_k: float,
) -> Loads:
    """The Y-factor method. Only ratios are smoothed, since the passband cancels in them."""
    (hot_path, warm), (cold_path, cool) = hot, cold
    inverse_y = _smooth(cool.power / warm.power, cool.variance + warm.variance)
    y_factor = 1 / float(inverse_y.mean())
    if inverse_y.max() > 1 / _LEAST_Y:
        raise InputError(
            f"{hot_path} is not stronger than {cold_path} across the band (Y = "
            f"{y_factor:.3f}). Check that ‹hot› and ‹cold› are not swapped, that the loads covered "
            "the feeds, and that the gain was the same and not automatic.",
            code="loads_alike",
        )
    receiver_k = (hot_k - y_factor * cold_k) / (y_factor - 1)
    if receiver_k < 0:
        raise InputError(
            f"Y = {y_factor:.3f} is more than loads of {hot_k:g} K and {cold_k:g} K can give. "
            "Give their real temperatures with ‹hot_k› and ‹cold_k›, and use one gain for both.",
            code="loads_too_unlike",
        )
    share = _smooth(reference.power / warm.power, reference.variance + warm.variance)
    return Loads(y_factor, receiver_k, share / (1 - inverse_y) * (hot_k - cold_k))
