"""The spectrum of the beam on view, and its waterfall."""

import math
from collections import deque
from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QPointF
from PySide6.QtWidgets import QPushButton

from dsp.arrays import Floats
from dsp.sky.coordinates import HYDROGEN_HZ, radio_velocity_km_s
from receiver.server.messages import span_text
from receiver.window.monitor.spectrum import Spectrum
from receiver.window.widgets import theme
from receiver.window.widgets.panel import Panel, Table, chooser, switch
from receiver.window.widgets.plots import (
    Shade,
    Waterfall,
    add_curve,
    frequency_unit,
    number,
    round_step,
    set_label,
)
from receiver.window.widgets.quantities import DECIBELS, KELVIN

_DRAWN_POINTS = 1024
_DEEPEST_DB = 140
_TOP_HELD_S = 12.0
# A band that is further than this from the rest frequency is not observing that line.
_FASTEST_KM_S = 30_000
_AVERAGES = {
    "No average": 0.0,
    "Average 0.2 s": 0.2,
    "Average 2 s": 2.0,
    "Average 20 s": 20.0,
    "Average 5 min": 300.0,
    "Integrate": math.inf,
}
# By whether it is in kelvin, and whether it is against a reference.
_LABELS = {
    (False, False): "dBFS per bin",
    (False, True): "dB over the reference",
    (True, False): "Antenna (K)",
    (True, True): "K over the reference",
}


def _curves(spectrum: Spectrum) -> tuple[Floats, Floats]:
    """The average and the peak hold, in kelvin if there are loads."""
    if spectrum.temperature_k is None or spectrum.peak_k is None:
        return spectrum.level_db, spectrum.peak_db
    return spectrum.temperature_k, spectrum.peak_k


def _scale(spectrum: Spectrum) -> tuple[bool, bool]:
    return spectrum.temperature_k is not None, spectrum.relative


