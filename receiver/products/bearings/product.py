"""Bearings and the spectrum against azimuth, for each interval of a run."""

import math
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from dsp.directions.bearings import METHODS, Bearing, DirectionEstimate, DirectionMethod
from dsp.directions.covariance import SHORTEST_SEGMENT, Covariance
from dsp.directions.signals import MOST_BEARINGS
from dsp.errors import InputError
from hardware.source import Block, StreamInfo, Tuning
from receiver.beams.covariance import SEGMENT_SAMPLES, Segment, SegmentSelector, rest_s
from receiver.beams.plan import Plan
from receiver.products import Product
from receiver.products.bearings.finder import DirectionFinder
from receiver.products.csv_log import CsvLog, utc_text
from receiver.products.options import ProductOptions
from receiver.station.setup import Setup

FILES = ("bearings.csv", "azimuth-spectra.csv", "bearings.png")
REMEMBERED_BEARINGS = 10_000
_WHEN = ("utc", "start_s", "length_s", "samples")
_USED = ("used_from_s", "used_to_s")
_MOST_WAITING = 32
# The segments at the start of a stream that are all used, so that a short run has enough.
_FIRST_SEGMENTS = 8
_WHY_UNFITTED = (
    "Signals fit no direction if they move, are echoed or are very wide in band, or if the "
    "calibration or the lens model is wrong."
)


@dataclass
class _Interval:
    """The samples behind one result. Only the worker touches the covariance."""

    finder: DirectionFinder
    number: int
    start: int
    stop: int
    time_ns: int | None
    selector: SegmentSelector
    covariance: Covariance | None = None
    used: tuple[int, int] = (0, 0)
    """The indices from the first segment's start to the last one's end."""

    def add(self, segment: Segment) -> None:
        if latest := self.finder.estimator.measure(segment):
            self.used = self.used[0] if self.covariance else segment[0].start, segment[-1].stop
            self.covariance = self.covariance.joined(latest) if self.covariance else latest


