"""The menus, which also list the keyboard shortcuts."""

from collections.abc import Callable
from functools import partial

from PySide6.QtGui import QKeySequence
from PySide6.QtWidgets import QAbstractButton, QMenu

from receiver.station.file import preset_names
from receiver.window import files
from receiver.window.main import Window


def _press(button: QAbstractButton) -> None:
    if button.isVisible():
        button.click()


def add_menus(window: Window) -> None:
    def add(menu: QMenu, text: str, action: Callable[[], object], keys: str = "") -> None:
        item = menu.addAction(text)
        item.setShortcut(QKeySequence(keys))
        item.triggered.connect(lambda: window.attempt(action))

    dashboard, beam = window.dashboard, window.beam
    file = window.menuBar().addMenu("&File")
    add(file, "Open &station…", window.open_station, "Ctrl+O")
    presets = file.addMenu("Open &preset")
    for name in preset_names():
        add(presets, name, partial(window.open_station, name))
    add(file, "Open &capture…", window.open_capture, "Ctrl+Shift+O")
    add(file, "Open capture with &options…", partial(window.open_capture, ask=True))
    file.addSeparator()
    add(file, "Save settings &as a station…", window.save_station, "Ctrl+S")
    pictures, tables = file.addMenu("Export as P&NG"), file.addMenu("Export as CS&V")
    whole = partial(files.save_picture, window)
    add(pictures, "Whole window…", partial(window.save, "Export", "luneburg.png", whole), "Ctrl+E")
    for panel in dashboard.panels:
        name = panel.title.lower().replace(" ", "-")
        for menu, suffix, write in (
            (pictures, "png", files.save_picture),
            (tables, "csv", files.save_table),
        ):
            add(
                menu,
                f"{panel.title}…",
                partial(window.save, "Export", f"{name}.{suffix}", partial(write, panel)),
            )
    file.addSeparator()
    add(file, "&Quit", window.close, "Ctrl+Q")

    beams = window.menuBar().addMenu("&Beam")
    add(beams, "Steer 1° &left", partial(beam.steer.stepBy, -1), "Alt+Left")
    add(beams, "Steer 1° &right", partial(beam.steer.stepBy, 1), "Alt+Right")
    add(beams, "&Wider", partial(beam.beam_width.stepBy, 1), "Alt+Up")
    add(beams, "&Narrower", partial(beam.beam_width.stepBy, -1), "Alt+Down")
    add(beams, "Show the ne&xt beam", partial(beam.select_next, 1), "Ctrl+B")
    add(beams, "Show the &previous beam", partial(beam.select_next, -1), "Ctrl+Shift+B")
    add(beams, "&Add a beam", beam.add.click, "Ctrl+N")

    stream = window.menuBar().addMenu("&Stream")
    add(stream, "Start or stop &recording", window.recording.record.click, "Ctrl+R")
    add(stream, "&Calibrate", partial(_press, window.radio.calibrate), "Ctrl+K")
    add(stream, "&Pause or play the replay", partial(_press, window.replay.pause), "Ctrl+Space")

    view = window.menuBar().addMenu("&View")
    add(view, "&Polar or flat", dashboard.response.polar.toggle, "Ctrl+P")
    add(view, "Peak &hold", dashboard.spectrum.hold.toggle, "Ctrl+H")
    add(view, "&Divide by the present spectrum", dashboard.spectrum.reference.click, "Ctrl+D")
    add(view, "Rest frequency of the &velocity axis…", window.ask_rest_frequency)
    add(
        view,
        "&Full screen",
        lambda: window.showNormal() if window.isFullScreen() else window.showFullScreen(),
        "F11",
    )
    add(view, "&Reset the layout", dashboard.reset)
