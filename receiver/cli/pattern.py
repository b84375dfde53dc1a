from typing import Annotated

import typer

from receiver.cli import options
from receiver.cli.terminal import print_json, say, tell, warn


def pattern(
    station: options.StationName,
    out: options.OutFolder = None,
    calibration: options.CalibrationPath = None,
    no_compare: Annotated[
        bool, typer.Option("--no-compare", help="Only the station's own beams, which is quicker.")
    ] = False,
    phase_error_deg: Annotated[
        float,
        typer.Option(
            "--phase-error",
            metavar="DEG",
            max=180,
            callback=options.finite,
            help="RMS error of phase to try on every channel.",
        ),
    ] = 1.0,
    gain_error_db: Annotated[
        float,
        typer.Option(
            "--gain-error",
            metavar="DB",
            max=20,
            callback=options.finite,
            help="RMS error of gain to try on every channel.",
        ),
    ] = 0.15,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Sweep a wave through the kernel, and compare the methods. --out saves plots and tables."""
    from receiver.procedures.pattern.job import PatternJob
    from receiver.procedures.pattern.study import Errors
    from receiver.station.setup import load_setup

    setup, errors = load_setup(station, calibration), Errors(phase_error_deg, gain_error_db)
    job = PatternJob(setup, errors, out, tell, overwrite=overwrite, comparing=not no_compare)
    for warning in job.warnings:
        warn(warning)
    result = job.run(report_to=lambda text: None if as_json else say(text))
    if as_json:
        print_json(result)
    elif result["files"]:
        say("\n".join(f"wrote {path}" for path in result["files"]))
    else:
        tell("Add --out DIR for the plots and tables.")
