"""Arguments and options that several commands share."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from receiver.options import NOT_NEGATIVE, check_numbers, option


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


_UNSAID = "What the capture does not say"


@dataclass(frozen=True)
class CaptureOptions:
    """The keywords of `open_capture`."""

    sample_rate_hz: float | None = option(
        None, "--sample-rate", "Samples a second in each channel.", "HZ", panel=_UNSAID
    )
    center_hz: float | None = option(
        None, "--center", "The sky frequency at the centre of the band.", "HZ", NOT_NEGATIVE
    )
    format: str | None = option(
        None, "--format", "The format, such as cf32, cs16, cs8 or cu8.", "NAME"
    )
    channels: int | None = option(None, "--channels", "The number of channels.", "N")
    start_utc: str | None = option(
        None, "--start-utc", "The time of the first sample, as in 2025-03-01T21:30:00Z.", "TIME"
    )
    skip_bytes: int | None = option(
        None,
        "--skip-bytes",
        "Skip a header of N bytes in each file, and read the rest as raw samples.",
        "N",
        NOT_NEGATIVE,
    )
    override: bool = option(
        False, "--override", "Let these options win where the capture's header says otherwise."
    )

    def __post_init__(self) -> None:
        check_numbers(self)

    @property
    def given(self) -> dict[str, Any]:
        """The keywords that the user gave."""
        return {k: v for k, v in asdict(self).items() if v is not None and v is not False}


Screenshot = Annotated[
    Path | None,
    typer.Option("--screenshot", metavar="PNG", help="Save a picture of the window at the end."),
]
