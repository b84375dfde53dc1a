"""A calibrated spectrum for each step of time, and so for each place along a drift."""

from collections.abc import Sequence
from dataclasses import dataclass

import erfa
import numpy as np

from dsp.arrays import Floats
from dsp.errors import InputError
from receiver.procedures.reduce.averaging import divide
from receiver.procedures.reduce.rows import RowCalibration, range_km_s
from receiver.procedures.reduce.scan import Times

_MOST_VALUES = 20_000_000
_PICTURE_ROWS = 720


@dataclass(frozen=True, eq=False)
class Strip:
    """Steps that hold no row are left out. Each array's first axis is the step."""

    every_s: float
    steps: Times
    """Their numbers, from 0 at the start of the first row."""
    middle_ns: Times
    places_deg: dict[str, Floats]
    exposure_s: Floats
    velocity_km_s: Floats
    """Of the channels, ascending in equal steps."""
    channel_km_s: float
    values: Floats
    sigma: Floats
    continuum: Floats
    """The baseline that was taken out, above the reference."""

    def picture(self) -> tuple[Floats, float]:
        """(time, channel) in equal steps, NaN where no row lies, and the seconds that it spans.

        A long run is averaged down to the height of a picture.
        """
        steps = int(self.steps[-1]) + 1
        usual = int(np.median(np.diff(self.steps))) if len(self.steps) > 1 else 1
        size = max(-(-steps // _PICTURE_ROWS), usual)
        sums = np.zeros((2, -(-steps // size), len(self.velocity_km_s)))
        np.add.at(sums[0], self.steps // size, np.nan_to_num(self.values))
        np.add.at(sums[1], self.steps // size, np.isfinite(self.values))
        return divide(*sums), sums.shape[1] * size * self.every_s


def make_strip(parts: Sequence[RowCalibration], every_s: float) -> Strip:
    """`parts` are one beam at one or two tunings."""
    first_ns = min(part.scan.start_ns.min() for part in parts)
    times_ns = np.concatenate([part.scan.middle_ns for part in parts]) - first_ns
    steps, groups = np.unique(times_ns // max(round(every_s * 1e9), 1), return_inverse=True)
    ends = np.array([range_km_s(part.scan, part.rest_hz, part.correction_km_s) for part in parts])
    edges = np.arange(ends[:, 0].min(), ends[:, 1].max() + ends[0, 2] / 2, ends[0, 2])
    if len(steps) * len(edges) > _MOST_VALUES:
        raise InputError(
            f"{len(steps):,} spectra of {len(edges):,} channels are too many. Give a longer "
            "‹every_s›, or choose a part with ‹start_s› and ‹duration_s›.",
            code="too_large",
            key="every_s",
        )
    sums, levels, done = np.zeros((2, len(steps), len(edges) - 1)), [], 0
    for part in parts:
        for rows in part.rows():
            for total, values in zip(sums, part.resampled(rows, edges), strict=True):
                np.add.at(total, groups[done:][rows.which], values)
            levels.append((rows.level - 1) * np.mean(part.scale))
        done += len(part.scan.rows)
    columns, level = np.concatenate([part.scan.rows for part in parts]), np.concatenate(levels)

    def mean(values: Floats) -> Floats:
        weights = columns["EXPOSURE"] * np.isfinite(values)
        totals = [np.bincount(groups, w) for w in (weights * np.nan_to_num(values), weights)]
        return divide(*np.array(totals, np.float64))

    vectors = erfa.s2c(np.radians(columns["CRVAL2"]), np.radians(columns["CRVAL3"]))
    ra, dec = erfa.c2s(np.column_stack([mean(axis) for axis in vectors.T]))
    angles_deg = np.degrees([erfa.anp(ra), dec, *erfa.icrs2g(ra, dec)])
    return Strip(
        every_s,
        steps,
        first_ns + mean(1.0 * times_ns).astype(np.int64),
        dict(zip(("ra_deg", "dec_deg", "l_deg", "b_deg"), angles_deg, strict=True)),
        np.asarray(np.bincount(groups, columns["EXPOSURE"]), np.float64),
        (edges[1:] + edges[:-1]) / 2,
        float(ends[0, 2]),
        divide(*sums),
        np.sqrt(divide(np.ones(1), sums[1])),
        mean(level),
    )
