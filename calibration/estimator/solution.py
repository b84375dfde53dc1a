"""The fit of some aligned channels, and each one's values, uncertainties, equaliser and faults."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from calibration.causes import BRIEF, DRIFTS, FADES, TONE, UNCERTAIN
from calibration.channel import DB_PER_NEPER, Channel
from calibration.equaliser import MAX_TAPS, TOLERANCE_SHARE, Band, design
from calibration.estimator.echoes import Echo, find_echoes
from calibration.estimator.fit import Fit, Guess, first_guess, fit_channels, pair_gain
from calibration.estimator.measurement import RESIDUAL_BANDS
from calibration.estimator.passband import FITTED_BAND, Passbands, band_ratios, fit_passbands
from calibration.estimator.spectrum import CELL, CellSpectrum, cell_frequencies, inner, undone
from calibration.estimator.stability import (
    NOTABLE_LEVEL,
    NOTABLE_PHASE_DEG,
    WORST_LEVEL,
    WORST_PHASE_DEG,
    Variation,
    variations,
)
from dsp.arrays import Complexes, Floats
from dsp.kernel.branches import USABLE_BAND
from dsp.notices import Notice

_UNITS = np.array([1.0, 180 / np.pi, DB_PER_NEPER])
# Beyond these, in samples, radians and nepers, the errors are no longer small or Gaussian.
_WORST_SIGMA = np.array([0.5, np.radians(6), 0.5])
# What single precision leaves, even without noise.
_LEAST_SIGMA = 3e-6
_FEWEST_CELLS = 8
_RMS_FREQUENCY = USABLE_BAND / np.sqrt(3)
_NOTABLE_MISFIT = 0.005
_NOTABLE_RIPPLE = 0.1


@dataclass(frozen=True, eq=False)
class Solution:
    """Channels count as in the spectra that were fitted."""

    channels: list[Channel]
    residual_deg: Floats
    """(channel, band), against the weighted mean of all channels."""
    band: Band | None
    """In which the passbands were measured."""
    shares: Floats
    covariance: Complexes | None = None
    """These two are those of `CommonSignal`."""


def solve(
    spectra: list[CellSpectrum],
    guesses: list[Guess],
    lags: list[int],
    reference: int,
    exposure: Floats,
    pool: Executor,
    expected_db: Floats | None,
) -> Solution | dict[int, Notice]:
    """The solution, or else why some channels must be left out of the next try.

    The spectra are aligned to whole samples by their `lags`, and the first is the pivot.
    """
    passbands = fit_passbands(band_ratios(spectra, guesses, pool), reference)
    if passbands.rippled.any():
        # From here on the channels are flat, so that ripple is taken neither for noise nor drift.
        spectra = [
            each.filtered(passbands.cycles, np.exp(-ripple)) if ripple.any() else each
            for each, ripple in zip(spectra, passbands.ripple, strict=True)
        ]
        pairs = zip(spectra[1:], guesses, strict=True)
        guesses = [first_guess(each, spectra[0]) or guess for each, guess in pairs]
    fit = fit_channels(spectra, guesses, FITTED_BAND if passbands.edges_differ else 0.5)
    varied = variations(spectra, fit, exposure, pool)
    if failed := {k: why for k, each in enumerate(varied) if (why := _fault(fit, k, each))}:
        return failed
    echoes = find_echoes(spectra, fit, pool)
    levels_db = np.zeros(len(spectra)) if expected_db is None else expected_db
    channels = _describe(spectra, fit, passbands, varied, echoes, lags, reference, levels_db)
    if failed := _too_uncertain(channels, reference):
        return failed
    band = passbands.cycles[[0, -1]].round(4).tolist() if passbands.cycles.size else None
    found = Solution(channels, _residual_deg(fit), band and (band[0], band[1]), fit.share)
    if expected_db is None:
        return found
    return replace(found, covariance=_covariance(spectra, fit, reference) / exposure.sum())


def _covariance(spectra: list[CellSpectrum], fit: Fit, reference: int) -> Complexes:
    """Of the aligned channels, in a band that no choice of the fit's changes from look to look."""
    cells = np.abs(cell_frequencies(len(fit.band))) < USABLE_BAND
    cells &= np.all([each.clean for each in spectra], axis=0)
    each = zip(spectra, fit.delay_samples, fit.factor, strict=True)
    rows = np.array([undone(one.bins, delay, factor)[cells].ravel() for one, delay, factor in each])
    scale = abs(fit.factor[reference]) * spectra[reference].scale
    return np.asarray((rows @ rows.conj().T).astype(complex) * scale**2 / max(rows.shape[1], 1))


