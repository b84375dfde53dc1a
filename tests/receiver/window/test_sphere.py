import numpy as np
import pytest
from PySide6.QtCore import Qt

from tests.dsp.scenes import tilted_vector, towards

TABLES = {
    "array": {
        "spacing_m": [0.32, 0.48],
        "feed_angles_deg": [-10, 0, 10, 0],
        "feed_tilts_deg": [0, 0, 0, 12],
    },
    "lens": {"model": "aperture", "diameter_m": 0.3},
    "site": {"latitude_deg": 44, "longitude_deg": 26, "heading_deg": 180, "elevation_deg": 30},
    "tuning": {"center_hz": 4e9, "sample_rate_hz": 2e5},
    "beam": [{"method": "adaptive", "hpbw_deg": 16, "steer_deg": 5, "tilt_deg": 8}],
}


def test_the_sphere_is_drawn_only_when_asked_for_and_follows_the_beam(show, until, qtbot):
    window = show(tables=TABLES)
    dashboard, panel = window.dashboard, window.dashboard.sphere
    assert window.monitor.analysis.sphere is None
    qtbot.mouseClick(dashboard.show_sphere, Qt.MouseButton.LeftButton)
    until(lambda: panel.shown is not None and panel.isVisible())

    def peak_deg():
        level_db = panel.shown.level_db
        row, column = np.unravel_index(level_db.argmax(), level_db.shape)
        return (column + 0.5) / 3 - 180, (row + 0.5) / 3 - 90

    assert peak_deg() == pytest.approx((5, 8), abs=2.5)
    waves = tilted_vector(
        towards([5.0, 0.17], [8.0, -4.17]), window.monitor.analysis.view.setup.geometry, 0.3, 4e9
    )
    expected_db = 20 * np.log10(abs(waves[1] @ waves[0].conj()) / np.linalg.norm(waves[0]) ** 2)
    assert panel.shown.level_db[257, 540] == pytest.approx(expected_db, abs=1)
    assert np.nanmin(panel.shown.horizon[1]) == pytest.approx(-30)

    window.observe.beam.set(steer_deg=-8, tilt_deg=0)
    until(lambda: peak_deg()[0] < -5)
    qtbot.mouseClick(panel.back, Qt.MouseButton.LeftButton)
    assert dashboard.response.isVisible()
    assert not window.monitor.choices.sphere
