"""The page that calibrates the channels, and shows the calibration in force."""

from PySide6.QtWidgets import QHBoxLayout, QPushButton, QVBoxLayout

from receiver.observation.commands import Calibrate
from receiver.server.messages import ReceiverState
from receiver.window.calibrate.table import CalibrationView
from receiver.window.shell import Page, Shell
from receiver.window.widgets.theme import styled


class CalibratePage(Page):
    title = "Calibrate"

    def __init__(self, shell: Shell) -> None:
        super().__init__(shell)
        self.calibrate, self.view = styled(QPushButton("Calibrate"), "primary"), CalibrationView()
        self.calibrate.clicked.connect(self._calibrate)
        shell.add_action("Stream", "&Calibrate", self.calibrate.click, "Ctrl+K")
        row = QHBoxLayout()
        row.addWidget(self.calibrate)
        row.addStretch()
        column = QVBoxLayout(self)
        column.addLayout(row)
        column.addWidget(self.view, 1)

    def follow(self, state: ReceiverState) -> None:
        self.calibrate.setEnabled(state.running and state.has_noise_switch is not None)
        self.view.follow(state)

    def _calibrate(self) -> None:
        shell = self.shell
        question = (
            "This station cannot switch a noise source, so the stream will be measured as it is. "
            "Is one noise source connected to all channels now?"
        )
        if shell.state and (shell.state.has_noise_switch or shell.confirmed(question)):
            shell.command(Calibrate())
