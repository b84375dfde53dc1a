"""The survey's report as a picture."""

from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from dsp.geometry import LENSES
from dsp.manifold.figures import decibels
from receiver.procedures.survey.report import Forecast, SurveyReport, surveyed_deg
from receiver.products.plotting import BLUE, GREEN, ORANGE, PINK, RED, SKY, azimuth_figure, drawable

_LEGEND = {"fontsize": 8, "loc": "upper right", "framealpha": 0.9}


def save_plot(report: SurveyReport, path: Path) -> None:
    """Each lens's feeds on the left. On the right their pointing, the level, and the first beam."""
    figure, panels = azimuth_figure(report.heading, LENSES, 2, 8.5)
    for lens in range(LENSES):
        _draw_patterns(panels[2 * lens], report, lens)
    _draw_pointing(panels[1], report)
    _draw_errors(panels[3], report)
    if report.forecasts:
        _draw_beam(panels[5], report, report.forecasts[0])
    else:
        panels[5].set_visible(False)
    figure.savefig(path)


def _draw_patterns(axes: Axes, report: SurveyReport, lens: int) -> None:
    """Each feed is drawn near its own main lobe only, or the sidelobes would hide each other."""
    scale, solution = report.scale, report.solution
    azimuth_deg, count = surveyed_deg(solution, scale), scale.geometry.feeds
    measured_db, model_db = decibels(solution.far(azimuth_deg)), solution.modelled(azimuth_deg)
    colours = cycle((BLUE, GREEN, SKY, PINK))
    for feed in report.feeds[lens * count :][:count]:
        near = np.abs(azimuth_deg - feed.nominal_deg) < (90 if count <= 5 else 2 * scale.width_deg)
        axes.plot(azimuth_deg[near], decibels(model_db[near, feed.channel]), "k--", linewidth=0.5)
        near |= feed.suspect is not None
        colour = RED if feed.suspect else next(colours)
        axes.plot(azimuth_deg[near], measured_db[near, feed.channel], color=colour, linewidth=1)
    axes.plot([], [], color=BLUE, label="measured")
    axes.plot([], [], "k--", linewidth=0.5, label=f"{solution.model} model")
    if any(feed.suspect for feed in report.feeds[lens * count :][:count]):
        axes.plot([], [], color=RED, label="suspect")
    reach_deg = 3 * scale.width_deg * np.array([-1, 1])
    limits_deg = np.clip(np.sort(scale.geometry.feed_angles_deg)[[0, -1]] + reach_deg, -90, 90)
    axes.set(title=f"Feeds of A{lens + 1}", ylabel="dB", ylim=(-35, 6), xlim=limits_deg)
    axes.legend(**_LEGEND)


def _draw_pointing(axes: Axes, report: SurveyReport) -> None:
    count = report.scale.geometry.feeds
    for lens, (colour, marker) in enumerate(((BLUE, "o"), (GREEN, "s"), (PINK, "^"))):
        feeds = report.feeds[lens * count :][:count]
        off_deg = [feed.looks_deg - feed.model_looks_deg for feed in feeds]
        nominal_deg = [feed.nominal_deg for feed in feeds]
        axes.plot(nominal_deg, off_deg, marker, color=colour, markersize=4, label=f"A{lens + 1}")
    for feed in (feed for feed in report.feeds if feed.suspect):
        place = feed.nominal_deg, float(np.nan_to_num(feed.looks_deg - feed.model_looks_deg))
        axes.plot(*place, "o", color=RED, fillstyle="none", markersize=11)
        axes.annotate(str(feed.channel), place, (8, 4), textcoords="offset points", color=RED)
    axes.axhline(0, color="k", linewidth=0.5)
    axes.margins(0.2)
    axes.set(title="Where each feed looks", ylabel="measured less model (°)")
    axes.legend(**_LEGEND)


def _draw_errors(axes: Axes, report: SurveyReport) -> None:
    solution = report.solution
    points, channels = solution.points, report.scale.geometry.channels
    peak = np.linalg.norm(points.voltages, axis=1).max()
    for label, values, style, colour in (
        ("all channels", np.linalg.norm(points.voltages, axis=1), "-", BLUE),
        ("error when left out", np.linalg.norm(solution.errors, axis=1), ".", ORANGE),
        ("noise", points.noise * np.sqrt(channels), "-", "grey"),
    ):
        level_db = decibels(values / peak)[1:-1]
        axes.plot(points.azimuth_deg[1:-1], level_db, style, color=colour, ms=3, label=label)
    axes.set(title="The points, and how well the fit predicts them", ylabel="dB")
    axes.legend(**_LEGEND)


def _draw_beam(axes: Axes, report: SurveyReport, forecast: Forecast) -> None:
    if forecast.before_db is not None:
        label = f"without the survey: {forecast.sidelobe_before_db:.1f} dB"
        axes.plot(forecast.azimuth_deg, forecast.before_db, color="grey", lw=0.7, label=label)
    axes.plot(forecast.azimuth_deg, forecast.fitted_db, color=BLUE, lw=1, label="on the fit")
    label = f"on points left out: {forecast.sidelobe_db:.1f} dB"
    points_deg = report.solution.points.azimuth_deg
    axes.plot(points_deg, forecast.left_out_db, ".", color=ORANGE, markersize=3, label=label)
    axes.set(ylabel="dB", ylim=(-70, 12), xlim=forecast.azimuth_deg[[0, -1]])
    axes.set_title(
        f"Beam {drawable(forecast.beam.name)}, and its highest sidelobe", parse_math=False
    )
    axes.legend(**_LEGEND)
