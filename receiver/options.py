"""Describes each option once, for the command line, the window and scripts alike.

A message names an option by its field, as in ‹sample_rate_hz›, and each face words that.
"""

import math
import re
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from dsp.errors import InputError


@dataclass(frozen=True)
class Option:
    flag: str
    """Without leading dashes it names a positional argument, as "STATION" does."""
    help: str
    metavar: str | None = None
    within: tuple[float, float] | None = None
    """The least and the greatest value of a number. Otherwise it must be finite and above 0."""
    panel: str | None = None
    """A heading in `--help`, for this option and those after it."""

    def check(self, key: str, value: float) -> None:
        low, high = self.within or (math.ulp(0), math.inf)
        if low <= value <= high and value < math.inf:
            return
        wanted = f"from {low:,.12g} to {high:,.12g}"
        if high == math.inf:
            wanted = f"of {low:g} or more" if self.within else "above 0"
        text = f"‹{key}› is {value}. Give a finite number {wanted}."
        raise InputError(text, code="out_of_range", key=key)


NOT_NEGATIVE = 0, math.inf
PORTS = 1, 65535

# Options that several commands have, as in `overwrite: bool = option(False, *OVERWRITE)`.
STATION = "STATION", "A station file, or the name of a preset."
CAPTURE = "CAPTURE", "A recording."
CALIBRATION = "--calibration", "A calibration file to apply.", "FILE"
START = "--start", "Seconds to skip at the start.", "S", NOT_NEGATIVE
DURATION = "--duration", "Seconds of samples to take.", "S"
SCHEDULER = "--scheduler", "The Dask scheduler of the workers that the sources name.", "ADDRESS"
OVERWRITE = "--overwrite", "Replace existing output files."


def option(default: Any, *described: Any, **more: Any) -> Any:
    """A dataclass field, with the arguments of an `Option`.

    The flag of a field that defaults to True switches it off. One that defaults to
    `dataclasses.MISSING` is required. A field may also hold a whole dataclass of options.
    """
    return field(default=default, metadata={"option": Option(*described, **more)})


@dataclass(frozen=True)
class Options:
    """A dataclass of `option`s, whose numbers are checked against their ranges."""

    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            if isinstance(value, int | float) and not isinstance(value, bool):
                each.metadata["option"].check(each.name, value)


def refuse(*rules: tuple[object, str]) -> None:
    """Raise the message of the first rule whose condition holds. Its first ‹key› is at fault."""
    for wrong, message in rules:
        if wrong:
            key = re.search(r"‹(\w+)›", message)
            raise InputError(message, code="bad_option", key=key[1] if key else None)


USUAL_SWITCH_S = 60.0


@dataclass(frozen=True)
class SwitchOptions(Options):
    switch_hz: float | None = option(
        None, "--switch", "Alternate with a second tuning, this far away.", "HZ", (-1e11, 1e11)
    )
    switch_s: float | None = option(
        None, "--switch-every", f"The time at each tuning. Default: {USUAL_SWITCH_S:g}.", "S"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse((self.switch_s and self.switch_hz is None, "‹switch_s› needs ‹switch_hz›. Add it."))


def control_address(key: str, text: str) -> int | Path:
    """A loopback port, or the path of a Unix socket."""
    if "/" in text or text.endswith(".sock"):
        return Path(text)
    wrong = f"‹{key}› {text:.60}: give a port from 1 to 65535, or a path such as night.sock."
    port = re.fullmatch(r"\s*\+?0*([1-9][0-9]{0,4})\s*", text)
    refuse((not port or int(port[1]) > PORTS[1], wrong))
    return int(text)


def check_plot_name(plot: Path | None) -> None:
    wrong = plot and plot.suffix.lower() not in (".png", ".pdf", ".svg")
    refuse((wrong, "Give ‹plot› a name that ends in .png, .pdf or .svg."))


def parse_channels(key: str, text: str) -> list[int]:
    """The channels of a list such as 0,2,5-8, in the order written."""
    channels: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*0*(\d{1,5})\s*(?:[-–]\s*0*(\d{1,5})\s*)?", part)
        listed = range(int(match[1]), int(match[2] or match[1]) + 1) if match else ()
        refuse((not listed, f"‹{key}› {text:.60}: give channels and rising ranges, as in 0,2,5-8."))
        channels += listed
    return channels


@dataclass(frozen=True)
class CaptureOptions(Options):
    """The keywords of `open_capture`."""

    sample_rate_hz: float | None = option(
        None,
        "--sample-rate",
        "Samples a second in each channel.",
        "HZ",
        panel="What the capture does not say",
    )
    center_hz: float | None = option(
        None, "--center", "The sky frequency at the centre of the band.", "HZ", NOT_NEGATIVE
    )
    format: str | None = option(
        None, "--format", "The format, such as cf32, cs16, cs8 or cu8.", "NAME"
    )
    channels: int | None = option(None, "--channels", "The number of channels.", "N")
    start_utc: str | None = option(
        None, "--start-utc", "The time of the first sample, as in 2025-03-01T21:30:00Z.", "TIME"
    )
    skip_bytes: int | None = option(
        None,
        "--skip-bytes",
        "Skip a header of N bytes in each file, and read the rest as raw samples.",
        "N",
        NOT_NEGATIVE,
    )
    override: bool = option(
        False, "--override", "Let these options win where the capture's header says otherwise."
    )

    @property
    def given(self) -> dict[str, Any]:
        """The keywords that the user gave."""
        return {k: v for k, v in asdict(self).items() if v is not None and v is not False}


NO_HINTS = CaptureOptions()
