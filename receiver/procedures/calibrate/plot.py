"""The report as a picture."""

import textwrap
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from calibration.channel import name_channels, name_notes
from receiver.procedures.calibrate.report import Report

_GOOD, _SUSPECT, _DEAD = "#0072b2", "#e69f00", "#555555"
_MOST_CURVES = 10
_MOST_REMARKS = 6


def save_plot(report: Report, path: Path) -> None:
    figure = Figure(figsize=(13, 8.5), layout="constrained")
    panels = figure.subplot_mosaic("dr;pr;gr;ce")
    channels = report.result.channels
    numbers = np.array([k for k, channel in enumerate(channels) if channel.measured], dtype=int)
    measured = [channels[k] for k in numbers]
    values = np.array([c.values for c in measured]).T
    sigmas = np.array([c.sigmas for c in measured]).T
    error_db = 20 * np.log10([max(c.relative_error, 1e-7) for c in measured])
    suspect = np.isin(numbers, list(report.suspects))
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
            (~suspect, "measured, ±1σ", _GOOD, "o"),
            (suspect, "suspect", _SUSPECT, "D"),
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
    for key in "ce":
        panels[key].set_xlabel("Channel")
    panels["d"].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    _draw_residuals(figure, panels["r"], report, numbers)

    remarks = [f"Suspect {line}." for line in name_notes(report.suspects.items())]
    if len(remarks) > _MOST_REMARKS:
        remarks = [f"Suspect {name_channels(report.suspects)}."]
    remarks = [
        *report.rejection[:_MOST_REMARKS],
        *(f"Dead {c}" for c in report.result.causes),
        *remarks,
    ]
    text = "\n".join(textwrap.shorten(line, 170) for line in remarks)
    figure.suptitle(report.heading)
    figure.supxlabel(text, x=0.01, ha="left", fontsize=10, parse_math=False)
    figure.savefig(path, dpi=110)


def _draw_residuals(figure: Figure, axes: Axes, report: Report, numbers: np.ndarray) -> None:
    residual_deg, calibration = report.result.residual_deg, report.result.calibration
    rate_hz = calibration.sample_rate_hz if calibration else None
    edges = np.linspace(-0.5, 0.5, residual_deg.shape[1] + 1) * (rate_hz / 1e3 if rate_hz else 1)
    axes.set_title("Phase that the fit leaves, against the mean of all channels", fontsize=11)
    axes.set_xlabel(f"From the centre of the band ({'kHz' if rate_hz else 'cycles a sample'})")
    if len(numbers) <= _MOST_CURVES:
        for k in numbers:
            axes.plot((edges[1:] + edges[:-1]) / 2, residual_deg[k], ".-", label=str(k))
        axes.set(ylabel="Residual phase (°)", xlim=(edges[0], edges[-1]))
        axes.legend(title="Channel", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        axes.grid(alpha=0.3)
        return
    known = np.abs(residual_deg[np.isfinite(residual_deg)])
    limit_deg = float(np.percentile(known, 99.5)) + 1e-6 if known.size else 1.0
    mesh = axes.pcolormesh(
        edges,
        np.arange(len(residual_deg) + 1) - 0.5,
        residual_deg,
        cmap=colormaps["RdBu_r"].with_extremes(bad="#bbbbbb"),
        vmin=-limit_deg,
        vmax=limit_deg,
    )
    axes.set_ylabel("Channel")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    figure.colorbar(mesh, ax=axes, extend="both", label="Residual phase (°); grey has no signal")
