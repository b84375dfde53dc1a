"""Asks for what a capture does not say."""

from collections.abc import Callable
from dataclasses import replace

from PySide6.QtWidgets import (
    QCheckBox,
    QComboBox,
    QDialog,
    QDialogButtonBox,
    QFileDialog,
    QFormLayout,
    QLineEdit,
    QPushButton,
    QWidget,
)

from dsp.errors import InputError
from receiver.replay.player import Replay
from receiver.station.file import preset_names
from receiver.window.files import STATIONS
from receiver.window.widgets.panel import plain_label
from receiver.window.wording import in_controls

_HINTS: dict[str, tuple[str, Callable[[str], object]]] = {
    "sample_rate_hz": ("Sample rate (Hz)", float),
    "center_hz": ("Centre (Hz)", float),
    "format": ("Format", str),
    "channels": ("Channels", int),
    "start_utc": ("Start (UTC)", str),
    "skip_bytes": ("Skip bytes", int),
}


def _hint_text(value: object) -> str:
    return "" if value is None else str(value)  # a centre of 0 Hz is a value


class CaptureDialog(QDialog):
    def __init__(self, parent: QWidget, replay: Replay, cause: str) -> None:
        super().__init__(parent)
        self.setWindowTitle("Open capture")
        self._replay = replay
        self.station = QComboBox()
        self.station.setEditable(True)
        self.station.addItems(["", *preset_names()])
        self.station.setCurrentText(str(replay.station or ""))
        browse = QPushButton("Station file…")
        browse.clicked.connect(self._browse)
        why = plain_label(in_controls(cause))
        why.setWordWrap(True)
        form = QFormLayout(self)
        form.addRow(why)
        form.addRow("Station or preset", self.station)
        form.addRow("", browse)
        self.fields = {key: QLineEdit(_hint_text(replay.hints.get(key))) for key in _HINTS}
        for key, (label, _) in _HINTS.items():
            self.fields[key].setPlaceholderText("as the file says")
            form.addRow(label, self.fields[key])
        self.override = QCheckBox("These fields win where the file says otherwise")
        self.override.setChecked(bool(replay.hints.get("override")))
        form.addRow("Override", self.override)
        buttons = QDialogButtonBox(
            QDialogButtonBox.StandardButton.Open | QDialogButtonBox.StandardButton.Cancel
        )
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        form.addRow(buttons)
        self.resize(520, self.sizeHint().height())

    def _browse(self) -> None:
        if name := QFileDialog.getOpenFileName(self, "Station", "", STATIONS)[0]:
            self.station.setCurrentText(name)

    def replay(self) -> Replay:
        hints: dict[str, object] = {"override": True} if self.override.isChecked() else {}
        for key, (label, read) in _HINTS.items():
            if text := self.fields[key].text().strip():
                try:
                    hints[key] = read(text)
                except ValueError:
                    remedy = "Write it as 2.4e6" if read is float else "Give a whole one"
                    raise InputError(f"{label}: {text!r} is no number. {remedy}.") from None
        return replace(
            self._replay, station=self.station.currentText().strip() or None, hints=hints
        )
