"""Runs Qt around the window, and takes it down in order."""

import gc
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from PySide6.QtCore import QEvent, QEventLoop, QSettings, QTimer, qInstallMessageHandler
from PySide6.QtWidgets import QApplication

from receiver.observation.controller import Report
from receiver.window.files import save_picture
from receiver.window.main import Window
from receiver.window.menus import add_menus
from receiver.window.runner import Opening, Runner
from receiver.window.theme import apply_theme


@dataclass(frozen=True)
class Viewed:
    runner: Runner
    """That of the command line's own opening."""
    frames_per_s: float
    faults: list[str]


@contextmanager
def open_window(opening: Opening, report: Report, settings: QSettings) -> Iterator[Window]:
    """A shown window. On the way out, its files are finished and its widgets deleted."""
    if (application := QApplication.instance()) is None:
        application = QApplication(["luneburg"])
        qInstallMessageHandler(_qt_message)
    assert isinstance(application, QApplication)
    apply_theme(application)
    window = Window(opening, settings, report)
    add_menus(window)
    # Any thread may start a collection, and Qt's objects must die in this one.
    gc.disable()
    collector = QTimer(window)
    collector.timeout.connect(_collect)
    collector.start(1000)
    try:
        window.show()
        yield window
    finally:
        window.runner.stop()
        window.runner.join()
        window.close()
        # Widgets that are left to the interpreter's exit can crash it.
        window.deleteLater()
        application.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        gc.collect()
        gc.enable()


def _qt_message(_kind: object, _context: object, text: str) -> None:
    # Off the screen, Qt remarks on this at every change of layout.
    if "propagateSizeHints" not in text:
        print(text, file=sys.stderr)


def _collect() -> None:
    """The young objects each time, and all of them about once in two minutes."""
    _, middle, old = gc.get_count()
    gc.collect(2 if old > 10 else 1 if middle > 10 else 0)


def view(
    opening: Opening,
    report: Report,
    interrupted: Callable[[], bool],
    *,
    screenshot: Path | None,
    close_at_end: bool,
    remembered: bool,
) -> Viewed:
    """Show `opening` until the window is closed, or until it fails to open."""
    with ExitStack() as stack:
        settings = QSettings(
            QSettings.Format.IniFormat, QSettings.Scope.UserScope, "luneburg", "window"
        )
        if not remembered:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            settings = QSettings(f"{folder}/window.ini", QSettings.Format.IniFormat)
        window = stack.enter_context(open_window(opening, report, settings))
        first, loop, timer = window.runner, QEventLoop(), QTimer(window)

        def watch() -> None:
            ended = (
                window.runner is first
                and first.finished
                and (close_at_end or first.observation is None)
            )
            if ended or interrupted() or not window.isVisible():
                loop.quit()

        timer.timeout.connect(watch)
        timer.start(50)
        loop.exec()
        timer.stop()
        window.runner.stop()
        window.runner.join()
        if screenshot is not None and first.observation is not None:
            window.catch_up()
            save_picture(window, screenshot)
        return Viewed(first, window.frames_per_s, window.runner.faults)
