"""Averages measurements at scattered places on the sky into the pixels of a map."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from erfa import ufunc as erfa
from scipy import sparse
from scipy.spatial import KDTree

from dsp.arrays import Floats, Mask

KERNEL_WIDTHS = 0.6
"""The half-power width of the Gaussian that spreads a measurement, over that of its beam."""
PIXEL_WIDTHS = 1.42
"""A beam counts as at least so many pixels wide, or it could fall between their centres."""
_REACH_WIDTHS = 0.8


def _vectors(longitude_deg: Floats, latitude_deg: Floats) -> Floats:
    return np.asarray(erfa.s2c(np.radians(longitude_deg), np.radians(latitude_deg))).reshape(-1, 3)


class Footprint:
    """The whole degrees of longitude and latitude that some beam came near."""

    def __init__(self) -> None:
        self.longitudes: Mask = np.zeros(360, bool)
        self.low_deg, self.high_deg = 90.0, -90.0

    def add(self, longitude_deg: Floats, latitude_deg: Floats, width_deg: float) -> None:
        self.low_deg = max(min(self.low_deg, latitude_deg.min() - width_deg / 2), -90)
        self.high_deg = min(max(self.high_deg, latitude_deg.max() + width_deg / 2), 90)
        edge_deg = np.minimum(np.abs(latitude_deg) + width_deg / 2, 90)
        reaches = np.minimum(width_deg / 2 / np.cos(np.radians(edge_deg)), 180)
        for middle, reach in np.unique([longitude_deg // 1, np.ceil(reaches)], axis=1).T:
            self.longitudes[np.arange(int(middle - reach), int(middle + reach) + 1) % 360] = True

    def span_deg(self) -> tuple[float, float]:
        """The shortest range of longitudes that holds them. It may go on beyond 360°."""
        held = np.flatnonzero(self.longitudes)
        gaps = np.diff(held, append=held[0] + 360)
        first = float(held[(gaps.argmax() + 1) % len(held)])
        return first, first + 361 - float(gaps.max())


@dataclass(frozen=True, eq=False)
class Grid:
    """Pixels at whole multiples of one step. Longitude falls from left to right, as on the sky."""

    step_deg: float
    longitude_deg: Floats
    """Continuous, and so perhaps below 0° or above 360°."""
    latitude_deg: Floats

    @classmethod
    def covering(cls, footprint: Footprint, step_deg: float, middle_deg: float) -> Self:
        """The step is rounded to a part of 90°. A whole circle is centred on `middle_deg`."""
        quarter = max(round(90 / step_deg), 1)
        step_deg, (low_deg, high_deg) = 90 / quarter, footprint.span_deg()
        first, last = math.floor(low_deg / step_deg), math.ceil(high_deg / step_deg)
        if last - first >= 4 * quarter - 1:
            first = round(middle_deg / step_deg) - 2 * quarter
            last = first + 4 * quarter - 1
        bottom = math.floor(footprint.low_deg / step_deg + 1e-9)
        rows = np.arange(bottom, math.ceil(footprint.high_deg / step_deg - 1e-9) + 1)
        columns = np.arange(last, first - 1, -1)
        return cls(step_deg, np.asarray(step_deg * columns), np.asarray(step_deg * rows))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.latitude_deg), len(self.longitude_deg)


class Gridder:
    """A weighted mean of spectra in each pixel. Its memory does not grow with what is added."""

    def __init__(self, grid: Grid, channels: int) -> None:
        self.grid = grid
        self._pixels = KDTree(_vectors(grid.longitude_deg, grid.latitude_deg[:, None]))
        self._sums = np.zeros((3, self._pixels.n, channels), np.float32)
        self._seen = np.zeros(self._pixels.n, bool)
        self._unit: float | None = None
        """Of the weights, which could else leave the range of single precision."""

    def add(
        self, place_deg: tuple[Floats, Floats], width_deg: float, weighted: Floats, weight: Floats
    ) -> None:
        """`weight` is 1 / variance as (place, channel), and `weighted` is the values times that."""
        if not (held := weight.any(axis=1)).any():
            return
        self._unit = self._unit or float(weight.max())
        width = math.radians(min(max(width_deg, PIXEL_WIDTHS * self.grid.step_deg), 90))
        pairs = self._pixels.sparse_distance_matrix(
            KDTree(_vectors(*place_deg)[held]), _REACH_WIDTHS * width, output_type="ndarray"
        )
        self._seen[pairs["i"][pairs["v"] <= 2 * math.sin(width / 4)]] = True
        pixels, rows = np.unique(pairs["i"], return_inverse=True)
        shares = np.exp2(-4 * (pairs["v"] / (KERNEL_WIDTHS * width)) ** 2)
        kernel = sparse.csr_array((shares, (rows, pairs["j"])), (len(pixels), held.sum()))
        weighted, weight = weighted[held] / self._unit, weight[held] / self._unit
        self._sums[0, pixels] += kernel @ weighted
        self._sums[1, pixels] += kernel @ weight
        self._sums[2, pixels] += kernel.power(2) @ weight

    def _over_weight(self, values: Floats) -> Floats:
        held = (self._sums[1] > 0) & self._seen[:, None]
        quotient = np.full(values.shape, np.nan, np.float32)
        np.divide(values, self._sums[1], quotient, where=held)
        return np.asarray(quotient.T.reshape(-1, *self.grid.shape))

    def mean(self) -> Floats:
        """(channel, latitude, longitude). NaN beyond the half-power points of every beam."""
        return self._over_weight(self._sums[0])

    def sigma(self) -> Floats:
        return self._over_weight(np.sqrt(self._sums[2] / (self._unit or 1)))
