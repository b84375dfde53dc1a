"""Flags interference by its spectral kurtosis.

With S₁ the sum of a bin's power over M frames, and S₂ the sum of its square,

    SK = (M + 1) / (M − 1) · (M · S₂ / S₁² − 1)

is 1 on average for Gaussian noise of any level, so a spectral line is not flagged. A steady carrier
lowers it, and a signal that comes and goes raises it. The frames must be independent, as those of
dsp/spectral/channeliser.py are.
"""

import math
from enum import IntEnum
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from dsp.arrays import Floats

FALSE_FLAG_RATE = 0.0027
"""The share of bins of clean noise that are flagged, half of them as each kind."""

Flags = NDArray[np.uint8]
"""An `Interference` value for each bin."""

# M, and the values of SK that noise falls below and above at half that rate each. The distribution
# is too skewed for ±3σ, and has no closed form. benchmarks/kurtosis.py makes this table.
_FRAMES = 2, 3, 4, 5, 6, 8, 11, 16, 24, 36, 64, 128, 256, 1024
_LOWEST = (
    *(5.218e-06, 0.002279, 0.01513, 0.03849, 0.06533, 0.1172, 0.1794),
    *(0.2536, 0.3337, 0.4082, 0.5103, 0.615, 0.704, 0.8349),
)
_HIGHEST = (
    *(2.992, 3.755, 4.119, 4.233, 4.238, 4.106, 3.861),
    *(3.478, 3.048, 2.639, 2.162, 1.76, 1.493, 1.216),
)


class Interference(IntEnum):
    NONE = 0
    STEADY = 1
    INTERMITTENT = 2


def spectral_kurtosis(power_sum: Floats, square_sum: Floats, frames: int) -> Floats:
    """SK of each bin, from two frames or more. It is NaN where there is no power."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return (frames + 1) / (frames - 1) * (frames * square_sum / power_sum**2 - 1)


@lru_cache(64)
def thresholds(frames: int) -> tuple[float, float]:
    """The lowest and the highest SK that pass for noise.

    √M · ln SK is nearly linear in 1 / √M, and tends to ±6 as SK becomes normal with σ = 2 / √M.
    """
    roots = np.sqrt(_FRAMES[::-1])
    low, high = (
        np.interp(frames**-0.5, np.r_[0, 1 / roots], np.r_[limit, roots * np.log(quantiles)])
        for limit, quantiles in ((-6, _LOWEST[::-1]), (6, _HIGHEST[::-1]))
    )
    return math.exp(low * frames**-0.5), math.exp(high * frames**-0.5)


def classify(power_sum: Floats, square_sum: Floats, frames: int) -> Flags:
    """The flags of one integration. A single frame has no kurtosis, and is never flagged."""
    flags = np.zeros(power_sum.shape, np.uint8)
    if frames >= 2:
        kurtosis = spectral_kurtosis(power_sum, square_sum, frames)
        low, high = thresholds(frames)
        flags[kurtosis < low] = Interference.STEADY
        flags[kurtosis > high] = Interference.INTERMITTENT
    return flags
