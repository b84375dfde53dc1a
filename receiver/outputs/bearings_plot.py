"""The saved plot of direction finding."""

from pathlib import Path

from dsp.bearings import METHODS, Method, Sky
from receiver.outputs.plotting import BLUE, GREEN, ORANGE, RED, azimuth_figure


def plot_bearings(sky: Sky, method: Method, path: Path) -> None:
    figure, (panel,) = azimuth_figure(
        f"Bearings by {method}, from {sky.samples:,.0f} samples", 1, 1, 5
    )
    for name, colour in zip(METHODS, (BLUE, ORANGE, GREEN), strict=True):
        width = 1.6 if name == method else 0.8
        panel.plot(sky.azimuth_deg, sky.spectra_db[name], c=colour, lw=width, label=name)
    for bearing in sky.bearings[method]:
        panel.axvline(bearing.azimuth_deg, c=RED, ls=":", lw=1)
        panel.annotate(
            f"{bearing.azimuth_deg:.2f}°",
            (bearing.azimuth_deg, 1),
            xycoords=("data", "axes fraction"),
            rotation=90,
            ha="right",
            va="top",
        )
    panel.set(ylabel="level (dB)", xlim=sky.azimuth_deg[[0, -1]])
    panel.margins(y=0.2)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, format="png")
