"""Arguments and options that several commands share."""

import math
from pathlib import Path
from typing import Annotated

import typer


def finite(value: float | None) -> float | None:
    if value is not None and not (math.isfinite(value) and value >= 0):
        raise typer.BadParameter("give a finite number, 0 or more")
    return value


def positive(value: float | None) -> float | None:
    if value is not None and not (math.isfinite(value) and value > 0):
        raise typer.BadParameter("give a finite number above 0")
    return value


StationName = Annotated[
    str, typer.Argument(metavar="STATION", help="A station file, or the name of a preset.")
]
CapturePath = Annotated[Path, typer.Argument(metavar="CAPTURE", help="A recording.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing output files.")]
CalibrationPath = Annotated[
    Path | None, typer.Option("--calibration", metavar="FILE", help="A calibration file to apply.")
]
OutFolder = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="The folder for the results.")
]
Duration = Annotated[
    float | None,
    typer.Option("--duration", metavar="S", callback=positive, help="Seconds of samples to take."),
]
Start = Annotated[
    float | None,
    typer.Option("--start", metavar="S", callback=finite, help="Seconds to skip at the start."),
]

_CAPTURE = "What the capture does not say"
SampleRate = Annotated[
    float | None,
    typer.Option(
        "--sample-rate",
        metavar="HZ",
        callback=positive,
        help="Samples a second in each channel.",
        rich_help_panel=_CAPTURE,
    ),
]
Center = Annotated[
    float | None,
    typer.Option(
        "--center",
        metavar="HZ",
        callback=finite,
        help="The sky frequency at the centre of the band.",
        rich_help_panel=_CAPTURE,
    ),
]
Format = Annotated[
    str | None,
    typer.Option(
        "--format",
        metavar="NAME",
        help="The format, such as cf32, cs16, cs8 or cu8.",
        rich_help_panel=_CAPTURE,
    ),
]
Channels = Annotated[
    int | None,
    typer.Option(
        "--channels", metavar="N", min=1, help="The number of channels.", rich_help_panel=_CAPTURE
    ),
]
StartUtc = Annotated[
    str | None,
    typer.Option(
        "--start-utc",
        metavar="TIME",
        help="The time of the first sample, as in 2025-03-01T21:30:00Z.",
        rich_help_panel=_CAPTURE,
    ),
]
SkipBytes = Annotated[
    int | None,
    typer.Option(
        "--skip-bytes",
        metavar="N",
        min=0,
        help="Skip a header of N bytes in each file, and read the rest as raw samples.",
        rich_help_panel=_CAPTURE,
    ),
]
Override = Annotated[
    bool,
    typer.Option(
        "--override",
        help="Let these options win where the capture's header says otherwise.",
        rich_help_panel=_CAPTURE,
    ),
]
Screenshot = Annotated[
    Path | None,
    typer.Option("--screenshot", metavar="PNG", help="Save a picture of the window at the end."),
]
