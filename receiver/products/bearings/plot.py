"""The saved plot of direction finding."""

from pathlib import Path

from dsp.directions.bearings import METHODS, DirectionEstimate
from receiver.products.plotting import BLUE, GREEN, ORANGE, RED, azimuth_figure

_NAMES = {"bartlett": "Bartlett", "capon": "Capon", "music": "MUSIC"}


def plot_bearings(found: DirectionEstimate, path: Path) -> None:
    """The three spectra, with a line at each bearing and a fainter one at each alternative."""
    title = f"Bearings by {_NAMES[found.method]}, from {found.samples:,.0f} samples"
    figure, (panel,) = azimuth_figure(title, 1, 1, 5)
    for name, colour in zip(METHODS, (BLUE, ORANGE, GREEN), strict=True):
        width = 1.6 if name == found.method else 0.8
        panel.plot(
            found.azimuth_deg, found.spectra_db[name], c=colour, lw=width, label=_NAMES[name]
        )
    for bearing in found.bearings:
        panel.axvline(bearing.azimuth_deg, c=RED, ls="--", lw=1)
        for azimuth_deg in bearing.alternatives_deg:
            panel.axvline(azimuth_deg, c=RED, ls=":", lw=1, alpha=0.6)
        panel.annotate(
            f"{bearing.azimuth_deg:+.2f}°" + " (tie)" * bearing.tie,
            (bearing.azimuth_deg, 0.98),
            xycoords=("data", "axes fraction"),
            xytext=(-8, 0),
            textcoords="offset points",
            rotation=90,
            ha="right",
            va="top",
        )
    if found.withheld:
        panel.set_title(f"Withheld: {found.withheld}", fontsize="medium")
    panel.set(ylabel="level (dB)", xlim=found.azimuth_deg[[0, -1]])
    panel.margins(y=0.1)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, format="png")
