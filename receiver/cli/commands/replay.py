from dataclasses import dataclass

import typer

from receiver.cli import options
from receiver.cli.terminal import tell, warn
from receiver.options import check_numbers, option, refuse
from receiver.products.options import ProductOptions


@dataclass(frozen=True)
class ReplayOptions:
    station: str | None = option(
        None, "--station", "A station file or preset, in place of the recorded one.", "STATION"
    )
    as_recorded: bool = option(
        False,
        "--as-recorded",
        "Apply each calibration only from where the run did, not to its whole sync period.",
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

    def __post_init__(self) -> None:
        check_numbers(self)
        refuse((self.realtime and self.speed, "--realtime is --speed 1. Give one of the two."))


def replay(
    capture: options.CapturePath,
    products: ProductOptions,
    hints: options.CaptureOptions,
    asked: ReplayOptions,
    calibration: options.CalibrationPath = None,
    screenshot: options.Screenshot = None,
    start_s: options.Start = None,
    duration_s: options.Duration = None,
    as_json: options.Json = False,
) -> None:
    """Form beams from a recording."""
    from receiver.cli.progress import Reporter
    from receiver.cli.receiving import receive
    from receiver.replay.player import Replay, open_replay

    view, loop, speed = asked.view, asked.loop, 1.0 if asked.realtime else asked.speed
    refuse((screenshot and not view, "--screenshot is a picture of the window. Add --view."))
    span = start_s, duration_s
    what = Replay(capture, asked.station, calibration, *span, hints.given, asked.as_recorded)
    if asked.scheduler is not None or asked.workers is not None:
        from receiver.replay.cluster import open_cluster

        for flag, given in (
            ("--view", view),
            ("--loop", loop),
            ("--speed", speed),
            ("--bearings", products.bearings),
            ("--record", products.record),
        ):
            refuse((given, f"{flag} does not go with a cluster. Replay without one."))
        observation = open_cluster(what, Reporter(), asked.scheduler, asked.workers)
    elif view:
        from receiver.cli.viewing import view_replay

        view_replay(what, products, loop, speed or 1.0, screenshot, as_json)
        return
    else:
        observation = open_replay(what, Reporter(), loop=loop, speed=speed)
    tell(observation.source.describe())
    signal = receive(observation, products, as_json, origins=observation.source.origins)
    if signal is not None and not loop:
        warn("Stopped before the end of the capture. The files are valid as far as they go.")
        raise typer.Exit(128 + signal)