def _fault(fit: Fit, k: int, varied: Variation) -> Notice | None:
    if k and np.count_nonzero(fit.signal[k]) < _FEWEST_CELLS:
        return TONE
    if varied.phase_deg > WORST_PHASE_DEG:
        return DRIFTS
    if varied.level_midway > WORST_LEVEL:
        return FADES
    if not (np.linalg.norm(fit.influence[:, k], axis=1) < _WORST_SIGMA).all():
        return UNCERTAIN
    return BRIEF if varied.brief else None


def _too_uncertain(channels: list[Channel], reference: int) -> dict[int, Notice]:
    """Holds the uncertainties that would be reported against the limits."""
    beyond = [k for k, c in enumerate(channels) if not (c.sigmas < _WORST_SIGMA * _UNITS).all()]
    # Each uncertainty includes that of the reference, which may be the weak one.
    if any(channels[k].relative_error < channels[reference].relative_error for k in beyond):
        beyond = [reference]
    return dict.fromkeys(beyond, UNCERTAIN)


def _coherences(spectra: list[CellSpectrum], fit: Fit, reference: int) -> Floats:
    base = undone(spectra[reference].bins, fit.delay_samples[reference], 1)
    coherence = np.zeros(len(spectra))
    for k, channel in enumerate(spectra):
        used = fit.band & channel.clean & spectra[reference].clean
        common = inner(undone(channel.bins, fit.delay_samples[k], 1), base) @ used
        power = (channel.power @ used) * (spectra[reference].power @ used)
        coherence[k] = abs(common) / np.sqrt(power + 1e-30)
    return np.minimum(coherence, 1)


def _residual_deg(fit: Fit) -> Floats:
    frequency = cell_frequencies(len(fit.band))
    member = np.floor((frequency[:, None] + 0.5) * RESIDUAL_BANDS) == np.arange(RESIDUAL_BANDS)
    signal = fit.signal @ member
    known = signal > 0.05 * signal.max(axis=1, keepdims=True)
    known[0] = known.any(axis=0)
    turn = np.divide(fit.residual.imag @ member, signal, where=signal > 0, out=0 * signal) * known
    return np.where(known, np.degrees(turn - fit.share @ turn), np.nan)


def _with_equalisers(passbands: Passbands) -> tuple[list[Channel], Floats]:
    """Channels that have nothing but their equalisers yet, and the ripple that those leave."""
    channels, misfit = [Channel("measured")] * len(passbands.ripple), passbands.misfit.copy()
    if (rippled := np.flatnonzero(passbands.rippled)).size:
        delay, phase, gain = passbands.single[:, rippled, None]
        single = gain + 1j * (phase - 2 * np.pi * delay * passbands.cycles)
        targets = np.exp(single - passbands.ripple[rippled])
        tolerances = TOLERANCE_SHARE * np.hypot(passbands.noise, misfit)[rippled]
        equalisers, errors = design(passbands.cycles, targets, tolerances)
        misfit[rippled] = np.hypot(misfit[rippled], errors)
        for k, equaliser in zip(rippled, equalisers, strict=True):
            channels[k] = Channel("measured", equaliser=equaliser)
    return channels, misfit


