"""The options of `luneburg map`."""

import math
from dataclasses import MISSING, dataclass, fields
from pathlib import Path

from receiver.options import OVERWRITE, option, refuse
from receiver.procedures.reduce.options import ReduceOptions, RowOptions


@dataclass(frozen=True)
class MapOptions(RowOptions):
    runs: list[Path] = option(MISSING, "DIR...", "Runs made with --integrate and a site.")
    out: Path | None = option(
        None, "--out", "For the results. Default: DIR/map.", "DIR", panel="The map"
    )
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
    destripe: bool = option(
        True, "--keep-stripes", "Without loads, leave each beam on the scale of its own noise."
    )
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

    def for_reduce(self) -> ReduceOptions:
        shared = {each.name: getattr(self, each.name) for each in fields(RowOptions)}
        return ReduceOptions(self.runs[0], **shared)
