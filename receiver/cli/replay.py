from typing import Annotated

import typer

from dsp.errors import InputError
from receiver.cli import options
from receiver.cli.terminal import tell, warn
from receiver.outputs.options import OutputOptions

_Station = Annotated[
    str | None,
    typer.Option(
        "--station",
        metavar="STATION",
        help="A station file or preset, in place of the recorded one.",
    ),
]
_AsRecorded = Annotated[
    bool,
    typer.Option(
        "--as-recorded",
        help="Apply each calibration only from where the run did, not to its whole sync period.",
    ),
]
_View = Annotated[bool, typer.Option("--view", help="Replay in the window, in real time.")]
_Loop = Annotated[bool, typer.Option("--loop", help="Begin again at the end, until Ctrl-C.")]
_Realtime = Annotated[bool, typer.Option("--realtime", help="The same as --speed 1.")]
_Speed = Annotated[
    float | None,
    typer.Option(
        "--speed",
        metavar="X",
        callback=options.positive,
        help="Times real time. As fast as possible if not given.",
    ),
]
_Scheduler = Annotated[
    str | None,
    typer.Option(
        "--scheduler",
        metavar="ADDRESS",
        help="Split the work over this dask scheduler's workers.",
        rich_help_panel="Cluster",
    ),
]
_Workers = Annotated[
    int | None,
    typer.Option(
        "--workers",
        metavar="N",
        min=1,
        max=256,
        help="Split the work over local processes.",
        rich_help_panel="Cluster",
    ),
]


def replay(
    capture: options.CapturePath,
    outputs: OutputOptions,
    hints: options.CaptureOptions,
    station: _Station = None,
    calibration: options.CalibrationPath = None,
    as_recorded: _AsRecorded = False,
    view: _View = False,
    screenshot: options.Screenshot = None,
    start_s: options.Start = None,
    duration_s: options.Duration = None,
    loop: _Loop = False,
    realtime: _Realtime = False,
    speed: _Speed = None,
    scheduler: _Scheduler = None,
    workers: _Workers = None,
    as_json: options.Json = False,
) -> None:
    """Form beams from a recording."""
    from receiver.cli.progress import Reporter
    from receiver.cli.receiving import receive
    from receiver.observation.opening import open_replay
    from receiver.observation.replay import Replay

    if realtime and speed is not None:
        raise InputError("--realtime is --speed 1. Give one of the two.")
    if screenshot is not None and not view:
        raise InputError("--screenshot is a picture of the window. Add --view.")
    what = Replay(capture, station, calibration, start_s, duration_s, hints.given, as_recorded)

    if scheduler is not None or workers is not None:
        from receiver.cluster.replay import open_cluster

        for option, given in (
            ("--view", view),
            ("--loop", loop),
            ("--speed", speed or realtime),
            ("--bearings", outputs.bearings),
            ("--record", outputs.record),
        ):
            if given:
                raise InputError(f"{option} does not go with a cluster. Replay without one.")
        observation = open_cluster(what, Reporter(), scheduler, workers)
    elif view:
        from receiver.cli.viewing import view_replay

        view_replay(what, outputs, loop, speed or 1.0, screenshot, as_json)
        return
    else:
        observation = open_replay(what, Reporter(), loop=loop, speed=1.0 if realtime else speed)

    assert observation.player is not None
    tell(observation.player.describe())
    signal = receive(observation, outputs, as_json, origins=observation.player.capture.origins)
    if signal is not None and not loop:
        warn("Stopped before the end of the capture. The files are valid as far as they go.")
        raise typer.Exit(128 + signal)
