"""One use of `luneburg survey`, from the user's request to the report and the file."""

import math
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from calibration.survey.file import Pattern, Survey, Tie, load_survey, save_survey, tie
from dsp.errors import InputError, RunError
from hardware.source import Tuning
from hardware.tables.angles import read_angle_table
from receiver.procedures.dialogue import Dialogue
from receiver.procedures.survey.capture import read_capture
from receiver.procedures.survey.faults import usable_points
from receiver.procedures.survey.journal import SurveyJournal
from receiver.procedures.survey.live import LiveSurvey
from receiver.procedures.survey.options import SurveyOptions
from receiver.procedures.survey.readings import Meter, Reading
from receiver.procedures.survey.report import SurveyReport
from receiver.procedures.survey.scale import Scale, searched_band_hz
from receiver.procedures.survey.solution import SurveySolution, solve
from receiver.products.files import check_free, check_result_and_plot
from receiver.replay.player import Replay, ReplaySource
from receiver.station.setup import Setup, load_setup


@dataclass(frozen=True, eq=False)
class SurveyResult:
    report: SurveyReport
    warnings: list[str]
    files: list[Path]


@dataclass(frozen=True, eq=False)
class _Taken:
    readings: list[Reading]
    setup: Setup
    """With the latest calibration."""
    tuning: Tuning
    tie: Tie | None


class SurveyJob:
    """Whatever can be refused is refused before a radio or the turntable is touched."""

    def __init__(
        self, station: str, options: SurveyOptions, hints: dict[str, Any], dialogue: Dialogue
    ) -> None:
        """`hints` say what the capture does not."""
        if hints and options.capture is None:
            raise InputError(
                "--sample-rate, --center, --format and the like describe a capture. Give "
                "--capture, or leave them out."
            )
        self._station, self._options, self._hints = station, options, hints
        self._dialogue = dialogue
        self.journal_path = Path(f"{options.out}.partial")
        self._earlier: Survey | None = None
        self._plot = options.out

    def run(self) -> SurveyResult:
        options = self._options
        taken = self._from_capture() if options.capture else self._live()
        setup, tuning = taken.setup, taken.tuning
        scale = self._scale(setup, tuning)
        points, frequency_hz, findings = usable_points(taken.readings, options, scale, taken.tie)
        assert taken.tie is not None
        scale = replace(scale, frequency_hz=self._rounded(frequency_hz, tuning))
        self._dialogue.tell(f"Fitting {len(points)} points.")
        solution = solve(points, setup.lens, scale, options)

        pattern = self._pattern(solution, taken.tie)
        geometry = setup.geometry
        survey = Survey(
            spacing_m=geometry.spacing_m,
            feed_angles_deg=geometry.feed_angles_deg,
            patterns=(pattern,),
        )
        save_survey(self._earlier.with_pattern(pattern) if self._earlier else survey, options.out)
        if not options.capture:
            self.journal_path.unlink(missing_ok=True)

        surveyed = replace(setup, lens=tie(survey, setup.calibration))
        factors = taken.tie.factors(setup.calibration, scale.frequency_hz)
        solution = replace(
            solution, modes=solution.modes * factors, errors=solution.errors * factors
        )
        report = SurveyReport.of(solution, scale, surveyed, setup.lens, tuning)
        from receiver.procedures.survey.plot import save_plot

        save_plot(report, self._plot)
        warnings = [finding.text for finding in (*findings, *solution.findings)]
        if taken.tie.time_utc is None:
            warnings += taken.tie.warnings(None)
        if solution.azimuths_deg[0] > -89 or solution.azimuths_deg[1] < 89:
            warnings.append("Sidelobes outside the surveyed azimuths rest on the lens model alone.")
        return SurveyResult(report, warnings + report.warnings, [options.out, self._plot])

    def _scale(self, setup: Setup, tuning: Tuning) -> Scale:
        return Scale.of(setup, self._options.frequency_hz or tuning.center_hz, self._options)

    @staticmethod
    def _rounded(frequency_hz: float, tuning: Tuning) -> float:
        """To a step that no pattern shows, from the centre. The last digits are only noise."""
        step_hz = 10.0 ** math.floor(math.log10(frequency_hz) - 6)
        return tuning.center_hz + step_hz * round((frequency_hz - tuning.center_hz) / step_hz)

    def _check_outputs(self, setup: Setup, tuning: Tuning, inputs: list[Path]) -> None:
        options, out = self._options, self._options.out
        frequency_hz = options.frequency_hz or tuning.center_hz
        self._plot = options.plot or out.parent / f"{out.stem}-{frequency_hz / 1e6:.7g}MHz.png"
        check_result_and_plot(out, self._plot)
        if options.add and out.exists():
            self._earlier = load_survey(out)
            self._earlier.require_geometry(setup.geometry, out)
        else:
            check_free(out, options.overwrite, inputs)
        check_free(self._plot, options.overwrite or (options.add and not options.plot), inputs)

    def _from_capture(self) -> _Taken:
        options, dialogue = self._options, self._dialogue
        assert options.capture is not None
        assert options.angles is not None
        table = read_angle_table(options.angles)
        replay = Replay(options.capture, self._station, options.calibration, hints=self._hints)
        with closing(ReplaySource(replay)) as source:
            info, setup = source.info, source.setup
            self._check_outputs(setup, info.tuning, [*source.inputs, options.angles])
            scale, meter = self._scale(setup, info.tuning), Meter(searched_band_hz(options, info))
            dialogue.tell(source.describe())
            checks = setup.calibration.differences(info) if setup.calibration else []
            dialogue.warn(*info.warnings, *checks)
            readings = read_capture(source, table, options, scale, meter, dialogue)
        return _Taken(readings, meter.setup or setup, info.tuning, meter.tie)

    def _live(self) -> _Taken:
        options = self._options
        setup = load_setup(self._station, options.calibration)
        tuning = setup.tuning
        self._check_outputs(setup, tuning, list(setup.inputs))
        check_free(self.journal_path, True, setup.inputs)
        journal = SurveyJournal(
            self.journal_path, setup.geometry, tuning.center_hz, options.restart
        )
        survey = LiveSurvey(setup, options, self._scale(setup, tuning), journal, self._dialogue)
        try:
            readings = survey.run()
        except (RunError, KeyboardInterrupt) as error:
            cause = "Interrupted." if isinstance(error, KeyboardInterrupt) else error
            saved = (
                f" {len(journal.points)} points are in {journal.path}; the same command resumes."
            )
            raise RunError(f"{cause}{saved if journal.points else ''}") from None
        if survey.meter is not None and survey.meter.setup is not None:
            setup = replace(setup, calibration=survey.meter.setup.calibration)
        return _Taken(readings, setup, tuning, journal.tie)

    @staticmethod
    def _pattern(solution: SurveySolution, calibration: Tie) -> Pattern:
        distance_m = solution.prior.distance_m
        return Pattern.of(
            solution.modes,
            frequency_hz=solution.prior.frequency_hz,
            azimuths_deg=solution.azimuths_deg,
            distance_m=distance_m if math.isfinite(distance_m) else None,
            points=len(solution.points),
            error_db=round(solution.error_db, 1),
            silent=solution.silent,
            doubts=tuple(finding.text for finding in solution.findings if finding.severe),
            calibration=calibration,
        )
