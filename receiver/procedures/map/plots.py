"""The pictures of `map`."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dsp.arrays import Floats
from dsp.sky.rotation import Tangent
from receiver.procedures.map.building import SkyMap, Spectral
from receiver.procedures.map.views import View, position_velocity, sky_view
from receiver.products.plotting import BLUE, RED


def _show(view: View) -> tuple[Figure, Axes]:
    figure = Figure((10, 4.5), dpi=100, layout="constrained")
    axes = figure.subplots()
    low, high = view.levels
    image = axes.imshow(
        view.values, aspect="auto", origin="lower", extent=view.extent, vmin=low, vmax=high
    )
    axes.set(title=view.title, xlabel=view.x_label, ylabel=view.y_label, facecolor="0.75")
    axes.xaxis.set_major_formatter(lambda degrees, _: f"{degrees % 360:g}")
    figure.colorbar(image, label=view.unit)
    return figure, axes


def plot_image(sky: SkyMap, values: Floats, line: bool, path: Path) -> None:
    _show(sky_view(sky, values, line))[0].savefig(path)


def plot_position_velocity(sky: SkyMap, spectral: Spectral, path: Path) -> None:
    figure, axes = _show(view := position_velocity(sky, spectral))
    if spectral.curve:
        l_deg, terminal_km_s = np.array(spectral.curve).T[:2]
        axes.plot(view.placed(l_deg), terminal_km_s, ".", color=RED, label="terminal velocity")
        axes.legend(loc="upper left")
    figure.savefig(path)


def plot_rotation(curve: list[Tangent], path: Path) -> None:
    figure = Figure((7, 4), dpi=100, layout="constrained")
    axes, (*_, radius_kpc, km_s, sigma_km_s) = figure.subplots(), np.array(curve).T
    axes.errorbar(radius_kpc, km_s, sigma_km_s, fmt="o", color=BLUE, markersize=4)
    axes.set(
        title="The Galaxy's rotation, from terminal velocities",
        xlabel="distance from the Galactic centre (kpc)",
        ylabel="orbital speed (km/s)",
        xlim=(0, 1.1 * radius_kpc.max()),
        ylim=(0, 1.25 * km_s.max()),
    )
    axes.grid(alpha=0.3)
    figure.savefig(path)
