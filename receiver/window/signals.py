"""The Signals page: every signal's bearing against frequency and time, and their table."""

import math
from collections import deque
from dataclasses import replace
from typing import Any

import pyqtgraph as pg
from PySide6.QtCore import QObject, Qt
from PySide6.QtGui import QColor
from PySide6.QtWidgets import (
    QHBoxLayout,
    QHeaderView,
    QSplitter,
    QTableWidget,
    QTableWidgetItem,
    QVBoxLayout,
)

from dsp.kernel.branches import USABLE_BAND
from dsp.notices import Notice
from hardware.source import Tuning
from receiver.observation.commands import SetBeam
from receiver.products.bearings.rows import Row, remarks
from receiver.server.messages import ReceiverState
from receiver.server.signals import Heard, SignalsRequest
from receiver.window.shell import Page, Shell
from receiver.window.widgets import theme
from receiver.window.widgets.panel import Panel, Readout, chooser
from receiver.window.widgets.plots import add_curve, number
from receiver.window.wording import in_controls

_HEADINGS = "No.", "MHz", "Width (kHz)", "Azimuth", "Compass", "SNR (dB)", "Heard", "Remarks"
_COLOURS = theme.TEXT, theme.BLUE, theme.ORANGE, theme.GREEN, theme.PURPLE, theme.YELLOW, theme.RED
_INTERVALS = 60
"""The plots and the table reach so far back."""
_LEAST_BEAM_HZ = 5e3


def beam_keys(row: Row, tuning: Tuning) -> dict[str, Any]:
    """The keys that steer, focus and tune a beam to a signal."""
    frequency_hz = round(row["frequency_hz"])
    usable_hz = USABLE_BAND * tuning.sample_rate_hz
    room_hz = min(usable_hz - abs(frequency_hz - tuning.center_hz), frequency_hz)
    width_hz = float(f"{max(1.5 * row['bandwidth_hz'], _LEAST_BEAM_HZ):.2g}")
    whole = row["bandwidth_hz"] > usable_hz
    return {
        "steer_deg": round(row["azimuth_deg"], 2),
        "tilt_deg": round(row["tilt_deg"] or 0.0, 2),
        "distance_m": row["distance_m"] and float(f"{row['distance_m']:.3g}"),
        "frequency_hz": None if whole else frequency_hz,
        "bandwidth_hz": None if whole else min(width_hz, max(math.floor(2 * room_hz), 1)),
    }


class _BearingPanel(Panel):
    """A dot for each signal, on a line as long as its bandwidth or its duration."""

    def __init__(self, title: str, axis: str) -> None:
        super().__init__(title)
        self.plot = self.add_plot(0, "azimuth (°)", axis)
        self._lines = add_curve(self.plot, theme.MUTED)
        self.dots = pg.ScatterPlotItem(pen=None)
        self.beam = pg.InfiniteLine(angle=0, pen=pg.mkPen(theme.FAINT, dash=[4, 4]))
        self.plot.addItem(self.beam)
        self.plot.addItem(self.dots)

    def show_rows(self, rows: list[Row], spans: list[tuple[float, float]], size: int) -> None:
        across = [x for low, high in spans for x in (low, high, math.nan)]
        self._lines.setData(across, [row["azimuth_deg"] for row in rows for _ in range(3)])
        self.dots.setData(
            [sum(span) / 2 for span in spans],
            [row["azimuth_deg"] for row in rows],
            data=[row["signal"] for row in rows],
            brush=[_COLOURS[row["signal"] % len(_COLOURS)] for row in rows],
            symbol=["o" if row["echo_db"] is None else "d" for row in rows],
            size=size,
        )


