"""One beam's results: its figures, and its spectra, waterfall and drift curve. And the fringes."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF, Qt, Signal
from PySide6.QtWidgets import QFrame, QHBoxLayout, QVBoxLayout

from hardware.times import format_utc
from receiver.server.messages import span_text
from receiver.window.observe.fringes import BASELINES
from receiver.window.widgets import theme
from receiver.window.widgets.fields import Slider
from receiver.window.widgets.panel import Panel, Readout
from receiver.window.widgets.plots import add_curve, age_unit, number, set_label
from receiver.window.widgets.quantities import KELVIN, PLAIN

if TYPE_CHECKING:  # astropy is slow to import
    from receiver.procedures.reduce.fringes import FringeReduction
    from receiver.procedures.reduce.reduction import Reduction
    from receiver.procedures.reduce.spectrum import ReducedSpectrum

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
        area, sigma = scale * line["area"], scale * line["area_sigma"]
        yield (
            f"Area ({unit.strip()} km/s)",
            f"{area:,.0f}" if abs(area) >= 100 else f"{area:.3g}",
            f"± {sigma:,.0f}" if sigma >= 10 else f"± {sigma:.2g}",
        )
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


class _Step(NamedTuple):
    """A part of a drift that has a spectrum of its own."""

    time_s: float
    """Of its middle, on the waterfall's axis."""
    text: str
    km_s: Any
    values: Any
    fitted: "ReducedSpectrum | None" = None


def _step_times_s(reduction: "Reduction") -> Any:
    if strip := reduction.strip:
        return (strip.steps + 0.5) * strip.every_s
    first_ns = reduction.scan.middle_ns[0]
    return np.array([np.mean(each.scan.middle_ns - first_ns) / 1e9 for each in reduction.places])


