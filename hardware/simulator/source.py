"""The simulator as a source."""

import threading
import time
from dataclasses import replace

import numpy as np

from dsp.arrays import Complexes, Floats, Iq, Samples
from dsp.errors import InputError
from dsp.geometry import Geometry
from dsp.lens import Lens
from hardware.simulator import envelopes, frontend, sky
from hardware.simulator.frontend import STEP
from hardware.simulator.scene import Emitter, Scene
from hardware.source import Block, Mark, StreamInfo, Tuning

_BLOCK_S = 0.03
_BLOCK_VALUES = 1 << 22
_NOISE_SOURCE_BAND = 0.9


def planted_errors(scene: Scene, channels: int) -> tuple[Floats, Floats, Floats]:
    """Each channel's delay in samples, phase in degrees and gain in dB."""
    drawn = np.random.default_rng((scene.seed, 0)).uniform(-1, 1, (3, channels))
    for row, key in zip(drawn, ("delay_samples", "phase_deg", "gain_db"), strict=True):
        value = getattr(scene.errors, key)
        if isinstance(value, tuple) and len(value) != channels:
            raise InputError(
                f"errors.{key} lists {len(value)} values, and the array has {channels} channels. "
                "Give one for each, or a single limit"
            )
        row[:] = value if isinstance(value, tuple) else row * value
    return drawn[0], drawn[1], drawn[2]


def _mask(key: str, numbers: tuple[int, ...], channels: int) -> Floats:
    if max(numbers, default=0) >= channels:
        raise InputError(
            f"{key} names channel {max(numbers)}. Use numbers from 0 to {channels - 1}"
        )
    return np.isin(np.arange(channels), numbers).astype(np.float64)


