"""Decides from the spectrometer's flags which values to leave out."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from dsp.arrays import Mask
from dsp.spectral.kurtosis import FALSE_FLAG_RATE, Flags, Interference

_GAP_BINS = 6
_SUBBANDS = 8


def _beyond_chance(flagged: NDArray[np.int64], trials: int, chance: float) -> Mask:
    """Whether noise would get so many flags of one kind with less than this probability."""
    tail = special.bdtrc(np.maximum(flagged - 1, 0), trials, FALSE_FLAG_RATE / 2)
    return np.asarray((flagged > 0) & (tail < chance))


def carrier_bins(steady_counts: NDArray[np.int64], rows: int) -> Mask:
    """The bins that hold a carrier. A weak one is flagged in some rows, but present in all."""
    return _beyond_chance(steady_counts, rows, 1e-7)


def excluded(flags: Flags, carriers: Mask) -> Mask:
    """The values to leave out, as (row, bin).

    Weak interference is flagged only here and there. So short gaps between flags are closed, the
    neighbours of a flag go with it, and a burst that shows across the band takes its whole row.
    """
    near = ndimage.maximum_filter1d((flags != 0) | carriers, _GAP_BINS + 3, axis=1)
    mask = ndimage.minimum_filter1d(near, _GAP_BINS + 1, axis=1)
    if flags.shape[1] >= _SUBBANDS:
        parts = np.array_split(flags == Interference.INTERMITTENT, _SUBBANDS, axis=1)
        disturbed = [_beyond_chance(part.sum(axis=1), part.shape[1], 0.02) for part in parts]
        mask[np.sum(disturbed, axis=0) > _SUBBANDS // 2] = True
    return np.asarray(mask)
