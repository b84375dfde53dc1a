"""What the simulator is to receive: a `[[source]]` table with `kind = "simulated"`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hardware.settings import Settings

MAX_EMITTERS = 64
MAX_ERROR_SAMPLES = 50_000

Azimuth = Annotated[float, Field(ge=-90, le=90)]
_Level = Annotated[float, Field(ge=-300, le=60)]
_Seconds = Annotated[float, Field(ge=1e-12, le=1e9)]
_Channels = tuple[Annotated[int, Field(ge=0)], ...]


class Emitter(Settings):
    kind: Literal["tone", "noise", "pulse"] = "tone"
    azimuth_deg: Azimuth = 0.0
    sweep_to_deg: Azimuth | None = None
    """If given, the emitter moves there from `azimuth_deg` and back, over and over."""
    sweep_s: _Seconds = 10.0
    """The time for one way."""
    level_dbfs: _Level = -20.0
    """The power at a feed that looks straight at it; for a pulse, at its peak."""
    frequency_hz: Annotated[float, Field(ge=0, le=1e13)] | None = None
    bandwidth_hz: Annotated[float, Field(gt=0)] | None = None
    period_s: _Seconds | None = None
    width_s: _Seconds | None = None
    """Between the half-power points of a Gaussian pulse."""

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        for key, kind in (("bandwidth_hz", "noise"), ("period_s", "pulse"), ("width_s", "pulse")):
            if getattr(self, key) is not None and self.kind != kind:
                raise ValueError(f'{key} belongs to kind = "{kind}". Change the kind or remove it')
        if self.kind == "pulse" and not 0 < 8 * (self.width_s or 0) <= (self.period_s or 0):
            raise ValueError("a pulse needs width_s, and a period_s of at least 8 times that")
        return self


class ChannelErrors(Settings):
    """One number is the limit of an even random draw for each channel; a list gives each one."""

    delay_samples: float | tuple[float, ...] = 0.0
    phase_deg: float | tuple[float, ...] = 0.0
    gain_db: float | tuple[float, ...] = 0.0
    dead: _Channels = ()
    """Channels with nothing but their own noise."""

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
    emitter: Annotated[tuple[Emitter, ...], Field(max_length=MAX_EMITTERS)] = ()
    errors: ChannelErrors = ChannelErrors()
    noise_source: NoiseSource | None = None
