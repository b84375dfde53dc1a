"""The simulator as a source."""

import threading
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from dsp.arrays import Complexes, Floats, Iq, Samples
from dsp.errors import InputError
from dsp.geometry import Geometry
from dsp.manifold.lens import Lens
from dsp.notices import Notice, warning
from hardware.radar import Radar
from hardware.simulator import envelopes, frontend
from hardware.simulator.arrivals import receive
from hardware.simulator.echoes import Echoes
from hardware.simulator.emission import Antenna, Emission
from hardware.simulator.envelopes import Waveform
from hardware.simulator.errors import (
    planted_dc_offsets,
    planted_errors,
    planted_passbands,
    true_lens,
)
from hardware.simulator.frontend import STEP, Filter
from hardware.simulator.scene import Emitter, Scene
from hardware.simulator.thermal import ThermalNoise
from hardware.site import Site
from hardware.source import Block, Mark, Source, StreamInfo, Tuning

_BLOCK_S = 0.03
_BLOCK_VALUES = 1 << 22
# Hours of sky are simulated at a low rate, where short blocks would take most of the time.
_SKY_BLOCK_SAMPLES = 4096
_NOISE_SOURCE_BAND = 0.9


def _mask(key: str, numbers: Sequence[int], channels: int) -> Floats:
    if max(numbers, default=0) >= channels:
        raise InputError(
            f"{key} names channel {max(numbers)}. Use numbers from 0 to {channels - 1}"
        )
    return np.isin(np.arange(channels), numbers).astype(np.float64)


