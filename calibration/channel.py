"""What is known of one channel: its measurement, and the fixed paths that lead to it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, ConfigDict, Field, with_config

from calibration.equaliser import MAX_TAPS, Equaliser, deviation, grid, quotient
from dsp.arrays import Floats
from dsp.geometry import name_channels
from dsp.notices import Notice, error, warning
from hardware.source import Tuning

STRICT = ConfigDict(extra="forbid", allow_inf_nan=False)
MAX_DELAY_SAMPLES = 1 << 28
MAX_GAIN_DB = 300
DB_PER_NEPER = 20 / math.log(10)

_Gain = Annotated[float, Field(ge=-MAX_GAIN_DB, le=MAX_GAIN_DB)]
_Sigma = Annotated[float, Field(ge=0, le=1e9)]


def _checked_taps(equaliser: Equaliser) -> Equaliser:
    if equaliser and (len(equaliser) % 2 == 0 or len(equaliser) > MAX_TAPS):
        raise ValueError(f"it needs an odd number of taps, up to {MAX_TAPS}")
    if equaliser and not 1e-3 < np.abs(equaliser).max() < 1e3:
        raise ValueError("its taps are far too small or too large")
    return equaliser


_Equaliser = Annotated[Equaliser, AfterValidator(_checked_taps)]


def wrap_deg(phase_deg: Any) -> Any:
    """The same angle, from −180° up to 180°."""
    return (phase_deg + 180.0) % 360.0 - 180.0


@with_config(STRICT)
@dataclass(frozen=True)
class Channel:
    """x(t) = 10^(gain_db / 20) · exp(j · phase) · x_reference(t − delay), in baseband.

    The numbers mean something only where the state is "measured".
    """

    state: Literal["measured", "dead", "uncalibrated"]
    delay_samples: Annotated[float, Field(ge=-MAX_DELAY_SAMPLES, le=MAX_DELAY_SAMPLES)] = 0.0
    phase_deg: float = 0.0
    gain_db: _Gain = 0.0
    delay_sigma_samples: _Sigma = 0.0
    """Like the next two, one standard deviation against the reference."""
    phase_sigma_deg: _Sigma = 0.0
    gain_sigma_db: _Sigma = 0.0
    coherence: Annotated[float, Field(ge=0, le=1)] = 0.0
    relative_error: _Sigma = 0.0
    """The RMS complex error over the band that is this channel's own."""
    note: str = ""
    """Why it is dead, or what is suspect about it."""
    equaliser: _Equaliser = ()
    """Corrects what the delay, phase and gain leave of the passband. Empty if that is flat."""
    cause: str = field(default="", compare=False)
    """The code of why it is dead. Code branches on this, never on the note. It is not stored."""

    @classmethod
    def dead_of(cls, cause: Notice) -> "Channel":
        return cls("dead", note=cause.text, cause=cause.code)

    @property
    def notice(self) -> Notice:
        """The note, which is an error if the channel is dead."""
        if self.state == "dead":
            return error(self.cause or "channel_dead", self.note)
        return warning("channel_suspect", f"{self.note}.")

    @property
    def measured(self) -> bool:
        return self.state == "measured"

    @property
    def values(self) -> Floats:
        """Delay, phase and gain. Those of paths in series add."""
        return np.array([self.delay_samples, self.phase_deg, self.gain_db])

    @property
    def sigmas(self) -> Floats:
        return np.array([self.delay_sigma_samples, self.phase_sigma_deg, self.gain_sigma_db])

    @property
    def ripple(self) -> float:
        """The RMS over the usable band of what the equaliser corrects."""
        return deviation(quotient(grid(), [], [self.equaliser])) if self.equaliser else 0.0

    @property
    def passband_error(self) -> float:
        """The RMS error that the passband may have. A flat one may hide what noise has masked."""
        return self.relative_error * (1 if self.equaliser else 4)

    def with_values(self, values: Floats, sigmas: Floats) -> "Channel":
        """A copy with these numbers, rounded far below any uncertainty so that files read well."""
        delay, phase, gain = values.tolist()
        delay_sigma, phase_sigma, gain_sigma = sigmas.tolist()
        return replace(
            self,
            delay_samples=round(delay, 7) + 0.0,
            phase_deg=round(wrap_deg(phase), 5) + 0.0,
            gain_db=round(gain, 6) + 0.0,
            delay_sigma_samples=round(delay_sigma, 7),
            phase_sigma_deg=round(phase_sigma, 5),
            gain_sigma_db=round(gain_sigma, 6),
        )

    def with_note(self, note: str) -> "Channel":
        """A copy with one more remark."""
        return replace(self, note="; ".join(filter(None, [self.note, note])))

    def row(self) -> dict[str, Any]:
        """The fields by name, with None for every number that was not measured."""
        return {
            key: value if self.measured or isinstance(value, str) else None
            for key, value in plain_fields(self).items()
        }


@with_config(STRICT)
@dataclass(frozen=True)
class FixedPath:
    """A cable or a splitter port that only the sky, or only the noise, passes through."""

    channel: Annotated[int, Field(ge=0)]
    carries: Literal["sky", "noise", "beacon"]
    """A beacon's is what it showed of the sky's path beyond those that were entered."""
    delay_s: Annotated[float, Field(ge=-1, le=1)]
    phase_deg: float
    """The whole phase at `frequency_hz`. At other frequencies the delay turns it."""
    gain_db: _Gain
    frequency_hz: Annotated[float, Field(ge=0, le=1e15)]
    equaliser: _Equaliser = ()
    """Corrects the passband of a beacon's path, for a band centred on `frequency_hz`."""
    error: _Sigma = field(default=0.0, compare=False)
    """The RMS complex error that its source shows: a table's rounding, or a sweep's ripple."""

    def values(self, tuning: Tuning) -> Floats:
        """Delay in samples, phase at the centre of the band, and gain."""
        turns = ((tuning.center_hz - self.frequency_hz) * self.delay_s) % 1.0
        delay_samples = self.delay_s * tuning.sample_rate_hz
        return np.array([delay_samples, self.phase_deg - 360 * turns, self.gain_db])


def plain_fields(entry: Channel | FixedPath) -> dict[str, Any]:
    """The fields by name, in JSON's types."""
    fields = {key: value for key, value in vars(entry).items() if key != "cause"}
    return fields | {"equaliser": [list(tap) for tap in entry.equaliser]}


def sky_minus_noise(paths: Iterable[FixedPath], channels: int, tuning: Tuning) -> Floats:
    """What the sky meets beyond what the noise source shows, as (channel, delay/phase/gain)."""
    total = np.zeros((channels, 3))
    for path in paths:
        total[path.channel] += path.values(tuning) * (-1 if path.carries == "noise" else 1)
    return total


def spread_out(channels: Sequence[int]) -> list[int]:
    """In an order that soon visits every radio and lens, as faults come in runs of channels."""
    left = list(channels)
    return [left.pop(int(n * 0.618 % 1 * len(left))) for n in range(len(channels))]


def by_channels(notices: Iterable[tuple[int, Notice]], prefix: str = "") -> list[Notice]:
    """One notice for each different text, which begins by naming the channels that have it."""
    having: dict[Notice, list[int]] = {}
    for channel, notice in notices:
        having.setdefault(notice, []).append(channel)
    return [
        Notice(each.level, each.code, f"{prefix}{name_channels(channels)}: {each}", None, channels)
        for each, channels in having.items()
    ]
