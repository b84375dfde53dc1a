"""The table that says where a survey's transmitter was at each time of a capture."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dsp.arrays import Floats
from dsp.errors import InputError
from hardware.tables.reader import DEGREES, Column, read_table

_SECONDS = dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1.0) | {
    "ms": 1e-3,
    "min": 60.0,
}
_COLUMNS = (
    Column("time", ("t", "elapsed", "elapsed time"), _SECONDS),
    Column("azimuth", ("az", "angle", "theta", "θ", "position"), DEGREES),
)
_MOST_DEG = 36_000


@dataclass(frozen=True, eq=False)
class AngleTable:
    """Rows that are joined by straight lines."""

    time_s: Floats
    """From the capture's first sample. It never falls."""
    azimuth_deg: Floats


def read_angle_table(path: Path) -> AngleTable:
    table = read_table(path, _COLUMNS)
    time_s, azimuth_deg = table.values["time"], table.values["azimuth"]
    for row in np.flatnonzero(np.diff(time_s) < 0)[:1]:
        raise InputError(
            f"{path}, line {table.lines[row + 1]}: the time goes back from {time_s[row]:g} s to "
            f"{time_s[row + 1]:g} s. Sort the rows by time."
        )
    for row in np.flatnonzero(np.abs(azimuth_deg) > _MOST_DEG)[:1]:
        raise InputError(
            f"{path}, line {table.lines[row]}: {azimuth_deg[row]:g}° is no azimuth. Correct it."
        )
    if time_s[0] == time_s[-1] or not np.ptp(azimuth_deg):
        raise InputError(
            f"{path}: the azimuth does not change with time. Give at least the time and the "
            "azimuth at which the sweep began, and those at which it ended."
        )
    if not table.units["azimuth"] and np.abs(azimuth_deg).max() < 7:
        raise InputError(
            f"{path}: the azimuth may be in degrees or radians. Head it azimuth_deg or azimuth_rad."
        )
    # A log that goes from 359° to 0° has passed north. Two rows at -110° and 110° are a sweep.
    if len(time_s) > 8:
        azimuth_deg = np.unwrap(azimuth_deg, discont=330, period=360)
    return AngleTable(time_s, azimuth_deg)
