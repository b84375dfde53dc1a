"""The options of `luneburg pattern`."""

from dataclasses import MISSING, dataclass
from pathlib import Path

from receiver.options import CALIBRATION, NOT_NEGATIVE, OVERWRITE, STATION, Options, option


@dataclass(frozen=True)
class PatternOptions(Options):
    station: str = option(MISSING, *STATION)
    out: Path | None = option(None, "--out", "The folder for the results.", "DIR")
    comparing: bool = option(
        True, "--no-compare", "Only the station's own beams, which is quicker."
    )
    phase_error_deg: float = option(
        1.0, "--phase-error", "RMS error of phase to try on every channel.", "DEG", (0, 180)
    )
    gain_error_db: float = option(
        0.15, "--gain-error", "RMS error of gain to try on every channel.", "DB", (0, 20)
    )
    receiver_k: float | None = option(
        None,
        "--receiver-temperature",
        "Of each receiver, for G/T. The simulator's, or 100.",
        "K",
        NOT_NEGATIVE,
    )
    sky_k: float | None = option(
        None, "--sky-temperature", "Of the sky, for G/T. The simulator's, or 10.", "K", NOT_NEGATIVE
    )
    overwrite: bool = option(False, *OVERWRITE)
    calibration: Path | None = option(None, *CALIBRATION)
