"""The Set up page, worked with clicks and keys. Only stand-in drivers are in reach."""

import tomllib
from pathlib import Path

import pytest
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QApplication, QFileDialog

from dsp.errors import InputError
from hardware.radios.settings import SoapySettings
from hardware.simulator.scene import Emitter
from receiver.station.beam import Beam
from receiver.station.draft import Draft
from receiver.station.file import read_station
from receiver.station.schema import keys_of
from receiver.station.tables import ArrayTable
from receiver.window.widgets.values import field_for
from tests.hands import LEFT, answer, codes, show_tab, trigger, type_into
from tests.standins.fixtures import bench, soapy_args  # noqa: F401

Key = Qt.Key


@pytest.fixture
def page(show, qtbot):
    window = show({"azimuth_deg": 8})
    show_tab(qtbot, window.bar.pages, "Set up")
    return window.pages["Set up"]


def click_table(qtbot, page, *key):
    where = page.tables.visualItemRect(page.tables.items_by_key[key]).center()
    qtbot.mouseClick(page.tables.viewport(), LEFT, pos=where)


def keys(qtbot, *presses):
    """Each goes to whatever has the focus."""
    for press in presses:
        send = qtbot.keyClicks if isinstance(press, str) else qtbot.keyClick
        send(QApplication.focusWidget(), press)


def save_as(monkeypatch, path):
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(path), ""))


def marked(page):
    return [key for key, item in page.tables.items_by_key.items() if item.text(1)]


def test_from_an_empty_station_to_radios_that_stream(page, qtbot, until, monkeypatch, request):
    radios, window = request.getfixturevalue("bench"), page.shell
    radios.plug("lime", "L1")
    radios.plug("lime", "L2", first=2)
    radios.plug("bladerf", "B1")
    qtbot.mouseClick(page.buttons["New"], LEFT)
    assert marked(page) == [("array",), ("tuning",)]
    qtbot.mouseClick(page.buttons["Check"], LEFT)
    assert (page.runner.busy, page.form.fields["spacing_m"].hasFocus()) == (False, True)
    keys(qtbot, "32 cm; 0,48", Key.Key_Tab, "2", Key.Key_Tab, "-10, 10", Key.Key_Return)
    click_table(qtbot, page, "site")
    keys(qtbot, Key.Key_Tab, "43:48:00", Key.Key_Tab, "25,9", Key.Key_Tab, "180")
    keys(qtbot, Key.Key_Tab, "45")
    click_table(qtbot, page, "tuning")
    keys(qtbot, Key.Key_Tab, "1.42 GHz", Key.Key_Tab, "500 kS/s", Key.Key_Return)

    click_table(qtbot, page, "source", 0)
    assert not page.picker.found.isVisible()
    keys(qtbot, Key.Key_Tab, "lime", Key.Key_Tab, Key.Key_Tab, Key.Key_Space)
    until(page.picker.found.count)
    keys(qtbot, Key.Key_Tab, Key.Key_Space)
    type_into(qtbot, page.form.fields["channels"], "0,1")
    assert (page.draft.wiring[1], marked(page)) == (((0, 1), (2,)), [])
    third = page.drawing.feed_points()[2]
    assert "channel 0 of source 2 (driver=lime,serial=L2)" in page.drawing.at(third)[1]
    qtbot.mouseClick(page.drawing, LEFT, pos=third.toPoint())
    assert page.form.fields["args"].text() == "driver=lime,serial=L2"

    save_as(monkeypatch, "mine.toml")
    qtbot.mouseClick(page.buttons["Save and start"], LEFT)
    until(lambda: window.state.name == "mine.toml" and window.state.running)
    assert window.observe.isVisible()
    assert tomllib.loads(Path("mine.toml").read_text()) == {
        "version": 1,
        "array": {"spacing_m": [0.32, 0.48], "feeds": 2, "span_deg": [-10, 10]},
        "site": {"latitude_deg": 43.8, "longitude_deg": 25.9, "heading_deg": 180}
        | {"elevation_deg": 45},
        "tuning": {"center_hz": 1.42e9, "sample_rate_hz": 5e5},
        "beam": [{"name": "main"}],
        "source": [
            {"kind": "soapy", "args": "driver=lime,serial=L1", "channels": [0, 1]},
            {"kind": "soapy", "args": "driver=lime,serial=L2"},
        ],
    }
    assert radios.log("network") == radios.log("B1") == []


def test_checks_findings_stand_at_their_keys_until_those_change(page, qtbot, until, request):
    args = request.getfixturevalue("soapy_args")
    draft = Draft.open("s.toml")
    for serial in ("a", "absent"):
        draft.add_source({"kind": "soapy", "args": args(serial)})
    draft.set(("beam", 0, "nulls_deg"), [20])
    page.edit(draft)
    qtbot.keyClick(page, Key.Key_F7)
    until(lambda: page.findings.rows)
    assert marked(page) == [("beam", 0), ("source", 1)]
    (notice, where), field = page.findings.rows[0][1], page.form.fields["args"]
    assert (notice.code, where) == ("radio_unreachable", [("source", 1, "args")])
    assert (field.hasFocus(), page.form.notes["args"].isVisible()) == (True, True)
    type_into(qtbot, field, "driver=standin,serial=b")
    assert (marked(page), page.form.notes["args"].isVisible()) == ([("beam", 0)], False)
    page.findings.setCurrentCell(1, 0)
    qtbot.keyClick(page.findings, Key.Key_Return)
    assert page.form.notes["nulls_deg"].isVisible()
    until(lambda: page.shell.state.running)


