"""The whole window: the shell with its pages, and the menus that belong to no page."""

from functools import partial
from pathlib import Path

from PySide6.QtCore import QSettings, Qt
from PySide6.QtWidgets import QDialog

from dsp.errors import InputError
from receiver.window import files
from receiver.window.calibrate.page import CalibratePage
from receiver.window.help import KeysDialog, ManualDialog
from receiver.window.monitor.monitor import Monitor
from receiver.window.observe.page import ObservePage
from receiver.window.radar import RadarPage
from receiver.window.results.page import ResultsPage
from receiver.window.results.sky_map import MapPage
from receiver.window.setup.page import SetUpPage
from receiver.window.shell import Page, Shell
from receiver.window.signals import SignalsPage

PAGES: tuple[type[Page], ...] = (
    SetUpPage,
    ObservePage,
    CalibratePage,
    ResultsPage,
    MapPage,
    SignalsPage,
    RadarPage,
)
"""In the order of their tabs."""


class Window(Shell):
    def __init__(self, monitor: Monitor, settings: QSettings) -> None:
        super().__init__(monitor, settings)
        add, menus = self.add_action, self.menus
        for action in (
            add("File", "Open &station…", self.open_station, "Ctrl+O"),
            add("File", "Open &capture…", self.open_capture, "Ctrl+Shift+O"),
        ):
            self.bar.presets.addAction(action)
        add("File", "Open capture with &options…", partial(self.open_capture, ask=True))
        add("File", "Choose a &preset", self.bar.station.showMenu, "Ctrl+L")
        menus["File"].addSeparator()
        add("File", "Save settings &as a station…", self.save_station, "Ctrl+S")
        whole = partial(self.save, "Export", "luneburg.png", partial(files.save_picture, self))
        add("File", "&Export a picture of the window…", whole, "Ctrl+E")
        add("Stream", "&Start or stop", self.bar.start.click, "F5")
        add("Stream", "Start or stop &recording", self.bar.record.click, "Ctrl+R")
        add("Stream", "&Type a frequency", self._type_frequency, "Ctrl+F")
        for number, kind in enumerate(PAGES, 1):
            add("View", kind.title, partial(self.show_page, kind.title), f"Ctrl+{number}")
        menus["View"].addSeparator()

        for kind in PAGES:
            self.add_page(kind(self))
        observe = self.pages[ObservePage.title]
        assert isinstance(observe, ObservePage)
        self.observe, self.dashboard = observe, observe.dashboard

        for menu in (menus["File"], menus["View"]):
            menu.addSeparator()
        add("File", "&Quit", self.close, "Ctrl+Q")
        add("View", "Dismiss the &messages", self.banner.dismiss, "Esc")
        add("View", "&Full screen", self._toggle_full_screen, "F11")
        add("Help", "&Manual", lambda: _show(ManualDialog(self)), "F1")
        add("Help", "&Keys", lambda: _show(KeysDialog(self, menus)), "Ctrl+/")
        self.show_page(observe.title)
        self.restore()
        observe.setFocus()

    def _type_frequency(self) -> None:
        self.bar.center.setFocus()
        self.bar.center.selectAll()

    def _toggle_full_screen(self) -> None:
        self.setWindowState(self.windowState() ^ Qt.WindowState.WindowFullScreen)

    def save_station(self) -> None:
        """On the Set up page, the station is the one that is being edited there."""
        if isinstance(page := self.pages[SetUpPage.title], SetUpPage) and page.isVisible():
            page.save()
            return

        def write(path: Path) -> None:
            # A calibration may have ended while the dialog was open.
            if (state := self.monitor.state) is None or state.setup is None:
                raise InputError("There are no settings to save yet. Open a station or a capture.")
            emitters = None if state.emitters is None else [each for each, _ in state.emitters]
            for notice in files.save_station(state.setup, emitters, state.station, path):
                self.tell(notice)

        self.save("Save station", "station.toml", write)


def _show(dialog: QDialog) -> None:
    dialog.finished.connect(dialog.deleteLater)
    dialog.show()
