"""Drives the real window, and asserts on the effect."""

import re
import threading
from pathlib import Path

import numpy as np
import pytest
import sigmf
from PySide6.QtCore import QPoint, Qt

from receiver.observation.controller import Controller
from receiver.replay.player import Replay
from receiver.server import session as sessions
from receiver.server.messages import OpenRequest
from receiver.window.widgets.fields import NumberField
from receiver.window.wording import in_controls
from tests.hands import (
    LEFT,
    answer,
    codes,
    pick,
    pixel,
    power_db,
    settled,
    show_tab,
    signs,
    type_into,
)
from tests.stations import scene, write_station

pytestmark = pytest.mark.usefixtures("observe_only")

SITE = {"latitude_deg": 43.8, "longitude_deg": 25.9, "heading_deg": 180, "elevation_deg": 45}
BENCH = {
    "array": {"spacing_m": [0.32, 0.48], "feeds": 5, "span_deg": [-20, 20]},
    "lens": {"model": "aperture", "diameter_m": 0.3},
    "tuning": {"center_hz": 5.8e9, "sample_rate_hz": 200e3},
    "beam": [{"method": "designed", "hpbw_deg": 14, "max_snr_loss_db": 6}],
}


@pytest.mark.parametrize("polar", [False, True])
def test_a_drag_to_20_degrees_raises_an_emitter_there_by_the_predicted_amount(
    show, until, qtbot, polar
):
    window = show({"azimuth_deg": 20, "level_dbfs": -10}, tables={"beam": [{"hpbw_deg": 20}]})
    panel = window.dashboard.response
    panel.polar.setChecked(polar)
    g = np.cos(np.radians(20)) * np.exp(-((2 * np.pi * 0.2042958) ** 2))
    predicted_db = 40 * np.log10(np.sin(np.pi * g / 2))
    assert np.interp(20, panel.shown.azimuth_deg, panel.shown.predicted_db) == pytest.approx(
        predicted_db, abs=0.01
    )
    until(lambda: abs(power_db(window) + 10 - predicted_db) < 0.02)

    frames = window.dashboard.frames
    until(lambda: window.dashboard.frames > frames + 1)  # the new layout has been painted
    angles = np.radians([0, 8, 15, 20])
    way = (
        zip(75 * np.sin(angles), 75 * np.cos(angles), strict=True)
        if polar
        else [(x, -30) for x in (0, 8, 15, 20)]
    )
    points, viewport = [pixel(panel, *point) for point in way], panel.canvas.viewport()
    qtbot.mousePress(viewport, LEFT, pos=points[0])
    for point in points[1:]:
        panel.canvas.scene()._lastMoveEventTime = -1e9  # pyqtgraph drops quick moves
        qtbot.mouseMove(viewport, point)
    qtbot.mouseRelease(viewport, LEFT, pos=points[-1])
    until(lambda: abs(power_db(window) + 10) < 0.02)
    assert window.observe.beam.steer.value() == pytest.approx(20, abs=0.5)
    until(lambda: panel.shown.beam.steer_deg > 19 and len(panel.shown.measured[0]))
    assert np.ravel(panel.shown.measured) == pytest.approx([20, 0], abs=0.1)
    show_tab(qtbot, window.dashboard.tabs.tabBar(), "Delays")
    until(lambda: "of the feeds at 20.0°: 513.385, " in window.dashboard.delays.readout.text())


def test_the_controls_change_the_stream_without_stopping_it(show, until, qtbot):
    window = show({"azimuth_deg": 0, "level_dbfs": -10})
    type_into(qtbot, window.observe.scene.azimuth, "8")
    until(lambda: abs(power_db(window) + 21.563) < 0.02)
    until(lambda: window.dashboard.directions.figures.text().startswith(("+8.0", "+7.9")))
    type_into(qtbot, window.observe.radio.gain, "6")
    until(lambda: abs(power_db(window) + 15.563) < 0.02)
    type_into(qtbot, window.observe.beam.beam_width, "60")
    until(
        lambda: (
            window.dashboard.response.figures.text().startswith("Width none")
            and power_db(window) > -4.1
        )
    )

    qtbot.mouseClick(window.observe.beam.design.heading, LEFT)
    qtbot.mouseClick(window.observe.beam.add, LEFT)
    until(
        lambda: (
            window.dashboard.response.shown.beam.name == "beam2"
            and window.observe.beam.name.count() == 2
        )
    )
    qtbot.keyClick(window.observe.beam.method, Qt.Key.Key_Down)
    until(lambda: window.dashboard.response.shown.beam.method == "cosine-wideband")
    type_into(qtbot, window.bar.center, "1.025")
    until(lambda: (shown := window.dashboard.spectrum.shown) and shown.frequency_hz[512] == 1.025e6)
    assert "at 1.000000 MHz" in window.dashboard.spectrum.figures.text()
    qtbot.mouseClick(window.observe.beam.remove, LEFT)
    until(
        lambda: (
            window.dashboard.response.shown.beam.name == "main"
            and window.observe.beam.name.count() == 1
        )
    )
    assert window.monitor.analysis.feeds.uncalibrated is None


