"""The main window: it joins the monitor to the panels, the controls and the menus."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from PySide6.QtCore import QSettings, Qt, Signal
from PySide6.QtGui import QCloseEvent
from PySide6.QtWidgets import (
    QFrame,
    QHBoxLayout,
    QInputDialog,
    QMainWindow,
    QMessageBox,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)

from dsp.errors import InputError, explain
from dsp.notices import Notice, info
from receiver.observation.commands import Calibrate, Command, Record
from receiver.products.files import check_free
from receiver.replay.player import Replay
from receiver.server.messages import Grade, Indicator, OpenRequest, Quit, ReceiverState
from receiver.station.setup import load_setup
from receiver.window import files
from receiver.window.capture_dialog import CaptureDialog
from receiver.window.health import HealthStrip
from receiver.window.monitor.monitor import Monitor
from receiver.window.observe import controls
from receiver.window.observe.beam_controls import BeamControls
from receiver.window.observe.dashboard import Dashboard
from receiver.window.wording import log_text

_CONTROLS_WIDTH = 246
_MESSAGE_MS = 15_000
_REFUSAL_S = 30.0


class Window(QMainWindow):
    updated = Signal()
    """From the monitor's thread."""
    ended = Signal()
    """The receiver has finished or is gone, and its last snapshots are on view."""

    def __init__(self, monitor: Monitor, settings: QSettings) -> None:
        super().__init__()
        self.monitor, self._settings = monitor, settings
        self.state: ReceiverState | None = None
        """That on view."""
        self._analysis, self._queued = monitor.analysis, False
        self._asked: Replay | None = None
        self._refusal: tuple[Notice | None, float] = None, 0.0
        self._first_frame_s: float | None = None
        self.places = files.Places(self, settings)

        self.beam = BeamControls(self.command, self._choose, lambda: monitor.analysis)
        self.radio, self.recording = controls.RadioControls(self.command), controls.RecordControls()
        self.replay = controls.ReplayControls(self.command)
        self.scene = controls.SceneControls(self.command)
        self._groups = self.beam, self.radio, self.replay, self.scene, self.recording
        self.radio.calibrate.clicked.connect(self._calibrate)
        self.recording.record.clicked.connect(self._toggle_recording)
        self.recording.folder.clicked.connect(self.places.choose_recordings)
        self.dashboard = Dashboard(self._choose, self.beam.drag_to, self.beam.select)
        self.health = HealthStrip()
        self._lay_out()
        self.resize(1360, 700)
        files.restore(self, self._remembered(), settings)
        self.updated.connect(self.refresh, Qt.ConnectionType.QueuedConnection)

    def _lay_out(self) -> None:
        groups = QVBoxLayout(inside := QWidget())
        groups.setContentsMargins(4, 0, 0, 0)
        groups.setSpacing(2)
        for group in self._groups:
            groups.addWidget(group)
            group.hide()
        groups.addStretch()
        self.side = QScrollArea()
        self.side.setWidget(inside)
        self.side.setWidgetResizable(True)
        self.side.setFixedWidth(_CONTROLS_WIDTH)
        self.side.setFrameShape(QFrame.Shape.NoFrame)
        self.side.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        row = QHBoxLayout()
        row.addWidget(self.side)
        row.addWidget(self.dashboard, 1)
        self.setCentralWidget(whole := QWidget())
        column = QVBoxLayout(whole)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(3)
        column.addWidget(self.health)
        column.addLayout(row, 1)
        # Below the controls, which would otherwise move under the pointer as it comes and goes.
        column.addWidget(self.health.banner)
        self.statusBar().setSizeGripEnabled(False)
        self.dashboard.setFocus()

    def _remembered(self) -> dict[str, QWidget]:
        dashboard = self.dashboard
        return {
            "columns": dashboard,
            "left": dashboard.left,
            "right": dashboard.right,
            "polar": dashboard.response.polar,
            "method": dashboard.directions.method,
            "average": dashboard.spectrum.average,
            "bins": dashboard.spectrum.bins,
            "span": dashboard.power.span,
            "record_feeds": self.recording.feeds,
        }

    def _choose(self, **changes: Any) -> None:
        self.monitor.choose(replace(self.monitor.choices, **changes))

    def command(self, command: Command) -> None:
        self._refusal = None, 0.0
        self.monitor.send(command)

    def notify(self) -> None:
        """Any thread may ask for a refresh. A window that is behind skips to the newest."""
        if not self._queued:
            self._queued = True
            self.updated.emit()

    def refresh(self) -> None:
        self._queued, monitor, dashboard = False, self.monitor, self.dashboard
        finished, state = monitor.finished, monitor.state
        if monitor.analysis is not self._analysis:
            self._analysis = monitor.analysis
            dashboard.clear()
        monitor.guarded(lambda: dashboard.follow(self._analysis))
        if dashboard.frames and state and state.running:
            self._first_frame_s = self._first_frame_s or time.monotonic()
            elapsed_s = max(time.monotonic() - self._first_frame_s, 1e-3)
            monitor.frames_per_s = (dashboard.frames - 1) / elapsed_s
        if state is not None and state is not self.state:
            self.state = state
            self._follow(state)
        if finished:
            self.ended.emit()

    def _follow(self, state: ReceiverState) -> None:
        """Bring the controls, the health strip and the log up to date."""
        monitor, pending = self.monitor, self.monitor.pending(state)
        self.setWindowTitle(f"{state.name} – Luneburg receiver")
        while monitor.log:
            when, notice = monitor.log.popleft()
            line = f"{when:%H:%M:%S} UTC  {log_text(notice)}"
            self.dashboard.log.appendPlainText(line)
            self.statusBar().showMessage(line, _MESSAGE_MS)
        for group in self._groups:
            group.setVisible(group.suits(state))
            group.setEnabled(state.running)
            # While a command is under way, a control keeps what the user gave it.
            if group.suits(state) and state.setup is not None and not pending:
                group.follow(state)
        self.dashboard.calibration.follow(state)
        refusal = self._refusal[0] if time.monotonic() < self._refusal[1] + _REFUSAL_S else None
        slowed = [Indicator(Grade.IDLE, "Display slowed")] * (monitor.slowed and state.running)
        self.health.follow([*state.indicators, *slowed], [refusal, monitor.fault, *state.notices])
        if self._asked is not None and not pending and (state.setup or state.refused_opening):
            replay, self._asked = self._asked, None
            if state.refused_opening:
                self._ask_about(replay, state.refused_opening)

    def attempt(self, action: Callable[[], object]) -> None:
        """Carry out a menu's action, and show the cause if it is refused."""
        try:
            self._refusal = None, 0.0
            action()
        except (InputError, OSError) as error:
            self._refusal = explain(error), time.monotonic()
            self.monitor.send(explain(error))

    def _confirmed(self, question: str) -> bool:
        answer = QMessageBox.question(self, "Luneburg receiver", question)
        return answer == QMessageBox.StandardButton.Yes

    def open(self, opening: OpenRequest) -> None:
        recording = self.state is not None and self.state.recording
        if not recording or self._confirmed("This ends the recording. Go on?"):
            self.monitor.send(opening)
            self._asked = opening.source if isinstance(opening.source, Replay) else None

    def open_station(self, name: str | Path | None = None) -> None:
        if name := name or self.places.to_open("Open station", files.STATIONS):
            # It is read here, since a file with a mistake must not end what is running.
            self.open(OpenRequest(Path(name).name, load_setup(name)))

    def open_capture(self, *, ask: bool = False) -> None:
        if path := self.places.to_open("Open capture", "All files (*)"):
            if ask:
                self._ask_about(Replay(path), path.name)
            else:
                self.open(OpenRequest(path.name, Replay(path)))

    def _ask_about(self, replay: Replay, cause: str) -> None:
        dialog = CaptureDialog(self, replay, cause)

        def open_it() -> None:
            self.open(OpenRequest(replay.path.name, dialog.replay()))

        dialog.accepted.connect(lambda: self.attempt(open_it))
        dialog.finished.connect(dialog.deleteLater)
        dialog.open()

    def ask_rest_frequency(self) -> None:
        spectrum, question = self.dashboard.spectrum, "The rest frequency of the line, in MHz"
        rest_mhz, given = QInputDialog.getDouble(
            self, "Velocity axis", question, spectrum.rest_hz / 1e6, 1e-3, 1e7, 6
        )
        if given:
            spectrum.rest_hz = rest_mhz * 1e6

    def save(self, title: str, name: str, write: Callable[[Path], None]) -> None:
        if path := self.places.to_save(title, name):
            # The dialog has asked whether to replace it, which for a station may be meant.
            inputs = self.state.inputs if self.state else ()
            kept = [each for each in inputs if not each.suffix == Path(name).suffix == ".toml"]
            check_free(path, True, kept)
            self.dashboard.follow(self._analysis, hidden_too=True)
            write(path)
            self.monitor.send(info("saved", f"Saved {path}."))

    def save_station(self) -> None:
        if self.state is None or (setup := self.state.setup) is None:
            raise InputError("There are no settings to save yet. Open a station or a capture.")
        placed = self.state.emitters

        def write(path: Path) -> None:
            emitters = None if placed is None else [emitter for emitter, _ in placed]
            for notice in files.save_station(setup, emitters, path):
                self.monitor.send(notice)

        self.save("Save station", "station.toml", write)

    def _toggle_recording(self) -> None:
        folder = None if self.state and self.state.recording else self.places.new_recording()
        self.command(Record(folder, self.recording.feeds.isChecked()))

    def _calibrate(self) -> None:
        question = (
            "This station cannot switch a noise source, so the stream will be measured as it is. "
            "Is one noise source connected to all channels now?"
        )
        if self.state and (self.state.has_noise_switch or self._confirmed(question)):
            self.command(Calibrate())
            self.dashboard.tabs.setCurrentWidget(self.dashboard.calibration)

    def closeEvent(self, event: QCloseEvent) -> None:
        """The window stays, and says so, until the files are finished."""
        if self.monitor.finished:
            files.remember(self, self._remembered(), self._settings)
            event.accept()
        else:
            self.monitor.send(Quit())
            event.ignore()
