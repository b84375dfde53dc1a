"""A survey's file, and its correction for the calibration in force.

A survey measures the channels after their calibration, so it holds what lies ahead of the point
where the noise is injected: lenses, feeds and their cables. That outlasts the radios' phases. It
must be corrected only for the part of a calibration that describes the same cables.
"""

import base64
import zlib
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from calibration.file import Calibration
from dsp.arrays import Complexes
from dsp.errors import InputError
from dsp.geometry import Geometry, name_channels
from dsp.manifold.surveyed_lens import SurveyedLens, valid_offset_hz
from dsp.notices import Notice, warning
from hardware.settings import Metres, Settings
from hardware.source import Tuning
from hardware.versioned_json import JsonFormat

_REMEDY = "Restore it from a copy, or survey again with `luneburg survey`."
SURVEY_FILE = JsonFormat("luneburg-survey", 2, "survey", _REMEDY, 256 << 20)

_Channels = tuple[Annotated[int, Field(ge=0)], ...]
_Gain = Annotated[float, Field(ge=-1e6, le=1e6)]


def _correction(calibration: Calibration, frequency_hz: float) -> Complexes:
    """The factor (channel,) that a calibration gives a wave of this frequency."""
    tuning = Tuning(calibration.center_hz or frequency_hz, calibration.sample_rate_hz or 1e6)
    delay_samples, factor = calibration.corrections(tuning)
    cycles = (frequency_hz - tuning.center_hz) / tuning.sample_rate_hz
    return np.asarray(factor * np.exp(-2j * np.pi * cycles * delay_samples))


def path_correction(calibration: Calibration, frequency_hz: float) -> Complexes:
    """The part of that factor that comes from the fixed paths."""
    radios = _correction(replace(calibration, fixed_paths=()), frequency_hz)
    whole = _correction(calibration, frequency_hz)
    return np.divide(whole, radios, out=np.ones_like(whole), where=radios != 0)


def _on_beacon_alone(calibration: Calibration) -> bool:
    """Such a calibration mixes the cables with the radios, and no fixed path tells them apart."""
    kept_apart = any(path.carries == "beacon" for path in calibration.fixed_paths)
    return calibration.method == "beacon" and not kept_apart


class SurveyCalibration(Settings):
    """What must be remembered of the calibration under which the points were measured."""

    time_utc: str | None = None
    """None if there was no calibration."""
    on_beacon_alone: bool = False
    uncalibrated: _Channels = ()
    paths: tuple[tuple[_Gain, _Gain], ...] = ()
    """Each channel's `path_correction`, real and imaginary. Empty without fixed paths."""

    @classmethod
    def of(cls, calibration: Calibration | None, channels: int, frequency_hz: float) -> Self:
        if calibration is None:
            return cls(uncalibrated=tuple(range(channels)))
        paths = path_correction(calibration, frequency_hz) if calibration.fixed_paths else ()
        return cls(
            time_utc=calibration.time_utc,
            on_beacon_alone=_on_beacon_alone(calibration),
            uncalibrated=calibration.uncalibrated,
            paths=tuple((path.real, path.imag) for path in paths),
        )

    def factors(self, calibration: Calibration | None, frequency_hz: float) -> Complexes:
        """What turns the surveyed response into that under `calibration`."""
        then = np.array([complex(*path) for path in self.paths] or [1], np.complex128)
        if calibration is None:
            return 1 / then
        now = path_correction(calibration, frequency_hz)
        # These were surveyed with their radios' errors in them, which are now being taken out.
        raw = sorted(set(self.uncalibrated) & set(calibration.measured))
        now[raw] = _correction(calibration, frequency_hz)[raw]
        return np.asarray(now / then)

    def notices(self, calibration: Calibration | None) -> list[Notice]:
        """Why the survey may not hold under `calibration`."""
        if calibration is None and self.time_utc is None:
            text = (
                "The survey was made without a calibration, so it holds only while the radios "
                "keep their phases. If they do not, calibrate and survey again."
            )
            return [warning("survey_uncalibrated", text)]
        if calibration is None:
            text = (
                "The survey was made with calibrated channels, and no calibration is in force. "
                "Calibrate with `luneburg calibrate`, or give ‹calibration›."
            )
            return [warning("survey_needs_calibration", text, "calibration")]
        found = []
        if raw := set(self.uncalibrated) & set(calibration.measured):
            text = (
                f"The survey was made without a calibration of {name_channels(raw)}, so it holds "
                "only if their phases did not move before this calibration. Survey again."
            )
            found.append(warning("survey_channels_uncalibrated", text, channels=sorted(raw)))
        either = self.on_beacon_alone or _on_beacon_alone(calibration)
        if either and calibration.time_utc != self.time_utc:
            text = (
                "The survey was made under another calibration, and one of the two is from a "
                "beacon alone, so they may not agree. Calibrate on a noise source for both."
            )
            found.append(warning("survey_other_calibration", text))
        return found


