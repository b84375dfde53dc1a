"""A setup made ready for the kernel at one tuning."""

from collections.abc import Mapping
from dataclasses import dataclass

from dsp.beamformer import make_kernel
from dsp.branches import USABLE_BAND
from dsp.decimator import MAX_DECIMATION
from dsp.errors import InputError
from dsp.kernel import Kernel
from dsp.weights import Weights
from hardware.source import Tuning
from receiver.beams.weights import beam_weights
from receiver.station.beam import Beam
from receiver.station.setup import Setup


@dataclass(frozen=True, eq=False)
class Plan:
    setup: Setup
    tuning: Tuning
    weights: tuple[Weights, ...]
    """For each beam, before the calibration is folded in."""
    kernel: Kernel
    unadapted: tuple[Beam, ...]
    """The adaptive beams that have yet to see the stream, and so let interferers through."""

    @property
    def beams(self) -> tuple[Beam, ...]:
        return self.setup.station.beam


def _misfit(beam: Beam, tuning: Tuning, real: bool) -> tuple[str, str] | None:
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


def make_plan(
    setup: Setup, tuning: Tuning, real: bool = False, adapted: Mapping[Beam, Weights] | None = None
) -> Plan:
    """Check the beams against the band, and fold the calibration into their weights.

    `real` says that the samples have no imaginary part. `adapted` overrides some beams' weights.
    """
    for number, beam in enumerate(setup.station.beam):
        if misfit := _misfit(beam, tuning, real):
            raise setup.origin.error(("beam", number, misfit[0]), misfit[1])
    weights = []
    for number, beam in enumerate(setup.station.beam):
        try:
            weights.append((adapted or {}).get(beam) or beam_weights(setup, beam, tuning))
        except InputError as error:
            raise setup.origin.error(("beam", number), str(error)) from None
    corrections = setup.calibration.corrections(tuning) if setup.calibration else None
    try:
        kernel = make_kernel(weights, tuning.center_hz, tuning.sample_rate_hz, corrections)
    except InputError as error:
        raise setup.origin.error(("array", "spacing_m"), str(error)) from None
    unadapted = (
        b for b in setup.station.beam if b.method == "adaptive" and b not in (adapted or {})
    )
    return Plan(setup, tuning, tuple(weights), kernel, tuple(unadapted))
