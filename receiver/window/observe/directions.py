"""Where the signals are: power against azimuth with the bearings, and its waterfall."""

from collections.abc import Callable

import numpy as np
import pyqtgraph as pg

from dsp.notices import Notice
from receiver.window.monitor.directions import Directions
from receiver.window.widgets import theme
from receiver.window.widgets.panel import (
    Levels,
    Panel,
    Table,
    Waterfall,
    add_colour_scale,
    add_curve,
    azimuth_axis,
    chooser,
)
from receiver.window.wording import in_controls

_NAMED = 3
_STILL_DEG = 0.1


class DirectionsPanel(Panel):
    shown: Directions | Notice | None

    def __init__(self, choose: Callable[..., None]) -> None:
        super().__init__("Directions", figures=1)
        methods = {"Bartlett": "bartlett", "Capon": "capon", "MUSIC": "music"}
        tip = "The method of the curve. The bearings are always MUSIC's."
        self.method = chooser(methods, tip, lambda method: choose(method=method))
        self.header.addWidget(self.method)
        self.plot = self.add_plot(0, "dB", None)
        self.plot.showGrid(True, True, 0.15)
        below = self.add_plot(1, "Age (s)", "Azimuth (°)")
        for plot in (self.plot, below):
            azimuth_axis(plot)
        self.canvas.ci.layout.setRowStretchFactor(0, 2)
        self.canvas.ci.layout.setRowStretchFactor(1, 3)
        self.curve = add_curve(self.plot, theme.BLUE)
        self._marks = pg.ScatterPlotItem(symbol="t", size=9, pen=None, brush=theme.ORANGE)
        self.plot.addItem(self._marks)
        add_colour_scale(self.plot)
        self._waterfall, self._levels = Waterfall(below), Levels()
        self.moving = False
        """The strongest bearing has changed since the last picture, so its age matters."""

    def draw(self, directions: Directions | Notice) -> None:
        if isinstance(directions, Notice):
            self.readout.clear()
            self.figures.setText(f"No directions: {in_controls(directions)}")
            self.curve.clear()
            self._marks.clear()
            return
        azimuth_deg, level_db = directions.azimuth_deg, directions.level_db
        if self._levels.follow(0, max(float(level_db.max()) + 5, 10)):
            self.plot.setYRange(-2, (self._levels.range or (0, 1))[1], padding=0)
        self.curve.setData(azimuth_deg, level_db)
        found_deg = np.array([bearing.azimuth_deg for bearing in directions.bearings])
        top_db = (self._levels.range or (0, 1))[1]
        self._marks.setData(found_deg, np.full(len(found_deg), 0.93 * top_db))
        self._waterfall.draw(directions.waterfall, -90, 90, (-2, top_db))
        before = self.shown.bearings if isinstance(self.shown, Directions) else ()
        self.moving = any(
            abs(old.azimuth_deg - new.azimuth_deg) > max(6 * new.uncertainty_deg, _STILL_DEG)
            for old, new in zip(before[:1], directions.bearings, strict=False)
        )
        named = [bearing.describe().replace("-", "−") for bearing in directions.bearings]
        text = "; ".join(named[:_NAMED] + ["…"] * (len(named) > _NAMED))
        if directions.doubt and named:
            text = f"Doubtful, as {directions.doubt}: {text}"
        text = "; ".join(filter(None, [text, directions.withheld])) or "No bearing"
        notes = []
        if directions.widened_hz is not None:
            notes.append(f"band widened to {directions.widened_hz / 1e3:,.1f} kHz")
        if directions.feeds_used < directions.feeds:
            notes.append(f"{directions.feeds_used} strongest feeds")
        self.readout.setText("; ".join(notes))
        self.figures.setText(text, "\n".join([*named, *filter(None, [directions.withheld])]))

    def table(self) -> Table:
        if not isinstance(self.shown, Directions):
            return {"azimuth_deg": [], "level_db": []}
        return {
            "azimuth_deg": self.shown.azimuth_deg,
            f"{self.shown.method}_db": self.shown.level_db,
        }
