"""The Observe page: the controls beside the live plots, and their menu items."""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from PySide6.QtCore import QObject, Qt
from PySide6.QtWidgets import QFrame, QHBoxLayout, QScrollArea, QVBoxLayout, QWidget

from receiver.server.messages import ReceiverState
from receiver.window import files
from receiver.window.observe import controls
from receiver.window.observe.beam_controls import BeamControls
from receiver.window.observe.dashboard import Dashboard
from receiver.window.shell import Page, Shell
from receiver.window.widgets.panel import Panel

_CONTROLS_WIDTH = 244


class ObservePage(Page):
    title = "Observe"

    def __init__(self, shell: Shell) -> None:
        super().__init__(shell)
        monitor, send = shell.monitor, shell.command
        self._analysis = monitor.analysis
        self._drawn_s: float | None = None
        self._watched_s = 0.0
        self.beam = BeamControls(send, self.choose, lambda: monitor.analysis)
        self.radio, self.replay = controls.RadioControls(send), controls.ReplayControls(send)
        self.scene = controls.SceneControls(send)
        self.spectrum = controls.SpectrumControls(self.choose, self._set_rest)
        self.dashboard = Dashboard(self.choose, self.beam.drag_to, self.beam.select)
        shell.logged.connect(self.dashboard.log.appendPlainText)
        self.dashboard.fringes.start.clicked.connect(lambda: shell.record_rows(visibilities=True))
        self.groups = {
            "replay": self.replay,
            "beam": self.beam,
            "radio": self.radio,
            "scene": self.scene,
            "design": self.beam.design,
            "kelvin": self.spectrum,
        }

        column = QVBoxLayout(inside := QWidget())
        column.setContentsMargins(0, 0, 4, 0)
        column.setSpacing(2)
        for group in self.groups.values():
            column.addWidget(group)
            group.hide()
        column.addStretch()
        self.side = QScrollArea()
        self.side.setWidget(inside)
        self.side.setWidgetResizable(True)
        self.side.setFixedWidth(_CONTROLS_WIDTH)
        self.side.setFrameShape(QFrame.Shape.NoFrame)
        self.side.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.side.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        row = QHBoxLayout(self)
        row.setContentsMargins(8, 0, 8, 0)
        row.setSpacing(4)
        row.addWidget(self.side)
        row.addWidget(self.dashboard, 1)
        self._add_actions()

    def _add_actions(self) -> None:
        add, beam, dashboard = self.shell.add_action, self.beam, self.dashboard
        add("Beam", "Steer 1° &left", partial(beam.steer.step_by, -1), "Alt+Left")
        add("Beam", "Steer 1° &right", partial(beam.steer.step_by, 1), "Alt+Right")
        add("Beam", "&Wider", partial(beam.beam_width.step_by, 1), "Alt+Up")
        add("Beam", "&Narrower", partial(beam.beam_width.step_by, -1), "Alt+Down")
        add("Beam", "Show the ne&xt beam", partial(beam.select_next, 1), "Ctrl+B")
        add("Beam", "Show the &previous beam", partial(beam.select_next, -1), "Ctrl+Shift+B")
        add("Beam", "&Add a beam", beam.add.click, "Ctrl+N")
        add("Stream", "&Pause or play the replay", self.replay.pause.click, "Ctrl+Space")
        add("View", "&Polar or flat", dashboard.response.polar.toggle, "Ctrl+P")
        add("View", "The whole &sphere", dashboard.show_sphere.toggle)
        add("View", "Peak &hold", dashboard.spectrum.hold.toggle, "Ctrl+H")
        add("View", "Take or &drop the reference", dashboard.spectrum.reference.click, "Ctrl+D")
        add("View", "Restart the &integration", dashboard.spectrum.restart.click, "Ctrl+I")
        add("View", "&Reset the layout", dashboard.reset)
        for title, suffix in (("Export a plot as P&NG", "png"), ("Export a plot as CS&V", "csv")):
            menu = self.shell.menus["File"].addMenu(title)
            for panel in dashboard.panels:
                name = f"{panel.title.lower().replace(' ', '-')}.{suffix}"
                write = partial(self._export, panel, suffix)
                add(menu, f"{panel.title}…", partial(self.shell.save, "Export", name, write))

    def _export(self, panel: Panel, suffix: str, path: Path) -> None:
        self.dashboard.follow(self.shell.monitor.analysis, hidden_too=True)
        (files.save_picture if suffix == "png" else files.save_table)(panel, path)

    def _set_rest(self, rest_hz: float) -> None:
        self.dashboard.spectrum.rest_hz = rest_hz

    def choose(self, **changes: Any) -> None:
        self.shell.monitor.choose(replace(self.shell.monitor.choices, **changes))

    def remembered(self) -> dict[str, QObject]:
        dashboard = self.dashboard
        return {f"{name}_unfolded": group.heading for name, group in self.groups.items()} | {
            "observe_columns": dashboard,
            "observe_left": dashboard.left,
            "observe_right": dashboard.right,
            "polar": dashboard.response.polar,
            "method": dashboard.directions.method,
            "average": dashboard.spectrum.average,
            "bins": self.spectrum.bins,
            "span": dashboard.power.span,
        }

    def hideEvent(self, event: object) -> None:
        self._drawn_s = None

    def draw(self) -> None:
        monitor, dashboard, state = self.shell.monitor, self.dashboard, self.shell.state
        if monitor.analysis is not self._analysis:
            self._analysis = monitor.analysis
            dashboard.clear()
        dashboard.follow(self._analysis)
        setup = state.setup if state else None
        possible = bool(setup and setup.station.site and not setup.formed)
        dashboard.show_fringes(state.fringes if state else None, possible)
        self.beam.show_pointing(self._analysis.sky)
        self.spectrum.show_loads(self._analysis.loads)
        # The frame rate is that of the time in which there were frames to be seen.
        before_s, self._drawn_s = self._drawn_s, None
        if dashboard.frames and state and state.running:
            self._drawn_s = time.monotonic()
            self._watched_s += self._drawn_s - (before_s or self._drawn_s)
            monitor.frames_per_s = (dashboard.frames - 1) / max(self._watched_s, 1e-3)

    def follow(self, state: ReceiverState) -> None:
        self.dashboard.fringes.start.setEnabled(state.running)
        for group in self.groups.values():
            suits = state.setup is not None and group.suits(state)
            if state.setup and state.setup.formed and group in (self.beam, self.beam.design):
                suits = False  # steering it would change nothing but its label
            if state.setup is not None:
                group.setVisible(suits)
            group.setEnabled(state.running and suits)
            # While a command is under way, a control keeps what the user gave it.
            if suits and self.shell.settled:
                group.follow(state)
