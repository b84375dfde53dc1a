"""A transmitter beside the array, its direct path, and the echoes of targets and clutter.

What left the transmitter at its own time u arrives at t = u / (1 + clock error) + start + τ(t), and
has the phase −2π·fc·τ(t). Nothing here is shared with the receiver's pulse compression.
"""

import math
from dataclasses import dataclass

import numpy as np

from dsp.arrays import Complexes, Floats, Ints, Iq
from dsp.errors import InputError
from dsp.geometry import SPEED_OF_LIGHT_M_S
from dsp.jit import compiled
from hardware.radar import Radar
from hardware.simulator.arrivals import arrival
from hardware.simulator.emission import Antenna
from hardware.simulator.scene import Scene, Target, Transmitter
from hardware.source import Tuning

# The pulse is tabulated so many times in a sample, after a filter of so many samples to each side.
_FINE = 32
_RINGING = 24
_LONGEST_PULSE_SAMPLES = 1 << 18
# Paths are straight lines in time for at most this long.
_PIECE_S = 0.005


def _pulse_table(radar: Radar, samples: Iq | None, rate_hz: float) -> tuple[Iq, float]:
    """The pulse after the receiver's filter, from `_RINGING` samples before it, and its length."""
    from scipy import signal

    if radar.waveform == "file":
        assert samples is not None
        length = float(len(samples))
    else:
        length = (radar.pulse_s or len(radar.chips) / (radar.chip_rate_hz or 1)) * rate_hz
    if length > _LONGEST_PULSE_SAMPLES:
        raise InputError(f"the simulator's pulses last at most {_LONGEST_PULSE_SAMPLES:,} samples")
    steps = np.arange(math.ceil(length * _FINE) + 1)
    time_s, fine = steps / (_FINE * rate_hz), np.zeros(len(steps), complex)
    if radar.waveform == "chirp":
        sweep_hz = radar.bandwidth_hz or 0.0
        fine += np.exp(1j * np.pi * sweep_hz * time_s * (time_s * rate_hz / length - 1))
        fine *= np.clip(length * _FINE - steps + 0.5, 0, 1) * np.where(steps, 1, 0.5)
    elif radar.waveform == "code":
        for number, jump in enumerate(np.diff([0, *radar.chips, 0])):
            whole, part = divmod(number * length * _FINE / len(radar.chips) + 0.5, 1)
            fine[int(whole) : int(whole) + 2] += (jump * np.array([1 - part, part]))[
                : len(fine) - int(whole)
            ]
        fine = np.cumsum(fine)
    elif samples is not None:
        fine[:-1:_FINE] = _FINE * samples / np.abs(samples).max()
    taps = signal.firwin(2 * _RINGING * _FINE + 1, 0.95 / _FINE, window=("kaiser", 8.0))
    return np.asarray(signal.fftconvolve(fine, taps), np.complex64), length


@compiled
def _add(out: Iq, channels: Ints, wave: Iq, first: int, gains: Complexes, span: Ints) -> None:
    """Add a wave from sample `first` on. The two rows of `gains` hold at the ends of `span`."""
    for channel in channels:
        step = (gains[1, channel] - gains[0, channel]) / (span[1] - span[0])
        gain = np.complex64(gains[0, channel] + step * (first - span[0]))
        real, imaginary, target = np.float32(step.real), np.float32(step.imag), out[channel, first:]
        for n in range(len(wave)):
            glide = np.complex64(complex(real * np.float32(n), imaginary * np.float32(n)))
            target[n] += (gain + glide) * wave[n]


