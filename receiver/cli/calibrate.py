"""`luneburg calibrate`: measure each channel's delay, phase and gain."""

import math
import re
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dsp.errors import InputError, RunError
from receiver.cli import options
from receiver.cli.terminal import print_json, say, tell

if TYPE_CHECKING:
    from receiver.procedures.calibrate.command import Request

_WAYS = "Ways to work"
_MEASURING = "Measuring"
_MAX_CHANNEL = 100_000


def _option(
    name: str, metavar: str | None, text: str, panel: str | None = None, **more: Any
) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel, **more)


def _azimuth(value: float | None) -> float | None:
    if value is not None and not (math.isfinite(value) and abs(value) <= 90):
        raise typer.BadParameter("give an azimuth from -90 to 90")
    return value


def _channel_list(text: str) -> tuple[int, ...]:
    channels: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,9})\s*(?:[-–]\s*(\d{1,9})\s*)?", part)
        if not match or not int(match[1]) <= int(match[2] or match[1]) <= _MAX_CHANNEL:
            raise InputError(f"--only: {part!r} is no channel or range. Write them as 0,4-7.")
        channels += range(int(match[1]), int(match[2] or match[1]) + 1)
    return tuple(channels)


def _ask(prompt: str) -> str:
    # Standard output is kept for the result.
    print(prompt, end="", file=sys.stderr, flush=True)
    return input()


