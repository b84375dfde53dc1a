"""The options of `luneburg reduce`."""

import math
from dataclasses import MISSING, dataclass
from pathlib import Path

from receiver.options import DURATION, NOT_NEGATIVE, OVERWRITE, START, Options, option, refuse

HOT_K = 290.0
COLD_K = 77.0
MAX_ORDER = 15


@dataclass(frozen=True, kw_only=True)
class RowOptions(Options):
    """How each row is calibrated, in `reduce` and `map` alike."""

    off: Path | None = option(
        None,
        "--off",
        "A run without the line, or at another tuning, to divide by.",
        "DIR",
        panel="Calibration",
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

    def __post_init__(self) -> None:
        super().__post_init__()
        (hot_k, cold_k), (low, high) = self.loads_k, self.line_km_s or (0, 1)
        both = "‹hot› DIR and ‹cold› DIR"
        temperatures = (self.hot_k, self.cold_k) != (None, None)
        refuse(
            (bool(self.hot) != bool(self.cold), f"A scale in kelvin needs two loads. Give {both}."),
            (temperatures and not self.hot, f"A load's temperature needs its run. Add {both}."),
            (
                hot_k <= cold_k,
                f"The hot load ({hot_k:g} K) is no warmer than the cold one ({cold_k:g} K). "
                "Give ‹hot_k› and ‹cold_k› in kelvin.",
            ),
            (
                not -math.inf < low < high < math.inf,
                "‹line_km_s› takes two velocities in km/s. Give the lower one first.",
            ),
        )

    @property
    def loads_k(self) -> tuple[float, float]:
        return self.hot_k or HOT_K, COLD_K if self.cold_k is None else self.cold_k


@dataclass(frozen=True)
class ReduceOptions(RowOptions):
    folder: Path = option(MISSING, "DIR", "A run made with --integrate and a site.")
    out: Path | None = option(
        None, "--out", "For the results. Default: DIR/reduced.", "DIR", panel="Results"
    )
    beams: list[str] | None = option(None, "--beam", "Only this beam. May be repeated.", "NAME")
    start_s: float | None = option(None, *START)
    duration_s: float | None = option(None, *DURATION)
    every_s: float | None = option(
        None, "--every", "Also write a spectrum for each step of this length.", "S", (1e-6, 1e9)
    )
    target: str | None = option(
        None,
        "--target",
        "In degrees, or a name such as sun or cas-a: for pointing and velocity.",
        "RA,DEC",
    )
    title: str | None = option(None, "--object", "The name for the FITS file and plots.", "NAME")
    overwrite: bool = option(False, *OVERWRITE)
    off_beam: str | None = option(
        None, "--off-beam", "Another beam to divide by.", "NAME", panel="Calibration"
    )
    baseline_order: int | None = option(
        None,
        "--baseline",
        "Fit a polynomial. Default: order 3, or 1 with --off-beam, or none with --off.",
        "ORDER",
        NOT_NEGATIVE,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        order = self.baseline_order or 0
        refuse((order > MAX_ORDER, f"‹baseline_order› is {order}. Give 0 to {MAX_ORDER}."))
