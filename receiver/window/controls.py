"""The column of controls. Each group shows what is in force, and sends what the user changes."""

import math
from collections.abc import Callable
from typing import Any, get_args

from PySide6.QtCore import QLocale, Qt
from PySide6.QtGui import QWheelEvent
from PySide6.QtWidgets import (
    QCheckBox,
    QComboBox,
    QDoubleSpinBox,
    QFormLayout,
    QGroupBox,
    QHBoxLayout,
    QPushButton,
    QSlider,
    QWidget,
)

from hardware.captures import CaptureSource
from hardware.simulator.source import Simulator
from receiver.observation.commands import MoveEmitter, Play, RemoveBeam, SetBeam, SetGain, Tune
from receiver.observation.observation import Observation
from receiver.station.beam import Beam, Method
from receiver.window.panel import plain_label
from receiver.window.runner import Runner

_SLIDER_STEPS = 1000


class Spin(QDoubleSpinBox):
    """Tells only of the user's own changes, and leaves alone what they are typing."""

    def __init__(
        self, low: float, high: float, digits: int, unit: str, changed: Callable[[float], object]
    ) -> None:
        super().__init__()
        self.setLocale(QLocale.c())
        self.setDecimals(digits)
        self.setRange(low, high)
        self.setSuffix(unit)
        self.setKeyboardTracking(False)
        self.setMinimumWidth(60)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.valueChanged.connect(lambda value: changed(value))

    def wheelEvent(self, event: QWheelEvent) -> None:
        # A stray turn of the wheel must not retune the radios, and so cost their calibration.
        if self.hasFocus():
            super().wheelEvent(event)

    def show_value(self, value: float) -> None:
        typing = self.hasFocus() and self.lineEdit().isModified()
        if not typing and round(value, self.decimals()) != self.value():
            self.blockSignals(True)
            self.setValue(value)
            self.blockSignals(False)


def _show_items(box: QComboBox, items: list[str]) -> None:
    if items != [box.itemText(n) for n in range(box.count())]:
        box.clear()
        box.addItems(items)


def _combo() -> QComboBox:
    box = QComboBox()
    box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.setMinimumContentsLength(6)
    return box


class Group(QGroupBox):
    def __init__(self, title: str, runner: Callable[[], Runner]) -> None:
        super().__init__(title)
        self._runner = runner
        self.form = QFormLayout(self)
        self.form.setContentsMargins(6, 4, 6, 6)
        self.form.setSpacing(4)

    def add_row(self, *widgets: QWidget) -> None:
        row = QHBoxLayout()
        for widget in widgets:
            row.addWidget(widget)
        self.form.addRow(row)

    @property
    def source(self) -> Any:
        observation = self._runner().observation
        return observation and observation.source


class BeamControls(Group):
    def __init__(self, runner: Callable[[], Runner], choose: Callable[..., None]) -> None:
        super().__init__("Beam", runner)
        self._choose = choose
        self.selected = ""
        self.name, self.method = _combo(), _combo()
        self.name.textActivated.connect(self.select)
        self.method.addItems(get_args(Method))
        self.method.textActivated.connect(lambda method: self.set(method=method))
        self.steer = Spin(-90, 90, 1, "°", lambda value: self.set(steer_deg=value))
        self.beam_width = Spin(0.1, 90, 1, "°", lambda value: self.set(hpbw_deg=value))
        self.add, self.remove = QPushButton("Add"), QPushButton("Remove")
        self.add.clicked.connect(self._add)
        self.remove.clicked.connect(self._remove)
        self.form.addRow("Shown", self.name)
        self.form.addRow("Steer", self.steer)
        self.form.addRow("Width", self.beam_width)
        self.form.addRow("Method", self.method)
        self.add_row(self.add, self.remove)
        self._beams: dict[str, Beam] = {}

    def select(self, name: str) -> None:
        self.selected = name
        self._choose(beam=name)

    def select_next(self) -> None:
        if self.name.count():
            self.select(self.name.itemText((self.name.currentIndex() + 1) % self.name.count()))

    def set(self, **keys: Any) -> None:
        if (name := self.selected) in self._beams:
            self._runner().command(SetBeam(name, keys))

    def _add(self) -> None:
        """A copy of the beam on view."""
        if self.selected in self._beams:
            taken = {name.casefold() for name in self._beams}
            name = next(f"beam{n}" for n in range(2, len(taken) + 3) if f"beam{n}" not in taken)
            keys = self._beams[self.selected].model_dump(exclude={"name"}, exclude_none=True)
            self._runner().command(SetBeam(name, keys))
            self.select(name)

    def _remove(self) -> None:
        self._runner().command(RemoveBeam(self.selected))

    def follow(self, observation: Observation) -> None:
        self._beams = {beam.name: beam for beam in observation.setup.station.beam}
        _show_items(self.name, list(self._beams))
        if self.selected not in self._beams:
            self.select(next(iter(self._beams)))
        beam = self._beams[self.selected]
        for box, text in ((self.name, beam.name), (self.method, beam.method)):
            if not box.view().isVisible():
                box.setCurrentText(text)
        self.steer.show_value(beam.steer_deg)
        self.beam_width.show_value(beam.hpbw_deg)
        self.remove.setEnabled(len(self._beams) > 1)


