"""The main window: it joins a runner to the panels, the controls and the menus."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

from PySide6.QtCore import QSettings, Qt, QTimer
from PySide6.QtGui import QCloseEvent
from PySide6.QtWidgets import QHBoxLayout, QMainWindow, QMessageBox, QVBoxLayout, QWidget

from dsp.errors import InputError
from hardware.simulator.source import Simulator
from receiver.monitor.monitor import Choices
from receiver.observation.commands import Calibrate, Record
from receiver.observation.controller import Report
from receiver.observation.replay import Replay
from receiver.observation.status import NewTroubles
from receiver.station.setup import load_setup
from receiver.window import controls, files
from receiver.window.board import Board
from receiver.window.health import HealthStrip
from receiver.window.memory import remember, restore
from receiver.window.runner import Opening, Runner, capture_opening, station_opening

_FRAME_MS = 33
_SLOW_TICKS = 5
_CONTROLS_WIDTH = 236
_MESSAGE_MS = 15_000


class Window(QMainWindow):
    def __init__(self, opening: Opening, settings: QSettings, report: Report) -> None:
        super().__init__()
        self._settings, self._report = settings, report
        self._messages: deque[str] = deque(maxlen=200)
        self._choices, self._news = Choices(), NewTroubles()
        self._asked: Replay | None = None
        self._ticks, self._closing = 0, False
        self._first_frame_s: float | None = None
        self.frames_per_s = 0.0
        self.places = files.Places(self, settings)
        self.runner = Runner(opening, self._choices, self._tell)

        def runner() -> Runner:
            return self.runner

        self.beam = controls.BeamControls(runner, self._choose)
        self.radio, self.recording = controls.RadioControls(runner), controls.RecordControls(runner)
        self.replay, self.scene = controls.ReplayControls(runner), controls.SceneControls(runner)
        self.radio.calibrate.clicked.connect(self._calibrate)
        self.recording.record.clicked.connect(self._toggle_recording)
        self.recording.folder.clicked.connect(self.places.choose_recordings)
        self.board = Board(self._choose, self.beam.steer.setValue, self._clear_peak)
        self.health = HealthStrip()
        self._lay_out()
        self.resize(1360, 700)
        restore(self, self._remembered(), settings)
        self._timer = QTimer(self)
        self._timer.setTimerType(Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(self._tick)
        self._timer.start(_FRAME_MS)
        self.refresh()

    def _lay_out(self) -> None:
        side = QWidget()
        side.setFixedWidth(_CONTROLS_WIDTH)
        groups = QVBoxLayout(side)
        groups.setContentsMargins(4, 0, 0, 0)
        for group in (self.beam, self.radio, self.replay, self.scene, self.recording):
            groups.addWidget(group)
        groups.addStretch()
        row = QHBoxLayout()
        row.addWidget(side)
        row.addWidget(self.board, 1)
        self.setCentralWidget(whole := QWidget())
        column = QVBoxLayout(whole)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(3)
        column.addWidget(self.health)
        column.addLayout(row, 1)
        # Below the controls, which would otherwise move under the pointer as it comes and goes.
        column.addWidget(self.health.banner)
        self.statusBar().setSizeGripEnabled(False)
        self.board.setFocus()

    def _remembered(self) -> dict[str, QWidget]:
        board = self.board
        return {
            "columns": board,
            "left": board.left,
            "right": board.right,
            "polar": board.response.polar,
            "method": board.directions.method,
            "average": board.spectrum.average,
            "bins": board.spectrum.bins,
            "span": board.power.span,
            "record_feeds": self.recording.feeds,
        }

    def _tell(self, text: str) -> None:
        """Any thread may call this."""
        self._messages.append(f"{datetime.now(UTC):%H:%M:%S} UTC  {text}")
        self._report(text)

    def _choose(self, **changes: Any) -> None:
        self._choices = replace(self._choices, **changes)
        if self.runner.monitor is not None:
            self.runner.monitor.choose(self._choices)

    def _clear_peak(self) -> None:
        if self.runner.monitor is not None:
            self.runner.monitor.clear_peak()

    def _tick(self) -> None:
        self._ticks += 1
        if (monitor := self.runner.monitor) is not None:
            if monitor.choices != self._choices:
                monitor.choose(self._choices)
            self.board.follow(monitor)
        if self.board.frames and not self.runner.finished:
            self._first_frame_s = self._first_frame_s or time.monotonic()
            self.frames_per_s = (self.board.frames - 1) / max(
                time.monotonic() - self._first_frame_s, 1e-3
            )
        if self._ticks % _SLOW_TICKS == 0:
            self.refresh()
        if self._closing and self.runner.finished:
            self.close()

    def catch_up(self) -> None:
        """Show the last snapshots of a run that has ended."""
        if self.runner.monitor is not None:
            self.board.follow(self.runner.monitor)
        self.refresh()

    def refresh(self) -> None:
        """Bring the controls, the signs and the log up to date."""
        runner, observation = self.runner, self.runner.observation
        self.setWindowTitle(f"{runner.opening.name} – Luneburg receiver")
        if observation is not None:
            for trouble in self._news.of(observation.status.troubles):
                self._tell(f"warning: {trouble}")
        while self._messages:
            message = self._messages.popleft()
            self.board.log.appendPlainText(message)
            self.statusBar().showMessage(message, _MESSAGE_MS)
        source = observation and observation.source
        for group, present in (
            (self.beam, True),
            (self.recording, True),
            (self.radio, bool(observation and observation.radio)),
            (self.replay, bool(observation and observation.player)),
            (self.scene, isinstance(source, Simulator) and bool(source.emitters)),
        ):
            group.setVisible(present)
            group.setEnabled(observation is not None and not runner.finished)
            # While a command is under way, a control keeps what the user gave it.
            if present and observation is not None and not runner.busy:
                group.follow(observation)
        if observation is not None:
            self.board.calibration.follow(observation)
        self.health.follow(runner)
        if self._asked is not None and (observation is not None or runner.finished):
            replay, self._asked = self._asked, None
            if isinstance(runner.error, InputError):
                self._ask_about(replay, str(runner.error))

    def attempt(self, action: Callable[[], object]) -> None:
        """Carry out a menu's action, and show the cause if it is refused."""
        try:
            self.runner.forget_refusal()
            action()
        except (InputError, OSError) as error:
            self.runner.refuse(error)
        self.refresh()

    def _confirmed(self, question: str) -> bool:
        return (
            QMessageBox.question(self, "Luneburg receiver", question)
            == QMessageBox.StandardButton.Yes
        )

    def open(self, opening: Opening) -> bool:
        if self.runner.recording is not None and not self._confirmed(
            "This ends the recording. Go on?"
        ):
            return False
        self.runner.stop()
        self.runner = Runner(opening, self._choices, self._tell, after=self.runner)
        self.board.clear()
        return True

    def open_station(self, name: str | Path | None = None) -> None:
        if name := name or self.places.to_open("Open station", files.STATIONS):
            setup = load_setup(name)  # a file with a mistake must not end what is running
            self.open(station_opening(Path(name).name, setup))

    def open_capture(self, replay: Replay | None = None) -> None:
        if replay is None and (path := self.places.to_open("Open capture", "All files (*)")):
            replay = Replay(path)
        if replay is not None and self.open(capture_opening(replay)):
            self._asked = replay

    def _ask_about(self, replay: Replay, cause: str) -> None:
        dialog = files.CaptureDialog(self, replay, cause)
        dialog.accepted.connect(lambda: self.attempt(lambda: self.open_capture(dialog.replay())))
        dialog.finished.connect(dialog.deleteLater)
        dialog.open()

    def save(self, title: str, name: str, write: Callable[[Path], None]) -> None:
        if path := self.places.to_save(title, name):
            write(path)
            self._tell(f"Saved {path}.")

    def save_station(self) -> None:
        if self.runner.observation is None:
            raise InputError("There are no settings to save yet. Open a station or a capture.")
        self.save(
            "Save station", "station.toml", partial(files.save_station, self.runner.observation)
        )

    def _toggle_recording(self) -> None:
        folder = None if self.runner.recording else self.places.new_recording()
        self.runner.command(Record(folder, self.recording.feeds.isChecked()))

    def _calibrate(self) -> None:
        observation = self.runner.observation
        question = (
            "This station cannot switch a noise source, so the stream will be measured as it is. "
            "Is one noise source connected to all channels now?"
        )
        radio = observation and observation.radio
        if radio and (radio.has_noise_switch or self._confirmed(question)):
            self.runner.command(Calibrate())
            self.board.tabs.setCurrentWidget(self.board.calibration)

    def closeEvent(self, event: QCloseEvent) -> None:
        """The window stays, and says so, until the files are finished."""
        self._closing = True
        self.runner.stop()
        if not self.runner.finished:
            event.ignore()
            return
        self._timer.stop()
        remember(self, self._remembered(), self._settings)
        event.accept()
