"""What is in view on every page, and the runner of procedures."""

import threading
import time
from dataclasses import dataclass, replace
from pathlib import Path

import pytest
from PySide6.QtCore import Qt, QUrl
from PySide6.QtWidgets import QApplication, QPushButton

from calibration.channel import Channel
from calibration.file import Calibration
from dsp.errors import InputError
from dsp.notices import warning
from receiver.observation.commands import Calibrate
from receiver.procedures.procedure import Question, Result
from receiver.server.messages import OpenRequest
from receiver.station.setup import load_setup
from receiver.window.help import KeysDialog, ManualDialog
from receiver.window.runner import Runner
from tests.hands import LEFT, answer, codes, power_db, settled, show_tab, signs, trigger, type_into
from tests.stations import scene, write_station

CTRL = Qt.KeyboardModifier.ControlModifier


@dataclass
class Answered(Result):
    choice: str

    def lines(self):
        return []

    def to_dict(self):
        return {}


def with_runner(window):
    runner = Runner(window)
    window.observe.layout().addWidget(runner)
    return runner


@pytest.mark.usefixtures("observe_only")
def test_a_procedure_gets_the_radios_asks_and_gives_them_back(show, until, qtbot):
    window = show({"azimuth_deg": 8, "level_dbfs": -10})
    type_into(qtbot, window.observe.beam.steer, "8")
    runner, seen, results = with_runner(window), [], []

    def procedure(options, context):
        seen.append((window.session.current.finished, threading.current_thread().name, options))
        context.tell(warning("loose", "Tighten ‹hpbw_deg›."))
        context.progress(1, 3, "One is done.")
        return Answered(context.ask(Question("next", "Go on?", {"": "measure", "d": "drop"}, "")))

    until(lambda: window.state.setup.station.beam[0].steer_deg == 8)
    runner.start(procedure, "options", results.append, radios=True)
    until(lambda: runner.question and not window.bar.start.isEnabled())
    assert seen == [(True, "procedure", "options")]
    assert (runner.progress.value(), runner.progress.maximum()) == (1, 3)
    assert [notice.code for notice in runner.notices] == ["loose"]
    trigger(window, "bench")
    until(lambda: "radios_in_use" in codes(window))
    qtbot.mouseClick(runner.answers["d"], LEFT)
    until(lambda: window.state.running and window.session.current.number == 1)
    assert (results, runner.busy, window.state.name) == ([Answered("d")], False, "s.toml")
    until(lambda: window.monitor.analysis.opening == 1 and abs(power_db(window) + 10) < 0.02)


def test_cancel_failure_and_closing_end_a_procedure(show, until, qtbot, monkeypatch):
    window = show({})
    runner, failures, ended = with_runner(window), [], []
    runner.failed.connect(lambda notice: failures.append(notice.code))

    def endless(options, context):
        try:
            context.progress(1, 2)
            context.ask(Question("next", "Go on?", {"": "measure"}, ""))
        finally:
            ended.append(window.session.stopping)

    def refusing(options, context):
        raise InputError("No.", code="planted")

    runner.start(endless, None, pytest.fail)
    until(lambda: runner.question)
    assert window.state.running
    qtbot.mouseClick(runner.cancel_button, LEFT)
    until(lambda: not runner.busy)
    runner.start(refusing, None, pytest.fail, radios=True)
    until(lambda: not runner.busy and window.session.current.number == 1 and window.state.running)
    assert failures == ["cancelled", "planted"]

    runner.start(endless, None, pytest.fail)
    until(lambda: runner.question)
    asked = answer(monkeypatch, yes=True)
    window.close()
    until(lambda: window.monitor.finished)
    assert (len(asked), ended) == (1, [False, False])


@pytest.mark.usefixtures("observe_only")
def test_stop_start_presets_and_the_dial(show, until, qtbot):
    window = show({"azimuth_deg": 0, "level_dbfs": -10})
    bar, session = window.bar, window.session
    type_into(qtbot, bar.center, "1010 kHz")
    until(lambda: window.state.info.tuning.center_hz == 1.01e6 and settled(window))
    assert bar.center.text() == "1.010 000 MHz"
    bar.center.setCursorPosition(len("1.010"))
    qtbot.keyClick(bar.center, Qt.Key.Key_Up)
    until(lambda: window.state.info.tuning.center_hz == 1.011e6)

    qtbot.mouseClick(bar.start, LEFT)
    until(lambda: bar.start.text() == "Start")
    assert (signs(window), bar.record.isEnabled(), session.ended) == ("– Stopped", False, False)
    qtbot.mouseClick(bar.start, LEFT)
    until(lambda: session.current.number == 1 and window.state.running)
    assert window.state.info.tuning.center_hz == 1.011e6

    trigger(window, "bench")
    until(
        lambda: bar.station.text().strip() == "bench" and bar.center.text() == "5 800.000 000 MHz"
    )
    assert window.hint.text() in bar.presets.actions()[0].text()
    assert [(run["name"], run["center_hz"]) for run, _ in session.later] == [("s.toml", 1.011e6)]