def _step(reduction: "Reduction", number: int) -> _Step:
    where, time_s = "{}, l = {:.1f}°, b = {:+.1f}°".format, _step_times_s(reduction)[number]
    if strip := reduction.strip:
        place_deg = (strip.places_deg[key][number] for key in ("l_deg", "b_deg"))
        text = where(format_utc(int(strip.middle_ns[number]), 0), *place_deg)
        return _Step(time_s, text, strip.velocity_km_s, strip.values[number])
    scan, spectrum = reduction.places[number].scan, reduction.places[number].spectrum
    row = scan.rows[middle := len(scan.rows) // 2]
    text = where(format_utc(int(scan.middle_ns[middle]), 0), row["GLON"], row["GLAT"])
    return _Step(time_s, text, spectrum.velocity_km_s, spectrum.values, spectrum)


class SpectrumPanel(Panel):
    """The mean of the run. Along a drift, a slider goes from that through each step's spectrum."""

    stepped = Signal(object)
    """The time of the step on view, or None for the mean."""

    def __init__(self) -> None:
        super().__init__("Spectrum")
        self.step = Slider(Qt.Orientation.Horizontal)
        self.step.setAccessibleName("Along the drift")
        self.step.setToolTip("The mean of the run at the left, and then each place of the drift.")
        self.step.setFixedWidth(220)
        self.step.valueChanged.connect(self.redraw)
        self.header.addWidget(self.step)
        self.plot = self.add_plot(0, "", "")
        self.levels = self.add_range(self.plot, PLAIN)
        self.parts = add_curve(self.plot, theme.ORANGE, style=Qt.PenStyle.DotLine)
        self.fit = add_curve(self.plot, theme.ORANGE, width=2)
        self.curve = add_curve(self.plot, theme.BLUE)

    def show_time(self, time_s: float) -> None:
        if self.shown is not None and len(times_s := _step_times_s(self.shown)):
            self.step.setValue(1 + int(np.abs(times_s - time_s).argmin()))

    def draw(self, reduction: "Reduction") -> None:
        count, scale = len(_step_times_s(reduction)), _scale(reduction)
        self.step.blockSignals(True)
        self.step.setRange(0, count)
        self.step.blockSignals(False)
        self.step.setVisible(count > 0)
        spectrum: ReducedSpectrum | None = reduction.spectrum
        km_s, values = reduction.spectrum.velocity_km_s, reduction.spectrum.values
        time_s, text = None, "the mean, " * bool(count) + f"against {reduction.reference}"
        if number := self.step.value():
            time_s, text, km_s, values, spectrum = _step(reduction, number - 1)
            text = f"{number:,} of {count:,}: {text}"
        self.stepped.emit(time_s)
        line = spectrum.line if spectrum else None
        self.curve.setData(km_s, scale * values)
        self.fit.setVisible(line is not None)
        self.parts.setVisible(line is not None and len(line.components) > 1)
        if spectrum and line is not None:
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
        self.readout.setText(text + "; the fit is orange" * bool(line))
        self.plot.vb.set_extent(*_velocities(reduction))
        if self.levels.top.unit is not (unit := KELVIN if reduction.loads else PLAIN):
            self.levels.set_unit(unit)
        # All steps share one scale, so that they can be compared.
        every = reduction.strip.values if number and reduction.strip else values
        self.levels.follow(*_range(scale * every))


class WaterfallPanel(Panel):
    """With steps, it shows their calibrated spectra, each above its own baseline."""

    picked = Signal(float)
    """The time that was clicked."""

    def __init__(self) -> None:
        super().__init__("Waterfall")
        self.plot, self.image = self.add_plot(0, "", "velocity (km/s)"), pg.ImageItem()
        self.plot.showGrid(False, False)
        self.plot.setMouseEnabled(True, False)
        self.plot.addItem(self.image)
        self.image.setColorMap(theme.COLOUR_MAP)
        self.levels = self.add_range(self.plot, PLAIN, lambda *ends: self.image.setLevels(ends))
        self.mark, self._unit_s = pg.InfiniteLine(angle=0, pen=theme.TEXT), 1.0
        self.plot.addItem(self.mark, ignoreBounds=True)
        self.plot.scene().sigMouseClicked.connect(self._clicked)

    def _clicked(self, event: Any) -> None:
        if self.plot.vb.sceneBoundingRect().contains(event.scenePos()):
            self.picked.emit(self.plot.vb.mapSceneToView(event.scenePos()).y() * self._unit_s)

    def mark_time(self, time_s: float | None) -> None:
        self.mark.setVisible(time_s is not None)
        self.mark.setValue((time_s or 0) / self._unit_s)

    def draw(self, reduction: "Reduction") -> None:
        if strip := reduction.strip:
            (values, last_s), first_s = strip.picture(), 0.0
            left, right = strip.velocity_km_s[[0, -1]] + np.array([-0.5, 0.5]) * strip.channel_km_s
        else:
            (left, right), values = _velocities(reduction), reduction.waterfall[:, ::-1]
            span_s = np.ptp(reduction.scan.middle_ns) / 1e9
            first_s = -span_s / max(len(reduction.scan.rows) - 1, 1) / 2 or -0.5
            last_s = span_s - first_s
        self._unit_s, unit = age_unit(last_s / 2)
        bottom, top = first_s / self._unit_s, last_s / self._unit_s
        values = _scale(reduction) * values
        self.image.setImage(values, autoLevels=False, levels=self.levels.range)
        self.image.setRect(QRectF(left, bottom, right - left, top - bottom))
        self.plot.vb.set_extent(left, right)
        self.plot.setYRange(bottom, top, padding=0)
        set_label(self.plot, "left", f"time in the run ({unit})")
        self.readout.setText(
            f"calibrated, every {strip.every_s:g} s" if strip else "gaps were flagged"
        )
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


class BaselinesPanel(Panel):
    """The amplitudes and phases of the feed direction whose fringes are strongest."""

    def __init__(self) -> None:
        super().__init__("Fringes", figures=1)
        self.amplitude, self.phase = (
            self.add_plot(0, "% of peak", None),
            self.add_plot(1, "phase (°)", ""),
        )
        self.phase.setXLink(self.amplitude)
        self.amplitude.hideAxis("bottom")
        self.amplitude.setYRange(0, 105, padding=0)
        self.amplitude.addLegend(offset=(4, 1), colCount=len(BASELINES), labelTextColor=theme.TEXT)
        self.phase.setYRange(-180, 180)
        self.curves = [add_curve(self.amplitude, colour) for colour in BASELINES.values()]
        self.dots = [pg.ScatterPlotItem(pen=None, brush=c, size=3) for c in BASELINES.values()]
        for name, curve, dots in zip(BASELINES, self.curves, self.dots, strict=True):
            self.amplitude.legend.addItem(curve, name)
            self.phase.addItem(dots)

    def draw(self, reduction: "FringeReduction") -> None:
        time_ns, count = reduction.fringes.time_ns, len(BASELINES)
        levels = np.nan_to_num(np.abs(reduction.fringes.values))
        first = int(levels.max(axis=0).argmax()) // count * count
        unit_s, unit = age_unit(np.ptp(time_ns) / 2e9)
        times = (time_ns - time_ns[0]) / 1e9 / unit_s
        for column, curve, dots in zip(
            range(first, first + count), self.curves, self.dots, strict=True
        ):
            values = reduction.fringes.values[:, column]
            held = np.isfinite(values)
            curve.setData(times, 100 * np.abs(values) / (levels.max() or 1))
            dots.setData(times[held], np.angle(values[held], deg=True))
        self.amplitude.vb.set_extent(0, times[-1] or 1)
        set_label(self.phase, "bottom", f"time in the run ({unit})")
        baselines = reduction.baselines[first : first + count]
        self.readout.setText(f"feeds at {baselines[0].feed_deg:z.4g}°")
        lengths = [
            f"{each.name}: {each.length_m:.4f} ± {each.length_sigma_m:.4f} m"
            for each in baselines
            if each.length_m is not None
        ]
        self.figures.setText(
            "    ".join(lengths) or "No source drifted through, so no length is fitted."
        )
