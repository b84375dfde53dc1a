"""Faults that show in the raw samples, before any channels are correlated."""

from collections.abc import Iterable

import numpy as np

from calibration.causes import CLIPPED, NOT_FINITE, SILENT
from dsp.arrays import Iq
from dsp.notices import Notice

# Clipping a share of Gaussian values lowers the gain by that share: here 0.009 dB.
_CLIPPED_SHARE = 1e-3
_INVALID_SHARE = 0.1


def fault(samples: Iq) -> Notice | None:
    """Why this channel cannot be measured, with the remedy."""
    valid = np.isfinite(samples)
    if not valid.all():
        if valid.mean() < 1 - _INVALID_SHARE:
            return NOT_FINITE
        samples = samples[valid]
    piled = count = 0
    # I and Q have rails of their own once a radio has taken out its DC offset.
    for values in (samples.real.copy(), samples.imag.copy()):
        high, low = values.max(), values.min()
        if span := float(high) - float(low):
            count += len(values)
            piled += _pile(values, high, span) + _pile(-values, -low, span)
    if not count:
        return SILENT
    return CLIPPED if piled > max(4, _CLIPPED_SHARE * count) else None


def _pile(values: np.ndarray, top: float, span: float) -> int:
    """How many values sit at the top, if far more do than just below it.

    A capture need not say where its full scale is, and a coarse converter also has many values
    at its highest level, but fewer than at the next.
    """
    count = int(np.count_nonzero(values == top))
    if count < 3:
        return 0
    below = values[values < top]
    near = np.count_nonzero(below >= min(below.max(), top - span / 500))
    return count if count > 1.5 * near + 2 * near**0.5 else 0


def identical_channels(samples: Iq, channels: Iterable[int] | None = None) -> list[tuple[int, ...]]:
    """The sets of channels that have the very same `samples` (channel, sample).

    Each receiver adds noise of its own, so these are one connector's signal delivered twice.
    Channels whose samples never change are left out.
    """
    alike: dict[int, list[int]] = {}
    for k in range(len(samples)) if channels is None else channels:
        if (samples[k] != samples[k, 0]).any():
            alike.setdefault(hash(samples[k].tobytes()), []).append(k)
    return [tuple(members) for members in alike.values() if len(members) > 1]
