"""Where the signals are: power against azimuth, its waterfall, and the bearings."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dsp.arrays import Floats, as_iq
from dsp.bearings import Bearing, Method, find_directions, scan_grid_deg
from dsp.covariance import Covariance
from dsp.geometry import LENSES
from dsp.weights import Weights
from hardware.source import Block, Mark
from receiver.beams.covariance import CovarianceEstimator
from receiver.beams.weights import channel_errors, left_out
from receiver.monitor.history import History, Past
from receiver.station.beam import Beam
from receiver.station.setup import Setup

MOST_FEEDS = 16
"""The cost grows with the cube of the channels, so larger arrays use their strongest feeds."""
_SAMPLES = 1024
_LONGEST_SAMPLES = 8192
_LEAST_BINS = 256
"""A covariance needs several times as many as it has channels."""
_COLUMNS = 360
_LONGEST_HOLD_S = 3.0
# Every curve has the bearings of its own samples. Bartlett's own would take three times as long.
_BEARINGS_BY: Method = "music"


@dataclass(frozen=True, eq=False)
class Directions:
    method: Method
    azimuth_deg: Floats
    level_db: Floats
    bearings: tuple[Bearing, ...]
    waterfall: Past
    """Its columns divide −90° to 90° evenly."""
    feeds_used: int
    feeds: int
    widened_hz: float | None
    """The width of the band searched, if that of the beam was too narrow."""
    doubt: str | None
    """Why the channels' phases, and so the bearings, are not to be trusted."""


def _doubt(block: Block, setup: Setup) -> str | None:
    if Mark.OUT_OF_SYNC in block.marks:
        return "out of sync"
    return "not calibrated" if setup.station.radios and setup.calibration is None else None


def _searched_band_hz(block: Block, band_hz: tuple[float, float]) -> tuple[float, float]:
    least_hz = _LEAST_BINS * block.tuning.sample_rate_hz / min(len(block), _LONGEST_SAMPLES)
    more_hz = max(min(least_hz, block.tuning.sample_rate_hz / 2) - (band_hz[1] - band_hz[0]), 0) / 2
    return max(band_hz[0] - more_hz, min(band_hz[0], 0)), band_hz[1] + more_hz


def _strongest_channels(
    block: Block, setup: Setup, estimator: CovarianceEstimator
) -> NDArray[np.intp]:
    feeds = setup.geometry.feeds
    power = (np.abs(as_iq(block.samples[:, -256:])) ** 2).sum(axis=1) * np.abs(
        estimator.weights.weight
    ) ** 2
    strongest = np.argsort(power.reshape(LENSES, feeds).sum(axis=0))[-MOST_FEEDS:]
    return np.setdiff1d(np.add.outer(np.arange(LENSES) * feeds, strongest), left_out(setup))


def _covariance(
    block: Block, estimator: CovarianceEstimator, used: NDArray[np.intp]
) -> Covariance | None:
    """That of the end of the block, with zeros for the channels that are not used."""
    share = np.ptp(estimator.band_hz) / block.tuning.sample_rate_hz
    length = min(int(_SAMPLES / share), _LONGEST_SAMPLES) + estimator.spread
    weights = Weights(estimator.weights.delay_s[used], estimator.weights.weight[used])
    few = replace(estimator, weights=weights).measure(
        [replace(block, samples=block.samples[used, -length:])]
    )
    if few is None:
        return None
    products, moments = np.zeros((2, len(block.samples), len(block.samples)), complex)
    products[np.ix_(used, used)], moments[np.ix_(used, used)] = few.products, few.moments
    return Covariance(products, moments, few.samples)


class Scanner:
    """For one array, frequency and method."""

    def __init__(self, setup: Setup, frequency_hz: float, method: Method) -> None:
        self._method = method
        self._grid_deg = scan_grid_deg(setup.geometry, setup.lens, frequency_hz)
        self._column = np.minimum((self._grid_deg + 90) / 180 * _COLUMNS, _COLUMNS - 1).astype(int)
        self._history = History(_COLUMNS)
        self._time_s = 0.0

    def look(self, block: Block, setup: Setup, beam: Beam, span_s: float) -> Directions | None:
        """Search the beam's band."""
        geometry, band_hz = setup.geometry, beam.band_at(block.tuning)
        estimator = CovarianceEstimator.of(setup, block.tuning, _searched_band_hz(block, band_hz))
        used = _strongest_channels(block, setup, estimator)
        covariance = _covariance(block, estimator, used) if len(used) else None
        if covariance is None:
            return None
        sky = find_directions(
            geometry,
            setup.lens,
            self._grid_deg,
            covariance,
            sum(estimator.band_hz) / 2,
            methods=(_BEARINGS_BY,),
            dead=tuple(np.setdiff1d(np.arange(geometry.channels), used).tolist()),
            errors=channel_errors(setup),
        )
        if sky is None:
            return None

        level_db, row = sky.spectra_db[self._method], np.full(_COLUMNS, np.nan)
        np.fmax.at(row, self._column, 10 ** (level_db / 10))
        before_s, self._time_s = self._time_s, block.stop / block.tuning.sample_rate_hz
        self._history.add(max(before_s, self._time_s - _LONGEST_HOLD_S), self._time_s, row)
        past, feeds = self._history.past(span_s), geometry.feeds
        return Directions(
            self._method,
            self._grid_deg,
            level_db,
            sky.bearings[_BEARINGS_BY],
            past,
            min(feeds, MOST_FEEDS),
            feeds,
            None if estimator.band_hz == band_hz else estimator.band_hz[1] - estimator.band_hz[0],
            _doubt(block, setup),
        )
