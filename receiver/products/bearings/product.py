"""A bearing for each signal, and the spectrum against azimuth, for each interval of a run."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dsp.directions.bearings import METHODS, DirectionMethod
from dsp.directions.covariance import SHORTEST_SEGMENT
from dsp.directions.signals import MOST_BEARINGS
from dsp.directions.switching import handovers
from dsp.errors import InputError
from dsp.manifold.response import fringe_ripple
from dsp.notices import Notice, info, warning
from hardware.runtime.held import HeldFolder
from hardware.runtime.worker import BoundedWorker
from hardware.source import Block, StreamInfo, Tuning
from receiver.beams.plan import Plan
from receiver.products import Product
from receiver.products.bearings.finder import DirectionFinder
from receiver.products.bearings.numbering import Numbering
from receiver.products.bearings.rows import COLUMNS, USED, WHEN, Row, line_of, row_of
from receiver.products.bearings.search import Findings, Signal, SignalSearch, bins_for
from receiver.products.csv_log import CsvLog, cell, utc_text
from receiver.products.framer import Framer, Interval
from receiver.products.options import ProductOptions
from receiver.station.setup import Setup

FILES = ("bearings.csv", "azimuth-spectra.csv", "bearings.png")
REMEMBERED_BEARINGS = 10_000
# What may wait for the worker: so many values of all channels, which are 256 MB at most.
_MOST_WAITING, _LONGEST_WAIT_S = 1 << 25, 2.0
_WHY_UNFITTED = (
    "Signals fit no direction if they move, are very near, are far out of the feeds' plane or "
    "have many echoes, or if the calibration or the lens model is wrong."
)
_SWITCHED = warning(
    "feeds_switched",
    "No bearings: the channels take turns, with runs of zeros between, as feeds behind a switch "
    "do. Bearings need all feeds at once. Replay a capture with a radio channel for each feed.",
)
_TOO_FEW = info("too_few_samples", "too few unflagged samples, or nothing but zeros")
_SKIPPED = info("samples_skipped", "the computer or its links were too slow for this interval")


class Concluded(NamedTuple):
    """One interval's results."""

    interval: Row
    """The keys that all its rows share."""
    findings: Findings
    signals: list[tuple[Signal, Row]]
    band_hz: tuple[float, float]


def _band_hz(band: str | None, setup: Setup, tuning: Tuning, real: bool) -> tuple[float, float]:
    if band is None:
        return 0.0, math.inf
    beams = {beam.name: beam for beam in setup.station.beam}
    if band in beams:
        return beams[band].band_at(tuning)
    try:
        low_hz, high_hz = map(float, band.split(":"))
    except ValueError:
        text = (
            f"‹bearings_band› is {band[:60]!r}. Give LOW:HIGH in hertz, as in 433.9e6:434e6, or "
            f"the name of a beam, such as {next(iter(beams))!r}."
        )
        raise InputError(text, code="bad_band", key="bearings_band") from None
    half_hz = tuning.sample_rate_hz / 2
    first_hz, last_hz = max(tuning.center_hz - half_hz * (not real), 0), tuning.center_hz + half_hz
    if not (low_hz < high_hz and low_hz < last_hz and high_hz > first_hz):
        text = f"‹bearings_band› is {band[:60]}. Give a rising band of sky frequencies within "
        text += f"{first_hz:,.12g} to {last_hz:,.12g} Hz."
        raise InputError(text, code="outside_band", key="bearings_band")
    return low_hz, high_hz


