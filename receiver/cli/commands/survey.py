from receiver.cli.procedures import run_procedure
from receiver.procedures.survey.options import SurveyOptions


def survey(asked: SurveyOptions, as_json: bool) -> None:
    """Measure the array's response against azimuth."""
    from receiver.procedures.survey import job

    run_procedure(job.survey, asked, as_json)
