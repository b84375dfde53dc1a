"""Each channel's response against the pivot's, in narrow bands and with no model."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from calibration.estimator.fit import Guess
from calibration.estimator.spectrum import (
    CELL,
    CellSpectrum,
    cell_frequencies,
    in_bands,
    inner,
    undone,
)
from dsp.arrays import Complexes, Floats, Iq, Mask

_MOST_BANDS = 1024
# Signal-to-noise ratios of one band's cross-power. Bands are as narrow as a typical one allows.
_TYPICAL_SNR = 100
_SIGNAL_SNR = 20
# Above this the phase can be unwrapped.
_LEAST_SNR = 5
# Further below the signal's level, a band may hold nothing but its leakage.
_LEAST_POWER = 1e-3
_NEIGHBOURS = 5
# The variance of an interpolated value. A fit that ignored it could swing without bound there.
_UNKNOWN = 0.1
# What single precision leaves of a difference of powers.
_LEAST_NOISE = 1e-6
_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class BandRatios:
    """Only the bands that hold the signal. The arrays of two axes are (channel, band)."""

    cycles: Floats
    """The middle of each band, in cycles a sample."""
    log_ratio: Complexes
    """In nepers and unwrapped radians, less the guessed delay. Interpolated where not `known`."""
    variance: Floats
    """Of `log_ratio`, from the noise within each band and its neighbours."""
    known: Mask
    absent: Mask
    """Where a channel that is strong elsewhere lacks the signal, which nothing can correct."""
    power: Floats
    coherence: Floats


def _band_count(spectra: list[CellSpectrum], cross: Complexes) -> int:
    # Within a cell, unlike over the whole band, ripple does not lower the coherence.
    products = np.array([channel.power @ spectra[0].power for channel in spectra[1:]]) + _TINY
    in_cells = np.sum(np.abs(cross[1:]) ** 2, axis=1) / products - 1 / CELL
    overall = np.abs(cross[1:].sum(axis=1)) ** 2
    squared = np.clip(np.median(np.maximum(in_cells / (1 - 1 / CELL), overall)), 1e-9, 1 - 1e-9)
    cells, width = cross.shape[1], np.ceil(_TYPICAL_SNR * (1 - squared) / squared / CELL)
    return int(np.clip(cells // width, 1, _MOST_BANDS))


def band_ratios(spectra: list[CellSpectrum], guesses: list[Guess], pool: Executor) -> BandRatios:
    """Channel 0 is the pivot, and `guesses` are for the others.

    A least-squares ratio is biased by the pivot's noise. Both channels are therefore correlated
    with an instrumental variable, the sum of all others, whose noise is independent of theirs.
    Two channels alone have only the ratio of their levels for a magnitude.
    """
    pivot, count = spectra[0], len(spectra)
    size = np.minimum([abs(guess.product) for guess in guesses], 1)
    weights = (size / (1.02 - size**2)).astype(np.float32)

    def aligned(k: int, weight: float = 1) -> Iq:
        guess = guesses[k - 1]
        factor = guess.product / abs(guess.product) / weight
        return undone(spectra[k].bins, guess.delay_samples, factor)

    total = np.zeros_like(pivot.bins)
    for k in range(1, count):
        total += aligned(k, float(weights[k - 1]))
    cross, above, below = np.ones((3, count, len(pivot.power)), dtype=np.complex128)
    cross[0], instrument_power = pivot.power, np.ones(cross.shape)

    def correlate(k: int) -> None:
        bins = aligned(k)
        instrument = total - weights[k - 1] * bins if count > 2 else pivot.bins
        cross[k], above[k] = inner(bins, pivot.bins), inner(bins, instrument)
        below[k], instrument_power[k] = (
            inner(pivot.bins, instrument),
            inner(instrument, instrument).real,
        )

    list(pool.map(correlate, range(1, count)))
    bands = _band_count(spectra, cross)
    clean = np.array([channel.clean & pivot.clean for channel in spectra])
    powers = [channel.power for channel in spectra], pivot.power, instrument_power
    cross, above, below, power, pivot_power, instrument_power, cells = (
        in_bands(values * clean, bands) for values in (cross, above, below, *powers, 1)
    )
    squared = np.minimum(np.abs(cross) ** 2 / (power * pivot_power + _TINY), 1 - _LEAST_NOISE)
    snr = CELL * cells * squared / (1 - squared)
    # Bands are chosen with their neighbours, or the choice would follow their own noise.
    signal = median_filter(np.median(snr[1:], axis=0), _NEIGHBOURS) > _SIGNAL_SNR
    level = np.median(power / np.maximum(cells, 1), axis=0)
    signal &= level > _LEAST_POWER * (level @ level) / (level.sum() + _TINY)
    known = ((snr > _LEAST_SNR) & (above != 0) & (below != 0))[:, signal]
    size = np.abs(cross) / (pivot_power + _TINY)
    absent = (cells > 0) & (snr < _LEAST_SNR) & (size < 0.2 * np.median(size, 1, keepdims=True))
    absent &= np.median(snr, axis=1, keepdims=True) > _TYPICAL_SNR / 2
    noise = power * (1 - squared) * instrument_power / (CELL * cells * np.abs(above) ** 2 + _TINY)
    if count == 2:
        above, below = cross * np.sqrt(power), np.abs(cross) * np.sqrt(pivot_power)

    frequency = cell_frequencies(len(pivot.power))
    cycles = (in_bands(frequency * pivot.clean, bands) / np.maximum(cells[0], 1))[signal]
    log_ratio, variance = np.zeros(known.shape, dtype=np.complex128), np.full(known.shape, _UNKNOWN)
    for k in range(1, count):
        if (used := np.flatnonzero(signal)[known[k]]).size:
            ratio, own = above[k, used] / below[k, used], noise[k, used]
            values = np.log(np.abs(ratio)) + 1j * np.unwrap(np.angle(ratio))
            log_ratio[k] = np.interp(cycles, cycles[known[k]], values)
            variance[k, known[k]] = np.maximum(uniform_filter1d(own, _NEIGHBOURS), own / 2)
    # The pivot's noise is in every ratio, so the best of them bounds it.
    variance[0] = variance[1:].min(axis=0)
    coherence = np.sqrt(squared[:, signal])
    return BandRatios(
        cycles, log_ratio, variance, known, absent[:, signal], power[:, signal], coherence
    )
