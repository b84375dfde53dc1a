"""Finds a step in a run's level, such as a change of gain makes."""

import numpy as np
from scipy import ndimage

from dsp.arrays import Floats
from dsp.notices import Notice, warning
from receiver.procedures.reduce.averaging import ShiftedAverage
from receiver.procedures.reduce.scan import Scan

_LEAST_DB = 0.4


def _rise(level_db: Floats, first: int, last: int) -> Floats:
    """For each row, the change of level between two rows near it."""
    rows = np.arange(len(level_db))
    return np.take(level_db, rows + last, mode="clip") - level_db.take(rows + first, mode="clip")


def step_notices(scan: Scan, result: ShiftedAverage) -> list[Notice]:
    """A step lasts, unlike a burst, and lies between steady levels, unlike a transit's flank."""
    good = result.row_values > 0
    level_db = ndimage.median_filter(10 * np.log10(result.levels[good]), 5, mode="mirror")
    # Over two rows, since the change may fall within one.
    step_db = _rise(level_db, -1, 1)
    beside_db = np.abs(_rise(level_db, -3, -1)) + np.abs(_rise(level_db, 1, 3))
    noise_db = 10 / np.log(10) / np.sqrt(np.median(result.row_values[good]))
    excess_db = np.abs(step_db) - 2 * beside_db - 6 * noise_db
    if excess_db[row := excess_db.argmax()] < _LEAST_DB:
        return []
    text = (
        f"The level steps by {step_db[row]:+.1f} dB near {scan.rows['START'][good][row]:g} s. If "
        "the gain was changed there, the scale is wrong. Choose the part that was taken like the "
        "other runs, with ‹start_s› and ‹duration_s›."
    )
    return [warning("level_step", text, str(scan.file.path))]