def calibrate(
    station: Annotated[
        str | None,
        typer.Argument(metavar="STATION", help="A station file, or the name of a preset."),
    ] = None,
    capture: Annotated[
        Path | None, _option("--capture", "FILE", "Measure a recording, not the station's source.")
    ] = None,
    out: Annotated[
        Path | None, _option("--out", "FILE", "The calibration to write, if not the station's own.")
    ] = None,
    plot: Annotated[
        Path | None, _option("--plot", "FILE", "Draw the report, as PNG, PDF or SVG.")
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    ways: Annotated[
        int | None,
        _option("--ways", "N", "Go group by group, with a splitter of N ports.", _WAYS, min=2),
    ] = None,
    restart: Annotated[
        bool, _option("--restart", None, "With --ways, drop the steps that are done.", _WAYS)
    ] = False,
    no_wait: Annotated[
        bool, _option("--no-wait", None, "With --ways, do not wait for Enter.", _WAYS)
    ] = False,
    beacon_deg: Annotated[
        float | None,
        _option(
            "--beacon", "DEG", "Use a wideband beacon at this azimuth.", _WAYS, callback=_azimuth
        ),
    ] = None,
    distance_m: Annotated[
        float | None,
        _option(
            "--distance", "M", "The beacon's distance from A2.", _WAYS, callback=options.positive
        ),
    ] = None,
    only: Annotated[
        str | None, _option("--only", "LIST", "Measure only these channels, such as 0,4-7.", _WAYS)
    ] = None,
    extend: Annotated[
        Path | None, _option("--extend", "FILE", "Join the result to this calibration.", _WAYS)
    ] = None,
    verify: Annotated[
        Path | None,
        _option("--verify", "FILE", "Compare the channels with this calibration.", _WAYS),
    ] = None,
    samples: Annotated[
        int | None, _option("--samples", "N", "Samples of each channel to use.", _MEASURING)
    ] = None,
    reference: Annotated[
        int | None,
        _option("--reference", "N", "The channel to measure against, if not 0.", _MEASURING, min=0),
    ] = None,
    max_delay: Annotated[
        int | None,
        _option(
            "--max-delay",
            "N",
            "The largest offset from the reference to look for, in samples.",
            _MEASURING,
            min=1,
        ),
    ] = None,
    allow_dead: Annotated[
        bool, _option("--allow-dead", None, "Leave out the channels that fail.", _MEASURING)
    ] = False,
    fixed_paths: Annotated[
        list[Path] | None,
        _option("--fixed-path", "FILE", "CSV or Touchstone: paths of the sky alone.", _MEASURING),
    ] = None,
    noise_paths: Annotated[
        list[Path] | None,
        _option("--noise-path", "FILE", "The same, of the noise alone: the splitter.", _MEASURING),
    ] = None,
    start_s: options.Start = None,
    *,
    hints: options.CaptureOptions,
) -> None:
    """Measure each channel's delay, phase and gain."""
    from calibration.beacon import Beacon
    from calibration.settings import MAX_OFFSET_SAMPLES, MAX_SAMPLES, MIN_SAMPLES
    from receiver.procedures.calibrate.command import Request

    for wrong, remedy in (
        (station is None and capture is None, "Give a STATION, or --capture FILE."),
        (
            (hints.given or start_s is not None) and capture is None,
            "--start, --sample-rate, --center, --channels and the other options that describe a "
            "capture go with --capture. To measure some channels, give --only.",
        ),
        (beacon_deg is not None and station is None, "--beacon needs the array. Give a STATION."),
        (distance_m is not None and beacon_deg is None, "--distance goes with --beacon."),
        (
            distance_m is not None and distance_m > 1e18,
            "For so far a beacon, leave out --distance.",
        ),
        ((restart or no_wait) and not ways, "--restart and --no-wait go with --ways."),
        (ways and capture, "--ways is live. Join captures of groups with --only and --extend."),
        (
            ways and (beacon_deg is not None or extend or verify),
            "--ways does not go with --beacon, --extend or --verify. Leave one out.",
        ),
        (verify and (out or extend), "--verify writes no file. Leave out --out and --extend."),
        (
            reference is not None and (verify or extend),
            "--verify and --extend keep their file's reference. Leave out --reference.",
        ),
        (
            samples is not None and not MIN_SAMPLES <= samples <= MAX_SAMPLES,
            f"Give --samples from {MIN_SAMPLES} to {MAX_SAMPLES:,}.",
        ),
        (
            max_delay is not None and max_delay > MAX_OFFSET_SAMPLES,
            f"Give --max-delay up to {MAX_OFFSET_SAMPLES:,}.",
        ),
        (
            plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"),
            "Give --plot a name that ends in .png, .pdf or .svg.",
        ),
    ):
        if wrong:
            raise InputError(remedy)
    settings = {
        "samples": samples,
        "reference": reference,
        "max_delay_samples": max_delay,
        "channels": None if only is None else _channel_list(only),
        "fixed_paths": tuple(map(str, fixed_paths or ())) or None,
        "noise_paths": tuple(map(str, noise_paths or ())) or None,
    }
    request = Request(
        station=station,
        capture=capture,
        capture_hints=hints.given,
        start_s=start_s,
        settings={key: value for key, value in settings.items() if value is not None},
        beacon=None if beacon_deg is None else Beacon(beacon_deg, distance_m),
        ways=ways,
        restart=restart,
        extend=extend,
        verify=verify,
        allow_dead=allow_dead,
        out=out,
        plot=plot,
        overwrite=overwrite,
    )
    _carry_out(request, not no_wait, as_json)


def _carry_out(request: "Request", wait: bool, as_json: bool) -> None:
    from receiver.procedures.calibrate.command import CalibrateCommand

    command = CalibrateCommand(request, tell, _ask if wait else None)
    # Being killed must switch the noise source off, as Ctrl-C does.
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        report = command.measure()
    except KeyboardInterrupt:
        resume = " The same command resumes." if request.ways else ""
        raise RunError(f"Interrupted, and no calibration is written.{resume}") from None
    finally:
        signal.signal(signal.SIGTERM, before)

    fault, written = command.fault(report), []
    if fault is None and command.out is not None:
        command.save(report)
        written.append(command.out)
    if request.plot is not None and report.result.calibration is not None:
        from receiver.procedures.calibrate.plot import save_plot

        save_plot(report, request.plot)
        written.append(request.plot)
    if as_json:
        print_json(report.to_dict() | {"ok": fault is None, "files": written})
    elif lines := list(report.lines()):
        if fault is None and request.verify:
            lines.append(
                f"{request.verify} holds, for the {len(report.changes or ())} channels compared."
            )
        elif fault is None and command.out is None:
            lines.append("To keep this calibration, give --out FILE.")
        say("\n".join([*lines, *(f"wrote {path}" for path in written)]))
    if fault is not None:
        raise fault
