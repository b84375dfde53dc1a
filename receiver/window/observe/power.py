"""Total power: of the selected beam against time, and of all beams against azimuth."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyqtgraph as pg
from numpy.typing import NDArray
from PySide6.QtCore import Qt

from dsp.spectral.spectra import power_db
from receiver.server.messages import SPANS_S
from receiver.window.monitor.history import LevelHistory
from receiver.window.widgets import theme
from receiver.window.widgets.panel import Levels, Panel, Table, add_curve, age_unit, chooser, number

_STEPS_DB = (0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5)

BeamPowers = tuple[tuple[str, float, float], ...]


def _follow(plot: Any, levels: Levels, level_db: NDArray[Any]) -> None:
    low_db, high_db = float(level_db.min()), float(level_db.max())
    step = next((step for step in _STEPS_DB if high_db - low_db < 10 * step), 10)
    if levels.follow(low_db, high_db, step):
        plot.setYRange(*levels.range or (0, 1), padding=0)


class PowerPanel(Panel):
    shown: LevelHistory | None

    def __init__(self, choose: Callable[..., None]) -> None:
        super().__init__("Total power")
        spans = {f"Last {s / age_unit(s)[0]:g} {age_unit(s)[1]}": s for s in SPANS_S}
        self.span = chooser(
            spans, "How far back this plot and the waterfalls go", lambda s: choose(span_s=s)
        )
        self.header.addWidget(self.span)
        self.plot = self.add_plot(0, "dBFS", "Time (s)")
        self.plot.showGrid(True, True, 0.15)
        self.plot.getAxis("left").setWidth(68)  # a steady power has ticks such as -100.25
        self.curve = add_curve(self.plot, theme.GREEN)
        self._levels = Levels()

    def draw(self, past: LevelHistory) -> None:
        unit_s, unit = age_unit(past.span_s)
        level_db = past.levels_db[:, 0]
        if self.shown is None or self.shown.span_s != past.span_s:
            self.plot.setLabel("bottom", f"Time from now ({unit})")
            self.plot.setXRange(-past.span_s / unit_s, 0, padding=0.02)
        self.curve.setData(past.age_s / unit_s, level_db)
        if len(known := level_db[np.isfinite(level_db)]):
            _follow(self.plot, self._levels, known)

    def show_latest(self, beams: BeamPowers, name: str) -> None:
        """The plot's last point may reach back before a seek or a change, so it is not used."""
        powers = (number(float(power_db(p)), " dBFS", 2) for each, _, p in beams if each == name)
        self.readout.setText(next(powers, ""))

    def table(self) -> Table:
        assert self.shown is not None
        return {"time_from_now_s": self.shown.age_s, "power_dbfs": self.shown.levels_db[:, 0]}


class BeamsPanel(Panel):
    """A fan at a glance. A click shows the nearest beam in the other panels."""

    shown: BeamPowers | None

    def __init__(self, select: Callable[[str], None]) -> None:
        super().__init__("Beams")
        self._select, self._levels, self._range_deg = select, Levels(), (0.0, 0.0)
        self.selected = ""
        self.plot = self.add_plot(0, "dBFS", "Azimuth of the beam (°)")
        self.plot.showGrid(True, True, 0.15)
        self.plot.getAxis("left").setWidth(68)
        self.plot.vb.setCursor(Qt.CursorShape.PointingHandCursor)
        self._dots = pg.ScatterPlotItem(size=6, pen=None, brush=theme.GREEN)
        self._ring = pg.ScatterPlotItem(size=12, pen=theme.YELLOW, brush=None)
        self.plot.addItem(self._dots)
        self.plot.addItem(self._ring)
        self.canvas.scene().sigMouseClicked.connect(self._clicked)

    def _clicked(self, event: Any) -> None:
        if self.shown:
            scene = self.plot.vb.mapViewToScene
            places = [scene(pg.Point(deg, float(power_db(power)))) for _, deg, power in self.shown]
            distances = [(place - event.scenePos()).manhattanLength() for place in places]
            self._select(self.shown[int(np.argmin(distances))][0])

    def draw(self, beams: BeamPowers) -> None:
        names = np.array([name for name, _, _ in beams], str)
        azimuth_deg, power = np.reshape([beam[1:] for beam in beams], (-1, 2)).T
        level_db, own = power_db(power), names == self.selected
        self._dots.setData(azimuth_deg, level_db)
        self._ring.setData(azimuth_deg[own], level_db[own])
        if not beams:
            self.readout.clear()
            return
        range_deg = np.floor(azimuth_deg.min()) - 3, np.ceil(azimuth_deg.max()) + 3
        if range_deg != self._range_deg:
            self._range_deg = range_deg
            self.plot.setXRange(*range_deg, padding=0)
        _follow(self.plot, self._levels, level_db)
        top = int(level_db.argmax())
        self.readout.setText(f"strongest: {names[top]}, {number(level_db[top], ' dBFS', 2)}")

    def table(self) -> Table:
        assert self.shown is not None
        return {
            "azimuth_deg": [deg for _, deg, _ in self.shown],
            "power_dbfs": [float(power_db(power)) for _, _, power in self.shown],
        }
