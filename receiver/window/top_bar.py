"""What is always at the top: Start and Stop, Record, the frequency, the presets and the pages."""

import re
from collections.abc import Callable
from pathlib import Path

from PySide6.QtCore import Qt
from PySide6.QtGui import QAction, QActionGroup, QIcon, QWheelEvent
from PySide6.QtWidgets import QHBoxLayout, QMenu, QPushButton, QTabBar, QWidget

from receiver.observation.commands import Record
from receiver.server.messages import ReceiverState
from receiver.station.file import preset_names, preset_text
from receiver.window.widgets.fields import NumberField
from receiver.window.widgets.quantities import MHZ
from receiver.window.widgets.theme import icon_path, restyle, styled

_HEIGHT = 34
_NAME_WIDTH = 150


def what_to_try(preset: str) -> str:
    """The preset's comment that begins with "Try:", or else its first line."""
    text = preset_text(preset)
    line = re.search(r"^# (Try: .*)", text, re.MULTILINE)
    return line[1] if line else text.partition("\n")[0].removeprefix("# ")


class FrequencyDial(NumberField):
    """The wheel and the arrow keys step one digit: that under the pointer, or before the cursor."""

    def __init__(self, tune: Callable[[float], object]) -> None:
        super().__init__(MHZ, 0, 1e13, tune)
        styled(self, "frequency")
        self.ensurePolished()
        self.setFixedSize(
            self.fontMetrics().horizontalAdvance("00 000.000 000 MHz") + 26, _HEIGHT + 6
        )
        self.setAlignment(Qt.AlignmentFlag.AlignRight)
        self.setAccessibleName("Centre")
        self.setToolTip(
            "The centre frequency. Type one, such as 1.42 GHz, or click and turn the wheel over a "
            "digit."
        )

    def _text(self, value: float) -> str:
        whole, fraction = f"{value / 1e6:,.6f}".replace(",", " ").split(".")
        return f"{whole}.{fraction[:3]} {fraction[3:]} MHz"

    def _step_size(self) -> float:
        if self.hasSelectedText() or not self.hasFocus():
            return self.step
        digits_after = sum(map(str.isdigit, self.text()[max(self.cursorPosition(), 1) :]))
        return 10.0**digits_after

    def wheelEvent(self, event: QWheelEvent) -> None:
        if self.hasFocus():
            half = self.fontMetrics().horizontalAdvance("0") // 2
            point = event.position().toPoint()
            point.setX(point.x() + half)
            self.setCursorPosition(self.cursorPositionAt(point))
        super().wheelEvent(event)


class TopBar(QWidget):
    def __init__(
        self, tune: Callable[[float], object], open_preset: Callable[[str], object]
    ) -> None:
        super().__init__()
        self.start, self.record = QPushButton("Stop"), QPushButton("Record")
        self.start.setToolTip("Stop releases the radios. Start goes on with the same settings.")
        self.record_menu = QMenu(self)
        self.record_feeds = self._choice("Record the &feeds, for a replay")
        self.record_beams = self._choice("Record the &beams' samples")
        self.record_spectra = self._choice("Record &spectra, for Results and Map")
        self.record_visibilities = self._choice("Record &visibilities, for Fringes", on=False)
        self._rows, rows = QActionGroup(self), self.record_menu.addMenu("&Length of a row")
        for text, seconds in (("1 s", None), ("10 s", 10.0), ("1 min", 60.0)):
            self._rows.addAction(action := rows.addAction(text))
            action.setCheckable(True)
            action.setChecked(seconds is None)
            action.setData(seconds)
        self.record_menu.addSeparator()
        more = styled(QPushButton(), "quiet")
        more.setMenu(self.record_menu)
        more.setAccessibleName("What to record, and where")
        more.setToolTip(more.accessibleName())
        self.center = FrequencyDial(tune)
        self.station, self.presets = QPushButton(), QMenu(self)
        self.station.setMenu(self.presets)
        self.station.setStyleSheet("QPushButton { text-align: left; }")
        self.station.setToolTip("Open a preset or a station.")
        for name in preset_names():
            action = self.presets.addAction(f"{name}\t{what_to_try(name).replace('&', '&&')}")
            action.triggered.connect(lambda _=False, name=name: open_preset(name))
        self.presets.addSeparator()
        self.pages = styled(QTabBar(), "pages")
        self.pages.setExpanding(False)
        self.pages.setFocusPolicy(Qt.FocusPolicy.TabFocus)

        row = QHBoxLayout(self)
        row.setContentsMargins(8, 6, 8, 6)
        row.setSpacing(0)
        for widget, width, gap in (
            (self.start, 88, 6),
            (self.record, 112, 0),
            (more, 22, 10),
            (self.center, None, 10),
            (self.station, _NAME_WIDTH, 10),
        ):
            if width:
                widget.setFixedSize(width, _HEIGHT)
            row.addWidget(widget)
            row.addSpacing(gap)
        row.addStretch()
        row.addWidget(self.pages)

    def _choice(self, text: str, on: bool = True) -> QAction:
        action = self.record_menu.addAction(text)
        action.setCheckable(True)
        action.setChecked(on)
        return action

    @property
    def choices(self) -> dict[str, QAction]:
        """What is recorded, by the fields of `Record`."""
        return {
            "feeds": self.record_feeds,
            "beams": self.record_beams,
            "spectra": self.record_spectra,
            "visibilities": self.record_visibilities,
        }

    def recording(self, folder: Path) -> Record:
        chosen = {name: action.isChecked() for name, action in self.choices.items()}
        return Record(folder, **chosen, integrate_s=self._rows.checkedAction().data())

    def follow(self, state: ReceiverState, *, pending: bool, lent: bool) -> None:
        """While a command is `pending`, the dial keeps what the user gave it."""
        name = self.fontMetrics().elidedText(
            state.name, Qt.TextElideMode.ElideMiddle, _NAME_WIDTH - 40
        )
        self.station.setText("   " + name.replace("&", "&&"))  # Qt ignores its padding
        _dress(
            self.start, *(("Start", "start", "primary") if state.stopped else ("Stop", "stop", ""))
        )
        if state.recording:
            _dress(self.record, "Recording", "recording", "alert")
        else:
            _dress(self.record, "Record", "record", "")
        self.start.setEnabled(not lent)
        self.record.setEnabled(state.running)
        for action in (*self.choices.values(), *self._rows.actions()):
            action.setEnabled(not state.recording)
        info = state.info
        self.center.setEnabled(bool(state.running and info and info.controllable))
        if not pending and state.switching and state.setup:  # or a step might be from either
            self.center.show_value(state.setup.tuning.center_hz)
        elif not pending:
            self.center.show_value(info.tuning.center_hz if info else None)
        if info is not None:
            self.center.step = info.tuning.sample_rate_hz / 10


def _dress(button: QPushButton, text: str, icon: str, role: str) -> None:
    if button.text() != text or button.icon().isNull():
        button.setText(text)
        button.setIcon(QIcon(icon_path(icon)))
        restyle(button, "role", role)
