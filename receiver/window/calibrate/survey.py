"""The view of a survey: its points as they come, then the fitted feeds and the beam to expect."""

from typing import Any

import numpy as np
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QHBoxLayout, QWidget

from dsp.arrays import Complexes, Floats
from dsp.geometry import LENSES
from dsp.manifold.figures import decibels
from receiver.procedures.survey.report import SurveyReport, surveyed_deg
from receiver.window.calibrate.channels import LENS_COLOURS
from receiver.window.widgets import theme
from receiver.window.widgets.panel import Panel
from receiver.window.widgets.plots import Dots, add_curve, number, set_label

_RANGE_DB = 40
_MOST_WHOLE_FEEDS = 7
"""With more feeds on a lens, each is drawn near its peak alone, or they would hide each other."""


def _joined(azimuth_deg: Floats, level_db: Floats) -> tuple[Floats, Floats]:
    """The feeds' levels (azimuth, feed) as one curve, with a break between them."""
    if level_db.shape[1] > _MOST_WHOLE_FEEDS:
        level_db = np.where(level_db > level_db.max(axis=0) - 12, level_db, np.nan)
    broken_db = np.vstack([level_db, np.full(level_db.shape[1], np.nan)])
    return np.tile(np.r_[azimuth_deg, azimuth_deg[-1]], level_db.shape[1]), broken_db.T.ravel()


class SurveyPlots(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.feeds, self.beam = Panel("Feeds"), Panel("Beam to expect", figures=2)
        lenses = [self.feeds.add_plot(lens, "", None, unit="°") for lens in range(LENSES)]
        for plot in lenses[1:]:
            plot.setXLink(lenses[0])
            plot.setYLink(lenses[0])
        self._levels = self.feeds.add_range(lenses[0])
        self._models = [add_curve(plot, theme.FAINT, style=Qt.PenStyle.DashLine) for plot in lenses]
        self.curves = [add_curve(*each) for each in zip(lenses, LENS_COLOURS, strict=True)]
        self._plot = plot = self.beam.add_plot(0, "dB", None, unit="°")
        self._beam_levels = self.beam.add_range(plot)
        self._before, self.fitted = add_curve(plot, theme.FAINT), add_curve(plot, theme.BLUE)
        self._left_out = Dots(plot, theme.ORANGE, 3)
        self._points: dict[float, Complexes] = {}
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 4, 0, 0)
        row.addWidget(self.feeds, 1)
        row.addWidget(self.beam, 1)

    def begin(self) -> None:
        self._points = {}
        self.beam.hide()
        self.feeds.readout.setText("Each feed's level, as the points come")
        for curve in (*self.curves, *self._models):
            curve.setData([], [])
        self._frame("dBFS", -95, 95)

    def _frame(self, unit: str, low_deg: float, high_deg: float) -> None:
        for lens, plot in enumerate(self.feeds.plots):
            set_label(plot, "left", f"A{lens + 1}, {unit}")
        self.feeds.plots[0].vb.set_extent(low_deg, high_deg)

    def _draw(self, curves: list[Any], azimuth_deg: Floats, voltages: Complexes) -> float:
        """Returns the highest level."""
        level_db = decibels(voltages)
        for curve, of_lens in zip(curves, np.hsplit(level_db, LENSES), strict=True):
            curve.setData(*_joined(azimuth_deg, of_lens))
        return float(level_db.max())

    def add_point(self, azimuth_deg: float, voltages: Complexes) -> None:
        self._points[azimuth_deg] = voltages
        order = sorted(self._points)
        peak_db = self._draw(
            self.curves, np.array(order), np.array([self._points[n] for n in order])
        )
        self._levels.follow(peak_db - _RANGE_DB, peak_db)

    def show_report(self, report: SurveyReport) -> None:
        solution, azimuth_deg = report.solution, surveyed_deg(report.solution, report.scale)
        self.feeds.readout.setText(f"Dashed: the {solution.model} model")
        self._draw(self._models, azimuth_deg, solution.modelled(azimuth_deg))
        peak_db = self._draw(self.curves, azimuth_deg, solution.far(azimuth_deg))
        self._levels.follow(peak_db - _RANGE_DB, peak_db)
        self._frame("dB", azimuth_deg[0] - 5, azimuth_deg[-1] + 5)
        self.beam.setVisible(bool(report.forecasts))
        for forecast in report.forecasts[:1]:
            self.beam.readout.setText(forecast.beam.name)
            self.beam.figures.setText(
                "Blue, and orange at the points: with the survey. Sidelobes: "
                f"{number(forecast.sidelobe_db, ' dB')}\n"
                f"Grey: without the survey. Sidelobes: {number(forecast.sidelobe_before_db, ' dB')}"
            )
            before_db = forecast.before_db
            self._before.setData(*([], []) if before_db is None else (azimuth_deg, before_db))
            self.fitted.setData(azimuth_deg, forecast.fitted_db)
            self._left_out.set_points(solution.points.azimuth_deg, forecast.left_out_db)
            self._plot.vb.set_extent(azimuth_deg[0] - 5, azimuth_deg[-1] + 5)
            self._beam_levels.suggest(-70, 5)
