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
    from threadpoolctl import threadpool_limits

    from calibration.paths import path_warnings
    from hardware.source import StreamInfo
    from receiver.beams.plan import make_plan
    from receiver.beams.warnings import beam_warnings
    from receiver.outputs.files import check_free, make_folder
    from receiver.procedures.pattern import files, report
    from receiver.procedures.pattern.comparison import compare, distinct_beams
    from receiver.procedures.pattern.study import Errors, study
    from receiver.procedures.pattern.sweep import simulated_errors
    from receiver.station.setup import load_setup

    setup, errors = load_setup(station, calibration), Errors(phase_error_deg, gain_error_db)
    beams, tuning = setup.station.beam, setup.tuning
    compared = [] if no_compare else distinct_beams(setup)
    if out is not None:
        for beam in beams:
            for picture, table in files.paths(out, beam, beam in compared).values():
                check_free(picture, overwrite)
                check_free(table, overwrite)
    info = StreamInfo(setup.geometry.channels, tuning)
    remarks = []
    if given := setup.calibration:
        remarks += given.check(info)
        remarks += path_warnings(setup.station.calibration, given, info.channels, tuning)
    make_plan(setup, tuning)
    if simulated_errors(setup):
        remarks.append("The waves carry the errors that the simulator gives its channels.")
    for remark in (*remarks, *beam_warnings(setup, tuning)):
        warn(remark)
    if out is not None:
        make_folder(out)

    studies, comparisons, written = [], [], []
    # The designs and the kernel have the cores. BLAS's threads would only spin against them.
    with threadpool_limits(1, "blas"):
        for beam in beams:
            studies.append(own := study(setup, beam, errors))
            if not as_json:
                say("\n".join(report.beam_lines(own, errors)))
            comparison = None
            if beam in compared:
                tell(f"Comparing the methods for beam {beam.name}.")
                comparisons.append(comparison := compare(setup, beam, errors, trades=bool(out)))
                if not as_json:
                    say("\n".join(report.comparison_lines(comparison)))
            if out is not None:
                written += files.write(out, own, comparison, errors)
    if as_json:
        print_json(
            {
                "beams": [report.beam_json(each) for each in studies],
                "comparisons": [report.comparison_json(each) for each in comparisons],
                "phase_error_deg": errors.phase_deg,
                "gain_error_db": errors.gain_db,
                "files": written,
            }
        )
    elif written:
        say("\n".join(f"wrote {path}" for path in written))
    else:
        tell("Add --out DIR for the plots and tables.")
