from receiver.cli.procedures import run_procedure
from receiver.procedures.check.options import CheckOptions


def check(asked: CheckOptions, as_json: bool) -> None:
    """Test a station's drivers, geometry, targets, radios and coherence, and this computer."""
    from receiver.procedures.check import job

    run_procedure(job.check, asked, as_json)
