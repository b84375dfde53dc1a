"""The options of `luneburg plan`."""

from dataclasses import MISSING, dataclass
from pathlib import Path

from receiver.options import OVERWRITE, Options, option, refuse

LAYOUTS = ("row", "grid", "hexagon", "one-lens")
_FEWEST_WAVELENGTHS, _MOST_WAVELENGTHS = 3, 100


@dataclass(frozen=True)
class PlanOptions(Options):
    frequency_hz: float = option(MISSING, "--frequency", "The sky frequency.", "HZ", (1, 1e13))
    diameter_m: float = option(MISSING, "--diameter", "Of each lens.", "M", (1e-4, 1000))
    channels: int = option(
        MISSING, "--channels", "Radio channels, for all lenses together.", "N", (1, 3072)
    )
    field_deg: float = option(
        MISSING,
        "--field",
        "The span of azimuth over which beams are to be steered.",
        "DEG",
        (0, 160),
    )
    sample_rate_hz: float = option(1e6, "--sample-rate", "Of each channel.", "HZ", (1, 1e11))
    layout: str | None = option(
        None, "--layout", f"The one to write, in place of the best: {', '.join(LAYOUTS)}.", "NAME"
    )
    out: Path | None = option(
        None, "--out", "The folder for the plot, the table and the station.", "DIR"
    )
    overwrite: bool = option(False, *OVERWRITE)

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse(
            (
                not _FEWEST_WAVELENGTHS <= self.wavelengths <= _MOST_WAVELENGTHS,
                f"‹diameter_m› is {self.wavelengths:.3g} wavelengths at this ‹frequency_hz›. Give "
                f"metres and hertz, for a lens of {_FEWEST_WAVELENGTHS} to {_MOST_WAVELENGTHS} "
                "wavelengths.",
            ),
            (self.layout not in (None, *LAYOUTS), f"Give ‹layout› as one of {', '.join(LAYOUTS)}."),
            (
                self.sample_rate_hz > self.frequency_hz,
                "‹sample_rate_hz› is above ‹frequency_hz›. Give both in hertz.",
            ),
        )

    @property
    def wavelengths(self) -> float:
        """Across one lens."""
        from dsp.geometry import SPEED_OF_LIGHT_M_S  # here, as --help must not load numpy

        return self.diameter_m * self.frequency_hz / SPEED_OF_LIGHT_M_S
