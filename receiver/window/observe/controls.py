"""The column of controls. Each group shows what is in force, and sends what the user changes."""

import math
from collections.abc import Callable

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QCheckBox, QFormLayout, QGroupBox, QHBoxLayout, QPushButton, QWidget

from hardware.source import Playback
from receiver.observation.commands import Command, MoveEmitter, Play, SetGain, Tune
from receiver.server.messages import ReceiverState
from receiver.window.widgets.fields import Choice, Slider, Spin
from receiver.window.widgets.panel import Readout

Send = Callable[[Command], None]

_SLIDER_STEPS = 1000


class Group(QGroupBox):
    def __init__(self, title: str) -> None:
        super().__init__(title)
        self.form = QFormLayout(self)
        self.form.setContentsMargins(6, 3, 6, 4)
        self.form.setSpacing(3)

    def add_row(self, *widgets: QWidget) -> None:
        row = QHBoxLayout()
        for widget in widgets:
            row.addWidget(widget)
        self.form.addRow(row)

    def suits(self, state: ReceiverState) -> bool:
        """Whether the source has anything for these controls to set."""
        return True

    def follow(self, state: ReceiverState) -> None:
        raise NotImplementedError


class RadioControls(Group):
    def __init__(self, send: Send) -> None:
        super().__init__("Receiver")
        self.center = Spin(0, 1e7, 6, " MHz", lambda mhz: send(Tune(round(mhz * 1e6, 3))))
        self.gain = Spin(-200, 200, 1, " dB", lambda gain_db: send(SetGain(gain_db)))
        self.rate = Readout()
        self.calibrate = QPushButton("Calibrate")
        self.form.addRow("Centre", self.center)
        self.form.addRow("Gain", self.gain)
        self.add_row(self.rate, self.calibrate)

    def suits(self, state: ReceiverState) -> bool:
        return state.has_noise_switch is not None

    def follow(self, state: ReceiverState) -> None:
        info = state.info
        assert info is not None
        self.center.show_value(info.tuning.center_hz / 1e6, info.tuning.sample_rate_hz / 1e7)
        self.gain.show_value(next((gain for gain in info.gain_db if gain is not None), 0.0))
        self.rate.setText(f"{info.channels} × {info.tuning.sample_rate_hz / 1e6:.4g} MS/s")


class RecordControls(Group):
    def __init__(self) -> None:
        super().__init__("Recording")
        self.record, self.folder = QPushButton("Record"), QPushButton("Folder…")
        self.feeds = QCheckBox("Feeds too")
        self.feeds.setChecked(True)
        self.feeds.setToolTip("Only a recording of the feeds can be replayed into other beams.")
        self.add_row(self.record, self.folder)
        self.add_row(self.feeds)

    def follow(self, state: ReceiverState) -> None:
        self.record.setText("Stop" if state.recording else "Record")
        self.feeds.setEnabled(not state.recording)


class ReplayControls(Group):
    def __init__(self, send: Send) -> None:
        super().__init__("Replay")
        self._send, self._player = send, Playback(0, 1, False, False, 1)
        self.position, self.time = Slider(Qt.Orientation.Horizontal), Readout()
        self.position.setRange(0, _SLIDER_STEPS)
        self.position.setPageStep(_SLIDER_STEPS // 10)
        self.position.valueChanged.connect(self._seek)
        self.pause, self.loop = QPushButton("Pause"), QCheckBox("Loop")
        self.pause.clicked.connect(lambda: send(Play(paused=not self._player.paused)))
        self.loop.clicked.connect(lambda on: send(Play(loop=on)))
        self.speed = Spin(0.001, 1000, 3, " ×", lambda speed: send(Play(speed=speed)))
        self.speed.setStepType(Spin.StepType.AdaptiveDecimalStepType)
        self.add_row(self.position)
        self.add_row(self.time)
        self.add_row(self.pause, self.loop)
        self.form.addRow("Speed", self.speed)

    def _seek(self, step: int) -> None:
        self._send(Play(position_s=step / _SLIDER_STEPS * self._player.length_s))

    def suits(self, state: ReceiverState) -> bool:
        return state.player is not None

    def follow(self, state: ReceiverState) -> None:
        assert state.player is not None
        self._player = player = state.player
        self.position.show_value(round(player.position_s / player.length_s * _SLIDER_STEPS))
        digits = max(2 - math.floor(math.log10(player.length_s)), 2)
        self.time.setText(f"{player.position_s:,.{digits}f} s of {player.length_s:,.{digits}f} s")
        self.pause.setText("Play" if player.paused else "Pause")
        self.loop.setChecked(player.loop)
        self.speed.show_value(player.speed)


class SceneControls(Group):
    def __init__(self, send: Send) -> None:
        super().__init__("Simulator")
        self.emitter = Choice(lambda _: None)
        self.azimuth = Spin(
            -90, 90, 1, "°", lambda to_deg: send(MoveEmitter(self.emitter.currentIndex(), to_deg))
        )
        self.azimuth.setToolTip("Setting it holds a moving emitter there.")
        self.form.addRow("Emitter", self.emitter)
        self.form.addRow("Azimuth", self.azimuth)

    def suits(self, state: ReceiverState) -> bool:
        return bool(state.emitters)

    def follow(self, state: ReceiverState) -> None:
        assert state.emitters
        self.emitter.show_items([f"{n}: {e.kind}" for n, (e, _) in enumerate(state.emitters, 1)])
        self.azimuth.show_value(state.emitters[self.emitter.currentIndex()][1])