class RadioControls(Group):
    def __init__(self, runner: Callable[[], Runner]) -> None:
        super().__init__("Receiver", runner)
        self.center = Spin(0, 1e7, 6, " MHz", self._tune)
        self.gain = Spin(-200, 200, 1, " dB", self._set_gain)
        self.rate = plain_label(shrinks=True)
        self.calibrate = QPushButton("Calibrate")
        self.form.addRow("Centre", self.center)
        self.form.addRow("Gain", self.gain)
        self.form.addRow("Rate", self.rate)
        self.add_row(self.calibrate)

    def _tune(self, center_mhz: float) -> None:
        self._runner().command(Tune(round(center_mhz * 1e6, 3)))

    def _set_gain(self, gain_db: float) -> None:
        self._runner().command(SetGain(gain_db))

    def follow(self, observation: Observation) -> None:
        info = observation.source.info
        self.center.show_value(info.tuning.center_hz / 1e6)
        self.center.setSingleStep(info.tuning.sample_rate_hz / 1e7)
        self.gain.show_value(next((gain for gain in info.gain_db if gain is not None), 0.0))
        self.rate.setText(f"{info.channels} × {info.tuning.sample_rate_hz / 1e6:.6g} MS/s")


class RecordControls(Group):
    def __init__(self, runner: Callable[[], Runner]) -> None:
        super().__init__("Recording", runner)
        self.record, self.folder = QPushButton("Record"), QPushButton("Folder…")
        self.feeds = QCheckBox("Feeds too")
        self.feeds.setChecked(True)
        self.feeds.setToolTip("Only a recording of the feeds can be replayed into other beams.")
        self.add_row(self.record, self.folder)
        self.add_row(self.feeds)

    def follow(self, observation: Observation) -> None:
        recording = self._runner().recording is not None
        self.record.setText("Stop" if recording else "Record")
        self.feeds.setEnabled(not recording)


class ReplayControls(Group):
    def __init__(self, runner: Callable[[], Runner]) -> None:
        super().__init__("Replay", runner)
        self.position, self.time = QSlider(Qt.Orientation.Horizontal), plain_label(shrinks=True)
        self.position.setRange(0, _SLIDER_STEPS)
        self.position.setPageStep(_SLIDER_STEPS // 10)
        self.position.valueChanged.connect(self._seek)
        self.pause, self.loop = QPushButton("Pause"), QCheckBox("Loop")
        self.pause.clicked.connect(lambda: runner().command(Play(paused=not self.source.paused)))
        self.loop.clicked.connect(lambda on: runner().command(Play(loop=on)))
        self.speed = Spin(0.001, 1000, 3, " ×", lambda speed: runner().command(Play(speed=speed)))
        self.speed.setStepType(Spin.StepType.AdaptiveDecimalStepType)
        self.add_row(self.position)
        self.add_row(self.time)
        self.add_row(self.pause, self.loop)
        self.form.addRow("Speed", self.speed)

    def _seek(self, step: int) -> None:
        self._runner().command(Play(position_s=step / _SLIDER_STEPS * self.source.length_s))

    def follow(self, observation: Observation) -> None:
        source: CaptureSource = self.source
        if not self.position.isSliderDown():
            self.position.blockSignals(True)
            self.position.setValue(round(source.position_s / source.length_s * _SLIDER_STEPS))
            self.position.blockSignals(False)
        digits = max(2 - math.floor(math.log10(source.length_s)), 2)
        self.time.setText(f"{source.position_s:,.{digits}f} s of {source.length_s:,.{digits}f} s")
        self.pause.setText("Play" if source.paused else "Pause")
        self.loop.setChecked(source.loop)
        self.speed.show_value(source.speed or 1.0)


class SceneControls(Group):
    def __init__(self, runner: Callable[[], Runner]) -> None:
        super().__init__("Simulator", runner)
        self.emitter = _combo()
        self.azimuth = Spin(-90, 90, 1, "°", self._move)
        self.azimuth.setToolTip("Setting it holds a moving emitter there.")
        self.form.addRow("Emitter", self.emitter)
        self.form.addRow("Azimuth", self.azimuth)

    def _move(self, to_deg: float) -> None:
        number = self.emitter.currentIndex()
        self._runner().command(MoveEmitter(number, to_deg))

    def follow(self, observation: Observation) -> None:
        source: Simulator = self.source
        _show_items(self.emitter, [f"{n}: {e.kind}" for n, e in enumerate(source.emitters, 1)])
        if not self.azimuth.hasFocus():
            self.azimuth.show_value(source.azimuth_deg(self.emitter.currentIndex()))
