"""One emitter of a scene: where it is, what it sends, and its part of each block."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dsp.arrays import Complexes, Floats, Iq
from dsp.errors import InputError
from dsp.geometry import SPEED_OF_LIGHT_M_S, Geometry
from dsp.manifold.lens import IdealLens, Lens
from dsp.manifold.response import feed_width_deg
from dsp.manifold.wave_lens import WaveLens
from dsp.sky.coordinates import HYDROGEN_HZ
from hardware.simulator import disc, envelopes
from hardware.simulator.arrivals import arrival, gliding_phasor, receive
from hardware.simulator.envelopes import Envelope, Waveform
from hardware.simulator.frontend import STEP
from hardware.simulator.scene import Emitter, Scene
from hardware.site import Site
from hardware.source import Tuning

# A line's Doppler shift is held for so long, in which it changes by under 0.4 m/s.
_DOPPLER_S = 10
# The patterns are held through a block that is shorter than this, in which the sky turns 0.001°.
_PATTERN_S = 0.25
_NARROWEST_NOISE = 1e-4  # in units of the sample rate
_SHORTEST_PULSE_SAMPLES = 4
_GAUSSIAN_AREA = math.sqrt(math.pi / math.log(16))  # for a peak and a half-power width of 1


@dataclass(frozen=True, eq=False)
class Antenna:
    """The simulated array as it really is."""

    geometry: Geometry
    lens: Lens
    site: Site | None
    error_samples: Floats
    """Each channel's planted delay."""


