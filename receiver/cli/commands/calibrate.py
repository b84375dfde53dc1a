"""`luneburg calibrate`: measure each channel's delay, phase and gain."""

from typing import Annotated

import typer

from receiver.cli import options
from receiver.cli.signals import interruptible
from receiver.cli.terminal import ask, print_json, say, tell
from receiver.procedures.calibrate.options import CalibrateOptions
from receiver.procedures.dialogue import Dialogue


def calibrate(
    asked: CalibrateOptions,
    hints: options.CaptureOptions,
    station: Annotated[
        str | None, typer.Argument(metavar="STATION", help=options.STATION_HELP)
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Measure each channel's delay, phase and gain."""
    from receiver.procedures.calibrate.job import CalibrateJob

    job = CalibrateJob(station, asked, hints.given, Dialogue(tell, ask if asked.wait else None))
    resume = " The same command resumes." if asked.ways else ""
    with interruptible(f"Interrupted, and no calibration is written.{resume}"):
        report = job.measure()
    fault, written = job.conclude(report)
    if as_json:
        print_json(report.to_dict() | {"ok": fault is None, "files": written})
    elif lines := list(report.lines()):
        if fault is None and asked.verify:
            lines.append(
                f"{asked.verify} holds, for the {len(report.changes or ())} channels compared."
            )
        elif fault is None and job.out is None:
            lines.append("To keep this calibration, give --out FILE.")
        say("\n".join([*lines, *(f"wrote {path}" for path in written)]))
    if fault is not None:
        raise fault
