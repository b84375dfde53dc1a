"""The window's File menu: opening, saving and exporting."""

import csv
import math
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from io import StringIO
from pathlib import Path

from PySide6.QtCore import QSettings
from PySide6.QtWidgets import (
    QComboBox,
    QDialog,
    QDialogButtonBox,
    QFileDialog,
    QFormLayout,
    QLineEdit,
    QPushButton,
    QWidget,
)

from calibration.file import Calibration, load_calibration, save_calibration
from dsp.errors import InputError
from hardware.simulator.source import Simulator
from hardware.text import write_text
from receiver.observation.observation import Observation
from receiver.observation.replay import Replay
from receiver.outputs.files import numbered_names
from receiver.station.file import preset_names, station_text
from receiver.window.panel import Panel, plain_label


def save_picture(widget: QWidget, path: Path) -> None:
    if not widget.grab().save(str(path), "PNG"):
        raise InputError(f"{path}: the picture could not be written. Choose another place.")


def save_table(panel: Panel, path: Path) -> None:
    if panel.shown is None:
        raise InputError(f"{panel.title} shows nothing yet. Wait for samples.")
    table, text = panel.table(), StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table)
    for row in zip(*table.values(), strict=True):
        writer.writerow("" if math.isnan(value) else f"{value:.12g}" for value in row)
    write_text(path, text.getvalue())


def save_station(observation: Observation, path: Path) -> None:
    """The settings in force. A calibration that no file holds is saved beside them."""
    setup = observation.setup
    tables = setup.station.to_dict()
    if isinstance(observation.source, Simulator):
        tables["source"][0]["emitter"] = [e.model_dump() for e in observation.source.emitters]
    if setup.calibration is not None and not _holds(
        tables["calibration"].get("file"), setup.calibration
    ):
        names = (
            path.with_name(f"{name}.json") for name in numbered_names(f"{path.stem}-calibration")
        )
        beside = next(name for name in names if not name.exists())
        save_calibration(setup.calibration, beside)
        tables["calibration"]["file"] = beside.name
    write_text(path, station_text(setup.with_tables(**tables).station))


def _holds(file: str | None, calibration: Calibration) -> bool:
    try:
        return file is not None and load_calibration(Path(file)) == calibration
    except InputError:
        return False


def _hint_text(value: object) -> str:
    return "" if value is None else str(value)  # a centre of 0 Hz is a value


class CaptureDialog(QDialog):
    """Asks for what a capture does not say."""

    def __init__(self, parent: QWidget, replay: Replay, cause: str) -> None:
        super().__init__(parent)
        self.setWindowTitle("Open capture")
        self._replay = replay
        self.station = QComboBox()
        self.station.setEditable(True)
        self.station.addItems(["", *preset_names()])
        self.station.setCurrentText(str(replay.station or ""))
        browse = QPushButton("Station file…")
        browse.clicked.connect(self._browse)
        why = plain_label(cause)
        why.setWordWrap(True)
        form = QFormLayout(self)
        form.addRow(why)
        form.addRow("Station or preset", self.station)
        form.addRow("", browse)
        self.fields = {key: QLineEdit(_hint_text(replay.hints.get(key))) for key in _HINTS}
        for key, (label, _) in _HINTS.items():
            self.fields[key].setPlaceholderText("as the file says")
            form.addRow(label, self.fields[key])
        buttons = QDialogButtonBox(
            QDialogButtonBox.StandardButton.Open | QDialogButtonBox.StandardButton.Cancel
        )
        buttons.accepted.connect(self.accept)
        buttons.rejected.connect(self.reject)
        form.addRow(buttons)
        self.resize(520, self.sizeHint().height())

    def _browse(self) -> None:
        if name := QFileDialog.getOpenFileName(self, "Station", "", STATIONS)[0]:
            self.station.setCurrentText(name)

    def replay(self) -> Replay:
        hints = {}
        for key, (label, read) in _HINTS.items():
            if text := self.fields[key].text().strip():
                try:
                    hints[key] = read(text)
                except ValueError:
                    raise InputError(
                        f"{label}: {text!r} is no number. Write it as 2.4e6."
                    ) from None
        return replace(
            self._replay, station=self.station.currentText().strip() or None, hints=hints
        )


STATIONS = "Station files (*.toml);;All files (*)"
_HINTS: dict[str, tuple[str, Callable[[str], object]]] = {
    "sample_rate_hz": ("Sample rate (Hz)", float),
    "center_hz": ("Centre (Hz)", float),
    "format": ("Format", str),
    "channels": ("Channels", int),
}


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
        start = str(self._folder("recordings"))
        if name := QFileDialog.getExistingDirectory(self._parent, "Folder for recordings", start):
            self._settings.setValue("recordings", name)

    def new_recording(self) -> Path:
        names = numbered_names(f"luneburg-{datetime.now(UTC):%Y%m%dT%H%M%SZ}")
        folders = (self._folder("recordings") / name for name in names)
        return next(folder for folder in folders if not folder.exists())
