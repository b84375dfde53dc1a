"""The feeds: a map of their levels, the spectrum of one, and the delays in force."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF, Qt

from dsp.arrays import Floats
from dsp.geometry import LENSES
from dsp.weights import Weights
from receiver.server.messages import View
from receiver.window.monitor.feeds import Feeds
from receiver.window.widgets import theme
from receiver.window.widgets.fields import NumberField
from receiver.window.widgets.panel import Panel, Table
from receiver.window.widgets.plots import (
    add_curve,
    frequency_unit,
    keep_as_picture,
    number,
    set_ticks,
)
from receiver.window.widgets.quantities import Unit

_MOST_COLUMNS = 256
_STATES = {
    "dead": ("x", "✖", theme.RED),
    "clipping": ("t1", "▲", theme.ORANGE),
    "uncalibrated": ("o", "●", theme.PURPLE),
}


def _name(feeds: Feeds, channel: int) -> str:
    lens, feed = divmod(channel, len(feeds.angles_deg))
    tilt = f", tilt {number(feeds.tilts_deg[feed], '°')}" if feeds.tilts_deg else ""
    return f"A{lens + 1} at {number(feeds.angles_deg[feed], '°')}{tilt}"


class FeedsPanel(Panel):
    shown: Feeds | None

    def __init__(self, picked: Callable[[int], None]) -> None:
        super().__init__("Feeds")
        self._picked = picked
        self.plot = self.add_plot(0, None, None)
        self.plot.showGrid(False, False)
        self.plot.setMouseEnabled(True, False)
        self.plot.getAxis("left").setWidth(26)
        self.plot.invertY()
        self.plot.vb.setCursor(Qt.CursorShape.PointingHandCursor)
        set_ticks(self.plot, "left", ((lens, f"A{lens + 1}") for lens in range(LENSES)))
        self._image = pg.ImageItem()
        self.plot.addItem(self._image)
        self.scale = pg.ColorBarItem(interactive=False, width=8, colorMap=theme.COLOUR_MAP)
        self.style_axis(self.scale.axis, None)
        self.scale.axis.setWidth(36)
        self.levels = self.add_range(self.plot, apply=lambda *ends: self.scale.setLevels(ends))
        keep_as_picture(self.scale.bar)
        self._marked: object = None
        self.scale.setImageItem(self._image, insert_in=self.plot)
        self.marks = {}
        for state, (symbol, _, colour) in _STATES.items():
            self.marks[state] = pg.ScatterPlotItem(symbol=symbol, pen=theme.GROUND, brush=colour)
            self.plot.addItem(self.marks[state])
        self._frame = add_curve(self.plot, theme.TEXT)
        self.canvas.scene().sigMouseClicked.connect(self._clicked)

    def _clicked(self, event: Any) -> None:
        if self.shown is not None and self.plot.vb.sceneBoundingRect().contains(event.scenePos()):
            point, feeds = self.plot.vb.mapSceneToView(event.scenePos()), len(self.shown.angles_deg)
            lens, feed = np.clip(np.rint([point.y(), point.x()]), 0, [LENSES - 1, feeds - 1])
            self._picked(int(lens * feeds + feed))

    def draw(self, feeds: Feeds) -> None:
        count = len(feeds.angles_deg)
        # With more feeds than pixels, a column shows the strongest of a few, or some would vanish.
        firsts = np.linspace(0, count, min(count, _MOST_COLUMNS), endpoint=False).astype(int)
        level_db = feeds.level_db.copy()
        level_db[list(feeds.unconnected)] = np.nan  # which leaves them blank
        columns_db = np.fmax.reduceat(level_db.reshape(LENSES, count), firsts, axis=1)
        self._image.setImage(columns_db, autoLevels=False)
        if self.shown is None or self.shown.angles_deg != feeds.angles_deg:
            self._image.setRect(QRectF(-0.5, -0.5, count, LENSES))
            self.plot.vb.set_extent(-0.5, count - 0.5, 1)
            self.plot.setYRange(-0.5, LENSES - 0.5, padding=0)
            step = max(-(-(count - 1) // 6), 1) if count > 12 else 1
            every = range(count // 2 % step, count, step)
            set_ticks(
                self.plot, "bottom", ((n, number(feeds.angles_deg[n], "°", 0)) for n in every)
            )
        top_db = float(feeds.level_db.max())
        alive_db = np.delete(feeds.level_db, feeds.dead + feeds.unconnected)
        self.levels.follow(max(float(alive_db.min(initial=top_db)), top_db - 100), top_db, 20)
        marked = feeds.dead, feeds.clipping, feeds.uncalibrated, feeds.channel
        if self.shown is None or marked != self._marked:
            self._marked = marked
            self._draw_marks(feeds)

    def _draw_marks(self, feeds: Feeds) -> None:
        count, counts = len(feeds.angles_deg), ["in dBFS"]
        for state, (_, sign, _) in _STATES.items():
            channels = getattr(feeds, state)
            lens, feed = np.divmod(np.array(channels or (), int), count)
            self.marks[state].setData(
                feed, lens, size=6 if count > 40 and state == "uncalibrated" else 10
            )
            counts += [f"{sign} {len(feed)} {state}"] * (channels is not None)
        counts += [f"{len(feeds.unconnected)} not connected"] * bool(feeds.unconnected)
        self.readout.setText("    ".join(counts))
        lens_at, feed_at = divmod(feeds.channel, count)
        corners = np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]]) * 0.48
        self._frame.setData(feed_at + corners[0], lens_at + corners[1])

    def table(self) -> Table:
        assert self.shown is not None
        feeds, channel = self.shown, np.arange(len(self.shown.level_db))
        return {
            "channel": channel,
            "lens": channel // len(feeds.angles_deg) + 1,
            "azimuth_deg": np.tile(feeds.angles_deg, LENSES),
            "level_dbfs": feeds.level_db,
            **{
                state: np.isin(channel, getattr(feeds, state) or ()).astype(int)
                for state in (*_STATES, "unconnected")
            },
        }


class FeedSpectrumPanel(Panel):
    shown: Feeds | None

    def __init__(self, picked: Callable[[int], None]) -> None:
        super().__init__("Feed spectrum")
        self.channel = NumberField(low=0, changed=picked, digits=0, value=0)
        self.channel.setFixedWidth(60)
        self.channel.setAccessibleName("Channel")
        self.header.insertWidget(0, theme.plain_label("Channel", "hint"))
        self.header.insertWidget(1, self.channel)
        self.plot = self.add_plot(0, "dBFS", None)
        self.curve, self.levels = add_curve(self.plot, theme.BLUE), self.add_range(self.plot)

    def draw(self, feeds: Feeds) -> None:
        unit_hz, unit = frequency_unit(feeds.frequency_hz)
        x, top_db = feeds.frequency_hz / unit_hz, float(feeds.spectrum_db.max())
        self.plot.getAxis("bottom").set_unit(f" {unit}")
        self.plot.vb.set_extent(x[0], x[-1] + (x[0] == x[-1]))
        self.levels.follow(max(float(np.median(feeds.spectrum_db)) - 5, top_db - 140), top_db, 20)
        self.curve.setData(x, feeds.spectrum_db)
        self.channel.show_value(feeds.channel)
        self.readout.setText(
            f"{_name(feeds, feeds.channel)}: {number(feeds.level_db[feeds.channel], ' dBFS')}"
        )

    def table(self) -> Table:
        assert self.shown is not None
        return {"frequency_hz": self.shown.frequency_hz, "level_dbfs": self.shown.spectrum_db}


def delays_differ(weights: Weights) -> bool:
    """Whether they differ between the feeds of a lens, without which their plot says nothing."""
    return bool(np.ptp(weights.delay_s.reshape(LENSES, -1), axis=1).any())


class DelaysPanel(Panel):
    """τA1–τA3 of the selected beam, without the calibration's part."""

    shown: Weights | None

    def __init__(self) -> None:
        super().__init__("Delays")
        self.plot = self.add_plot(0, "ns", None, unit="°")
        self.levels = self.add_range(self.plot, Unit("ns", 1, {"ns": 1}))
        legend = pg.LegendItem(offset=(-2, 1), colCount=LENSES, labelTextSize="8pt")
        legend.setParentItem(self.plot.vb)
        styles = (
            (theme.BLUE, Qt.PenStyle.SolidLine),
            (theme.ORANGE, Qt.PenStyle.DashLine),
            (theme.GREEN, Qt.PenStyle.DotLine),
        )
        self.curves = [
            add_curve(self.plot, colour, style=style, width=2) for colour, style in styles
        ]
        for lens, curve in enumerate(self.curves):
            legend.addItem(curve, f"τA{lens + 1}")
        self._angles_deg: Floats = np.zeros(0)
        self._steer_deg = 0.0

    def follow(self, view: View) -> None:
        if not view.on_target:
            self.clear()
        elif view.weights is not self.shown:
            self._angles_deg = np.array(view.setup.geometry.feed_angles_deg)
            self._steer_deg = view.steer_deg[view.beam.name]
            self.offer(view.weights)

    def draw(self, weights: Weights) -> None:
        delay_ns = weights.delay_s.reshape(LENSES, -1) * 1e9
        for curve, row in zip(self.curves, delay_ns, strict=True):
            curve.setData(self._angles_deg, row)
        # With room above the curves for the legend.
        low_ns = min(float(delay_ns.min()), 0.0)
        self.levels.follow(low_ns, low_ns + 1.3 * (float(delay_ns.max()) - low_ns), 1.0)
        self.plot.vb.set_extent(self._angles_deg.min() - 1, self._angles_deg.max() + 1)
        feed = int(np.abs(self._angles_deg - self._steer_deg).argmin())
        values = ", ".join(f"{value:z.3f}" for value in delay_ns[:, feed])
        whose = f"of the feeds at {number(self._angles_deg[feed], '°')}"
        self.readout.setText(f"τA1–τA3 {whose}: {values} ns")

    def table(self) -> Table:
        assert self.shown is not None
        delay_ns = self.shown.delay_s.reshape(LENSES, -1) * 1e9
        return {"azimuth_deg": self._angles_deg} | {
            f"tau_a{n + 1}_ns": row for n, row in enumerate(delay_ns)
        }
