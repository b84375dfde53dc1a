"""The page of radio location."""

import pytest

from tests.echoes import CHIRP, TABLES
from tests.hands import show_tab


def test_the_page_shows_a_target_in_both_plots_and_in_the_table(show, until, qtbot):
    tables = {key: table for key, table in TABLES.items() if table}
    target = {"range_m": 9000, "velocity_m_s": -1.5, "azimuth_deg": 6, "level_dbfs": -90}
    radar = CHIRP | {"pulses": 128, "period_s": 500e-6, "max_range_m": 20e3}
    window = show(
        tables=tables | {"radar": radar},
        target=[target],
        transmitter={"level_dbfs": -70},
        wait=False,
    )
    page = window.pages["Radar"]
    show_tab(qtbot, window.bar.pages, "Radar")
    until(lambda: page.table.rowCount() and page.range_speed.shown.detections)
    cells = [page.table.item(0, column).text().replace("−", "-").split()[0] for column in range(4)]
    assert [*map(float, cells)] == pytest.approx([1, 9000, -1.5, 6], rel=0.03)
    assert page.range_speed.rings.data[["x", "y"]][0].tolist() == pytest.approx((9000, -1.5), 0.03)
    assert page.plan.dots.data[["x", "y"]][0].tolist() == pytest.approx((941, 8951), 0.03)
    picture = page.range_speed.shown.picture
    column = picture.level_db[: len(picture.level_db) // 2 - 2].max(axis=0).argmax()
    assert (column + 0.5) / picture.level_db.shape[1] * 20e3 == pytest.approx(9000, abs=400)
    assert not page.preset.isVisible()