class Bearings(Product):
    """Uses every sample of a capture, and a share of a stream's. Flagged samples are left out."""

    @staticmethod
    def planned(options: ProductOptions, setup: Setup, info: StreamInfo) -> list[Path]:
        return [] if options.out is None else [options.out / name for name in FILES]

    def __init__(self, options: ProductOptions, setup: Setup, info: StreamInfo) -> None:
        method, emitters, interval_s = str(options.bearings), options.emitters, options.integrate_s
        chosen = [known for known in METHODS if known == method.strip().lower()]
        if not chosen:
            raise InputError(f"--bearings is {method[:40]!r}. Use one of {', '.join(METHODS)}.")
        most = min(MOST_BEARINGS, setup.geometry.channels - 1)
        if emitters is not None and emitters > most:
            raise InputError(f"--emitters is {emitters}. Give at most {most}.")
        self._method: DirectionMethod = chosen[0]
        self._emitters, self._info = emitters, info
        try:
            self._finder = DirectionFinder(setup, info.tuning, info.real)
        except InputError as error:
            raise setup.origin.error(("array", "spacing_m"), str(error)) from None
        self._azimuth_deg = self._finder.scan.azimuth_deg[self._finder.scan.view]
        self._settings = info.tuning, setup.calibration
        self._refusal: str | None = None
        rate_hz = info.tuning.sample_rate_hz
        least = max(SHORTEST_SEGMENT, 4 * info.channels) + self._finder.estimator.spread
        if interval_s is not None and interval_s * rate_hz < least:
            raise InputError(
                f"A bearing needs {least:,} samples here. Give --integrate {least / rate_hz:.2g} "
                "or more."
            )
        self._length = 1 << 62 if interval_s is None else round(min(interval_s * rate_hz, 1 << 62))
        self._files = self.planned(options, setup, info)
        self._written: list[Path] = []
        self._logs: list[CsvLog] = []
        self._interval: _Interval | None = None
        self._begun, self._skipped = False, 0
        self._worker = ThreadPoolExecutor(1, "bearings")
        self._jobs: deque[Future[None]] = deque()
        self._rows: deque[dict[str, Any]] = deque(maxlen=REMEMBERED_BEARINGS)
        self._latest: tuple[dict[str, Any], DirectionEstimate] | None = None

    @property
    def paths(self) -> list[Path]:
        return self._written

    @property
    def trouble(self) -> str | None:
        return next((log.trouble for log in self._logs if log.trouble), self._refusal)

    def _follow(self, setup: Setup, tuning: Tuning) -> None:
        """Renew the finder for another tuning or calibration."""
        before, self._settings = self._settings, (tuning, setup.calibration)
        if before == self._settings:
            return
        self._end_interval()
        try:
            self._finder, self._refusal = DirectionFinder(setup, tuning, self._info.real), None
        except InputError as error:
            # A retune must not end the run, whose beams are still good.
            self._refusal = f"No bearings: {error}"

    def feeds(self, block: Block, plan: Plan) -> None:
        self._read_finished()
        self._follow(plan.setup, block.tuning)
        if self._refusal:
            return
        for number in range(block.start // self._length, (block.stop - 1) // self._length + 1):
            part = block.cut(number * self._length, (number + 1) * self._length)
            interval = self._interval
            if not interval or interval.number != number:
                self._end_interval()
                interval = self._interval = self._begin(number, part)
            interval.stop = part.stop
            self._gather(interval, interval.selector.add(part))

    def _begin(self, number: int, part: Block) -> _Interval:
        length = SEGMENT_SAMPLES + 4 * self._finder.estimator.spread
        stride = math.ceil(rest_s(self._info.channels) * part.tuning.sample_rate_hz / length)
        whole, first = self._info.samples is not None and not self._info.live, not self._begun
        self._begun = True

        def wanted(slot: int) -> bool:
            return whole or slot % stride == 0 or (first and slot < _FIRST_SEGMENTS)

        selector = SegmentSelector(length, wanted, part.start)
        return _Interval(self._finder, number, part.start, part.stop, part.time_ns, selector)

    def _read_finished(self) -> None:
        """Raises the error of any job that has failed."""
        while self._jobs and self._jobs[0].done():
            self._jobs.popleft().result()

    def _has_room(self) -> bool:
        """Waits for the worker, unless the stream is live."""
        self._read_finished()
        while not self._info.live and len(self._jobs) >= _MOST_WAITING:
            self._jobs.popleft().result()
        return len(self._jobs) < _MOST_WAITING

    def _gather(self, interval: _Interval, segments: list[Segment]) -> None:
        for segment in segments:
            if self._has_room():
                self._jobs.append(self._worker.submit(interval.add, segment))

    def _end_interval(self, last: bool = False) -> None:
        interval, self._interval = self._interval, None
        if interval is not None:
            self._gather(interval, interval.selector.flush())
            if self._has_room() or last or len(self._jobs) < 2 * _MOST_WAITING:
                self._jobs.append(self._worker.submit(self._conclude, interval))
            else:
                self._skipped += 1

    def _conclude(self, interval: _Interval) -> None:
        covariance, rate_hz = interval.covariance, interval.finder.tuning.sample_rate_hz
        found = covariance and interval.finder.find(covariance, self._method, self._emitters)
        if self._files and not self._logs:
            self._open_logs()
        if not found:
            return
        seconds = (n / rate_hz for n in (interval.start, interval.stop - interval.start))
        head = (utc_text(interval.time_ns), *seconds, round(found.samples))
        when = dict(zip(_WHEN, head, strict=True))
        used = {key: index / rate_hz for key, index in zip(_USED, interval.used, strict=True)}
        rows = [when | asdict(bearing) | used for bearing in found.bearings]
        self._rows += rows
        self._latest = when | used, found
        if self._logs:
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
        for path, header in zip(self._files, headers, strict=False):
            self._logs.append(CsvLog(path, header, live=self._info.live))
            self._written.append(path)

    def _close_logs(self) -> None:
        with ExitStack() as stack:
            for log in self._logs:
                stack.callback(log.close)

    def close(self) -> None:
        with ExitStack() as stack:
            stack.callback(self._close_logs)
            stack.callback(self._worker.shutdown)
            self._end_interval(last=True)
            while self._jobs:
                self._jobs.popleft().result()
        if self._files and self._latest and self._files[2] not in self._written:
            from receiver.products.bearings.plot import plot_bearings

            plot_bearings(self._latest[1], self._files[2])
            self._written.append(self._files[2])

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
        if self._skipped:
            lines.append(f"{self._skipped:,} intervals were skipped. Give a longer --integrate.")
        heading = f"bearings by {self._method}, {start_s:.6g} to {stop_s:.6g} s"
        from_s, to_s = (when[key] for key in _USED)
        # A source that moves was elsewhere during the rest of the interval.
        if to_s - from_s < 0.8 * when["length_s"]:
            heading += f", from samples at {from_s:.6g} to {to_s:.6g} s"
        return [f"{heading}:", *(f"  {line}" for line in lines)]


def _line(bearing: Bearing) -> str:
    return (
        f"{bearing.describe()}; SNR {bearing.snr_db:.1f} dB per lens, at "
        f"{bearing.frequency_hz / 1e6:.4f} MHz"
        + "; it moved, or is extended or wide in band"
        * (bearing.spread_deg > 0)
    )


def _cell(value: object) -> object:
    """A list shares one cell of the CSV, with spaces between its numbers."""
    if isinstance(value, tuple):
        return " ".join(str(_cell(each)) for each in value)
    if isinstance(value, bool):
        return int(value)
    return f"{value:.12g}" if isinstance(value, float) else value