class SpectrumPanel(Panel):
    shown: Spectrum | None

    def __init__(self, choose: Callable[..., None]) -> None:
        super().__init__("Spectrum", figures=1)
        tip = "The time constant of the average. Integrate goes on until you restart it."
        self.average = chooser(_AVERAGES, tip, lambda s: choose(average_s=s))
        self.average.setCurrentIndex(1)
        presses = count(1)
        self.restart = theme.styled(QPushButton("Restart"), "quiet")
        self.restart.setToolTip("Begin the average anew.")
        self.restart.clicked.connect(lambda: choose(restarts=next(presses)))
        self.restart.clicked.connect(lambda: self._tops.clear())
        self.reference = switch("Reference", "Keep the present average, and compare with it.")
        self.reference.toggled.connect(lambda on: choose(reference=on))
        self.hold = switch("Peak", "Hold the highest level of each bin.")
        self.hold.toggled.connect(lambda: choose(peak_clearings=next(presses)))
        for widget in (self.average, self.restart, self.reference, self.hold):
            self.header.addWidget(widget)

        self.plot, self._below = self.add_plot(0, "", None), self.add_plot(1, None, None)
        self.canvas.ci.layout.setRowStretchFactor(0, 7)
        self.canvas.ci.layout.setRowStretchFactor(1, 4)
        self.levels = self.add_range(self.plot, apply=self._use_range)
        self.velocity_axis, self.rest_hz = self.plot.getAxis("top"), HYDROGEN_HZ
        self.velocity_axis.setGrid(False)
        self.velocity_axis.setStyle(tickLength=-4)
        self._lsrk_km_s: float | None = None
        self._ticked: object = None
        self._shade = Shade(self.plot)
        self.peak, self.curve = add_curve(self.plot, theme.ORANGE), add_curve(self.plot, theme.BLUE)
        self._cursor = pg.InfiniteLine(pen=theme.YELLOW)
        self._cursor.hide()
        self.plot.addItem(self._cursor)
        self._waterfall, self._waterfall_db = Waterfall(self.plot, self._below), (0.0, 1.0)
        self._tops: deque[tuple[float, float]] = deque()
        """Recent times and highest levels, the highest first."""
        self._unit_hz, self._unit, self._scale = 1e6, "MHz", (False, False)
        self.canvas.scene().sigMouseMoved.connect(self._pointed)
        self.plot.vb.sigXRangeChanged.connect(self._moved)
        self.plot.vb.sigResized.connect(self._moved)

    def _use_range(self, low: float, high: float) -> None:
        self.plot.setYRange(low, high, padding=0)
        self._moved()

    def _moved(self) -> None:
        """A paused replay brings no new picture for the new range."""
        if self.shown is not None:
            self._draw_curves(self.shown)

    def _pointed(self, position: QPointF) -> None:
        inside = any(plot.vb.sceneBoundingRect().contains(position) for plot in self.plots)
        self._cursor.setVisible(inside)
        self._cursor.setValue(self.plot.vb.mapSceneToView(position).x())
        if self.shown is not None:
            self._read_out(self.shown)

    def leaveEvent(self, event: Any) -> None:
        self._cursor.hide()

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
        step = round_step((high - low) / 6)
        digits = max(-math.floor(math.log10(step)), 0)
        ticks_km_s = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)
        pairs = zip(np.interp(ticks_km_s, (low, high), edges[::-1]), ticks_km_s, strict=True)
        self.velocity_axis.setTicks([[(x, number(v, " km/s", digits)) for x, v in pairs]])

    def _velocity_km_s(self, frequency_hz: Floats) -> Floats | None:
        """In the radio convention. None without a direction on the sky, or far from the line."""
        if self._lsrk_km_s is None:
            return None
        velocity_km_s = radio_velocity_km_s(frequency_hz, self.rest_hz) + self._lsrk_km_s
        return velocity_km_s if np.abs(velocity_km_s).min() < _FASTEST_KM_S else None

    def _on_view(self, spectrum: Spectrum) -> slice:
        """The bins within the zoom, and one more at each side."""
        edges_hz = np.array(self.plot.viewRange()[0]) * self._unit_hz
        first, last = np.searchsorted(spectrum.frequency_hz, edges_hz)
        return slice(min(max(first - 1, 0), len(spectrum.frequency_hz) - 2), max(last + 1, 2))

    def _read_out(self, spectrum: Spectrum) -> None:
        level, bins = _curves(spectrum)[0], self._on_view(spectrum)
        what, at = "Peak", bins.start + int(level[bins].argmax())
        if self._cursor.isVisible():
            distance_hz = np.abs(spectrum.frequency_hz - self._cursor.value() * self._unit_hz)
            what, at = "Cursor", int(distance_hz.argmin())
        in_kelvin, relative = _scale(spectrum)
        unit = (" K", 1) if in_kelvin else (" dB", 2) if relative else (" dBFS", 1)
        text = f"{what} {number(level[at], *unit)} at "
        text += f"{spectrum.frequency_hz[at] / self._unit_hz:.6f} {self._unit}"
        if (velocity_km_s := self._velocity_km_s(spectrum.frequency_hz[at, None])) is not None:
            text += f", {number(velocity_km_s[0], ' km/s LSRK')}"
        remarks = (
            f"{max(spectrum.flagged, 0.01):.0%} flagged" * (spectrum.flagged > 1e-3),
            f"{span_text(spectrum.integrated_s)} integrated" * (self.average.currentData() > 2),
            f"{spectrum.share:.0%} of the samples" * (spectrum.share < 0.9),
        )
        self.figures.setText("  ·  ".join(filter(None, (text, *remarks))))

    def clear(self) -> None:
        super().clear()
        self._tops.clear()
        self.reference.setEnabled(self.reference.isChecked())

    def _follow_levels(self, spectrum: Spectrum) -> None:
        level, peak = (curve[self._on_view(spectrum)] for curve in _curves(spectrum))
        top, tops = float((peak if self.hold.isChecked() else level).max()), self._tops
        # A signal that comes and goes must not make the range jump, or leave the waterfall's scale.
        while tops and tops[-1][1] <= top:
            tops.pop()
        tops.append((spectrum.time_s, top))
        while tops[0][0] < spectrum.time_s - _TOP_HELD_S:
            tops.popleft()
        low = float(np.partition(level, rank := len(level) // 20)[rank])
        top = tops[0][1]
        if spectrum.temperature_k is None:
            low = max(low, top - _DEEPEST_DB)
        self.levels.follow(low - (top - low) / 16, top)

    def _draw_curves(self, spectrum: Spectrum) -> None:
        bins = self._on_view(spectrum)
        # The highest of each few bins is drawn, where there are more on view than pixels.
        run = 1 << max(int(math.log2((bins.stop - bins.start) / _DRAWN_POINTS)), 0)
        bins = slice(bins.start // run * run, -(-bins.stop // run) * run)
        x = spectrum.frequency_hz[bins].reshape(-1, run).mean(axis=1) / self._unit_hz
        level, peak = (curve[bins].reshape(-1, run).max(axis=1) for curve in _curves(spectrum))
        self.curve.setData(x, level)
        self._shade.draw(x, level)
        self.peak.setVisible(self.hold.isChecked())
        if self.hold.isChecked():
            self.peak.setData(x, peak)
        if spectrum.temperature_k is None:
            self._waterfall_db = self.levels.range
        elif (ends_db := self._in_decibels(spectrum)) is not None:
            self._waterfall_db = ends_db
        left, right = self.plot.vb.extent
        self._waterfall.draw(spectrum.waterfall, left, right, self._waterfall_db)

    def _in_decibels(self, spectrum: Spectrum) -> tuple[float, float] | None:
        """The range in kelvin as one of the waterfall's levels, in steps."""
        assert spectrum.temperature_k is not None
        middle_k, middle_db = np.median(spectrum.temperature_k), np.median(spectrum.level_db)
        ratios = 1 + (np.array(self.levels.range) - middle_k) / (middle_k + spectrum.zero_k)
        low, high = np.round(middle_db + 10 * np.log10(np.maximum(ratios, 1e-3)), 1)
        return (low, high) if low < high else None

    def draw(self, spectrum: Spectrum) -> None:
        before, frequency_hz = self.shown, spectrum.frequency_hz
        self.shown = None
        if before is None or frequency_hz is not before.frequency_hz:
            self._unit_hz, self._unit = frequency_unit(frequency_hz)
            self.plot.getAxis("bottom").set_unit(f" {self._unit}")
            first, second, last = frequency_hz[[0, 1, -1]] / self._unit_hz
            half = (second - first) / 2
            for plot in self.plots:
                plot.vb.set_extent(first - half, last + half, 16 * half)
            self.reference.setEnabled(True)
            self._tops.clear()
        if _scale(spectrum) != self._scale:
            self._scale = _scale(spectrum)
            self.levels.set_unit(KELVIN if self._scale[0] else DECIBELS)
            self._tops.clear()
        set_label(self.plot, "left", _LABELS[self._scale])
        self._follow_levels(spectrum)
        self._draw_curves(spectrum)
        self._read_out(spectrum)

    def table(self) -> Table:
        assert self.shown is not None
        shown, unit = self.shown, "over_reference_db" if self.shown.relative else "dbfs"
        columns = {
            "frequency_hz": shown.frequency_hz,
            f"level_{unit}": shown.level_db,
            f"peak_{unit}": shown.peak_db,
            "velocity_lsrk_km_s": self._velocity_km_s(shown.frequency_hz),
            "over_reference_k" if shown.relative else "antenna_k": shown.temperature_k,
        }
        return {name: column for name, column in columns.items() if column is not None}
