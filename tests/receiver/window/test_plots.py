"""Zoom, ranges, integration and kelvin, worked with the pointer and the keys."""

import numpy as np
import pytest
from PySide6.QtCore import QPoint, QPointF, Qt
from PySide6.QtGui import QWheelEvent
from PySide6.QtWidgets import QApplication

from tests.hands import LEFT, pixel, settled, type_into

pytestmark = pytest.mark.usefixtures("observe_only")


def turn_wheel(panel, at, steps):
    viewport, still = panel.canvas.viewport(), Qt.KeyboardModifier.NoModifier
    places = QPointF(at), QPointF(viewport.mapToGlobal(at)), QPoint(), QPoint(0, 120 * steps)
    event = QWheelEvent(
        *places, Qt.MouseButton.NoButton, still, Qt.ScrollPhase.NoScrollPhase, False
    )
    QApplication.sendEvent(viewport, event)


def test_every_plot_is_zoomed_and_given_a_range_that_the_stream_leaves_alone(show, until, qtbot):
    window = show({"azimuth_deg": 8}, tables={"beam": [{"steer_deg": [0, 8]}]})
    dashboard = window.dashboard
    for panel in dashboard.panels:
        if dashboard.tabs.indexOf(panel) >= 0:
            dashboard.tabs.setCurrentWidget(panel)
        until(lambda panel=panel: panel.shown is not None)
        whole, automatic = panel.plot.viewRange()[0], panel.levels.range
        turn_wheel(panel, pixel(panel, *np.mean(panel.plot.viewRange(), axis=1)), 2)
        zoomed = np.ptp(panel.plot.viewRange()[0])
        assert zoomed < 0.8 * np.ptp(whole), panel.title
        qtbot.keyClick(panel.canvas, Qt.Key.Key_Plus)
        qtbot.mouseClick(panel.levels.button, LEFT)
        type_into(qtbot, panel.levels.top, "-150")
        type_into(qtbot, panel.levels.bottom, "-170")
        panel.redraw()
        assert np.ptp(panel.plot.viewRange()[0]) == pytest.approx(zoomed / 2), panel.title
        shown = panel.scale.levels() if panel is dashboard.feeds else panel.plot.viewRange()[1]
        assert list(shown) == [-170, -150], panel.title
        qtbot.keyClick(panel.canvas, Qt.Key.Key_Home)
        assert panel.plot.viewRange()[0] == pytest.approx(whole), panel.title
        assert panel.levels.range[1] > automatic[0], panel.title
        qtbot.mouseClick(panel.levels.button, LEFT)

    panel = dashboard.response
    turn_wheel(panel, pixel(panel, -97, -40) - QPoint(15, 0), 2)
    assert (panel.levels.button.text(), np.ptp(panel.levels.range) < 70) == ("Set range", True)
    assert window.state.setup.station.beam[0].steer_deg == 0


def test_two_loads_show_a_line_in_kelvin_and_large(show, until, qtbot):
    line = {"kind": "line", "temperature_k": 60, "width_km_s": 10, "extended": True}
    tables = {
        "array": {"spacing_m": [0.5, 1.0], "feeds": 1},
        "tuning": {"center_hz": 1420.405752e6, "sample_rate_hz": 400e3},
    }
    window = show(line, tables=tables, receiver_k=100, sky_k=10, noise_dbfs=-40)
    controls, load, panel = (
        window.observe.spectrum,
        window.observe.scene.load,
        window.dashboard.spectrum,
    )
    qtbot.mouseClick(controls.heading, LEFT)
    qtbot.keyClick(controls.bins, Qt.Key.Key_Up)
    qtbot.keyClick(panel.average, Qt.Key.Key_End)
    type_into(qtbot, controls.duration, "500 ms")

    def cover(text):
        type_into(qtbot, load, text)
        until(lambda: settled(window))
        since_s = window.monitor.analysis.view.stream_s
        until(lambda: panel.shown and panel.shown.time_s > since_s + 0.1)

    for text, button, code in (
        ("290", controls.hot, "load_missing"),
        ("77", controls.cold, "loads_in_force"),
    ):
        cover(text)
        qtbot.mouseClick(button, LEFT)
        until(lambda code=code: controls.loads.code == code)
    cover("none")
    since_s = panel.shown.time_s
    qtbot.mouseClick(panel.restart, LEFT)
    until(lambda: 0.8 < panel.shown.integrated_s <= panel.shown.time_s - since_s)
    antenna_k = panel.table()["antenna_k"]
    assert antenna_k[124:133].mean() == pytest.approx(69, abs=9)
    assert antenna_k[:64].mean() == pytest.approx(10, abs=4)
    # Noise decides which bin is the highest, within the line's half width of 24 kHz.
    peak_mhz = float(panel.figures.text().split(" K at ")[1].split()[0])
    assert peak_mhz == pytest.approx(1420.405752, abs=0.024)
    assert 60 / np.ptp(panel.levels.range) * panel.plot.vb.height() > 50
