"""Separates a line from the passband, given spectra at two tunings.

The passband stays in its bins when the tuning rises by k bins, and the line s moves. In logarithms,

    D(i) = ln A(i) − ln B(i) = s(i) − s(i + k) + offset(i)

where the offset is a straight line. Bins that lie k apart form a chain, along which D gives s but
for a constant. Those of the chain's bins that hold no line give that, so the copies may overlap.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dsp.arrays import Floats, Mask
from dsp.spectral.channeliser import WIDE_NOISE

_SIGMAS = 3.5
_WEAK_SIGMAS = 45.0


@dataclass(frozen=True, eq=False)
class Copies:
    """Logarithms, against the bins."""

    offset: Floats
    first: Floats
    """The line as A holds it. It is exactly 0 where there is none."""
    second: Floats
    free_share: float
    """Of the bins, in which neither holds a line."""
    both_signs: bool
    """D has a dip as well as a peak, so both spectra hold the line."""


def _chains(difference: Floats, throw: int) -> Floats:
    """s as (member, chain), with 0 for each chain's first member and NaN beyond its last."""
    padded = np.r_[np.zeros(throw), -difference, np.full(-len(difference) % throw, np.nan)]
    return np.cumsum(padded.reshape(-1, throw), axis=0)


def _levelled(chains: Floats, free: Mask) -> Floats:
    return np.asarray(chains - np.where(free, chains, 0).sum(axis=0) / free.sum(axis=0))


def _free_members(smooth: Floats, limit: float, margin: int) -> Mask:
    """Those that hold no line: at least one in each chain.

    A line in emission and one in absorption can give the same D. The narrower one is taken.
    """
    choices = []
    for signed in (smooth, -smooth):
        height = signed - np.nanmin(signed, axis=0)
        line = ndimage.maximum_filter1d((height > limit).ravel(), 2 * margin + 1)
        choices.append(~line.reshape(height.shape) & np.isfinite(height) | (height == 0))
    emission, absorption = choices
    return np.asarray(absorption if absorption.sum() > emission.sum() + margin else emission)


def separate(difference: Floats, variance: Floats, throw: int) -> Copies:
    """`difference` is D, with NaN in bins that are left out, and `throw` is k, which is not 0."""
    if throw < 0:
        flipped = separate(difference[::-1], variance[::-1], -throw)
        parts = flipped.offset[::-1], flipped.first[::-1], flipped.second[::-1]
        return Copies(*parts, flipped.free_share, flipped.both_signs)
    bins, good = len(difference), np.isfinite(difference)
    x, size = np.arange(bins), 1 + 2 * (bins // 80)
    whole = np.interp(x, x[good], difference[good])
    smooth = ndimage.uniform_filter1d(whole, size)
    # The passband of real radios never repeats to better than about 0.1%.
    sigma = max(float(np.sqrt(WIDE_NOISE * np.nanmedian(variance) / size)), 1e-3)
    # The mean is right if both copies are whole, and the median if they are narrow.
    guesses = np.r_[whole.mean(), np.median(smooth), np.quantile(smooth, np.linspace(0.1, 0.9, 17))]
    votes = (np.abs(smooth - guesses[:, None]) < 2 * sigma).sum(axis=1) * np.r_[1.3, np.ones(18)]
    offset = np.full(bins, guesses[votes.argmax()])
    limit = _SIGMAS * sigma * (-(-bins // throw)) ** 0.5
    for _ in range(4):
        free = _free_members(_chains(smooth - offset, throw), limit, size)
        if np.ptp(smooth) < _WEAK_SIGMAS * sigma:  # much of such a line shows only if smoothed more
            wide = _chains(ndimage.uniform_filter1d(whole - offset, 5 * size), throw)
            both = free & _free_members(wide, limit / 5**0.5, size)
            free = np.where(both.any(axis=0), both, free)
        clear = free.ravel()[:bins] & free.ravel()[throw : throw + bins] & good
        if clear.sum() > bins / 20:
            order = int(x[clear].std() > bins / 5)
            offset = np.polyval(np.polyfit(x[clear], difference[clear], order), x)
    line = np.where(free, 0, _levelled(_chains(whole - offset, throw), free)).ravel()
    rest = smooth - offset
    both_signs = min(rest.max(), -rest.min()) > max(4.5 * sigma, np.abs(rest).max() / 4)
    return Copies(offset, line[:bins], line[throw:][:bins], float(clear.mean()), bool(both_signs))
