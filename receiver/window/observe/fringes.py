"""The fringes of the three baselines against time."""

import numpy as np
from PySide6.QtWidgets import QPushButton

from receiver.products.visibilities.view import FringeView
from receiver.window.widgets import theme
from receiver.window.widgets.panel import Panel
from receiver.window.widgets.plots import add_curve, age_unit

BASELINES = {"A1-A2": theme.BLUE, "A1-A3": theme.ORANGE, "A2-A3": theme.GREEN}


class FringesPanel(Panel):
    shown: FringeView | None

    def __init__(self) -> None:
        super().__init__("Fringes")
        self.plot = self.add_plot(0, "real part", None)
        self.plot.enableAutoRange()
        self.plot.addLegend(offset=(4, -1), colCount=len(BASELINES), labelTextColor=theme.TEXT)
        self.curves = [add_curve(self.plot, colour) for colour in BASELINES.values()]
        for curve, name in zip(self.curves, BASELINES, strict=True):
            self.plot.legend.addItem(curve, name)
        self.start = theme.styled(QPushButton("Record visibilities"), "quiet")
        self.start.setToolTip("Begin a recording of the visibilities and the spectra alone.")
        self.header.addWidget(self.start)
        self.clear()

    def clear(self) -> None:
        super().clear()
        self.readout.setText("They show while visibilities are recorded.")
        self.start.show()

    def draw(self, view: FringeView) -> None:
        self.start.hide()
        age_s, peak = view.time_s - view.time_s[-1], np.abs(view.values).max() or 1
        unit_s, unit = age_unit(-age_s[0])
        self.plot.getAxis("bottom").set_unit(f" {unit}")
        for curve, values in zip(self.curves, view.values.T, strict=True):
            curve.setData(age_s / unit_s, values.real / peak)
        phases = ", ".join(f"{phase:z.0f}°" for phase in np.angle(view.values[-1], deg=True))
        self.readout.setText(f"feeds at {view.feed_deg:z.4g}°; phases {phases}")
