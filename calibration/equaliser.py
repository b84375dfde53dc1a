"""The FIR filter that corrects a channel's passband.

It is centred, y[n] = Σ_k h[k] · x[n + K//2 − k] for an odd number K of taps, so it adds no delay.
"""

from collections.abc import Sequence

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.kernel.branches import USABLE_BAND

MAX_TAPS = 65
TOLERANCE_SHARE = 0.35
"""A filter that misses its target by this share of the target's own error adds 0.5 dB to it."""

_LEAST_TOLERANCE = 3e-5
_MOST_GAIN = 10
_EDGE_WEIGHT = 1e-3
_DECIMALS = 7

Band = tuple[float, float]
"""The lowest and the highest frequency, in cycles a sample."""

Equaliser = tuple[tuple[float, float], ...]
"""Each tap's real and imaginary part, as a file holds them. A flat channel has no taps."""


def as_taps(equaliser: Equaliser) -> Complexes:
    """The complex taps. A flat channel has a single tap of 1."""
    return np.array([complex(*tap) for tap in equaliser] or [1], dtype=np.complex128)


def stacked(filters: Sequence[Complexes]) -> Complexes:
    """Centred filters as the rows of one array (filter, tap), padded with zeros at both ends."""
    length = max(map(len, filters))
    return np.array([np.pad(taps, (length - len(taps)) // 2) for taps in filters])


def tap_phasors(cycles: Floats, length: int) -> Complexes:
    """The frequency response of each tap of a centred filter, as (frequency, tap)."""
    return np.exp(-2j * np.pi * np.multiply.outer(cycles, np.arange(length) - length // 2))


def frequency_response(taps: Complexes, cycles: Floats) -> Complexes:
    """The response (..., frequency) of filters (..., tap) at frequencies in cycles a sample."""
    return taps @ tap_phasors(cycles, taps.shape[-1]).T


def design(
    cycles: Floats, targets: Complexes, tolerances: Floats
) -> tuple[list[Equaliser], Floats]:
    """For each target response (filter, frequency), the shortest filter within its tolerance.

    Also returns the RMS error of each in the usable band, which is larger where the longest
    filter does not reach the tolerance, or the target is more than 20 dB of gain.
    """
    usable = np.abs(cycles) <= USABLE_BAND
    # From the centre outward, so that the leading columns of one factorisation serve every length.
    order = np.argsort(np.abs(np.arange(MAX_TAPS) - MAX_TAPS // 2), kind="stable")
    phasors = tap_phasors(cycles, MAX_TAPS)[:, order]
    weighted = phasors.conj().T * np.where(usable, 1, _EDGE_WEIGHT) / np.count_nonzero(usable)
    gram, lengths = weighted @ phasors, np.arange(1, MAX_TAPS + 1, 2)
    filters, errors = [], []
    for target, tolerance in zip(targets, np.maximum(tolerances, _LEAST_TOLERANCE), strict=True):
        wanted = target * np.minimum(_MOST_GAIN / np.abs(target), 1)
        # The ridge keeps the response near 1 at the frequencies where no target is given.
        ridge = (tolerance / (2 * deviation(wanted) + 5 * tolerance)) ** 2
        while True:
            whiten = np.linalg.inv(np.linalg.cholesky(gram + ridge * np.eye(MAX_TAPS)))
            terms = whiten.conj().T * (whiten @ (weighted @ (wanted - 1)))
            candidates = np.cumsum(terms, axis=1)[:, lengths - 1]
            misses = (1 + phasors[usable] @ candidates) / target[usable, None] - 1
            error = np.sqrt(np.mean(np.abs(misses) ** 2, axis=0))
            best = int(np.argmax(error <= max(tolerance, 1.1 * error.min())))
            # This norm is the RMS gain over the whole band, with which the filter raises noise.
            if np.linalg.norm(candidates[:, best]) < _MOST_GAIN / 2:
                break
            ridge *= 10
        taps = np.empty(MAX_TAPS, dtype=np.complex128)
        taps[order] = candidates[:, best]
        taps[MAX_TAPS // 2] += 1
        taps = taps[MAX_TAPS // 2 - best :][: lengths[best]].round(_DECIMALS) + 0.0
        filters.append(tuple((tap.real, tap.imag) for tap in taps.tolist()))
        errors.append(error[best])
    return filters, np.array(errors)


def grid(*bands: Band | None) -> Floats:
    """Frequencies across the part of the usable band that lies within all of `bands`."""
    lows, highs = zip((-USABLE_BAND, USABLE_BAND), *filter(None, bands), strict=True)
    return np.linspace(max(lows), max(min(highs), max(lows)), 4 * MAX_TAPS)


def quotient(cycles: Floats, above: Sequence[Equaliser], below: Sequence[Equaliser]) -> Complexes:
    """The product of the responses of some filters over that of others."""
    responses = [frequency_response(as_taps(each), cycles) for each in (*above, *below)]
    return np.asarray(np.prod(responses[: len(above)], 0) / np.prod(responses[len(above) :], 0))


def deviation(response: Complexes) -> float:
    """How far a response is from 1, as an RMS."""
    return float(np.sqrt(np.mean(np.abs(response - 1) ** 2)))


def realise(cycles: Floats, response: Complexes, error: float, doubt: float) -> Equaliser:
    """A filter for a response with an RMS `error`, or none if the response is 1 within `doubt`."""
    if deviation(response) <= doubt:
        return ()
    return design(cycles, response[None], np.array([TOLERANCE_SHARE * error]))[0][0]
