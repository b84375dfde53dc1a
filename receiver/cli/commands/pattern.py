from receiver.cli.procedures import run_procedure
from receiver.procedures.pattern.options import PatternOptions


def pattern(asked: PatternOptions, as_json: bool) -> None:
    """Sweep a wave through the kernel, and compare the methods. --out saves plots and tables."""
    from receiver.procedures.pattern import job

    run_procedure(job.pattern, asked, as_json)
