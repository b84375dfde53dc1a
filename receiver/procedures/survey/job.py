"""One use of `luneburg survey`, from the user's request to the report and the file."""

import math
from contextlib import closing
from dataclasses import dataclass, replace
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
from hardware.source import Tuning
from hardware.tables.angles import read_angle_table
from receiver.procedures.procedure import Context, check_outputs
from receiver.procedures.survey.capture import read_capture
from receiver.procedures.survey.faults import usable_points
from receiver.procedures.survey.journal import SurveyJournal
from receiver.procedures.survey.live import LiveSurvey
from receiver.procedures.survey.options import SurveyOptions
from receiver.procedures.survey.readings import PointReader, Reading
from receiver.procedures.survey.report import SurveyReport
from receiver.procedures.survey.scale import AngularScales, searched_band_hz
from receiver.procedures.survey.solution import SurveySolution, solve
from receiver.replay.player import Replay, ReplaySource
from receiver.station.setup import Setup, load_setup


@dataclass(frozen=True, eq=False)
class _Taken:
    readings: list[Reading]
    setup: Setup
    """With the latest calibration."""
    tuning: Tuning
    basis: SurveyCalibration | None


def survey(options: SurveyOptions, context: Context) -> SurveyReport:
    return _Job(options, context).run()


class _Job:
    """Whatever can be refused is refused before a radio or the turntable is touched."""

    def __init__(self, options: SurveyOptions, context: Context) -> None:
        self._options, self._context = options, context
        self._journal_path = Path(f"{options.out}.partial")
        self._earlier: Survey | None = None
        self._plot = options.out

    def run(self) -> SurveyReport:
        options = self._options
        taken = self._from_capture() if options.capture else self._live()
        setup, tuning = taken.setup, taken.tuning
        scale = self._scale(setup, tuning)
        points, frequency_hz, notices = usable_points(taken.readings, options, scale, taken.basis)
        assert taken.basis is not None
        scale = replace(scale, frequency_hz=self._rounded(frequency_hz, tuning))
        self._context.tell(info("fitting", f"Fitting {len(points)} points."))
        solution = solve(points, setup.lens, scale, options)

        self._context.checkpoint()
        self._context.saved = ""
        pattern = self._pattern(solution, taken.basis)
        geometry = setup.geometry
        new = Survey(
            spacing_m=geometry.spacing_m,
            feed_angles_deg=geometry.feed_angles_deg,
            patterns=(pattern,),
        )
        save_survey(self._earlier.with_pattern(pattern) if self._earlier else new, options.out)
        if not options.capture:
            self._journal_path.unlink(missing_ok=True)

        surveyed = replace(setup, lens=apply_calibration(new, setup.calibration))
        factors = taken.basis.factors(setup.calibration, scale.frequency_hz)
        solution = replace(
            solution, modes=solution.modes * factors, errors=solution.errors * factors
        )
        report = SurveyReport.of(solution, scale, surveyed, setup.lens, tuning)
        from receiver.procedures.survey.plot import save_plot

        save_plot(report, self._plot)
        warnings = [warning(n.code, n.text, n.key) for n in (*notices, *solution.notices)]
        if taken.basis.time_utc is None:
            warnings += taken.basis.notices(None)
        if solution.azimuths_deg[0] > -89 or solution.azimuths_deg[1] < 89:
            text = "Sidelobes outside the surveyed azimuths rest on the lens model alone."
            warnings.append(warning("survey_partial", text))
        report.warnings, report.files = warnings + report.warnings, [options.out, self._plot]
        self._context.tell(*report.warnings)
        return report

    def _scale(self, setup: Setup, tuning: Tuning) -> AngularScales:
        return AngularScales.of(
            setup, self._options.frequency_hz or tuning.center_hz, self._options
        )

    @staticmethod
    def _rounded(frequency_hz: float, tuning: Tuning) -> float:
        """To a step that no pattern shows, from the centre. The last digits are only noise."""
        step_hz = 10.0 ** math.floor(math.log10(frequency_hz) - 6)
        return tuning.center_hz + step_hz * round((frequency_hz - tuning.center_hz) / step_hz)

    def _check_outputs(self, setup: Setup, tuning: Tuning, inputs: list[Path]) -> None:
        options, out = self._options, self._options.out
        frequency_hz = options.frequency_hz or tuning.center_hz
        self._plot = options.plot or out.parent / f"{out.stem}-{frequency_hz / 1e6:.7g}MHz.png"
        if options.add and out.exists():
            self._earlier = load_survey(out)
            self._earlier.require_geometry(setup.geometry, out)
            inputs = [*inputs, out]
        replace_plot = options.overwrite or (options.add and not options.plot)
        check_outputs([None if self._earlier else out, self._plot], replace_plot, inputs)

    def _from_capture(self) -> _Taken:
        options, context = self._options, self._context
        assert options.capture is not None
        assert options.angles is not None
        table = read_angle_table(options.angles)
        replay = Replay(
            options.capture, options.station, options.calibration, hints=options.hints.given
        )
        with closing(ReplaySource(replay)) as source:
            stream, setup = source.info, source.setup
            self._check_outputs(setup, stream.tuning, [*source.inputs, options.angles])
            scale, reader = (
                self._scale(setup, stream.tuning),
                PointReader(searched_band_hz(options, stream)),
            )
            context.tell(info("replaying", source.describe()))
            checks = setup.calibration.differences(stream) if setup.calibration else []
            context.tell(*stream.warnings, *checks)
            readings = read_capture(source, table, options, scale, reader, context)
        return _Taken(readings, reader.setup or setup, stream.tuning, reader.basis)

    def _live(self) -> _Taken:
        options = self._options
        setup = load_setup(options.station, options.calibration)
        tuning = setup.tuning
        self._check_outputs(setup, tuning, list(setup.inputs))
        check_outputs([self._journal_path], True, setup.inputs)
        journal = SurveyJournal(
            self._journal_path, setup.geometry, tuning.center_hz, options.restart
        )
        live = LiveSurvey(setup, options, self._scale(setup, tuning), journal, self._context)
        readings = live.run()
        if live.reader is not None and live.reader.setup is not None:
            setup = replace(setup, calibration=live.reader.setup.calibration)
        return _Taken(readings, setup, tuning, journal.basis)

    @staticmethod
    def _pattern(solution: SurveySolution, calibration: SurveyCalibration) -> Pattern:
        distance_m = solution.prior.distance_m
        return Pattern.of(
            solution.modes,
            frequency_hz=solution.prior.frequency_hz,
            azimuths_deg=solution.azimuths_deg,
            distance_m=distance_m if math.isfinite(distance_m) else None,
            points=len(solution.points),
            error_db=round(solution.error_db, 1),
            silent=solution.silent,
            doubts=tuple(worded(n) for n in solution.notices if n.level is Level.ERROR),
            calibration=calibration,
        )
