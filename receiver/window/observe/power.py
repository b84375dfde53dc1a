"""Total power: of the selected beam against time, and of all beams against azimuth."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt

from dsp.spectral.spectra import power_db
from receiver.server.messages import SPANS_S
from receiver.window.monitor.history import LevelHistory
from receiver.window.widgets import theme
from receiver.window.widgets.panel import Panel, Table, chooser
from receiver.window.widgets.plots import add_curve, age_unit, number

BeamPowers = tuple[tuple[str, float, float], ...]


class PowerPanel(Panel):
    shown: LevelHistory | None

    def __init__(self, choose: Callable[..., None]) -> None:
        super().__init__("Total power")
        spans = {f"Last {s / age_unit(s)[0]:g} {age_unit(s)[1]}": s for s in SPANS_S}
        self.span = chooser(
            spans, "How far back this plot and the waterfalls go", lambda s: choose(span_s=s)
        )
        self.header.addWidget(self.span)
        self.plot = self.add_plot(0, "dBFS", None)
        self.plot.getAxis("left").setWidth(68)  # a steady power has ticks such as -100.25
        self.curve = add_curve(self.plot, theme.GREEN)
        self.levels = self.add_range(self.plot)

    def draw(self, history: LevelHistory) -> None:
        unit_s, unit = age_unit(history.span_s)
        level_db = history.levels_db[:, 0]
        if self.shown is None or self.shown.span_s != history.span_s:
            self.plot.getAxis("bottom").set_unit(f" {unit}")
            self.plot.vb.set_extent(-history.span_s / unit_s, 0.025 * history.span_s / unit_s)
        self.curve.setData(history.age_s / unit_s, level_db)
        if len(known := level_db[np.isfinite(level_db)]):
            self.levels.follow(float(known.min()), float(known.max()))

    def show_latest(self, power: float | None) -> None:
        """The plot's last point may reach back before a seek or a change, so it is not used."""
        self.readout.setText("" if power is None else number(float(power_db(power)), " dBFS", 2))

    def table(self) -> Table:
        assert self.shown is not None
        return {"time_from_now_s": self.shown.age_s, "power_dbfs": self.shown.levels_db[:, 0]}


class BeamsPanel(Panel):
    """A fan at a glance. A click shows the nearest beam in the other panels."""

    shown: BeamPowers | None

    def __init__(self, select: Callable[[str], None]) -> None:
        super().__init__("Beams")
        self._select = select
        self.selected = ""
        self.plot = self.add_plot(0, "dBFS", None, unit="°")
        self.levels = self.add_range(self.plot)
        self.plot.getAxis("left").setWidth(68)
        self.plot.vb.setCursor(Qt.CursorShape.PointingHandCursor)
        self._dots = pg.ScatterPlotItem(size=6, pen=None, brush=theme.GREEN)
        self._ring = pg.ScatterPlotItem(size=12, pen=theme.YELLOW, brush=None)
        self.plot.addItem(self._dots)
        self.plot.addItem(self._ring)
        self.canvas.scene().sigMouseClicked.connect(self._clicked)

    def _clicked(self, event: Any) -> None:
        if self.shown and not event.double():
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
        self.plot.vb.set_extent(np.floor(azimuth_deg.min()) - 3, np.ceil(azimuth_deg.max()) + 3)
        self.levels.follow(float(level_db.min()), float(level_db.max()))
        top = int(level_db.argmax())
        self.readout.setText(f"strongest: {names[top]}, {number(level_db[top], ' dBFS', 2)}")

    def table(self) -> Table:
        assert self.shown is not None
        return {
            "azimuth_deg": [deg for _, deg, _ in self.shown],
            "power_dbfs": [float(power_db(power)) for _, _, power in self.shown],
        }