class Simulator(Source):
    """Its samples depend on the scene and its seed alone."""

    def __init__(
        self,
        scene: Scene,
        geometry: Geometry,
        lens: Lens,
        tuning: Tuning,
        site: Site | None = None,
        radar: Radar | None = None,
        pulse: Iq | None = None,
    ) -> None:
        """`radar` is the waveform of the scene's transmitter, and `pulse` that of its file."""
        self._scene, self._first_tuning = scene, tuning
        channels = geometry.channels
        self._info = StreamInfo(
            channels,
            tuning,
            devices=(f"simulator, seed {scene.seed}",),
            gain_db=(0.0,) * channels,
            live=scene.paced,
            dc_channels=tuple(range(channels)) if scene.dc_correction else (),
        )
        self._dwell = round((scene.jump_every_s or 0) * tuning.sample_rate_hz)
        """The samples between two jumps of the clock, or 0."""
        if scene.jump_every_s and self._dwell < STEP:
            raise InputError(
                f"jump_every_s holds only {self._dwell} samples. Make it at least "
                f"{STEP / tuning.sample_rate_hz:.3g}"
            )
        self._next = 0
        self._start_clock()
        error_samples, phase_deg, gain_db = planted_errors(scene, channels)
        self._antenna = Antenna(geometry, true_lens(scene, geometry, lens), site, error_samples)
        self._emissions = [self._emission(*each, tuning) for each in enumerate(scene.emitter)]
        echoing = scene.transmitter or scene.target or scene.clutter
        self._echoes = Echoes(scene, radar, pulse, self._antenna, tuning) if echoing else None
        passbands = partial(planted_passbands, scene, channels)
        self._passband = None if scene.passband is None else Filter(passbands, STEP)
        self._gain = np.asarray(10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg)), complex)
        self._dc_offsets = planted_dc_offsets(scene, channels)
        self._alive = 1 - _mask("errors.dead", scene.errors.dead, channels)
        self._thermal = lru_cache(2)(ThermalNoise)
        self._galaxy = None
        if scene.galaxy is not None:
            from hardware.simulator.galaxy import GalaxyNoise  # scipy is slow to import

            self._galaxy = GalaxyNoise(scene, self._antenna)

        source = scene.noise_source
        self._noise_on = source is not None and not source.switched
        split = range(channels) if source is None or source.channels is None else source.channels
        self._split = _mask("noise_source.channels", split, channels)
        self._split_noise = envelopes.noise(_NOISE_SOURCE_BAND, (scene.seed, 2))

        wanted = _BLOCK_S * tuning.sample_rate_hz
        if site is not None and not scene.paced:
            wanted = max(wanted, _SKY_BLOCK_SAMPLES)
        self._length = max(int(min(wanted, _BLOCK_VALUES / channels)) // STEP, 1) * STEP
        self._lock = threading.Lock()

    @property
    def info(self) -> StreamInfo:
        return self._info

    @property
    def has_noise_switch(self) -> bool:
        return self._scene.noise_source is not None and self._scene.noise_source.switched

    @property
    def emitter_positions(self) -> tuple[tuple[Emitter, float], ...]:
        now = np.array([self._next / self.info.tuning.sample_rate_hz]), self._origin_ns / 1e9
        return tuple((each.emitter, float(each.azimuth_deg(*now)[0])) for each in self._emissions)

    def _emission(self, number: int, emitter: Emitter, tuning: Tuning) -> Emission:
        try:
            emission = Emission(self._scene, number, emitter, self._antenna, tuning)
            emission.check(tuning, self._began_ns / 1e9)
        except InputError as error:
            raise InputError(f"emitter {number + 1}: {error}") from None
        return emission

    def _start_clock(self) -> None:
        given = self._scene.start_utc
        self._began_s = time.monotonic()
        self._began_ns = time.time_ns() if given is None else 1000 * round(1e6 * given.timestamp())

    @property
    def _origin_ns(self) -> int:
        """The time of sample 0, by the clock as it stands after its jumps so far."""
        jumps = self._next // self._dwell if self._dwell else 0
        return self._began_ns + jumps * round((self._scene.jump_s or 0) * 1e9)

    def start(self) -> None:
        self._render(0, STEP)  # compiles, and solves the lenses, before the clock runs
        self._start_clock()

    def read(self) -> Block | None:
        scene, rate_hz = self._scene, self.info.tuning.sample_rate_hz
        notes: tuple[Notice, ...] = ()
        if scene.paced:
            late_s = time.monotonic() - self._began_s - (self._next + self._length) / rate_hz
            if late_s < 0:
                time.sleep(min(-late_s, 0.2))
                if late_s < -0.2:
                    return None
            elif scene.buffer_s is not None and late_s > scene.buffer_s:
                self._next += int(late_s * rate_hz) // STEP * STEP
                notes = (warning("overflow", "The simulator's buffer overflowed."),)
        with self._lock:
            block = self._until_jump() if self._dwell else self._render(self._next, self._length)
        self._next = block.stop
        return replace(block, notes=notes)

    def _until_jump(self) -> Block:
        """The next block, which ends early at a jump. Only whole steps can be rendered."""
        start, since = self._next // STEP * STEP, self._next % self._dwell
        stop = min(start + self._length, self._next - since + self._dwell)
        block = self._render(start, -((start - stop) // STEP) * STEP).cut(self._next, stop)
        samples = np.ascontiguousarray(block.samples)
        return replace(block, samples=samples, jumped=self._next > 0 and not since)

    def _render(self, start: int, count: int) -> Block:
        tuning = self.info.tuning
        if self._passband is None:
            analogue = self._received(start, count)
        else:
            analogue = self._passband.apply(self._received(start - STEP, count + 2 * STEP))
        if self._dc_offsets is not None:
            analogue += self._dc_offsets.astype(np.complex64)[:, None]
        samples, scale, clipped = self._convert(analogue)
        marks = Mark.CLIPPED if clipped else Mark.NONE
        if self._noise_on and self.has_noise_switch:
            marks |= Mark.CALIBRATING
        time_ns = self._origin_ns + round(start * 1e9 / tuning.sample_rate_hz)
        return Block(
            start, samples, tuning, scale, time_ns, marks, clipped, gain_db=self.info.gain_db
        )

    def _received(self, start: int, count: int) -> Iq:
        """Everything that enters the channels, before their passbands."""
        scene, tuning = self._scene, self.info.tuning
        gain: Complexes = self._gain * 10 ** ((self.info.gain_db[0] or 0.0) / 20)
        on_feeds = self._alive * (1 - self._split * self._noise_on)
        out = self._thermal_noise(start, count, gain, on_feeds)
        if self._noise_on and scene.noise_source:
            level = 10 ** (scene.noise_source.level_dbfs / 20)
            signal = Waveform(self._split_noise, level, tuning.center_hz, 0.0)
            split = gain * self._alive * self._split
            receive(out, start, tuning, signal, split, 0.0, self._antenna.error_samples)
        if self._galaxy is not None and scene.load_k is None:
            utc_s = self._origin_ns / 1e9 + (start + count / 2) / tuning.sample_rate_hz
            self._galaxy.add(out, start, tuning, gain * on_feeds, utc_s)
        for emission in self._emissions:
            if scene.load_k is None and not emission.emitter.extended:
                emission.add(out, start, tuning, gain * on_feeds, self._origin_ns / 1e9)
        if self._echoes and scene.load_k is None:
            self._echoes.add(out, start, tuning, gain * on_feeds)
        return out

    def _thermal_noise(self, start: int, count: int, gain: Complexes, on_feeds: Floats) -> Iq:
        scene, tuning = self._scene, self.info.tuning
        if scene.noise_dbfs is None:
            return np.zeros((len(gain), count), np.complex64)
        utc_s = self._origin_ns / 1e9 + (start + count / 2) / tuning.sample_rate_hz
        lines = tuple(
            (each.emitter.temperature_k or 0.0, *each.line(tuning, utc_s))
            for each in self._emissions
            if each.emitter.extended and scene.load_k is None
        )
        noise = self._thermal(scene, self._antenna, tuning.center_hz, tuple(on_feeds))
        return noise.samples(start, count, gain, lines)

    def _convert(self, analogue: Iq) -> tuple[Samples, float, tuple[int, ...]]:
        if self._scene.adc_bits is None:
            return analogue, 1.0, ()
        full_scale = 1 << (self._scene.adc_bits - 1)
        counts = np.empty((*analogue.shape, 2), np.int16)
        clipped = frontend.quantise(analogue, full_scale, counts)
        return counts, 1 / full_scale, tuple(np.flatnonzero(clipped).tolist())

    def tune(self, center_hz: float) -> None:
        with self._lock:
            self._info = replace(self.info, tuning=replace(self.info.tuning, center_hz=center_hz))

    def set_gain(self, gain_db: float) -> None:
        with self._lock:
            self._info = replace(self.info, gain_db=(gain_db,) * self.info.channels)

    def switch_noise(self, on: bool) -> None:
        if not self.has_noise_switch:
            raise InputError("The scene has no noise switch. Add a [source.noise_source] table.")
        with self._lock:
            self._noise_on = on

    def cover(self, load_k: float | None) -> None:
        with self._lock:
            self._scene = self._scene.model_copy(update={"load_k": load_k})

    def move(self, number: int, azimuth_deg: float) -> None:
        freed = dict.fromkeys(("sweep_to_deg", "ra_deg", "dec_deg", "target"))
        most_deg = abs(90 - abs(azimuth_deg))
        tilt_deg = min(max(self._emissions[number].emitter.tilt_deg, -most_deg), most_deg)
        self.change(number, azimuth_deg=azimuth_deg, tilt_deg=tilt_deg, **freed)

    def change(self, number: int, **keys: object) -> None:
        """Give an emitter other values for some of its keys, from the next block on."""
        with self._lock:
            emitter = Emitter.model_validate(self._emissions[number].emitter.model_dump() | keys)
            self._emissions[number] = self._emission(number, emitter, self._first_tuning)
