"""Every feed's level, and one feed's spectrum."""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Floats, as_iq
from dsp.geometry import LENSES
from dsp.spectra import power_db
from dsp.spectrometer import TAPS, Spectrometer
from hardware.source import Block
from receiver.monitor.spectrum import sky_bins
from receiver.station.setup import Setup

_LEVEL_SAMPLES = 1024
_BINS = 512
# A feed this far below those that look the same way from the other lenses is taken for dead.
_SILENT_DB = 20


@dataclass(frozen=True, eq=False)
class Feeds:
    angles_deg: tuple[float, ...]
    level_db: Floats
    """(channel,)"""
    dead: tuple[int, ...]
    clipping: tuple[int, ...]
    uncalibrated: tuple[int, ...]
    channel: int
    frequency_hz: Floats
    spectrum_db: Floats
    """Of that channel."""


def look_at_feeds(
    block: Block, setup: Setup, clipping: tuple[int, ...], channel: int, real: bool
) -> Feeds:
    recent = as_iq(block.samples[:, -_LEVEL_SAMPLES:], block.scale)
    level_db = power_db((recent.real**2 + recent.imag**2).mean(axis=1))
    alike_db = np.tile(np.median(level_db.reshape(LENSES, -1), axis=0), LENSES)
    silent = np.flatnonzero(level_db < alike_db - _SILENT_DB)
    dead = {*setup.dead, *silent.tolist()}
    uncalibrated = set(setup.calibration.uncalibrated if setup.calibration else ())
    if setup.calibration is None and setup.station.radios:
        uncalibrated = set(range(len(level_db)))
    own = as_iq(block.samples[channel : channel + 1, -16 * _BINS :], block.scale)[0]
    spectrometer = Spectrometer(max(min(_BINS, len(own) // (2 * TAPS) * 2), 2))
    spectrometer.add(own)
    kept, frequency_hz = sky_bins(block.tuning, spectrometer.bins, real)
    return Feeds(
        setup.geometry.feed_angles_deg,
        level_db,
        tuple(sorted(dead)),
        clipping,
        tuple(sorted(uncalibrated - dead)),
        channel,
        frequency_hz,
        power_db(np.nan_to_num(spectrometer.take().power[kept])),
    )
