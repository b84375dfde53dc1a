"""Where the signals are: power against azimuth, its waterfall, and the bearings."""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Floats, as_iq
from dsp.bearings import Bearing, Method, find_directions, scan_grid_deg
from dsp.branches import USABLE_BAND
from dsp.covariance import Covariance, measure_covariance
from dsp.geometry import LENSES
from dsp.weights import Weights
from hardware.source import Block
from receiver.monitor.history import History, Past
from receiver.setup import Setup
from receiver.station.beam import Beam

MOST_FEEDS = 16
"""The cost grows with the cube of the channels, so larger arrays use their strongest feeds."""
_SAMPLES = 2048
_COLUMNS = 360
_LONGEST_HOLD_S = 3.0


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


class Scanner:
    """For one array, frequency and method."""

    def __init__(self, setup: Setup, frequency_hz: float, method: Method) -> None:
        self._method = method
        self._grid_deg = scan_grid_deg(setup.geometry, setup.lens, frequency_hz)
        self._column = np.minimum(
            ((self._grid_deg + 90) / 180 * _COLUMNS).astype(int), _COLUMNS - 1
        )
        self._history = History(_COLUMNS)
        self._time_s = 0.0

    def look(self, block: Block, setup: Setup, beam: Beam, span_s: float) -> Directions | None:
        geometry, tuning = setup.geometry, block.tuning
        rate_hz, frequency_hz = tuning.sample_rate_hz, beam.frequency_at(tuning)
        delay_samples, factor = np.zeros(geometry.channels), np.ones(geometry.channels, complex)
        if setup.calibration is not None:
            delay_samples, factor = setup.calibration.corrections(tuning)
        half_hz = (beam.bandwidth_hz or 2 * USABLE_BAND * rate_hz) / 2
        middle_hz = frequency_hz if beam.bandwidth_hz else tuning.center_hz
        length = int(_SAMPLES * min(rate_hz / half_hz / 2, 4) + np.ptp(delay_samples))
        samples = block.samples[:, -length:]

        level = (np.abs(as_iq(samples[:, -512:]) * factor[:, None]) ** 2).reshape(
            LENSES, geometry.feeds, -1
        )
        feeds = np.argsort(level.sum(axis=(0, 2)))[-MOST_FEEDS:]
        used = np.setdiff1d(np.add.outer(np.arange(LENSES) * geometry.feeds, feeds), setup.dead)
        # A calibration's delay is one of the baseband, so the carrier's turn is taken back.
        delay_s = delay_samples[used] / rate_hz
        weights = Weights(delay_s, factor[used] * np.exp(2j * np.pi * tuning.center_hz * delay_s))
        band_hz = middle_hz - half_hz, middle_hz + half_hz
        few = measure_covariance(
            as_iq(samples[used], block.scale), tuning.center_hz, rate_hz, weights, band_hz
        )
        if few is None:
            return None
        products, moments = np.zeros((2, geometry.channels, geometry.channels), complex)
        products[np.ix_(used, used)], moments[np.ix_(used, used)] = few.products, few.moments
        sky = find_directions(
            geometry,
            setup.lens,
            self._grid_deg,
            Covariance(products, moments, few.samples),
            middle_hz,
            methods=(self._method,),
            dead=tuple(np.setdiff1d(np.arange(geometry.channels), used).tolist()),
            errors=tuple(setup.calibration.relative_error) if setup.calibration else (),
        )
        if sky is None:
            return None

        level_db, row = sky.spectra_db[self._method], np.full(_COLUMNS, np.nan)
        np.fmax.at(row, self._column, 10 ** (level_db / 10))
        before_s, self._time_s = self._time_s, block.stop / rate_hz
        self._history.add(max(before_s, self._time_s - _LONGEST_HOLD_S), self._time_s, row)
        return Directions(
            self._method,
            self._grid_deg,
            level_db,
            sky.bearings[self._method],
            self._history.past(span_s),
            len(feeds),
            geometry.feeds,
        )
