"""The Results page, on what the window itself has recorded and on runs of the command line."""

from pathlib import Path

import numpy as np
import pytest
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QFileDialog

from tests.hands import LEFT, answer, codes, pixel, show_tab, trigger, type_into
from tests.receiver.procedures.reduce.runs import CYCLES, write
from tests.stations import scene, write_station

SKY = {
    "array": {"spacing_m": [2.2, 3.3], "feeds": 1},
    "site": {"latitude_deg": 44, "longitude_deg": 26, "heading_deg": 180, "elevation_deg": 46},
    "tuning": {"center_hz": 1420.3e6, "sample_rate_hz": 600e3},
}
KELVIN = {"start_utc": "2026-01-15T21:30:00Z", "noise_dbfs": -40, "receiver_k": 100}
LINE = {"kind": "line", "extended": True, "temperature_k": 60, "lsrk_km_s": 15, "width_km_s": 12}


def figure(page, name):
    return float(page.figures.values[name].split()[0])


def test_what_the_window_records_reduces_to_kelvin(show, until, qtbot):
    window = show(LINE, tables=SKY, **KELVIN)
    page, observation = window.pages["Results"], window.session.current.observation
    show_tab(qtbot, window.bar.pages, "Results")
    for load_k in (None, 290, 77):
        observation.source.cover(load_k)
        for recording, samples in ((True, 30_000), (False, 400_000)):
            enough = observation.status.samples + samples
            until(lambda enough=enough: observation.status.samples > enough)
            qtbot.mouseClick(window.bar.record, LEFT)
            until(lambda recording=recording: window.state.recording == recording)
    for place, name in enumerate(("folder", "hot", "cold"), 1):
        page.menus[name].actions()[place].trigger()
    type_into(qtbot, page.fields["hot_k"], "290 K")
    qtbot.mouseClick(page.reduce, LEFT)
    until(lambda: not page.runner.busy)
    assert figure(page, "Line peak") == pytest.approx(60, abs=5)
    assert figure(page, "Velocity") == pytest.approx(15, abs=0.5)
    assert figure(page, "System") == pytest.approx(100, abs=4)
    assert [n.key for n in page.runner.notices if n.code == "load_assumed"] == ["cold_k"]
    km_s, kelvin = page.spectrum.curve.getData()
    assert np.nanmean(kelvin[abs(km_s - 15) < 1.5]) == pytest.approx(59, abs=7)
    left, right = page.waterfall.plot.vb.extent
    rows = page.waterfall.image.image
    at_km_s = np.linspace(left, right, rows.shape[1])
    assert np.nanmean(rows[:, abs(at_km_s - 15) < 1.5]) == pytest.approx(59, abs=7)


def test_a_folder_is_opened_and_nothing_is_replaced_unasked(
    luneburg, show, until, qtbot, monkeypatch
):
    station = write_station("sky.toml", source=scene(LINE, **KELVIN), **SKY)
    run = "--duration", 0.3, "--integrate", 0.05, "--bins", 128, "--no-iq"
    assert luneburg("run", station, *run, "--out", "on").code == 0
    Path("on/reduced").mkdir()
    (earlier := Path("on/reduced/main.spectrum.csv")).write_text("mine")
    window = show({})
    page = window.pages["Results"]
    qtbot.keyClick(window, Qt.Key.Key_F8)
    until(lambda: codes(window) == ["missing_option"])
    assert page.fields["folder"].hasFocus()

    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: "on")
    asked = answer(monkeypatch, yes=False)
    trigger(window, "Open a run")
    until(lambda: asked)
    assert (page.result, earlier.read_text()) == (None, "mine")
    answer(monkeypatch, yes=True)
    qtbot.keyClick(window, Qt.Key.Key_F8)
    until(lambda: page.result)
    assert figure(page, "Line peak") == pytest.approx(60, abs=6)
    qtbot.mouseClick(page.as_text, LEFT)
    assert (page.report.isVisible(), page.drift.isVisible()) == (True, False)

    type_into(qtbot, page.fields["off"], "nowhere")
    qtbot.mouseClick(page.reduce, LEFT)
    until(lambda: not page.runner.busy)
    assert (page.runner.notices[-1].code, page.spectrum.isVisible()) == ("no_folder", False)


def test_each_step_of_a_drift_is_drawn(show, until, qtbot, monkeypatch):
    for name in ("plot_spectrum", "plot_waterfall", "plot_drift", "plot_strip"):
        monkeypatch.setattr(f"receiver.procedures.reduce.plots.{name}", lambda *_: None)
    peaks = np.array([0.1, 0.1, 0.6, 0.6, 0.3, 0.3])
    write("drift", 1 + peaks[:, None] * np.exp(-((CYCLES / 0.04) ** 2)), rows=6, row_s=600)
    window = show({}, wait=False)
    page = window.pages["Results"]
    show_tab(qtbot, window.bar.pages, "Results")
    type_into(qtbot, page.fields["folder"], "drift")
    type_into(qtbot, page.fields["every_s"], "20 min")
    qtbot.mouseClick(page.reduce, LEFT)
    until(lambda: page.result)

    def peak():
        return np.nanmax(page.spectrum.curve.getData()[1])

    assert np.nanmax(page.waterfall.image.image, axis=1) == pytest.approx([10, 60, 30], abs=3)
    assert peak() == pytest.approx(100 * peaks.mean(), abs=3)
    qtbot.keyClick(page.spectrum.step, Qt.Key.Key_End)
    assert (peak(), page.waterfall.mark.value()) == (pytest.approx(30, abs=3), 50)
    qtbot.wait(10)
    qtbot.mouseClick(page.waterfall.canvas.viewport(), LEFT, pos=pixel(page.waterfall, 0, 25))
    assert (peak(), page.spectrum.step.value()) == (pytest.approx(60, abs=3), 2)
