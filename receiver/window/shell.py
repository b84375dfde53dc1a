"""The frame around the pages: the top bar, the health strip, the menus and the receiver's link."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import ClassVar

from PySide6.QtCore import QObject, QSettings, Qt, Signal
from PySide6.QtGui import QAction, QCloseEvent, QKeySequence
from PySide6.QtWidgets import QMainWindow, QMenu, QMessageBox, QStackedWidget, QVBoxLayout, QWidget

from dsp.errors import InputError, RunError, explain
from dsp.notices import Notice, info
from receiver.observation.commands import Command, Record, Tune
from receiver.products.files import check_free
from receiver.replay.player import Replay
from receiver.server.messages import (
    Grade,
    Indicator,
    OpenRequest,
    Quit,
    ReceiverState,
    StartRequest,
    StopRequest,
)
from receiver.station.file import preset_names
from receiver.station.setup import load_setup
from receiver.window import files
from receiver.window.capture_dialog import CaptureDialog
from receiver.window.health import Banner, HealthStrip
from receiver.window.monitor.directions import Directions
from receiver.window.monitor.monitor import Monitor
from receiver.window.top_bar import TopBar, what_to_try
from receiver.window.widgets.panel import Readout
from receiver.window.wording import log_text

_MENUS = "&File", "&Stream", "&Beam", "&View", "&Help"
_MESSAGE_S = 15.0
_REFUSAL_S = 30.0


class Page(QWidget):
    """One job of the window. A page is listed in `main.PAGES`, and holds no logic of its own."""

    title: ClassVar[str]

    def __init__(self, shell: "Shell") -> None:
        super().__init__()
        self.shell = shell

    def follow(self, state: ReceiverState) -> None:
        """Take the receiver's state, about three times a second, whether on view or not."""

    def draw(self) -> None:
        """Called for each frame while the page is on view."""

    def remembered(self) -> dict[str, QObject]:
        """Splitters, menus of choices and switches that keep their state from run to run."""
        return {}

    def unsaved(self) -> str | None:
        """What closing the window would lose, in a sentence."""
        return None


