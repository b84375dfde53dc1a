from receiver.cli.procedures import run_procedure
from receiver.procedures.reduce.options import ReduceOptions


def reduce(asked: ReduceOptions, as_json: bool) -> None:
    """Turn a run's integrations into a calibrated spectrum, a drift curve and plots."""
    from receiver.procedures.reduce import job

    run_procedure(job.reduce, asked, as_json)