def test_a_refused_change_is_explained_and_taken_back(show, until, qtbot):
    window = show({}, tables={"beam": [{"frequency_hz": 1e6}]})
    type_into(qtbot, window.bar.center, "5")
    until(lambda: "outside the usable band" in window.banner.text())
    until(lambda: window.bar.center.value() == 1e6)


def test_feeds_are_marked_and_a_click_shows_the_spectrum_of_one(show, until, qtbot):
    emitters = {"azimuth_deg": 4, "frequency_hz": 1.05e6}, {"azimuth_deg": -20, "level_dbfs": 3}
    window = show(*emitters, adc_bits=12, noise_dbfs=-60, errors={"dead": [6]})
    panel, tabs = window.dashboard.feeds, window.dashboard.tabs.tabBar()
    until(lambda: tabs.tabText(1) == "Feeds: ✖ 1 dead")
    show_tab(qtbot, tabs, "Feeds")
    until(lambda: "1 dead" in panel.readout.text() and "3 clipping" in panel.readout.text())
    assert [axis.tolist() for axis in panel.marks["dead"].getData()] == [[6], [0]]
    until(lambda: "clipping" in codes(window))
    qtbot.mouseClick(panel.canvas.viewport(), LEFT, pos=pixel(panel, 6, 1))
    until(lambda: window.dashboard.feed.readout.text() == "A2 at 4.0°: −20.0 dBFS")
    assert window.dashboard.feed.channel.text() == "17"
    shown = window.dashboard.feed.shown
    assert window.dashboard.tabs.currentWidget() is window.dashboard.feed
    assert shown.frequency_hz[shown.spectrum_db.argmax()] == 1.05e6


def test_shortcuts_the_cursor_and_a_layout_that_is_remembered(show, until, qtbot):
    window = show({"frequency_hz": 1.05e6})
    assert window.minimumSizeHint().width() <= window.width() <= 1366
    assert window.minimumSizeHint().height() <= window.height() <= 768 - 60
    window.activateWindow()
    until(window.isActiveWindow)
    qtbot.keyClick(window, Qt.Key.Key_Right, Qt.KeyboardModifier.AltModifier)
    until(lambda: window.dashboard.response.shown.beam.steer_deg == 1)
    spectrum = window.dashboard.spectrum
    qtbot.mouseMove(
        spectrum.canvas.viewport(), pixel(spectrum, 0.95, np.mean(spectrum.plot.viewRange()[1]))
    )
    until(lambda: spectrum.figures.text().startswith("Cursor −1"))
    assert float(spectrum.figures.text().split()[4]) == pytest.approx(0.95, abs=1e-3)
    qtbot.keyClick(window, Qt.Key.Key_P, Qt.KeyboardModifier.ControlModifier)
    window.dashboard.left.setSizes([1000, 3000])
    until(window.close)
    dashboard = show({}).dashboard
    assert dashboard.response.polar.isChecked()
    assert dashboard.left.sizes()[1] > 2 * dashboard.left.sizes()[0]


def test_a_slow_beam_does_not_borrow_the_spectrum_of_another(show, until):
    beams = [{"name": "main"}, {"name": "slim", "bandwidth_hz": 5}]
    window = show({"azimuth_deg": 0}, tables={"beam": beams})
    window.observe.beam.select("slim")
    until(lambda: window.dashboard.spectrum.shown is None)
    assert window.dashboard.spectrum.figures.text().startswith("No spectrum yet")


