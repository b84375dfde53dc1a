"""The beam's predicted response over the whole sphere, as an image."""

import math

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF

from dsp.notices import Notice
from receiver.window.monitor.sphere import SphereMap
from receiver.window.widgets import theme
from receiver.window.widgets.panel import Panel, switch
from receiver.window.widgets.plots import add_curve, number, set_ticks


class SpherePanel(Panel):
    shown: SphereMap | Notice | None

    def __init__(self) -> None:
        super().__init__("Whole sphere", figures=2)
        self.back = switch("Sphere", "Return to the response against azimuth.")
        self.header.addWidget(self.back)
        self.plot = self.add_plot(0, "tilt (°)", None, unit="°")
        self.plot.showGrid(False, False)
        self.plot.setAspectLocked()
        set_ticks(self.plot, "left", ((tilt, number(tilt, "", 0)) for tilt in range(-90, 91, 15)))
        self.plot.vb.on_reset = self._show_all
        self.canvas.setToolTip("Broadside is in the middle, and both sides meet behind the array.")
        self.image = pg.ImageItem()
        self.plot.addItem(self.image)
        scale = pg.ColorBarItem((-60, 0), interactive=False, width=8, colorMap=theme.COLOUR_MAP)
        self.style_axis(scale.axis, None)
        scale.axis.setWidth(36)
        scale.setImageItem(self.image, insert_in=self.plot)
        self._edge, self._horizon = (
            add_curve(self.plot, theme.TEXT),
            add_curve(self.plot, theme.ORANGE),
        )
        self._show_all()

    def _show_all(self) -> None:
        self.plot.setRange(xRange=(-180, 180), yRange=(-90, 90), padding=0)

    def draw(self, found: SphereMap | Notice) -> None:
        if isinstance(found, Notice):
            self.clear()
            self.figures.setText(found)
            return
        self.image.setImage(found.level_db, autoLevels=False)
        self.image.setRect(QRectF(-180, -90, 360, 180))
        self._edge.setData(*found.edge, connect="finite")
        horizon = np.zeros((2, 0)) if found.horizon is None else found.horizon
        self._horizon.setData(*horizon, connect="finite")
        figures = found.figures
        ground = f", {figures.ground_share:.1%} below the orange horizon"
        self.readout.setText(f"of {found.name}, predicted, in dB")
        self.figures.setText(
            f"Highest sidelobe beyond the circle of {found.edge_deg:g}°: "
            f"{number(figures.sidelobe_db, ' dB')}. Directivity "
            f"{number(figures.directivity_dbi, ' dBi')}\n"
            f"{1 - figures.efficiency:.1%} of the power is in the sidelobes"
            + ground
            * math.isfinite(figures.ground_share)
        )
