"""Which channels' passbands differ from the rest, and a smooth model of how they do.

Each response is first taken in narrow bands, with no model. Its logarithm is then fitted with
polynomials that are orthonormal under its noise. The constant term is a gain and a phase, and the
imaginary slope is a delay. All the rest is ripple, which is kept only where an F-test finds it, to
the order that Akaike's criterion chooses.
"""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.special import fdtrc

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
from dsp.kernel.branches import USABLE_BAND

FITTED_BAND = 0.45
"""Further out, real radios alias. The margin beyond the usable band steadies the fit within it."""

_FEWEST_BANDS = 20
_MOST_TERMS = 80
_BANDS_PER_TERM = 3
_TESTED_TERMS = np.array([2, 4, 6, 10, 18, 34, _MOST_TERMS])
# The chance that a flat channel gets a filter, and that it is charged with a ripple left in.
_FALSE_FILTER, _FALSE_RIPPLE = 1e-6, 3e-3
# The weights are themselves estimates, which widens the test statistic by up to this factor.
_TEST_MARGIN = 1.15
# At −76 dB, ripple is not worth a filter, and may be the analysis's own.
_LEAST_RIPPLE = 1.5e-4
_EDGE_THRESHOLD = 25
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


@dataclass(frozen=True, eq=False)
class Passbands:
    cycles: Floats
    """The frequencies that were fitted."""
    ripple: Complexes
    """(channel, frequency): the log of the response beyond a delay and a factor. 0 if flat."""
    single: Floats
    """(delay/phase/gain, channel): the best single values for that ripple, in natural units."""
    noise: Floats
    """(channel,): the RMS error of `ripple` in the usable band."""
    misfit: Floats
    """(channel,): the RMS of the real ripple that it leaves out."""
    edges_differ: bool = False
    """Whether the band beyond `FITTED_BAND` would bias a fit of delay, phase and gain."""

    @property
    def rippled(self) -> Mask:
        return np.asarray(self.ripple.any(axis=1))


