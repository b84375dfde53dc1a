"""The Calibrate page, worked with clicks and keys on stations with planted errors."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QFileDialog

from calibration.file import load_calibration, save_calibration
from hardware.simulator.source import Simulator
from receiver.replay.player import Replay
from receiver.server.messages import OpenRequest
from receiver.station.setup import load_setup
from tests.calibration.signals import calibration_of
from tests.hands import LEFT, answer, codes, settled, show_tab, signs, trigger, type_into
from tests.receiver.procedures.calibrate.bench import assert_right, station
from tests.sun import left_over, sun_station
from tests.surveys import STEPS_DEG, sweep, write_sweep
from tests.tutorials import DOCS


class User:
    def __init__(self, window, qtbot, until, monkeypatch):
        self.window, self.page = window, window.pages["Calibrate"]
        self.qtbot, self.until, self._monkeypatch = qtbot, until, monkeypatch
        window.resize(1366, 700)
        until(lambda: window.state and window.state.running)
        show_tab(qtbot, window.bar.pages, "Calibrate")

    def turn_to(self, way):
        show_tab(self.qtbot, self.page.ways.tabBar(), way)

    def click(self, button, file=None, meanwhile=lambda: None):
        """`file` is chosen in the dialog that opens."""
        for dialog in ("getOpenFileName", "getSaveFileName"):
            self._monkeypatch.setattr(QFileDialog, dialog, lambda *_: (meanwhile(), (file, ""))[1])
        self.until(lambda: button.isEnabled() and button.isVisible())
        self.qtbot.mouseClick(button, LEFT)

    def press_enter_at(self, code):
        runner = self.page.runner
        self.until(lambda: runner.question or not runner.busy)
        assert runner.question.code == code, runner.notices
        self.qtbot.keyClick(self.window.focusWidget(), Qt.Key.Key_Return)

    def wait(self):
        """Until the procedure has ended and the stream runs again."""
        window = self.window
        self.until(lambda: not self.page.runner.busy and settled(window) and window.state.running)

    @property
    def in_force(self):
        return self.window.session.current.observation.setup.calibration

    @property
    def codes(self):
        return [notice.code for notice in self.page.runner.notices]


@pytest.fixture
def sit_down(show, qtbot, until, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def at(source):
        name = source if isinstance(source, str) else source.path.name
        source = load_setup(source) if isinstance(source, str) else source
        window = show(opening=OpenRequest(name, source), wait=False)
        return User(window, qtbot, until, monkeypatch)

    return at


def plant(**keys):
    tables = {"calibration": {"automatic": False, "samples": 8192, "max_delay_samples": 100}}
    return station(**{"paced": True, "tables": tables} | keys)


def test_a_calibration_is_measured_plotted_put_in_force_and_saved(sit_down, monkeypatch):
    truth, user = plant(), sit_down("s.toml")
    page = user.page
    assert (page.save.isEnabled(), page.heading.text()) == (False, "No calibration is in force")
    Path("cables.csv").write_text("channel,delay_ns\n4,12.5\n")
    user.click(page.noise.fields["fixed_paths"].choose, "cables.csv")
    user.click(page.noise.start)
    user.wait()
    assert page.heading.text().startswith("In force: 9 of 9")
    channels, phase_deg = page.plots.phase.dots.getData()
    wrong_deg = (phase_deg - truth[:, 1] + truth[0, 1] + 180) % 360 - 180
    assert (channels.tolist(), np.abs(wrong_deg).max() < 0.3) == ([*range(9)], True)
    assert (page.table.rowCount(), page.paths.item(0, 2).text()) == (9, "12.5000")
    assert "--" not in page.summary.text()

    asked = answer(monkeypatch, False)
    user.window.close()
    assert "calibration is not saved" in asked[0]
    before = Path("s.toml").read_text()
    user.click(page.save, "s.toml")
    assert (Path("s.toml").read_text(), page.unsaved() is None) == (before, False)
    user.click(page.save, "c.json")
    assert (load_calibration(Path("c.json")), page.unsaved()) == (user.in_force, None)


def test_save_has_the_calibration_that_ended_while_its_dialog_was_open(sit_down):
    truth, user = plant(), sit_down("s.toml")
    save_calibration(
        calibration_of([(0, 0, 0)] * 9, center_hz=1e6, sample_rate_hz=2e5), Path("c.json")
    )
    user.click(user.page.load, "c.json")
    user.until(lambda: user.page.report is not None and user.window.state.running)
    old = user.in_force

    def recalibrate():
        trigger(user.window, "Calibrate", "Stream")
        user.until(lambda: user.page.report.result.calibration != old)

    user.click(user.page.save, "c.json", recalibrate)
    assert_right("c.json", truth)


def test_what_is_wrong_is_refused_and_leaves_the_stream_and_its_calibration(sit_down, qtbot):
    plant(errors={"dead": [5]})
    user = sit_down("s.toml")
    page = user.page
    save_calibration(calibration_of([(0, 0, 0)] * 9), Path("other.json"))
    user.click(page.load, "other.json")
    user.until(lambda: "calibration_other_rate" in codes(user.window))
    user.turn_to("Group")
    type_into(qtbot, page.groups.fields["ways"], "1")
    user.click(page.groups.start, "c.json")
    assert (page.groups.fields["ways"].refusal.code, page.runner.busy) == ("out_of_range", False)

    user.turn_to("Noise")
    user.click(page.noise.start)
    user.wait()
    assert (user.codes[-1], page.runner.notices[-1].channels) == ("calibration_failed", (5,))
    assert (user.in_force, page.heading.text()[:12]) == (None, "Not in force")
    assert page.plots.gain.crosses.getData()[0].tolist() == [5]
    user.window.open_station(Path("s.toml").rename("other.toml"))
    user.until(lambda: page.heading.text() == "No calibration is in force")


def test_group_by_group_shows_each_step_and_resumes_after_cancel(sit_down):
    truth, user = plant(), sit_down("s.toml")
    page = user.page
    user.turn_to("Group")
    user.click(page.groups.start, "c.json")
    user.press_enter_at("connect_splitter")
    user.until(lambda: page.splitter.ports == {0: 0, 2: 1, 5: 2, 8: 3})
    assert page.views.currentWidget() is page.splitter
    user.click(page.runner.cancel_button)
    user.wait()
    assert (user.codes[-1], user.in_force, Path("c.json").exists()) == ("cancelled", None, False)

    user.click(page.groups.start, "c.json")
    for _ in range(3):  # the last step again, and the two that are left
        user.press_enter_at("connect_splitter")
    user.wait()
    assert_right("c.json", truth)
    assert user.in_force == load_calibration(Path("c.json"))
    assert page.views.currentWidget() is page.plots


def test_radios_that_take_new_phases_when_opened_are_calibrated_as_they_run(sit_down, monkeypatch):
    info = Simulator.info.fget
    monkeypatch.setattr(
        Simulator, "info", property(lambda s: replace(info(s), phases_repeat=False))
    )
    plant()
    user = sit_down("s.toml")
    user.until(lambda: not user.page.noise.start.isVisible())
    user.click(user.page.while_running)
    user.until(lambda: "In sync" in signs(user.window) and user.page.table.rowCount() == 9)
    assert user.window.session.current.number == 0


def test_a_replay_is_calibrated_on_its_own_samples(sit_down, luneburg):
    truth = plant(paced=False, noise_source={"switched": False})
    assert luneburg("run", "s.toml", "--duration", 0.2, "--record", "--out", "o").code == 0
    user = sit_down(Replay(Path("o/feeds.sigmf-meta")))
    user.click(user.page.noise.start, "c.json")
    user.until(lambda: user.page.heading.text().startswith("In force"))
    assert_right("c.json", truth)
    assert user.window.state.replay.calibration == Path("c.json")


def test_a_recorded_sweep_is_surveyed_in_its_replay(sit_down):
    write_sweep(sweep(), STEPS_DEG)
    hints = {"sample_rate_hz": 200e3, "center_hz": 5.8e9, "channels": 9}
    user = sit_down(Replay(Path("sweep.cf32"), "station.toml", hints=hints))
    user.turn_to("Survey")
    user.click(user.page.survey.fields["angles"].choose, "angles.csv")
    user.click(user.page.survey.start, "survey.json")
    user.until(lambda: not user.page.runner.busy)
    assert user.page.surveyed.solution.error_db < -35
    assert (user.page.feeds.rowCount(), user.page.use_survey.isVisible()) == (9, False)


def test_the_sun_calibrates_and_surveys_as_it_drifts(sit_down, qtbot, monkeypatch):
    monkeypatch.setattr("receiver.procedures.survey.plot.save_plot", lambda *_: None)
    drift = {"start_utc": "2026-03-20T09:40:00Z", "jump_every_s": 0.03, "jump_s": 300}
    planted, user = sun_station(3, **drift), sit_down("s.toml")
    page, fields = user.page, user.page.sky.fields
    user.turn_to("Sun")
    type_into(qtbot, fields["beacon"], "moon")
    user.click(page.sky.start, "c.json")
    user.until(lambda: "bad_option" in codes(user.window))
    fields["beacon"].show_value(None)
    fields["samples"].show_value(8192)
    type_into(qtbot, fields["duration_s"], "1.5 h")
    user.click(page.sky.start, "c.json")
    user.wait()
    assert (user.in_force, user.in_force.measured) == (
        load_calibration(Path("c.json")),
        (*range(9),),
    )
    assert np.abs(left_over("c.json", planted)[0]).max() < 1.5
    user.click(page.survey_sky, "v.json")
    user.wait()
    assert page.surveyed.solution.error_db < -28
    assert (page.use_survey.isVisible(), page.feeds.rowCount()) == (True, 9)


def test_the_bench_tutorial_is_followed_in_the_window(sit_down, qtbot, monkeypatch):
    text = (DOCS / "tutorial-bench.md").read_text()
    Path("bench.toml").write_text(re.search(r"```toml\n(.*?)```", text, re.S)[1])
    user = sit_down("bench.toml")
    page, pressed = user.page, []

    def press(button, file=None):
        user.click(button, file)
        pressed.append(button.text())

    press(page.noise.start)
    user.wait()
    press(page.save, "radios.json")
    user.turn_to("Survey")
    type_into(qtbot, page.survey.fields["near_m"], "350 cm")
    page.survey.fields["settle_s"].show_value(0)
    press(page.survey.start, "survey.json")
    user.until(lambda: len(page.sweep.curves[0].getData()[0]) > 0)
    user.wait()
    (forecast,) = page.surveyed.forecasts
    assert forecast.sidelobe_db < min(forecast.sidelobe_before_db - 8, -43)
    assert f"{forecast.sidelobe_db:.1f} dB" in page.summary.text()
    press(page.use_survey)
    user.wait()
    assert [name for name in pressed if f"**{name}**" not in text] == []
    assert user.window.minimumSizeHint().width() <= 1366
    assert user.window.minimumSizeHint().height() <= 700

    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: ("measured.toml", ""))
    trigger(user.window, "Save settings")
    saved = load_setup("measured.toml")
    assert (Path(saved.station.lens.file).name, saved.calibration) == ("survey.json", user.in_force)
