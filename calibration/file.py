"""A calibration, the conditions under which it holds, and its file."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field, TypeAdapter, with_config

from calibration.channel import STRICT, Channel, FixedPath, plain_fields, sky_minus_noise
from calibration.equaliser import as_taps, frequency_response, stacked
from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from dsp.geometry import name_channels
from dsp.notices import Notice, warning
from hardware.source import StreamInfo, Tuning
from hardware.times import format_utc
from hardware.versioned_json import JsonFormat

_REMEDY = "Calibrate again with `luneburg calibrate`."
# Version 2 added the equalisers, and 3 the fixed paths' errors. A calibration is written in the
# lowest version that holds it.
_FILE = JsonFormat(
    "luneburg-calibration", 3, "calibration", _REMEDY, 16 << 20, ("channels", "fixed_paths")
)
# Migration: versions 1 to 3 mark a channel that no radio serves only by this note. It is part of
# those formats, so it is written and read as it stands here, however messages word it.
_UNCONNECTED_NOTE = "not connected."
# Radios read back a rate or a frequency that differs from the one asked in its last digits.
_SAME_RATE = 1e-6
_SAME_CENTER = 1e-9

_Cycles = Annotated[float, Field(ge=-0.5, le=0.5)]


@with_config(STRICT)
@dataclass(frozen=True)
class Calibration:
    channels: tuple[Channel, ...]
    """What a noise source shows. With most radios it changes at every start and retune."""
    reference: Annotated[int, Field(ge=0)]
    time_ns: Annotated[int, Field(ge=0, lt=1 << 63)]
    """UTC since 1970."""
    center_hz: Annotated[float, Field(ge=0)] | None = None
    sample_rate_hz: Annotated[float, Field(gt=0)] | None = None
    method: str = "noise"
    samples: Annotated[int, Field(ge=0)] = 0
    radio_gain_db: tuple[float | None, ...] = ()
    devices: tuple[str, ...] = ()
    device_settings: tuple[str, ...] = ()
    fixed_paths: tuple[FixedPath, ...] = ()
    """What a noise source cannot show, and what stays from one start to the next."""
    passband_cycles: tuple[_Cycles, _Cycles] | None = field(default=None, compare=False)
    """The frequencies, over the sample rate, between which the passbands were measured."""

    def __len__(self) -> int:
        return len(self.channels)

    @property
    def time_utc(self) -> str:
        return format_utc(self.time_ns, 0)

    @property
    def tuning(self) -> Tuning:
        """NaN where it is unknown."""
        center_hz = math.nan if self.center_hz is None else self.center_hz
        return Tuning(center_hz, self.sample_rate_hz or math.nan)

    @property
    def measured(self) -> tuple[int, ...]:
        return self._in_state("measured")

    @property
    def dead(self) -> tuple[int, ...]:
        """Channels to leave out."""
        return self._in_state("dead")

    @property
    def uncalibrated(self) -> tuple[int, ...]:
        """Channels that were never measured."""
        return self._in_state("uncalibrated")

    @property
    def connected(self) -> tuple[int, ...]:
        """Channels that a radio served."""
        return tuple(k for k, each in enumerate(self.channels) if each.cause != "not_connected")

    @property
    def equalised(self) -> tuple[int, ...]:
        """Channels whose passband is corrected."""
        return tuple(k for k in self.measured if self.channels[k].equaliser)

    def _in_state(self, state: str) -> tuple[int, ...]:
        return tuple(k for k, channel in enumerate(self.channels) if channel.state == state)

    @property
    def relative_error(self) -> Floats:
        """The RMS complex error that remains, (channel,): 1 if uncalibrated, 0 if dead."""
        error = np.array([channel.relative_error for channel in self.channels])
        error[list(self.uncalibrated)] = 1.0
        error[list(self.dead)] = 0.0
        return error

    def rows(self) -> list[dict[str, Any]]:
        """One dict for each channel: `channel` and the fields of `Channel`, None if unknown."""
        return [{"channel": k, **channel.row()} for k, channel in enumerate(self.channels)]

    def corrections(self, tuning: Tuning) -> tuple[Floats, Complexes]:
        """The baseband delay in samples and the factor that undo each channel's errors.

        Both are (channel,). A channel that is later than the reference gets a negative delay.
        """
        # The noise's own path has to come out only of a measurement that it went into.
        paths = [
            path
            for path in self.fixed_paths
            if path.carries != "noise" or self.channels[path.channel].measured
        ]
        total = sky_minus_noise(paths, len(self), tuning)
        for k in self.measured:
            total[k] += self.channels[k].values
        total[list(self.dead)] = 0.0
        factor = 10 ** (-total[:, 2] / 20) * np.exp(-1j * np.radians(total[:, 1]))
        factor[list(self.dead)] = 0.0
        return 0.0 - total[:, 0], np.asarray(factor, dtype=np.complex128)

    def equalisers(self, tuning: Tuning) -> Complexes | None:
        """The centred FIR filters (channel, tap) to apply on top of `corrections`.

        The row of a flat channel is an exact unit impulse. None if all channels are flat.
        """
        filters = [as_taps(c.equaliser if c.measured else ()) for c in self.channels]
        for path in self.fixed_paths:
            # A path's ripple stays at its sky frequencies, and is known only where it was measured.
            centred = math.isclose(path.frequency_hz, tuning.center_hz, rel_tol=_SAME_CENTER)
            if path.equaliser and centred and self.channels[path.channel].state != "dead":
                filters[path.channel] = np.convolve(filters[path.channel], as_taps(path.equaliser))
        return None if all(taps.tolist() == [1] for taps in filters) else stacked(filters)

    def equaliser_response(self, tuning: Tuning, cycles: Floats) -> Complexes:
        """What `equalisers` multiply each channel by, as (channel, frequency).

        `cycles` holds baseband frequencies over the sample rate. A flat channel has ones.
        """
        taps = self.equalisers(tuning)
        if taps is None:
            return np.ones((len(self), len(cycles)), dtype=np.complex128)
        return frequency_response(taps, cycles)

    def check(self, info: StreamInfo) -> list[Notice]:
        """Warnings about its use on this stream. Raises InputError if it cannot be used."""
        warnings = self.differences(info)
        if self.center_hz is None or self.sample_rate_hz is None:
            text = "The calibration does not say at which frequency and rate it was made."
            warnings.append(warning("calibration_untuned", text))
        if missing := set(self.uncalibrated) - set(info.unconnected):
            text = f"The calibration did not measure {name_channels(missing)}."
            warnings.append(warning("channels_uncalibrated", text, channels=sorted(missing)))
        if dead := set(self.dead) - set(info.unconnected):
            text = f"The calibration leaves out {name_channels(dead)} as dead."
            warnings.append(warning("channels_dead", text, channels=sorted(dead)))
        return warnings

    def differences(self, info: StreamInfo) -> list[Notice]:
        """What is known to differ in this stream. Raises InputError if that rules it out."""
        if info.channels != len(self):
            raise InputError(
                f"The calibration has {len(self)} channels and the stream has {info.channels}. "
                + _REMEDY,
                code="calibration_other_channels",
            )
        warnings = self._check_tuning(info.tuning)
        gains = enumerate(zip(self.radio_gain_db, info.gain_db, strict=False))
        changed = {k: (a, b) for k, (a, b) in gains if a is not None and b is not None and a != b}
        if changed:
            then, now = changed[min(changed)]
            text = (
                f"The gain of {name_channels(changed)} is not that of the calibration "
                f"({then:g} dB then, {now:g} dB now on channel {min(changed)}). {_REMEDY}"
            )
            warnings.append(warning("calibration_other_gain", text, channels=changed))
        for what, before, present in (
            ("devices", self.devices, info.devices),
            ("device settings", self.device_settings, info.device_settings),
        ):
            if before and present and before != present:
                text = f"are not those of the calibration ({_difference(before, present)})"
                code = "calibration_other_" + what.replace(" ", "_")
                warnings.append(warning(code, f"The {what} {text}. {_REMEDY}"))
        return warnings

    def _check_tuning(self, tuning: Tuning) -> list[Notice]:
        rate_hz, center_hz = tuning.sample_rate_hz, tuning.center_hz
        if self.sample_rate_hz and abs(rate_hz / self.sample_rate_hz - 1) > _SAME_RATE:
            raise InputError(
                f"The calibration was made at {self.sample_rate_hz:,.10g} samples a second and "
                f"the stream has {rate_hz:,.10g}. {_REMEDY}",
                code="calibration_other_rate",
            )
        if self.center_hz is None or math.isnan(center_hz):
            return []
        if math.isclose(center_hz, self.center_hz, rel_tol=_SAME_CENTER):
            return []
        differs = (
            f"The calibration was made at {self.center_hz:,.12g} Hz and the stream is at "
            f"{center_hz:,.12g} Hz"
        )
        if abs(center_hz - self.center_hz) > (self.sample_rate_hz or rate_hz) / 2:
            raise InputError(
                f"{differs}, outside the band that it measured. {_REMEDY}",
                code="calibration_other_band",
            )
        text = f"{differs}. A retune changes the phases of most radios. {_REMEDY}"
        return [warning("calibration_other_center", text)]

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON types, from which `from_dict` gives an equal calibration."""
        fields = {
            key: list(value) if isinstance(value, tuple) else value
            for key, value in vars(self).items()
            if key not in ("channels", "fixed_paths")
        }
        rows = [_without_blanks(row) for row in self.rows()]
        for k in set(range(len(self))) - set(self.connected):
            rows[k]["note"] = _UNCONNECTED_NOTE
        paths = [
            _without_blanks(plain_fields(path) | {"error": path.error or None})
            for path in self.fixed_paths
        ]
        version = 2 if any("equaliser" in entry for entry in (*rows, *paths)) else 1
        version = 3 if any("error" in path for path in paths) else version
        if version == 1:
            del fields["passband_cycles"]
        head = {"format": _FILE.name, "version": version, "time_utc": self.time_utc}
        return {**head, **fields, "fixed_paths": paths, "channels": rows}

    @classmethod
    def from_dict(cls, data: Any, origin: object) -> "Calibration":
        """Read what `to_dict` gave. `origin` names the file in a refusal."""
        with _FILE.validating(data, origin):
            fields = {k: v for k, v in data.items() if k not in ("format", "version", "time_utc")}
            if isinstance(rows := fields.get("channels"), list):
                fields["channels"] = [_channel_fields(row, k) for k, row in enumerate(rows)]
            calibration = TypeAdapter(cls).validate_json(json.dumps(fields), strict=True)
            calibration._check_numbering()
        return calibration

    def _check_numbering(self) -> None:
        if self.reference not in self.measured:
            raise ValueError(f"reference: channel {self.reference} is not a measured channel")
        for path in self.fixed_paths:
            if path.channel >= len(self):
                raise ValueError(f"fixed_paths: there is no channel {path.channel}")


def _without_blanks(entry: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entry.items() if value not in (None, "", [])}


def _channel_fields(row: Any, k: int) -> dict[str, Any]:
    """A row of the file, once it is known to be whole and in its place."""
    if not isinstance(row, dict) or row.get("channel") != k:
        raise ValueError(f"channels: the entry for channel {k} is missing or out of order")
    for key in ("delay_samples", "phase_deg", "gain_db"):
        if row.get("state") == "measured" and key not in row:
            raise ValueError(f"channels.{k}: {key} is missing")
    cause = "not_connected" if row.get("note") == _UNCONNECTED_NOTE else ""
    return {key: value for key, value in row.items() if key != "channel"} | {"cause": cause}


def _difference(before: tuple[str, ...], present: tuple[str, ...]) -> str:
    gone = [line for line in before if line not in present]
    new = [line for line in present if line not in before]
    if not gone and not new:
        return "the same ones in another order or number"
    return f"then: {'; '.join(gone) or 'fewer'}; now: {'; '.join(new) or 'fewer'}"


def load_calibration(path: Path) -> Calibration:
    return Calibration.from_dict(_FILE.load(path), path)


def save_calibration(calibration: Calibration, path: Path) -> None:
    _FILE.save(path, calibration.to_dict())
