"""What the window opens and saves."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from PySide6.QtGui import QImage
from PySide6.QtWidgets import QFileDialog, QLabel

from calibration.channel import Channel
from calibration.file import Calibration, save_calibration
from receiver.replay.player import Replay
from receiver.server.messages import Grade, Indicator, OpenRequest
from receiver.station.file import read_station
from receiver.station.setup import load_setup
from receiver.window.capture_dialog import CaptureDialog
from receiver.window.files import save_picture
from tests.hands import LEFT, codes, power_db, settled, signs, trigger, type_into
from tests.stations import scene, write_station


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
    until(lambda: abs(power_db(window) + 21.563) > 1 and "not_calibrated" in codes(window))
    assert "In sync" not in signs(window)
    trigger(window, "Calibrate", "Stream")
    until(lambda: window.pages["Calibrate"].table.rowCount() == 33)
    gain_db = window.session.current.observation.setup.calibration.channels[0].gain_db
    until(lambda: abs(power_db(window) + 21.563 - gain_db) < 0.05 and " s ago" in signs(window))
    assert "In force: 33 of 33" in window.pages["Calibrate"].heading.text()

    type_into(qtbot, window.observe.beam.steer, "-7")
    until(lambda: window.dashboard.response.shown.beam.steer_deg == -7 and settled(window))
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: ("saved.toml", ""))
    trigger(window, "Save settings")
    saved = load_setup("saved.toml")
    assert saved.station.beam[0].steer_deg == -7
    assert saved.calibration == window.session.current.observation.setup.calibration
    assert saved.station.scene == read_station("s.toml")[0].scene


@pytest.mark.usefixtures("observe_only")
def test_the_menu_opens_stations_and_asks_what_a_capture_does_not_say(
    show, until, qtbot, monkeypatch
):
    window = show({})
    Path("bad.toml").write_text("<b>bold</b> = 1")
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: ("bad.toml", ""))
    trigger(window, "Open station")
    until(lambda: "bad.toml: not valid TOML" in window.banner.text())
    assert window.state.running

    samples = np.full((20_000, 33), 0.1, np.complex64)
    samples[7000, 3] = np.nan
    Path("raw.cf32").write_bytes(b"\x01" * 12 + samples.tobytes())
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: ("raw.cf32", ""))
    trigger(window, "Open capture…")
    until(lambda: window.findChild(CaptureDialog))
    dialog = window.findChild(CaptureDialog)
    dialog.station.setCurrentText("s.toml")
    assert not any("--" in label.text() for label in dialog.findChildren(QLabel))
    hints = {"sample_rate_hz": "100 k", "center_hz": "7e6o", "channels": "33", "format": "cf33"}
    for key, text in (hints | {"skip_bytes": "12"}).items():
        qtbot.keyClicks(dialog.fields[key], text)
    qtbot.mouseClick(dialog.open_button, LEFT)
    assert (dialog.isVisible(), dialog.refusal.code) == (True, "not_a_number")
    type_into(qtbot, dialog.fields["center_hz"], "7 MHz")
    until(lambda: "cf33" in dialog.refusal)
    assert (dialog.isVisible(), dialog.fields["channels"].text()) == (True, "33")
    assert (window.state.name, window.state.running) == ("s.toml", True)
    type_into(qtbot, dialog.fields["format"], "cf32")
    until(lambda: "at 7.000000 MHz" in window.dashboard.spectrum.figures.text())
    until(lambda: "invalid" in signs(window))

    before = Path("raw.cf32").read_bytes()
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: ("raw.cf32", ""))
    trigger(window, "Export a picture")
    until(lambda: "is an input" in window.banner.text())
    assert Path("raw.cf32").read_bytes() == before
    trigger(window, "bench")
    until(lambda: (feeds := window.monitor.analysis.feeds) and len(feeds.level_db) == 15)


@pytest.mark.usefixtures("observe_only")
def test_every_plot_is_exported(show, until, monkeypatch):
    window = show({"azimuth_deg": 8})
    until(lambda: window.dashboard.directions.shown and window.monitor.analysis.beam_powers)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda _, title, start, kinds: (start, ""))
    for panel in window.dashboard.panels:
        trigger(window, panel.title + "…", "PNG")
        trigger(window, panel.title + "…", "CSV")
    assert [QImage(str(path)).width() > 300 for path in Path().glob("*.png")] == [True] * 8
    assert len(list(Path().glob("*.csv"))) == 8
    rows = csv.DictReader(Path("array-response.csv").read_text().splitlines())
    (row,) = [row for row in rows if row["azimuth_deg"] == "8"]
    assert float(row["predicted_db"]) == pytest.approx(-11.563, abs=1e-3)


def test_a_name_without_a_suffix_gets_one_and_replaces_nothing(show, until, monkeypatch):
    window = show({"azimuth_deg": 0})
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: ("night", ""))
    trigger(window, "Save settings")
    assert read_station("night.toml")[0].beam[0].name == "main"
    Path("night.toml").write_text("mine")
    trigger(window, "Save settings")
    assert Path("night.toml").read_text() == "mine"
    until(lambda: "night.toml exists" in window.banner.text())

    replay = Replay(
        Path("real.bin"), hints={"center_hz": 0.0, "override": True, "start_utc": "2027"}
    )
    assert CaptureDialog(window, replay, window.open).replay() == replay


def test_the_settings_of_a_replay_open_without_the_recorded_files(show, luneburg, monkeypatch):
    Path("site").mkdir()
    rows = (f"{deg},{-(deg**2) / 100},0" for deg in range(-110, 111, 2))
    Path("site/lens.csv").write_text("\n".join(["offset_deg,gain_db,phase_deg", *rows]))
    calibration = Calibration((Channel("measured", 0.0, 10.0),) * 33, 0, 0, 1e6, 200e3)
    save_calibration(calibration, Path("site/c.json"))
    lens = {"model": "measured", "diameter_m": 100, "file": "lens.csv"}
    write_station("site/s.toml", lens=lens, calibration={"file": "c.json"}, source=scene({}))
    original = load_setup("site/s.toml")
    assert luneburg("run", "site/s.toml", "--duration", 0.2, "--out", "out", "--record").code == 0
    shutil.rmtree("site")
    window = show(opening=OpenRequest("out", Replay(Path("out"))))
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: ("again.toml", ""))
    trigger(window, "Save settings")
    saved = load_setup("again.toml")
    assert saved.calibration == original.calibration
    voltages = (each.lens.patterns[0].voltage for each in (saved, original))
    np.testing.assert_allclose(*voltages, atol=1e-11)


@pytest.mark.usefixtures("observe_only")
def test_a_saved_picture_clips_no_sign(show):
    window = show({})
    long = [Indicator(Grade.GOOD, f"A reassuring sign, number {n}") for n in range(9)]
    window.health.follow([*long, Indicator(Grade.BAD, "1,234,567,890 and more lost")])
    save_picture(window, Path("a.png"))
    labels = [label for label in window.health.labels if label.isVisible()]
    assert "more lost" in labels[-1].text()
    assert all(label.width() >= label.sizeHint().width() for label in labels)
    assert labels[-1].geometry().right() < window.width() == 1360


@pytest.mark.usefixtures("observe_only")
def test_a_recording_of_a_beam_alone_shows_no_response_and_cannot_be_steered(show, until, luneburg):
    write_station("s.toml", source=scene({"azimuth_deg": 8, "level_dbfs": -10}))
    luneburg("run", "s.toml", "--duration", 0.2, "--out", "out")
    window = show(opening=OpenRequest("out", Replay(Path("out"))), wait=False)
    until(lambda: abs(power_db(window) + 21.563) < 0.05 and window.observe.replay.isVisible())
    dashboard, beam = window.dashboard, window.observe.beam
    assert (dashboard.response.shown, dashboard.left.isVisible()) == (None, False)
    assert (beam.isVisible(), beam.steer.isEnabled()) == (False, False)
