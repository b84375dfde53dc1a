"""The options of `luneburg survey`."""

import math
from dataclasses import MISSING, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from receiver.options import (
    CALIBRATION,
    NO_HINTS,
    OVERWRITE,
    SCHEDULER,
    STATION,
    CaptureOptions,
    Options,
    check_plot_name,
    option,
    refuse,
)

if TYPE_CHECKING:
    from dsp.arrays import Floats


@dataclass(frozen=True)
class SurveyOptions(Options):
    station: str = option(MISSING, *STATION)
    out: Path = option(MISSING, "--out", "The survey to write.", "FILE")
    add: bool = option(False, "--add", "Add this frequency to the survey in --out.")
    plot: Path | None = option(
        None, "--plot", "The report as PNG, PDF or SVG, if not beside --out.", "FILE"
    )
    calibration: Path | None = option(None, *CALIBRATION)
    accept: bool = option(False, "--accept", "Write the survey although a check fails.")
    overwrite: bool = option(False, *OVERWRITE)
    scheduler: str | None = option(None, *SCHEDULER)
    capture: Path | None = option(
        None, "--capture", "A recording of the sweep.", "FILE", panel="Ways to work"
    )
    angles: Path | None = option(None, "--angles", "The capture's time_s and azimuth_deg.", "CSV")
    rotator: str | None = option(
        None, "--rotator", "Drive a turntable through rotctld.", "HOST:PORT"
    )
    target: str | None = option(
        None, "--target", "Follow a source on the sky as it drifts: a name, or RA,DEC.", "sun"
    )
    duration_s: float | None = option(None, "--duration", "Follow it no longer than this.", "S")
    wait: bool = option(True, "--no-wait", "Never wait for Enter.")
    restart: bool = option(False, "--restart", "Drop the points that are done.")
    from_deg: float | None = option(
        None, "--from", "The lowest azimuth.", "DEG", (-180, 180), panel="Angles"
    )
    to_deg: float | None = option(None, "--to", "The highest azimuth.", "DEG", (-180, 180))
    step_deg: float | None = option(None, "--step", "Between the points of a live survey.", "DEG")
    zero_deg: float = option(
        0.0, "--zero", "The reading at which broadside faces the transmitter.", "DEG", (-720, 720)
    )
    reverse: bool = option(False, "--reverse", "The azimuth falls as the reading rises.")
    settle_s: float = option(0.3, "--settle", "The pause after each step.", "S", (0, 3600))
    near_m: float | None = option(
        None, "--distance", "From the centre of A2, if it is near.", "M", panel="The transmitter"
    )
    frequency_hz: float | None = option(
        None, "--frequency", "Listen around this sky frequency.", "HZ"
    )
    bandwidth_hz: float | None = option(None, "--bandwidth", "Listen over this width.", "HZ")
    samples: int | None = option(None, "--samples", "Samples for a point.", "N", (256, math.inf))
    hints: CaptureOptions = NO_HINTS

    def __post_init__(self) -> None:
        super().__post_init__()
        check_plot_name(self.plot)
        turned = self.angles, self.rotator, self.step_deg, self.zero_deg
        refuse(
            (
                self.hints.given and self.capture is None,
                "‹sample_rate_hz›, ‹center_hz›, ‹format› and the like describe a capture. Give "
                "‹capture›, or leave them out.",
            ),
            (self.duration_s and self.target is None, "‹duration_s› goes with ‹target›."),
            (
                self.target is not None and any((*turned, self.reverse, self.near_m)),
                "‹target› takes its angles from the site and the time. Leave out ‹angles›, "
                "‹rotator›, ‹step_deg›, ‹zero_deg›, ‹reverse› and ‹near_m›.",
            ),
            (
                self.target is None and (self.capture is None) != (self.angles is None),
                "‹capture› and ‹angles› go together. Give both, or the capture's ‹target›.",
            ),
            (
                self.capture and (self.rotator is not None or self.step_deg or self.restart),
                "‹rotator›, ‹step_deg› and ‹restart› are for a live survey. Leave them out, or "
                "‹capture›.",
            ),
            (
                self.from_deg is not None
                and self.to_deg is not None
                and self.from_deg >= self.to_deg,
                "Give ‹from_deg› below ‹to_deg›. For a turntable that counts the other way, give "
                "‹reverse›.",
            ),
            ((self.near_m or 0) > 1e12, "For so far a transmitter, leave out ‹near_m›."),
        )

    @property
    def distance_m(self) -> float:
        return self.near_m or math.inf

    def azimuth_deg(self, position_deg: "Floats") -> "Floats":
        """The transmitter's azimuth, within ±180°, at these readings of the turntable's scale."""
        return ((position_deg - self.zero_deg) * (-1 if self.reverse else 1) + 180) % 360 - 180

    def position_deg(self, azimuth_deg: float) -> float:
        return self.zero_deg + azimuth_deg * (-1 if self.reverse else 1)

    def includes(self, azimuth_deg: "Floats", slack_deg: float = 1e-6) -> Any:
        """Which of these lie between ‹from_deg› and ‹to_deg›."""
        low_deg = -180 if self.from_deg is None else self.from_deg
        high_deg = 180 if self.to_deg is None else self.to_deg
        return (azimuth_deg >= low_deg - slack_deg) & (azimuth_deg <= high_deg + slack_deg)
