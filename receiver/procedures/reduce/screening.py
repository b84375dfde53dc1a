"""Finds what the spectrometer's flags miss: wild rows, a tuner's spike, and changes of level."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from dsp.arrays import Floats, Mask
from dsp.notices import Notice, warning
from dsp.spectral.lines import center_spike
from receiver.procedures.reduce.averaging import Average, average, row_levels
from receiver.procedures.reduce.scan import Scan, rows_text

_NEIGHBOURS = 7
_WILD_LEVEL = 10.0  # times that of the neighbouring rows
_ABSURD_LEVEL = 1e6  # times that of the whole run
_WILD_SIGMAS = 7.0
_LEAST_DB = 0.4


def _usual(values: Floats, rows: int = _NEIGHBOURS) -> Floats:
    return np.asarray(ndimage.median_filter(values, rows, mode="mirror"))


def _row_facts(scan: Scan, mean: Average) -> tuple[Floats, Floats]:
    """Each row's level, and by how many σ its highest bin stands above the mean's shape."""
    levels, sigmas = np.zeros((2, len(scan.rows)))
    for rows, power in scan.spectra():
        ratio = power / mean.power
        levels[rows] = row_levels(ratio)
        highest = np.nan_to_num(ratio / levels[rows, None]).max(axis=1)
        # The cube root of a mean of powers is nearly normal.
        sigmas[rows] = 3 * (np.cbrt(highest) - 1) * np.sqrt(scan.rows["FRAMES"][rows])
    return levels, sigmas


def _wild_rows(scan: Scan, levels: Floats, sigmas: Floats) -> Mask:
    seen = np.flatnonzero(np.isfinite(levels))
    wild, levels, sigmas = np.zeros(len(levels), bool), levels[seen], sigmas[seen]
    if scan.blanked is not None and len(seen) > 2:
        # A feature too weak to show in the mean of all rows does no harm.
        least = np.maximum(3 * _usual(sigmas), max(_WILD_SIGMAS, 2 * len(seen) ** 0.5))
        wild[seen] = (levels > _WILD_LEVEL * _usual(levels)) | (sigmas > least)
        # Rows that look at different places may well differ.
        near = (np.roll(seen, -1), np.roll(seen, 1))
        apart_deg = np.minimum(*(scan.separation_deg(seen, others) for others in near))
        wild[seen] &= apart_deg < scan.rows["HPBW"][seen] / 6
    wild[seen] |= levels > _ABSURD_LEVEL * np.quantile(levels, 0.25, method="lower")
    return wild


def _rise(level_db: Floats, first: int, last: int) -> Floats:
    """For each row, the change of level between two rows near it."""
    rows = np.arange(len(level_db))
    return np.take(level_db, rows + last, mode="clip") - level_db.take(rows + first, mode="clip")


def level_notices(scan: Scan, mean: Average, is_load: bool) -> list[Notice]:
    """A step lasts, unlike a burst, and lies between steady levels, unlike a transit's flank."""
    path, levels = scan.file.path, _row_facts(scan, mean)[0]
    good = np.isfinite(levels)
    level_db = _usual(10 * np.log10(levels[good]), 5)
    # Over two rows, since the change may fall within one.
    step_db = _rise(level_db, -1, 1)
    beside_db = np.abs(_rise(level_db, -3, -1)) + np.abs(_rise(level_db, 1, 3))
    noise_db = 10 / np.log(10) / np.sqrt(mean.frames.sum() / good.sum())
    excess_db = np.abs(step_db) - 2 * beside_db - 6 * noise_db
    if excess_db[row := excess_db.argmax()] >= _LEAST_DB:
        text = (
            f"{path}: the level steps by {step_db[row]:+.1f} dB near "
            f"{scan.rows['START'][good][row]:g} s. If the gain was changed there, the scale is "
            "wrong. Observe again, or cut the observation with ‹start_s› and ‹duration_s›."
        )
        return [warning("level_step", text, str(path))]
    if is_load and np.ptp(level_db) - 6 * noise_db >= _LEAST_DB:
        text = (
            f"{path}: the level drifts by {np.ptp(level_db):.1f} dB, so the scale is uncertain. "
            "Begin the run once the load is in place and the radios have warmed up."
        )
        return [warning("level_drift", text, str(path))]
    return []


def screened(scan: Scan) -> tuple[Scan, Average]:
    """The scan without its wild rows and its tuner's spike, and the mean of what is left."""
    path, mean, dropped = scan.file.path, average(scan), []
    for _ in range(3):  # a very wild row hides those that are less so
        if not (wild := _wild_rows(scan, *_row_facts(scan, mean))).any():
            break
        dropped += scan.numbers[wild].tolist()
        scan = scan.part(~wild)
        mean = average(scan)
    notices = []
    if dropped:
        text = (
            f"{path}: left out {rows_text(dropped)}, with far more power than the others in some "
            "or all bins. If that is a real event, give ‹apply_flags›."
        )
        notices.append(warning("wild_rows", text, str(path)))
    if scan.blanked is not None:
        tuner_hz = float(scan.rows["TUNEFREQ"][0])
        offsets = (scan.frequency_hz - tuner_hz) / scan.bin_hz
        spike = center_spike(offsets, np.log(mean.power), mean.variance, scan.file.bins)
        if spike.any():
            scan = replace(scan, blanked=scan.blanked | spike)
            mean = average(scan)
            text = (
                f"{path}: a narrow feature at the tuner's centre, {tuner_hz / 1e6:.10g} MHz, is "
                "taken for the tuner's own and left out. Tune beside a line that matters, or give "
                "‹apply_flags›."
            )
            notices.append(warning("center_spike", text, str(path)))
    return replace(scan, notices=scan.notices + notices), mean
