"""Every feed's level, and one feed's spectrum."""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Floats, as_iq
from dsp.geometry import LENSES
from dsp.spectral.channeliser import TAPS
from dsp.spectral.spectra import power_db
from dsp.spectral.spectrometer import Spectrometer
from receiver.server.messages import Excerpt
from receiver.station.setup import Setup
from receiver.window.monitor.spectrum import sky_bins

_LEVEL_SAMPLES = 1024
_BINS = 512
# A feed this far below those that look the same way from the other lenses is taken for dead.
_SILENT_DB = 20


@dataclass(frozen=True, eq=False)
class Feeds:
    angles_deg: tuple[float, ...]
    tilts_deg: tuple[float, ...]
    """Empty for a row."""
    level_db: Floats
    """(channel,)"""
    unconnected: tuple[int, ...]
    """No radio serves them, which is no fault."""
    dead: tuple[int, ...]
    clipping: tuple[int, ...]
    uncalibrated: tuple[int, ...] | None
    """None where there is no calibration and none is called for, as with the simulator."""
    channel: int
    frequency_hz: Floats
    spectrum_db: Floats
    """Of that channel."""
    time_s: float
    """The stream time of the last sample used."""


def look_at_feeds(excerpt: Excerpt, setup: Setup, real: bool) -> Feeds:
    block, own = excerpt.block, excerpt.channel_samples
    recent = as_iq(block.samples[:, -_LEVEL_SAMPLES:], block.scale)
    level_db = power_db(np.vecdot(recent, recent).real.astype(float) / recent.shape[1])
    alike_db = np.tile(np.median(level_db.reshape(LENSES, -1), axis=0), LENSES)
    silent = np.flatnonzero(level_db < alike_db - _SILENT_DB)
    dead = {*setup.dead, *excerpt.unconnected, *silent.tolist()}
    uncalibrated = set(setup.calibration.uncalibrated if setup.calibration else ())
    if setup.calibration is None and setup.station.radios:
        uncalibrated = set(range(len(level_db)))
    spectrometer = Spectrometer(max(min(_BINS, len(own) // (2 * TAPS) * 2), 2))
    spectrometer.add(own)
    kept, frequency_hz = sky_bins(block.tuning, spectrometer.bins, real)
    return Feeds(
        setup.geometry.feed_angles_deg,
        setup.geometry.feed_tilts_deg,
        level_db,
        excerpt.unconnected,
        tuple(sorted(dead.difference(excerpt.unconnected))),
        excerpt.clipping,
        tuple(sorted(uncalibrated - dead)) if setup.calibration or uncalibrated else None,
        excerpt.channel,
        frequency_hz,
        power_db(np.nan_to_num(spectrometer.take().power[kept])),
        block.stop / block.tuning.sample_rate_hz,
    )
