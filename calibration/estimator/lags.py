"""Whole-sample offsets: which channels share a signal, and where it lies in each."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from calibration.causes import (
    ALONE,
    INVERTED,
    OFF_FREQUENCY,
    REPEATS,
    TONE,
    UNRELATED,
    beyond_limit,
)
from calibration.channel import spread_out
from calibration.estimator.spectrum import CellSpectrum, envelope, spectrum
from dsp.arrays import Iq
from dsp.notices import Notice

# Unrelated noise passes the threshold about once in e^16, or 10^7, tries.
FALSE_ALARM_LOG = 16
_RIVAL_PEAK = 0.8
# Below this share of the power, what is left beside a line may be the line's own leakage.
_LEAKAGE = 1e-4
_TRIES = 6


@dataclass(frozen=True)
class LagEstimate:
    """How a channel relates to another."""

    lag: int = 0
    coherence: float = 0.0
    cause: Notice | None = None
    """Why there is no lag."""


def detected(peak: float, a: CellSpectrum, b: CellSpectrum, tries: int) -> bool:
    """Whether a correlation, the best of so many, is too high for chance."""
    chance = float(a.power @ b.power) / a.bins.shape[1]
    return bool(peak**2 > chance * (np.log(tries) + FALSE_ALARM_LOG))


def has_rival(size: NDArray[np.floating]) -> bool:
    """Whether a correlation has a second peak, nearly as high, beyond the first dip."""
    peak = size.max()
    (high,) = np.nonzero(size > _RIVAL_PEAK * peak)
    return bool(size[high[0] : high[-1] + 1].min() < peak / 2)


def _link(
    channel: CellSpectrum, pivot: CellSpectrum, limit: int | None = None, shift: int = 0
) -> LagEstimate:
    """`limit` bounds the lag plus `shift`, which is the channel's delay against the reference."""
    size = np.abs(fft.ifft((channel.bins * pivot.bins.conj()).ravel(), norm="forward"))
    size = fft.fftshift(size)
    zero, highest = len(size) // 2, int(size.argmax())
    if not detected(size[highest], channel, pivot, len(size)):
        return LagEstimate(cause=TONE if channel.line_share > 0.1 else UNRELATED)
    if limit is not None:
        allowed = size * (np.abs(np.arange(len(size)) - zero + shift) <= limit)
        # What is left within the limit may be a mere echo or sidelobe of the real peak.
        if allowed.max() < _RIVAL_PEAK * size[highest]:
            return LagEstimate(cause=beyond_limit(highest - zero + shift, limit))
        size = allowed
    if has_rival(size):
        return LagEstimate(cause=REPEATS)
    at = int(size.argmax())
    return LagEstimate(
        at - zero, float(size[at]) / np.sqrt(channel.power.sum() * pivot.power.sum())
    )


def find_lags(
    spectra: dict[int, CellSpectrum],
    reference: int | None,
    limit: int | None,
    starts: Mapping[int, int],
    pool: Executor,
) -> tuple[int, dict[int, LagEstimate]]:
    """A strong channel of the largest set that shares a signal, and every channel's link to it.

    Each channel's samples begin at its index in `starts`. `limit` bounds the delays against
    `reference`, or if that is not in the set, against the channel that takes its place. The work
    grows linearly, as only a few channels are ever tried against all the others.
    """
    tones = {k: LagEstimate(cause=TONE) for k, s in spectra.items() if s.line_share > 1 - _LEAKAGE}
    usable = [k for k in spectra if k not in tones]

    def links_to(pivot: int, channels: list[int], base: int) -> dict[int, LagEstimate]:
        others = [k for k in channels if k != pivot]
        made = pool.map(
            lambda k: _link(spectra[k], spectra[pivot], limit, starts[k] - base), others
        )
        return dict(zip(others, made, strict=True))

    def found(links: dict[int, LagEstimate]) -> list[int]:
        return [k for k, link in links.items() if link.cause is None]

    pivot, links = -1, dict[int, LagEstimate]()
    untried = sorted(spread_out(usable), key=lambda k: k != reference)
    for attempt in range(_TRIES):
        if not untried or 2 * (len(found(links)) + 1) > len(usable) > 0 < attempt:
            break
        candidate = untried.pop(0)
        tried = links_to(candidate, usable, starts[candidate])
        untried = [k for k in untried if k not in found(tried)]
        if pivot < 0 or _rank(tried) > _rank(links):
            pivot, links = candidate, tried
    if not found(links):
        if usable:
            alone = TONE if spectra[pivot].line_share > 0.1 else UNRELATED
            causes = [link.cause for link in links.values()]
            related = [cause for cause in causes if cause not in (TONE, UNRELATED)]
            links[pivot] = LagEstimate(
                cause=REPEATS if REPEATS in causes else ALONE if related else alone
            )
        return pivot, links | tones

    best, *others = sorted(found(links), key=lambda k: -links[k].coherence)
    links[pivot] = LagEstimate(0, 1.0)
    if (
        not others
        or _link(spectra[others[0]], spectra[best]).coherence > links[others[0]].coherence
    ):
        # The first pivot is the weaker, so it may have missed other weak channels.
        missed = [k for k, link in links.items() if link.cause]
        again = links_to(best, missed, starts[pivot] - links[best].lag)
        links = {k: replace(link, lag=link.lag - links[best].lag) for k, link in links.items()}
        pivot, links = best, links | again
    return pivot, links | tones


def _rank(links: dict[int, LagEstimate]) -> tuple[int, int]:
    causes = [link.cause for link in links.values()]
    return causes.count(None), len(causes) - causes.count(UNRELATED) - causes.count(TONE)


def hidden_relation(channel: Iq, pivot: Iq) -> Notice | None:
    """The cause, if two channels that do not correlate hold the same signal after all."""
    link = _link(spectrum(envelope(channel), True), spectrum(envelope(pivot), True))
    if link.cause:
        return None
    ours = np.roll(spectrum(channel, False).waveform(), -link.lag)
    theirs = spectrum(pivot, False).waveform()
    for cause, product in ((OFF_FREQUENCY, ours * theirs.conj()), (INVERTED, ours * theirs)):
        power = np.abs(fft.fft(product)) ** 2
        if cause is OFF_FREQUENCY and power[0] > power.max() / 2:
            return None  # a plain offset, of more than half the samples
        # Against its neighbours, since the product of narrow bands is itself narrow.
        around = np.roll(power, 64 - int(power.argmax()))[:129]
        if power.max() > 2 * (np.log(len(power)) + FALSE_ALARM_LOG) * np.median(around):
            return cause
    return None
