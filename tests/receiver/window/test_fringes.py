"""The tab of the fringes."""

import re
from pathlib import Path

import numpy as np
import pytest

from receiver.products.options import ProductOptions
from receiver.server.messages import OpenRequest
from receiver.station.setup import load_setup
from tests.hands import LEFT, show_tab, type_into
from tests.sun import sun_station


def test_the_fringes_are_shown_fitted_and_started_again(show, until, qtbot, monkeypatch):
    for name in ("plot_spectrum", "plot_waterfall", "plot_drift"):
        monkeypatch.setattr(f"receiver.procedures.reduce.plots.{name}", lambda *_: None)
    sun_station(1, errors={}, jump_every_s=0.05, jump_s=20)
    products = ProductOptions(Path("r"), iq=False, integrate_s=0.05, bins=32, visibilities=True)
    window = show(
        opening=OpenRequest("s", load_setup("s.toml"), 0.6), products=products, wait=False
    )
    tabs, panel = window.dashboard.tabs, window.dashboard.fringes
    until(lambda: window.state and window.state.stopped and tabs.isTabVisible(tabs.indexOf(panel)))
    tabs.setCurrentWidget(panel)
    until(lambda: panel.shown and panel.shown.rows == 12)
    for curve, values in zip(panel.curves, panel.shown.values.T, strict=True):
        assert np.corrcoef(curve.getData()[1], values.real)[0, 1] > 0.999
    turns = np.angle(np.sum(panel.shown.values[1:] * panel.shown.values[:-1].conj(), axis=0)) / (
        2 * np.pi
    )
    wavelengths = np.array([2.2, 5.5, 3.3]) / 0.2111
    assert turns == pytest.approx(-wavelengths * 2 * np.pi * 20 / 86_400, rel=0.1)

    page = window.pages["Results"]
    show_tab(qtbot, window.bar.pages, "Results")
    assert window.pages["Map"].runs.item(0).text() == page.fields["folder"].value() == "r"
    type_into(qtbot, page.fields["target"], "sun")
    qtbot.mouseClick(page.reduce, LEFT)
    until(lambda: not page.runner.busy)
    assert np.isfinite(page.waterfall.image.image).any(axis=1).tolist() == [True] * 12
    qtbot.mouseClick(page.as_fringes, LEFT)
    lengths_m = np.array(re.findall(r"(\S+) ±", page.fringes.figures.text()), float)
    assert (page.fringes.isVisible(), lengths_m) == (True, pytest.approx([2.2, 5.5, 3.3], abs=0.1))

    show_tab(qtbot, window.bar.pages, "Observe")
    qtbot.mouseClick(window.bar.start, LEFT)
    until(lambda: panel.shown is None and panel.start.isEnabled())
    qtbot.mouseClick(panel.start, LEFT)
    until(lambda: panel.shown)
    assert {path.suffix for path in Path().glob("luneburg-*/*")} == {".uvh5", ".fits", ".csv"}
