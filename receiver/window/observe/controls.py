"""The column of controls. Each group shows what is in force, and sends what the user changes."""

import math
from collections.abc import Callable
from functools import partial

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QCheckBox, QPushButton

from dsp.notices import Level, Notice
from dsp.sky.coordinates import HYDROGEN_HZ
from hardware.source import Playback
from receiver.observation.commands import Command, CoverFeeds, MoveEmitter, Play, SetGain, Switch
from receiver.options import USUAL_SWITCH_S
from receiver.server.messages import ReceiverState
from receiver.window.monitor.spectrum import LoadRequest
from receiver.window.widgets import theme
from receiver.window.widgets.fields import Choice, NumberField, Slider
from receiver.window.widgets.panel import Readout, chooser
from receiver.window.widgets.quantities import DECIBELS, DEGREES, KELVIN, KHZ, MHZ, SECONDS, TIMES
from receiver.window.widgets.section import Section

Send = Callable[[Command], None]

_SLIDER_STEPS = 1000
_STATUS_WIDTH = 220


class Group(Section):
    def suits(self, state: ReceiverState) -> bool:
        """Whether the source has anything for these controls to set."""
        return True

    def follow(self, state: ReceiverState) -> None:
        """Called only while there is a source that it suits."""


class RadioControls(Group):
    def __init__(self, send: Send) -> None:
        super().__init__("Receiver")
        self.gain = NumberField(DECIBELS, -200, 200, lambda db: send(SetGain(db)), digits=1)
        self.rate = Readout(colour=theme.TEXT)
        self.add_row("Gain", self.gain)
        self.add_row("Channels", self.rate)
        self._send = send
        self.throw = NumberField(KHZ, -1e11, 1e11, self._switch, step=1e4, empty="off")
        self.throw.setToolTip("Alternate with a second tuning this far away, which Reduce folds.")
        self.dwell = NumberField(SECONDS, 1e-3, 1e6, self._switch, value=USUAL_SWITCH_S)
        self.dwell.setToolTip("The time at each tuning.")
        self.add_row("Switch by", self.throw)
        self.add_row("Switch every", self.dwell)

    def _switch(self, _: object) -> None:
        self._send(Switch(self.throw.value() or None, self.dwell.value()))

    def suits(self, state: ReceiverState) -> bool:
        return state.has_noise_switch is not None

    def follow(self, state: ReceiverState) -> None:
        info = state.info
        assert info is not None
        self.gain.show_value(next((gain for gain in info.gain_db if gain is not None), 0.0))
        self.rate.setText(f"{info.channels} at {info.tuning.sample_rate_hz / 1e6:.4g} MS/s")
        self.throw.show_value(state.switching and state.switching.switch_hz)
        if state.switching:
            self.dwell.show_value(state.switching.switch_s)


class SpectrumControls(Group):
    def __init__(self, choose: Callable[..., None], set_rest: Callable[[float], None]) -> None:
        super().__init__("Spectrum and kelvin", folded=True)
        self._choose = choose
        sizes = {f"{bins} bins": bins for bins in (256, 1024, 4096, 16384)}
        self.bins = chooser(sizes, "Another resolution ends the loads.", lambda n: choose(bins=n))
        self.bins.setCurrentIndex(1)
        self.rest = NumberField(MHZ, 1e3, 1e13, set_rest, digits=6, value=HYDROGEN_HZ)
        self.rest.setToolTip("The rest frequency of the velocity axis, which needs a site.")
        self.add_row("Resolution", self.bins)
        self.add_row("Line", self.rest)
        self.hot_k, self.cold_k = (NumberField(KELVIN, 0, 1e5, value=k) for k in (290, 77))
        self.hot, self.cold = QPushButton("Measure"), QPushButton("Measure")
        self.add_row("Hot load", self.hot_k, self.hot)
        self.add_row("Cold load", self.cold_k, self.cold)
        self.hot.clicked.connect(partial(self._measure, True, self.hot_k))
        self.cold.clicked.connect(partial(self._measure, False, self.cold_k))
        self.duration, self.forget = (
            NumberField(SECONDS, 0.01, 3600, value=5),
            QPushButton("Forget"),
        )
        self.duration.setToolTip("How long each load is measured.")
        self.forget.setToolTip("Forget both loads, and show decibels again.")
        self.forget.clicked.connect(lambda: choose(load=None))
        self.add_row("Each for", self.duration, self.forget)
        for button in (self.hot, self.cold, self.forget):
            button.setFixedWidth(76)
        self.loads: Notice | None = None
        self._status = theme.plain_label(wrap=True)
        self.add_row(None, self._status)

    def _measure(self, hot: bool, temperature: NumberField, *_: object) -> None:
        if temperature.refusal is None and self.duration.refusal is None:
            self._choose(load=LoadRequest(hot, temperature.read(), self.duration.read()))

    def show_loads(self, loads: Notice | None) -> None:
        if loads is not None and loads != self.loads:
            self.loads = loads
            self._status.setText(loads)
            self._status.setMinimumHeight(0)
            # A form gives a wrapped label the height that it first asked for.
            self._status.setMinimumHeight(self._status.heightForWidth(_STATUS_WIDTH))
            colour = theme.MUTED if loads.level is Level.INFO else theme.YELLOW
            self._status.setStyleSheet(f"color: {colour}")
            self.forget.setEnabled(loads.code != "no_loads")


