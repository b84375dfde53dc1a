"""The window's process: runs Qt around the window, and takes it down in order.

The command line starts it as a `hardware.runtime.child.Child`.
"""

import gc
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from PySide6.QtCore import QEvent, QSettings, QTimer, qInstallMessageHandler
from PySide6.QtWidgets import QApplication

from dsp.errors import InputError
from hardware.runtime.child import yield_to_parent
from hardware.runtime.link import Link
from receiver.observation.sources import SCHEDULER_VARIABLE
from receiver.window.files import save_picture
from receiver.window.main import Window
from receiver.window.monitor.monitor import Monitor
from receiver.window.widgets.theme import apply_theme

# Beside a busy process the window still gets a sixth of a core, and so stays usable.
_NICENESS = 7
_PROCEDURE_PATIENCE_S = 4.0


@contextmanager
def open_window(link: Link, settings: QSettings) -> Iterator[Window]:
    """A shown window. On the way out, its link is closed and its widgets are deleted."""
    if (application := QApplication.instance()) is None:
        application = QApplication(["luneburg"])
        qInstallMessageHandler(_qt_message)
    assert isinstance(application, QApplication)
    apply_theme(application)
    window = Window(monitor := Monitor(link), settings)
    # Any thread may start a collection, and Qt's objects must die in this one.
    gc.disable()
    collector = QTimer(window)
    collector.timeout.connect(_collect)
    collector.start(1000)
    try:
        window.show()
        monitor.start(window.notify)
        yield window
    finally:
        _end_procedures(window)
        monitor.close()
        window.close()
        # Widgets that are left to the interpreter's exit can crash it.
        window.deleteLater()
        application.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        gc.collect()
        gc.enable()


def _end_procedures(window: Window) -> None:
    """Cancel those that still run, and give them time to switch a noise source off."""
    for cancel in list(window.running_procedures.values()):
        cancel()
    for thread in threading.enumerate():
        if thread.name == "procedure":
            thread.join(_PROCEDURE_PATIENCE_S)


def _qt_message(_kind: object, _context: object, text: str) -> None:
    # Off the screen, Qt remarks on this at every change of layout.
    if "propagateSizeHints" not in text:
        print(text, file=sys.stderr)


def _collect() -> None:
    """The young objects each time, and all of them about once in two minutes."""
    _, middle, old = gc.get_count()
    gc.collect(2 if old > 10 else 1 if middle > 10 else 0)


def main(link: Link, screenshot: Path | None, remember: bool, scheduler: str | None) -> int:
    """`remember` keeps the layout from one run to the next."""
    if scheduler is not None:
        os.environ[SCHEDULER_VARIABLE] = scheduler
    # These would otherwise be loaded during the first frames, in competition with the stream.
    import scipy.fft
    import scipy.special  # noqa: F401

    gc.freeze()
    with ExitStack() as stack:
        ini = QSettings.Format.IniFormat
        settings = QSettings(ini, QSettings.Scope.UserScope, "luneburg", "window")
        if not remember:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            settings = QSettings(f"{folder}/window.ini", ini)
        window = stack.enter_context(open_window(link, settings))
        yield_to_parent(_NICENESS)
        window.ended.connect(lambda: QApplication.exit())  # which also ends any dialog
        QApplication.exec()
        if window.state is None or not window.state.ended:  # the link was broken
            return 1
        if screenshot and window.state.opened:
            try:
                save_picture(window, screenshot)
            except InputError:
                return 1
    return 0