class Pattern(Settings):
    """The array's far-field response at one frequency."""

    frequency_hz: Annotated[float, Field(gt=0, le=1e13)]
    azimuths_deg: tuple[float, float]
    """Between these it was measured. Elsewhere it is the lens model."""
    distance_m: Annotated[float, Field(gt=0)] | None = None
    points: Annotated[int, Field(ge=0)] = 0
    error_db: float | None = None
    """At the points left out of a trial fit, against the response in the main lobes."""
    silent: _Channels = ()
    """The channels that received nothing."""
    doubts: tuple[str, ...] = ()
    """The faults that the user accepted."""
    calibration: SurveyCalibration
    crc32: int
    coefficients: str
    """Base64 of little-endian complex64 (mode, channel), as `dsp.manifold.modes` defines them."""

    @classmethod
    def of(cls, modes: Complexes, **fields: Any) -> Self:
        data = modes.astype("<c8", order="C").tobytes()
        return cls(crc32=zlib.crc32(data), coefficients=base64.b64encode(data).decode(), **fields)

    def modes(self, channels: int) -> Complexes:
        data = base64.b64decode(self.coefficients, validate=True)
        if zlib.crc32(data) != self.crc32 or len(data) % (16 * channels) != 8 * channels:
            raise ValueError("the coefficients are damaged")
        modes = np.frombuffer(data, "<c8").reshape(-1, channels)
        if not (np.isfinite(modes).all() and modes.any()):
            raise ValueError("the coefficients are no response")
        return modes.astype(np.complex128)


class Survey(Settings):
    format: Literal["luneburg-survey"] = "luneburg-survey"
    version: int = 1
    """Version 2 adds `feed_tilts_deg`, and is written only with them."""
    spacing_m: tuple[Metres, Metres]
    feed_angles_deg: Annotated[tuple[float, ...], Field(min_length=1)]
    feed_tilts_deg: tuple[float, ...] | None = None
    patterns: Annotated[tuple[Pattern, ...], Field(min_length=1)]

    @model_validator(mode="after")
    def _whole(self) -> Self:
        channels = self.geometry.channels
        if len(self.geometry.tilts_deg) != self.geometry.feeds:
            raise ValueError("it has not one tilt for each feed")
        frequencies_hz = [pattern.frequency_hz for pattern in self.patterns]
        if frequencies_hz != sorted(set(frequencies_hz)):
            raise ValueError("the frequencies are not in ascending order")
        for pattern in self.patterns:
            pattern.modes(channels)
            then = pattern.calibration
            if max((0, *then.uncalibrated, *pattern.silent)) >= channels or not (
                len(then.paths) in (0, channels) and all(map(any, then.paths))
            ):
                raise ValueError(f"it does not describe {channels} channels")
        return self

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.spacing_m, self.feed_angles_deg, self.feed_tilts_deg or ())

    def nearest(self, frequency_hz: float) -> Pattern:
        return min(self.patterns, key=lambda pattern: abs(pattern.frequency_hz - frequency_hz))

    def with_pattern(self, new: Pattern) -> "Survey":
        """With one more frequency, which replaces any that is all but the same."""
        same_hz = valid_offset_hz(self.geometry) / 10
        kept = [p for p in self.patterns if abs(p.frequency_hz - new.frequency_hz) > same_hz]
        patterns = sorted([*kept, new], key=lambda pattern: pattern.frequency_hz)
        return self.model_copy(update={"patterns": tuple(patterns)})

    def require_geometry(self, geometry: Geometry, origin: object) -> None:
        for key, then, now in (
            ("spacing_m", self.spacing_m, geometry.spacing_m),
            ("feed angles", self.feed_angles_deg, geometry.feed_angles_deg),
            ("feed tilts", tuple(self.geometry.tilts_deg), tuple(geometry.tilts_deg)),
        ):
            if len(then) != len(now) or not np.allclose(then, now, rtol=1e-6, atol=1e-6):
                listed = ", ".join(f"{value:g}" for value in then)
                raise InputError(
                    f"{origin}: it was measured on an array with other {key} ({listed}). Restore "
                    "the station's [array] table, or survey this array.",
                    code="survey_other_array",
                )

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)

    @classmethod
    def from_dict(cls, data: Any, origin: object) -> "Survey":
        with SURVEY_FILE.validating(data, origin):
            return cls.model_validate(data)


@dataclass(frozen=True, eq=False)
class CalibratedSurvey(SurveyedLens):
    """A survey as the channels show it under one calibration."""

    survey: Survey

    @cached_property
    def stored(self) -> dict[str, Any]:
        return self.survey.to_dict()


@lru_cache(8)
def _scaled(
    survey: Survey, factors: tuple[tuple[complex, ...], ...], diameter_m: float
) -> CalibratedSurvey:
    channels = survey.geometry.channels
    pairs = zip(survey.patterns, factors, strict=True)
    modes = tuple(pattern.modes(channels) * np.array(factor) for pattern, factor in pairs)
    return CalibratedSurvey(
        tuple(pattern.frequency_hz for pattern in survey.patterns), modes, diameter_m, survey
    )


def apply_calibration(
    survey: Survey, calibration: Calibration | None, diameter_m: float
) -> CalibratedSurvey:
    """Calibrations that differ in the radios alone give equal lenses, so designs stay cached."""
    factors = (p.calibration.factors(calibration, p.frequency_hz) for p in survey.patterns)
    return _scaled(survey, tuple(tuple(np.round(each, 6).tolist()) for each in factors), diameter_m)


def load_survey(path: Path) -> Survey:
    return Survey.from_dict(SURVEY_FILE.load(path), path)


def save_survey(survey: Survey, path: Path) -> None:
    SURVEY_FILE.save(path, survey.to_dict())
