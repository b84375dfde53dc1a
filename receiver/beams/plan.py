"""Calibrated weights and delay filters for one centre frequency and sample rate."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from dsp.errors import InputError
from dsp.kernel.beamformer import make_kernel
from dsp.kernel.branches import USABLE_BAND
from dsp.kernel.decimator import MAX_DECIMATION
from dsp.kernel.delay_and_sum import Kernel
from dsp.notices import Notice
from dsp.weights import Weights
from hardware.source import Mark, Tuning
from receiver.beams.pointing import parked
from receiver.beams.weights import beam_weights, draft_weights
from receiver.station.beam import Beam
from receiver.station.setup import Setup


@dataclass(frozen=True)
class Steering:
    """A beam's state between two changes of settings, as adaptation or tracking has it."""

    weights: Weights | None
    """None keeps those of the prepared plan."""
    flags: Mark
    steer_deg: float
    notices: tuple[Notice, ...] = ()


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
    calibration_fits: bool = True
    """False if the setup's calibration is for another tuning, which leaves it out of sync."""
    notices: tuple[Notice, ...] = ()
    """Why the calibration or a beam cannot be used just now."""

    @property
    def beams(self) -> tuple[Beam, ...]:
        return self.setup.station.beam

    @cached_property
    def offsets(self) -> NDArray[np.int64]:
        """The whole samples by which each channel is delayed before the kernel."""
        return self.setup.corrections(self.tuning)[0]

    def steered(self, steerings: Mapping[Beam, Steering]) -> "Plan":
        """This plan with some beams steered anew."""
        each = [
            steerings.get(beam) or Steering(None, flags, steer_deg)
            for beam, flags, steer_deg in zip(self.beams, self.flags, self.steer_deg, strict=True)
        ]
        weights = tuple(new.weights or own for new, own in zip(each, self.weights, strict=True))
        return replace(
            self,
            weights=weights,
            flags=tuple(new.flags for new in each),
            steer_deg=tuple(new.steer_deg for new in each),
            kernel=_kernel(self.setup, self.tuning, weights),
            notices=sum((new.notices for new in each), self.notices),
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


@lru_cache(4)
def channel_kernel(setup: Setup, tuning: Tuning) -> Kernel:
    """The kernel that only calibrates: each of its outputs is one channel."""
    units = np.eye(setup.geometry.channels, dtype=np.complex128)
    return _kernel(setup, tuning, [Weights(np.zeros(len(unit)), unit) for unit in units])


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
            raise setup.origin.error(("beam", number, fault[0]), fault[1], "outside_band")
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
