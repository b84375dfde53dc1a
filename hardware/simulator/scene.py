"""What the simulator is to receive: a `[[source]]` table with `kind = "simulated"`."""

from datetime import UTC, datetime
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from dsp.manifold.wave_lens import MOST_SHELLS, USUAL_SHELLS
from dsp.sky.targets import TargetName, target_name
from hardware.settings import KeyedError, Metres, Settings, check_tilts

MAX_EMITTERS = 64
MAX_ERROR_SAMPLES = 50_000

Azimuth = Annotated[float, Field(ge=-90, le=90)]
_AnyAzimuth = Annotated[float, Field(ge=-180, le=180)]
_Kelvin = Annotated[float, Field(ge=0, le=1e9)]
_Level = Annotated[float, Field(ge=-300, le=60)]
_Seconds = Annotated[float, Field(ge=1e-12, le=1e9)]
_Ppm = Annotated[float, Field(ge=-1000, le=1000)]
_Speed = Annotated[float, Field(ge=-1e5, le=1e5)]
_Channels = tuple[Annotated[int, Field(ge=0)], ...]
_KINDS_OF_KEYS = {
    "bandwidth_hz": ("noise",),
    "diameter_deg": ("noise",),
    "period_s": ("pulse",),
    "width_s": ("pulse",),
    "temperature_k": ("noise", "line"),
    "width_km_s": ("line",),
    "lsrk_km_s": ("line",),
    "extended": ("line",),
}


class Emitter(Settings):
    kind: Literal["tone", "noise", "pulse", "line"] = "tone"
    azimuth_deg: _AnyAzimuth = 0.0
    tilt_deg: Azimuth = 0.0
    sweep_to_deg: _AnyAzimuth | None = None
    """If given, the emitter moves there from `azimuth_deg` and back, over and over."""
    sweep_s: _Seconds = 10.0
    """The time for one way."""
    distance_m: Annotated[float, Field(gt=0, le=1e12)] | None = None
    """From the centre of A2, as the azimuth then is. None gives a plane wave."""
    ra_deg: Annotated[float, Field(ge=0, le=360)] | None = None
    dec_deg: Annotated[float, Field(ge=-90, le=90)] | None = None
    target: TargetName | None = None
    diameter_deg: Annotated[float, Field(ge=0, le=2)] | None = None
    """Of an evenly bright disc on the sky. None is the Sun's own, and a point for the others."""
    level_dbfs: _Level = -20.0
    """The power at a feed that looks straight at it; for a pulse, at its peak."""
    temperature_k: _Kelvin | None = None
    """In place of the level: the antenna temperature at such a feed; for a line, at its peak."""
    frequency_hz: Annotated[float, Field(ge=0, le=1e13)] | None = None
    """For a line, the rest frequency."""
    bandwidth_hz: Annotated[float, Field(gt=0)] | None = None
    period_s: _Seconds | None = None
    width_s: _Seconds | None = None
    """Between the half-power points of a Gaussian pulse."""
    width_km_s: Annotated[float, Field(gt=0, le=1e4)] | None = None
    """Between the half-power points of a Gaussian line."""
    lsrk_km_s: Annotated[float, Field(ge=-1e5, le=1e5)] | None = None
    extended: bool | None = None
    """The line fills every feed's view, above the horizon."""
    fade_db: Annotated[float, Field(gt=0, le=200)] | None = None
    fade_s: _Seconds | None = None
    """The level sinks by `fade_db` and recovers within this time, over and over."""
    burst_s: _Seconds | None = None
    burst_every_s: _Seconds | None = None

    _spelt = field_validator("target", mode="before")(target_name)

    @property
    def celestial(self) -> bool:
        return self.ra_deg is not None or self.target is not None

    def _given(self, *keys: str) -> list[str]:
        """A stored station holds every default, so a default value counts as not given."""
        return [key for key in keys if getattr(self, key) != Emitter.model_fields[key].default]

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        for key in self._given(*_KINDS_OF_KEYS):
            if self.kind not in _KINDS_OF_KEYS[key]:
                kinds = " or ".join(f'"{kind}"' for kind in _KINDS_OF_KEYS[key])
                raise ValueError(f"{key} belongs to kind = {kinds}. Change the kind or remove it")
        if self.kind == "pulse" and not 0 < 8 * (self.width_s or 0) <= (self.period_s or 0):
            raise ValueError("a pulse needs width_s, and a period_s of at least 8 times that")
        if self.kind == "line" and self.width_km_s is None:
            raise ValueError("a line needs width_km_s, its full width at half maximum")
        return self

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        for pair in (("ra_deg", "dec_deg"), ("fade_db", "fade_s"), ("burst_s", "burst_every_s")):
            if len(self._given(*pair)) == 1:
                raise ValueError(f"{pair[0]} and {pair[1]} go together. Give both")
        placed = ("azimuth_deg", "tilt_deg", "sweep_to_deg", "distance_m")
        for key, others in (
            ("ra_deg", (*placed, "target")),
            ("target", placed),
            ("temperature_k", ("level_dbfs",)),
            ("extended", ("distance_m", "fade_db", "burst_s")),
        ):
            if getattr(self, key) is not None and getattr(self, key) is not False:
                for other in self._given(*others):
                    raise KeyedError((other,), f"it does not go with {key}. Remove one of them")
        ends_deg = self.azimuth_deg, self.sweep_to_deg or self.azimuth_deg
        check_tilts("tilt_deg", ends_deg, (self.tilt_deg,) * 2)
        if self.diameter_deg is not None and not self.celestial:
            raise KeyedError(("diameter_deg",), "a disc needs a target, or ra_deg and dec_deg")
        if self.extended and self.temperature_k is None:
            raise ValueError("an extended line needs temperature_k")
        if self.burst_s and self.burst_every_s and self.burst_s >= self.burst_every_s:
            raise KeyedError(("burst_s",), "the bursts would overlap. Keep it below burst_every_s")
        return self


