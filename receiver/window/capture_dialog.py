"""Asks for what a capture does not say."""

from collections.abc import Callable
from dataclasses import fields, replace

from PySide6.QtWidgets import (
    QCheckBox,
    QComboBox,
    QDialog,
    QDialogButtonBox,
    QFileDialog,
    QFormLayout,
    QHBoxLayout,
    QLineEdit,
    QPushButton,
    QWidget,
)

from dsp.errors import InputError, explain
from dsp.notices import Notice
from receiver.options import CaptureOptions
from receiver.replay.player import Replay
from receiver.station.file import preset_names
from receiver.window.files import STATIONS
from receiver.window.widgets import theme
from receiver.window.widgets.fields import NumberField
from receiver.window.widgets.quantities import HZ, PLAIN, SPS
from receiver.window.wording import control_name, in_controls

_UNSAID = "as the file says"
_NUMBERS = {"sample_rate_hz": SPS, "center_hz": HZ, "channels": PLAIN, "skip_bytes": PLAIN}


class CaptureDialog(QDialog):
    """It stays open, with all that was typed, until the capture opens or the user cancels."""

    def __init__(self, parent: QWidget, replay: Replay, submit: Callable[[Replay], bool]) -> None:
        """`submit` says whether it asked the receiver. Then `accept` or `refuse` follows."""
        super().__init__(parent)
        self.setWindowTitle(f"Open {replay.path.name}")
        self._replay, self._submit = replay, submit
        self.refusal: Notice | None = None
        self.cause = theme.plain_label(wrap=True)
        self.cause.setStyleSheet(f"color: {theme.YELLOW}")
        self.cause.hide()
        self.station = QComboBox()
        self.station.setEditable(True)
        self.station.addItems(["", *preset_names()])
        self.station.setCurrentText(str(replay.station or ""))
        browse = QPushButton("File…")
        browse.setAutoDefault(False)
        browse.clicked.connect(self._browse)
        row = QHBoxLayout()
        row.addWidget(self.station, 1)
        row.addWidget(browse)
        form = QFormLayout(self)
        form.addRow(self.cause)
        form.addRow("Station", row)
        self.fields: dict[str, QLineEdit] = {}
        for each in fields(CaptureOptions):
            key, given = each.name, replay.hints.get(each.name)
            if key == "override":
                continue
            if unit := _NUMBERS.get(key):
                digits = 0 if unit is PLAIN else None
                self.fields[key] = NumberField(unit, 0, digits=digits, empty=_UNSAID, value=given)
            else:
                self.fields[key] = QLineEdit(given or "", placeholderText=_UNSAID)
            self.fields[key].setToolTip(each.metadata["option"].help)
            form.addRow(control_name(key), self.fields[key])
        self.override = QCheckBox("These fields win where the file says otherwise")
        self.override.setChecked(bool(replay.hints.get("override")))
        form.addRow("Override", self.override)
        kinds = QDialogButtonBox.StandardButton
        buttons = QDialogButtonBox(kinds.Open | kinds.Cancel)
        self.open_button = theme.styled(buttons.button(kinds.Open), "primary")
        buttons.accepted.connect(self._open)
        buttons.rejected.connect(self.reject)
        form.addRow(buttons)
        self.resize(560, self.sizeHint().height())

    def _browse(self) -> None:
        if name := QFileDialog.getOpenFileName(self, "Station", "", STATIONS)[0]:
            self.station.setCurrentText(name)

    def replay(self) -> Replay:
        """Raises InputError if a field cannot be read."""
        given = {
            key: field.read() if isinstance(field, NumberField) else field.text().strip() or None
            for key, field in self.fields.items()
        }
        hints = CaptureOptions(**given, override=self.override.isChecked()).given  # type: ignore[arg-type]
        station = self.station.currentText().strip() or None
        return replace(self._replay, station=station, hints=hints)

    def _open(self) -> None:
        try:
            self.open_button.setEnabled(not self._submit(self.replay()))
        except InputError as error:
            self.refuse(explain(error))

    def refuse(self, notice: Notice) -> None:
        self.refusal = notice
        self.cause.setText(in_controls(notice))
        self.cause.show()
        self.open_button.setEnabled(True)
        self.resize(self.width(), max(self.height(), self.heightForWidth(self.width())))
        if field := self.fields.get(notice.key or ""):
            field.setFocus()
