"""Bearings and the spectrum against azimuth, for each interval of a run."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, nullcontext
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dsp.directions.bearings import METHODS, Bearing, DirectionEstimate, DirectionMethod
from dsp.directions.covariance import SHORTEST_SEGMENT, Covariance
from dsp.directions.signals import MOST_BEARINGS
from dsp.errors import InputError, explain
from dsp.notices import Notice, warning
from hardware.runtime.held import HeldFolder
from hardware.runtime.worker import BoundedWorker
from hardware.selection import Run, SlotSelector
from hardware.source import Block, StreamInfo, Tuning
from receiver.beams.covariance import SEGMENT_SAMPLES, rest_s
from receiver.beams.plan import Plan
from receiver.products import Product
from receiver.products.bearings.finder import DirectionFinder
from receiver.products.csv_log import CsvLog, utc_text
from receiver.products.framer import Framer, Interval
from receiver.products.options import ProductOptions
from receiver.station.setup import Setup

FILES = ("bearings.csv", "azimuth-spectra.csv", "bearings.png")
REMEMBERED_BEARINGS = 10_000
_WHEN = ("utc", "start_s", "length_s", "samples")
_USED = ("used_from_s", "used_to_s")
_NAMES = {"bartlett": "Bartlett", "capon": "Capon", "music": "MUSIC"}
_MOST_WAITING = 32
# The segments at the start of a stream that are all used, so that a short run has enough.
_FIRST_SEGMENTS = 8
_WHY_UNFITTED = (
    "Signals fit no direction if they move, are echoed or are very wide in band, or if the "
    "calibration or the lens model is wrong."
)


class _Measured(NamedTuple):
    interval: Interval[DirectionFinder]
    covariance: Covariance
    used: tuple[int, int]
    """The indices from the first segment's start to the last one's end."""


class Bearings(Product):
    """Uses every sample of a capture, and a share of a stream's. Flagged samples are left out."""

    @staticmethod
    def planned(options: ProductOptions, setup: Setup, info: StreamInfo) -> list[Path]:
        if setup.formed:
            text = "One channel gives no bearings. Replay the feeds, or leave out ‹bearings›."
            raise InputError(text, code="one_channel", key="bearings")
        return [] if options.out is None else [options.out / name for name in FILES]

    def __init__(self, options: ProductOptions, setup: Setup, info: StreamInfo) -> None:
        method, emitters, interval_s = str(options.bearings), options.emitters, options.integrate_s
        if (chosen := method.strip().lower()) not in METHODS:
            text = f"‹bearings› is {method[:40]!r}. Use one of {', '.join(METHODS)}."
            raise InputError(text, key="bearings")
        most = min(MOST_BEARINGS, setup.geometry.channels - 1)
        if emitters is not None and emitters > most:
            raise InputError(f"‹emitters› is {emitters}. Give at most {most}.", key="emitters")
        self._method: DirectionMethod = chosen
        self._emitters, self._info = emitters, info
        try:
            self._finder = DirectionFinder(setup, info.tuning, info.real)
        except InputError as error:
            raise setup.origin.error(("array", "spacing_m"), error) from None
        self._azimuth_deg = self._finder.scan.azimuth_deg[self._finder.scan.view]
        self._settings = info.tuning, setup.calibration
        self._unable: list[Notice] = []
        rate_hz = info.tuning.sample_rate_hz
        least = max(SHORTEST_SEGMENT, 4 * info.channels) + self._finder.estimator.spread
        if interval_s is not None and interval_s * rate_hz < least:
            raise InputError(
                f"A bearing needs {least:,} samples here. Give ‹integrate_s› {least / rate_hz:.2g} "
                "or more.",
                code="interval_too_short",
                key="integrate_s",
            )
        length = round(min((interval_s or math.inf) * rate_hz, 1 << 62))
        self._framer = Framer(length, self._finish_interval, self._add_part)
        self._written: list[Path] = []
        self._logs: list[CsvLog] = []
        self._cleanup = ExitStack()
        self._folder = options.out and HeldFolder(options.out)
        self._unwritten: list[Notice] = []
        self._selector: SlotSelector | None = None
        self._closing = False
        self._worker = BoundedWorker("bearings", live=info.live, capacity=_MOST_WAITING)
        # Only the worker changes what follows.
        self._measured: _Measured | None = None
        self._rows: deque[dict[str, Any]] = deque(maxlen=REMEMBERED_BEARINGS)
        self._latest: tuple[dict[str, Any], DirectionEstimate] | None = None

    @property
    def paths(self) -> list[Path]:
        return self._written

    @property
    def notices(self) -> list[Notice]:
        return (
            [notice for log in self._logs for notice in log.notices]
            + self._unable
            + self._unwritten
        )

    def feeds(self, block: Block, plan: Plan) -> None:
        self._worker.raise_failure()
        before, self._settings = self._settings, (block.tuning, plan.setup.calibration)
        if before != self._settings:
            self._framer.flush()
            try:
                self._finder = DirectionFinder(plan.setup, block.tuning, self._info.real)
                self._unable = []
            except InputError as error:  # A retune must not end the run, whose beams are good.
                self._unable = [warning("no_bearings", f"No bearings: {error}")]
        if not self._unable:
            self._framer.add(block, self._finder)

    def _new_selector(self, start: int, tuning: Tuning) -> SlotSelector:
        length = SEGMENT_SAMPLES + 4 * self._finder.estimator.spread
        stride = math.ceil(rest_s(self._info.channels) * tuning.sample_rate_hz / length)
        whole = self._info.samples is not None and not self._info.live
        first = _FIRST_SEGMENTS if self._selector is None else 0
        return SlotSelector(length, lambda slot: whole or slot < first or not slot % stride, start)

    def _add_part(self, interval: Interval[DirectionFinder], part: Block) -> None:
        if self._selector is None or part.start == interval.start:
            self._selector = self._new_selector(part.start, part.tuning)
        self._submit(interval, self._selector.add(part))

    def _submit(self, interval: Interval[DirectionFinder], segments: list[Run]) -> None:
        for segment in segments:
            self._worker.submit(partial(self._measure, interval, segment), count=0)

    def _finish_interval(self, interval: Interval[DirectionFinder]) -> None:
        self._submit(interval, self._selector.flush() if self._selector else [])
        # The last interval of a run is never dropped.
        size = 0 if self._closing else 1
        self._worker.submit(partial(self._conclude, interval), size, priority=True)

    def _measure(self, interval: Interval[DirectionFinder], segment: Run) -> None:
        if covariance := interval.setting.estimator.measure(segment):
            start = segment[0].start
            if (before := self._measured) and before.interval is interval:
                covariance, start = before.covariance.joined(covariance), before.used[0]
            self._measured = _Measured(interval, covariance, (start, segment[-1].stop))

    def _conclude(self, interval: Interval[DirectionFinder]) -> None:
        if self._folder and not (self._logs or self._unwritten):
            self._open_logs()
        if not (measured := self._measured) or measured.interval is not interval:
            return
        if not (found := interval.setting.find(measured.covariance, self._method, self._emitters)):
            return
        head = utc_text(interval.time_ns), interval.start_s, interval.length_s, round(found.samples)
        when = dict(zip(_WHEN, head, strict=True))
        rate_hz = interval.tuning.sample_rate_hz
        used = {key: index / rate_hz for key, index in zip(_USED, measured.used, strict=True)}
        rows = [when | asdict(bearing) | used for bearing in found.bearings]
        self._rows += rows
        self._latest = when | used, found
        if self._logs and not self._unwritten:
            for row in rows:
                self._logs[0].write(map(_cell, row.values()))
            spectrum_db = found.spectra_db[self._method]
            level_db = np.interp(self._azimuth_deg, found.azimuth_deg, spectrum_db)
            self._logs[1].write((*head, found.signals, *level_db.round(3).tolist()))

    def _open_logs(self) -> None:
        headers = (
            (*_WHEN, *(field.name for field in fields(Bearing)), *_USED),
            (*_WHEN, "signals", *self._azimuth_deg.tolist()),
        )
        for name, header in zip(FILES, headers, strict=False):
            self._create(name, partial(self._open_log, header))

    def _open_log(self, header: Iterable[object], path: Path) -> None:
        self._logs.append(CsvLog(path, header, live=self._info.live))
        self._cleanup.callback(self._logs[-1].close)

    def _create(self, name: str, write: Callable[[Path], None]) -> None:
        """A file that cannot be made must not end the run, whose beams may be good."""
        if self._folder:
            try:
                write(path := self._folder.present() / name)
                self._written.append(path)
            except OSError as error:
                text = f"{name} is not written. {explain(error)}"
                self._unwritten.append(warning("file_not_written", text, name))

    def close(self) -> None:
        if self._closing:
            return
        self._closing = True
        with closing(self._folder) if self._folder else nullcontext(), self._cleanup:
            with closing(self._worker):
                self._framer.flush()
            if self._latest:
                self._create(FILES[2], partial(_plot, self._latest[1]))

    def summary(self) -> dict[str, Any]:
        """Every interval's bearings, and the spectrum of the last one."""
        spectrum = None
        if self._latest:
            when, found = self._latest
            level_db = found.spectra_db[self._method].round(3)
            curve = {"azimuth_deg": found.azimuth_deg, "level_db": level_db}
            spectrum = when | {"method": self._method, "signals": found.signals} | curve
            spectrum |= {key: getattr(found, key) for key in ("outside", "unfitted", "withheld")}
        return {"bearings": list(self._rows), "azimuth_spectrum": spectrum}

    def lines(self) -> list[str]:
        if self._latest is None:
            return ["no bearings: too few unflagged samples, or nothing but zeros"]
        when, found = self._latest
        start_s, stop_s = when["start_s"], when["start_s"] + when["length_s"]
        lines = [_line(bearing) for bearing in found.bearings]
        if not found.signals:
            lines.append("no signal stands out from the noise")
        if found.withheld:
            lines.append(f"withheld: {found.withheld}")
        if found.unfitted:
            lines.append(_WHY_UNFITTED)
        if skipped := self._worker.dropped:
            lines.append(f"{skipped:,} intervals were skipped. Give a longer ‹integrate_s›.")
        heading = f"bearings by {self._method}, {start_s:.6g} to {stop_s:.6g} s"
        from_s, to_s = (when[key] for key in _USED)
        # A source that moves was elsewhere during the rest of the interval.
        if to_s - from_s < 0.8 * when["length_s"]:
            heading += f", from samples at {from_s:.6g} to {to_s:.6g} s"
        return [f"{heading}:", *(f"  {line}" for line in lines)]


def _plot(found: DirectionEstimate, path: Path) -> None:
    """The three spectra, with a line at each bearing and a fainter one at each alternative."""
    from receiver.products.plotting import (  # slow to import
        BLUE,
        GREEN,
        ORANGE,
        RED,
        azimuth_figure,
    )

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


def _line(bearing: Bearing) -> str:
    text = f"SNR {bearing.snr_db:.1f} dB per lens, at {bearing.frequency_hz / 1e6:.4f} MHz"
    spread = "; it moved, or is extended or wide in band" if bearing.spread_deg > 0 else ""
    return f"{bearing.describe()}; {text}{spread}"


def _cell(value: object) -> object:
    """A list shares one cell of the CSV, with spaces between its numbers."""
    if isinstance(value, tuple):
        return " ".join(str(_cell(each)) for each in value)
    if isinstance(value, bool):
        return int(value)
    return f"{value:.12g}" if isinstance(value, float) else value
