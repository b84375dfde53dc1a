"""`luneburg survey`: measure the array's response against azimuth."""

import math
import sys
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from dsp.errors import InputError, RunError
from receiver.cli import options
from receiver.cli.terminal import print_json, say, tell, warn

_LOG_INTERVAL_S = 5.0
_FEWEST_SAMPLES = 256


def _option(name: str, metavar: str | None, text: str, panel: str | None, **more: Any) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel, **more)


def _angle(name: str, text: str, limit_deg: float = 180) -> Any:
    def check(value: float | None) -> float | None:
        if value is not None and not abs(value) <= limit_deg:
            raise typer.BadParameter(f"give an angle within ±{limit_deg:g}")
        return value

    return _option(name, "DEG", text, "Angles", callback=check)


def _positive(name: str, metavar: str, text: str, panel: str) -> Any:
    return _option(name, metavar, text, panel, callback=options.positive)


def _ask(prompt: str) -> str:
    # Standard output is kept for the result.
    print(prompt, end="", file=sys.stderr, flush=True)
    return input()


class _Progress:
    """A line for each step that a person takes, and otherwise one every few seconds."""

    def __init__(self, every_step: bool) -> None:
        self._every_step = every_step
        self._first: tuple[int, float] | None = None
        self._told_s = -math.inf

    def __call__(self, done: int, total: int, remark: str) -> None:
        now_s = time.monotonic()
        first, began_s = self._first = self._first or (done, now_s)
        if self._every_step:
            tell(f"  {remark}")
        elif done == total or now_s - self._told_s >= _LOG_INTERVAL_S:
            self._told_s, parts = now_s, [f"Point {done} of {total}", remark]
            if first < done < total:
                left_s = round((now_s - began_s) * (total - done) / (done - first))
                parts.append(f"{left_s // 60}:{left_s % 60:02} left")
            tell(", ".join(filter(None, parts)))


def survey(
    station: options.StationName,
    out: Annotated[Path, _option("--out", "FILE", "The survey to write.", None)],
    hints: options.CaptureOptions,
    add: Annotated[
        bool, _option("--add", None, "Add this frequency to the survey in --out.", None)
    ] = False,
    plot: Annotated[
        Path | None,
        _option("--plot", "FILE", "The report as PNG, PDF or SVG, if not beside --out.", None),
    ] = None,
    calibration: options.CalibrationPath = None,
    accept: Annotated[
        bool, _option("--accept", None, "Write the survey although a check fails.", None)
    ] = False,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    capture: Annotated[
        Path | None, _option("--capture", "FILE", "A recording of the sweep.", "Ways to work")
    ] = None,
    angles: Annotated[
        Path | None,
        _option("--angles", "CSV", "The capture's time_s and azimuth_deg.", "Ways to work"),
    ] = None,
    rotator: Annotated[
        str | None,
        _option("--rotator", "HOST:PORT", "Drive a turntable through rotctld.", "Ways to work"),
    ] = None,
    no_wait: Annotated[
        bool, _option("--no-wait", None, "Never wait for Enter.", "Ways to work")
    ] = False,
    restart: Annotated[
        bool, _option("--restart", None, "Drop the points that are done.", "Ways to work")
    ] = False,
    from_deg: Annotated[float | None, _angle("--from", "The lowest azimuth.")] = None,
    to_deg: Annotated[float | None, _angle("--to", "The highest azimuth.")] = None,
    step_deg: Annotated[
        float | None, _positive("--step", "DEG", "Between the points of a live survey.", "Angles")
    ] = None,
    zero_deg: Annotated[
        float, _angle("--zero", "The reading at which broadside faces the transmitter.", 720)
    ] = 0.0,
    reverse: Annotated[
        bool, _option("--reverse", None, "The azimuth falls as the reading rises.", "Angles")
    ] = False,
    settle_s: Annotated[
        float,
        _option("--settle", "S", "The pause after each step.", "Angles", callback=options.finite),
    ] = 0.3,
    distance_m: Annotated[
        float | None,
        _positive("--distance", "M", "From the centre of A2, if it is near.", "The transmitter"),
    ] = None,
    frequency_hz: Annotated[
        float | None,
        _positive("--frequency", "HZ", "Listen around this sky frequency.", "The transmitter"),
    ] = None,
    bandwidth_hz: Annotated[
        float | None, _positive("--bandwidth", "HZ", "Listen over this width.", "The transmitter")
    ] = None,
    samples: Annotated[
        int | None,
        _option("--samples", "N", "Samples for a point.", "The transmitter", min=_FEWEST_SAMPLES),
    ] = None,
) -> None:
    """Measure the array's response against azimuth."""
    from hardware.rotator import parse_address
    from receiver.cli.receiving import stopping_on_signals
    from receiver.procedures.survey.job import SurveyJob
    from receiver.procedures.survey.live import Dialogue
    from receiver.procedures.survey.request import Request

    for wrong, remedy in (
        ((capture is None) != (angles is None), "--capture and --angles go together. Give both."),
        (
            capture and (rotator is not None or step_deg or restart),
            "--rotator, --step and --restart are for a live survey. Leave them out, or --capture.",
        ),
        (
            capture is None and hints.given,
            "--sample-rate, --center, --format and the like describe a capture. Give --capture, "
            "or leave them out.",
        ),
        (
            from_deg is not None and to_deg is not None and from_deg >= to_deg,
            "Give --from below --to. For a turntable that counts the other way, give --reverse.",
        ),
        (settle_s > 3600, "Give --settle in seconds, up to 3600."),
        (
            plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"),
            "Give --plot a name that ends in .png, .pdf or .svg.",
        ),
        ((distance_m or 0) > 1e12, "For so far a transmitter, leave out --distance."),
    ):
        if wrong:
            raise InputError(remedy)
    request = Request(
        station=station,
        out=out,
        capture=capture,
        angles=angles,
        capture_hints=hints.given,
        rotator=None if rotator is None else parse_address(rotator),
        calibration=calibration,
        distance_m=distance_m or math.inf,
        from_deg=from_deg,
        to_deg=to_deg,
        step_deg=step_deg,
        zero_deg=zero_deg,
        reverse=reverse,
        frequency_hz=frequency_hz,
        bandwidth_hz=bandwidth_hz,
        samples=samples,
        settle_s=settle_s,
        restart=restart,
        accept=accept,
        add=add,
        plot=plot,
        overwrite=overwrite,
    )
    by_hand = not (capture or rotator or no_wait)
    job = SurveyJob(request, Dialogue(tell, _Progress(by_hand), None if no_wait else _ask))

    def interrupt() -> None:
        # Only once, so that a second Ctrl-C cannot keep the turntable from being stopped.
        if len(signals) == 1:
            raise KeyboardInterrupt

    try:
        with stopping_on_signals(interrupt) as signals:
            result = job.run()
    except KeyboardInterrupt:
        raise RunError("Interrupted.") from None
    for warning in result.warnings:
        warn(warning)
    if as_json:
        print_json(result.report.to_dict() | {"warnings": result.warnings, "files": result.files})
    else:
        use = f'To use it, write model = "measured" and file = "{out.as_posix()}" under [lens].'
        say("\n".join([*result.report.lines(), *(f"wrote {path}" for path in result.files), use]))
