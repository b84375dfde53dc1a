"""The Map page, on a drift that the window itself records."""

from pathlib import Path

import numpy as np
from PySide6.QtCore import Qt

from tests.hands import LEFT, show_tab

SKY = {
    "array": {"spacing_m": [2.2, 3.3], "feeds": 1},
    "site": {"latitude_deg": 44, "longitude_deg": 26, "heading_deg": 90, "elevation_deg": 90},
    "tuning": {"center_hz": 1420.4e6, "sample_rate_hz": 600e3},
}
LINE = {"kind": "line", "extended": True, "temperature_k": 60, "width_km_s": 12}


def test_the_map_grows_while_the_window_records(show, until, qtbot, monkeypatch):
    monkeypatch.setattr("receiver.window.results.sky_map._REST_S", 0)
    for name in ("plot_image", "plot_position_velocity"):
        monkeypatch.setattr(f"receiver.procedures.map.plots.{name}", lambda *_: None)
    keys = {"noise_dbfs": -40, "receiver_k": 100, "start_utc": "2026-01-15T21:30:00Z"}
    window = show(LINE, tables=SKY, jump_every_s=0.25, jump_s=120, **keys)
    page = window.pages["Map"]
    show_tab(qtbot, window.bar.pages, "Map")
    until(page.record.isEnabled)
    qtbot.mouseClick(page.record, LEFT)
    until(lambda: page.result is not None)
    first = np.isfinite(page.sky.image.image).sum()
    until(lambda: np.isfinite(page.sky.image.image).sum() > first)
    assert (page.result.files, list(Path().glob("*/*.sigmf-data"))) == ((), [])

    qtbot.keyClick(page.growing, Qt.Key.Key_Space)
    until(lambda: not page.runner.busy)
    qtbot.mouseClick(page.save, LEFT)
    until(lambda: not page.runner.busy)
    assert page.result.files[0].name == "cube.fits"
    _, _, bottom, top = page.velocities.shown.extent
    profile = np.nan_to_num(page.velocities.image.image).sum(axis=1)
    profile[:20] = profile[-20:] = 0  # which only a short first row may have seen
    assert abs(np.linspace(bottom, top, len(profile))[profile.argmax()]) < 5
