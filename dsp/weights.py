"""What every method ends in: a delay and a complex weight for each channel."""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Complexes, Floats


@dataclass(frozen=True, eq=False)
class Weights:
    """y(t) = Σ weight · x(t − delay_s) · exp(−j2π · fc · delay_s). Both arrays are (channel,).

    The delay is one of the radio signal, so the same `Weights` hold at any tuning fc.
    The weights multiply the samples as they are, without a conjugate.
    """

    delay_s: Floats
    weight: Complexes

    def at(self, frequency_hz: float) -> Complexes:
        """The factor that each channel applies to a wave of this sky frequency."""
        turns = (frequency_hz * self.delay_s) % 1.0
        return np.asarray(self.weight * np.exp(-2j * np.pi * turns))
