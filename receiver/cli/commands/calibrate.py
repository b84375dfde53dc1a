from receiver.cli.procedures import run_procedure
from receiver.procedures.calibrate.options import CalibrateOptions


def calibrate(asked: CalibrateOptions, as_json: bool) -> None:
    """Measure each channel's delay, phase and gain."""
    from receiver.procedures.calibrate import job

    run_procedure(job.calibrate, asked, as_json)
