"""The options of `luneburg reduce`."""

import math
from dataclasses import dataclass
from pathlib import Path

from dsp.errors import InputError
from receiver.options import NOT_NEGATIVE, check_numbers, option

HOT_K = 290.0
COLD_K = 77.0
MAX_ORDER = 15


@dataclass(frozen=True)
class ReduceOptions:
    out: Path | None = option(None, "--out", "For the results. Default: DIR/reduced.", "DIR")
    off: Path | None = option(None, "--off", "A run without the line, to divide by.", "DIR")
    off_beam: str | None = option(None, "--off-beam", "Another beam to divide by.", "NAME")
    baseline_order: int | None = option(
        None,
        "--baseline",
        "Fit a polynomial. Default: order 3, or 1 with --off-beam, or none with --off.",
        "ORDER",
        NOT_NEGATIVE,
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
    beams: list[str] | None = option(None, "--beam", "Only this beam. May be repeated.", "NAME")
    start_s: float | None = option(
        None, "--start", "Seconds of the run to skip.", "S", NOT_NEGATIVE
    )
    duration_s: float | None = option(None, "--duration", "Seconds of the run to take.", "S")
    apply_flags: bool = option(True, "--keep-flagged", "Ignore the interference flags.")
    target: str | None = option(
        None, "--target", "The source in degrees, or sun: for pointing and velocity.", "RA,DEC"
    )
    rest_hz: float | None = option(None, "--rest", "The line's rest frequency.", "HZ")
    title: str | None = option(None, "--object", "The name for the FITS file and plots.", "NAME")
    overwrite: bool = option(False, "--overwrite", "Replace existing output files.")

    def __post_init__(self) -> None:
        check_numbers(self)
        if (self.hot is None) != (self.cold is None):
            raise InputError("A scale in kelvin needs two loads. Give --hot DIR and --cold DIR.")
        if self.hot is None and (self.hot_k, self.cold_k) != (None, None):
            raise InputError("A load's temperature needs its run. Add --hot DIR and --cold DIR.")
        hot_k, cold_k = self.loads_k
        if hot_k <= cold_k:
            raise InputError(
                f"The hot load ({hot_k:g} K) is no warmer than the cold one ({cold_k:g} K). "
                "Give --hot-k and --cold-k in kelvin."
            )
        if (self.baseline_order or 0) > MAX_ORDER:
            raise InputError(f"--baseline is {self.baseline_order}. Give 0 to {MAX_ORDER}.")
        if self.line_km_s and not -math.inf < self.line_km_s[0] < self.line_km_s[1] < math.inf:
            raise InputError("--line takes two velocities in km/s. Give the lower one first.")

    @property
    def loads_k(self) -> tuple[float, float]:
        return self.hot_k or HOT_K, COLD_K if self.cold_k is None else self.cold_k
