"""The options of `luneburg check`."""

from dataclasses import MISSING, dataclass
from pathlib import Path

from receiver.options import CALIBRATION, DURATION, STATION, Options, option


@dataclass(frozen=True)
class CheckOptions(Options):
    station: str = option(MISSING, *STATION)
    duration_s: float = option(2.0, *DURATION)
    calibration: Path | None = option(None, *CALIBRATION)