class _Polynomials:
    """Each channel's orthonormal basis, under its own weights (channel, band)."""

    def __init__(self, cycles: Floats, fitted: Mask, weights: Floats, known: Mask) -> None:
        low, high = cycles[fitted][[0, -1]]
        position = (2 * cycles - low - high) / (high - low)
        self.terms = min(_MOST_TERMS, int(fitted.sum()) // _BANDS_PER_TERM)
        self._legendre = legvander(np.clip(position, -1, 1), self.terms - 1)
        self._legendre[:, 1] = position  # a line may be extended beyond the fitted bands
        self.weights = weights * fitted
        grams = np.array([(self._legendre.T * row) @ self._legendre for row in self.weights])
        grams += (1e-12 * grams[:, :1, :1] + _TINY) * np.eye(self.terms)
        self._whiten = np.linalg.inv(np.linalg.cholesky(grams))
        self.freedom = np.maximum(np.sum(known & fitted, axis=1) - self.terms, 1)

    def basis(self, channel: int) -> Floats:
        """(band, term)"""
        return np.asarray(self._legendre @ self._whiten[channel].T)

    def coefficients(self, values: Complexes) -> Complexes:
        return np.asarray(
            np.einsum("kij,kj->ki", self._whiten, self.weights * values @ self._legendre)
        )

    def values(self, coefficients: Complexes) -> Complexes:
        return np.asarray(np.einsum("kij,ki->kj", self._whiten, coefficients) @ self._legendre.T)


class _RippleTest:
    """The channels against a weighted mean of them, which has the `shares` (channel,)."""

    def __init__(self, ratios: BandRatios, polynomials: _Polynomials, shares: Floats) -> None:
        self.shares = shares / shares.sum()
        self.deviation = ratios.log_ratio - self.shares @ ratios.log_ratio
        coefficients = polynomials.coefficients(self.deviation)
        self.residual = self.deviation - polynomials.values(coefficients)
        self.terms = coefficients.copy()
        """(channel, term): the coefficients of the ripple alone."""
        self.terms[:, 0], self.terms.imag[:, 1] = 0, 0
        self.line = polynomials.values(coefficients - self.terms)
        total = polynomials.weights.sum(axis=1) + _TINY
        squares = np.sum(polynomials.weights * np.abs(self.residual) ** 2, axis=1)
        self.noise = squares / polynomials.freedom + _TINY
        """(channel,): the variance of every coefficient."""
        if len(shares) == 2:
            # Unequal noise moves the ratio of two levels by up to the logarithm of the coherence.
            magnitude = self.terms.real[:, 1:]
            excess = np.sum(magnitude**2 - self.noise[:, None] / 2, axis=1) / total
            doubt = np.mean(np.log(ratios.coherence[1] + _TINY) ** 2)
            magnitude[excess < doubt] = 0
        self.power = np.cumsum(np.abs(self.terms) ** 2, axis=1) / self.noise[:, None]
        """(channel, term): the power of the ripple's terms up to each one, over their noise."""
        lengths = np.minimum(_TESTED_TERMS, polynomials.terms)
        tested, counts = self.power[:, lengths - 1], lengths - 1.5
        self.excess = (tested - counts).max(axis=1) * self.noise / total
        """(channel,): the mean square of the ripple."""
        statistic = tested / counts / _TEST_MARGIN
        self.chance = fdtrc(2 * counts, 2 * polynomials.freedom[:, None], statistic).min(axis=1)
        self.rippled = (self.chance < _FALSE_FILTER) & (self.excess > _LEAST_RIPPLE**2)


def _against_target(ratios: BandRatios, polynomials: _Polynomials, shares: Floats) -> _RippleTest:
    """The test against the passband that all channels are to have.

    That is the one which several channels share, so that they need no filter. Failing that it is
    the mean of all, which does not depend on their order, and stays from one run to the next.
    """
    test = against_all = _RippleTest(ratios, polynomials, shares)
    members = shares > 0
    while (odd := np.flatnonzero(test.rippled & members)).size:
        members[odd[np.argsort(-test.excess[odd])[: max(len(odd) // 4, 1)]]] = False
        if np.count_nonzero(members) < 2:
            return against_all
        test = _RippleTest(ratios, polynomials, shares * members)
    if (members != (shares > 0) & ~test.rippled).any():
        test = _RippleTest(ratios, polynomials, shares * ~test.rippled)
    return test


def fit_passbands(ratios: BandRatios, reference: int) -> Passbands:
    """Of two channels, neither can be called the flat one, so `reference` gets no filter."""
    cycles, count = ratios.cycles, len(ratios.known)
    fitted, usable = np.abs(cycles) <= FITTED_BAND, np.abs(cycles) <= USABLE_BAND
    # A channel that is too weak, or has spurs, in many bands cannot show a ripple.
    measurable = np.sum(ratios.known & fitted, axis=1) > 2 / 3 * fitted.sum()
    if np.count_nonzero(usable) < _FEWEST_BANDS or np.count_nonzero(measurable) < 2:
        zeros = np.zeros((3, count))
        return Passbands(cycles[:0], np.zeros((count, 0), complex), zeros, zeros[0], zeros[1])

    noise = np.average(ratios.variance, axis=1, weights=ratios.known + _TINY)
    shares = measurable * np.minimum(2 * np.median(noise) / noise, 1)
    # Only the shape of the weights matters, as each channel's scatter gives their scale.
    of_mean = (shares / shares.sum()) ** 2 @ ratios.variance
    weights = 1 / (ratios.variance + of_mean)
    polynomials = _Polynomials(cycles, fitted, weights * measurable[:, None], ratios.known)
    if count == 2:
        test = _RippleTest(ratios, polynomials, np.eye(2)[reference])
    else:
        test = _against_target(ratios, polynomials, shares)

    ripple, variance = np.zeros_like(test.deviation), np.zeros(count)
    for k in np.flatnonzero(test.rippled).tolist():
        terms = 2 + int(np.argmax((test.power[k] - 2 * np.arange(polynomials.terms))[1:]))
        basis = polynomials.basis(k)
        ripple[k] = basis[:, :terms] @ test.terms[k, :terms]
        # The terms that are dropped hold about as much as the noise of the next two.
        variance[k] = test.noise[k] * np.mean(np.sum(basis[usable, 2 : terms + 2] ** 2, axis=1))
    left = np.maximum(_unmodelled(test, polynomials, usable), ratios.absent[:, usable].mean(axis=1))
    # A ripple that falls just short of a filter still limits the rejection.
    likely = test.chance < _FALSE_RIPPLE / (1 if test.rippled.any() else count / 3)
    left += np.where(likely & ~test.rippled, test.excess, 0)
    # Against a mean that holds the channel itself, its errors look smaller by its share.
    alone = 1 / np.maximum(1 - test.shares, 0.5)

    beyond = test.deviation - test.line
    whole = np.where(fitted, ripple, beyond * test.rippled[:, None])
    edges = np.array([cycles < -FITTED_BAND, cycles > FITTED_BAND]).T
    at_edges = np.abs(weights * beyond @ edges) ** 2 / (weights @ edges + _TINY)
    differ = test.rippled | (at_edges.max(axis=1) > _EDGE_THRESHOLD * test.noise) & measurable
    return Passbands(
        cycles[fitted],
        ripple[:, fitted],
        _best_single(cycles, np.exp(whole), ratios.power, test.rippled),
        np.sqrt(variance * alone),
        np.minimum(np.sqrt(left * alone), 1),
        bool(differ.any()),
    )


def _unmodelled(test: _RippleTest, polynomials: _Polynomials, usable: Mask) -> Floats:
    """The mean square (channel,) of ripple that is too fine for the fit, such as a late echo."""
    weights, inside = polynomials.weights, polynomials.freedom + polynomials.terms
    # Second differences hold all of the noise, and little of any ripple.
    noise = np.sum(np.abs(np.diff(np.sqrt(weights) * test.residual, 2)) ** 2, axis=1) / 6 / inside
    certain = test.noise - noise > 7 * test.noise / np.sqrt(inside)
    squares = np.abs(test.residual[:, usable]) ** 2
    weighted = (test.noise - noise) * inside / (weights.sum(axis=1) + _TINY)
    # The weights are low in a notch, where a wave is no easier to cancel.
    plain = np.mean(squares - noise[:, None] / (weights[:, usable] + _TINY), axis=1)
    return np.asarray(certain * np.maximum(weighted, plain))


def _best_single(cycles: Floats, response: Complexes, power: Floats, rippled: Mask) -> Floats:
    """The delays and phases that make the channels' sum strongest, and the gains that level them.

    No channel is singled out, so their order does not matter. For two channels this is the peak
    of their correlation. The flat channels, if there are any, keep values of 0.
    """
    if not rippled.any():
        return np.zeros((3, len(response)))
    weight = power.sum(axis=0) / np.sum(np.abs(response) ** 2, axis=0)
    gain = np.sqrt(np.abs(response) ** 2 @ weight / weight.sum())
    line = np.array([-2 * np.pi * cycles, np.ones(len(cycles))])
    values, aligned = np.zeros((len(response), 2)), response / gain[:, None]
    for _ in range(50):
        product = weight * aligned * aligned.mean(axis=0).conj()
        curvature = np.einsum("kb,ib,jb->kij", np.abs(product), line, line, optimize=True)
        step = np.linalg.solve(curvature, (product.imag @ line.T)[..., None])[..., 0]
        values += step
        aligned *= np.exp(-1j * step @ line)
        if np.abs(step).max() < 1e-6:
            break
    single = np.array([*values.T, np.log(gain)])
    common = single if rippled.all() else single[:, ~rippled]
    return np.asarray((single - common.mean(axis=1, keepdims=True)) * rippled)