class BuiltArray(Settings):
    """The lenses that really receive: the wave model, with errors drawn from the scene's seed."""

    diameter_m: Metres
    shells: Annotated[int, Field(ge=1, le=MOST_SHELLS)] = USUAL_SHELLS
    permittivity_error: Annotated[float, Field(ge=0, le=0.1)] = 0.0
    """RMS and relative, in every shell."""
    feed_error_deg: Annotated[float, Field(ge=0, le=10)] = 0.0
    """RMS, in the azimuth of every feed, and in its tilt where the feeds have tilts."""
    coupling_db: Annotated[float, Field(ge=-200, le=-6)] | None = None
    """Between neighbouring feeds, each pair with a phase of its own."""
    cable_phase_deg: Annotated[float, Field(ge=0, le=180)] = 0.0
    """The limit of an even draw for each feed's cable, which the noise source does not pass."""


class Passband(Settings):
    """The channels' responses across the band. Each part is left out unless its key is given."""

    cutoff_error: Annotated[float, Field(ge=0, le=0.5)] | None = None
    """Each channel has a low-pass filter, whose cutoff is off by up to this fraction."""
    echo_db: Annotated[float, Field(ge=-200, le=-3)] | None = None
    echo_samples: Annotated[float, Field(gt=0, le=64)] = 4.0
    """Each channel's echo is up to so late."""
    slope_db: Annotated[float, Field(ge=-40, le=40)] = 0.0
    """The rise across the sample rate, alike in all channels."""


class ChannelErrors(Settings):
    """One number is the limit of an even random draw for each channel; a list gives each one."""

    delay_samples: float | tuple[float, ...] = 0.0
    phase_deg: float | tuple[float, ...] = 0.0
    gain_db: float | tuple[float, ...] = 0.0
    dead: _Channels = ()
    """Channels with nothing but their own noise."""
    dc_offset_dbfs: _Level | tuple[_Level, ...] | None = None
    """The level of a constant that each converter adds, with a random phase."""

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        for key, limit in (
            ("delay_samples", MAX_ERROR_SAMPLES),
            ("phase_deg", 360),
            ("gain_db", 100),
        ):
            value = getattr(self, key)
            if any(abs(v) > limit for v in (value if isinstance(value, tuple) else [value])):
                raise ValueError(f"{key} is past the limit. Keep it within ±{limit:,}")
        return self


class NoiseSource(Settings):
    """Noise split to the channels for calibration. While it is on, they do not see the sky."""

    level_dbfs: _Level = -20.0
    channels: _Channels | None = None
    switched: bool = True
    """False leaves it on all the time, as at a bench where it is plugged in by hand."""


class Transmitter(Settings):
    """It stands at the array, and repeats the waveform of `[radar]`."""

    direct: bool = True
    """The array hears it directly."""
    level_dbfs: _Level = -20.0
    """The power of the direct pulse, at a feed that looks straight at it."""
    azimuth_deg: _AnyAzimuth = 0.0
    start_s: Annotated[float, Field(ge=-100, le=100)] = 0.0
    """When one of its pulses leaves, counted from the first sample."""
    clock_ppm: _Ppm = 0.0
    """How much too fast its clock is."""
    carrier_ppm: _Ppm | None = None
    """How much too high its carrier is. Unless it is given, as much as the clock."""
    carrier_ppm_per_s: Annotated[float, Field(ge=-1, le=1)] = 0.0
    """The carrier's drift."""


class Target(Settings):
    """A point that moves in a straight line, and echoes the transmitter's pulses."""

    range_m: Annotated[float, Field(gt=0, le=1e9)]
    azimuth_deg: _AnyAzimuth = 0.0
    velocity_m_s: _Speed = 0.0
    """Above 0 its range grows."""
    across_m_s: _Speed = 0.0
    """At right angles to that, towards greater azimuths."""
    level_dbfs: _Level = -60.0
    """The power of its echo, at a feed that looks straight at it."""
    repeat_s: _Seconds | None = None
    """If given, it returns to its start after this time, over and over."""


