"""The options of `luneburg check`."""

from dataclasses import MISSING, dataclass
from pathlib import Path

from receiver.options import CALIBRATION, DURATION, SCHEDULER, STATION, Options, option


@dataclass(frozen=True)
class CheckOptions(Options):
    station: str = option(MISSING, *STATION)
    duration_s: float = option(2.0, *DURATION)
    calibration: Path | None = option(None, *CALIBRATION)
    scheduler: str | None = option(None, *SCHEDULER)
    integrate_s: float = option(10.0, "--integrate", "For the disk that a day's spectra take.", "S")
    bins: int = option(1024, "--bins", "Bins in each of those spectra.", "N")
