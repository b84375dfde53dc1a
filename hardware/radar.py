"""The `[radar]` table: the waveform that the user's transmitter repeats, and how it is sampled."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from hardware.settings import KeyedError, Settings

MAX_CHIPS = 1 << 16
BARKER_CODES = {
    "barker2": "+-",
    "barker3": "++-",
    "barker4": "++-+",
    "barker5": "+++-+",
    "barker7": "+++--+-",
    "barker11": "+++---+--+-",
    "barker13": "+++++--++-+-+",
}

_Seconds = Annotated[float, Field(ge=1e-9, le=100)]
_KEYS_OF_WAVEFORMS = {
    "chirp": ("bandwidth_hz", "pulse_s"),
    "code": ("code", "chip_rate_hz"),
    "file": ("file",),
}


class Radar(Settings):
    waveform: Literal["chirp", "code", "file"] = "chirp"
    bandwidth_hz: Annotated[float, Field(ge=-1e12, le=1e12)] | None = None
    """Of a chirp, which is centred on `center_hz`. Below 0 it sweeps down."""
    pulse_s: _Seconds | None = None
    """Of a chirp. It equals `period_s` for a continuous sweep."""
    code: str | Annotated[tuple[float, ...], Field(min_length=1, max_length=MAX_CHIPS)] | None = (
        None
    )
    """The chips of a phase code, each 1 or -1, or a name such as "barker13"."""
    chip_rate_hz: Annotated[float, Field(gt=0, le=1e12)] | None = None
    file: str | None = None
    """A capture of one pulse, at the stream's rate."""
    period_s: _Seconds
    """From one pulse to the next."""
    pulses: Annotated[int, Field(ge=8, le=1 << 16)] = 64
    """In one coherent interval."""
    timing: Literal["direct", "start"] | None = None
    """Range 0 is the pulse heard directly, or else a pulse leaves at the first sample. The default
    is "direct", but for gated or dechirped samples."""
    offset_s: Annotated[float, Field(ge=-100, le=100)] = 0.0
    """With "start": how long after the first sample a pulse leaves."""
    false_alarm: Annotated[float, Field(ge=1e-15, le=1e-2)] = 1e-6
    """The probability that noise gives a detection, for each cell."""
    dechirped: bool = False
    """A mixer has multiplied the echo by the conjugate of the sweep."""
    conjugate: bool = False
    """The mixer works the other way round, so that a rising sweep gives positive frequencies."""
    settle_s: Annotated[float, Field(ge=0, le=100)] = 0.0
    """So much of the start of each dechirped sweep is left out."""
    gated: bool = False
    """The samples hold only the pulse of each period, back to back."""
    min_speed_m_s: Annotated[float, Field(ge=0, le=1e8)] = 0.0
    """Slower echoes are clutter, and are left out."""
    max_range_m: Annotated[float, Field(gt=0, le=1e12)] | None = None
    """Echoes from further away are left out."""
    acceleration_m_s2: Annotated[float, Field(gt=0, le=1e6)] = 5.0
    """The RMS acceleration that tracks allow for."""

    @field_validator("code")
    @classmethod
    def _known_code(cls, code: Any) -> Any:
        if isinstance(code, str):
            if (name := code.strip().lower()) not in BARKER_CODES:
                names = ", ".join(BARKER_CODES)
                raise ValueError(f"{code[:40]!r} is no code. List its chips, or use one of {names}")
            return name
        if code is not None and set(code) - {1, -1}:
            raise ValueError('each chip is 1 or -1. Give any other code as waveform = "file"')
        return code

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        for waveform, keys in _KEYS_OF_WAVEFORMS.items():
            for key in keys:
                if waveform == self.waveform and getattr(self, key) is None:
                    text = f'missing. Add it for waveform = "{waveform}"'
                    raise KeyedError((key,), text, "missing_key")
                if waveform != self.waveform and getattr(self, key) is not None:
                    text = f'it belongs to waveform = "{waveform}". Remove it, or choose that'
                    raise KeyedError((key,), text)
        only_dechirped = "it is for dechirped samples. Remove it, or add dechirped = true"
        for key, wrong, text in (
            ("bandwidth_hz", self.bandwidth_hz == 0, "a chirp must sweep. Give its bandwidth"),
            (
                "dechirped",
                self.dechirped and self.waveform != "chirp",
                'only a chirp can be dechirped. Remove it, or give waveform = "chirp"',
            ),
            ("conjugate", self.conjugate and not self.dechirped, only_dechirped),
            ("settle_s", self.settle_s and not self.dechirped, only_dechirped),
            (
                "timing",
                self.timing == "direct" and (self.dechirped or self.gated),
                'the mixer or the gate fixes range 0 in such samples. Give timing = "start"',
            ),
            (
                "offset_s",
                self.offset_s and self.hears_direct,
                'the direct pulse gives range 0. Remove it, or give timing = "start"',
            ),
            ("offset_s", self.offset_s and self.gated, "a gate opens with its pulse. Remove it"),
        ):
            if wrong:
                raise KeyedError((key,), text)
        return self

    @property
    def hears_direct(self) -> bool:
        return self.timing != "start" and not (self.dechirped or self.gated)

    @property
    def chips(self) -> tuple[float, ...]:
        if isinstance(self.code, str):
            return tuple(1.0 if sign == "+" else -1.0 for sign in BARKER_CODES[self.code])
        return self.code or ()