class ReplayControls(Group):
    def __init__(self, send: Send) -> None:
        super().__init__("Replay")
        self._send, self._player = send, Playback(0, 1, False, False, 1)
        self.position, self.time = Slider(Qt.Orientation.Horizontal), Readout(colour=theme.TEXT)
        self.position.setRange(0, _SLIDER_STEPS)
        self.position.setSingleStep(_SLIDER_STEPS // 100)
        self.position.setPageStep(_SLIDER_STEPS // 10)
        self.position.valueChanged.connect(self._seek)
        self.pause, self.loop = QPushButton("Pause"), QCheckBox("Loop")
        self.pause.clicked.connect(lambda: send(Play(paused=not self._player.paused)))
        self.loop.clicked.connect(lambda on: send(Play(loop=on)))
        self.speed = NumberField(TIMES, 0.001, 1000, lambda speed: send(Play(speed=speed)))
        self.add_row(None, self.position)
        self.add_row(None, self.time)
        self.add_row(None, self.pause, self.loop)
        self.add_row("Speed", self.speed)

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
        self.speed.step = 10.0 ** math.floor(math.log10(player.speed) - 1e-9)


class SceneControls(Group):
    def __init__(self, send: Send) -> None:
        super().__init__("Simulator")
        self.emitter = Choice(lambda _: None)
        self.azimuth = NumberField(
            DEGREES,
            -90,
            90,
            lambda to_deg: send(MoveEmitter(self.emitter.currentIndex(), to_deg)),
            digits=1,
        )
        self.azimuth.setToolTip("Setting it holds a moving emitter there.")
        self.load = NumberField(KELVIN, 0, 1e5, lambda k: send(CoverFeeds(k)), empty="none")
        self.load.setToolTip("An absorber at this temperature covers the feeds.")
        self.add_row("Emitter", self.emitter)
        self.add_row("Azimuth", self.azimuth)
        self.add_row("Load", self.load)

    def suits(self, state: ReceiverState) -> bool:
        scene = state.setup.station.scene if state.setup and state.emitters is not None else None
        return bool(scene and (state.emitters or scene.receiver_k))

    def follow(self, state: ReceiverState) -> None:
        assert state.setup is not None
        scene, emitters = state.setup.station.scene, state.emitters or ()
        assert scene is not None
        self.emitter.show_items([f"{n}: {e.kind}" for n, (e, _) in enumerate(emitters, 1)])
        self.show_row(self.emitter, bool(emitters))
        movable = bool(emitters) and not emitters[self.emitter.currentIndex()][0].extended
        self.show_row(self.azimuth, movable)
        if movable:
            self.azimuth.show_value(emitters[self.emitter.currentIndex()][1])
        self.show_row(self.load, scene.receiver_k is not None)
        self.load.show_value(scene.load_k)
