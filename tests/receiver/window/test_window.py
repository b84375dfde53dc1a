"""Drives the real window, and asserts on the effect."""

import csv
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import sigmf
from PySide6.QtCore import QPointF, QSettings, Qt
from PySide6.QtGui import QAction, QImage
from PySide6.QtWidgets import QFileDialog

from receiver.observation.replay import Replay
from receiver.station.file import read_station
from receiver.station.setup import load_setup
from receiver.window.app import open_window
from receiver.window.files import CaptureDialog
from receiver.window.runner import Opening, capture_opening, station_opening
from tests.stations import scene, write_station

LEFT = Qt.MouseButton.LeftButton


@pytest.fixture
def until(qtbot):
    return lambda condition: qtbot.waitUntil(lambda: bool(condition()), timeout=60_000)


@pytest.fixture
def show(until, tmp_path, monkeypatch):
    """Opens a window on a simulated station, or on an opening, and waits for its first frames."""
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:

        def show(*emitters, opening=None, tables=(), wait=True, **keys):
            if opening is None:
                source = scene(*emitters, **{"paced": True, "noise_dbfs": -90} | keys)
                setup = load_setup(write_station("s.toml", source=source, **dict(tables)))
                opening = station_opening("s.toml", setup)
            settings = QSettings(str(tmp_path / "window.ini"), QSettings.Format.IniFormat)
            window = stack.enter_context(open_window(opening, lambda text: None, settings))
            if wait:
                until(
                    lambda: (
                        window.board.frames and window.board.feeds.shown and window.beam.selected
                    )
                )
            return window

        yield show


def power_db(window):
    """As the total-power panel reads it out."""
    return float(window.board.power.readout.text().replace("−", "-").removesuffix(" dBFS") or "nan")


def signs(window):
    return " | ".join(label.text() for label in window.health.labels)


def pixel(panel, x, y):
    return panel.canvas.mapFromScene(panel.plot.vb.mapViewToScene(QPointF(x, y)))


def trigger(window, text, parent=None):
    actions = [
        a for a in window.findChildren(QAction) if a.text().replace("&", "").startswith(text)
    ]
    (action,) = [
        a for a in actions if parent is None or parent in a.parent().title().replace("&", "")
    ]
    action.trigger()


def type_into(qtbot, box, text):
    box.selectAll()
    qtbot.keyClicks(box, text)
    qtbot.keyClick(box, Qt.Key.Key_Return)


@pytest.mark.parametrize("polar", [False, True])
def test_a_drag_to_20_degrees_raises_an_emitter_there_by_the_predicted_amount(
    show, until, qtbot, polar
):
    window = show({"azimuth_deg": 20, "level_dbfs": -10}, tables={"beam": [{"hpbw_deg": 20}]})
    panel = window.board.response
    panel.polar.setChecked(polar)
    g = np.cos(np.radians(20)) * np.exp(-((2 * np.pi * 0.2042958) ** 2))
    predicted_db = 40 * np.log10(np.sin(np.pi * g / 2))
    assert np.interp(20, panel.shown.azimuth_deg, panel.shown.predicted_db) == pytest.approx(
        predicted_db, abs=0.01
    )
    until(lambda: abs(power_db(window) + 10 - predicted_db) < 0.02)

    qtbot.wait(100)  # the new layout
    angles = np.radians([0, 8, 15, 20])
    way = (
        zip(75 * np.sin(angles), 75 * np.cos(angles), strict=True)
        if polar
        else [(x, -30) for x in (0, 8, 15, 20)]
    )
    points, viewport = [pixel(panel, *point) for point in way], panel.canvas.viewport()
    qtbot.mousePress(viewport, LEFT, pos=points[0])
    for point in points[1:]:
        qtbot.wait(20)
        qtbot.mouseMove(viewport, point)
    qtbot.mouseRelease(viewport, LEFT, pos=points[-1])
    until(lambda: abs(power_db(window) + 10) < 0.02)
    assert window.beam.steer.value() == pytest.approx(20, abs=0.5)
    until(lambda: panel.shown.beam.steer_deg > 19 and len(panel.shown.measured[0]))
    assert np.ravel(panel.shown.measured) == pytest.approx([20, 0], abs=0.1)
    assert "at 20.0°: 513.385, " in window.board.delays.readout.text()


