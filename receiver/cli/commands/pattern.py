from receiver.cli import options
from receiver.cli.terminal import print_json, say, tell
from receiver.procedures.dialogue import Dialogue
from receiver.procedures.pattern.options import PatternOptions


def pattern(
    station: options.StationName,
    asked: PatternOptions,
    calibration: options.CalibrationPath = None,
    as_json: options.Json = False,
) -> None:
    """Sweep a wave through the kernel, and compare the methods. --out saves plots and tables."""
    from receiver.procedures.pattern.job import PatternJob
    from receiver.station.setup import load_setup

    job = PatternJob(load_setup(station, calibration), asked, Dialogue(tell))
    result = job.run(report_to=lambda text: None if as_json else say(text))
    if as_json:
        print_json(result)
    elif result["files"]:
        say("\n".join(f"wrote {path}" for path in result["files"]))
    else:
        tell("Add --out DIR for the plots and tables.")
