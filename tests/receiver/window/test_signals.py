"""The Signals page, on the preset `signals`."""

import pytest

from receiver.server.messages import OpenRequest
from receiver.station.setup import load_setup
from tests.hands import LEFT, show_tab


def test_the_page_lists_a_busy_band_and_a_click_steers_focuses_and_tunes(show, until, qtbot):
    site = {"latitude_deg": 52, "longitude_deg": 10, "heading_deg": 90, "elevation_deg": 0}
    window = show(opening=OpenRequest("signals", load_setup("signals").with_tables(site=site)))
    page, observation = window.pages["Signals"], window.session.current.observation
    show_tab(qtbot, window.bar.pages, "Signals")
    until(lambda: len([row for row in page.rows if not row["withheld"]]) >= 7)
    found = sorted(row["azimuth_deg"] for row in page.rows if not row["withheld"])
    assert found == pytest.approx([-15, -9, -4, 3, 7, 12, 17], abs=0.1)
    at = next(at for at, row in enumerate(page.rows) if row["distance_m"])
    assert [page.table.item(at, column).text() for column in (1, 4)] == ["5800.3300", "107.0°"]

    middle = page.table.visualItemRect(page.table.item(at, 1)).center()
    qtbot.mouseClick(page.table.viewport(), LEFT, pos=middle)
    until(lambda: observation.setup.station.beam[0].distance_m)
    (beam,) = observation.setup.station.beam
    assert (beam.steer_deg, beam.distance_m) == pytest.approx((17, 6), abs=0.05)
    assert (beam.frequency_hz, beam.bandwidth_hz) == pytest.approx((5800.33e6, 5e3), abs=20)

    page.band.setCurrentIndex(1)
    until(lambda: [round(row["azimuth_deg"]) for row in page.rows] == [17])
    show_tab(qtbot, window.bar.pages, "Observe")
    until(lambda: window.session.current.sampler._signals._bearings is None)
