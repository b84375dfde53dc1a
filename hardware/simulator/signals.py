"""An emitter's signal, before it meets the array."""

import math
from dataclasses import dataclass

from dsp.errors import InputError
from hardware.simulator import envelopes
from hardware.simulator.scene import Emitter, Scene
from hardware.source import Tuning

NARROWEST_NOISE = 1e-4
"""In units of the sample rate."""
_SHORTEST_PULSE_SAMPLES = 4
_GAUSSIAN_AREA = math.sqrt(math.pi / math.log(16))  # for a peak and a half-power width of 1


@dataclass(frozen=True, eq=False)
class Waveform:
    envelope: envelopes.Envelope
    amplitude: float
    frequency_hz: float
    bandwidth_hz: float

    def fits(self, tuning: Tuning) -> bool:
        edge_hz = abs(self.frequency_hz - tuning.center_hz) + self.bandwidth_hz / 2
        return edge_hz <= tuning.sample_rate_hz / 2


def _amplitude(scene: Scene, emitter: Emitter, bandwidth: float) -> float:
    """For a signal whose power is spread over this fraction of the sample rate."""
    if emitter.temperature_k is None or scene.noise_dbfs is None or scene.receiver_k is None:
        return 10 ** (emitter.level_dbfs / 20)
    power = emitter.temperature_k / scene.receiver_k * bandwidth
    return 10 ** (scene.noise_dbfs / 20) * math.sqrt(power)


def _modulated(
    envelope: envelopes.Envelope, emitter: Emitter, rate_hz: float
) -> envelopes.Envelope:
    if emitter.fade_db and emitter.fade_s:
        envelope = envelopes.fading(envelope, emitter.fade_s * rate_hz, emitter.fade_db)
    if emitter.burst_s and emitter.burst_every_s:
        period_samples = emitter.burst_every_s * rate_hz
        envelope = envelopes.in_bursts(envelope, period_samples, emitter.burst_s * rate_hz)
    return envelope


def make_signal(scene: Scene, emitter: Emitter, tuning: Tuning, seed: tuple[int, ...]) -> Waveform:
    """A tone, a band of noise or a train of pulses."""
    rate_hz = tuning.sample_rate_hz
    envelope: envelopes.Envelope = envelopes.tone
    bandwidth_hz = 0.0
    if emitter.kind == "noise":
        usual = 0.8 if emitter.temperature_k is None else 0.98
        bandwidth_hz = emitter.bandwidth_hz or usual * rate_hz
        if bandwidth_hz < NARROWEST_NOISE * rate_hz:
            raise InputError(
                f"bandwidth_hz is below the limit of {NARROWEST_NOISE * rate_hz:g} Hz at this "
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
    amplitude = _amplitude(scene, emitter, bandwidth_hz / rate_hz)
    return Waveform(_modulated(envelope, emitter, rate_hz), amplitude, frequency_hz, bandwidth_hz)


def line_signal(
    scene: Scene,
    emitter: Emitter,
    tuning: Tuning,
    seed: tuple[int, ...],
    centre: float,
    width: float,
) -> Waveform:
    """As much of a line as lies in the band. Its centre and width are in cycles a sample."""
    area = _GAUSSIAN_AREA * width
    envelope = _modulated(envelopes.line(centre, width, seed), emitter, tuning.sample_rate_hz)
    return Waveform(envelope, _amplitude(scene, emitter, area) / area**0.5, tuning.center_hz, 0.0)
