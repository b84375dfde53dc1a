"""Plots a run's visibilities against time, and fits each baseline's length from a transit."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dsp.arrays import Complexes, Floats
from dsp.geometry import LENSES, wavenumber
from dsp.sky.coordinates import FixedTarget, Target, locate, sky_position
from hardware.times import format_utc
from receiver.products.csv_log import utc_text, write_table
from receiver.products.plotting import BLUE, GREEN, ORANGE
from receiver.products.visibilities.uvh5 import Fringes, read_fringes

FILES = "fringes.png", "fringes.csv"
_FEWEST_ROWS = 5
_MAIN_LOBE = 0.3  # of the peak amplitude
_COHERENT = 0.8
_MOST_PLOTTED = 6


@dataclass(frozen=True)
class Baseline:
    name: str
    channels: tuple[int, int]
    feed_deg: float
    station_m: float
    length_m: float | None = None
    """None unless a source has drifted through its feeds. Negative if the lenses are swapped."""
    length_sigma_m: float | None = None


def fit_length(path: Floats, values: Complexes, guess_m: float) -> tuple[float, float] | None:
    """The length L, and its standard error, for which the phases follow L · `path` + a constant.

    Lengths that differ by a whole turn from row to row fit alike. That nearest `guess_m` is taken.
    """
    path = path - np.average(path, weights=np.abs(values) ** 2)
    step = float(np.median(np.abs(np.diff(path))))
    if np.ptp(path) * guess_m < 0.5 or not step:  # too little of a fringe
        return None
    reach_m = min(np.pi / step, 3 * guess_m)
    trials_m = guess_m + np.linspace(-1, 1, 2 * math.ceil(reach_m * np.ptp(path)) + 1) * reach_m
    sums = np.array([np.exp(-1j * trial_m * path) @ values for trial_m in trials_m])
    best = np.abs(sums).argmax()
    if abs(sums[best]) < _COHERENT * np.abs(values).sum():
        return None
    left = np.angle(values * np.exp(-1j * trials_m[best] * path) / sums[best])
    (slope, _), covariance = np.polyfit(path, left, 1, w=np.abs(values), cov=True)
    return float(trials_m[best] + slope), math.sqrt(covariance[0, 0])


def _baseline(fringes: Fringes, number: int, target: Target | None) -> Baseline:
    (first, second), feeds = fringes.pairs[number].tolist(), len(fringes.feeds_deg)
    azimuth_deg, tilt_deg = fringes.feeds_deg[first % feeds].tolist()
    name, station_m = f"A{first // feeds + 1}-A{second // feeds + 1}", fringes.lengths_m[number]
    baseline = Baseline(name, (first, second), azimuth_deg, round(float(station_m), 6))
    amplitudes = np.nan_to_num(np.abs(fringes.values))
    amplitude = amplitudes[:, number]
    lit = (amplitude > _MAIN_LOBE * amplitude.max()) & (amplitude > 5 * fringes.noise[:, number])
    if lit.sum() < _FEWEST_ROWS or amplitude.max() < 0.1 * amplitudes.max():
        return baseline
    if target is None:
        place = sky_position(
            fringes.site, azimuth_deg, fringes.time_ns[amplitude.argmax()], tilt_deg
        )
        target = FixedTarget(float(place.ra_deg), float(place.dec_deg))
    seen_deg = locate(fringes.site, target, fringes.time_ns[lit]).azimuth_deg
    path = -wavenumber(fringes.center_hz) * np.sin(np.radians(seen_deg))
    if found := fit_length(path, fringes.values[lit, number], baseline.station_m):
        return replace(baseline, length_m=found[0], length_sigma_m=found[1])
    return baseline


class FringeReduction:
    """Without a `target`, the source is taken to pass through each feed's axis."""

    def __init__(self, path: Path, target: Target | None) -> None:
        self.fringes, self._target = read_fringes(path), target
        numbers = range(len(self.fringes.pairs))
        self.baselines = [_baseline(self.fringes, number, target) for number in numbers]

    def lines(self) -> Iterator[str]:
        if not (fitted := [each for each in self.baselines if each.length_m is not None]):
            yield "No baseline's length is fitted, as no source drifted through the fringes."
        for each in fitted:
            yield (
                f"{each.name} at {each.feed_deg:z.4g}°: the fringes give {each.length_m:.4f} ± "
                f"{each.length_sigma_m:.4f} m, and the station has {each.station_m:g} m."
            )
        if fitted and self._target is None:
            yield "Those lengths assume a source on each feed's axis. For its own, give ‹target›."

    def to_list(self) -> list[dict[str, Any]]:
        return [asdict(each) for each in self.baselines]

    def write(self, folder: Path) -> list[Path]:
        plot, table = (folder / name for name in FILES)
        columns: dict[str, Any] = {"utc": map(utc_text, self.fringes.time_ns.tolist())}
        for (first, second), values in zip(self.fringes.pairs, self.fringes.values.T, strict=True):
            columns[f"amplitude_{first}_{second}"] = np.abs(values)
            columns[f"phase_deg_{first}_{second}"] = np.angle(values, deg=True)
        write_table(table, columns, 6)
        self._figure().savefig(plot)
        return [plot, table]

    def _figure(self) -> Figure:
        """The brightest feeds, each in a row."""
        time_ns = self.fringes.time_ns
        values = self.fringes.values.reshape(len(time_ns), -1, LENSES)
        peaks = np.nan_to_num(np.abs(values)).max(axis=(0, 2))
        feeds = np.sort(np.argsort(-peaks)[:_MOST_PLOTTED])
        figure = Figure((11, 1.2 + 1.8 * len(feeds)), dpi=110, layout="constrained")
        figure.suptitle(f"Fringes at {self.fringes.center_hz / 1e6:.7g} MHz")
        panels = figure.subplots(len(feeds), 2, sharex=True, sharey="col", squeeze=False)
        minutes = (time_ns - time_ns[0]) / 6e10
        for feed, (level, phase) in zip(feeds, panels, strict=True):
            for n, colour in enumerate((BLUE, ORANGE, GREEN)):
                each, seen = self.baselines[feed * LENSES + n], values[:, feed, n]
                label = each.name + ("" if each.length_m is None else f", {each.length_m:.3f} m")
                level.plot(minutes, np.abs(seen), color=colour, label=label)
                phase.plot(minutes, np.angle(seen, deg=True), ".", color=colour, markersize=3)
            level.set_ylabel(f"feeds at {each.feed_deg:z.4g}°\namplitude")
            level.legend(fontsize="small")
            phase.set(ylabel="phase (°)", ylim=(-180, 180), yticks=range(-180, 181, 90))
        for panel in panels[-1]:
            panel.set_xlabel(f"minutes from {format_utc(int(time_ns[0]), 0)}")
        return figure
