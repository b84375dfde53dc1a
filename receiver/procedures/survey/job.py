"""One use of `luneburg survey`, from the user's request to the report and the file."""

import math
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

from calibration.survey.file import (
    Pattern,
    Survey,
    SurveyCalibration,
    apply_calibration,
    load_survey,
    save_survey,
)
from dsp.notices import Level, info, warning, worded
from dsp.sky.targets import parse_target
from hardware.tables.angles import read_angle_table
from receiver.procedures.procedure import Context, check_outputs
from receiver.procedures.survey.capture import read_capture
from receiver.procedures.survey.drift import DriftSurvey
from receiver.procedures.survey.journal import SurveyJournal
from receiver.procedures.survey.live import LiveSurvey
from receiver.procedures.survey.options import SurveyOptions
from receiver.procedures.survey.readings import PointReader
from receiver.procedures.survey.report import SurveyReport
from receiver.procedures.survey.scale import AngularScales
from receiver.procedures.survey.solution import SurveySolution, solve, usable_points
from receiver.replay.player import Replay, ReplaySource
from receiver.station.setup import Setup, load_setup


def survey(
    options: SurveyOptions,
    context: Context,
    setup: Setup | None = None,
    replay: Replay | None = None,
) -> SurveyReport:
    """Whatever can be refused is refused before a radio or the turntable is touched.

    A `setup` takes the place of the station's file, and a `replay` that of the capture's options.
    """
    with ExitStack() as cleanup:
        table = read_angle_table(options.angles) if options.angles else None
        if options.capture:
            given = options.hints.given
            replay = replay or Replay(
                options.capture, options.station, options.calibration, hints=given
            )
            source = cleanup.enter_context(closing(ReplaySource(replay)))
            setup, tuning, inputs = (
                source.setup,
                source.info.tuning,
                [*source.inputs, *filter(None, [options.angles])],
            )
        else:
            setup = setup or load_setup(
                options.station, options.calibration, scheduler=options.scheduler
            )
            tuning, inputs = setup.tuning, list(setup.inputs)
        frequency_hz = options.frequency_hz or tuning.center_hz
        plot, earlier = _outputs(options, setup, frequency_hz, inputs)
        scale = AngularScales.of(setup, frequency_hz, options)
        reader, journal = PointReader(options), None
        target = None if options.target is None else parse_target(options.target, "target")
        if not options.capture:
            check_outputs([path := Path(f"{options.out}.partial")], True, inputs)
            name = None if target is None else str(target)
            journal = SurveyJournal(path, setup.geometry, tuning.center_hz, options.restart, name)
            reader.basis = journal.basis
        if target is not None:
            drift = DriftSurvey(setup, target, options, scale, reader, context)
            readings = drift.live(journal) if journal else drift.recorded(source)
        elif journal is not None:
            readings = LiveSurvey(setup, options, scale, journal, reader, context).run()
        else:
            assert table is not None
            readings = read_capture(source, table, options, scale, reader, context)
    setup, basis = replace(setup, calibration=(reader.setup or setup).calibration), reader.basis
    points, heard_hz, notices = usable_points(readings, options, scale, basis)
    assert basis is not None
    # Rounded to a step that no pattern shows, from the centre. The last digits are only noise.
    step_hz = 10.0 ** math.floor(math.log10(heard_hz) - 6)
    frequency_hz = tuning.center_hz + step_hz * round((heard_hz - tuning.center_hz) / step_hz)
    scale = replace(scale, frequency_hz=frequency_hz)
    context.tell(info("fitting", f"Fitting {len(points)} points."))
    solution = solve(points, setup.lens, scale, options)

    context.checkpoint()
    context.saved = ""
    new = _as_survey(solution, basis)
    save_survey(earlier.with_pattern(new.patterns[0]) if earlier else new, options.out)
    if journal and journal.closed:
        journal.path.unlink(missing_ok=True)

    surveyed = replace(setup, lens=apply_calibration(new, setup.calibration, scale.diameter_m))
    factors = basis.factors(setup.calibration, frequency_hz)
    solution = replace(solution, modes=solution.modes * factors, errors=solution.errors * factors)
    report = SurveyReport.of(solution, scale, surveyed, setup.lens, tuning)
    from receiver.procedures.survey.plot import save_plot

    save_plot(report, plot)
    warnings = [warning(n.code, n.text, n.key) for n in (*notices, *solution.notices)]
    if setup.geometry.feed_tilts_deg:
        text = (
            "A survey is one cut, in the plane. It cannot see all errors of feeds with tilts, nor "
            "two swapped cables of feeds that mirror each other across the plane. Expect sidelobes "
            "over the sphere about 1 dB lower than without it."
        )
        warnings.append(warning("survey_one_cut", text))
    if basis.time_utc is None:
        warnings += basis.notices(None)
    if solution.azimuths_deg[0] > -89 or solution.azimuths_deg[1] < 89:
        text = "Sidelobes outside the surveyed azimuths rest on the lens model alone."
        warnings.append(warning("survey_partial", text))
    report.warnings, report.files = warnings + report.warnings, [options.out, plot]
    context.tell(*report.warnings)
    return report


def _outputs(
    options: SurveyOptions, setup: Setup, frequency_hz: float, inputs: list[Path]
) -> tuple[Path, Survey | None]:
    """The plot's name, and the survey to add to, once it is known that both can be written."""
    out, earlier = options.out, None
    plot = options.plot or out.parent / f"{out.stem}-{frequency_hz / 1e6:.7g}MHz.png"
    if options.add and out.exists():
        earlier, inputs = load_survey(out), [*inputs, out]
        earlier.require_geometry(setup.geometry, out)
    replace_plot = options.overwrite or (options.add and not options.plot)
    check_outputs([None if earlier else out, plot], replace_plot, inputs)
    return plot, earlier


def _as_survey(solution: SurveySolution, calibration: SurveyCalibration) -> Survey:
    prior = solution.prior
    pattern = Pattern.of(
        solution.modes,
        frequency_hz=prior.frequency_hz,
        azimuths_deg=solution.azimuths_deg,
        distance_m=prior.distance_m if math.isfinite(prior.distance_m) else None,
        points=len(solution.points),
        error_db=round(solution.error_db, 1),
        silent=solution.silent,
        doubts=tuple(worded(n) for n in solution.notices if n.level is Level.ERROR),
        calibration=calibration,
    )
    geometry = prior.geometry
    return Survey(
        version=2 if geometry.feed_tilts_deg else 1,
        spacing_m=geometry.spacing_m,
        feed_angles_deg=geometry.feed_angles_deg,
        feed_tilts_deg=geometry.feed_tilts_deg or None,
        patterns=(pattern,),
    )
