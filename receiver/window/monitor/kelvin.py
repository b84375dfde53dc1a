"""The live spectrum's scale in kelvin, from a hot and a cold load (the Y-factor method)."""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Floats
from dsp.notices import Notice, warning

_LEAST_Y = 1.005
_SEGMENTS = 16
_SAME_NOISE_GAIN = 0.02


@dataclass(frozen=True)
class Gains:
    """What the power of a load depends on, besides its temperature."""

    radio_db: tuple[float | None, ...] = ()
    weights: float = 1.0
    """The sum of the beam's squared weights, with the calibration's gains."""
    shape: object = None
    """The beam's method and width, which decide how it adds the noise that its feeds share."""

    def matches(self, other: "Gains") -> bool:
        alike = abs(self.weights - other.weights) <= _SAME_NOISE_GAIN * self.weights
        return alike and (self.radio_db, self.shape) == (other.radio_db, other.shape)


@dataclass(frozen=True, eq=False)
class Load:
    temperature_k: float
    power: Floats
    """The mean in each bin."""
    gains: Gains


def _smooth(ratio: Floats) -> Floats:
    """Medians of parts of the band, joined by lines. The passband cancels in a ratio."""
    parts = np.array_split(np.arange(len(ratio)), _SEGMENTS)
    middles, medians = [part.mean() for part in parts], [np.median(ratio[part]) for part in parts]
    return np.asarray(np.interp(np.arange(len(ratio)), middles, medians))


class KelvinScale:
    def __init__(self, hot: Load, cold: Load, cold_over_hot: Floats) -> None:
        self.gains, self._hot = hot.gains, hot
        hot_k, cold_k = hot.temperature_k, cold.temperature_k
        self._receiver_k = (hot_k * cold_over_hot - cold_k) / (1 - cold_over_hot)
        self.receiver_k = float(np.median(self._receiver_k))
        self.y_factor = 1 / float(np.median(cold_over_hot))
        self._per_kelvin = (hot.power + cold.power) / (hot_k + cold_k + 2 * self._receiver_k)
        self._reference: tuple[Floats, Floats] | None = None
        self.zero_k = self.receiver_k
        """The system temperature at which the latest spectrum reads 0 K."""

    def temperature_k(self, power: Floats, reference: Floats | None) -> Floats:
        """The antenna temperature, or its excess over that of a reference spectrum."""
        if reference is None:
            self.zero_k = self.receiver_k
            return power / self._per_kelvin - self._receiver_k
        # The reference gives the passband here, so the loads' own noise stays out of the line.
        if self._reference is None or self._reference[0] is not reference:
            hot_k = self._hot.temperature_k + self._receiver_k
            self._reference = reference, _smooth(reference / self._hot.power) * hot_k
        self.zero_k = float(self._reference[1].mean())
        return (power / reference - 1) * self._reference[1]


def kelvin_scale(hot: Load, cold: Load) -> KelvinScale | Notice:
    """Or why these loads give none."""
    if not hot.gains.matches(cold.gains):
        text = "The two loads were measured with different gains or beams. Measure both again."
        return warning("loads_differ", text)
    cold_over_hot = _smooth(cold.power / hot.power)
    y_factor = 1 / float(np.median(cold_over_hot))
    if hot.temperature_k <= cold.temperature_k or cold_over_hot.max() > 1 / _LEAST_Y:
        text = (
            f"The hot load is not the warmer and stronger one across the band (Y = {y_factor:.3f})."
            " Check that each load fills the feeds' view, and measure both again."
        )
        return warning("loads_alike", text)
    if y_factor * cold.temperature_k > hot.temperature_k:
        text = (
            f"Y = {y_factor:.3f} is more than loads of {hot.temperature_k:g} K and "
            f"{cold.temperature_k:g} K can give. Check their temperatures, and measure both again."
        )
        return warning("loads_impossible", text)
    return KelvinScale(hot, cold, cold_over_hot)