@compiled
def _add_pulses(
    out: Iq, channels: Ints, table: Iq, period: float, edges: Ints, ends: Floats, gains: Complexes
) -> None:
    """Add a train of pulses in each piece between two `edges`.

    `ends` has the transmitter's time in samples, and the phase in turns, at both ends of each.
    """
    reach = (len(table) - 1) / _FINE
    wave = np.empty(min(int(1.1 * reach) + 2, out.shape[1]), np.complex64)
    for piece in range(len(edges) - 1):
        span, at = edges[piece : piece + 2], 2 * piece
        count, place, turns = span[1] - span[0], ends[0, at] % period, ends[1, at] % 1
        pace = (ends[0, at + 1] - ends[0, at]) / count
        cycles = (ends[1, at + 1] - ends[1, at]) / count
        last = math.floor((place + count * pace + _RINGING) / period)
        for pulse in range(math.floor((place + _RINGING - reach) / period), last + 1):
            origin = pulse * period - _RINGING - place
            first = max(math.ceil(origin / pace), 0)
            heard = wave[: max(min(math.ceil((origin + reach) / pace), count) - first, 0)]
            phasor = np.exp(2j * np.pi * (turns + first * cycles))
            turn = np.exp(2j * np.pi * cycles)
            for n in range(len(heard)):
                fine = ((first + n) * pace - origin) * _FINE
                step = min(int(fine), len(table) - 2)
                heard[n] = (table[step] + (fine - step) * (table[step + 1] - table[step])) * phasor
                phasor *= turn
            _add(out, channels, heard, span[0] + first, gains[at : at + 2], span)


@dataclass(frozen=True)
class _Path:
    """One way from the transmitter to the array, at the edges of some pieces of time."""

    delay_s: Floats
    gains: Complexes
    """(edge, channel)."""
    late_s: Floats
    """(channel,), on top of the delay."""


