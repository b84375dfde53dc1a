import pytest
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QLabel, QVBoxLayout, QWidget

from dsp.errors import InputError
from receiver.window.widgets import quantities as units
from receiver.window.widgets.fields import NumberField
from receiver.window.widgets.quantities import DEGREES, KHZ, MHZ, RIGHT_ASCENSION, parse
from tests.hands import type_into

CAS_A_DEG = 15 * (23 + 23 / 60 + 24 / 3600)


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("2,5", DEGREES, 2.5),
        (" −2.5° ", DEGREES, -2.5),
        ("-0:30", DEGREES, -0.5),
        ("+58°48′54″", DEGREES, 58.815),
        ("58 48 54", DEGREES, 58.815),
        ("58d48m54,0s", DEGREES, 58.815),
        ("23:23:24", RIGHT_ASCENSION, CAS_A_DEG),
        ("23h 23m 24s", RIGHT_ASCENSION, CAS_A_DEG),
        ("350d51m", RIGHT_ASCENSION, CAS_A_DEG),
        ("350.85", RIGHT_ASCENSION, CAS_A_DEG),
        ("5.5h", RIGHT_ASCENSION, 82.5),
        ("5 GHz", MHZ, 5e9),
        ("5.8g", MHZ, 5.8e9),
        ("1420,405", MHZ, 1420.405e6),
        ("1 420.405 752 MHz", MHZ, 1420.405752e6),
        ("1,420,405,752 Hz", MHZ, 1420405752),
        ("0,125", MHZ, 125e3),
        ("1e9", KHZ, 1e12),
        ("2,5E4 hz", KHZ, 25e3),
        ("2.4 MS/s", units.SPS, 2.4e6),
        ("2 min", units.SECONDS, 120),
        ("32cm", units.METRES, 0.32),
    ],
)
def test_numbers_are_read_as_people_type_them(text, unit, value):
    assert parse(text, unit) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        *(
            (text, MHZ)
            for text in ("", "nan", "1e999", "1,420", "1.2.3", "1 2", "5 dB", "1e", "1:30")
        ),
        *((text, DEGREES) for text in ("10:60", "1:2:3:4", "5h30m", "1:2.5:3", "--5", "2,5,1")),
    ],
)
def test_nothing_is_read_in_part(text, unit):
    with pytest.raises(InputError):
        parse(text, unit)


def test_a_field_refuses_in_place_and_applies_nothing(qtbot):
    applied, form = [], QWidget()
    field = NumberField(DEGREES, -90, 90, applied.append, digits=2, value=3)
    QVBoxLayout(form).addWidget(field)
    qtbot.addWidget(form)
    form.show()

    def reasons():
        return [label.text() for label in form.findChildren(QLabel) if label.isVisible()]

    type_into(qtbot, field, "999")
    field.show_value(4)
    qtbot.keyClick(field, Qt.Key.Key_Up)
    assert (applied, field.text(), field.refusal.code) == ([], "999", "out_of_range")
    assert reasons() == ["999° is out of range. Give −90° to 90°."]
    with pytest.raises(InputError):
        field.read()
    qtbot.keyClick(field, Qt.Key.Key_Escape)
    assert (field.text(), reasons()) == ("4.00°", [])
    type_into(qtbot, field, "89,5")
    qtbot.keyClick(field, Qt.Key.Key_Up)
    assert applied == [89.5, 90]
