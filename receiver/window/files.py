"""What the window saves: pictures, tables, stations, and its layout and folders between runs."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from PySide6.QtCore import QByteArray, QCoreApplication, QEvent, QObject, QSettings
from PySide6.QtGui import QAction
from PySide6.QtWidgets import QAbstractButton, QComboBox, QFileDialog, QSplitter, QWidget

from calibration.file import Calibration, load_calibration, save_calibration
from calibration.settings import PATH_KEYS
from calibration.survey.file import CalibratedSurvey, save_survey
from dsp.errors import InputError
from dsp.manifold.lens import MeasuredLens
from dsp.notices import Notice, warning
from hardware.simulator.scene import Emitter
from hardware.tables.text import write_text
from receiver.products.csv_log import write_table
from receiver.products.files import is_among, numbered_names
from receiver.station.draft import commented_text
from receiver.station.setup import Setup
from receiver.window.widgets.panel import Panel, Table

STATIONS = "Station files (*.toml);;All files (*)"
_DIGITS = 12


def save_picture(widget: QWidget, path: Path) -> None:
    # A label whose text has just changed has its old size until each layout above it has run.
    for _ in range(4):
        QCoreApplication.sendPostedEvents(None, QEvent.Type.LayoutRequest)
    if not widget.grab().save(str(path), "PNG"):
        raise InputError(f"{path}: the picture could not be written. Choose another place.")


def save_table(panel: Panel, path: Path) -> None:
    if panel.shown is None:
        raise InputError(f"{panel.title} shows nothing yet. Wait for samples.")
    write_table(path, panel.table(), _DIGITS)


def _beside(station: Path, kind: str, suffix: str) -> Path:
    paths = (station.with_name(n + suffix) for n in numbered_names(f"{station.stem}-{kind}"))
    return next(path for path in paths if not path.exists())


def _save_lens(setup: Setup, station: Path) -> Path:
    lens = setup.lens
    if isinstance(lens, CalibratedSurvey):
        save_survey(lens.survey, path := _beside(station, "survey", ".json"))
        return path
    assert isinstance(lens, MeasuredLens)
    voltage = np.concatenate([pattern.voltage for pattern in lens.patterns])
    offset_deg = np.concatenate([pattern.offset_deg for pattern in lens.patterns])
    table: Table = {"offset_deg": offset_deg, "real": voltage.real, "imag": voltage.imag}
    if (count := len(lens.patterns)) > 1:
        numbers = np.repeat(range(count), [len(pattern.voltage) for pattern in lens.patterns])
        table["feed" if count == setup.geometry.feeds else "channel"] = numbers
    write_table(path := _beside(station, "lens", ".csv"), table, _DIGITS)
    return path


def save_station(
    setup: Setup, emitters: list[Emitter] | None, began_from: str | None, path: Path
) -> list[Notice]:
    """Write the settings in force, and beside them whatever no file on this computer holds.

    A recording carries its lens table and calibration, and only the names of their files.
    Returns what the user should know.
    """
    if setup.formed:
        text = "The replay of one beam has no array to save. Open the station itself."
        raise InputError(text, code="formed_beam")
    tables = setup.station.to_dict()
    lens, calibration, notices = tables["lens"], tables["calibration"], []
    if emitters is not None:
        tables["source"][0]["emitter"] = [emitter.model_dump() for emitter in emitters]
    if "file" in lens and not is_among(Path(lens["file"]), setup.inputs):
        lens["file"] = _save_lens(setup, path).name
    if setup.pulse is not None and not is_among(Path(tables["radar"]["file"]), setup.inputs):
        np.save(beside := _beside(path, "pulse", ".npy"), setup.pulse)
        tables["radar"]["file"] = beside.name
    if setup.calibration is None:
        calibration.pop("file", None)
    elif not _holds(calibration.get("file"), setup.calibration):
        save_calibration(setup.calibration, beside := _beside(path, "calibration", ".json"))
        calibration["file"] = beside.name
    for key in PATH_KEYS:
        if not all(Path(name).is_absolute() and Path(name).exists() for name in calibration[key]):
            names = ", ".join(calibration.pop(key))
            text = f"{path} leaves out {key} ({names}). Add them to calibrate."
            notices.append(warning("paths_left_out", text, key))
    write_text(path, commented_text(setup.with_tables(**tables).station, began_from, path))
    return notices


def _holds(file: str | None, calibration: Calibration) -> bool:
    try:
        path = Path(file or "")
        return path.is_absolute() and load_calibration(path) == calibration
    except InputError:
        return False


class Places:
    """File dialogs that begin where the last one ended."""

    def __init__(self, parent: QWidget, settings: QSettings) -> None:
        self._parent, self._settings = parent, settings

    def _folder(self, key: str) -> Path:
        folder = Path(str(self._settings.value(key, ".")))
        return (folder if folder.is_dir() else Path()).absolute()

    def _chosen(self, name: str) -> Path | None:
        if name:
            self._settings.setValue("folder", str(Path(name).parent))
        return Path(name) if name else None

    def to_open(self, title: str, kinds: str) -> Path | None:
        start = str(self._folder("folder"))
        return self._chosen(QFileDialog.getOpenFileName(self._parent, title, start, kinds)[0])

    def run_folder(self, title: str) -> Path | None:
        start = str(self._folder("recordings"))
        name = QFileDialog.getExistingDirectory(self._parent, title, start)
        return Path(name) if name else None

    def to_save(self, title: str, name: str) -> Path | None:
        """The dialog asks before it replaces a file."""
        start, kinds = str(self._folder("folder") / name), f"*{Path(name).suffix}"
        path = self._chosen(QFileDialog.getSaveFileName(self._parent, title, start, kinds)[0])
        if path is not None and not path.suffix:
            path = path.with_suffix(Path(name).suffix)
            if path.exists():  # and the dialog did not ask about this name
                raise InputError(f"{path} exists. To replace it, choose it by its whole name.")
        return path

    def choose_recordings(self) -> None:
        if folder := self.run_folder("Folder for recordings"):
            self._settings.setValue("recordings", str(folder))

    def new_recording(self) -> Path:
        names = numbered_names(f"luneburg-{datetime.now(UTC):%Y%m%dT%H%M%SZ}")
        folders = (self._folder("recordings") / name for name in names)
        return next(folder for folder in folders if not folder.exists())


def remember(window: QWidget, widgets: dict[str, QObject], settings: QSettings) -> None:
    settings.setValue("geometry", window.saveGeometry())
    for key, widget in widgets.items():
        if isinstance(widget, QSplitter):
            settings.setValue(key, widget.saveState())
        elif isinstance(widget, QComboBox):
            settings.setValue(key, widget.currentText())
        elif isinstance(widget, QAbstractButton | QAction):
            settings.setValue(key, "on" if widget.isChecked() else "off")
    settings.sync()


def restore(window: QWidget, widgets: dict[str, QObject], settings: QSettings) -> None:
    """Whatever is missing or damaged keeps its default."""
    if isinstance(geometry := settings.value("geometry"), QByteArray):
        window.restoreGeometry(geometry)
    for key, widget in widgets.items():
        value = settings.value(key)
        if isinstance(widget, QSplitter) and isinstance(value, QByteArray):
            widget.restoreState(value)
        elif isinstance(widget, QComboBox) and isinstance(value, str):
            widget.setCurrentText(value)
        elif isinstance(widget, QAbstractButton | QAction) and value in ("on", "off"):
            widget.setChecked(value == "on")