class Emission:
    """Times count from the stream's first sample, whose UTC in seconds since 1970 is `began_s`."""

    def __init__(
        self, scene: Scene, number: int, emitter: Emitter, antenna: Antenna, tuning: Tuning
    ) -> None:
        self.emitter, self._scene, self._antenna = emitter, scene, antenna
        self._seed = (scene.seed, 3, number)
        self._line: tuple[Tuning, float, float] | None = None
        self._tuning = tuning
        # Noise from the sky, or of a temperature, is a continuum unless it is given a band.
        thermal = emitter.celestial or emitter.temperature_k is not None
        self._continuum = thermal and emitter.frequency_hz is emitter.bandwidth_hz is None
        # A line's signal follows the tuning and the Doppler shift, so `add` makes it.
        self._signal = Waveform(envelopes.tone, 0.0, tuning.center_hz, 0.0)
        if emitter.kind != "line":
            self._signal = _make_signal(scene, emitter, tuning, self._seed, emitter.frequency_hz)

    def check(self, tuning: Tuning, began_s: float) -> None:
        """Refuse what cannot be simulated, before the stream meets it."""
        emitter, antenna, rate_hz = self.emitter, self._antenna, tuning.sample_rate_hz
        band = f"the band of {tuning.center_hz:,.10g} Hz ± {rate_hz / 2:,.10g} Hz"
        if emitter.celestial and antenna.site is None:
            raise InputError("a place on the sky needs the array's own. Add a [site] table")
        if emitter.kind == "line":
            centre, width = self.line(tuning, began_s)
            if abs(centre) > 0.5:
                raise InputError(
                    f"the line arrives at {tuning.center_hz + centre * rate_hz:,.0f} Hz, outside "
                    f"{band}. Change lsrk_km_s, or the tuning"
                )
            if width < _NARROWEST_NOISE:
                raise InputError(
                    f"width_km_s gives {width * rate_hz:.3g} Hz, below the limit of "
                    f"{_NARROWEST_NOISE * rate_hz:g} Hz at this sample rate. Widen it"
                )
        elif not self._signal.fits(tuning):
            raise InputError(f"it does not fit into {band}. Move its frequency_hz, or narrow it")
        nearest_m = max(antenna.geometry.spacing_m)
        if isinstance(antenna.lens, WaveLens):
            antenna.lens.check(self._signal.frequency_hz)
            nearest_m += antenna.lens.diameter_m
        if emitter.distance_m is not None and emitter.distance_m <= nearest_m:
            raise InputError(f"it would stand among the lenses. Put distance_m above {nearest_m:g}")

    def line(self, tuning: Tuning, utc_s: float) -> tuple[float, float]:
        """A line's centre and half-power width as they arrive, in cycles a sample."""
        emitter, site = self.emitter, self._antenna.site
        rest_hz = HYDROGEN_HZ if emitter.frequency_hz is None else emitter.frequency_hz
        frequency_hz = rest_hz * (1 - 1e3 * (emitter.lsrk_km_s or 0) / SPEED_OF_LIGHT_M_S)
        if site is not None:
            from hardware.simulator.celestial import approach_m_s

            held_s = (utc_s // _DOPPLER_S + 0.5) * _DOPPLER_S
            frequency_hz *= 1 + approach_m_s(site, emitter, held_s) / SPEED_OF_LIGHT_M_S
        width_hz = rest_hz * 1e3 * (emitter.width_km_s or 0) / SPEED_OF_LIGHT_M_S
        rate_hz = tuning.sample_rate_hz
        return (frequency_hz - tuning.center_hz) / rate_hz, width_hz / rate_hz

    def azimuth_deg(self, time_s: Floats, began_s: float) -> Floats:
        emitter = self.emitter
        if emitter.celestial:
            return _cone_deg(self._direction(began_s + time_s))
        if emitter.sweep_to_deg is None:
            return np.full(len(time_s), emitter.azimuth_deg)
        way = 1 - np.abs(time_s / emitter.sweep_s % 2 - 1)
        return np.asarray(emitter.azimuth_deg + way * (emitter.sweep_to_deg - emitter.azimuth_deg))

    def add(self, out: Iq, start: int, tuning: Tuning, gain: Complexes, began_s: float) -> None:
        """Add a point source to `out` (channel, sample), through the channels' `gain`."""
        emitter, antenna = self.emitter, self._antenna
        time_s = (start + STEP * (np.arange(out.shape[1] // STEP) + 0.5)) / tuning.sample_rate_hz
        if emitter.kind == "line":
            line = tuning, *self.line(tuning, began_s + time_s.mean())
            if line != self._line:
                self._line = line
                self._signal = self._line_signal(*line)
        elif emitter.kind == "noise" and tuning != self._tuning:
            self._tuning, at_hz = tuning, None if self._continuum else self._signal.frequency_hz
            self._signal = _make_signal(self._scene, emitter, tuning, self._seed, at_hz)
        signal = self._signal
        if not (signal.overlaps(tuning) if emitter.kind == "noise" else signal.fits(tuning)):
            return
        if emitter.celestial:
            self._add_celestial(out, start, tuning, signal, gain, began_s)
            return
        azimuths_deg = self.azimuth_deg(time_s, began_s)
        voltage, late_s = arrival(
            antenna.geometry,
            antenna.lens,
            azimuths_deg,
            signal.frequency_hz,
            emitter.distance_m,
            emitter.tilt_deg,
        )
        receive(out, start, tuning, signal, voltage * gain, late_s, antenna.error_samples)

    def _line_signal(self, tuning: Tuning, centre: float, width: float) -> Waveform:
        """As much of a line as lies in the band. Its centre and width are in cycles a sample."""
        area, steady = _GAUSSIAN_AREA * width, envelopes.line(centre, width, self._seed)
        envelope = _modulated(steady, self.emitter, tuning.sample_rate_hz)
        amplitude = _amplitude(self._scene, self.emitter, area) / area**0.5
        return Waveform(envelope, amplitude, tuning.center_hz, 0.0)

    def _direction(self, utc_s: Floats) -> Floats:
        from hardware.simulator.celestial import direction

        assert self._antenna.site is not None
        return direction(self._antenna.site, self.emitter, utc_s)

    def _add_celestial(
        self, out: Iq, start: int, tuning: Tuning, signal: Waveform, gain: Complexes, began_s: float
    ) -> None:
        """The lenses' patterns move on in steps, and the phase between them with every sample."""
        antenna, geometry = self._antenna, self._antenna.geometry
        steps = out.shape[1] // STEP
        half_steps = start + STEP // 2 * np.arange(2 * steps + 1)
        cosines = self._direction(began_s + half_steps / tuning.sample_rate_hz)
        sine_at_edges, middles = cosines[1, ::2], cosines[:, 1::2]
        if out.shape[1] < _PATTERN_S * tuning.sample_rate_hz:
            middles = cosines[:, [steps]]
        if not (middles[3] > 0).any():
            return
        utc_s = began_s + start / tuning.sample_rate_hz
        gains = self._parts(middles, signal.frequency_hz, utc_s) * gain[:, None]
        for lens, x_m in enumerate(np.cumsum([0.0, *geometry.spacing_m])):
            own = slice(lens * geometry.feeds, (lens + 1) * geometry.feeds)
            late_s = x_m * sine_at_edges / SPEED_OF_LIGHT_M_S
            phasor = gliding_phasor(signal.frequency_hz * late_s)
            errors = antenna.error_samples[own]
            for rows, wave, weights in _waves(signal, gains[:, own], errors):
                target = out[own][rows]
                receive(target, start, tuning, wave, weights, late_s.mean(), errors[rows], phasor)

    def _parts(self, middles: Floats, frequency_hz: float, utc_s: float) -> Complexes:
        """Gains (step, channel, part), without the delays of the source's centre."""
        from hardware.simulator.celestial import radius_rad

        geometry, lens = self._antenna.geometry, self._antenna.lens
        radius = radius_rad(self.emitter, utc_s)
        # Any phase of a patch's own will do, and from the array's middle it takes the fewest parts.
        x_m = np.cumsum([0.0, *geometry.spacing_m]) - sum(geometry.spacing_m) / 2
        x_rad = 2 * np.pi * frequency_hz / SPEED_OF_LIGHT_M_S * np.repeat(x_m, geometry.feeds)
        cosines, shares = disc.patches(middles[:3], radius, radius * x_rad[-1])
        flat = cosines.reshape(3, -1)
        tilt_deg, level = np.degrees(np.arcsin(np.clip(flat[2], -1, 1))), np.ones(flat.shape[1])
        if isinstance(lens, IdealLens):
            # This model has no pattern out of its plane. It is taken to be as wide, and Gaussian.
            widths = tilt_deg / feed_width_deg(geometry, lens, frequency_hz)
            level, tilt_deg = np.exp2(-2 * widths**2) * (np.abs(widths) < 4), 0 * tilt_deg
        voltage = lens.voltages(geometry, _cone_deg(flat), frequency_hz, tilt_deg) * level[:, None]
        fringes = np.exp(-1j * (cosines[1] - middles[1][:, None])[..., None] * x_rad)
        above = (middles[3] > 0)[:, None, None]
        return disc.parts(voltage.reshape(fringes.shape) * fringes * above, shares)


def _waves(
    signal: Waveform, gains: Complexes, errors: Floats
) -> Iterator[tuple[slice, Waveform, Complexes]]:
    """Channels, a wave for them and its gains, which add up to `gains` (step, channel, part).

    Each delay of a wave costs a transform. So where the channels' delays differ and the gains are
    steady, each channel gets one wave that is already mixed.
    """
    steps, channels, parts = gains.shape
    if parts == 1 or signal.mixed is None:
        yield slice(None), signal, gains[..., 0]
    elif steps == 1 and 2 * len(set(errors.tolist())) > channels:
        for k in np.flatnonzero(gains[0].any(axis=1)).tolist():
            wave = replace(signal, envelope=signal.mixed(gains[0, k].tolist()))
            yield slice(k, k + 1), wave, np.ones(1, complex)
    else:
        for part in np.flatnonzero(gains.any(axis=(0, 1))).tolist():
            wave = replace(signal, envelope=signal.mixed([0] * part + [1]))
            yield slice(None), wave, gains[..., part]


def _cone_deg(cosines: Floats) -> Floats:
    """The azimuth in the feeds' plane that has the same delays, on the same side of the array."""
    ahead, right, normal = cosines[:3]
    return np.asarray(np.degrees(np.arctan2(right, np.copysign(np.hypot(ahead, normal), ahead))))


def _amplitude(scene: Scene, emitter: Emitter, bandwidth: float) -> float:
    """For a signal whose power is spread over this fraction of the sample rate."""
    if emitter.temperature_k is None or scene.noise_dbfs is None or scene.receiver_k is None:
        return 10 ** (emitter.level_dbfs / 20)
    power = emitter.temperature_k / scene.receiver_k * bandwidth
    return 10 ** (scene.noise_dbfs / 20) * math.sqrt(power)


def _modulated(envelope: Envelope, emitter: Emitter, rate_hz: float) -> Envelope:
    if emitter.fade_db and emitter.fade_s:
        envelope = envelopes.fading(envelope, emitter.fade_s * rate_hz, emitter.fade_db)
    if emitter.burst_s and emitter.burst_every_s:
        period_samples = emitter.burst_every_s * rate_hz
        envelope = envelopes.in_bursts(envelope, period_samples, emitter.burst_s * rate_hz)
    return envelope


def _mixed(
    noise: envelopes.Frames, emitter: Emitter, rate_hz: float, shares: Sequence[complex]
) -> Envelope:
    return _modulated(partial(noise, shares=shares), emitter, rate_hz)


def _make_signal(
    scene: Scene, emitter: Emitter, tuning: Tuning, seed: tuple[int, ...], at_hz: float | None
) -> Waveform:
    """A tone, a band of noise or a train of pulses, at a frequency or else at the centre."""
    rate_hz, frequency_hz = tuning.sample_rate_hz, tuning.center_hz if at_hz is None else at_hz
    envelope: Envelope = envelopes.tone
    bandwidth_hz, mixed = 0.0, None
    if emitter.kind == "noise":
        usual = 0.8 if emitter.temperature_k is None else 0.98
        bandwidth_hz = emitter.bandwidth_hz or usual * rate_hz
        if bandwidth_hz < _NARROWEST_NOISE * rate_hz:
            raise InputError(
                f"bandwidth_hz is below the limit of {_NARROWEST_NOISE * rate_hz:g} Hz at this "
                'sample rate. Widen it, or use kind = "tone"'
            )
        offset = (frequency_hz - tuning.center_hz) / rate_hz
        envelope = envelopes.noise(bandwidth_hz / rate_hz, seed, offset)
        mixed = partial(_mixed, envelope, emitter, rate_hz)
    elif emitter.period_s and emitter.width_s:
        if emitter.width_s * rate_hz < _SHORTEST_PULSE_SAMPLES:
            raise InputError(
                f"so short a pulse would alias. Make width_s at least "
                f"{_SHORTEST_PULSE_SAMPLES / rate_hz:g}"
            )
        bandwidth_hz = 2.4 / emitter.width_s  # down to −90 dB
        envelope = envelopes.pulses(emitter.period_s * rate_hz, emitter.width_s * rate_hz)
    amplitude = _amplitude(scene, emitter, bandwidth_hz / rate_hz)
    envelope = _modulated(envelope, emitter, rate_hz)
    return Waveform(envelope, amplitude, frequency_hz, bandwidth_hz, mixed)