class Bearings(Product):
    """Examines every unflagged sample. Where a live stream is too fast, it tells the share."""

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
        self._emitters, self._info, self._band = emitters, info, options.bearings_band
        rate_hz = info.tuning.sample_rate_hz
        length = round(min((interval_s or math.inf) * rate_hz, 1 << 62))
        self._bins = bins_for(min(length, info.samples or length), info.channels, options.bins)
        band_hz = _band_hz(self._band, setup, info.tuning, info.real)
        try:
            self._finder = DirectionFinder(setup, info.tuning, info.real, band_hz=band_hz)
        except InputError as error:
            raise setup.origin.error(("array", "spacing_m"), error) from None
        self._azimuth_deg = self._finder.scan.azimuth_deg[self._finder.scan.view]
        self._settings: object = info.tuning, setup.calibration, band_hz
        self._unable: list[Notice] = []
        least = max(SHORTEST_SEGMENT, 4 * info.channels) + self._finder.estimator.spread
        if length < least:
            raise InputError(
                f"A bearing needs {least:,} samples here. Give ‹integrate_s› {least / rate_hz:.2g} "
                "or more.",
                code="interval_too_short",
                key="integrate_s",
            )
        self._framer = Framer(length, self._finish_interval, self._add_part)
        self._written: list[Path] = []
        self._logs: list[CsvLog] = []
        self._cleanup = ExitStack()
        self._folder = options.out and self._cleanup.enter_context(closing(HeldFolder(options.out)))
        waiting = min(_MOST_WAITING // info.channels, math.ceil(_LONGEST_WAIT_S * rate_hz))
        self._worker = BoundedWorker("bearings", live=info.live, capacity=waiting)
        self._offered, self._elsewhere, self._abandoned = 0, 0, False
        # Only the worker changes what follows.
        self._search = SignalSearch(self._finder, self._bins, info.real)
        self._numbering = Numbering()
        self._used: list[int] = []
        """The first index, the last and the number of the open interval's examined samples."""
        self._handovers, self._switched = 0, False
        self._rows: deque[Row] = deque(maxlen=REMEMBERED_BEARINGS)
        self._withheld: deque[Row] = deque(maxlen=REMEMBERED_BEARINGS)
        self.latest: Concluded | None = None
        self.listener: Callable[[Concluded], None] = lambda concluded: None
        """The worker calls it with each interval's results."""

    @property
    def paths(self) -> list[Path]:
        return self._written

    @property
    def notices(self) -> list[Notice]:
        lost = [notice for log in self._logs for notice in log.notices]
        return lost + self._unable + [_SWITCHED] * self._switched

    def closing_notices(self) -> list[Notice]:
        text = (
            f"Only {math.floor(self.examined * 1000) / 10}% of the samples were examined for "
            "bearings, so bursts may be missing. Give a longer ‹integrate_s› or a ‹bearings_band›, "
            "or ‹record› the feeds and replay them."
        )
        return [warning("samples_skipped", text, "bearings")] if self._worker.dropped else []

    @property
    def examined(self) -> float:
        """The share of the unflagged samples so far that were not passed over."""
        return 1 - (self._worker.dropped + self._elsewhere) / max(self._offered, 1)

    def feeds(self, block: Block, plan: Plan) -> None:
        self._worker.raise_failure()
        setup, real = plan.setup, self._info.real
        try:
            band_hz = _band_hz(self._band, setup, block.tuning, real)
            if self._settings != (settings := (block.tuning, setup.calibration, band_hz)):
                self._framer.flush()
                self._settings = settings
                self._finder = DirectionFinder(setup, block.tuning, real, band_hz=band_hz)
                self._unable = []
        except InputError as error:  # A retune must not end the run, whose beams are good.
            self._unable = [warning("no_bearings", f"No bearings: {error}")]
            if error.key == "bearings_band":
                self._settings = None
        if not self._unable:
            self._framer.add(block, self._finder)

    passed_over = feeds

    def _add_part(self, interval: Interval[DirectionFinder], part: Block) -> None:
        if part.marks:
            return
        self._offered += len(part)
        if part.fetcher:
            self._elsewhere += len(part)
        else:
            self._worker.submit(partial(self._examine, interval.setting, part), len(part))

    def _finish_interval(self, interval: Interval[DirectionFinder]) -> None:
        # This is never dropped, or two intervals would be mixed. Without samples it costs nothing.
        self._worker.submit(partial(self._conclude, interval), 0)

    def _examine(self, finder: DirectionFinder, part: Block) -> None:
        if self._abandoned:
            return
        if self._search.finder is not finder:
            self._search = SignalSearch(finder, self._bins, self._info.real)
        self._search.add(part)
        self._handovers += handovers(part.samples)
        first, _, count = self._used or (part.start, 0, 0)
        self._used = [first, part.stop, count + len(part)]

    def _conclude(self, interval: Interval[DirectionFinder]) -> None:
        if self._folder and not self._logs:
            self._open_logs(self._folder.present())
        (used, self._used), finder = (self._used, []), interval.setting
        found, span_s = None, (interval.start_s, interval.length_s)
        if used and not self._abandoned:
            found = self._search.conclude(*span_s, self._method, self._emitters)
        # A source that moves past ideal feeds in a simulation without noise hands over too.
        self._switched |= self._handovers >= 3 and finder.setup.may_have_dc
        self._handovers = 0
        head = utc_text(interval.time_ns), *span_s, round(found.overall.samples) if found else 0
        when: Row = dict(zip(WHEN, head, strict=True))
        when |= {k: at / interval.tuning.sample_rate_hz for k, at in zip(USED, used, strict=False)}
        when["examined"] = used[2] / (interval.stop - interval.start) if used else 0.0
        if found is None or self._switched:
            reason = _SKIPPED if interval.unflagged > sum(used[2:]) else _TOO_FEW
            why = {"withheld": _SWITCHED if self._switched else reason}
            self._write(dict.fromkeys(COLUMNS) | when | why)
            return
        # A quarter of a fringe. A source that moves further in an interval shows it in its spread.
        ripple = fringe_ripple(finder.setup.geometry, finder.scan.frequency_hz)
        signals = self._numbering.numbered(found.signals, min(math.degrees(0.8 / ripple), 5))
        rows = [row_of(signal, when, finder.setup.station.site) for signal in signals]
        for row in rows:
            self._write(row)
        pairs = list(zip(signals, rows, strict=True))
        self.latest = Concluded(when, found, pairs, finder.estimator.band_hz)
        self.listener(self.latest)
        if self._logs:
            overall = found.overall
            spectrum_db = overall.spectra_db[self._method]
            level_db = np.interp(self._azimuth_deg, overall.azimuth_deg, spectrum_db)
            self._logs[1].write((*head, overall.signals, *level_db.round(3).tolist()))

    def _write(self, row: Row) -> None:
        (self._withheld if row["withheld"] else self._rows).append(row)
        if self._logs:
            self._logs[0].write([cell(row[key]) for key in COLUMNS])

    def _open_logs(self, folder: Path) -> None:
        headers = COLUMNS, (*WHEN, "signals", *self._azimuth_deg.tolist())
        for name, header in zip(FILES, headers, strict=False):
            path = folder / name
            self._logs.append(CsvLog(path, header, live=self._info.live))
            self._cleanup.callback(self._logs[-1].close)
            self._written.append(path)

    def abandon(self) -> None:
        """End at once, in place of `close`. What waits for the worker is not examined."""
        self._abandoned = True
        with suppress(Exception):  # nobody wants its results, or its faults
            self._worker.close()

    def close(self) -> None:
        with self._cleanup:
            with closing(self._worker):
                self._framer.flush()
            folder, self._folder = self._folder, None
            if folder and self.latest:
                from receiver.products.bearings.plot import plot  # slow to import

                path = folder.present() / FILES[2]
                plot(self.latest.findings.overall, self._rows, path)
                self._written.append(path)

    def summary(self) -> dict[str, Any]:
        """Every interval's bearings, and the spectrum of the last one."""
        spectrum = None
        if latest := self.latest:
            found = latest.findings.overall
            level_db = found.spectra_db[self._method].round(3)
            curve = {"azimuth_deg": found.azimuth_deg, "level_db": level_db}
            spectrum = latest.interval | {"method": self._method, "signals": found.signals} | curve
            spectrum |= {key: getattr(found, key) for key in ("outside", "unfitted", "withheld")}
            spectrum["unlisted"] = latest.findings.unlisted
        return {
            "bearings": list(self._rows),
            "withheld_bearings": list(self._withheld),
            "bearings_examined": self.examined,
            "azimuth_spectrum": spectrum,
        }

    def lines(self) -> list[str]:
        if self.latest is None:
            return [] if self._switched else [f"no bearings: {_TOO_FEW}"]
        when, findings, signals, _ = self.latest
        found, start_s = findings.overall, when["start_s"]
        lines = [line_of(signal, row) for signal, row in signals]
        if not signals:
            lines.append("no signal stands out from the noise")
        if found.withheld:
            lines.append(f"withheld: {found.withheld}")
        if found.unfitted:
            lines.append(_WHY_UNFITTED)
        if findings.unlisted:
            lines.append(
                f"{findings.unlisted:,} weaker signals are left out. Give ‹bearings_band›."
            )
        heading = f"bearings by {self._method}, {start_s:.6g} to {start_s + when['length_s']:.6g} s"
        from_s, to_s = (when[key] for key in USED)
        # A source that moves was elsewhere during the rest of the interval.
        if to_s - from_s < 0.8 * when["length_s"]:
            heading += f", from samples at {from_s:.6g} to {to_s:.6g} s"
        return [f"{heading}:", *(f"  {line}" for line in lines)]
