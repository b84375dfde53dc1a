from typing import Annotated

import typer

from dsp.errors import InputError
from receiver.cli import options
from receiver.cli import output_options as outputs
from receiver.cli.terminal import tell, warn

_Station = Annotated[
    str | None,
    typer.Option(
        "--station",
        metavar="STATION",
        help="A station file or preset, in place of the recorded one.",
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
    station: _Station = None,
    calibration: options.CalibrationPath = None,
    out: options.OutFolder = None,
    view: _View = False,
    screenshot: options.Screenshot = None,
    start_s: options.Start = None,
    duration_s: options.Duration = None,
    loop: _Loop = False,
    realtime: _Realtime = False,
    speed: _Speed = None,
    no_iq: outputs.NoIq = False,
    split_mb: outputs.SplitSize = None,
    split_s: outputs.SplitTime = None,
    integrate_s: outputs.Integrate = None,
    bins: outputs.Bins = 1024,
    zmq: outputs.Zmq = None,
    bearings: outputs.Bearings = None,
    emitters: outputs.Emitters = None,
    sample_rate_hz: options.SampleRate = None,
    center_hz: options.Center = None,
    format: options.Format = None,
    channels: options.Channels = None,
    scheduler: _Scheduler = None,
    workers: _Workers = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Form beams from a recording."""
    from receiver.cli.progress import Reporter
    from receiver.cli.receiving import receive
    from receiver.observation.delivery import OutputOptions
    from receiver.observation.playback import Playback, Replay

    if realtime and speed is not None:
        raise InputError("--realtime is --speed 1. Give one of the two.")
    if screenshot is not None and not view:
        raise InputError("--screenshot is a picture of the window. Add --view.")
    wanted = OutputOptions(
        out,
        False,
        not no_iq,
        overwrite,
        split_mb,
        split_s,
        integrate_s,
        bins,
        zmq,
        bearings,
        emitters,
    )
    hints = {
        "sample_rate_hz": sample_rate_hz,
        "center_hz": center_hz,
        "format": format,
        "channels": channels,
    }
    what = Replay(capture, station, calibration, start_s, duration_s, hints)

    playback: Playback
    if scheduler is not None or workers is not None:
        from receiver.cluster.replay import ClusterPlayback

        for option, given in (
            ("--view", view),
            ("--loop", loop),
            ("--speed", speed or realtime),
            ("--bearings", bearings),
        ):
            if given:
                raise InputError(f"{option} does not go with a cluster. Replay without one.")
        playback = ClusterPlayback(what, Reporter(), scheduler, workers)
    elif view:
        from receiver.cli.viewing import view_replay

        view_replay(what, wanted, loop, speed or 1.0, screenshot, as_json)
        return
    else:
        playback = Playback(what, Reporter(), loop=loop, speed=1.0 if realtime else speed)

    tell(playback.describe())
    signal = receive(playback, wanted, as_json, origins=playback.capture.origins)
    if signal is not None and not loop:
        warn("Stopped before the end of the capture. The files are valid as far as they go.")
        raise typer.Exit(128 + signal)
