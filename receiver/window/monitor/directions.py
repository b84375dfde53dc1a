"""Where the signals are: power against azimuth, its waterfall, and the bearings."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dsp.arrays import Floats, as_iq
from dsp.directions.bearings import Bearing, DirectionMethod
from dsp.directions.covariance import SHORTEST_SEGMENT
from dsp.directions.scan import AzimuthScan
from dsp.geometry import LENSES, Geometry
from dsp.manifold.lens import Lens
from dsp.notices import Notice, info
from hardware.source import Block, Mark
from receiver.beams.weights import left_out
from receiver.products.bearings.finder import DirectionFinder
from receiver.server.messages import LONGEST_SCAN_SAMPLES, SCAN_SAMPLES
from receiver.station.beam import Beam
from receiver.station.setup import Setup
from receiver.window.monitor.history import History, LevelHistory

MOST_FEEDS = 16
"""The cost grows with the cube of the channels, so larger arrays use their strongest feeds."""
_LEAST_BINS = 256
"""A covariance needs several times as many as it has channels."""
_COLUMNS = 360
_LONGEST_HOLD_S = 3.0
# The bearings stay the same whichever method's curve is shown.
_BEARINGS_BY: DirectionMethod = "music"
_TOO_FEW = info("too_few_samples", "too few samples in this band, or only zeros.")


@dataclass(frozen=True, eq=False)
class Directions:
    """The snapshot that the window draws."""

    method: DirectionMethod
    azimuth_deg: Floats
    level_db: Floats
    bearings: tuple[Bearing, ...]
    waterfall: LevelHistory
    """Its columns divide −90° to 90° evenly."""
    feeds_used: int
    feeds: int
    widened_hz: float | None
    """The width of the band searched, if that of the beam was too narrow."""
    doubt: str | None
    """Why the channels' phases, and so the bearings, are not to be trusted."""
    time_s: float
    """The stream time of the middle of the samples used."""
    withheld: str | None
    """Why signals that were detected have no bearing."""
    unfitted: int
    """How many of those fit no direction."""


def _doubt(block: Block, setup: Setup) -> str | None:
    if Mark.OUT_OF_SYNC in block.marks:
        return "out of sync"
    if setup.station.radios and setup.calibration is None:
        return "not calibrated"
    return "clipped" if Mark.CLIPPED in block.marks else None


def _searched_band_hz(block: Block, band_hz: tuple[float, float]) -> tuple[float, float]:
    least_hz = _LEAST_BINS * block.tuning.sample_rate_hz / min(len(block), LONGEST_SCAN_SAMPLES)
    more_hz = max(min(least_hz, block.tuning.sample_rate_hz / 2) - (band_hz[1] - band_hz[0]), 0) / 2
    return band_hz[0] - more_hz, band_hz[1] + more_hz


def _strongest_channels(segment: Block, finder: DirectionFinder) -> NDArray[np.intp]:
    """The working channels of the feeds that receive the most in the segment."""
    feeds, unusable = finder.setup.geometry.feeds, left_out(finder.setup)
    every = max(len(segment) // SCAN_SAMPLES, 1)
    power = (np.abs(as_iq(segment.samples[:, ::every])) ** 2).sum(axis=1)
    power = power * np.abs(finder.estimator.weights.weight) ** 2
    power[list(unusable)] = 0
    strongest = np.argsort(power.reshape(LENSES, feeds).sum(axis=0))[-MOST_FEEDS:]
    return np.setdiff1d(np.add.outer(np.arange(LENSES) * feeds, strongest), unusable)


class Scanner:
    """Runs the direction finder on the end of a block, for one array, frequency and method."""

    def __init__(
        self, geometry: Geometry, lens: Lens, frequency_hz: float, method: DirectionMethod
    ) -> None:
        self._method = method
        self._scan = scan = AzimuthScan(geometry, lens, frequency_hz)
        columns = (scan.azimuth_deg[scan.view] + 90) / 180 * _COLUMNS
        self._column = np.minimum(columns, _COLUMNS - 1).astype(int)
        self._history = History(_COLUMNS)
        self._time_s = 0.0

    def look(
        self, block: Block, setup: Setup, beam: Beam, span_s: float, real: bool = False
    ) -> Directions | Notice:
        """Search the beam's band. Gives the cause where it cannot."""
        if Mark.INVALID in block.marks:
            return info("invalid_samples", "some of these samples are invalid.")
        rate_hz, beam_hz = block.tuning.sample_rate_hz, beam.band_at(block.tuning)
        band_hz = _searched_band_hz(block, beam_hz)
        finder = DirectionFinder(setup, block.tuning, real, band_hz=band_hz, scan=self._scan)
        estimator = finder.estimator
        if 0 <= len(block) - SHORTEST_SEGMENT < estimator.spread:
            text = f"the channels' delays differ by {estimator.spread:,} samples, which is more "
            return info("delays_too_long", text + "than the display holds. `run --bearings` can.")
        width_hz = estimator.band_hz[1] - estimator.band_hz[0]
        if width_hz <= 0 or len(block) < SHORTEST_SEGMENT:
            return _TOO_FEW
        length = (
            int(min(SCAN_SAMPLES * rate_hz / width_hz, LONGEST_SCAN_SAMPLES)) + estimator.spread
        )
        segment = block.cut(block.stop - length, block.stop)
        used = _strongest_channels(segment, finder)
        covariance = estimator.measure([segment], used) if len(used) else None
        found = covariance and finder.find(covariance, _BEARINGS_BY, used=used)
        if not found:
            return _TOO_FEW

        level_db, row = found.spectra_db[self._method], np.full(_COLUMNS, np.nan)
        np.fmax.at(row, self._column, 10 ** (level_db / 10))
        before_s, self._time_s = self._time_s, block.stop / rate_hz
        self._history.add(max(before_s, self._time_s - _LONGEST_HOLD_S), self._time_s, row)
        feeds = setup.geometry.feeds
        return Directions(
            self._method,
            found.azimuth_deg,
            level_db,
            found.bearings,
            self._history.levels(span_s),
            min(feeds, MOST_FEEDS),
            feeds,
            None if band_hz == beam_hz else width_hz,
            _doubt(block, setup),
            (segment.start + segment.stop) / 2 / rate_hz,
            found.withheld,
            found.unfitted,
        )
