"""Calibrated weights and delay filters for one centre frequency and sample rate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dsp.beamformer import make_kernel
from dsp.branches import USABLE_BAND
from dsp.decimator import MAX_DECIMATION
from dsp.errors import InputError
from dsp.kernel import Kernel
from dsp.weights import Weights
from hardware.source import Mark, Tuning
from receiver.beams.weights import beam_weights
from receiver.station.beam import Beam
from receiver.station.setup import Setup

Update = tuple[Weights, Mark]
"""New weights for a beam, and the flags that its samples get while they hold."""


@dataclass(frozen=True, eq=False)
class Plan:
    setup: Setup
    tuning: Tuning
    weights: tuple[Weights, ...]
    """For each beam, before the calibration is folded in."""
    flags: tuple[Mark, ...]
    """For each beam, the flags that all its samples get, however good the feeds are."""
    kernel: Kernel
    epoch: int | None = 0
    """Blocks of any other epoch are out of sync under this plan's calibration."""
    trouble: str | None = None
    """Why the calibration or the beams do not suit this tuning, with the remedy."""

    @property
    def beams(self) -> tuple[Beam, ...]:
        return self.setup.station.beam

    @cached_property
    def offsets(self) -> NDArray[np.int64]:
        """The whole samples by which each channel is delayed before the kernel."""
        return self.setup.corrections(self.tuning)[0]

    def updated(self, updates: Mapping[Beam, Update]) -> "Plan":
        """This plan with other weights for some beams."""
        own = zip(self.beams, self.weights, self.flags, strict=True)
        weights, flags = zip(*(updates.get(beam, (w, f)) for beam, w, f in own), strict=True)
        kernel = _kernel(self.setup, self.tuning, weights)
        return replace(self, weights=weights, flags=flags, kernel=kernel)


def _outside_band(beam: Beam, tuning: Tuning, real: bool) -> tuple[str, str] | None:
    """The key that puts a beam outside the band, and the remedy."""
    frequency_hz, usable_hz = beam.frequency_at(tuning), USABLE_BAND * tuning.sample_rate_hz
    low_hz = max(tuning.center_hz - (0 if real else usable_hz), 0)
    high_hz = tuning.center_hz + usable_hz
    band = f"the usable band, {low_hz:,.12g} to {high_hz:,.12g} Hz"
    slack_hz = 1e-9 * usable_hz
    if frequency_hz <= 0:
        return "frequency_hz", f"missing, and the centre is 0 Hz. Give a frequency in {band}"
    room_hz = min(frequency_hz - low_hz, high_hz - frequency_hz) + slack_hz
    if room_hz < 0:
        return "frequency_hz", f"{frequency_hz:,.12g} Hz is outside {band}. Move it, or retune"
    if beam.bandwidth_hz is not None and beam.bandwidth_hz > 2 * room_hz:
        return "bandwidth_hz", f"it reaches outside {band}. Give at most {2 * room_hz:,.8g}"
    least_hz = 2 * usable_hz / MAX_DECIMATION
    if beam.bandwidth_hz is not None and beam.bandwidth_hz < least_hz:
        return "bandwidth_hz", f"below the limit at this sample rate. Give at least {least_hz:g}"
    return None


def _kernel(setup: Setup, tuning: Tuning, weights: Sequence[Weights]) -> Kernel:
    _, delay_samples, factor = setup.corrections(tuning)
    equalisers = setup.calibration.equalisers(tuning) if setup.calibration else None
    try:
        return make_kernel(
            weights, tuning.center_hz, tuning.sample_rate_hz, (delay_samples, factor), equalisers
        )
    except InputError as error:
        raise setup.origin.error(("array", "spacing_m"), str(error)) from None


def make_plan(setup: Setup, tuning: Tuning, real: bool = False) -> Plan:
    """Check the beams against the band, design them, and fold the calibration into their weights.

    `real` says that the samples have no imaginary part.
    """
    beams = setup.station.beam
    for number, beam in enumerate(beams):
        if fault := _outside_band(beam, tuning, real):
            raise setup.origin.error(("beam", number, fault[0]), fault[1])
    weights = []
    for number, beam in enumerate(beams):
        try:
            weights.append(beam_weights(setup, beam, tuning))
        except InputError as error:
            raise setup.origin.error(("beam", number), str(error)) from None
    # An adaptive beam lets interferers through until it has seen the stream.
    flags = tuple(Mark.SETTLING if beam.method == "adaptive" else Mark.NONE for beam in beams)
    return Plan(setup, tuning, tuple(weights), flags, _kernel(setup, tuning, weights))