class SignalsPage(Page):
    """The receiver searches only while this page is on view."""

    title = "Signals"

    def __init__(self, shell: Shell) -> None:
        super().__init__(shell)
        self._analysis = shell.monitor.analysis
        self._heard: deque[Heard] = deque(maxlen=_INTERVALS)
        self._view_deg = 0.0, 0.0
        self.rows: list[Row] = []
        """Those of the table: each signal as it was last heard."""
        bands = {"Whole band": False, "The beam's band": True}
        self.band = chooser(bands, "Where to look for signals.", lambda _: self._ask())
        intervals = {f"Every {each:g} s": each for each in (0.5, 2.0, 10.0)}
        self.interval = chooser(intervals, "Longer finds weaker signals.", lambda _: self._ask())
        self.status = Readout(colour=theme.TEXT)
        self.by_frequency = _BearingPanel("Bearing against frequency", "MHz")
        self.by_time = _BearingPanel("Bearing against time", "stream time (s)")
        self.table = table = QTableWidget(0, len(_HEADINGS))
        table.setAccessibleName("Signals")
        table.setHorizontalHeaderLabels(_HEADINGS)
        table.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        table.setSelectionBehavior(QTableWidget.SelectionBehavior.SelectRows)
        table.setSelectionMode(QTableWidget.SelectionMode.SingleSelection)
        table.setTabKeyNavigation(False)
        table.verticalHeader().hide()
        table.verticalHeader().setDefaultSectionSize(22)
        table.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        table.horizontalHeader().setStretchLastSection(True)
        for chosen in (table.cellClicked, table.cellActivated):
            chosen.connect(lambda at, _: self._steer_to(self.rows[at]["signal"]))

        self.plots, self.halves = QSplitter(), QSplitter(Qt.Orientation.Vertical)
        for panel in (self.by_frequency, self.by_time):
            panel.dots.sigClicked.connect(lambda _, dots, __: self._steer_to(dots[0].data()))
            self.plots.addWidget(panel)
        self.halves.addWidget(self.plots)
        self.halves.addWidget(table)
        self.halves.setSizes([340, 240])
        header = QHBoxLayout()
        for widget in (self.status, self.band, self.interval):
            header.addWidget(widget)
        column = QVBoxLayout(self)
        column.setContentsMargins(8, 4, 8, 0)
        column.addLayout(header)
        column.addWidget(self.halves, 1)

    def remembered(self) -> dict[str, QObject]:
        return {"signals_interval": self.interval, "signals_halves": self.halves}

    def showEvent(self, event: object) -> None:
        self._ask()

    def hideEvent(self, event: object) -> None:
        self._ask()

    def follow(self, state: ReceiverState) -> None:
        self._ask()

    def _ask(self) -> None:
        monitor, request = self.shell.monitor, None
        if self.isVisible():
            view = monitor.analysis.view
            beam = view.beam.name if view and self.band.currentData() else None
            request = SignalsRequest(self.interval.currentData(), beam)
        if request != monitor.choices.signals:
            monitor.choose(replace(monitor.choices, signals=request))
            self._clear()

    def _clear(self) -> None:
        """Another search numbers its signals anew."""
        self._heard.clear()
        self._analysis.heard.clear()
        self.rows = []
        self.table.setRowCount(0)
        for panel in (self.by_frequency, self.by_time):
            panel.show_rows([], [], 1)
        self.status.setText("Waiting for the first interval. A replay must be playing.")

    def _steer_to(self, signal: int) -> None:
        row = next((row for row in self.rows if row["signal"] == signal), None)
        if row and not row["withheld"] and (view := self._analysis.view):
            self.shell.command(SetBeam(view.beam.name, beam_keys(row, view.tuning)))

    def draw(self) -> None:
        if self.shell.monitor.analysis is not self._analysis:
            self._analysis = self.shell.monitor.analysis
            self._clear()
        analysis = self._analysis
        if view := analysis.view:
            steer_deg = view.steer_deg[view.beam.name]
            for panel in (self.by_frequency, self.by_time):
                panel.beam.setVisible(math.isfinite(steer_deg))
                panel.beam.setValue(steer_deg if math.isfinite(steer_deg) else 0)
            frequency_mhz = view.beam.frequency_at(view.tuning) / 1e6
            where = f"{number(steer_deg, '°', 2)}, {frequency_mhz:.4f} MHz"
            self.by_frequency.readout.setText(f"Beam {view.beam.name}: {where}")
        if isinstance(analysis.no_signals, Notice):
            self.status.setText(in_controls(analysis.no_signals))
        elif analysis.heard:
            while analysis.heard:
                # Intervals of the search before may still have been on their way.
                if (
                    heard := analysis.heard.popleft()
                ).request == self.shell.monitor.choices.signals:
                    self._heard.append(heard)
            if self._heard:
                self._show(self._heard[-1])

    def _show(self, last: Heard) -> None:
        rows = [row for heard in self._heard for row in heard.rows]
        self.rows = sorted({r["signal"]: r for r in rows}.values(), key=lambda r: r["signal"])
        latest, every = ([r for r in each if not r["withheld"]] for each in (self.rows, rows))
        widths = [(row["frequency_hz"] / 1e6, row["bandwidth_hz"] / 2e6) for row in latest]
        self.by_frequency.show_rows(latest, [(at - half, at + half) for at, half in widths], 10)
        spans = [(r["signal_start_s"], r["signal_start_s"] + r["signal_length_s"]) for r in every]
        self.by_time.show_rows(every, spans, 6)
        first_s, length_s = self._heard[0].interval["start_s"], last.interval["length_s"]
        now_s = last.interval["start_s"] + length_s
        self.by_frequency.plot.vb.set_extent(last.band_hz[0] / 1e6, last.band_hz[1] / 1e6)
        self.by_time.plot.vb.set_extent(first_s, max(now_s, first_s + 20 * length_s))
        if last.view_deg != self._view_deg:
            self._view_deg = last.view_deg
            for panel in (self.by_frequency, self.by_time):
                panel.plot.setYRange(*last.view_deg, padding=0.02)
        self._fill_table(last, now_s)
        text = f"{len(last.rows)} in the last interval. Click one to steer and tune the beam to it."
        if (share := last.interval["examined"]) < 0.995:
            text += f" Only {share:.0%} of the samples were examined, so bursts may be missing."
        view = self._analysis.view
        if view and view.setup.station.radios and view.setup.calibration is None:
            text = f"Doubtful, as the radios are not calibrated. {text}"
        self.status.setText(text)

    def _fill_table(self, last: Heard, now_s: float) -> None:
        self.table.setRowCount(len(self.rows))
        for at, row in enumerate(self.rows):
            fresh, known = row["start_s"] == last.interval["start_s"], not row["withheld"]
            age_s = now_s - row["signal_start_s"] - row["signal_length_s"]
            cells = (
                f"● {row['signal']}",
                f"{row['frequency_hz'] / 1e6:.4f}",
                f"{row['bandwidth_hz'] / 1e3:,.1f}",
                f"{number(row['azimuth_deg'], '°', 2)} ± {max(row['uncertainty_deg'], 0.01):.2f}°"
                if known
                else "withheld",
                "" if row["compass_deg"] is None else f"{row['compass_deg']:.1f}°",
                number(row["band_snr_db"], "", 0) if known else "",
                "now" if fresh else f"{age_s:.0f} s ago",
                remarks(row) if known else str(row["withheld"]),
            )
            for column, text in enumerate(cells):
                item, colour = QTableWidgetItem(text), theme.TEXT if fresh else theme.FAINT
                own = _COLOURS[row["signal"] % len(_COLOURS)]
                item.setForeground(QColor(colour if column else own))
                self.table.setItem(at, column, item)
