"""What a scene's waves leave in each channel, from the geometry alone."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from dsp.arrays import Complexes, Floats, Iq
from dsp.decimator import oscillator
from dsp.errors import InputError
from dsp.geometry import SPEED_OF_LIGHT_M_S, Geometry
from dsp.lens import Lens
from hardware.simulator import envelopes
from hardware.simulator.frontend import STEP, add_wave
from hardware.simulator.scene import Emitter
from hardware.source import Tuning

_NARROWEST_NOISE = 1e-4
_SHORTEST_PULSE_SAMPLES = 4


@dataclass(frozen=True, eq=False)
class Wave:
    """One signal, before it meets the array."""

    envelope: envelopes.Envelope
    amplitude: float
    frequency_hz: float
    bandwidth_hz: float

    def fits(self, tuning: Tuning) -> bool:
        edge_hz = abs(self.frequency_hz - tuning.center_hz) + self.bandwidth_hz / 2
        return edge_hz <= tuning.sample_rate_hz / 2


def make_wave(emitter: Emitter, tuning: Tuning, seed: tuple[int, ...]) -> Wave:
    rate_hz = tuning.sample_rate_hz
    envelope: envelopes.Envelope = envelopes.tone
    bandwidth_hz = 0.0
    if emitter.kind == "noise":
        bandwidth_hz = emitter.bandwidth_hz or 0.8 * rate_hz
        if bandwidth_hz < _NARROWEST_NOISE * rate_hz:
            raise InputError(
                f"bandwidth_hz is below the limit of {_NARROWEST_NOISE * rate_hz:g} Hz at this "
                'sample rate. Widen it, or use kind = "tone"'
            )
        envelope = envelopes.noise(bandwidth_hz / rate_hz, seed)
    elif emitter.period_s and emitter.width_s:
        if emitter.width_s * rate_hz < _SHORTEST_PULSE_SAMPLES:
            raise InputError(
                f"so short a pulse would alias. Make width_s at least "
                f"{_SHORTEST_PULSE_SAMPLES / rate_hz:g}"
            )
        bandwidth_hz = 2.4 / emitter.width_s  # down to −90 dB
        envelope = envelopes.pulses(emitter.period_s * rate_hz, emitter.width_s * rate_hz)
    frequency_hz = tuning.center_hz if emitter.frequency_hz is None else emitter.frequency_hz
    return Wave(envelope, 10 ** (emitter.level_dbfs / 20), frequency_hz, bandwidth_hz)


def azimuth_deg(emitter: Emitter, time_s: Floats) -> Floats:
    """Where the emitter is at these times."""
    if emitter.sweep_to_deg is None:
        return np.full(len(time_s), emitter.azimuth_deg)
    way = 1 - np.abs(time_s / emitter.sweep_s % 2 - 1)
    return np.asarray(emitter.azimuth_deg + way * (emitter.sweep_to_deg - emitter.azimuth_deg))


def arrival(
    geometry: Geometry, lens: Lens, azimuths_deg: Floats, frequency_hz: float
) -> tuple[Complexes, Floats]:
    """Each channel's voltage (step, channel), and its lateness in seconds at the middle step.

    The wavefront travels along (sin θ, −cos θ), and passes A1 at the origin at time 0.
    """
    distinct_deg, step = np.unique(azimuths_deg, return_inverse=True)
    path_m = np.sin(np.radians(distinct_deg))[:, None] * np.cumsum([0.0, *geometry.spacing_m])
    phasor = np.exp(-2j * np.pi * path_m * frequency_hz / SPEED_OF_LIGHT_M_S)
    voltage = lens.voltages(geometry, distinct_deg, frequency_hz)
    voltage = voltage * np.repeat(phasor, geometry.feeds, axis=1)
    late_s = np.repeat(path_m[step[len(step) // 2]], geometry.feeds) / SPEED_OF_LIGHT_M_S
    return voltage[step], late_s


def receive(
    out: Iq,
    start: int,
    tuning: Tuning,
    wave: Wave,
    gains: Complexes,
    late_s: Floats,
    error_samples: Floats,
) -> None:
    """Add a wave to `out`, with `gains` (step, channel) that hold the phase of its arrival."""
    offset = (Fraction(wave.frequency_hz) - Fraction(tuning.center_hz)) / Fraction(
        tuning.sample_rate_hz
    )
    carrier = oscillator(offset, start, out.shape[1])
    factor = wave.amplitude * np.exp(-2j * np.pi * float(offset) * error_samples)
    steps = np.broadcast_to(gains * factor, (out.shape[1] // STEP, len(out)))
    singles = steps.astype(np.complex64, order="C")
    lit = np.flatnonzero(singles.any(axis=0))
    if wave.envelope is envelopes.tone:
        add_wave(out, lit, singles, carrier)
        return
    delay_samples = (late_s * tuning.sample_rate_hz + error_samples)[lit]
    for delay in np.unique(delay_samples):
        samples = carrier * wave.envelope(start, out.shape[1], float(delay))
        add_wave(out, lit[delay_samples == delay], singles, samples)
