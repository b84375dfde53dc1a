"""`luneburg run`, `live` and `replay`: the commands that form beams."""

from dataclasses import MISSING, dataclass
from pathlib import Path

import typer

from dsp.notices import info, warning
from receiver.cli.terminal import tell
from receiver.options import (
    CALIBRATION,
    CAPTURE,
    DURATION,
    SCHEDULER,
    START,
    STATION,
    CaptureOptions,
    Options,
    SwitchOptions,
    control_address,
    option,
    refuse,
)
from receiver.products.options import ProductOptions

_SCREENSHOT = "--screenshot", "Save a picture of the window at the end.", "PNG"
_UNSEEN_DURATION_S = 6.0


@dataclass(frozen=True)
class RunOptions(Options):
    station: str = option(MISSING, *STATION)
    duration_s: float | None = option(None, *DURATION)
    calibration: Path | None = option(None, *CALIBRATION)
    start_at: str | None = option(
        None, "--start-at", "Wait until then, as in 2027-01-15T20:30Z.", "UTC"
    )
    control: str | None = option(
        None,
        "--control",
        "Take the commands of `luneburg control` at this loopback port, or at a Unix socket such "
        "as night.sock, which only you can open.",
        "PORT|PATH",
    )
    scheduler: str | None = option(None, *SCHEDULER)


def run(
    asked: RunOptions, switching: SwitchOptions, products: ProductOptions, as_json: bool
) -> None:
    """Receive without the window, until --duration or Ctrl-C."""
    from hardware.times import parse_utc
    from receiver.cli.receiving import Reporter, receive
    from receiver.observation.commands import Switch
    from receiver.observation.observation import open_station
    from receiver.station.setup import load_setup

    start_ns = parse_utc(asked.start_at)
    wrong = (
        f"‹start_at› {asked.start_at!s:.40}: not a date and time. Write it as 2027-01-15T20:30Z."
    )
    refuse((asked.start_at is not None and start_ns is None, wrong))
    control = None if asked.control is None else control_address("control", asked.control)
    setup = load_setup(asked.station, asked.calibration, scheduler=asked.scheduler)
    observation = open_station(setup, Reporter(), asked.duration_s, start_ns, Switch.of(switching))
    receive(observation, products, as_json, control=control)


@dataclass(frozen=True)
class LiveOptions(Options):
    station: str = option("published", *STATION)
    duration_s: float | None = option(None, *DURATION)
    calibration: Path | None = option(None, *CALIBRATION)
    screenshot: Path | None = option(None, *_SCREENSHOT)
    scheduler: str | None = option(None, *SCHEDULER)


def live(
    asked: LiveOptions, switching: SwitchOptions, products: ProductOptions, as_json: bool
) -> None:
    """Receive, with the window. With no display, run a few seconds and save a picture."""
    from receiver.cli.viewing import find_display, show, spare_picture_name
    from receiver.observation.commands import Switch
    from receiver.server.messages import OpenRequest
    from receiver.station.setup import load_setup

    setup = load_setup(asked.station, asked.calibration, scheduler=asked.scheduler)
    seen, duration_s, screenshot = find_display(), asked.duration_s, asked.screenshot
    if not seen and duration_s is None:
        duration_s, screenshot = _UNSEEN_DURATION_S, screenshot or spare_picture_name()
        text = f"There is no display, so this runs for {duration_s:g} s and saves a picture."
        tell(info("no_display", text))
    opening = OpenRequest(asked.station, setup, duration_s, switching=Switch.of(switching))
    show(opening, products, screenshot, as_json, seen=seen, close_at_end=duration_s is not None)


@dataclass(frozen=True)
class ReplayOptions(Options):
    capture: Path = option(MISSING, *CAPTURE)
    calibration: Path | None = option(None, *CALIBRATION)
    start_s: float | None = option(None, *START)
    duration_s: float | None = option(None, *DURATION)
    screenshot: Path | None = option(None, *_SCREENSHOT)
    station: str | None = option(
        None, "--station", "A station file or preset, in place of the recorded one.", "STATION"
    )
    as_recorded: bool = option(
        False,
        "--as-recorded",
        "Apply each calibration only from where the run did, not to its whole sync period.",
    )
    dc_correction: bool = option(False, "--dc-correction", "Take each channel's DC offset out.")
    keep_dc: bool = option(
        False, "--no-dc-correction", "Take a constant for a wave at the centre frequency."
    )
    view: bool = option(False, "--view", "Replay in the window, in real time.")
    loop: bool = option(False, "--loop", "Begin again at the end, until Ctrl-C.")
    realtime: bool = option(False, "--realtime", "The same as --speed 1.")
    speed: float | None = option(
        None, "--speed", "Times real time. As fast as possible if not given.", "X"
    )
    scheduler: str | None = option(
        None,
        "--scheduler",
        "Split the work over this dask scheduler's workers.",
        "ADDRESS",
        panel="Cluster",
    )
    workers: int | None = option(
        None, "--workers", "Split the work over local processes.", "N", (1, 256)
    )


def replay(
    asked: ReplayOptions, products: ProductOptions, hints: CaptureOptions, as_json: bool
) -> None:
    """Form beams from a recording."""
    from receiver.cli.receiving import Reporter, receive
    from receiver.replay.player import Replay, open_replay

    view, loop, speed = asked.view, asked.loop, 1.0 if asked.realtime else asked.speed
    refuse(
        (asked.realtime and asked.speed, "‹realtime› is ‹speed› 1. Give one of the two."),
        (asked.screenshot and not view, "‹screenshot› is a picture of the window. Add ‹view›."),
    )
    span = asked.start_s, asked.duration_s
    refuse((asked.dc_correction and asked.keep_dc, "Give ‹dc_correction› or ‹keep_dc›, not both."))
    choices = asked.as_recorded, asked.dc_correction or (False if asked.keep_dc else None)
    what = Replay(asked.capture, asked.station, asked.calibration, *span, hints.given, *choices)
    if asked.scheduler is not None or asked.workers is not None:
        from receiver.replay.cluster import open_cluster

        given = vars(asked) | vars(products) | {"speed": speed}
        for key in ("view", "loop", "speed", "bearings", "record"):
            refuse((given[key], f"‹{key}› does not go with a cluster. Replay without one."))
        observation = open_cluster(what, Reporter(), asked.scheduler, asked.workers)
    elif view:
        from receiver.cli.viewing import view_replay

        view_replay(what, products, loop, speed or 1.0, asked.screenshot, as_json)
        return
    else:
        observation = open_replay(what, Reporter(), loop=loop, speed=speed)
    tell(info("replaying", observation.source.describe()))
    signal = receive(observation, products, as_json, origins=observation.source.origins)
    if signal is not None and not loop:
        text = "Stopped before the end of the capture. The files are valid as far as they go."
        tell(warning("stopped_early", text))
        raise typer.Exit(128 + signal)