def test_the_controls_change_the_stream_without_stopping_it(show, until, qtbot):
    window = show({"azimuth_deg": 0, "level_dbfs": -10})
    type_into(qtbot, window.scene.azimuth, "8")
    until(lambda: abs(power_db(window) + 21.563) < 0.02)
    until(lambda: window.board.directions.readout.text().startswith("8.00° ± "))
    type_into(qtbot, window.radio.gain, "6")
    until(lambda: abs(power_db(window) + 15.563) < 0.02)
    type_into(qtbot, window.beam.beam_width, "60")
    until(
        lambda: (
            window.board.response.figures.text().startswith("Width none")
            and power_db(window) > -4.1
        )
    )

    qtbot.mouseClick(window.beam.add, LEFT)
    until(
        lambda: window.board.response.shown.beam.name == "beam2" and window.beam.name.count() == 2
    )
    qtbot.keyClick(window.beam.method, Qt.Key.Key_Down)
    until(lambda: window.board.response.shown.beam.method == "cosine-wideband")
    type_into(qtbot, window.radio.center, "1.025")
    until(lambda: (shown := window.board.spectrum.shown) and shown.frequency_hz[512] == 1.025e6)
    assert "at 1.000000 MHz" in window.board.spectrum.figures.text()
    qtbot.mouseClick(window.beam.remove, LEFT)
    until(lambda: window.board.response.shown.beam.name == "main" and window.beam.name.count() == 1)
    assert "No samples lost" in signs(window)


def test_a_refused_change_is_explained_and_taken_back(show, until, qtbot):
    window = show({}, tables={"beam": [{"frequency_hz": 1e6}]})
    type_into(qtbot, window.radio.center, "5")
    until(lambda: "outside the usable band" in window.health.banner.text())
    until(lambda: window.radio.center.value() == 1)


def test_feeds_are_marked_and_a_click_shows_the_spectrum_of_one(show, until, qtbot):
    emitters = {"azimuth_deg": 4, "frequency_hz": 1.05e6}, {"azimuth_deg": -20, "level_dbfs": 3}
    window = show(*emitters, adc_bits=12, noise_dbfs=-60, errors={"dead": [6]})
    panel = window.board.feeds
    until(lambda: "1 dead" in panel.readout.text() and "3 clipping" in panel.readout.text())
    assert [axis.tolist() for axis in panel.marks["dead"].getData()] == [[6], [0]]
    until(lambda: "Lower the gain" in window.health.banner.text())
    qtbot.wait(50)
    qtbot.mouseClick(panel.canvas.viewport(), LEFT, pos=pixel(panel, 6, 1))
    until(lambda: window.board.feed.readout.text() == "channel 17, A2 at 4.0°: −20.0 dBFS")
    shown = window.board.feed.shown
    assert window.board.tabs.currentWidget() is window.board.feed
    assert shown.frequency_hz[shown.spectrum_db.argmax()] == 1.05e6


def test_calibrating_brings_the_beam_back_and_is_saved_with_the_station(
    show, until, qtbot, monkeypatch
):
    errors, tables = (
        {"phase_deg": 180, "delay_samples": 5},
        {"calibration": {"automatic": False, "samples": 8192}},
    )
    window = show(
        {"azimuth_deg": 8, "level_dbfs": -10}, errors=errors, noise_source={}, seed=3, tables=tables
    )
    until(lambda: abs(power_db(window) + 21.563) > 1)
    qtbot.mouseClick(window.radio.calibrate, LEFT)
    until(lambda: window.board.calibration.table.rowCount() == 33)
    gain_db = window.runner.observation.setup.calibration.channels[0].gain_db
    until(lambda: abs(power_db(window) + 21.563 - gain_db) < 0.05 and " s ago" in signs(window))
    assert "Calibrated 33 of 33" in window.board.calibration.summary.text()

    type_into(qtbot, window.beam.steer, "-7")
    until(lambda: window.board.response.shown.beam.steer_deg == -7)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: ("saved.toml", ""))
    trigger(window, "Save settings")
    saved = load_setup("saved.toml")
    assert saved.station.beam[0].steer_deg == -7
    assert saved.calibration == window.runner.observation.setup.calibration
    assert saved.station.scene == read_station("s.toml")[0].scene


