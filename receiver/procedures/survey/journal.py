"""The readings of a live survey so far, kept in a file so that it can be resumed.

The file holds JSON, one object a line: a heading, and then the readings in the order taken.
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
_FILE = JsonFormat("luneburg-survey-progress", 1, "survey in progress", AFRESH, 256 << 20)

Role = Literal["reference", "point", "closing"]
"""The reference is the first reading, which the closing one repeats."""


class _Heading(Settings):
    format: Literal["luneburg-survey-progress"] = "luneburg-survey-progress"
    version: Literal[1] = 1
    spacing_m: tuple[float, float]
    feed_angles_deg: tuple[float, ...]
    center_hz: float
    calibration: SurveyCalibration


class _Entry(Settings):
    role: Role
    position_deg: float
    frequency_hz: Annotated[float, Field(gt=0)]
    noise: Annotated[float, Field(gt=0)]
    voltages: tuple[float, ...]
    """Each channel's real and imaginary part in turn."""


class SurveyJournal:
    """It keeps only readings without a fault, so that a resumed survey repeats the others."""

    def __init__(self, path: Path, geometry: Geometry, center_hz: float, restart: bool) -> None:
        self.path, self._geometry, self._center_hz = path, geometry, center_hz
        self.basis: SurveyCalibration | None = None
        self.reference: Reading | None = None
        self.points: list[Reading] = []
        self.closed = False
        """Whether the reference was seen to hold after the last point."""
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
        same = Geometry(heading.spacing_m, heading.feed_angles_deg) == self._geometry
        same &= all(len(entry.voltages) == 2 * channels for entry in entries)
        if not (same and math.isclose(heading.center_hz, self._center_hz, rel_tol=1e-9)):
            raise InputError(
                f"{self.path} was begun on another array or at another frequency "
                f"({heading.center_hz / 1e6:.10g} MHz). {AFRESH}",
                code="cannot_resume",
            )
        for entry in entries:
            voltages = np.array(entry.voltages).view(np.complex128)
            signal = Signal(voltages, entry.noise, entry.frequency_hz)
            self._keep(entry.role, Reading(entry.position_deg, signal))
        if self.reference is not None:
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

    def begin(self, reference: Reading, basis: SurveyCalibration) -> None:
        heading = _Heading(
            spacing_m=self._geometry.spacing_m,
            feed_angles_deg=self._geometry.feed_angles_deg,
            center_hz=self._center_hz,
            calibration=basis,
        )
        self.basis, self._whole_lines = basis, heading.model_dump_json() + "\n"
        self.add("reference", reference)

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
        with self.path.open("a", encoding="utf-8", newline="\n") as file:
            file.write(json.dumps(entry) + "\n")
        self._keep(role, reading)
