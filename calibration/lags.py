"""Whole-sample offsets: which channels share a signal, and where it lies in each."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from calibration.spectrum import Spectrum

UNRELATED = (
    "no signal in common with the others. Check its feed, its cable and the noise source; "
    "if it is weak or far offset, take more samples."
)
TONE = "only a tone or a very narrow band, which cannot give a delay. Use wideband noise."
REPEATS = (
    "several delays fit, as the signal repeats or samples were lost. Use noise, or limit the "
    "search to half a period with --max-delay."
)

# Unrelated noise passes the threshold about once in e^16, or 10^7, tries.
_FALSE_ALARM_LOG = 16
_RIVAL_PEAK = 0.8
# Below this share of the power, what is left beside a line may be the line's own leakage.
_LEAKAGE = 1e-4
_TRIES = 6


@dataclass(frozen=True)
class Link:
    """How a channel relates to another."""

    lag: int = 0
    coherence: float = 0.0
    cause: str | None = None
    """Why there is no lag."""


def detected(peak: float, a: Spectrum, b: Spectrum, tries: int) -> bool:
    """Whether a correlation, the best of so many, is too high for chance."""
    chance = float(a.power @ b.power) / a.bins.shape[1]
    return bool(peak**2 > chance * (np.log(tries) + _FALSE_ALARM_LOG))


def _link(channel: Spectrum, pivot: Spectrum, max_delay: int | None) -> Link:
    size = np.abs(fft.ifft((channel.bins * pivot.bins.conj()).ravel(), norm="forward"))
    size = fft.fftshift(size)
    zero = len(size) // 2
    if max_delay is not None and max_delay < zero:
        size, zero = size[zero - max_delay : zero + max_delay + 1], max_delay
    at = int(size.argmax())
    peak = float(size[at])
    if not detected(peak, channel, pivot, channel.bins.size):
        return Link(cause=TONE if channel.line_share > 0.1 else UNRELATED)
    # A rival is a peak beyond the first dip on either side.
    (high,) = np.nonzero(size > _RIVAL_PEAK * peak)
    if size[high[0] : high[-1] + 1].min() < peak / 2:
        return Link(cause=REPEATS)
    return Link(at - zero, peak / np.sqrt(channel.power.sum() * pivot.power.sum()))


def find_lags(
    spectra: dict[int, Spectrum], max_delay: int | None, pool: Executor
) -> tuple[int, dict[int, Link]]:
    """A strong channel of the largest set that shares a signal, and every channel's link to it.

    The work grows linearly, as only a few channels are ever tried against all the others.
    """
    tones = {k: Link(cause=TONE) for k, s in spectra.items() if s.line_share > 1 - _LEAKAGE}
    usable = [k for k in spectra if k not in tones]

    def links_to(pivot: int, channels: list[int]) -> dict[int, Link]:
        others = [k for k in channels if k != pivot]
        made = pool.map(lambda k: _link(spectra[k], spectra[pivot], max_delay), others)
        return dict(zip(others, made, strict=True))

    def found(links: dict[int, Link]) -> list[int]:
        return [k for k, link in links.items() if link.cause is None]

    pivot, links = -1, dict[int, Link]()
    untried = list(usable)
    for attempt in range(_TRIES):
        if not untried or 2 * (len(found(links)) + 1) > len(usable) > 0 < attempt:
            break
        # Faults come in runs, a device or a lens at a time, so the tries are spread out.
        candidate = untried.pop(int(attempt * 0.618 % 1 * len(untried)))
        tried = links_to(candidate, usable)
        untried = [k for k in untried if k not in found(tried)]
        if pivot < 0 or _rank(tried) > _rank(links):
            pivot, links = candidate, tried
    if not found(links):
        if usable:
            alone = TONE if spectra[pivot].line_share > 0.1 else UNRELATED
            repeats = any(link.cause == REPEATS for link in links.values())
            links[pivot] = Link(cause=REPEATS if repeats else alone)
        return pivot, links | tones

    best, *others = sorted(found(links), key=lambda k: -links[k].coherence)
    links[pivot] = Link(0, 1.0)
    if not others or (
        _link(spectra[others[0]], spectra[best], None).coherence > links[others[0]].coherence
    ):
        # The first pivot is the weaker, so it may have missed other weak channels.
        missed = [k for k, link in links.items() if link.cause]
        links = {k: replace(link, lag=link.lag - links[best].lag) for k, link in links.items()}
        pivot, links = best, links | links_to(best, missed)
    return pivot, links | tones


def _rank(links: dict[int, Link]) -> tuple[int, int]:
    causes = [link.cause for link in links.values()]
    return causes.count(None), causes.count(REPEATS)