def test_closing_during_a_recording_leaves_valid_files_and_no_thread(show, until, qtbot):
    window = show({})
    for _ in range(3):  # on, off, and on again
        was = window.runner.recording is None
        qtbot.mouseClick(window.recording.record, LEFT)
        until(lambda was=was: ("GB left" in signs(window)) == was and not window.runner.busy)
        qtbot.wait(100)
    until(lambda: len(list(Path().glob("luneburg-*/main.sigmf-data"))) == 2)
    window.close()
    until(lambda: not window.isVisible())
    recordings = [sigmf.fromfile(str(path)) for path in Path().glob("luneburg-*/*.sigmf-meta")]
    assert len(recordings) == 4
    for recording in recordings:
        recording.validate()
        assert recording.sample_count > 0
    assert not {"engine", "monitor", "recorder"} & {thread.name for thread in threading.enumerate()}


def test_a_replay_can_be_paused_sought_and_looped(show, until, qtbot, luneburg):
    sweep = {"azimuth_deg": -20, "sweep_to_deg": 20, "sweep_s": 2, "level_dbfs": 0}
    write_station("s.toml", source=scene(sweep, adc_bits=16))
    luneburg("run", "s.toml", "--duration", 2, "--out", "out", "--record")
    window = show(opening=capture_opening(Replay(Path("out")), speed=0.05))
    source, controls = window.runner.observation.source, window.replay
    assert not window.radio.isVisible()
    controls.position.setValue(480)
    until(lambda: power_db(window) > -0.1)
    qtbot.mouseClick(controls.pause, LEFT)
    until(lambda: "Paused" in signs(window))
    position_s = source.position_s
    type_into(qtbot, window.beam.steer, "5")
    until(lambda: window.board.response.shown.beam.steer_deg == 5)
    assert source.position_s == position_s
    type_into(qtbot, controls.speed, "50")
    qtbot.mouseClick(controls.pause, LEFT)
    until(lambda: "At the end" in signs(window))
    controls.loop.click()
    until(lambda: window.runner.observation.status.samples > 900_000)
    assert window.runner.observation.status.lost_samples == 0


def test_the_menu_opens_stations_and_asks_what_a_capture_does_not_say(show, until, monkeypatch):
    window = show({})
    Path("bad.toml").write_text("<b>bold</b> = 1")
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: ("bad.toml", ""))
    trigger(window, "Open station")
    assert "bad.toml: not valid TOML" in window.health.banner.text()
    assert not window.runner.finished

    np.full((20_000, 33), 0.1, np.complex64).tofile("raw.cf32")
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: ("raw.cf32", ""))
    trigger(window, "Open capture")
    until(lambda: window.findChild(CaptureDialog))
    dialog = window.findChild(CaptureDialog)
    dialog.station.setCurrentText("s.toml")
    for key, text in {"sample_rate_hz": "1e5", "center_hz": "7e6", "channels": "33"}.items():
        dialog.fields[key].setText(text)
    dialog.accept()
    until(lambda: "at 7.000000 MHz" in window.board.spectrum.figures.text())
    trigger(window, "published")
    until(lambda: window.board.feeds.shown and len(window.board.feeds.shown.level_db) == 273)


