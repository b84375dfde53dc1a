"""Tells the radios' DC offsets from a wave exactly at the centre frequency.

Both are a constant in every channel. A wave's constants are a steering vector, and may be strong.
Offsets are weak, and fit a direction only by chance, or by being the same in all channels.
"""

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.directions.covariance import DYNAMIC_RANGE, Covariance
from dsp.directions.scan import AzimuthScan, minima
from dsp.directions.search import Place
from dsp.directions.signals import unit

LARGEST_OFFSET = 0.1
"""Of full scale. Converters are off by a few hundredths at most."""
# Random constants in n channels come within a misfit m of a given line array's manifold with a
# chance of about m^(n − 1.5). The misfit that is allowed keeps to this chance.
_CHANCE, _LOOSEST_FIT = 3e-5, 0.3
# What a wrong zero of an 8-bit converter can add to all channels alike: two of its steps.
_LARGEST_COMMON_OFFSET = 2 / 128


def too_strong_for_offsets(constants: Complexes, rest_power: Floats | float) -> bool:
    """Whether one of the constants is large, and far above the rest of its channel's power.

    Values beyond full scale are raw counts, of which only that ratio tells anything.
    """
    sizes = np.abs(constants)
    ratio = np.where(sizes > 1.5, 100, 2)
    return bool(np.any((sizes > LARGEST_OFFSET) & (sizes**2 > ratio * rest_power)))


def _least_misfit(
    scan: AzimuthScan, frequency_hz: float, whiten: Floats, signal: Complexes
) -> float:
    """The share of a whitened signal of length 1 that the best steering vector leaves."""
    if scan.geometry.feed_tilts_deg:
        like, none = Place(0, 0, 0, frequency_hz), np.zeros((0, len(signal)), np.complex128)
        found = scan.search.best("far", like, whiten, signal[None], none, 1)
        return 1 - found[0][0] if found else 1.0

    def misfit(vectors: Complexes) -> Floats:
        return np.asarray(1 - np.abs(unit(vectors * whiten) @ signal.conj()) ** 2)

    def exact(azimuth_deg: Floats) -> Floats:
        return misfit(scan.at(azimuth_deg, frequency_hz))

    coarse = np.concatenate([misfit(chunk) for chunk in scan.chunks(frequency_hz)])
    return float(exact(scan.refine(exact, scan.azimuth_deg[minima(coarse)[:3]])).min())


def holds_offsets(
    covariance: Covariance, scan: AzimuthScan, center_hz: float, dead: tuple[int, ...] = ()
) -> bool:
    """Whether the channels' constants could pass for a signal, and yet are no wave."""
    rest = covariance.without_constants(center_hz).products / covariance.samples
    power = covariance.products.diagonal().real / covariance.samples
    live = np.setdiff1d(np.flatnonzero(power > 0), dead)
    if not covariance.unit_power or len(live) < 2 or covariance.samples < 2 * len(live):
        return False
    rest = rest[np.ix_(live, live)] + DYNAMIC_RANGE * power.max() * np.eye(len(live))
    # What the other channels cannot predict of a channel is little more than its noise.
    noise = 1 / np.linalg.inv(rest).diagonal().real
    constants, whiten = covariance.constants, np.zeros(len(power))
    whiten[live] = noise**-0.5
    snr = (
        float(np.sum(np.abs(constants * whiten) ** 2)) * covariance.unit_power / covariance.samples
    )
    # One bin of a channeliser shows constants that are far too weak to show in the whole band.
    if snr * covariance.samples < 3 * len(live) + 20:
        return False
    if too_strong_for_offsets(constants[live], noise):
        return False
    allowed = min(_CHANCE ** (1 / (len(live) - 1.5)), _LOOSEST_FIT)
    by_noise = 6 * len(live) / (snr * covariance.samples)
    signal = unit(constants * whiten)
    alike = 1 - abs(unit(whiten.astype(np.complex128)) @ signal) ** 2 < allowed + by_noise
    if alike and np.all(np.abs(constants[live]) < np.maximum(_LARGEST_COMMON_OFFSET, noise**0.5)):
        return True
    return center_hz <= 0 or _least_misfit(scan, center_hz, whiten, signal) > allowed