class Echoes:
    def __init__(
        self, scene: Scene, radar: Radar | None, pulse: Iq | None, antenna: Antenna, tuning: Tuning
    ) -> None:
        if radar is None or (radar.waveform == "file" and pulse is None):
            raise InputError("a transmitter or a target needs a waveform. Add a [radar] table")
        self._radar, self._antenna, self._first_tuning = radar, antenna, tuning
        self._transmitter = sender = scene.transmitter or Transmitter()
        errors = sender.clock_ppm, sender.carrier_ppm, sender.carrier_ppm_per_s
        if (radar.dechirped or radar.gated) and any(errors):
            raise InputError("a mixer or a gate shares the transmitter's clock. Remove its errors")
        if radar.gated and sender.start_s:
            raise InputError("a gate opens with its pulse. Remove the transmitter's start_s")
        self._table, self._length = np.zeros(0, np.complex64), 0.0
        if radar.dechirped:
            self._length = (radar.pulse_s or 0.0) * tuning.sample_rate_hz
        else:
            self._table, self._length = _pulse_table(radar, pulse, tuning.sample_rate_hz)
        self._targets = list(scene.target)
        if clutter := scene.clutter:
            rng, angles = np.random.default_rng((scene.seed, 25)), antenna.geometry.feed_angles_deg
            self._targets += [
                Target(
                    range_m=clutter.range_m * rng.uniform(0.1, 1),
                    azimuth_deg=rng.uniform(min(angles), max(angles)),
                    velocity_m_s=rng.normal(0, clutter.velocity_m_s),
                    level_dbfs=clutter.level_dbfs - rng.uniform(0, 20),
                )
                for _ in range(clutter.count)
            ]

    def _paths(self, time_s: Floats) -> list[_Path]:
        geometry, lens, sender = self._antenna.geometry, self._antenna.lens, self._transmitter
        sky_hz, paths = self._first_tuning.center_hz, []
        if sender.direct:
            gains, late_s = arrival(geometry, lens, np.array([sender.azimuth_deg]), sky_hz)
            gains = np.repeat(gains * 10 ** (sender.level_dbfs / 20), len(time_s), axis=0)
            paths.append(_Path(0 * time_s, gains, late_s - late_s[geometry.feeds]))
        for target in self._targets:
            # Each place is a complex number: along the first line of sight, and j times across it.
            begun_s = time_s[0] // target.repeat_s * target.repeat_s if target.repeat_s else 0.0
            velocity = complex(target.velocity_m_s, target.across_m_s)
            place = target.range_m + velocity * (time_s - begun_s)
            seen = place[[0, -1]] * np.exp(1j * math.radians(target.azimuth_deg))
            distance_m = float(f"{max(abs(seen[0]), sum(geometry.spacing_m)):.3g}")
            ends, late_s = arrival(geometry, lens, np.angle(seen, deg=True), sky_hz, distance_m)
            gains = ends[0] + np.outer((time_s - time_s[0]) / np.ptp(time_s), ends[1] - ends[0])
            delay_s = 2 * np.abs(place) / SPEED_OF_LIGHT_M_S
            paths.append(_Path(delay_s, gains * 10 ** (target.level_dbfs / 20), late_s))
        return paths

    def _pieces(self, start: int, count: int, rate_hz: float) -> tuple[Ints, Floats, Floats]:
        """The edges of the pieces among these samples, and the times of their first and last."""
        step = round(self._length) if self._radar.gated else max(round(_PIECE_S * rate_hz), 1)
        edges = np.array([start, *range((start // step + 1) * step, start + count, step)])
        first_s = edges / rate_hz
        if self._radar.gated:
            first_s = edges // step * self._radar.period_s + edges % step / rate_hz
        edges = np.append(edges, start + count)
        return edges - start, first_s, first_s + np.diff(edges) / rate_hz

    def add(self, out: Iq, start: int, tuning: Tuning, gains: Complexes) -> None:
        """Add all paths to `out`, through channels with these gains."""
        rate_hz, error_samples = tuning.sample_rate_hz, self._antenna.error_samples
        if abs(self._first_tuning.center_hz - tuning.center_hz) > rate_hz / 2:
            return
        edges, first_s, last_s = self._pieces(start, out.shape[1], rate_hz)
        time_s = np.column_stack([first_s, last_s]).ravel()
        for path in self._paths(time_s):
            heard = np.asarray(path.gains * gains)
            heard = heard.conj() if self._radar.conjugate else heard
            shifts, lit = path.late_s + 1j * error_samples / rate_hz, heard.any(axis=0)
            for shift in np.unique(shifts[lit]):
                channels = np.flatnonzero((shifts == shift) & lit)
                # A channel's own delay is one of its baseband, so it makes all else late too.
                now_s = time_s - shift.imag
                sent_s, turns = self._sent(now_s, path.delay_s, shift.real, tuning)
                if not self._radar.dechirped:
                    period, ends = (
                        self._radar.period_s * rate_hz,
                        np.array([sent_s * rate_hz, turns]),
                    )
                    _add_pulses(out, channels, self._table, period, edges, ends, heard)
                    continue
                for piece in range(len(edges) - 1):
                    span, both = edges[piece : piece + 2], slice(2 * piece, 2 * piece + 2)
                    share = np.arange(span[1] - span[0]) / (span[1] - span[0])
                    lines = (a[both][0] + share * np.diff(a[both]) for a in (now_s, sent_s, turns))
                    wave = self._beat(*lines)
                    _add(out, channels, wave, span[0], heard[both], span)

    def _sent(
        self, time_s: Floats, delay_s: Floats, late_s: float, tuning: Tuning
    ) -> tuple[Floats, Floats]:
        """The transmitter's time, and the phase in turns, of what arrives after these delays."""
        sender, sky_hz = self._transmitter, self._first_tuning.center_hz
        sent_s = (time_s - delay_s - late_s - sender.start_s) * (1 + 1e-6 * sender.clock_ppm)
        carrier_ppm = sender.clock_ppm if sender.carrier_ppm is None else sender.carrier_ppm
        offset_hz = 1e-6 * sky_hz * (carrier_ppm + sender.carrier_ppm_per_s * time_s / 2)
        return sent_s, (offset_hz + (sky_hz - tuning.center_hz)) * time_s - sky_hz * delay_s

    def _beat(self, time_s: Floats, sent_s: Floats, turns: Floats) -> Iq:
        """An echo times the conjugate of the sweep that is leaving as it arrives."""
        radar, rate_hz = self._radar, self._first_tuning.sample_rate_hz
        times_s = sent_s, time_s - self._transmitter.start_s
        echo_s, own_s = ((each + 1e-13) % radar.period_s for each in times_s)
        pulse_s = self._length / rate_hz
        beat_hz = (radar.bandwidth_hz or 0.0) / pulse_s * (echo_s - own_s)
        turns = turns + beat_hz * (echo_s + own_s - pulse_s) / 2
        # The filter after the mixer passes only the beat frequencies that the samples can hold.
        passed = (np.maximum(echo_s, own_s) < pulse_s) & (np.abs(beat_hz) < rate_hz)
        wave = passed * np.exp((-2j if radar.conjugate else 2j) * np.pi * turns)
        return np.asarray(wave, np.complex64)
