"""Keeps a live survey's readings as they are taken, so that it can resume.

The journal holds JSON, one object a line: a heading, and then the readings in the order taken.
Version 2 is that of a source on the sky. It adds the `target`, and each reading's time.
"""

import json
import math
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from calibration.survey.file import SurveyCalibration
from calibration.survey.point import Signal
from dsp.errors import InputError
from dsp.geometry import Geometry
from hardware.settings import Settings
from hardware.tables.text import read_text, write_text
from hardware.versioned_json import JsonFormat
from receiver.procedures.survey.readings import Reading

AFRESH = "To begin again, give ‹restart›."
_FILE = JsonFormat("luneburg-survey-progress", 2, "survey in progress", AFRESH, 256 << 20)

Role = Literal["reference", "point", "closing"]
"""The reference is the first reading, which the closing one repeats.

A drift has no reference, and closes with its last point again.
"""


class _Heading(Settings):
    format: Literal["luneburg-survey-progress"] = "luneburg-survey-progress"
    version: Literal[1, 2] = 1
    target: str | None = None
    spacing_m: tuple[float, float]
    feed_angles_deg: tuple[float, ...]
    feed_tilts_deg: tuple[float, ...] = ()
    center_hz: float
    calibration: SurveyCalibration


class _Entry(Settings):
    role: Role
    position_deg: float
    frequency_hz: Annotated[float, Field(gt=0)]
    noise: Annotated[float, Field(gt=0)]
    voltages: tuple[float, ...]
    """Each channel's real and imaginary part in turn."""
    time_ns: Annotated[int, Field(ge=0, lt=1 << 63)] = 0
    spread_s: Annotated[float, Field(ge=0, le=1e5)] = 0.0


class SurveyJournal:
    """It keeps only readings without a fault, so that a resumed survey repeats the others."""

    def __init__(
        self, path: Path, geometry: Geometry, center_hz: float, restart: bool, target: str | None
    ) -> None:
        self.path, self._geometry, self._center_hz = path, geometry, center_hz
        self._target = target
        self.basis: SurveyCalibration | None = None
        self.reference: Reading | None = None
        self.points: list[Reading] = []
        self.closed = False
        """Whether the survey came to its end, where a reference was seen to hold."""
        self._whole_lines: str | None = None
        if path.exists() and not restart:
            self._load()

    def _load(self) -> None:
        # What follows the last line feed was cut short by a crash.
        lines = read_text(self.path, _FILE.max_bytes).split("\n")[:-1]
        first, *rest = (_FILE.parse(line, self.path) for line in lines or [""])
        with _FILE.validating(first, self.path):
            heading = _Heading.model_validate(first)
            entries = [_Entry.model_validate(entry) for entry in rest]
        channels = self._geometry.channels
        same = (
            Geometry(heading.spacing_m, heading.feed_angles_deg, heading.feed_tilts_deg)
            == self._geometry
        )
        same &= all(len(entry.voltages) == 2 * channels for entry in entries)
        if not (same and math.isclose(heading.center_hz, self._center_hz, rel_tol=1e-9)):
            raise InputError(
                f"{self.path} was begun on another array or at another frequency "
                f"({heading.center_hz / 1e6:.10g} MHz). {AFRESH}",
                code="cannot_resume",
            )
        if heading.target != self._target:
            text = f"{self.path} was begun on {heading.target or 'a transmitter'}. {AFRESH}"
            raise InputError(text, code="cannot_resume")
        for entry in entries:
            voltages = np.array(entry.voltages).view(np.complex128)
            signal = Signal(voltages, entry.noise, entry.frequency_hz)
            reading = Reading(entry.position_deg, signal, None, None, entry.time_ns, entry.spread_s)
            self._keep(entry.role, reading)
        if self.reference is not None or (self._target and self.points):
            self.basis, self._whole_lines = (
                heading.calibration,
                "".join(f"{x}\n" for x in lines),
            )

    def _keep(self, role: Role, reading: Reading) -> None:
        self.closed = role == "closing"
        if role == "reference":
            self.reference = reading
        elif role == "point":
            self.points.append(reading)

    @property
    def saved(self) -> str:
        """What would be left if the survey stopped now."""
        count = len(self.points)
        return f"{count} points are in {self.path}, and the next run resumes." if count else ""

    def begin(self, basis: SurveyCalibration) -> None:
        heading = _Heading(
            version=2 if self._target else 1,
            target=self._target,
            spacing_m=self._geometry.spacing_m,
            feed_angles_deg=self._geometry.feed_angles_deg,
            feed_tilts_deg=self._geometry.feed_tilts_deg,
            center_hz=self._center_hz,
            calibration=basis,
        )
        text = heading.model_dump_json(exclude=None if self._target else {"target"})
        self.basis, self._whole_lines = basis, text + "\n"

    def add(self, role: Role, reading: Reading) -> None:
        if self._whole_lines is not None:
            write_text(self.path, self._whole_lines)
            self._whole_lines = None
        signal = reading.signal
        assert signal is not None
        entry = {
            "role": role,
            "position_deg": reading.position_deg,
            "frequency_hz": signal.frequency_hz,
            "noise": signal.noise,
            "voltages": [float(f"{part:.7g}") for part in signal.voltages.view(np.float64)],
        }
        if self._target:
            entry |= {"time_ns": reading.time_ns, "spread_s": round(reading.spread_s, 3)}
        with self.path.open("a", encoding="utf-8", newline="\n") as file:
            file.write(json.dumps(entry) + "\n")
        self._keep(role, reading)