class Shell(QMainWindow):
    updated = Signal()
    """From the monitor's thread."""
    followed = Signal()
    """A new `state` has been handed to the pages."""
    logged = Signal(str)
    noticed = Signal(object)
    """A `Notice` has come into the log."""
    ended = Signal()
    """The receiver has finished or is gone, and its last snapshots are on view."""

    def __init__(self, monitor: Monitor, settings: QSettings) -> None:
        super().__init__()
        self.monitor, self._settings = monitor, settings
        self.places = files.Places(self, settings)
        self.state: ReceiverState | None = None
        """That on view."""
        self.pages: dict[str, Page] = {}
        self.running_procedures: dict[QObject, Callable[[], None]] = {}
        """For each runner that is at work, what cancels it."""
        self.radios_lent = False
        """A procedure has the radios, so nothing may open them."""
        self.quitting = False
        """The window waits for its procedures to end."""
        self._queued = False
        self._asked: Replay | None = None
        self._capture_dialog: CaptureDialog | None = None
        self._refusal: tuple[Notice | None, float] = None, 0.0
        self._logged_s, self._hinted = 0.0, ""

        self.menus = {title[1:]: self.menuBar().addMenu(title) for title in _MENUS}
        self.hint = Readout()
        self.hint.setFixedWidth(900)
        self.hint.alignment = Qt.AlignmentFlag.AlignRight
        corner = QVBoxLayout(holder := QWidget(self))
        corner.setContentsMargins(0, 3, 10, 3)
        corner.addWidget(self.hint)
        self.menuBar().setCornerWidget(holder)
        self.bar = TopBar(
            lambda center_hz: self.command(Tune(center_hz)),
            lambda name: self.attempt(lambda: self.open_station(name)),
        )
        self.bar.start.clicked.connect(self._start_or_stop)
        self.bar.record.clicked.connect(self._toggle_recording)
        self.add_action(
            self.bar.record_menu, "F&older for recordings…", self.places.choose_recordings
        )
        self.health, self.banner, self._stack = HealthStrip(), Banner(), QStackedWidget()
        self.bar.pages.currentChanged.connect(self._turned_to)
        self.setCentralWidget(whole := QWidget())
        column = QVBoxLayout(whole)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(0)
        # The banner is below the pages, which would otherwise move as it comes and goes.
        for widget in (self.bar, self._stack, self.banner, self.health):
            column.addWidget(widget, int(widget is self._stack))
        self.resize(1360, 700)
        self.updated.connect(self.refresh, Qt.ConnectionType.QueuedConnection)

    def add_page(self, page: Page) -> None:
        self.pages[page.title] = page
        self._stack.addWidget(page)
        self.bar.pages.addTab(page.title)

    def show_page(self, title: str) -> None:
        self.bar.pages.setCurrentIndex(list(self.pages).index(title))

    def _turned_to(self, number: int) -> None:
        self._stack.setCurrentIndex(number)
        self.notify()

    def add_action(
        self, menu: QMenu | str, text: str, action: Callable[[], object], keys: str = ""
    ) -> QAction:
        """An item in a menu, such as "File". Help lists its keys, and a refusal is shown."""
        item = (self.menus[menu] if isinstance(menu, str) else menu).addAction(text)
        item.setShortcut(QKeySequence(keys))
        item.triggered.connect(lambda: self.attempt(action))
        return item

    def restore(self) -> None:
        files.restore(self, self._remembered(), self._settings)

    def _remembered(self) -> dict[str, QObject]:
        kept: dict[str, QObject] = {f"record_{k}": each for k, each in self.bar.choices.items()}
        for page in self.pages.values():
            kept |= page.remembered()
        return kept

    def command(self, command: Command) -> None:
        self._refusal = None, 0.0
        self.monitor.send(command)

    def tell(self, notice: Notice) -> None:
        """Put a notice into the log, and on the terminal."""
        self.monitor.send(notice)

    def attempt(self, action: Callable[[], object]) -> None:
        """Carry out the user's action, and show the cause in the banner if it is refused."""
        try:
            self._refusal = None, 0.0
            action()
        except (InputError, RunError, OSError) as error:
            self._refuse(explain(error))
            self.tell(explain(error))

    def _refuse(self, notice: Notice) -> None:
        self._refusal = notice, time.monotonic()
        self.banner.renew(notice)

    def confirmed(self, question: str) -> bool:
        buttons = QMessageBox.StandardButton
        title, choices = "Luneburg receiver", buttons.Yes | buttons.No
        box = QMessageBox(QMessageBox.Icon.Question, title, question, choices, self)
        box.setTextFormat(Qt.TextFormat.PlainText)
        box.setDefaultButton(buttons.No)
        answer = box.exec()
        box.deleteLater()
        return bool(answer == buttons.Yes)

    def may_end_run(self) -> bool:
        """Ask first if that would end a recording."""
        recording = self.state is not None and self.state.recording
        return not recording or self.confirmed("This ends the recording. Go on?")

    @property
    def settled(self) -> bool:
        """Whether `state` shows the effect of all that has been sent."""
        return self.state is not None and not self.monitor.pending(self.state)

    def notify(self) -> None:
        """Any thread may ask for a refresh. A window that is behind skips to the newest."""
        if not self._queued:
            self._queued = True
            self.updated.emit()

    def refresh(self) -> None:
        self._queued, monitor = False, self.monitor
        finished, state = monitor.finished, monitor.state
        if isinstance(page := self._stack.currentWidget(), Page):
            monitor.guarded(page.draw)
        if state is not None and state is not self.state:
            before, self.state = self.state, state
            if state.refusal and state.refusal != (before and before.refusal):
                self._refuse(state.refusal[0])
            self._follow(state)
        if finished:
            self.ended.emit()

    def _follow(self, state: ReceiverState) -> None:
        monitor, now_s = self.monitor, time.monotonic()
        self.setWindowTitle(f"{state.name} – Luneburg receiver")
        while monitor.log:
            when, notice = monitor.log.popleft()
            self.logged.emit(f"{when:%H:%M:%S} UTC  {log_text(notice)}")
            self.noticed.emit(notice)
            self.health.latest.setText(" ".join(log_text(notice).split()))
            self._logged_s = now_s
        if now_s > self._logged_s + _MESSAGE_S:
            self.health.latest.clear()
        if state.name != self._hinted:
            self._hinted = state.name
            self.hint.setText(what_to_try(state.name) if state.name in preset_names() else "")
        self.bar.follow(state, pending=not self.settled, lent=self.radios_lent)
        for page in self.pages.values():
            monitor.guarded(partial(page.follow, state))
        if self._asked is not None and self.settled:
            self._conclude_capture(self._asked, state)
        self.health.follow([*state.indicators, *(self._own_indicators() if state.running else ())])
        refusal = self._refusal[0] if now_s < self._refusal[1] + _REFUSAL_S else None
        self.banner.follow([refusal, monitor.fault, *state.notices])
        self.followed.emit()
        if self.quitting and not self.running_procedures:
            self.quitting = False
            monitor.send(Quit())

    def _own_indicators(self) -> Iterator[Indicator]:
        """What the window finds, and the receiver cannot know."""
        directions = self.monitor.analysis.directions
        trusted = (
            directions if isinstance(directions, Directions) and not directions.doubt else None
        )
        if trusted and trusted.unfitted and not trusted.bearings:
            # Such as under a calibration that no longer holds.
            yield Indicator(Grade.DOUBTFUL, "Signal fits no direction")
        if self.monitor.slowed:
            yield Indicator(Grade.IDLE, "Display slowed")

    def _start_or_stop(self) -> None:
        if self.state is not None and self.state.stopped:
            self.monitor.send(StartRequest())
        elif self.may_end_run():
            self.monitor.send(StopRequest())

    def _toggle_recording(self) -> None:
        ending = self.state and self.state.recording
        self.command(Record(None) if ending else self.bar.recording(self.places.new_recording()))

    def record_rows(self, *, visibilities: bool = False) -> None:
        """Begin a recording that holds no samples, in place of any other."""
        if not self.may_end_run():
            return
        usual = self.bar.recording(self.places.new_recording())
        visibilities |= usual.visibilities
        self.command(
            replace(usual, feeds=False, beams=False, spectra=True, visibilities=visibilities)
        )

    def open(self, request: OpenRequest) -> bool:
        """Observe something else. What runs now goes on if that is refused, or if the user says."""
        if self.radios_lent:
            text = "A procedure is using the radios. Wait for it, or cancel it."
            raise InputError(text, code="radios_in_use")
        if not self.may_end_run():
            return False
        self.monitor.send(request)
        self._asked = request.source if isinstance(request.source, Replay) else None
        return True

    def open_station(self, name: str | Path | None = None) -> None:
        if name := name or self.places.to_open("Open station", files.STATIONS):
            self.open(OpenRequest(Path(name).name, load_setup(name)))

    def open_capture(self, path: Path | None = None, *, ask: bool = False) -> None:
        """With `ask`, the user may first correct what the file says."""
        if path := path or self.places.to_open("Open capture", "All files (*)"):
            if ask:
                self._ask_about(Replay(path))
            else:
                self.open(OpenRequest(path.name, Replay(path)))

    def _ask_about(self, replay: Replay) -> CaptureDialog:
        if self._capture_dialog is None:
            dialog = CaptureDialog(
                self, replay, lambda it: self.open(OpenRequest(it.path.name, it))
            )
            dialog.finished.connect(lambda: setattr(self, "_capture_dialog", None))
            dialog.finished.connect(dialog.deleteLater)
            dialog.open()
            self._capture_dialog = dialog
        return self._capture_dialog

    def _conclude_capture(self, replay: Replay, state: ReceiverState) -> None:
        """The dialog opens, or stays open with what was typed, until the capture is taken."""
        self._asked = None
        if state.refused_opening is not None:
            self._refusal = None, 0.0
            self._ask_about(replay).refuse(state.refused_opening)
        elif self._capture_dialog is not None:
            self._capture_dialog.accept()

    def save(self, title: str, name: str, write: Callable[[Path], None]) -> None:
        """Ask for a file, which is no input of the run, and have it written.

        The stream goes on while the dialog is open, so `write` must read `state` for itself.
        """
        if path := self.places.to_save(title, name):
            # The dialog has asked whether to replace it, which for a station may be meant.
            inputs = self.state.inputs if self.state else ()
            kept = [each for each in inputs if not each.suffix == Path(name).suffix == ".toml"]
            check_free(path, True, kept)
            write(path)
            self.tell(info("saved", f"Saved {path}."))

    def closeEvent(self, event: QCloseEvent) -> None:
        """The window stays, and says so, until the procedures and the files are finished."""
        if self.monitor.finished:
            files.remember(self, self._remembered(), self._settings)
            event.accept()
            return
        event.ignore()
        losses = [
            "A recording is under way." if self.state and self.state.recording else None,
            "A procedure is still running." if self.running_procedures else None,
            *(page.unsaved() for page in self.pages.values()),
        ]
        if any(losses) and not self.confirmed(" ".join([*filter(None, losses), "Quit anyway?"])):
            return
        for cancel in list(self.running_procedures.values()):
            cancel()
        if self.running_procedures:
            self.quitting = True
        else:
            self.monitor.send(Quit())