def test_every_field_keeps_slow_keystrokes_while_the_stream_runs(show, until, qtbot):
    sweep = {"azimuth_deg": -20, "sweep_to_deg": 20, "sweep_s": 2}
    beam = {"ra_deg": 80, "dec_deg": 0}
    window = show(sweep, tables={"site": SITE, "beam": [beam]}, start_utc="2027-01-15T20:00:00Z")
    window.activateWindow()
    until(window.isActiveWindow)
    for group in window.observe.groups.values():
        group.heading.setChecked(True)

    def refreshed():
        state = window.state
        window.observe.choose(peak_clearings=window.monitor.choices.peak_clearings + 1)
        until(lambda: window.state is not state)

    fields = [each for each in window.findChildren(NumberField) if each.isVisible()]
    assert len(fields) >= 13
    for field in fields:
        field.setFocus()
        field.selectAll()
        for key in "1.2":
            refreshed()
            qtbot.keyClicks(field, key)
        refreshed()
        assert (field.hasFocus(), field.text()) == (True, "1.2")
        qtbot.keyClick(field, Qt.Key.Key_Escape)
    assert window.state.setup.station.beam[0].ra_deg == 80

    window.bar.center.setFocus()
    window.bar.center.selectAll()
    for key in "1420":
        refreshed()
        qtbot.keyClicks(window.bar.center, key)
    qtbot.keyClick(window.bar.center, Qt.Key.Key_Return)
    until(lambda: window.state.info.tuning.center_hz == 1420e6)


def test_a_designed_beam_is_drafted_and_a_refusal_names_the_controls(
    show, until, qtbot, monkeypatch
):
    window = show({"azimuth_deg": 6}, tables=BENCH)
    panel, designed = window.dashboard.response, threading.Event()
    design = Controller._design
    monkeypatch.setattr(Controller, "_design", lambda *a: designed.wait(60) and design(*a))
    window.observe.beam.steer_to(6)
    until(lambda: panel.figures.text().startswith("Draft") and abs(power_db(window) + 20) < 0.1)
    designed.set()
    until(lambda: panel.shown.steer_deg == 6 and not panel.shown.draft)
    tabs = window.dashboard.tabs
    assert [tabs.isTabVisible(tabs.indexOf(p)) for p in window.dashboard.panels[-2:]] == [False] * 2
    assert "Highest sidelobe outside −22° to +34°: −" in panel.figures.text()
    assert "Highest lobe outside −" in panel.figures.text()

    type_into(qtbot, window.observe.beam.loss, "1")
    until(lambda: '“Main lobe” = "fringes"' in window.banner.text())
    assert "_" not in window.banner.text()
    pick(window.observe.beam.main_lobe, "fringes")
    type_into(qtbot, window.observe.beam.loss, "1")
    until(lambda: panel.shown.beam.max_snr_loss_db == 1 and not window.banner.isVisible())


def test_keys_are_worded_as_controls_and_values_in_their_units():
    text = 'Any one: ‹hpbw_deg› = 17; ‹bandwidth_hz› = 2.5e+04; ‹main_lobe› = "a"; ‹steer_deg› = 3.'
    assert in_controls(text) == (
        'Any one: “Width” = 17°; “Bandwidth” = 25 kHz; “Main lobe” = "a"; “Steer” = 3°.'
    )
    of_a_file = "s.toml, line 4: beam[1].hpbw_deg: too wide."
    assert in_controls(of_a_file) == of_a_file


def test_a_moving_bearing_shows_its_age_and_a_still_one_does_not(show, until, qtbot):
    window = show({"azimuth_deg": -20, "sweep_to_deg": 20, "sweep_s": 4}, tables=BENCH)
    panel = window.dashboard.directions
    until(lambda: panel.moving and panel.age.isVisible())
    type_into(qtbot, window.observe.scene.azimuth, "3")
    until(lambda: panel.figures.text().startswith(("+3.0", "+2.9")) and not panel.moving)
    panel.show_age(0.3, matters=panel.moving)
    assert not panel.age.isVisible()
    panel.show_age(125)
    assert (panel.age.isVisible(), panel.age.text()) == (True, "2 min ago")


def test_a_fan_of_64_beams_shows_where_the_signal_is(show, until, qtbot):
    tables = {
        "beam": [{"steer_deg": [n / 2 for n in range(-32, 32)]}],
        "tuning": {"center_hz": 1e6, "sample_rate_hz": 20e3},
    }
    window = show({"azimuth_deg": 8, "level_dbfs": -10}, tables=tables)
    panel = window.dashboard.beams
    window.dashboard.tabs.setCurrentWidget(panel)
    until(lambda: panel.readout.text() == "strongest: main+8, −10.00 dBFS")
    assert (len(panel.shown), window.observe.beam.add.isEnabled()) == (64, False)
    qtbot.mouseClick(panel.canvas.viewport(), LEFT, pos=pixel(panel, 8, -10))
    until(lambda: window.observe.beam.steer.value() == 8 and abs(power_db(window) + 10) < 0.02)