def test_saving_keeps_the_comments_and_loses_nothing_unasked(page, qtbot, until, monkeypatch):
    window, file = page.shell, Path("s.toml")
    file.write_text(mine := "# mine\n" + file.read_text().replace("[tuning]", "[tuning]  # 160 m"))
    show_tab(qtbot, window.bar.pages, "Observe")
    type_into(qtbot, window.observe.beam.steer, "8")
    until(lambda: window.state.setup.station.beam[0].steer_deg == 8)
    save_as(monkeypatch, "steered.toml")
    trigger(window, "Save settings")
    assert set(mine.splitlines()) < set(Path("steered.toml").read_text().splitlines())
    assert read_station("steered.toml")[0].beam[0].steer_deg == 8

    show_tab(qtbot, window.bar.pages, "Set up")
    click_table(qtbot, page, "tuning")
    keys(qtbot, Key.Key_Tab, "1,8 furlongs")
    trigger(window, "Save settings")
    until(lambda: codes(window) == ["not_a_number"])
    keys(qtbot, *[Key.Key_Backspace] * 9)
    asked = answer(monkeypatch, yes=False)
    trigger(window, "Save settings")
    assert (asked, file.read_text()) == ([], mine.replace("1000000.0", "1.8e6"))

    type_into(qtbot, page.form.fields["center_hz"], "2")
    file.write_text(mine)
    for button in ("Save", "New"):
        qtbot.mouseClick(page.buttons[button], LEFT)
    window.close()
    assert (len(asked), file.read_text()) == (3, mine)
    assert page.draft.get(("tuning", "center_hz")) == 2e6


def test_every_key_reads_back_as_shown_and_a_misspelt_one_can_be_cleared(page, qtbot):
    for name in ("bench", "kraken"):
        page.edit(draft := Draft.open(name))
        for table in [table for table in draft.tables[1:] if table.values][:8]:
            page.go_to(table.key)
            for key, field in page.form.fields.items():
                if key in table.values and hasattr(field, "textEdited"):
                    field.textEdited.emit(field.text())
                assert field.read() == table.values.get(key)
        assert not draft.changed
    size = page.shell.minimumSizeHint()
    assert (size.width() <= 1366, size.height() <= 700) == (True, True)

    text = Path("s.toml").read_text()
    page.edit(Draft("colour = 3\n" + text.replace("[tuning]", "[tuning]\nrate = 5")))
    for table, name in (((), "colour"), (("tuning",), "rate")):
        assert table in marked(page)
        click_table(qtbot, page, *table)
        assert page.form.notes[name].isVisible()
        page.form.fields[name].setFocus()
        page.form.fields[name].selectAll()
        keys(qtbot, Key.Key_Delete, Key.Key_Return)
    assert (page.draft.text, marked(page)) == (text, [])


@pytest.mark.parametrize(
    ("model", "name", "text", "value"),
    [
        (ArrayTable, "spacing_m", "[1.5, 2]", [1.5, 2]),
        (ArrayTable, "feed_angles_deg", "-12,0,12", "not_a_list"),
        (Beam, "nulls_deg", "20,30", "not_a_list"),
        (Beam, "nulls_deg", "20; 95", "out_of_range"),
        (Beam, "steer_deg", "2,5", 2.5),
        (Beam, "steer_deg", "-5, 5", [-5, 5]),
        (Beam, "ra_deg", "23:23:24", pytest.approx(350.85)),
        (Beam, "name", "12", "12"),
        (Emitter, "lsrk_km_s", "-20 km/s", -20),
        (SoapySettings, "channels", "0-2, 5", [0, 1, 2, 5]),
        (SoapySettings, "lens", "A1,A2", ["A1", "A2"]),
        (SoapySettings, "antenna", "TX/RX", "TX/RX"),
        (SoapySettings, "settings", "dithering = false", {"dithering": False}),
    ],
)
def test_a_field_reads_what_its_key_takes(qtbot, model, name, text, value):
    qtbot.addWidget(field := field_for(keys_of(model)[name], lambda value: None))
    type_into(qtbot, field, text)
    try:
        assert field.read() == value
    except InputError as refusal:
        assert (refusal.code, field.text()) == (value, text)  # noqa: PT017


def test_a_planned_layout_becomes_an_unsaved_station(page, qtbot, until):
    qtbot.mouseClick(page.buttons["Plan a build…"], LEFT)
    planner = page.planner
    type_into(qtbot, planner.fields["diameter_m"], "0.01")
    qtbot.mouseClick(planner.compare, LEFT)
    assert planner.runner.notices[-1].code == "bad_option"
    type_into(qtbot, planner.fields["diameter_m"], "0.7")
    type_into(qtbot, planner.fields["channels"], "2")
    qtbot.mouseClick(planner.compare, LEFT)
    until(planner.results.isVisible)
    assert planner.table.horizontalHeaderItem(0).text() == "one-lens"
    qtbot.mouseClick(planner.take, LEFT)
    assert (page.draft.get(("lens", "diameter_m")), page.draft.changed) == (0.7, True)
    assert len(page.draft.get(("array", "feed_angles_deg"))) == 2
