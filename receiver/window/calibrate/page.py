"""The page that calibrates the channels and surveys the array, and shows what is in force."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from PySide6.QtCore import Qt
from PySide6.QtWidgets import (
    QCompleter,
    QFrame,
    QHBoxLayout,
    QPushButton,
    QScrollArea,
    QTabWidget,
    QVBoxLayout,
    QWidget,
)

from calibration.file import Calibration, load_calibration, save_calibration
from dsp.errors import InputError
from dsp.notices import info
from dsp.sky.targets import TARGETS, parse_target
from receiver.observation.commands import Calibrate
from receiver.options import CaptureOptions, refuse
from receiver.procedures.calibrate.job import calibrate
from receiver.procedures.calibrate.options import CalibrateOptions
from receiver.procedures.calibrate.report import CalibrationReport
from receiver.procedures.procedure import Progress, Question
from receiver.procedures.survey.job import survey
from receiver.procedures.survey.options import SurveyOptions
from receiver.procedures.survey.report import SurveyReport
from receiver.products.files import check_free, is_among
from receiver.server.messages import OpenRequest, ReceiverState
from receiver.station.setup import Setup, read_calibration, with_survey
from receiver.window.calibrate.channels import ChannelPlots, PassbandPanel, Rows, SplitterPanel
from receiver.window.calibrate.form import Form
from receiver.window.calibrate.survey import SurveyPlots
from receiver.window.runner import Runner
from receiver.window.shell import Page, Shell
from receiver.window.widgets.panel import shortened
from receiver.window.widgets.theme import plain_label
from receiver.window.wording import in_controls

_SIDE_WIDTH, _RUNNER_HEIGHT = 330, 380
_MOST_PORTS = 8
_MOST_LINES, _LINE_CHARACTERS = 6, 260

_NOTHING = "Calibrate, or load a calibration. Each channel's delay, phase and gain then show here."
_NOISE = (
    "1. Let the radios warm up, at the frequency and the gain at which you will observe.\n\n"
    "2. Split one wideband noise source to all channels, at about −20 dBFS. A noise switch is "
    "switched for you.\n\n"
    "3. Press Calibrate. The result is put in force."
)
_NOISE_AT_EACH_START = (
    "These radios take new phases whenever they are opened, so they are calibrated without "
    "stopping. Unless the station switches its own noise source, split one to all channels first."
)
_NOISE_IN_A_REPLAY = (
    "The capture is measured where its noise source was on, or else from its start. The result is "
    "saved, and the replay begins again with it."
)
_GROUPS = (
    "For a splitter with fewer ports than there are channels. Each step shows where its ports go. "
    "The steps are saved as they are done, and choosing the same file again resumes."
)
_SURVEY = (
    "1. Calibrate first.\n\n"
    "2. Put the centre of A2 on a turntable's axis, and a steady transmitter at the same "
    "height.\n\n3. Press Survey, and turn the array as you are asked, or give a rotator."
)
_SURVEY_IN_A_REPLAY = "The capture is a sweep. Angles is a table of its time_s and azimuth_deg."
_SKY = (
    "1. Turn the array so that the Sun, or another target, drifts along the feeds.\n\n"
    "2. Press Calibrate. Give a Duration, such as 6 h, to join the feeds that it lights in turn."
    "\n\n3. On a later pass, Survey fits the array's response."
)
_SKY_IN_A_REPLAY = (
    "The capture holds the Sun, or another target, as it drifts along the feeds. Calibrate joins "
    "the feeds that it lights in turn, and Survey then fits the array's response."
)
_SKY_WITHOUT_SITE = (
    "To find a target on the sky, the station needs a site. Add one on the Set up page."
)
_SKY_AT_EACH_START = (
    "\n\nThese radios take new phases whenever they are opened. The result outlasts that only with "
    "a noise switch."
)

# The options on each form, each with what it means to leave it empty, or with a switch's tip.
_MEASURING = {
    "samples": "automatic",
    "reference": "the station's",
    "only": "all channels",
    "max_delay_samples": "about 1 s",
    "path_error_deg": "",
    "allow_dead": "Leave out the channels that fail.",
}
_PATHS = {"fixed_paths": "", "noise_paths": ""}
_STEPS = {"wait": "Take every step without asking.", "restart": "Drop what was saved to resume."}
_SWEEP = {
    "from_deg": "−90° and a margin",
    "to_deg": "90° and a margin",
    "step_deg": "automatic",
    "zero_deg": "",
    "settle_s": "",
    "frequency_hz": "the strongest",
    "bandwidth_hz": "automatic",
    "samples": "automatic",
    "reverse": "The azimuth falls as the turntable's reading rises.",
    "add": "Add this frequency to the survey in the file.",
    "accept": "Write the survey although a check fails.",
    "restart": _STEPS["restart"],
}
_TARGET = {"beacon": "sun, a name, or RA,DEC", "duration_s": "one look; to survey, the whole pass"}
_DRIFT = {"extend": "", "distance_m": "far away"} | _MEASURING
_DRIFT |= {key: _SWEEP[key] for key in ("frequency_hz", "bandwidth_hz", "add", "accept", "restart")}


class CalibratePage(Page):
    title = "Calibrate"

    def __init__(self, shell: Shell) -> None:
        super().__init__(shell)
        self._in_force: Calibration | None = None
        self._unsaved: Calibration | None = None
        self._station: object = None
        self.report: CalibrationReport | None = None
        """That on view."""
        self.surveyed: SurveyReport | None = None
        self._build_forms()
        self._build_views()
        side = QVBoxLayout()
        for widget in (self.ways, self.runner):
            widget.setFixedWidth(_SIDE_WIDTH)
        side.addWidget(self.ways, 1)
        side.addWidget(self.runner)
        top = QHBoxLayout()
        top.addWidget(self.heading, 1)
        for button in (self.use_survey, self.load, self.save):
            top.addWidget(button)
        results = QVBoxLayout()
        results.addLayout(top)
        results.addWidget(self.summary)
        results.addWidget(self.views, 1)
        row = QHBoxLayout(self)
        row.setSpacing(12)
        row.addLayout(side)
        row.addLayout(results, 1)
        self._show_report(None)

    def _button(self, text: str, action: Callable[[], object]) -> QPushButton:
        button = QPushButton(text)
        button.clicked.connect(lambda: self.shell.attempt(action))
        return button

    def _build_forms(self) -> None:
        shell, form = self.shell, partial(Form, self.shell.places)
        self.noise = form([CalibrateOptions], _NOISE, _PATHS, _MEASURING, "Calibrate")
        usual, more = {"ways": ""} | _PATHS, _MEASURING | _STEPS
        self.groups = form([CalibrateOptions], _GROUPS, usual, more, "Begin…")
        self.groups.fields["ways"].show_value(4)
        usual = {"near_m": "far away", "angles": "", "rotator": "none, or HOST:PORT"}
        self.survey = form(
            [SurveyOptions], _SURVEY, usual | {"wait": _STEPS["wait"]}, _SWEEP, "Survey…"
        )
        self.sky = form([SurveyOptions, CalibrateOptions], _SKY, _TARGET, _DRIFT, "Calibrate…")
        self.sky.fields["beacon"].setCompleter(QCompleter(list(TARGETS), self))
        self.sky.fields["beacon"].setToolTip(
            f"{', '.join(TARGETS)}, or RA,DEC in degrees. To calibrate, also a beacon's azimuth."
        )
        self.survey_sky = self._button("Survey…", partial(self._survey, self.sky))
        self.sky.buttons.addWidget(self.survey_sky)
        self.while_running = self._button("Without stopping", self._calibrate_while_running)
        self.while_running.setToolTip("With the station's own settings, as the stream goes on.")
        self.noise.buttons.addWidget(self.while_running)
        self.ways = QTabWidget()
        for title, each, action in (
            ("Noise", self.noise, partial(self._calibrate, self.noise)),
            ("Groups", self.groups, partial(self._calibrate, self.groups)),
            ("Sun", self.sky, partial(self._calibrate, self.sky)),
            ("Survey", self.survey, partial(self._survey, self.survey)),
        ):
            each.start.clicked.connect(lambda _=False, action=action: shell.attempt(action))
            scroll = QScrollArea(widgetResizable=True)
            scroll.setFrameShape(QFrame.Shape.NoFrame)
            scroll.setFocusPolicy(Qt.FocusPolicy.NoFocus)
            scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
            scroll.setWidget(each)
            self.ways.addTab(scroll, title)
        self.runner = Runner(shell)
        self.runner.setMaximumHeight(_RUNNER_HEIGHT)
        self.runner.busy_changed.connect(self._show_busy)
        self.runner.asked.connect(self._show_question)
        self.runner.progressed.connect(self._show_point)
        self.load = self._button("Load calibration…", self._load)
        self.save = self._button("Save calibration…", self._save)
        self.use_survey = self._button("Use this survey", self._use_survey)
        shell.add_action(
            "Stream", "&Calibrate without stopping", self.while_running.click, "Ctrl+K"
        )
        shell.add_action("File", "&Load a calibration…", self.load.click)
        shell.add_action("File", "Sa&ve the calibration…", self.save.click)

    def _build_views(self) -> None:
        self.heading, self.summary = plain_label(role="heading", wrap=True), plain_label(wrap=True)
        for label in (self.heading, self.summary):
            label.setMinimumWidth(1)
        self.plots, self.passbands, self.splitter = ChannelPlots(), PassbandPanel(), SplitterPanel()
        self.table, self.paths, self.feeds, self.sweep = Rows(), Rows(), Rows(), SurveyPlots()
        self.views, self._nothing = QTabWidget(), plain_label(_NOTHING, "hint")
        self._nothing.setAlignment(Qt.AlignmentFlag.AlignCenter)
        for view, title in (
            (self._nothing, ""),
            (self.plots, "Channels"),
            (self.table, "Table"),
            (self.passbands, "Passbands"),
            (self.paths, "Fixed paths"),
            (self.splitter, "Splitter"),
            (self.sweep, "Survey"),
            (self.feeds, "Surveyed feeds"),
        ):
            self.views.setTabVisible(self.views.addTab(view, title), False)
        self.views.currentChanged.connect(self._describe)

    def follow(self, state: ReceiverState) -> None:
        setup, replay, idle = state.setup, state.replay is not None, not self.runner.busy
        fleeting = not replay and state.info is not None and not state.info.phases_repeat
        for each in (
            self.noise.start,
            self.survey.start,
            self.sky.start,
            self.survey_sky,
            self.load,
            self.use_survey,
        ):
            each.setEnabled(setup is not None and idle)
        self.groups.start.setEnabled(setup is not None and idle and not replay)
        self.noise.start.setVisible(not fleeting)
        self.noise.offer([*_PATHS, *_MEASURING], not fleeting)
        self.while_running.setEnabled(state.running and not replay)
        self.while_running.setVisible(not replay)
        steps = _NOISE_IN_A_REPLAY if replay else _NOISE_AT_EACH_START if fleeting else _NOISE
        self.noise.steps.setText(steps)
        self.survey.steps.setText(_SURVEY_IN_A_REPLAY if replay else _SURVEY)
        self.survey.offer(["angles"], replay)
        self.survey.offer(["rotator", "wait", "step_deg", "settle_s", "restart"], not replay)
        self.sky.offer(["restart"], not replay)
        whole = "the whole capture" if replay else _TARGET["duration_s"]
        self.sky.fields["duration_s"].setPlaceholderText(whole)
        if setup is None:
            return
        steps = _SKY_IN_A_REPLAY if replay else _SKY + _SKY_AT_EACH_START * fleeting
        self.sky.steps.setText(steps if setup.station.site else _SKY_WITHOUT_SITE)
        if (station := (state.name, setup.geometry)) != self._station:
            self._station, self._in_force, self.surveyed = station, None, None
            # The simulator's transmitter moves by itself.
            self.survey.fields["wait"].setChecked(setup.station.scene is not None)
            for view in (self.sweep, self.feeds):
                self._offer(view, False)
            self._show_report(None)
        self.save.setEnabled(setup.calibration is not None)
        if setup.calibration != self._in_force:
            self._in_force = calibration = setup.calibration
            if self.report is None or self.report.result.calibration != calibration:
                stored = CalibrationReport.of(calibration, setup.geometry) if calibration else None
                self._show_report(stored)
        self._describe()

    def unsaved(self) -> str | None:
        lost = self._unsaved is not None and self._unsaved == self._in_force
        return "The calibration is not saved." if lost else None

    def _state(self) -> tuple[ReceiverState, Setup]:
        """The newest, since a calibration may have ended while a dialog was open."""
        state = self.shell.monitor.state
        if state is None or state.setup is None:
            raise InputError("Open a station or a capture first.", code="no_station")
        return state, state.setup

    def _calibrate_while_running(self) -> None:
        shell = self.shell
        question = (
            "This station cannot switch a noise source, so the stream will be measured as it is. "
            "Is one noise source connected to all channels now?"
        )
        if self._state()[0].has_noise_switch or shell.confirmed(question):
            shell.command(Calibrate())

    def _calibrate(self, form: Form) -> None:
        given, replay = form.read(CalibrateOptions), self._state()[0].replay
        if form is self.sky:  # whose Restart is the survey's
            given = {"beacon": "sun"} | given | {"restart": False}
        if replay is not None:
            hints = CaptureOptions(**replay.hints)
            given |= {"capture": replay.path, "start_s": replay.start_s, "hints": hints}
        refuse((form is self.groups and "ways" not in given, "Give the number of ‹ways›."))
        options = CalibrateOptions(self._state()[0].name, **given)
        if options.target:
            self._require_site()
        if replay or form is not self.noise:
            if not (out := self._calibration_file()):
                return
            options = replace(options, out=out, overwrite=True)
        setup = self._state()[1]
        inputs = tuple(path for path in setup.inputs if not is_among(options.out or Path(), [path]))
        procedure = partial(calibrate, setup=replace(setup, inputs=inputs))
        self.runner.start(procedure, options, self._calibrated, radios=replay is None)

    def _require_site(self) -> None:
        """Before a file is asked for, and the stream stopped."""
        if self._state()[1].station.site is None:
            raise InputError(_SKY_WITHOUT_SITE, code="site_missing")

    def _calibrated(self, report: CalibrationReport) -> None:
        self._show_report(report)
        self._show(self.plots if report.result.calibration else self._nothing)
        if report.fault is None and (calibration := report.result.calibration):
            self._unsaved = None if report.out else calibration
            self._apply(calibration, report.out)

    def _apply(self, calibration: Calibration, file: Path | None) -> None:
        state, setup = self._state()
        if state.replay is not None:
            self.shell.open(OpenRequest(state.name, replace(state.replay, calibration=file)))
        else:
            inputs = (*setup.inputs, *filter(None, [file]))
            self.shell.open(
                OpenRequest(state.name, replace(setup, calibration=calibration, inputs=inputs))
            )

    def _load(self) -> None:
        if path := self.shell.places.to_open("Load calibration", "*.json;;All files (*)"):
            state, setup = self._state()
            calibration = read_calibration(path, setup.geometry.channels)
            if state.info is not None:
                calibration.differences(state.info)  # which refuses one that cannot hold
            self._apply(calibration, path)

    def _calibration_file(self) -> Path | None:
        """Of the run's inputs, it may replace an earlier calibration alone."""
        if path := self.shell.places.to_save("Save calibration", "calibration.json"):
            with suppress(InputError):
                load_calibration(path)
                return path
            check_free(path, True, self._state()[0].inputs)
        return path

    def _save(self) -> None:
        if (path := self._calibration_file()) and (calibration := self._state()[1].calibration):
            save_calibration(calibration, path)
            self._unsaved = None
            self.shell.tell(info("saved", f"Saved {path}."))

    def _survey(self, form: Form) -> None:
        given, state = form.read(SurveyOptions), self._state()[0]
        if form is self.sky:
            given["target"] = form.fields["beacon"].read() or "sun"
            parse_target(given["target"], "target")
            self._require_site()
        if replay := state.replay:
            refuse((not given.keys() & {"angles", "target"}, "Choose the table of ‹angles›."))
            given["capture"] = replay.path
        options = SurveyOptions(state.name, Path(), **given)
        if out := self.shell.places.to_save("Save survey", "survey.json"):
            options = replace(options, out=out, overwrite=out.exists())
            procedure = partial(survey, setup=self._state()[1], replay=replay)
            if self.runner.start(procedure, options, self._show_survey, radios=replay is None):
                self.surveyed = None
                self.sweep.begin()
                self._offer(self.feeds, False)
                self._show(self.sweep)

    def _use_survey(self) -> None:
        state, setup = self._state()
        if self.surveyed is not None:
            self.shell.open(OpenRequest(state.name, with_survey(setup, self.surveyed.files[0])))

    def _offer(self, view: QWidget, offered: bool) -> None:
        self.views.setTabVisible(self.views.indexOf(view), offered)

    def _show(self, view: QWidget) -> None:
        self._offer(view, view is not self._nothing)
        self.views.setCurrentWidget(view)
        self._describe()

    def _show_busy(self, busy: bool) -> None:
        self.ways.setEnabled(not busy)
        if not busy:
            self._offer(self.splitter, False)
            self._describe()

    def _show_question(self, question: Question) -> None:
        text = in_controls(question.text)
        if len(question.channels) > _MOST_PORTS and question.code == "connect_splitter":
            self.runner.status.setText(f"{text.splitlines()[0]} see the list.")
        if question.channels:
            steps = (each for each in self.runner.notices if each.code == "step_measured")
            done = {channel for each in steps for channel in each.channels}
            self.splitter.show_step(self._state()[1].geometry, question.channels, done)
            self._show(self.splitter)

    def _show_point(self, progress: Progress) -> None:
        if progress.found is not None:
            self.sweep.add_point(*progress.found)

    def _show_report(self, report: CalibrationReport | None) -> None:
        self.report, calibration = report, report.result.calibration if report else None
        if report and calibration:
            self.plots.show_calibration(calibration)
            self.passbands.show_calibration(calibration)
        self.table.show_rows(report.rows(notes=True) if report else [])
        self.paths.show_rows(report.path_rows() if report else [])
        blank = self.views.currentWidget() is self._nothing
        self._offer(self.plots, calibration is not None)
        self._offer(self.table, calibration is not None)
        self._offer(self.passbands, bool(calibration and calibration.equalised))
        self._offer(self.paths, bool(calibration and calibration.fixed_paths))
        if blank or not self.views.isTabVisible(self.views.currentIndex()):
            self._show(self.plots if calibration else self._nothing)

    def _show_survey(self, report: SurveyReport) -> None:
        self.surveyed = report
        self.sweep.show_report(report)
        self.feeds.show_rows(report.rows())
        self._offer(self.feeds, True)
        self._show(self.sweep)

    def _describe(self, *_: Any) -> None:
        """The heading and the summary of what is on view."""
        view, state, report = self.views.currentWidget(), self.shell.state, self.report
        of_survey = view in (self.sweep, self.feeds)
        lines: list[str] = []
        if of_survey:
            heading = self.surveyed.heading if self.surveyed else "Survey"
            lines += self.surveyed.findings() if self.surveyed else []
        elif view is self.splitter:
            heading = "Group by group"
        elif report is None:
            heading = "No calibration is in force"
        else:
            in_force = self._in_force is not None and report.result.calibration == self._in_force
            heading = f"{'In force' if in_force else 'Not in force'}: {report.heading}"
            lines += [*report.notices, *report.findings]
        outcome = state.calibration_outcome if state and not of_survey else None
        if outcome is not None and outcome.level != "info":
            lines.insert(0, outcome)
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES - 4 : -3] = [f"… and {len(lines) - _MOST_LINES + 1} more lines"]
        self.heading.setText(heading)
        self.summary.setText(
            "\n".join(shortened(in_controls(each), _LINE_CHARACTERS) for each in lines)
        )
        self.summary.setVisible(bool(lines))
        self.use_survey.setVisible(of_survey and bool(self.surveyed and state and not state.replay))
