"""The options of `luneburg calibrate`."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from receiver.options import (
    NO_HINTS,
    NOT_NEGATIVE,
    OVERWRITE,
    SCHEDULER,
    START,
    STATION,
    CaptureOptions,
    Option,
    Options,
    check_plot_name,
    option,
    parse_channels,
    refuse,
)

if TYPE_CHECKING:
    from dsp.sky.coordinates import Target


@dataclass(frozen=True)
class CalibrateOptions(Options):
    station: str | None = option(None, *STATION)
    capture: Path | None = option(
        None, "--capture", "Measure a recording, not the station's source.", "FILE"
    )
    start_s: float | None = option(None, *START)
    out: Path | None = option(
        None, "--out", "The calibration to write, if not the station's own.", "FILE"
    )
    plot: Path | None = option(None, "--plot", "Draw the report, as PNG, PDF or SVG.", "FILE")
    overwrite: bool = option(False, *OVERWRITE)
    scheduler: str | None = option(None, *SCHEDULER)
    ways: int | None = option(
        None,
        "--ways",
        "Go group by group, with a splitter of N ports.",
        "N",
        (2, math.inf),
        panel="Ways to work",
    )
    restart: bool = option(False, "--restart", "With --ways, drop the steps that are done.")
    wait: bool = option(True, "--no-wait", "With --ways, do not wait for Enter.")
    beacon: str | None = option(
        None,
        "--beacon",
        "Use a wideband beacon at this azimuth, or a source on the sky: a name, or RA,DEC.",
        "DEG|sun",
    )
    duration_s: float | None = option(
        None, "--duration", "Follow a source on the sky for so long as it drifts.", "S"
    )
    distance_m: float | None = option(None, "--distance", "The beacon's distance from A2.", "M")
    only: str | None = option(None, "--only", "Measure only these channels, such as 0,4-7.", "LIST")
    extend: Path | None = option(None, "--extend", "Join the result to this calibration.", "FILE")
    verify: Path | None = option(
        None, "--verify", "Compare the channels with this calibration.", "FILE"
    )
    samples: int | None = option(
        None, "--samples", "Samples of each channel to use.", "N", panel="Measuring"
    )
    reference: int | None = option(
        None, "--reference", "The channel to measure against, if not 0.", "N", NOT_NEGATIVE
    )
    max_delay_samples: int | None = option(
        None, "--max-delay", "The largest offset from the reference to look for, in samples.", "N"
    )
    allow_dead: bool = option(False, "--allow-dead", "Leave out the channels that fail.")
    fixed_paths: list[Path] | None = option(
        None, "--fixed-path", "CSV or Touchstone: paths of the sky alone.", "FILE"
    )
    noise_paths: list[Path] | None = option(
        None, "--noise-path", "The same, of the noise alone: the splitter.", "FILE"
    )
    if_paths: list[Path] | None = option(
        None, "--if-path", "Paths of the sky alone that lie after the converter.", "FILE"
    )
    if_noise_paths: list[Path] | None = option(
        None, "--if-noise-path", "Paths of the noise alone that lie after the converter.", "FILE"
    )
    path_error_deg: float = option(
        0.3, "--path-error", "RMS error with which those paths were measured.", "DEG", (0, 180)
    )
    hints: CaptureOptions = NO_HINTS

    def __post_init__(self) -> None:
        from calibration.settings import MAX_OFFSET_SAMPLES, MAX_SAMPLES, MIN_SAMPLES

        super().__post_init__()
        check_plot_name(self.plot)
        if self.beacon_deg is not None:
            Option("", "", within=(-90, 90)).check("beacon", self.beacon_deg)
        ways, beacon, earlier = self.ways, self.beacon is not None, self.extend or self.verify
        refuse(
            (self.station is None and not self.capture, "Give a ‹station›, or a ‹capture›."),
            (
                (self.hints.given or self.start_s is not None) and not self.capture,
                "‹start_s›, ‹sample_rate_hz›, ‹center_hz›, ‹channels› and the other options that "
                "describe a capture go with ‹capture›. To measure some channels, give ‹only›.",
            ),
            (beacon and self.station is None, "‹beacon› needs the array. Give a ‹station›."),
            (self.distance_m and self.beacon_deg is None, "‹distance_m› goes with ‹beacon› DEG."),
            (
                self.duration_s and self.target is None,
                "‹duration_s› goes with a source on the sky, such as ‹beacon› sun.",
            ),
            ((self.distance_m or 0) > 1e18, "For so far a beacon, leave out ‹distance_m›."),
            (
                not ways and (self.restart or not self.wait),
                "‹restart› and ‹wait› go with ‹ways›.",
            ),
            (
                ways and self.capture,
                "‹ways› is live. Join captures of groups with ‹only› and ‹extend›.",
            ),
            (
                ways and (beacon or earlier),
                "‹ways› does not go with ‹beacon›, ‹extend› or ‹verify›. Leave one out.",
            ),
            (
                self.verify and (self.out or self.extend),
                "‹verify› writes no file. Leave out ‹out› and ‹extend›.",
            ),
            (
                self.reference is not None and earlier,
                "‹verify› and ‹extend› keep their file's reference. Leave out ‹reference›.",
            ),
            (
                self.samples and not MIN_SAMPLES <= self.samples <= MAX_SAMPLES,
                f"Give ‹samples› from {MIN_SAMPLES} to {MAX_SAMPLES:,}.",
            ),
            (
                (self.max_delay_samples or 0) > MAX_OFFSET_SAMPLES,
                f"Give ‹max_delay_samples› up to {MAX_OFFSET_SAMPLES:,}.",
            ),
        )

    @property
    def beacon_deg(self) -> float | None:
        try:
            return float(self.beacon or "")
        except ValueError:
            return None

    @property
    def target(self) -> "Target | None":
        """The source on the sky, if the beacon is one."""
        if self.beacon is None or self.beacon_deg is not None:
            return None
        from dsp.sky.targets import parse_target

        return parse_target(self.beacon, "beacon")

    @property
    def settings(self) -> dict[str, Any]:
        """What these options change in the station's `[calibration]` table."""
        from calibration.settings import PATH_KEYS

        given = {
            "samples": self.samples,
            "reference": self.reference,
            "max_delay_samples": self.max_delay_samples,
            "channels": None if self.only is None else tuple(parse_channels("only", self.only)),
            **{key: tuple(map(str, getattr(self, key) or ())) or None for key in PATH_KEYS},
        }
        return {key: value for key, value in given.items() if value is not None}
