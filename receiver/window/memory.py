"""Remembers the window's layout and the user's choices of view from one run to the next."""

from PySide6.QtCore import QByteArray, QSettings
from PySide6.QtWidgets import QCheckBox, QComboBox, QSplitter, QWidget


def remember(window: QWidget, widgets: dict[str, QWidget], settings: QSettings) -> None:
    settings.setValue("geometry", window.saveGeometry())
    for key, widget in widgets.items():
        if isinstance(widget, QSplitter):
            settings.setValue(key, widget.saveState())
        elif isinstance(widget, QComboBox):
            settings.setValue(key, widget.currentText())
        elif isinstance(widget, QCheckBox):
            settings.setValue(key, "on" if widget.isChecked() else "off")
    settings.sync()


def restore(window: QWidget, widgets: dict[str, QWidget], settings: QSettings) -> None:
    """Whatever is missing or damaged keeps its default."""
    if isinstance(geometry := settings.value("geometry"), QByteArray):
        window.restoreGeometry(geometry)
    for key, widget in widgets.items():
        value = settings.value(key)
        if isinstance(widget, QSplitter) and isinstance(value, QByteArray):
            widget.restoreState(value)
        elif isinstance(widget, QComboBox) and isinstance(value, str):
            widget.setCurrentText(value)
        elif isinstance(widget, QCheckBox) and value in ("on", "off"):
            widget.setChecked(value == "on")
