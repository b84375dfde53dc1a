"""The picture of a run's bearings: against frequency and time, with a table of the signals."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dsp.directions.bearings import METHODS, DirectionEstimate
from receiver.products.bearings.rows import Row, remarks
from receiver.products.plotting import BLUE, GREEN, ORANGE, PINK, RED, SKY

_NAMES = {"bartlett": "Bartlett", "capon": "Capon", "music": "MUSIC"}
_COLOURS = "#555555", BLUE, ORANGE, GREEN, PINK, SKY, RED
_LISTED = 12


def _spectra(panel: Axes, found: DirectionEstimate) -> None:
    """The three spectra, with a line at each bearing and a fainter one at each alternative."""
    for name, colour in zip(METHODS, (BLUE, ORANGE, GREEN), strict=True):
        width, level_db = 1.6 if name == found.method else 0.8, found.spectra_db[name]
        panel.plot(found.azimuth_deg, level_db, c=colour, lw=width, label=_NAMES[name])
    for bearing in found.bearings:
        panel.axvline(bearing.azimuth_deg, c=RED, ls="--", lw=1)
        for azimuth_deg in bearing.alternatives_deg:
            panel.axvline(azimuth_deg, c=RED, ls=":", lw=1, alpha=0.6)
    withheld = f". Withheld: {found.withheld}" if found.withheld else ""
    panel.set_title(f"The whole band in the last interval{withheld}", fontsize="small", wrap=True)
    panel.set(xlabel="azimuth (°)", ylabel="level (dB)", xlim=found.azimuth_deg[[0, -1]])
    panel.legend(loc="upper right", fontsize="small")


def _table(panel: Axes, latest: list[Row]) -> None:
    panel.axis("off")
    cells = [
        [
            str(row["signal"]),
            f"{row['frequency_hz'] / 1e6:.4f}",
            f"{row['bandwidth_hz'] / 1e3:,.1f}",
            f"{row['azimuth_deg']:+.2f} ± {max(row['uncertainty_deg'], 0.01):.2f}",
            f"{row['band_snr_db']:.0f}",
            remarks(row),
        ]
        for row in latest[:_LISTED]
    ]
    if cells:
        headings = ["No.", "MHz", "kHz wide", "azimuth (°)", "dB in band", ""]
        widths = [0.07, 0.17, 0.14, 0.22, 0.16, 0.24]
        table = panel.table(cells, colLabels=headings, colWidths=widths, loc="upper center")
        table.auto_set_font_size(False)
        table.set_fontsize(8)
        for each in table.get_celld().values():
            each.set_edgecolor("#cccccc")
    more = f", the {_LISTED} strongest of {len(latest)}" if len(latest) > _LISTED else ""
    panel.set_title(
        f"Each signal as last heard{more}" if cells else "No bearings", fontsize="small"
    )


def plot(found: DirectionEstimate, rows: Sequence[Row], path: Path) -> None:
    """`rows` are those with a bearing, the oldest first."""
    figure = Figure((12, 7.5), dpi=110, layout="constrained")
    figure.suptitle(f"Bearings by {_NAMES[found.method]}")
    (by_frequency, by_time), (spectra, table) = figure.subplots(2, 2)
    by_time.sharey(by_frequency)
    latest = sorted({row["signal"]: row for row in rows}.values(), key=lambda row: -row["snr_db"])
    azimuths_deg = [row["azimuth_deg"] for row in rows]
    colours = [_COLOURS[row["signal"] % len(_COLOURS)] for row in rows]
    for panel, spans in (
        (by_frequency, [(r["frequency_hz"] / 1e6, r["bandwidth_hz"] / 2e6) for r in rows]),
        (by_time, [(r["signal_start_s"] + (h := r["signal_length_s"] / 2), h) for r in rows]),
    ):
        lows, highs = ([middle + side * half for middle, half in spans] for side in (-1, 1))
        panel.hlines(azimuths_deg, lows, highs, colours, lw=1.5)
        panel.scatter([middle for middle, _ in spans], azimuths_deg, 14, colours)
        panel.ticklabel_format(useOffset=False)
        panel.margins(0.08, 0.15)
    for row in latest[:_LISTED]:
        at = row["frequency_hz"] / 1e6, row["azimuth_deg"]
        by_frequency.annotate(str(row["signal"]), at, (3, 4), textcoords="offset points")
    by_frequency.set(xlabel="frequency (MHz)", ylabel="azimuth (°)")
    by_frequency.locator_params("x", nbins=6)
    by_time.set(xlabel="time (s)")
    for panel in (by_frequency, by_time, spectra):
        panel.grid(alpha=0.3)
    _spectra(spectra, found)
    _table(table, latest)
    figure.savefig(path, format="png")
