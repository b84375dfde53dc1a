"""The options of `luneburg map`."""

import math
from dataclasses import MISSING, dataclass
from pathlib import Path

from receiver.options import NOT_NEGATIVE, OVERWRITE, Options, option, refuse
from receiver.procedures.reduce.options import COLD_K, HOT_K, ReduceOptions


@dataclass(frozen=True)
class MapOptions(Options):
    runs: list[Path] = option(MISSING, "DIR...", "Runs made with --integrate and a site.")
    out: Path | None = option(None, "--out", "For the results. Default: DIR/map.", "DIR")
    galactic: bool = option(False, "--galactic", "Use Galactic coordinates, not RA and Dec.")
    continuum: bool = option(False, "--continuum", "Map the total power alone, with no cube.")
    pixel_deg: float | None = option(
        None, "--pixel", "Default: a third of the beam's width.", "DEG", (0.01, 30)
    )
    channel_km_s: float | None = option(None, "--channel", "Default: one bin.", "KM_S")
    range_km_s: tuple[float, float] | None = option(
        None, "--velocities", "The cube's range. Default: all.", "LOW HIGH"
    )
    beams: list[str] | None = option(None, "--beam", "Only this beam. May be repeated.", "NAME")
    off: Path | None = option(
        None, "--off", "A run without the line, to divide by.", "DIR", panel="Calibration"
    )
    line_km_s: tuple[float, float] | None = option(
        None, "--line", "Velocities to keep out of the baseline. Default: found.", "LOW HIGH"
    )
    hot: Path | None = option(None, "--hot", "A run on the hot load.", "DIR")
    cold: Path | None = option(None, "--cold", "A run on the cold load.", "DIR")
    hot_k: float | None = option(None, "--hot-k", f"The hot load. Default: {HOT_K:g}.", "K")
    cold_k: float | None = option(
        None, "--cold-k", f"The cold load. Default: {COLD_K:g}.", "K", NOT_NEGATIVE
    )
    apply_flags: bool = option(True, "--keep-flagged", "Ignore the interference flags.")
    rest_hz: float | None = option(None, "--rest", "The line's rest frequency.", "HZ")
    sun_kpc: float = option(8.5, "--sun-distance", "From the Galactic centre.", "KPC")
    sun_km_s: float = option(220.0, "--sun-speed", "Of its orbit round the centre.", "KM_S")
    overwrite: bool = option(False, *OVERWRITE)

    def __post_init__(self) -> None:
        super().__post_init__()
        low, high = self.range_km_s or (0, 1)
        refuse(
            (not self.runs, "Give ‹runs›: at least one folder."),
            (
                not -math.inf < low < high < math.inf,
                "‹range_km_s› takes two velocities in km/s. Give the lower one first.",
            ),
        )
        self.for_reduce()  # which checks the rest

    def for_reduce(self) -> ReduceOptions:
        """Those that say how each row is calibrated."""
        shared = "off", "line_km_s", "hot", "cold", "hot_k", "cold_k", "apply_flags", "rest_hz"
        return ReduceOptions(self.runs[0], **{name: getattr(self, name) for name in shared})
