"""Frequency switching: each of two tunings is the other's reference, and their lines are folded."""

from dataclasses import replace

import numpy as np

from dsp.arrays import Floats
from dsp.errors import InputError
from dsp.notices import Notice, warning
from dsp.sky.coordinates import SPEED_OF_LIGHT_KM_S
from dsp.spectral.switching import separate
from receiver.procedures.reduce.averaging import Average, Reference, ShiftedAverage, divide
from receiver.procedures.reduce.scan import GAIN_TOLERANCE_DB, Scan

_LEAST_THROW = 0.1  # of the band
_LEAST_FREE = 0.1


def throw_bins(first: Scan, second: Scan) -> int:
    """By how much the second is tuned higher."""
    return round(float(second.rows["CRVAL1"][0] - first.rows["CRVAL1"][0]) / first.bin_hz)


def can_fold(first: Scan, second: Scan) -> bool:
    """Whether they are two tunings of one beam, far enough apart to tell line from passband."""
    return (first.band, first.bin_hz) == (second.band, second.bin_hz) and abs(
        throw_bins(first, second)
    ) >= max(_LEAST_THROW * len(first.frequency_hz), 1)


def alternate(first: Scan, second: Scan) -> bool:
    """Whether a run switched to and fro between these two of its tunings."""
    same = ["STEER", "BEAMTILT"] if first.tracked is None else []
    columns = ([scan.rows[name][0] for name in ("HPBW", "GAIN", *same)] for scan in (first, second))
    return (
        first.numbers[0] < second.numbers[-1]
        and second.numbers[0] < first.numbers[-1]
        and first.tracked == second.tracked
        and np.allclose(next(columns), next(columns), atol=GAIN_TOLERANCE_DB, equal_nan=True)
        and can_fold(first, second)
        and abs(throw_bins(first, second)) < len(first.frequency_hz)
    )


def switched_references(
    scans: tuple[Scan, Scan], means: tuple[Average, Average], one_run: bool
) -> tuple[Reference, Reference | None, list[Notice]]:
    """For each tuning, the other's spectrum without its line.

    The second gets none if it is another run that shows no line. Nothing is folded then.
    """
    (first, second), (a, b) = scans, means
    path, bins, throw = second.file.path, len(first.frequency_hz), throw_bins(*scans)
    difference = np.log(a.power / b.power) if can_fold(*scans) else np.array([np.nan])
    if not np.isfinite(difference).any():
        raise InputError(
            f"{path} is tuned {throw * first.bin_hz / 1e3:+.6g} kHz from {first.file.path}, and "
            "their bins cannot be compared. Observe both at one tuning, or with the same beam at "
            f"least {_LEAST_THROW * bins * first.bin_hz / 1e3:.3g} kHz apart.",
            code="other_tuning",
        )
    copies = separate(difference, a.variance + b.variance, int(np.clip(throw, -bins, bins)))
    if abs(throw) >= bins or not (one_run or copies.both_signs):
        return Reference(b.power * np.exp(copies.offset), b.variance, path, None), None, []
    notices = []
    if copies.free_share < _LEAST_FREE:
        text = (
            "The line's two copies fill the band, so their zero level, height and area may be "
            "wrong. Observe a wider band."
        )
        notices.append(warning("line_fills_band", text))
    return (
        Reference(b.power * np.exp(copies.offset - copies.second), b.variance, path, None),
        Reference(a.power * np.exp(-copies.offset - copies.first), a.variance, path, None),
        notices,
    )


def switching_text(first: Scan, second: Scan, folded: bool) -> str:
    """The reference in words."""
    apart_hz = second.rows["CRVAL1"][0] - first.rows["CRVAL1"][0]
    km_s = SPEED_OF_LIGHT_KM_S * abs(apart_hz) / first.rows["CRVAL1"][0]
    where = (
        "a second tuning" if second.file.path == first.file.path else f"{second.file.path}, tuned"
    )
    return f"{where} {apart_hz / 1e3:+.6g} kHz ({km_s:.0f} km/s) away" + ", folded" * folded


def fold(first: ShiftedAverage, second: ShiftedAverage) -> ShiftedAverage:
    """The mean of both, on the bins of the first. The waterfall and levels stay the first's."""
    hz = first.frequency_hz
    at = np.interp(hz, second.frequency_hz, np.arange(len(hz)), np.nan, np.nan)
    below = np.minimum(np.nan_to_num(at).astype(int), len(hz) - 2)

    def moved(values: Floats) -> Floats:
        return np.asarray(values[below] + (at - below) * (values[below + 1] - values[below]))

    power, frames, own, of_reference = (
        np.array([ours, moved(theirs)])
        for ours, theirs in zip(
            *(
                (each.ratio.power, each.ratio.frames, each.ratio.variance, each.reference_variance)
                for each in (first, second)
            ),
            strict=True,
        )
    )
    weights = np.nan_to_num(np.isfinite(power) / (own + of_reference))
    shares = divide(weights, weights.sum(axis=0))

    def mean(values: Floats, exponent: int) -> Floats:
        return np.asarray((shares**exponent * np.nan_to_num(values)).sum(axis=0))

    ratio = Average(mean(power, 1), np.nansum(frames, axis=0), mean(own, 2))
    return replace(first, ratio=ratio, reference_variance=mean(of_reference, 2))
