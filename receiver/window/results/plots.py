"""One beam's results: its figures, and its spectrum, waterfall and drift curve."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF, Qt
from PySide6.QtWidgets import QFrame, QHBoxLayout, QVBoxLayout

from receiver.server.messages import span_text
from receiver.window.widgets import theme
from receiver.window.widgets.panel import Panel, Readout
from receiver.window.widgets.plots import add_curve, age_unit, number, set_label
from receiver.window.widgets.quantities import KELVIN, PLAIN

if TYPE_CHECKING:  # astropy is slow to import
    from receiver.procedures.reduce.reduction import Reduction

_TILES = 9


def _figures(beam: dict[str, Any]) -> Iterator[tuple[str, str, str]]:
    """Each one's name, value and remark, from a beam of reduce's JSON."""
    unit, scale = (" K", 1) if beam["unit"] == "K" else (" %", 100)
    if line := beam["line"]:
        yield (
            "Line peak",
            number(scale * line["peak"], unit),
            f"± {scale * line['peak_sigma']:.2g}{unit}",
        )
        for name, key in (("Velocity", "velocity"), ("Line width", "width")):
            yield (
                name,
                number(line[f"{key}_km_s"], " km/s", 2),
                f"± {line[f'{key}_sigma_km_s']:.2g} km/s",
            )
        area = (
            f"{scale * line['area']:,.0f}"
            if abs(scale * line["area"]) >= 100
            else f"{scale * line['area']:.3g}"
        )
        yield f"Area ({unit.strip()} km/s)", area, f"± {scale * line['area_sigma']:.2g}"
    else:
        limit = beam["upper_limit"]
        yield "Line", "none", f"under {scale * limit['peak']:.2g}{unit} (3σ)" if limit else ""
    if transit := beam["transit"]:
        yield (
            "Beam width",
            number(transit["hpbw_deg"], "°", 2),
            f"± {transit['hpbw_sigma_deg']:.2g}°",
        )
        if (off_deg := transit["pointing_error_deg"]) is not None:
            yield (
                "Pointing error",
                number(off_deg, "°", 2),
                f"± {transit['pointing_sigma_deg']:.2g}°",
            )
    if beam["system_k"] is not None:
        yield "System", number(beam["system_k"], " K"), f"receiver {beam['receiver_k']:.1f} K"
    ideal = f"ideal {scale * beam['radiometer_noise']:.3g}{unit}"
    yield "Noise", f"{scale * beam['noise']:.3g}{unit}", ideal
    seconds = beam["exposure_s"]
    exposure = f"{seconds:.3g} s" if seconds < 100 else span_text(seconds)
    yield "Exposure", exposure, f"{beam['flagged_share']:.1%} flagged"


class Figures(QFrame):
    def __init__(self) -> None:
        super().__init__()
        theme.styled(self, "card")
        self.values: dict[str, str] = {}
        self._tiles = []
        row = QHBoxLayout(self)
        for _ in range(_TILES):
            tile = Readout(), Readout(2, theme.TEXT), Readout(colour=theme.FAINT)
            large = tile[1].font()
            large.setPointSizeF(1.35 * large.pointSizeF())
            large.setBold(True)
            tile[1].setFont(large)
            tile[1].setFixedHeight(tile[1].fontMetrics().height())
            row.addLayout(column := QVBoxLayout())
            column.setSpacing(0)
            for part in tile:
                column.addWidget(part)
            self._tiles.append(tile)

    def show_beam(self, beam: dict[str, Any]) -> None:
        figures = list(_figures(beam))
        self.values = {name: value for name, value, _ in figures}
        for place, tile in enumerate(self._tiles):
            for part, text in zip(
                tile, figures[place] if place < len(figures) else [""] * 3, strict=True
            ):
                part.setText(text)
                part.setVisible(bool(text))


def _range(values: Any) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)


def _scale(reduction: "Reduction") -> float:
    """Without loads, a spectrum is shown in per cent of its reference."""
    return 1.0 if reduction.loads else 100.0


def _velocities(reduction: "Reduction") -> tuple[float, float]:
    """From the outer edge of the first bin to that of the last."""
    km_s = reduction.spectrum.velocity_km_s
    half = np.ptp(km_s) / max(len(km_s) - 1, 1) / 2 or 0.5
    return float(km_s.min() - half), float(km_s.max() + half)


def _times(reduction: "Reduction") -> tuple[Any, str]:
    """Of the middle of each row, since that of the first."""
    seconds = (reduction.scan.middle_ns - reduction.scan.middle_ns[0]) / 1e9
    unit_s, unit = age_unit(seconds[-1] / 2)
    return seconds / unit_s, f"time in the run ({unit})"


class SpectrumPanel(Panel):
    def __init__(self) -> None:
        super().__init__("Spectrum")
        self.plot = self.add_plot(0, "", "")
        self.levels = self.add_range(self.plot, PLAIN)
        self.parts = add_curve(self.plot, theme.ORANGE, style=Qt.PenStyle.DotLine)
        self.fit = add_curve(self.plot, theme.ORANGE, width=2)
        self.curve = add_curve(self.plot, theme.BLUE)

    def draw(self, reduction: "Reduction") -> None:
        spectrum, line, scale = reduction.spectrum, reduction.spectrum.line, _scale(reduction)
        km_s = spectrum.velocity_km_s
        self.curve.setData(km_s, scale * spectrum.values)
        self.fit.setVisible(line is not None)
        self.parts.setVisible(line is not None and len(line.components) > 1)
        if line is not None:
            parts = np.array([each(km_s) for each in line.components])
            self.fit.setData(km_s, scale * (parts.sum(axis=0) + spectrum.continuum))
            parts[:, -1] = np.nan  # which lifts the pen between them
            self.parts.setData(
                np.tile(km_s, len(parts)), scale * (parts + spectrum.continuum).ravel()
            )
        frame = "LSRK" if reduction.frame == "LSRK" else "topocentric"
        set_label(self.plot, "bottom", f"radio velocity, {frame} (km/s)")
        set_label(
            self.plot,
            "left",
            "antenna temperature (K)" if reduction.loads else "above the reference (%)",
        )
        self.readout.setText(f"against {reduction.reference}" + "; the fit is orange" * bool(line))
        self.plot.vb.set_extent(*_velocities(reduction))
        self.levels.set_unit(KELVIN if reduction.loads else PLAIN)
        self.levels.follow(*_range(scale * spectrum.values))


class WaterfallPanel(Panel):
    def __init__(self) -> None:
        super().__init__("Waterfall")
        self.plot, self.image = self.add_plot(0, "", "velocity (km/s)"), pg.ImageItem()
        self.plot.showGrid(False, False)
        self.plot.setMouseEnabled(True, False)
        self.plot.addItem(self.image)
        self.image.setColorMap(theme.COLOUR_MAP)
        self.levels = self.add_range(self.plot, PLAIN, lambda *ends: self.image.setLevels(ends))
        self.readout.setText("gaps were flagged")

    def draw(self, reduction: "Reduction") -> None:
        (left, right), (times, label) = _velocities(reduction), _times(reduction)
        values = _scale(reduction) * reduction.waterfall[:, ::-1]
        half = times[-1] / max(len(times) - 1, 1) / 2 or 0.5
        self.image.setImage(values, autoLevels=False, levels=self.levels.range)
        self.image.setRect(QRectF(left, -half, right - left, times[-1] + 2 * half))
        self.plot.vb.set_extent(left, right)
        self.plot.setYRange(-half, times[-1] + half, padding=0)
        set_label(self.plot, "left", label)
        self.levels.set_unit(KELVIN if reduction.loads else PLAIN)
        if np.isfinite(values).any():
            self.levels.follow(*map(float, np.nanquantile(values, [0.01, 0.998])))


class DriftPanel(Panel):
    def __init__(self) -> None:
        super().__init__("Drift")
        self.plot = self.add_plot(0, "", "")
        self.levels = self.add_range(self.plot, PLAIN)
        self.dots, self.fit = (
            pg.ScatterPlotItem(pen=None, brush=theme.BLUE, size=4),
            add_curve(self.plot, theme.ORANGE, width=2),
        )
        self.plot.addItem(self.dots)

    def draw(self, reduction: "Reduction") -> None:
        times, label = _times(reduction)
        scale = 1.0 if reduction.loads else 100 / np.nanmedian(reduction.drift)
        values = scale * reduction.drift
        self.dots.setData(times[np.isfinite(values)], values[np.isfinite(values)])
        self.fit.setVisible(reduction.transit is not None)
        if reduction.transit is not None:
            self.fit.setData(times, scale * reduction.transit.model)
        set_label(self.plot, "bottom", label)
        set_label(self.plot, "left", "system (K)" if reduction.loads else "power (% of median)")
        margin = 0.02 * times[-1] or 0.5
        self.plot.vb.set_extent(-margin, times[-1] + margin)
        self.levels.set_unit(KELVIN if reduction.loads else PLAIN)
        self.levels.follow(*_range(values))
