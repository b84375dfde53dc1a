"""From samples of a common signal to each channel's delay, phase and gain."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from calibration.channel import DB_PER_NEPER, Channel
from calibration.fit import Fit, first_guess, fit_channels, pair_gain
from calibration.lags import TONE, UNRELATED, find_lags
from calibration.measurement import Measurement
from calibration.screening import fault
from calibration.settings import MIN_SAMPLES
from calibration.spectrum import Spectrum, cell_frequencies, in_bands, inner, spectrum, undone
from dsp.arrays import Floats, Iq
from dsp.errors import InputError

PLOT_BANDS = 32

_ALONE = "no usable channel is left to compare it with."
_APART = "too few samples overlap once the offsets are taken out. Take more samples."
_UNCERTAIN = "the signal is too weak or too narrow. Raise it, widen it or take more samples."
_DRIFTS = "its phase drifts. Check that all radios share one clock and one oscillator."
_FADES = "its level or its offset changed midway. Turn off automatic gain, and check for losses."

_UNITS = np.array([1.0, 180 / np.pi, DB_PER_NEPER])
# Beyond these, in samples, radians and nepers, the errors are no longer small or Gaussian.
_WORST_SIGMA = np.array([0.5, np.radians(6), 0.5])
_WORST_DRIFT_DEG = 20
_WORST_FADE = 0.1
_NOTABLE_FADE = 0.01
# What single precision leaves, even without noise.
_LEAST_SIGMA = 3e-6
_FEWEST_CELLS = 8
_RIPPLE_BANDS = 16
# The RMS frequency, in cycles a sample, of the ±0.4 over which a beam is exact.
_RMS_FREQUENCY = 0.4 / np.sqrt(3)


def estimate(
    samples: Iq,
    channels: Sequence[int] | None = None,
    references: Sequence[int] = (0,),
    max_delay_samples: int | None = None,
    threads: int | None = None,
) -> Measurement:
    """Measure some or all channels of `samples` (channel, sample).

    The reference is the first of `references` that can be measured, or else the best channel.
    """
    count, length = samples.shape
    wanted = list(range(count) if channels is None else channels)
    if len(wanted) < 2:
        raise InputError("A calibration compares channels, so it needs two or more.")
    if length < MIN_SAMPLES:
        raise InputError(f"A calibration needs {MIN_SAMPLES} samples or more, not {length}.")
    samples = np.asarray(samples, dtype=np.complex64)
    # Transforms take most of the time, and they leave the interpreter free.
    with ThreadPoolExecutor(threads or min(os.cpu_count() or 1, 8)) as pool:
        faults = pool.map(lambda k: fault(samples[k]), wanted)
        causes = {k: cause for k, cause in zip(wanted, faults, strict=True) if cause}
        usable = [k for k in wanted if k not in causes]
        real = not any(samples[k].imag.any() for k in usable)

        def transformed(starts: dict[int, int], size: int) -> dict[int, Spectrum]:
            made = pool.map(lambda k: spectrum(samples[k, starts[k] :][:size], real), starts)
            return dict(zip(starts, made, strict=True))

        unaligned = dict.fromkeys(usable, 0)
        pivot, links = find_lags(transformed(unaligned, length), max_delay_samples, pool)
        causes |= {k: link.cause for k, link in links.items() if link.cause}
        lags = {k: links[k].lag for k in sorted(links, key=lambda k: k != pivot) if k not in causes}
        first = -min(lags.values(), default=0)
        overlap = length - first - max(lags.values(), default=0)
        if overlap < MIN_SAMPLES // 2:
            causes |= dict.fromkeys(lags, _APART)
            lags = {}
        spectra = transformed({k: first + lag for k, lag in lags.items()}, overlap)

    results = [Channel("uncalibrated")] * count
    residual_deg = np.full((count, PLOT_BANDS), np.nan)
    reference = None
    if fit := _fit_sound_channels(spectra, causes):
        order = list(spectra)
        reference = next((k for k in references if k in spectra), order[0])
        measured, residual_deg[order] = _describe(
            list(spectra.values()), fit, [lags[k] for k in order], order.index(reference)
        )
        for k, channel in zip(order, measured, strict=True):
            results[k] = channel
    elif len(usable) == 1:
        causes[usable[0]] = _ALONE
    for k in wanted:
        if not results[k].measured:
            results[k] = Channel("dead", note=causes.get(k, _ALONE))
    return Measurement(tuple(results), reference, max(overlap, 0), residual_deg)


def _fit_sound_channels(spectra: dict[int, Spectrum], causes: dict[int, str]) -> Fit | None:
    """Fit, moving each channel that proves unsound from `spectra` to `causes`."""
    while len(spectra) > 1:
        pivot, *others = spectra
        guesses = {k: first_guess(spectra[k], spectra[pivot]) for k in others}
        failed = {k: UNRELATED for k, guess in guesses.items() if guess is None}
        if not failed:
            fit = fit_channels(list(spectra.values()), [g for g in guesses.values() if g])
            failed = {k: why for i, k in enumerate(others, 1) if (why := _unsound(fit, i))}
            if not failed:
                return fit
        if len(failed) == len(others) > 1 and set(failed.values()) <= {_DRIFTS, _FADES}:
            # When all move against one, it is that one which moves.
            failed = {pivot: failed[others[0]]}
        elif len(failed) == len(others):
            failed[pivot] = failed[others[0]]
        causes |= failed
        for k in failed:
            del spectra[k]
    return None


def _drift(fit: Fit, k: int) -> tuple[float, float]:
    """The change of level and of phase in degrees over the samples, or 0 if it may be noise."""
    parts = np.array([fit.drift[k].real, np.degrees(fit.drift[k].imag)])
    change = parts.sum(axis=1)
    # Neighbouring cells share a bin, which the margin allows for.
    level, phase_deg = np.abs(change) * (
        np.abs(change) > 6 * parts.std(axis=1) * parts[0].size ** 0.5
    )
    return level, phase_deg


def _unsound(fit: Fit, k: int) -> str | None:
    if np.count_nonzero(fit.signal[k]) < _FEWEST_CELLS:
        return TONE
    level, phase_deg = _drift(fit, k)
    if phase_deg > _WORST_DRIFT_DEG:
        return _DRIFTS
    # Two channels' fit leaves their gain open, and bursts would turn that into a fade.
    if level > _WORST_FADE and (len(fit.share) > 2 or level > 5 * _WORST_FADE):
        return _FADES
    if not (np.linalg.norm(fit.influence[:, k], axis=1) < _WORST_SIGMA).all():
        return _UNCERTAIN
    return None


def _ripple(error: Floats) -> tuple[Floats, Floats]:
    """From each cell's part of a mean: the ripple's RMS across the band, and what it does to sigma.

    Both are (channel,), and 0 and 1 unless the bands disagree by more than noise explains.
    """
    bands = min(_RIPPLE_BANDS, error.shape[1])
    in_band = in_bands(error, bands) ** 2
    # Differences between neighbours hold the noise but not the ripple.
    noise = in_bands(np.diff(error, prepend=error[:, :1]) ** 2, bands).sum(axis=1) / 2 + 1e-18
    used = np.count_nonzero(in_band, axis=1)
    ratio = in_band.sum(axis=1) / noise
    ratio[ratio < 1 + 16 / np.sqrt(np.maximum(used, 1))] = 1
    return np.sqrt((ratio - 1) * noise * used), np.sqrt(ratio)


def _coherences(spectra: list[Spectrum], fit: Fit, reference: int) -> Floats:
    base = undone(spectra[reference].bins, fit.delay_samples[reference], 1)
    coherence = np.zeros(len(spectra))
    for k, channel in enumerate(spectra):
        used = fit.band & channel.clean & spectra[reference].clean
        common = inner(undone(channel.bins, fit.delay_samples[k], 1), base) @ used
        power = (channel.power @ used) * (spectra[reference].power @ used)
        coherence[k] = abs(common) / np.sqrt(power + 1e-30)
    return np.minimum(coherence, 1)


def _residual_deg(fit: Fit) -> Floats:
    """(channel, band), against the weighted mean of all channels."""
    frequency = cell_frequencies(len(fit.band))
    member = np.floor((frequency[:, None] + 0.5) * PLOT_BANDS) == np.arange(PLOT_BANDS)
    signal = fit.signal @ member
    known = signal > 0.05 * signal.max(axis=1, keepdims=True)
    known[0] = known.any(axis=0)
    turn = np.divide(fit.residual.imag @ member, signal, where=signal > 0, out=0 * signal) * known
    return np.where(known, np.degrees(turn - fit.share @ turn), np.nan)


def _describe(
    spectra: list[Spectrum], fit: Fit, lags: list[int], reference: int
) -> tuple[list[Channel], Floats]:
    """The fit against the reference, in the user's units, and its residual phase."""
    scale = np.array([channel.scale for channel in spectra])
    values = np.array(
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

    error = fit.residual / (fit.signal.sum(axis=1, keepdims=True) + 1e-30)
    ripple = np.zeros((2, len(spectra)))
    for i, (part, rows) in enumerate(((error.imag, [0, 1]), (error.real, [2]))):
        ripple[i] = _ripple(part - fit.share @ part)[0]
        sigma[rows] *= _ripple(part - part[reference])[1]
    others = np.arange(len(spectra)) != reference
    sigma[:, others] = np.hypot(sigma[:, others], _LEAST_SIGMA)
    own[0] *= 2 * np.pi * _RMS_FREQUENCY
    fade, drift_deg = np.array([_drift(fit, k) for k in range(len(spectra))]).T
    fade *= len(spectra) > 2
    changes = np.array([fade, np.radians(drift_deg)]) / np.sqrt(12)
    relative_error = np.linalg.norm([*own, *ripple, *changes], axis=0)

    values = (values - values[:, [reference]]).T * _UNITS
    coherence = _coherences(spectra, fit, reference)
    channels = []
    for k in range(len(spectra)):
        channel = Channel(
            "measured",
            coherence=round(float(coherence[k]), 6),
            relative_error=round(float(relative_error[k]), 7),
        ).with_values(values[k], sigma[:, k] * _UNITS)
        doubts = _doubts(own[1], values[:, 2], ripple[:, k], drift_deg[k], k)
        if fade[k] > _NOTABLE_FADE:
            doubts.append("its level changed, or it lost samples near the start or the end")
        channels.append(replace(channel, note="; ".join(doubts)))
    return channels, _residual_deg(fit)


def _doubts(sigma: Floats, gain_db: Floats, ripple: Floats, drift_deg: float, k: int) -> list[str]:
    """What makes a channel a suspect, although it was measured."""
    doubts = []
    if sigma[k] > max(3 * np.median(sigma), np.radians(0.02)):
        doubts.append(f"{20 * np.log10(sigma[k] / np.median(sigma)):.0f} dB noisier than most")
    elif sigma[k] > np.radians(1):
        doubts.append("uncertain by more than 1°")
    if len(sigma) > 2 and abs(level_db := gain_db[k] - np.median(gain_db)) > 6:
        doubts.append(f"gain {abs(level_db):.0f} dB {'above' if level_db > 0 else 'below'} most")
    if ripple[0] > np.radians(0.3):
        doubts.append(f"phase ripple of {np.degrees(ripple[0]):.1f}° across the band")
    if ripple[1] > 0.01:
        doubts.append(f"gain ripple of {ripple[1] * DB_PER_NEPER:.1f} dB across the band")
    if drift_deg > 1:
        doubts.append(f"phase drifted by {drift_deg:.0f}°")
    return doubts
