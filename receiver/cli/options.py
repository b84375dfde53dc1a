"""Arguments and options that several commands share."""

import math
from pathlib import Path
from typing import Annotated

import typer

from receiver.options import CaptureOptions as CaptureOptions


def finite(value: float | None) -> float | None:
    if value is not None and not (math.isfinite(value) and value >= 0):
        raise typer.BadParameter("give a finite number, 0 or more")
    return value


def positive(value: float | None) -> float | None:
    if value is not None and not (math.isfinite(value) and value > 0):
        raise typer.BadParameter("give a finite number above 0")
    return value


STATION_HELP = "A station file, or the name of a preset."
StationName = Annotated[str, typer.Argument(metavar="STATION", help=STATION_HELP)]
CapturePath = Annotated[Path, typer.Argument(metavar="CAPTURE", help="A recording.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing output files.")]
CalibrationPath = Annotated[
    Path | None, typer.Option("--calibration", metavar="FILE", help="A calibration file to apply.")
]
Duration = Annotated[
    float | None,
    typer.Option("--duration", metavar="S", callback=positive, help="Seconds of samples to take."),
]
Start = Annotated[
    float | None,
    typer.Option("--start", metavar="S", callback=finite, help="Seconds to skip at the start."),
]


Screenshot = Annotated[
    Path | None,
    typer.Option("--screenshot", metavar="PNG", help="Save a picture of the window at the end."),
]
