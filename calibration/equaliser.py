"""The FIR filter that corrects a channel's passband.

It is centred, y[n] = Σ_k h[k] · x[n + K//2 − k] for an odd number K of taps, so it adds no delay.
"""

from collections.abc import Sequence

import numpy as np

from dsp.arrays import Complexes, Floats

MAX_TAPS = 65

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