def test_closing_during_a_recording_asks_and_leaves_valid_files(show, until, qtbot, monkeypatch):
    window = show({})

    def recorded():
        return sum(path.stat().st_size > 0 for path in Path().glob("luneburg-*/main.sigmf-data"))

    for on, count in ((True, 1), (False, 1), (True, 2)):
        qtbot.mouseClick(window.bar.record, LEFT)
        until(lambda on=on: ("GB left" in signs(window)) == on and settled(window))
        until(lambda count=count: recorded() == count)
    asked = answer(monkeypatch, yes=False)
    assert not window.close()
    until(lambda: settled(window))
    assert (len(asked), window.session.stopping, window.state.recording) == (1, False, True)
    answer(monkeypatch, yes=True)
    assert not window.close()
    until(lambda: window.monitor.finished)
    assert window.close()
    recordings = [sigmf.fromfile(str(path)) for path in Path().glob("luneburg-*/*.sigmf-meta")]
    assert len(recordings) == 4
    for recording in recordings:
        recording.validate()
        assert recording.sample_count > 0


def test_a_click_on_the_slider_jumps_there_and_redraws_while_paused(show, until, qtbot, luneburg):
    sweep = {"azimuth_deg": -20, "sweep_to_deg": 20, "sweep_s": 2, "level_dbfs": 0}
    write_station("s.toml", source=scene(sweep, adc_bits=16))
    luneburg("run", "s.toml", "--duration", 2, "--out", "out", "--record")
    window = show(opening=OpenRequest("out", Replay(Path("out")), speed=0.05))
    observation, controls = window.session.current.observation, window.observe.replay
    assert not window.observe.radio.isVisible()
    qtbot.mouseClick(controls.pause, LEFT)
    until(lambda: "Paused" in signs(window))
    slider, dashboard = controls.position, window.dashboard
    qtbot.mouseClick(slider, LEFT, pos=QPoint(slider.width() // 2, slider.height() // 2))
    until(lambda: 0.99 < window.state.player.position_s < 1.08)
    until(lambda: power_db(window) > -0.5 and dashboard.spectrum.shown.level_db.max() > -2)
    until(lambda: 0.5 < dashboard.directions.shown.bearings[0].azimuth_deg < 1.5)
    assert re.search(r"went to (0\.99|1\.00)\d s of 2\.000 s", dashboard.log.toPlainText())
    position_s, peak_db = window.state.player.position_s, dashboard.spectrum.shown.level_db.max()
    type_into(qtbot, window.observe.beam.steer, "16")
    until(lambda: dashboard.response.shown.steer_deg == 16 and power_db(window) < -20)
    until(lambda: dashboard.spectrum.shown.level_db.max() < peak_db - 20)
    until(lambda: window.state.player.position_s == position_s)
    assert dashboard.log.toPlainText().count("went to") == 1
    until(lambda: "Paused" in signs(window))
    type_into(qtbot, controls.speed, "50")
    qtbot.mouseClick(controls.pause, LEFT)
    until(lambda: "At the end" in signs(window))
    controls.loop.click()
    until(lambda: observation.status.samples > 900_000)


def test_the_window_says_what_it_waits_for(show, until, monkeypatch):
    opened, compiled, open_station = threading.Event(), threading.Event(), sessions.open_station
    monkeypatch.setattr(
        sessions, "open_station", lambda *a, **k: opened.wait(60) and open_station(*a, **k)
    )
    monkeypatch.setattr(sessions, "needs_compiling", lambda: True)
    monkeypatch.setattr("receiver.engine.engine.Engine.warm_up", lambda *_: compiled.wait(60))
    window = show({}, wait=False)
    until(lambda: "Connecting…" in signs(window))
    opened.set()
    until(lambda: "Compiling…" in signs(window) and "compiling" in codes(window))
    compiled.set()
    until(lambda: "Simulating" in signs(window) and window.dashboard.frames)


def test_losses_are_shown(show, until):
    window = show({}, buffer_s=1e-4, wait=False)
    until(lambda: window.session.current.sampler)
    observation = window.session.current.observation
    until(lambda: observation.status.samples)
    with observation.products.between_blocks:  # holds the engine up, until the source overflows
        stream_s = window.monitor.analysis.view.stream_s if window.monitor.analysis.view else 0
        until(lambda: (view := window.monitor.analysis.view) and view.stream_s > stream_s + 0.3)
    until(lambda: "samples_lost" in codes(window))
    assert "No samples lost" not in signs(window)
