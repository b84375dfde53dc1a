"""Where the signals are: power against azimuth with the bearings, and its waterfall."""

from collections.abc import Callable

import numpy as np
import pyqtgraph as pg

from dsp.notices import Notice
from receiver.window.monitor.directions import Directions
from receiver.window.widgets import theme
from receiver.window.widgets.panel import Panel, Table, chooser
from receiver.window.widgets.plots import AZIMUTHS_DEG, Waterfall, add_curve, set_ticks
from receiver.window.wording import in_controls

_PASSING = "invalid_samples", "too_few_samples"
_ANY_HEIGHT = (1 << 24) - 1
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
        self.plot, below = self.add_plot(0, "dB", None, unit="°"), self.add_plot(1, None, None)
        for plot in self.plots:
            plot.vb.set_extent(*AZIMUTHS_DEG)
        self.canvas.ci.layout.setRowStretchFactor(0, 4)
        self.canvas.ci.layout.setRowStretchFactor(1, 3)
        self.levels = self.add_range(self.plot, apply=self._use_range)
        self.curve = add_curve(self.plot, theme.BLUE)
        self._marks = pg.ScatterPlotItem(symbol="t", size=9, pen=None, brush=theme.ORANGE)
        self.plot.addItem(self._marks)
        self._waterfall = Waterfall(self.plot, below)
        self._top_db = 0.0
        self.levels.suggest(-2, 10)
        below.setYRange(-1, 0, padding=0)
        set_ticks(below, "left", ())
        self.moving = False
        """The strongest bearing has changed since the last picture, so its age matters."""

    def _use_range(self, low_db: float, high_db: float) -> None:
        self.plot.setYRange(low_db, high_db, padding=0)
        if isinstance(self.shown, Directions):
            self._draw_in_range(self.shown)

    def _draw_in_range(self, directions: Directions) -> None:
        low_db, high_db = self.levels.range
        found_deg = np.array([bearing.azimuth_deg for bearing in directions.bearings])
        self._marks.setData(found_deg, np.full(len(found_deg), high_db - (high_db - low_db) / 14))
        self._waterfall.draw(directions.waterfall, -90, 90, self.levels.range)

    def _show_plots(self, shown: bool) -> None:
        """Without them, the panel shrinks to the line that says why."""
        if self.canvas.isHidden() == shown:
            for widget in (self.canvas, self.method, self.levels.button):
                widget.setVisible(shown)
            self.setMaximumHeight(_ANY_HEIGHT if shown else 3 * self.fontMetrics().height())

    def draw(self, directions: Directions | Notice) -> None:
        self._show_plots(not isinstance(directions, Notice) or directions.code in _PASSING)
        if isinstance(directions, Notice):
            self.readout.clear()
            self.figures.setText(f"No directions: {in_controls(directions)}")
            self.curve.clear()
            self._marks.clear()
            return
        azimuth_deg, level_db = directions.azimuth_deg, directions.level_db
        top_db = 10 * np.ceil((max(float(level_db.max()), 5) + 5) / 10)
        if not top_db <= self._top_db <= top_db + 30:
            self._top_db = top_db
            self.levels.suggest(-2, top_db)
        self.curve.setData(azimuth_deg, level_db)
        self._draw_in_range(directions)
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
