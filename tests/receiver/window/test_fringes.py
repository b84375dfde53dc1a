"""The tab of the fringes."""

from pathlib import Path

import numpy as np
import pytest

from receiver.products.options import ProductOptions
from receiver.server.messages import OpenRequest
from receiver.station.setup import load_setup
from tests.sun import sun_station


@pytest.mark.usefixtures("observe_only")
def test_the_fringes_of_the_lit_feeds_have_their_baselines_periods(show, until):
    sun_station(3, errors={}, paced=True, jump_every_s=0.05, jump_s=20)
    products = ProductOptions(Path("r"), iq=False, integrate_s=0.05, bins=32, visibilities=True)
    window = show(
        opening=OpenRequest("s.toml", load_setup("s.toml")), products=products, wait=False
    )
    tabs, panel = window.dashboard.tabs, window.dashboard.fringes
    until(lambda: window.monitor.state and window.monitor.state.fringes)
    until(lambda: tabs.isTabVisible(tabs.indexOf(panel)))
    tabs.setCurrentWidget(panel)
    until(lambda: panel.shown and panel.shown.rows >= 8)
    for curve, values in zip(panel.curves, panel.shown.values.T, strict=True):
        assert np.corrcoef(curve.getData()[1], values.real)[0, 1] > 0.999
    turns = np.angle(np.sum(panel.shown.values[1:] * panel.shown.values[:-1].conj(), axis=0)) / (
        2 * np.pi
    )
    wavelengths = np.array([2.2, 5.5, 3.3]) / 0.2111
    assert turns == pytest.approx(-wavelengths * 2 * np.pi * 20 / 86_400, rel=0.1)
