"""The options of `luneburg pattern`."""

from dataclasses import dataclass
from pathlib import Path

from receiver.options import check_numbers, option


@dataclass(frozen=True)
class PatternOptions:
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
    overwrite: bool = option(False, "--overwrite", "Replace existing output files.")

    def __post_init__(self) -> None:
        check_numbers(self)
