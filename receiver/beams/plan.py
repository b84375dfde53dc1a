"""Calibrated weights and delay filters for one centre frequency and sample rate."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dsp.errors import InputError
from dsp.kernel.beamformer import make_kernel
from dsp.kernel.branches import USABLE_BAND
from dsp.kernel.decimator import MAX_DECIMATION
from dsp.kernel.delay_and_sum import Kernel
from dsp.weights import Weights
from hardware.source import Block, Mark, Tuning
from receiver.beams.pointing import parked
from receiver.beams.weights import beam_weights, draft_weights
from receiver.station.beam import Beam
from receiver.station.setup import Setup

EVERY_EPOCH = -1
"""The epoch of a replay's plans, since the capture's own flags tell what is out of sync."""


@dataclass(frozen=True)
class Steering:
    """A beam's state between two changes of settings, as adaptation or tracking has it."""

    weights: Weights | None
    """None keeps those of the prepared plan."""
    flags: Mark
    steer_deg: float


@dataclass(frozen=True, eq=False)
class Plan:
    setup: Setup
    tuning: Tuning
    weights: tuple[Weights, ...]
    """For each beam, before the calibration is folded in."""
    flags: tuple[Mark, ...]
    """For each beam, the flags that all its samples get, however good the feeds are."""
    steer_deg: tuple[float, ...]
    """For each beam, its azimuth: that of the target, if it tracks one."""
    kernel: Kernel
    epoch: int | None = 0
    """Blocks of any other epoch are out of sync under this plan's calibration."""
    trouble: str | None = None
    """Why the calibration or the beams do not suit this tuning, with the remedy."""

    @property
    def beams(self) -> tuple[Beam, ...]:
        return self.setup.station.beam

    def in_sync(self, block: Block) -> bool:
        return self.epoch in (block.epoch, EVERY_EPOCH)

    @cached_property
    def offsets(self) -> NDArray[np.int64]:
        """The whole samples by which each channel is delayed before the kernel."""
        return self.setup.corrections(self.tuning)[0]

    def steered(self, steerings: Mapping[Beam, Steering]) -> "Plan":
        """This plan with some beams steered anew."""
        weights, flags, steer_deg = list(self.weights), list(self.flags), list(self.steer_deg)
        for number, beam in enumerate(self.beams):
            if steering := steerings.get(beam):
                weights[number] = steering.weights or weights[number]
                flags[number], steer_deg[number] = steering.flags, steering.steer_deg
        kernel = _kernel(self.setup, self.tuning, weights)
        return replace(
            self, weights=(*weights,), flags=(*flags,), steer_deg=(*steer_deg,), kernel=kernel
        )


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
        raise setup.origin.error(("array", "spacing_m"), error) from None


def make_plan(
    setup: Setup, tuning: Tuning, real: bool = False, drafts: Container[str] = ()
) -> Plan:
    """Check the beams against the band, design them, and fold the calibration into their weights.

    `real` says that the samples have no imaginary part. The beams named in `drafts` are not
    designed, but get approximate weights at once, and are flagged.
    """
    beams = [parked(setup, beam) for beam in setup.station.beam]
    for number, beam in enumerate(beams):
        if fault := _outside_band(beam, tuning, real):
            raise setup.origin.error(("beam", number, fault[0]), fault[1])
    weights = []
    for number, beam in enumerate(beams):
        try:
            weights.append(
                (draft_weights if beam.name in drafts else beam_weights)(setup, beam, tuning)
            )
        except InputError as error:
            raise setup.origin.error(("beam", number), error) from None
    # An adaptive beam lets interferers through until it has seen the stream.
    unsettled = (beam.method == "adaptive" or beam.name in drafts for beam in beams)
    flags = tuple(Mark.SETTLING if flagged else Mark.NONE for flagged in unsettled)
    steer_deg = tuple(beam.steer_deg for beam in beams)
    return Plan(setup, tuning, tuple(weights), flags, steer_deg, _kernel(setup, tuning, weights))
