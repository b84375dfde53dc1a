"""Faults that show in one channel's samples alone."""

import numpy as np

from dsp.arrays import Iq

SILENT = "no signal, as its samples do not change. Check its radio and its cable."
NOT_FINITE = "some samples are not finite numbers. Check the capture's format."
CLIPPED = "clipped. Lower its gain, or attenuate the signal."

# Clipping a share of Gaussian values lowers the gain by that share: here 0.009 dB.
_CLIPPED_SHARE = 1e-3


def fault(samples: Iq) -> str | None:
    """Why this channel cannot be measured, with the remedy."""
    piled = 0
    varies = False
    # I and Q have rails of their own once a radio has taken out its DC offset.
    for values in (samples.real.copy(), samples.imag.copy()):
        high, low = values.max(), values.min()
        if not (np.isfinite(high) and np.isfinite(low)):
            return NOT_FINITE
        if span := float(high) - float(low):
            varies = True
            piled += _pile(values, high, span) + _pile(-values, -low, span)
    if not varies:
        return SILENT
    return CLIPPED if piled > max(4, _CLIPPED_SHARE * 2 * len(samples)) else None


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
    return count if count > 1.5 * near else 0