class Simulator:
    """A `LiveSource`. Its samples depend on the scene and its seed alone."""

    trouble: str | None = None

    def __init__(self, scene: Scene, geometry: Geometry, lens: Lens, tuning: Tuning) -> None:
        self._scene, self._geometry, self._lens = scene, geometry, lens
        channels = geometry.channels
        self.info = StreamInfo(
            channels,
            tuning,
            devices=(f"simulator, seed {scene.seed}",),
            gain_db=(0.0,) * channels,
            live=scene.paced,
        )
        self.emitters: list[Emitter] = list(scene.emitter)
        self._waves = [self._wave(number, tuning) for number in range(len(scene.emitter))]
        self._error_samples, phase_deg, gain_db = planted_errors(scene, channels)
        self._gain = np.asarray(10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg)), complex)
        self._alive = 1 - _mask("errors.dead", scene.errors.dead, channels)
        self._keys = np.random.default_rng((scene.seed, 1)).integers(
            0, 1 << 64, channels, np.uint64
        )

        source = scene.noise_source
        self.has_noise_switch = source is not None and source.switched
        self._noise_on = source is not None and not source.switched
        split = (
            source.channels if source and source.channels is not None else tuple(range(channels))
        )
        self._split = _mask("noise_source.channels", split, channels)
        self._split_noise = envelopes.noise(_NOISE_SOURCE_BAND, (scene.seed, 2))

        wanted = min(_BLOCK_S * tuning.sample_rate_hz, _BLOCK_VALUES / channels)
        self._length = max(int(wanted) // STEP, 1) * STEP
        self._lock = threading.Lock()
        self._next = 0
        self._began_s, self._began_ns = time.monotonic(), time.time_ns()

    def _wave(self, number: int, tuning: Tuning) -> sky.Wave:
        try:
            wave = sky.make_wave(self._scene.emitter[number], tuning, (self._scene.seed, 3, number))
            if not wave.fits(tuning):
                raise InputError(
                    f"it does not fit into the band of {tuning.center_hz:,.10g} Hz ± "
                    f"{tuning.sample_rate_hz / 2:,.10g} Hz. Move its frequency_hz, or narrow it"
                )
        except InputError as error:
            raise InputError(f"emitter {number + 1}: {error}") from None
        return wave

    def start(self) -> None:
        self._render(0, STEP)  # compiles, before the clock runs
        self._began_s, self._began_ns = time.monotonic(), time.time_ns()

    def read(self) -> Block | None:
        scene, rate_hz = self._scene, self.info.tuning.sample_rate_hz
        notes: tuple[str, ...] = ()
        if scene.paced:
            late_s = time.monotonic() - self._began_s - (self._next + self._length) / rate_hz
            if late_s < 0:
                time.sleep(min(-late_s, 0.2))
                if late_s < -0.2:
                    return None
            elif scene.buffer_s is not None and late_s > scene.buffer_s:
                self._next += int(late_s * rate_hz) // STEP * STEP
                notes = ("The simulator's buffer overflowed.",)
        with self._lock:
            block = self._render(self._next, self._length)
        self._next = block.stop
        return replace(block, notes=notes)

    def _render(self, start: int, count: int) -> Block:
        scene, tuning = self._scene, self.info.tuning
        gain: Complexes = self._gain * 10 ** ((self.info.gain_db[0] or 0.0) / 20)
        out = self._receiver_noise(start, count, np.abs(gain))
        gain = gain * self._alive
        if self._noise_on and scene.noise_source:
            level = 10 ** (scene.noise_source.level_dbfs / 20)
            wave = sky.Wave(self._split_noise, level, tuning.center_hz, 0.0)
            at_once = np.zeros(len(gain))
            sky.receive(out, start, tuning, wave, gain * self._split, at_once, self._error_samples)
            gain = gain * (1 - self._split)
        time_s = (start + STEP * (np.arange(count // STEP) + 0.5)) / tuning.sample_rate_hz
        for emitter, wave in zip(self.emitters, self._waves, strict=True):
            if wave.fits(tuning):
                azimuths_deg = sky.azimuth_deg(emitter, time_s)
                voltage, late_s = sky.arrival(
                    self._geometry, self._lens, azimuths_deg, wave.frequency_hz
                )
                sky.receive(out, start, tuning, wave, voltage * gain, late_s, self._error_samples)

        samples, scale, clipped = self._convert(out)
        marks = Mark.CLIPPED if clipped else Mark.NONE
        if self._noise_on and self.has_noise_switch:
            marks |= Mark.CALIBRATING
        time_ns = self._began_ns + round(start * 1e9 / tuning.sample_rate_hz)
        return Block(start, samples, tuning, scale, time_ns, marks, clipped)

    def _receiver_noise(self, start: int, count: int, gain: Floats) -> Iq:
        if self._scene.noise_dbfs is None:
            return np.zeros((len(gain), count), np.complex64)
        out = np.empty((len(gain), count), np.complex64)
        rms = gain * 10 ** (self._scene.noise_dbfs / 20)
        frontend.fill_with_noise(out, start, self._keys, rms, frontend.normal_quantiles())
        return out

    def _convert(self, analogue: Iq) -> tuple[Samples, float, tuple[int, ...]]:
        if self._scene.adc_bits is None:
            return analogue, 1.0, ()
        full_scale = 1 << (self._scene.adc_bits - 1)
        counts = np.empty((*analogue.shape, 2), np.int16)
        clipped = frontend.quantise(analogue, full_scale, counts)
        return counts, 1 / full_scale, tuple(np.flatnonzero(clipped).tolist())

    def close(self) -> None:
        """There is nothing to release."""

    def tune(self, center_hz: float) -> None:
        with self._lock:
            self.info = replace(self.info, tuning=replace(self.info.tuning, center_hz=center_hz))

    def set_gain(self, gain_db: float) -> None:
        with self._lock:
            self.info = replace(self.info, gain_db=(gain_db,) * self.info.channels)

    def switch_noise(self, on: bool) -> None:
        if not self.has_noise_switch:
            raise InputError("The scene has no noise switch. Add a [source.noise_source] table.")
        with self._lock:
            self._noise_on = on

    def azimuth_deg(self, number: int) -> float:
        """Where an emitter, counted from 0, is now."""
        time_s = np.array([self._next / self.info.tuning.sample_rate_hz])
        return float(sky.azimuth_deg(self.emitters[number], time_s)[0])

    def move(self, number: int, azimuth_deg: float) -> None:
        """Hold an emitter, counted from 0, at this azimuth."""
        with self._lock:
            fixed = {"azimuth_deg": azimuth_deg, "sweep_to_deg": None}
            self.emitters[number] = Emitter.model_validate(
                self.emitters[number].model_dump() | fixed
            )
