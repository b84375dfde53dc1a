"""The pictures of `reduce`."""

from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from receiver.procedures.reduce.reduction import Reduction
from receiver.procedures.reduce.report import line_text, transit_text
from receiver.procedures.reduce.strip import Strip
from receiver.products.csv_log import utc_text
from receiver.products.plotting import BLUE, RED, drawable

_FLAGGED = "0.75"


def _figure(reduction: Reduction, title: str) -> tuple[Figure, Axes]:
    figure = Figure((9, 4.5), dpi=100, layout="constrained")
    scan = reduction.scan
    name = drawable(title[:60])
    start = utc_text(int(scan.start_ns[0]))[:16].replace("T", " ")
    places = scan.rows[[0, -1]] if reduction.moved else [scan.rows[len(scan.rows) // 2]]
    where = " to ".join(f"l = {row['GLON']:.1f}°, b = {row['GLAT']:+.1f}°" for row in places)
    figure.suptitle(f"{name}: {start} UTC, {where}", parse_math=False)
    return figure, figure.subplots()


def _velocity_label(reduction: Reduction) -> str:
    frame = "LSRK" if reduction.frame == "LSRK" else "topocentric"
    return f"radio velocity, {frame} (km/s)"


def _value_label(reduction: Reduction) -> str:
    return "antenna temperature (K)" if reduction.loads else "(on − reference) / reference"


def plot_spectrum(reduction: Reduction, title: str, path: Path) -> None:
    figure, axes = _figure(reduction, title)
    spectrum, line = reduction.spectrum, reduction.spectrum.line
    x = spectrum.velocity_km_s
    axes.plot(x, spectrum.values, color=BLUE, linewidth=0.8, drawstyle="steps-mid")
    if line is not None:
        label = line_text(spectrum, bool(reduction.loads))
        axes.plot(x, line.profile[::-1] + spectrum.continuum, color=RED, label=label)
        for number, each in enumerate(line.components if len(line.components) > 1 else ()):
            label = "" if number else f"its {len(line.components)} components"
            axes.plot(x, each(x) + spectrum.continuum, "--", color=RED, linewidth=0.8, label=label)
    if (empty := np.isnan(spectrum.values)).any():
        bottom = axes.get_xaxis_transform()
        axes.vlines(x[empty], 0, 0.04, _FLAGGED, transform=bottom, label="flagged throughout")
    if line is not None or empty.any():
        axes.legend(loc="upper left")
        axes.set_ylim(top=axes.get_ylim()[1] + 0.2 * np.ptp(axes.get_ylim()))  # room for it
    axes.set(xlabel=_velocity_label(reduction), ylabel=_value_label(reduction))
    axes.margins(x=0)
    axes.grid(alpha=0.3)
    figure.savefig(path)


def plot_waterfall(reduction: Reduction, title: str, path: Path) -> None:
    figure, axes = _figure(reduction, title)
    rows, x = reduction.scan.rows, reduction.spectrum.velocity_km_s
    half_km_s = np.ptp(x) / max(len(x) - 1, 1) / 2 or 0.5
    first_s, last_s = rows["START"][0], rows["START"][-1] + rows["DURATION"][-1]
    low, high = np.nanquantile(reduction.waterfall, [0.01, 0.998])
    image = axes.imshow(
        reduction.waterfall[:, ::-1],
        aspect="auto",
        origin="lower",
        interpolation="nearest",
        extent=(x[-1] - half_km_s, x[0] + half_km_s, first_s, last_s),
        vmin=low,
        vmax=high,
    )
    axes.set_facecolor(_FLAGGED)
    axes.set(xlabel=f"{_velocity_label(reduction)}; grey is flagged", ylabel="time in the run (s)")
    figure.colorbar(image, label=_value_label(reduction))
    figure.savefig(path)


def plot_strip(reduction: Reduction, strip: Strip, title: str, path: Path) -> None:
    """Steps that hold no row stay grey."""
    figure, axes = _figure(reduction, title)
    (picture, length_s), km_s, half_km_s = (
        strip.picture(),
        strip.velocity_km_s,
        strip.channel_km_s / 2,
    )
    unit, unit_s = ("h", 3600) if length_s > 7200 else ("s", 1)
    low, high = np.nanquantile(picture, [0.01, 0.998]) if np.isfinite(picture).any() else (0, 1)
    extent = km_s[0] - half_km_s, km_s[-1] + half_km_s, 0, length_s / unit_s
    image = axes.imshow(picture, aspect="auto", origin="lower", extent=extent, vmin=low, vmax=high)
    axes.set(xlabel=_velocity_label(reduction), ylabel=f"time ({unit})", facecolor=_FLAGGED)
    figure.colorbar(image, label=_value_label(reduction))
    figure.savefig(path)


def plot_drift(reduction: Reduction, title: str, path: Path) -> None:
    figure, axes = _figure(reduction, title)
    times = reduction.scan.middle_ns.astype("datetime64[ns]")
    with rc_context({"date.converter": "concise"}):
        axes.plot(times, reduction.drift, ".", color=BLUE, markersize=4)
    if transit := reduction.transit:
        axes.plot(times, transit.model, color=RED, label=transit_text(transit))
        axes.legend(loc="upper left")
        axes.margins(y=0.15)
    unit = "system temperature (K)" if reduction.loads else "power in the band (full scale = 1)"
    axes.set(xlabel="UTC", ylabel=unit)
    axes.grid(alpha=0.3)
    figure.savefig(path)