@pytest.mark.usefixtures("observe_only")
def test_a_station_that_cannot_be_formed_leaves_the_run_alone_and_is_dismissed(show, until, qtbot):
    window = show({})
    write_station("far.toml", source=scene({}), beam=[{"frequency_hz": 9e6}])
    for _ in range(2):  # the same refusal is shown again
        window.attempt(lambda: window.open_station(Path("far.toml")))
        until(lambda: "outside_band" in codes(window))
        qtbot.mouseClick(window.banner.close_button, LEFT)
        state = window.state
        until(lambda state=state: window.state is not state and settled(window))
        assert "outside_band" not in codes(window)
    assert (window.state.running, window.session.current.number) == (True, 0)


def test_the_keyboard_reaches_every_page_and_control_and_help_lists_its_keys(show, until, qtbot):
    window = show({})
    window.activateWindow()
    until(window.isActiveWindow)
    for number, page in enumerate(window.pages.values(), 1):
        qtbot.keyClick(window, str(number), CTRL)
        assert page.isVisible()
        assert window.minimumSizeHint().width() <= 1360
        assert window.minimumSizeHint().height() <= 700
    show_tab(qtbot, window.bar.pages, "Observe")
    reached = set()
    for _ in range(60):
        qtbot.keyClick(QApplication.focusWidget() or window, Qt.Key.Key_Tab)
        reached.add(QApplication.focusWidget())
    buttons = [each for each in window.findChildren(QPushButton) if each.isVisible()]
    plots = [panel.canvas for panel in window.dashboard.panels if panel.canvas.isVisible()]
    wanted = {*buttons, *plots, window.bar.center, window.observe.beam.steer}
    assert {each for each in wanted if each.isEnabled()} <= reached

    trigger(window, "Keys")
    keys = window.findChild(KeysDialog).text.toPlainText().split("\n")
    assert keys[keys.index("Start or stop recording") + 1] == "Ctrl+R"
    trigger(window, "Manual")
    manual = window.findChild(ManualDialog)
    assert manual.text.toPlainText().startswith("The window")
    manual.follow(QUrl("architecture.md#glossary"))
    assert manual.text.toPlainText().startswith("Architecture")
    assert manual.text.verticalScrollBar().value() > 0


@pytest.mark.usefixtures("observe_only")
def test_a_failed_calibration_names_no_flag_and_stays_dismissed(show, until, qtbot):
    tables = {"calibration": {"automatic": False, "samples": 8192, "max_delay_samples": 16}}
    window = show({}, noise_source={"level_dbfs": -150}, tables=tables)
    window.command(Calibrate())
    (failure,) = until(lambda: [n for n in window.banner.notices if n.code == "calibration_failed"])
    assert not any(mark in window.banner.text() for mark in ("--", "‹"))
    window.activateWindow()
    until(window.isActiveWindow)
    qtbot.keyClick(window, Qt.Key.Key_Escape)
    type_into(qtbot, window.observe.beam.steer, "3")
    until(lambda: window.state.setup.station.beam[0].steer_deg == 3 and settled(window))
    assert failure in window.state.notices
    assert failure not in window.banner.notices


@pytest.mark.usefixtures("observe_only")
def test_a_calibration_that_no_longer_holds_shows_in_the_strip(show, until):
    source = scene({}, errors={"phase_deg": 180}, paced=True, noise_dbfs=-50)
    setup = load_setup("bench").with_tables(
        source=source, beam=[{}], tuning={"center_hz": 5.8e9, "sample_rate_hz": 100e3}
    )
    stale = Calibration((Channel("measured"),) * 15, 0, time.time_ns(), 5.8e9, 100e3)
    window = show(opening=OpenRequest("s", replace(setup, calibration=stale)))
    until(lambda: "! Signal fits no direction" in signs(window))


@pytest.mark.usefixtures("observe_only")
def test_switching_is_set_in_the_window_and_outlasts_a_stop(show, until, qtbot):
    window = show({})
    radio, home = window.observe.radio, window.state.setup.tuning
    throw_hz = home.sample_rate_hz / 4
    type_into(qtbot, radio.throw, "1 Hz")
    until(lambda: "bad_option" in codes(window) and radio.throw.value() is None)
    type_into(qtbot, radio.throw, f"{throw_hz} Hz")
    type_into(qtbot, radio.dwell, "0.2")
    until(lambda: window.state.info.tuning != home)
    assert window.bar.center.value() == home.center_hz
    for stopped in (True, False):
        qtbot.mouseClick(window.bar.start, LEFT)
        until(lambda stopped=stopped: window.state.stopped == stopped)
    until(lambda: window.state.running and window.state.switching)
    assert (window.state.setup.tuning, radio.throw.value()) == (home, throw_hz)
