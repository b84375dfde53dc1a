"""From samples of a common signal to each channel's delay, phase and gain."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from calibration.causes import ALONE, APART, DRIFTS, FADES, TONE, UNCERTAIN, UNRELATED, beyond_limit
from calibration.channel import DB_PER_NEPER, Channel, name_channels
from calibration.fit import Fit, first_guess, fit_channels, pair_gain
from calibration.lags import find_lags, hidden_relation
from calibration.measurement import Measurement
from calibration.screening import fault, identical_channels
from calibration.settings import MIN_SAMPLES
from calibration.spectrum import Spectrum, cell_frequencies, in_bands, inner, spectrum, undone
from dsp.arrays import Floats, Iq
from dsp.errors import InputError

PLOT_BANDS = 32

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
    starts: Mapping[int, int] | None = None,
) -> Measurement:
    """Measure some or all channels of `samples` (channel, sample).

    The reference is the first of `references` that can be measured, or else the best channel.
    `starts` gives the stream index of each channel's first sample, if they differ. Values that
    are not finite are left out.
    """
    count, length = samples.shape
    wanted = list(range(count) if channels is None else channels)
    if len(wanted) < 2:
        raise InputError("A calibration compares channels, so it needs two or more.")
    if length < MIN_SAMPLES:
        raise InputError(f"A calibration needs {MIN_SAMPLES} samples or more, not {length}.")
    samples = np.asarray(samples, dtype=np.complex64)
    starts = starts or dict.fromkeys(wanted, 0)
    invalid = {k: n for k in wanted if (n := int(np.count_nonzero(~np.isfinite(samples[k]))))}
    # Transforms take most of the time, and they leave the interpreter free.
    with ThreadPoolExecutor(threads or min(os.cpu_count() or 1, 8)) as pool:
        faults = pool.map(lambda k: fault(samples[k]), wanted)
        causes = {k: cause for k, cause in zip(wanted, faults, strict=True) if cause}
        usable = [k for k in wanted if k not in causes]
        real = not any(np.nan_to_num(samples[k].imag).any() for k in usable)
        spectra = _transformed({k: samples[k] for k in usable}, real, pool)
        preferred = next((k for k in references if k in usable), None)
        pivot, links = find_lags(spectra, preferred, max_delay_samples, starts, pool)
        causes |= {k: link.cause for k, link in links.items() if link.cause}
        lags = {k: links[k].lag for k in sorted(links, key=lambda k: k != pivot) if k not in causes}
        first = -min(lags.values(), default=0)
        overlap = length - first - max(lags.values(), default=0)
        if overlap < MIN_SAMPLES // 2:
            causes |= dict.fromkeys(lags, APART)
            lags = {}
        rows = {k: samples[k, first + lag :][:overlap] for k, lag in lags.items()}
        spectra.clear()
        spectra = _transformed(rows, real, pool, [k for k in invalid if k in rows])

    delays = {k: lag + starts[k] for k, lag in lags.items()}
    results, reference, residual = _fit_sound_channels(spectra, delays, references, causes)
    if reference is None and len(usable) == 1:
        causes[usable[0]] = ALONE
    if not real:
        causes |= _hidden_relations(samples, causes, pivot if reference is None else reference)
    for k, channel in list(results.items()):
        # A weak reference may have left the search to another channel.
        if max_delay_samples and abs(channel.delay_samples) > max_delay_samples + 1:
            causes[k] = beyond_limit(results.pop(k).delay_samples, max_delay_samples)
    identical = identical_channels(samples, wanted)
    for members in identical:
        for k in set(members) & set(results):
            note = (
                f"the samples of {name_channels(members)} are identical, as if from one connector"
            )
            results[k] = results[k].with_note(note)
    results |= {k: Channel("dead", note=causes.get(k, ALONE)) for k in wanted if k not in results}
    residual_deg = np.full((count, PLOT_BANDS), np.nan)
    residual_deg[list(spectra)[: len(residual)]] = residual
    every = tuple(results.get(k, Channel("uncalibrated")) for k in range(count))
    return Measurement(every, reference, max(overlap, 0), residual_deg, invalid, identical)


def _transformed(
    rows: dict[int, Iq], real: bool, pool: Executor, invalid: Sequence[int] = ()
) -> dict[int, Spectrum]:
    """A sample that is not finite in one of the `invalid` rows is left out of all.

    Left out of that row alone, it would lower the channel's gain.
    """
    gaps = np.any([~np.isfinite(rows[k]) for k in invalid], axis=0)

    def transform(row: Iq) -> Spectrum:
        return spectrum(np.where(gaps, np.complex64(np.nan), row) if invalid else row, real)

    return dict(zip(rows, pool.map(transform, rows.values()), strict=True))


def _hidden_relations(samples: Iq, causes: dict[int, str], partner: int) -> dict[int, str]:
    """Better causes for the channels that seem to share no signal with `partner`."""
    unrelated = [k for k, cause in causes.items() if cause == UNRELATED and k != partner]
    if not unrelated or causes.get(partner, UNRELATED) != UNRELATED:
        return {}
    found = {k: why for k in unrelated if (why := hidden_relation(samples[k], samples[partner]))}
    return found | {partner: ALONE} if found and partner in causes else found


def _fit_sound_channels(
    spectra: dict[int, Spectrum],
    delays: dict[int, int],
    references: Sequence[int],
    causes: dict[int, str],
) -> tuple[dict[int, Channel], int | None, Floats]:
    """The sound channels, their reference, and their residual phase (channel, band).

    Each channel that proves unsound moves from `spectra` to `causes`.
    """
    while len(spectra) > 1:
        order = pivot, *others = list(spectra)
        guesses = {k: first_guess(spectra[k], spectra[pivot]) for k in others}
        failed = {k: UNRELATED for k, guess in guesses.items() if guess is None}
        if not failed:
            fit = fit_channels(list(spectra.values()), [g for g in guesses.values() if g])
            failed = {k: why for i, k in enumerate(others, 1) if (why := _unsound(fit, i))}
        if not failed:
            reference = next((k for k in references if k in spectra), pivot)
            measured, residual_deg = _describe(
                list(spectra.values()), fit, [delays[k] for k in order], order.index(reference)
            )
            results = dict(zip(order, measured, strict=True))
            if not (failed := _too_uncertain(results, reference)):
                return results, reference, residual_deg
        if len(failed) == len(others) > 1 and set(failed.values()) <= {DRIFTS, FADES}:
            # When all move against one, it is that one which moves.
            failed = {pivot: failed[others[0]]}
        elif len(failed) == len(others):
            failed = dict.fromkeys(order, next(iter(failed.values()))) | failed
        causes |= failed
        for k in failed:
            del spectra[k]
    return {}, None, np.empty((0, PLOT_BANDS))


def _too_uncertain(channels: dict[int, Channel], reference: int) -> dict[int, str]:
    """Holds the uncertainties that would be reported against the limits."""
    beyond = [k for k, c in channels.items() if not (c.sigmas < _WORST_SIGMA * _UNITS).all()]
    # Each uncertainty includes that of the reference, which may be the weak one.
    if any(channels[k].relative_error < channels[reference].relative_error for k in beyond):
        beyond = [reference]
    return dict.fromkeys(beyond, UNCERTAIN)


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
        return DRIFTS
    # Two channels' fit leaves their gain open, and bursts would turn that into a fade.
    if level > _WORST_FADE and (len(fit.share) > 2 or level > 5 * _WORST_FADE):
        return FADES
    if not (np.linalg.norm(fit.influence[:, k], axis=1) < _WORST_SIGMA).all():
        return UNCERTAIN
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
