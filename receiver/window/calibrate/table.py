"""The calibration in force, as a table."""

from PySide6.QtWidgets import QHeaderView, QTableWidget, QTableWidgetItem, QVBoxLayout, QWidget

from calibration.channel import Channel
from calibration.file import Calibration
from receiver.server.messages import ReceiverState
from receiver.window.widgets.panel import shortened
from receiver.window.widgets.theme import plain_label

_HEADINGS = ["Delay (samples)", "Phase (°)", "Gain (dB)", "Coherence", "Note"]


def _cells(channel: Channel) -> list[str]:
    if not channel.measured:
        return [channel.state, "", "", "", channel.note]
    pairs = zip(channel.values, channel.sigmas, (4, 2, 3), strict=True)
    numbers = [f"{value:.{digits}f} ± {sigma:.{digits}f}" for value, sigma, digits in pairs]
    return [*numbers, f"{channel.coherence:.3f}", channel.note]


class CalibrationView(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.summary = plain_label()
        self.summary.setWordWrap(True)
        self.summary.setMinimumWidth(1)
        self.table = QTableWidget(0, len(_HEADINGS))
        self.table.setHorizontalHeaderLabels(_HEADINGS)
        self.table.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.table.horizontalHeader().setStretchLastSection(True)
        self.table.verticalHeader().setDefaultSectionSize(20)
        column = QVBoxLayout(self)
        column.setContentsMargins(3, 2, 3, 0)
        column.setSpacing(2)
        column.addWidget(self.summary)
        column.addWidget(self.table, 1)
        self._shown: Calibration | None = None

    def follow(self, state: ReceiverState) -> None:
        calibration = state.setup.calibration if state.setup else None
        if state.calibration_outcome:
            self.summary.setText(shortened(state.calibration_outcome, 200))
        elif calibration is not None:
            self.summary.setText(
                f"Made {calibration.time_utc}, against channel {calibration.reference}."
            )
        else:
            self.summary.setText("No calibration is in force.")
        if calibration is not self._shown:
            self._shown = calibration
            channels = calibration.channels if calibration else ()
            self.table.setRowCount(len(channels))
            self.table.setVerticalHeaderLabels([str(number) for number in range(len(channels))])
            for row, channel in enumerate(channels):
                for column, text in enumerate(_cells(channel)):
                    self.table.setItem(row, column, QTableWidgetItem(text))
            self.table.horizontalHeader().resizeSections(QHeaderView.ResizeMode.ResizeToContents)
