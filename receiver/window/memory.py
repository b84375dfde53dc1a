"""Remembers the window's layout and the user's choices of view from one run to the next."""

from typing import TYPE_CHECKING

from PySide6.QtCore import QByteArray, QSettings
from PySide6.QtWidgets import QCheckBox, QComboBox, QSplitter, QWidget

if TYPE_CHECKING:
    from receiver.window.main import Window


def _remembered(window: "Window") -> dict[str, QWidget]:
    board = window.board
    return {
        "columns": board,
        "left": board.left,
        "right": board.right,
        "polar": board.response.polar,
        "method": board.directions.method,
        "average": board.spectrum.average,
        "bins": board.spectrum.bins,
        "span": board.power.span,
        "record_feeds": window.recording.feeds,
    }


def remember(window: "Window", settings: QSettings) -> None:
    settings.setValue("geometry", window.saveGeometry())
    for key, widget in _remembered(window).items():
        if isinstance(widget, QSplitter):
            settings.setValue(key, widget.saveState())
        elif isinstance(widget, QComboBox):
            settings.setValue(key, widget.currentText())
        elif isinstance(widget, QCheckBox):
            settings.setValue(key, "on" if widget.isChecked() else "off")
    settings.sync()


def restore(window: "Window", settings: QSettings) -> None:
    """Whatever is missing or damaged keeps its default."""
    if isinstance(geometry := settings.value("geometry"), QByteArray):
        window.restoreGeometry(geometry)
    for key, widget in _remembered(window).items():
        value = settings.value(key)
        if isinstance(widget, QSplitter) and isinstance(value, QByteArray):
            widget.restoreState(value)
        elif isinstance(widget, QComboBox) and isinstance(value, str):
            widget.setCurrentText(value)
        elif isinstance(widget, QCheckBox) and value in ("on", "off"):
            widget.setChecked(value == "on")
