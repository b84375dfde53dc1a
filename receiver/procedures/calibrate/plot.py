"""The report as a picture."""

import textwrap
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from calibration.equaliser import grid, quotient
from dsp.geometry import name_channels
from dsp.notices import worded
from receiver.procedures.calibrate.report import CalibrationReport
from receiver.products.plotting import BLUE, ORANGE, drawable

_DEAD = "#555555"
_MOST_CURVES = 10
_MOST_REMARKS = 6


def save_plot(report: CalibrationReport, path: Path) -> None:
    figure = Figure(figsize=(13, 9.5), layout="constrained")
    panels = figure.subplot_mosaic("dm;pa;gr;ce")
    channels = report.result.channels
    numbers = np.array([k for k, channel in enumerate(channels) if channel.measured], dtype=int)
    measured = [channels[k] for k in numbers]
    values = np.array([c.values for c in measured]).T
    sigmas = np.array([c.sigmas for c in measured]).T
    error_db = 20 * np.log10([max(c.relative_error, 1e-7) for c in measured])
    suspect = np.isin(numbers, report.suspects)
    dead = [k for k, channel in enumerate(channels) if channel.state == "dead"]
    for key, label, value, sigma in (
        ("d", "Delay (samples)", values[0], sigmas[0]),
        ("p", "Phase (°)", values[1], sigmas[1]),
        ("g", "Gain (dB)", values[2], sigmas[2]),
        ("c", "Coherence", np.array([c.coherence for c in measured]), 0 * error_db),
        ("e", "Error left (dB)", error_db, 0 * error_db),
    ):
        axes = panels[key]
        for chosen, name, colour, marker in (
            (~suspect, "measured, ±1σ", BLUE, "o"),
            (suspect, "suspect", ORANGE, "D"),
        ):
            if chosen.any():
                size = 5 if len(channels) <= 60 else 2.5
                points = numbers[chosen], value[chosen], sigma[chosen]
                axes.errorbar(*points, fmt=marker, color=colour, markersize=size, label=name)
        if dead:
            across = axes.get_xaxis_transform()
            axes.vlines(dead, 0, 1, _DEAD, "dotted", label="dead", transform=across)
        axes.set(ylabel=label, xlim=(-0.5, len(channels) - 0.5))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.grid(alpha=0.3)
    if (calibration := report.result.calibration) and calibration.sample_rate_hz:
        ns = 1e9 / calibration.sample_rate_hz
        right = panels["d"].secondary_yaxis(
            "right", (lambda x: np.multiply(x, ns), lambda x: np.divide(x, ns))
        )
        right.set_ylabel("ns")
    for key in "ce":
        panels[key].set_xlabel("Channel")
    panels["d"].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    _draw_passbands(panels, report, numbers)

    notes: list[str] = [*report.notices]
    if len(notes) > _MOST_REMARKS:
        kinds = ("Dead", dead), ("Suspect", report.suspects)
        notes = [f"{kind} {name_channels(channels)}." for kind, channels in kinds if channels]
    remarks = [*report.passbands, *report.rejection[:_MOST_REMARKS], *notes]
    text = "\n".join(drawable(textwrap.shorten(worded(line), 170)) for line in remarks)
    figure.suptitle(report.heading)
    figure.supxlabel(text, x=0.01, ha="left", fontsize=10, parse_math=False)
    figure.savefig(path, dpi=110)


def _draw_passbands(
    panels: dict[str, Axes], report: CalibrationReport, numbers: np.ndarray
) -> None:
    """What the equalisers correct, and the phase that is left after them."""
    calibration, residual_deg = report.result.calibration, report.result.residual_deg
    assert calibration is not None
    cycles = grid(calibration.passband_cycles)
    responses = np.array([quotient(cycles, [], [c.equaliser]) for c in calibration.channels])
    responses[[not channel.measured for channel in calibration.channels]] = np.nan
    middles = (np.arange(residual_deg.shape[1]) + 0.5) / residual_deg.shape[1] - 0.5
    scale = calibration.sample_rate_hz / 1e3 if calibration.sample_rate_hz else 1
    for key, label, frequency, values in (
        ("m", "Passband gain (dB)", cycles, 20 * np.log10(np.abs(responses))),
        ("a", "Passband phase (°)", cycles, np.angle(responses, deg=True)),
        ("r", "Phase left (°)", middles, residual_deg),
    ):
        axes = panels[key]
        if len(numbers) <= _MOST_CURVES:
            for k in numbers:
                axes.plot(frequency * scale, values[k], ".-" if key == "r" else "-", label=str(k))
            axes.set_ylabel(label)
            axes.grid(alpha=0.3)
        else:
            _draw_map(axes, frequency * scale, values, label)
        axes.set_xlim(-scale / 2, scale / 2)
    if len(numbers) <= _MOST_CURVES:
        panels["m"].legend(
            title="Channel", loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8
        )
    title = "Passbands beyond the delay, phase and gain, as corrected"
    panels["m"].set_title(
        title if calibration.equalised else "No passband is corrected", fontsize=11
    )
    unit = "kHz" if calibration.sample_rate_hz else "cycles a sample"
    panels["r"].set_xlabel(f"From the centre of the band ({unit})")


def _draw_map(axes: Axes, frequency: np.ndarray, values: np.ndarray, label: str) -> None:
    """Grey is where there is no signal."""
    known = np.abs(values[np.isfinite(values)])
    limit = float(np.percentile(known[known > 0], 99.5)) if known.any() else 1.0
    mesh = axes.pcolormesh(
        frequency,
        np.arange(len(values)),
        values,
        cmap=colormaps["RdBu_r"].with_extremes(bad="#bbbbbb"),
        vmin=-limit,
        vmax=limit,
        rasterized=True,
    )
    axes.set(ylabel="Channel", facecolor="#bbbbbb")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.figure.colorbar(mesh, ax=axes, extend="both", label=label)