class Clutter(Settings):
    """Echoes of things that stand still or nearly so, in places that are drawn from the seed."""

    count: Annotated[int, Field(ge=1, le=MAX_EMITTERS)] = 10
    range_m: Annotated[float, Field(gt=0, le=1e9)]
    """They lie from a tenth of this range up to it."""
    level_dbfs: _Level = -50.0
    """They are up to 20 dB weaker than this."""
    velocity_m_s: Annotated[float, Field(ge=0, le=1e3)] = 0.0
    """RMS."""


class Galaxy(Settings):
    """A disc of hydrogen, which rotates at speeds that are interpolated between the radii."""

    radius_kpc: tuple[Annotated[float, Field(ge=0, le=100)], ...] = (0.0, 1.0, 8.5)
    rotation_km_s: tuple[Annotated[float, Field(ge=0, le=500)], ...] = (0.0, 200.0, 220.0)
    sun_kpc: Annotated[float, Field(ge=4, le=12)] = 8.5
    """The Sun's distance from the centre."""
    spin_k: _Kelvin = 125.0
    """The brightness of the gas where it is opaque."""
    continuum_k: _Kelvin = 0.0
    """The brightness of the continuum towards the centre, at the line's frequency."""

    @model_validator(mode="after")
    def _one_curve(self) -> Self:
        radii = self.radius_kpc
        if not radii or list(radii) != sorted(set(radii)) or len(radii) != len(self.rotation_km_s):
            raise KeyedError(("radius_kpc",), "give rising radii, one for each of rotation_km_s")
        return self


class Scene(Settings):
    kind: Literal["simulated"]
    seed: Annotated[int, Field(ge=0, lt=1 << 63)] = 0
    paced: bool = True
    """In real time, or else as fast as possible."""
    buffer_s: _Seconds | None = None
    """If given, a paced stream that is read later than this loses samples, as a radio does."""
    noise_dbfs: _Level | None = None
    """Each channel's own noise, over the whole band."""
    adc_bits: Annotated[int, Field(ge=2, le=16)] | None = None
    dc_correction: bool = False
    """As for a radio. Off by default, since an emitter lies exactly at the centre by default."""
    emitter: Annotated[tuple[Emitter, ...], Field(max_length=MAX_EMITTERS)] = ()
    transmitter: Transmitter | None = None
    target: Annotated[tuple[Target, ...], Field(max_length=MAX_EMITTERS)] = ()
    clutter: Clutter | None = None
    errors: ChannelErrors = ChannelErrors()
    noise_source: NoiseSource | None = None
    array: BuiltArray | None = None
    passband: Passband | None = None
    galaxy: Galaxy | None = None
    start_utc: datetime | None = None
    """The time of the first sample. None is the time at which the stream starts."""
    jump_every_s: _Seconds | None = None
    jump_s: Annotated[float, Field(gt=0, le=1e7)] | None = None
    """After every `jump_every_s` of samples, the clock jumps ahead by `jump_s`."""
    receiver_k: Annotated[float, Field(ge=1e-3, le=1e9)] | None = None
    """The noise temperature that `noise_dbfs` stands for."""
    sky_k: _Kelvin | None = None
    """A background that fills every feed's view, above the horizon if there is a site."""
    ground_k: _Kelvin = 290.0
    """Below that horizon. It counts only with `receiver_k`."""
    load_k: _Kelvin | None = None
    """An absorber at this temperature covers every feed, and hides the sky and all emitters."""

    @field_validator("start_utc")
    @classmethod
    def _in_utc(cls, time: datetime | None) -> datetime | None:
        if time is None:
            return None
        if not 1972 <= time.year <= 2099:
            raise ValueError('give a time from 1972 to 2099, such as "2026-01-15T22:00:00Z"')
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)

    @model_validator(mode="after")
    def _jumps_are_whole(self) -> Self:
        if (self.jump_s is None) != (self.jump_every_s is None):
            key = "jump_s" if self.jump_s is None else "jump_every_s"
            raise KeyedError((key,), "missing. jump_s and jump_every_s go together")
        return self

    @model_validator(mode="after")
    def _kelvin_have_a_scale(self) -> Self:
        temperatures = [
            self.sky_k,
            self.load_k,
            self.galaxy,
            *(e.temperature_k for e in self.emitter),
        ]
        if self.receiver_k is None and any(kelvin is not None for kelvin in temperatures):
            raise KeyedError(
                ("receiver_k",), "missing. Add it, as other temperatures are measured against it"
            )
        if self.receiver_k is not None and self.noise_dbfs is None:
            raise KeyedError(("noise_dbfs",), "missing. Add it, as the level of receiver_k")
        return self
