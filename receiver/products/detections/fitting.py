"""Fits the `[radar]` table to a stream, or says why it does not fit."""

from dsp.arrays import Iq
from dsp.errors import InputError
from dsp.ranging import waveform
from dsp.ranging.compression import Compressor, DechirpedCompressor, RawCompressor
from hardware.radar import Radar
from hardware.runtime.limits import available_memory_bytes
from hardware.source import Tuning
from receiver.station.setup import Setup

_LEAST_CELLS = 8
# An interval is held as it fills, twice as it waits, once to be worked on, and as its maps.
_BYTES_A_VALUE = 8 * 5.5


def _refusal(key: str, text: str, code: str = "waveform_does_not_fit") -> InputError:
    return InputError(text, code=code, key=key)


def _length_s(radar: Radar, samples: Iq | None, rate_hz: float) -> float:
    if radar.waveform != "file":
        return radar.pulse_s or len(radar.chips) / (radar.chip_rate_hz or 1)
    if samples is None:
        raise _refusal("file", "the pulse is not at hand. Give a station file that names it")
    return len(samples) / rate_hz


def _check_size(radar: Radar, length: float, rate_hz: float, channels: int) -> float:
    """Returns the samples that are held of each period."""
    period = radar.period_s * rate_hz
    if length > period * (1 + 1e-6):
        text = f"the pulse lasts {length / rate_hz:.6g} s, which is longer. Give at least that"
        raise _refusal("period_s", text)
    stride = length if radar.gated else period
    if (radar.gated or radar.dechirped) and abs(stride - round(stride)) > 1e-3:
        raise _refusal(
            "pulse_s" if radar.gated else "period_s",
            f"it lasts {stride:.3f} samples, and gated or dechirped samples need a whole number. "
            f"Check it and the sample rate: {round(stride)} samples last "
            f"{round(stride) / rate_hz:.9g} s",
        )
    needed, free = _BYTES_A_VALUE * channels * stride * radar.pulses, available_memory_bytes()
    if needed > free:
        raise _refusal(
            "pulses",
            f"intervals of {radar.pulses:,} pulses of {stride:,.0f} samples on {channels} channels "
            f"need {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free. Give fewer "
            "pulses, a shorter period_s or a lower sample rate",
            "too_little_memory",
        )
    return stride


def _pulse(radar: Radar, samples: Iq | None, length: float, rate_hz: float) -> waveform.Pulse:
    if radar.waveform == "file" and samples is not None:
        return waveform.sampled(samples)
    key = "bandwidth_hz" if radar.waveform == "chirp" else "chip_rate_hz"
    width_hz = getattr(radar, key)
    if abs(width_hz) > rate_hz * (1 + 1e-6) and not radar.dechirped:
        raise _refusal(
            key,
            f"{abs(width_hz):,.12g} Hz does not fit into {rate_hz:,.12g} S/s. Give less or sample "
            "faster" + (", or say dechirped = true" if radar.waveform == "chirp" else ""),
        )
    if radar.waveform == "code":
        return waveform.phase_code(radar.chips, width_hz / rate_hz)
    if length < 2 or abs(width_hz) / rate_hz * length < 2:
        raise _refusal(
            "pulse_s",
            "a chirp needs at least 2 samples, and pulse_s times bandwidth_hz of at least 2. Give "
            'more, or a plain pulse as waveform = "code" with code = [1]',
        )
    return waveform.chirp(length, width_hz / rate_hz)


def compressor_for(setup: Setup, tuning: Tuning, real: bool = False) -> Compressor:
    """For the station's `[radar]`. A refusal names the line of the key that is at fault."""
    assert setup.station.radar is not None
    try:
        return _compressor(setup.station.radar, setup.pulse, tuning, setup.geometry.channels, real)
    except InputError as error:
        raise setup.origin.error(("radar", error.key or "waveform"), error) from None


def _compressor(
    radar: Radar, samples: Iq | None, tuning: Tuning, channels: int, real: bool
) -> Compressor:
    rate_hz = tuning.sample_rate_hz
    if tuning.center_hz <= 0 or (real and not radar.dechirped):
        raise _refusal(
            "waveform",
            "ranging needs the carrier's frequency as center_hz, and complex samples unless they "
            "are dechirped. Give that frequency, and record I and Q",
        )
    length, period = _length_s(radar, samples, rate_hz) * rate_hz, radar.period_s * rate_hz
    stride = _check_size(radar, length, rate_hz, channels)
    pulse = _pulse(radar, samples, round(length) if radar.gated else length, rate_hz)
    skipped = round(radar.settle_s * rate_hz)
    cells = length - skipped if radar.dechirped else stride * pulse.bandwidth
    if cells < _LEAST_CELLS:
        raise _refusal(
            "settle_s" if skipped else "period_s",
            f"this leaves {max(cells, 0):.3g} cells of range, and {_LEAST_CELLS} are needed. "
            "Lengthen the sweep or the period, or widen the band",
        )
    if not radar.dechirped:
        return RawCompressor(pulse, period, radar.pulses, gated=radar.gated)
    return DechirpedCompressor(
        pulse,
        period,
        round(stride),
        radar.pulses,
        first=round(radar.offset_s * rate_hz) % round(stride) + skipped,
        skipped=skipped,
        conjugate=radar.conjugate,
    )