def test_every_plot_is_exported(show, until, monkeypatch):
    window = show({"azimuth_deg": 8})
    until(lambda: all(panel.shown is not None for panel in window.board.panels))
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda _, title, start, kinds: (start, ""))
    for panel in window.board.panels:
        trigger(window, panel.title + "…", "PNG")
        trigger(window, panel.title + "…", "CSV")
    assert [QImage(str(path)).width() > 300 for path in Path().glob("*.png")] == [True] * 7
    assert len(list(Path().glob("*.csv"))) == 7
    rows = csv.DictReader(Path("array-response.csv").read_text().splitlines())
    (row,) = [row for row in rows if row["azimuth_deg"] == "8"]
    assert float(row["predicted_db"]) == pytest.approx(-11.563, abs=1e-3)


def test_shortcuts_the_cursor_and_a_layout_that_is_remembered(show, until, qtbot):
    window = show({"frequency_hz": 1.05e6})
    assert window.minimumSizeHint().width() <= window.width() <= 1366
    assert window.minimumSizeHint().height() <= window.height() <= 768 - 60
    window.activateWindow()
    until(window.isActiveWindow)
    qtbot.keyClick(window, Qt.Key.Key_Right, Qt.KeyboardModifier.AltModifier)
    until(lambda: window.board.response.shown.beam.steer_deg == 1)
    spectrum = window.board.spectrum
    qtbot.mouseMove(
        spectrum.canvas.viewport(), pixel(spectrum, 0.95, np.mean(spectrum.plot.viewRange()[1]))
    )
    until(lambda: spectrum.figures.text().startswith("Cursor −1"))
    assert float(spectrum.figures.text().split()[4]) == pytest.approx(0.95, abs=1e-3)
    qtbot.keyClick(window, Qt.Key.Key_P, Qt.KeyboardModifier.ControlModifier)
    window.board.left.setSizes([1000, 1000, 3000])
    window.close()
    until(lambda: not window.isVisible())
    board = show({}).board
    assert board.response.polar.isChecked()
    assert board.left.sizes()[2] > 2 * board.left.sizes()[0]


def test_a_slow_opening_is_shown_and_a_failed_one_explained(show, until):
    release = threading.Event()

    def slow(report):
        release.wait(60)
        return load_setup("nowhere.toml")

    window = show(opening=Opening("slow", slow, "Connecting…"), wait=False)
    until(lambda: "Connecting…" in signs(window))
    release.set()
    until(lambda: "no such station" in window.health.banner.text())


def test_live_and_replay_view_from_the_command_line(luneburg, qapp):
    write_station("s.toml", source=scene({}, paced=True))
    options = "--duration", 0.5, "--json"
    summary = luneburg(
        "live", "s.toml", "--out", "out", "--record", "--screenshot", "a.png", *options
    ).json
    assert (summary["samples"], summary["lost_samples"]) == (100_000, 0)
    assert "frames_per_s" in summary
    assert QImage("a.png").size().toTuple() == (1360, 700)
    assert luneburg("replay", "out", "--view", *options).json["samples"] == 100_000
    assert luneburg("live", "s.toml", "--screenshot", "a.png").code == 2
    refused = luneburg("live", "s.toml", "--out", "out", *options)
    assert (refused.code, "exists" in refused.err) == (2, True)


def test_a_slow_beam_does_not_borrow_the_spectrum_of_another(show, until):
    beams = [{"name": "main"}, {"name": "slim", "bandwidth_hz": 5}]
    window = show({"azimuth_deg": 0}, tables={"beam": beams})
    window.beam.select("slim")
    until(lambda: window.board.spectrum.shown is None)
    assert window.board.spectrum.figures.text().startswith("No spectrum yet")


def test_a_name_without_a_suffix_gets_one_and_replaces_nothing(show, monkeypatch):
    window = show({"azimuth_deg": 0})
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: ("night", ""))
    trigger(window, "Save settings")
    assert read_station("night.toml")[0].beam[0].name == "main"
    Path("night.toml").write_text("mine")
    trigger(window, "Save settings")
    assert Path("night.toml").read_text() == "mine"
    assert "night.toml exists" in window.health.banner.text()

    replay = Replay(Path("real.bin"), hints={"center_hz": 0.0})
    assert CaptureDialog(window, replay, "").replay() == replay
