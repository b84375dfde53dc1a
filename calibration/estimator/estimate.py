"""From samples of a common signal to each channel's delay, phase, gain and passband."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from itertools import repeat

import numpy as np

from calibration.causes import ALONE, APART, UNRELATED, beyond_limit
from calibration.channel import Channel
from calibration.estimator.fit import first_guess
from calibration.estimator.lags import find_lags, hidden_relation
from calibration.estimator.measurement import RESIDUAL_BANDS, CommonSignal, Measurement
from calibration.estimator.screening import fault, identical_channels
from calibration.estimator.solution import Solution, solve
from calibration.estimator.spectrum import CellSpectrum, spectrum, window
from calibration.settings import MIN_SAMPLES
from dsp.arrays import Floats, Iq, Mask
from dsp.errors import InputError
from dsp.geometry import name_channels
from dsp.kernel.branches import USABLE_BAND
from dsp.notices import Notice
from hardware.runtime.limits import available_threads


def estimate(
    samples: Iq,
    channels: Sequence[int] | None = None,
    references: Sequence[int] = (0,),
    max_delay_samples: int | None = None,
    threads: int | None = None,
    starts: Mapping[int, int] | None = None,
    expected_db: Floats | None = None,
) -> Measurement:
    """Measure some or all channels of `samples` (channel, sample).

    The reference is the first of `references` that can be measured, or else the best channel.
    `starts` gives the stream index of each channel's first sample, if they differ. Values that
    are not finite are left out. Levels that differ as `expected_db` says make no channel suspect.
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
    with ThreadPoolExecutor(threads or min(available_threads(), 8)) as pool:
        faults = pool.map(lambda k: fault(samples[k]), wanted)
        causes = {k: cause for k, cause in zip(wanted, faults, strict=True) if cause}
        usable = [k for k in wanted if k not in causes]
        real = not any(np.nan_to_num(samples[k].imag).any() for k in usable)
        spectra = _transformed({k: samples[k] for k in usable}, real, pool)
        preferred = next((k for k in references if k in usable), None)
        pivot, links = find_lags(spectra, preferred, max_delay_samples, starts, pool)
        spectra.clear()
        causes |= {k: link.cause for k, link in links.items() if link.cause}
        lags = {k: links[k].lag for k in sorted(links, key=lambda k: k != pivot) if k not in causes}
        first = -min(lags.values(), default=0)
        overlap = max(length - first - max(lags.values(), default=0), 0)
        rows = {k: samples[k, first + lag :][:overlap] for k, lag in lags.items()}
        # Left out of its own channel alone, an invalid value would lower that channel's gain.
        gaps = np.zeros(overlap, dtype=bool)
        for k in set(invalid) & set(rows):
            gaps |= ~np.isfinite(rows[k])
        if np.count_nonzero(~gaps) < MIN_SAMPLES // 2:
            causes |= dict.fromkeys(rows, APART)
            rows = {}
        spectra = _transformed(rows, real, pool, gaps if gaps.any() else None)
        delays = {k: lag + starts[k] for k, lag in lags.items()}
        exposure = np.asarray(window(overlap) ** 2 * ~gaps, dtype=np.float64)
        solution = _solve_sound_channels(
            spectra, delays, references, exposure, expected_db, causes, pool
        )

    results, reference, common = {}, None, None
    residual_deg = np.full((count, RESIDUAL_BANDS), np.nan)
    if solution:
        results = dict(zip(spectra, solution.channels, strict=True))
        reference, residual_deg[list(spectra)] = _first(references, spectra), solution.residual_deg
        if solution.covariance is not None and solution.covariance.any():
            used = 2 * USABLE_BAND * float(exposure.sum())
            common = CommonSignal(tuple(spectra), solution.covariance, solution.shares, used)
    elif len(usable) == 1:
        causes[usable[0]] = ALONE
    if not real:
        causes |= _hidden_relations(samples, causes, pivot if reference is None else reference)
    for k, channel in list(results.items()):
        # A weak reference may have left the search to another channel.
        if max_delay_samples and abs(channel.delay_samples) > max_delay_samples + 1:
            causes[k] = beyond_limit(results.pop(k).delay_samples, max_delay_samples)
    for members in identical_channels(samples, wanted):
        note = f"the samples of {name_channels(members)} are identical, as if from one connector"
        results |= {k: results[k].with_note(note) for k in members if k in results}
    results |= {k: Channel.dead_of(causes.get(k, ALONE)) for k in wanted if k not in results}
    every = tuple(results.get(k, Channel("uncalibrated")) for k in range(count))
    band = solution.band if solution else None
    return Measurement(every, reference, overlap, residual_deg, invalid, band, common)


def _transformed(
    rows: dict[int, Iq], real: bool, pool: Executor, gaps: Mask | None = None
) -> dict[int, CellSpectrum]:
    def transform(row: Iq) -> CellSpectrum:
        return spectrum(row if gaps is None else np.where(gaps, np.complex64(np.nan), row), real)

    return dict(zip(rows, pool.map(transform, rows.values()), strict=True))


def _first(references: Sequence[int], spectra: dict[int, CellSpectrum]) -> int:
    return next(k for k in (*references, *spectra) if k in spectra)


def _solve_sound_channels(
    spectra: dict[int, CellSpectrum],
    delays: dict[int, int],
    references: Sequence[int],
    exposure: Floats,
    expected_db: Floats | None,
    causes: dict[int, Notice],
    pool: Executor,
) -> Solution | None:
    """Solve, moving each channel that proves unsound from `spectra` to `causes`."""
    while len(spectra) > 1:
        order = list(spectra)
        pivot, *others = order
        found = pool.map(first_guess, [spectra[k] for k in others], repeat(spectra[pivot]))
        guesses = dict(zip(others, found, strict=True))
        failed = {k: UNRELATED for k, guess in guesses.items() if guess is None}
        if not failed:
            outcome = solve(
                list(spectra.values()),
                [guess for guess in guesses.values() if guess],
                [delays[k] for k in order],
                order.index(_first(references, spectra)),
                exposure,
                pool,
                None if expected_db is None else expected_db[order],
            )
            if isinstance(outcome, Solution):
                return outcome
            failed = {order[number]: cause for number, cause in outcome.items()}
        if len(failed) == len(others):  # the last one may as well be at fault
            failed = dict.fromkeys(order, next(iter(failed.values()))) | failed
        causes |= failed
        for k in failed:
            del spectra[k]
    return None


def _hidden_relations(samples: Iq, causes: dict[int, Notice], partner: int) -> dict[int, Notice]:
    """Better causes for the channels that seem to share no signal with `partner`."""
    unrelated = [k for k, cause in causes.items() if cause == UNRELATED and k != partner]
    if not unrelated or causes.get(partner, UNRELATED) != UNRELATED:
        return {}
    found = {k: why for k in unrelated if (why := hidden_relation(samples[k], samples[partner]))}
    return found | {partner: ALONE} if found and partner in causes else found
