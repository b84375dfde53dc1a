"""What a spectrum is divided by, and how many kelvin that stands for."""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Floats, Mask
from dsp.errors import InputError
from dsp.spectral.profiles import fit_baseline
from receiver.procedures.reduce.averaging import Average, average
from receiver.procedures.reduce.scan import Scan

DEFAULT_ORDER = 3
_LEAST_Y = 1.005


@dataclass(frozen=True, eq=False)
class Reference:
    power: Floats
    variance: Floats
    """Relative. A fitted baseline has none to speak of."""


@dataclass(frozen=True, eq=False)
class Loads:
    y_factor: float
    receiver_k: float
    reference_k: Floats
    """The system temperature that the reference stands for, in each bin."""


def _smooth(ratio: Floats, variance: Floats, order: int, excluded: Mask | None = None) -> Floats:
    """A baseline in the logarithm, where a passband's slope in dB is a straight line."""
    if not np.isfinite(ratio).any():
        raise InputError(
            "The runs have no unflagged bin in common. Observe again, or give ‹apply_flags›.",
            code="all_flagged",
        )
    bins = np.arange(len(ratio), dtype=np.float64)
    return np.exp(fit_baseline(bins, np.log(ratio), variance, order, excluded))


def make_reference(
    on: Average, off: Average | None, order: int | None, line: Mask | None
) -> Reference:
    """The off spectrum, or a flat one, times a baseline of this order if there is an order."""
    if off is None:
        power, variance = np.ones_like(on.power), np.zeros_like(on.power)
    else:
        power, variance = off.power, off.variance
    if order is not None:
        power = power * _smooth(on.power / power, on.variance + variance, order, line)
    return Reference(power, variance)


def measure_loads(
    reference: Reference, band: slice, hot: Scan, cold: Scan, hot_k: float, cold_k: float
) -> Loads:
    """The Y-factor method. Only ratios are smoothed, since the passband cancels in them."""
    warm, cool = average(hot, band), average(cold, band)
    inverse_y = _smooth(cool.power / warm.power, cool.variance + warm.variance, DEFAULT_ORDER)
    y_factor = 1 / float(inverse_y.mean())
    if inverse_y.max() > 1 / _LEAST_Y:
        raise InputError(
            f"{hot.file.path} is not stronger than {cold.file.path} across the band (Y = "
            f"{y_factor:.3f}). Check that ‹hot› and ‹cold› are not swapped, that the loads covered "
            "the feeds, and that the gain was the same and not automatic.",
            code="loads_alike",
        )
    receiver_k = (hot_k - y_factor * cold_k) / (y_factor - 1)
    if receiver_k < 0:
        raise InputError(
            f"Y = {y_factor:.3f} is more than loads of {hot_k:g} K and {cold_k:g} K can give. "
            "Give their real temperatures with ‹hot_k› and ‹cold_k›, and use one gain for both.",
            code="loads_too_unlike",
        )
    share = _smooth(reference.power / warm.power, reference.variance + warm.variance, DEFAULT_ORDER)
    return Loads(y_factor, receiver_k, share / (1 - inverse_y) * (hot_k - cold_k))
