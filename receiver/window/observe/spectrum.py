"""The selected beam's spectrum and waterfall."""

from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QPointF
from PySide6.QtWidgets import QCheckBox

from dsp.arrays import Floats
from dsp.sky.coordinates import HYDROGEN_HZ, radio_velocity_km_s
from receiver.window.monitor.spectrum import Spectrum
from receiver.window.widgets import theme
from receiver.window.widgets.panel import (
    FrequencyAxis,
    Levels,
    Panel,
    Table,
    Waterfall,
    add_colour_scale,
    add_curve,
    chooser,
    frequency_unit,
    number,
    set_label,
)

_DRAWN_POINTS = 1024
_DEEPEST_DB = 140
# A band that is further than this from the rest frequency is not observing that line.
_FASTEST_KM_S = 30_000
_RATIO_STEPS_DB = (0.1, 0.2, 0.5, 1, 2, 5, 10)


class SpectrumPanel(Panel):
    shown: Spectrum | None

    def __init__(self, choose: Callable[..., None]) -> None:
        super().__init__("Beam spectrum", figures=1)
        averages = {
            "No average": 0.0,
            "Avg 0.2 s": 0.2,
            "Avg 2 s": 2.0,
            "Avg 20 s": 20.0,
            "Avg 5 min": 300.0,
        }
        self.average = chooser(
            averages, "The time constant of the average", lambda s: choose(average_s=s)
        )
        self.average.setCurrentIndex(1)
        sizes = {f"{bins} bins": bins for bins in (256, 1024, 4096, 16384)}
        self.bins = chooser(sizes, "The resolution", lambda bins: choose(bins=bins))
        self.bins.setCurrentIndex(1)
        self.hold = QCheckBox("Peak hold")
        clearings = count(1)
        self.hold.toggled.connect(lambda: choose(peak_clearings=next(clearings)))
        self.reference = QCheckBox("Divide")
        self.reference.setToolTip("Keep the present average as a reference, and divide by it.")
        self.reference.toggled.connect(lambda on: choose(reference=on))
        for widget in (self.average, self.bins, self.hold, self.reference):
            self.header.addWidget(widget)

        self.plot = self.add_plot(
            0, "dBFS per bin", None, axisItems={"bottom": FrequencyAxis("bottom")}
        )
        for side in ("left", "bottom"):
            self.plot.getAxis(side).setGrid(38)
        self.velocity_axis = self.plot.getAxis("top")
        self.style_axis(self.velocity_axis, None)
        self.rest_hz = HYDROGEN_HZ
        self._lsrk_km_s: float | None = None
        self._ticked: object = None
        self._below = self.add_plot(
            1, "Age (s)", "Sky frequency", axisItems={"bottom": FrequencyAxis("bottom")}
        )
        self._below.setXLink(self.plot)
        for plot in (self.plot, self._below):
            plot.setMouseEnabled(True, False)
        self.peak = add_curve(self.plot, theme.ORANGE)
        self.curve = add_curve(self.plot, theme.BLUE)
        self._cursor = pg.InfiniteLine(pen=theme.YELLOW)
        self._cursor.hide()
        self.plot.addItem(self._cursor)
        add_colour_scale(self.plot)
        self._waterfall, self._levels = Waterfall(self._below), Levels()
        self._past_top_db = -np.inf
        self._unit_hz, self._unit = 1e6, "MHz"
        self.canvas.scene().sigMouseMoved.connect(self._pointed)
        self.canvas.setToolTip("The wheel zooms, and dragging pans.")

    def _pointed(self, position: QPointF) -> None:
        inside = any(p.vb.sceneBoundingRect().contains(position) for p in (self.plot, self._below))
        self._cursor.setVisible(inside)
        self._cursor.setValue(self.plot.vb.mapSceneToView(position).x())
        if self.shown is not None:
            self._read_out(self.shown)

    def show_velocities(self, lsrk_km_s: float | None) -> None:
        """Label the top edge, given the LSRK correction in the beam's direction."""
        self._lsrk_km_s = lsrk_km_s
        edges = self.plot.viewRange()[0]
        ends_km_s = self._velocity_km_s(np.array(edges) * self._unit_hz)
        if self.velocity_axis.isVisible() != (ends_km_s is not None):
            self.plot.showAxis("top", ends_km_s is not None)
        if ends_km_s is None or self._ticked == (ticked := (*edges, *ends_km_s.round(2))):
            return
        self._ticked, (high, low) = ticked, ends_km_s
        set_label(self.plot, "top", f"Velocity (km/s, LSRK) from {self.rest_hz / 1e6:.7g} MHz")
        power = 10 ** np.floor(np.log10((high - low) / 7))
        step = next((n * power for n in (1, 2, 5) if (high - low) / (n * power) <= 7), 10 * power)
        digits = max(-round(np.log10(power)), 0)
        ticks_km_s = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)
        places = np.interp(ticks_km_s, (low, high), edges[::-1])
        pairs = zip(places, ticks_km_s, strict=True)
        self.velocity_axis.setTicks([[(x, number(v, "", digits)) for x, v in pairs]])

    def _velocity_km_s(self, frequency_hz: Floats) -> Floats | None:
        """In the radio convention. None without a direction on the sky, or far from the line."""
        if self._lsrk_km_s is None:
            return None
        velocity_km_s = radio_velocity_km_s(frequency_hz, self.rest_hz) + self._lsrk_km_s
        return velocity_km_s if np.abs(velocity_km_s).min() < _FASTEST_KM_S else None

    def leaveEvent(self, event: Any) -> None:
        self._cursor.hide()

    def _read_out(self, spectrum: Spectrum) -> None:
        what, at = "Peak", int(spectrum.level_db.argmax())
        if self._cursor.isVisible():
            distance_hz = np.abs(spectrum.frequency_hz - self._cursor.value() * self._unit_hz)
            what, at = "Cursor", int(distance_hz.argmin())
        frequency = f"{spectrum.frequency_hz[at] / self._unit_hz:.6f} {self._unit}"
        if (velocity_km_s := self._velocity_km_s(spectrum.frequency_hz[at, None])) is not None:
            frequency += f", {number(velocity_km_s[0], ' km/s')}"
        share = f" (from {spectrum.share:.0%} of the samples)" if spectrum.share < 0.9 else ""
        level = number(spectrum.level_db[at], *((" dB", 2) if spectrum.relative else (" dBFS", 1)))
        self.figures.setText(f"{what} {level} at {frequency}{share}")

    def clear(self) -> None:
        super().clear()
        self.reference.setEnabled(self.reference.isChecked())

    def _follow_levels(self, spectrum: Spectrum) -> None:
        level_db = spectrum.level_db
        # The waterfall shares the scale, so that it holds what is still to be seen there.
        if self.shown is None or spectrum.waterfall is not self.shown.waterfall:
            self._past_top_db = np.fmax.reduce(spectrum.waterfall.levels_db, None, initial=-np.inf)
        top_db = float((spectrum.peak_db if self.hold.isChecked() else level_db).max())
        if spectrum.relative:
            low_db = max(float(level_db.min()), top_db - _DEEPEST_DB)
            step = next((s for s in _RATIO_STEPS_DB if top_db - low_db < 6 * s), 10)
        else:
            top_db, step = max(top_db, float(self._past_top_db)), 10
            typical_db = float(np.partition(level_db, rank := len(level_db) * 3 // 10)[rank])
            low_db = max(typical_db - 6, top_db - _DEEPEST_DB)
        if self._levels.follow(low_db, top_db, step):
            self.plot.setYRange(*self._levels.range or (0, 1), padding=0)

    def _thinned(self, x: Floats, level_db: Floats) -> tuple[Floats, Floats]:
        """The highest of each few bins, where there are more on view than pixels."""
        low, high = self.plot.viewRange()[0]
        run = 1 << max(int(np.log2(max((high - low) / (x[1] - x[0]), 1) / _DRAWN_POINTS + 1e-3)), 0)
        if run == 1:
            return x, level_db
        return x.reshape(-1, run).mean(axis=1), level_db.reshape(-1, run).max(axis=1)

    def draw(self, spectrum: Spectrum) -> None:
        self._unit_hz, self._unit = frequency_unit(spectrum.frequency_hz)
        x = spectrum.frequency_hz / self._unit_hz
        left, right = x[0] - (x[1] - x[0]) / 2, x[-1] + (x[1] - x[0]) / 2
        if self.shown is None or spectrum.frequency_hz is not self.shown.frequency_hz:
            self._below.setLabel("bottom", f"Sky frequency ({self._unit})")
            for plot in (self.plot, self._below):
                plot.setLimits(xMin=None, xMax=None, minXRange=None)
                plot.setLimits(xMin=left, xMax=right, minXRange=8 * (x[1] - x[0]))
            self.plot.setXRange(left, right, padding=0)
            self.reference.setEnabled(True)
            if not spectrum.relative:  # a reference holds for one frequency axis
                self.reference.setChecked(False)
        set_label(self.plot, "left", "Ratio (dB)" if spectrum.relative else "dBFS per bin")
        self._follow_levels(spectrum)
        self.curve.setData(*self._thinned(x, spectrum.level_db))
        self.peak.setVisible(self.hold.isChecked())
        if self.hold.isChecked():
            self.peak.setData(*self._thinned(x, spectrum.peak_db))
        self._waterfall.draw(spectrum.waterfall, left, right, self._levels.range or (0, 1))
        self._read_out(spectrum)

    def table(self) -> Table:
        assert self.shown is not None
        shown, unit = self.shown, "over_reference_db" if self.shown.relative else "dbfs"
        velocity_km_s = self._velocity_km_s(shown.frequency_hz)
        return {
            "frequency_hz": shown.frequency_hz,
            f"level_{unit}": shown.level_db,
            f"peak_{unit}": shown.peak_db,
        } | ({} if velocity_km_s is None else {"velocity_lsrk_km_s": velocity_km_s})