def _describe(
    spectra: list[CellSpectrum],
    fit: Fit,
    passbands: Passbands,
    varied: list[Variation],
    echoes: list[Echo],
    lags: list[int],
    reference: int,
    expected_db: Floats,
) -> list[Channel]:
    """The fit against the reference, in the user's units."""
    scale = np.array([channel.scale for channel in spectra])
    values = passbands.single + np.array(
        [fit.delay_samples + lags, np.angle(fit.factor), np.log(np.abs(fit.factor) * scale)]
    )
    sigma = np.linalg.norm(fit.influence - fit.influence[:, [reference]], axis=2)
    # Against a mean that holds the channel itself, its error looks smaller by its share.
    alone = 1 / np.sqrt(1 - fit.share)
    own = np.linalg.norm(fit.influence - (fit.share @ fit.influence)[:, None], axis=2) * alone
    if len(spectra) == 2:
        gain, gain_sigma = pair_gain(spectra, fit)
        values[2, 1] += gain
        sigma[2, 1 - reference], own[2] = gain_sigma, gain_sigma / np.sqrt(2)
    others = np.arange(len(spectra)) != reference
    sigma[:, others] = np.hypot(sigma[:, others], _LEAST_SIGMA)

    channels, misfit = _with_equalisers(passbands)
    # Under ripple the best single values depend on the signal's own random spectrum. The
    # equaliser makes up for that, so it is no part of the relative error.
    ripple = np.array([channel.ripple for channel in channels])
    spread = np.hypot(ripple, ripple[reference]) * others / np.sqrt(2 * CELL * fit.band.sum())
    sigma = np.hypot(sigma, np.outer([np.sqrt(12) / (2 * np.pi), 1, 1], spread))
    own[0] *= 2 * np.pi * _RMS_FREQUENCY
    changes = np.array([(each.level, np.radians(each.phase_deg)) for each in varied]).T / 12**0.5
    left = np.maximum(misfit, [echo.level for echo in echoes])
    relative_error = np.linalg.norm([*own, passbands.noise, left, *changes], axis=0)

    values = (values - values[:, [reference]]).T * _UNITS
    coherence = _coherences(spectra, fit, reference)
    # A channel that a beacon lights dimly is expected to be weaker and noisier.
    typical_sigma = np.median(own[1]) * 10 ** (
        np.maximum(np.median(expected_db) - expected_db, 0) / 20
    )
    level_db = values[:, 2] - expected_db
    level_db = (level_db - np.median(level_db)) * (len(spectra) > 2)
    for k, channel in enumerate(channels):
        oddities = _oddities(own[1, k], typical_sigma[k], level_db[k])
        level, lag = echoes[k]
        # One channel's echo shows faintly in the others too, as they are compared with it.
        strongest = max(each.level for each in echoes if abs(each.lag_samples - lag) <= 1)
        if level > max(_NOTABLE_MISFIT, misfit[k] / 2, 0.7 * strongest) and lag > MAX_TAPS // 3:
            where = f"{20 * np.log10(level):.0f} dB, {lag:,} samples late"
            oddities.append(f"an echo of {where}, is left uncorrected")
        elif misfit[k] > max(_NOTABLE_MISFIT, passbands.noise[k], 8 * own[1, k]):
            oddities.append(f"ripple of {misfit[k]:.1%} across the band is left uncorrected")
        elif ripple[k] > _NOTABLE_RIPPLE:
            oddities.append(f"a strong ripple of {ripple[k]:.0%} across the band, now corrected")
        if varied[k].phase_deg > NOTABLE_PHASE_DEG:
            oddities.append(f"phase drifted by {varied[k].phase_deg:.0f}°")
        if varied[k].level > NOTABLE_LEVEL:
            oddities.append("its level changed, or it lost samples near the start or the end")
        channels[k] = replace(
            channel.with_values(values[k], sigma[:, k] * _UNITS),
            coherence=round(float(coherence[k]), 6),
            relative_error=round(float(relative_error[k]), 7),
            note="; ".join(oddities),
        )
    return channels


def _oddities(sigma: float, typical_sigma: float, level_db: float) -> list[str]:
    """What sets a channel apart from the median, although it was measured."""
    oddities = []
    if sigma > max(np.sqrt(10) * typical_sigma, np.radians(0.02)):
        oddities.append(f"{20 * np.log10(sigma / typical_sigma):.0f} dB noisier than most")
    elif sigma > np.radians(1):
        oddities.append("uncertain by more than 1°")
    if abs(level_db) > 6:
        oddities.append(f"gain {abs(level_db):.0f} dB {'above' if level_db > 0 else 'below'} most")
    return oddities
