"""Views of a calibration: its channels as plots and as a table, and the splitter's next step."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import Qt
from PySide6.QtWidgets import (
    QGridLayout,
    QHBoxLayout,
    QHeaderView,
    QTableWidget,
    QTableWidgetItem,
    QWidget,
)

from calibration.equaliser import grid, quotient
from calibration.file import Calibration
from dsp.geometry import LENSES, Geometry
from dsp.manifold.figures import decibels
from receiver.window.widgets import theme
from receiver.window.widgets.panel import Panel
from receiver.window.widgets.plots import add_curve, set_label, set_ticks
from receiver.window.widgets.quantities import DECIBELS, DEGREES, PLAIN, Unit
from receiver.window.wording import in_controls

LENS_COLOURS = theme.BLUE, theme.GREEN, theme.PURPLE


class Rows(QTableWidget):
    def __init__(self) -> None:
        super().__init__()
        self.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.setTabKeyNavigation(False)
        self.horizontalHeader().setStretchLastSection(True)
        self.verticalHeader().setDefaultSectionSize(20)
        self.verticalHeader().hide()

    def show_rows(self, rows: Sequence[Mapping[str, str]]) -> None:
        """Each row has its cells by their headings."""
        headings = list(rows[0]) if rows else []
        self.setRowCount(len(rows))
        self.setColumnCount(len(headings))
        self.setHorizontalHeaderLabels([each[:1].upper() + each[1:] for each in headings])
        for number, row in enumerate(rows):
            for column, text in enumerate(row.values()):
                item = QTableWidgetItem(in_controls(text))
                if headings[column]:  # all but the remarks are numbers
                    item.setTextAlignment(
                        Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
                    )
                self.setItem(number, column, item)
        self.horizontalHeader().resizeSections(QHeaderView.ResizeMode.ResizeToContents)


class _ChannelPanel(Panel):
    """One quantity against the channels' numbers, with a colour for each lens."""

    def __init__(self, title: str, unit: Unit) -> None:
        super().__init__(title)
        self.plot = self.add_plot(0, unit.symbol.replace("°", "degrees"), "Channel")
        self.levels = self.add_range(self.plot, unit)
        self.bars, self.dots = pg.ErrorBarItem(pen=theme.MUTED), pg.ScatterPlotItem(pen=None)
        self.crosses = pg.ScatterPlotItem(pen=None, brush=theme.RED, symbol="x", size=11)
        for item in (self.bars, self.dots, self.crosses):
            self.plot.addItem(item)

    def show_values(self, calibration: Calibration, values: Any, sigmas: Any, span: float) -> None:
        """Both have an entry for each measured channel. `span` is the least range to show."""
        count, numbers = len(calibration), np.array(calibration.measured)
        suspect = [bool(calibration.channels[k].note) for k in numbers]
        colours = np.where(suspect, theme.ORANGE, np.take(LENS_COLOURS, numbers * LENSES // count))
        brushes = {colour: pg.mkBrush(str(colour)) for colour in set(colours)}
        self.dots.setData(
            numbers,
            values,
            brush=[brushes[colour] for colour in colours],
            symbol=["d" if each else "o" for each in suspect],
            size=9 if count <= 60 else 5,
        )
        self.bars.setData(x=numbers, y=values, height=2 * sigmas)
        self.levels.follow((values - sigmas).min(), (values + sigmas).max(), span)
        dead = sorted(set(calibration.dead) & set(calibration.connected))
        self.crosses.setData(dead, [float(np.median(values))] * len(dead))
        self.plot.vb.set_extent(-0.7, count - 0.3)
        marks = ["◆ suspect"] * any(suspect) + ["✖ dead"] * bool(dead)
        self.readout.setText("   ".join(marks))


class ChannelPlots(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.delay, self.phase = _ChannelPanel("Delay", PLAIN), _ChannelPanel("Phase", DEGREES)
        self.gain, self.error = (
            _ChannelPanel("Gain", DECIBELS),
            _ChannelPanel("Error left", DECIBELS),
        )
        panels = QGridLayout(self)
        panels.setContentsMargins(0, 4, 0, 0)
        for number, panel in enumerate((self.delay, self.phase, self.gain, self.error)):
            panels.addWidget(panel, *divmod(number, 2))

    def show_calibration(self, calibration: Calibration) -> None:
        channels = [calibration.channels[k] for k in calibration.measured]
        values, sigmas = np.transpose([(c.values, c.sigmas) for c in channels], (1, 2, 0))
        scale, unit = 1.0, "samples"
        if calibration.sample_rate_hz:
            scale, unit = 1e9 / calibration.sample_rate_hz, "ns"
            if scale * np.abs(values[0]).max() >= 1e4:
                scale, unit = scale / 1e3, "µs"
        set_label(self.delay.plot, "left", unit)
        self.delay.show_values(calibration, scale * values[0], scale * sigmas[0], scale / 100)
        self.phase.show_values(calibration, values[1], sigmas[1], 1)
        self.gain.show_values(calibration, values[2], sigmas[2], 0.2)
        error_db = decibels(np.array([max(c.relative_error, 1e-7) for c in channels]))
        self.error.show_values(calibration, error_db, 0 * error_db, 10)


class PassbandPanel(Panel):
    def __init__(self) -> None:
        super().__init__("Passbands")
        self.readout.setText(
            "What the equalisers correct, beyond each channel's delay, phase and gain"
        )
        self.gain, self.phase = (
            self.add_plot(0, "dB", None),
            self.add_plot(1, "degrees", "kHz from the centre"),
        )
        self.phase.setXLink(self.gain)

    def show_calibration(self, calibration: Calibration) -> None:
        cycles, rate_hz = grid(calibration.passband_cycles), calibration.sample_rate_hz
        offsets = cycles * (rate_hz / 1e3 if rate_hz else 1)
        set_label(
            self.phase, "bottom", f"{'kHz' if rate_hz else 'Cycles a sample'} from the centre"
        )
        for plot in self.plots:
            plot.clear()
            plot.enableAutoRange(axis="y")
        for k in calibration.equalised:
            response = quotient(cycles, [], [calibration.channels[k].equaliser])
            colour = LENS_COLOURS[k * LENSES // len(calibration)]
            add_curve(self.gain, colour).setData(offsets, decibels(response))
            add_curve(self.phase, colour).setData(offsets, np.angle(response, deg=True))
        self.gain.vb.set_extent(offsets[0], offsets[-1])


class SplitterPanel(Panel):
    """Each lens's feeds in a row, with the number of the port that each is to be connected to."""

    def __init__(self) -> None:
        super().__init__("Connect the splitter")
        self.readout.setText("Yellow: connect to that port. Green: measured. Grey: still to come.")
        self.plot = self.add_plot(0, None, "Feed")
        self.plot.showGrid(False, False)
        self.plot.setYRange(-LENSES + 0.4, 0.6)
        set_ticks(self.plot, "left", ((-lens, f"A{lens + 1}") for lens in range(LENSES)))
        self.ports: dict[int, int] = {}
        self.list = Rows()
        self.list.setFixedWidth(260)
        row = QHBoxLayout()
        row.addWidget(self.canvas, 1)
        row.addWidget(self.list)
        self.column.addLayout(row, 1)

    def show_step(self, geometry: Geometry, group: Sequence[int], done: Collection[int]) -> None:
        self.ports = {channel: port for port, channel in enumerate(group)}
        self.list.show_rows(
            [{"port": str(n), "": geometry.channel_name(k)} for k, n in self.ports.items()]
        )
        channels = range(geometry.channels)
        lenses, feeds = np.divmod(channels, geometry.feeds)
        colours = [theme.GREEN if k in done else theme.EDGE for k in channels]
        for k in group:
            colours[k] = theme.YELLOW
        roomy = geometry.feeds <= 15
        self.plot.clear()
        self.plot.addItem(
            pg.ScatterPlotItem(feeds, -lenses, brush=colours, pen=None, size=26 if roomy else 6)
        )
        for k in channels if roomy else ():
            labels = [(str(k), theme.MUTED, -0.8)]
            if k in self.ports:
                labels.append((f"port {self.ports[k]}", theme.YELLOW, 1.8))
            for text, colour, anchor in labels:
                self.plot.addItem(label := pg.TextItem(text, colour, anchor=(0.5, anchor)))
                label.setPos(feeds[k], -lenses[k])
        every = -(-geometry.feeds // 12)
        angles = list(enumerate(geometry.feed_angles_deg))[::every]
        set_ticks(self.plot, "bottom", ((n, f"{deg:.3g}°") for n, deg in angles))
        self.plot.vb.set_extent(-0.7, geometry.feeds - 0.3)
