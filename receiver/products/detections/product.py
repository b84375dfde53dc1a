"""Detections and tracks for each interval of a run whose station has a `[radar]` table."""

from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, fields
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from dsp.errors import InputError, explain
from dsp.notices import Notice, warning
from dsp.ranging.detection import MOST_ECHOES
from dsp.ranging.timing import LEAST_SNR_DB
from dsp.ranging.tracks import Detection, Track, Tracker
from hardware.runtime.held import HeldFolder
from hardware.runtime.worker import BoundedWorker
from hardware.source import Block, Mark, StreamInfo
from receiver.beams.plan import Plan
from receiver.products import Product
from receiver.products.csv_log import CsvLog, cell, utc_text
from receiver.products.detections.fitting import compressor_for
from receiver.products.detections.locator import Located, Locator
from receiver.products.detections.view import Picture, RadarView
from receiver.products.framer import Framer, Interval
from receiver.products.options import ProductOptions
from receiver.station.setup import Setup

FILES = ("detections.csv", "range-speed.png", "plan-view.png")
REMEMBERED_DETECTIONS = 10_000
_WHEN = ("utc", "start_s", "length_s")
_WAITING_S = 0.3
_TRAIL_DETECTIONS = 600
_CAUSES = {
    "flagged": "with flagged or lost samples",
    "no_direct_pulse": "without a direct pulse",
    "timing_lost": "after the timing was lost",
    "skipped": "that the computer was too slow for",
}
_NO_DIRECT_PULSE = warning(
    "no_direct_pulse",
    f"No pulse is heard directly, {LEAST_SNR_DB:g} dB over the noise of one interval and about as "
    "strong as any before, so range 0 is unknown and nothing is detected. Check the transmitter "
    "and the waveform in [radar], or couple some of its signal into a feed. If a pulse leaves at "
    'the first sample, give timing = "start".',
    "radar.timing",
)
_FAINT_DB = 45.0
_FAINT_DIRECT_PULSE = warning(
    "direct_pulse_faint",
    f"The pulse that gives range 0 is less than {_FAINT_DB:g} dB over the noise, so it may be an "
    "echo, and all ranges and speeds would then count from that target. Strengthen the direct "
    'path. If there is none and a pulse leaves at the first sample, give timing = "start".',
    "radar.timing",
)
_TIMING_LOST = warning(
    "timing_lost",
    'With timing = "start", ranges count from the first sample, and a seek or a loss of unknown '
    "length has broken that count. Nothing is detected until the stream is started again.",
    "radar.timing",
)


@dataclass(eq=False)
class _Latest:
    """What the worker found last. The picture is made only if somebody looks."""

    start_s: float
    stop: int
    locator: Locator
    located: Located
    detections: list[Detection]
    tracks: list[Track]
    trail: list[Detection]

    @cached_property
    def picture(self) -> Picture:
        return self.locator.picture(self.located)


class Detections(Product):
    """Takes whole intervals without a flag. All others are withheld, and counted."""

    every_sample_for = "radar"

    @staticmethod
    def planned(options: ProductOptions, setup: Setup, info: StreamInfo) -> list[Path]:
        compressor_for(setup, info.tuning, info.real)
        return [] if options.out is None else [options.out / name for name in FILES]

    def __init__(self, options: ProductOptions, setup: Setup, info: StreamInfo) -> None:
        self._info = info
        self._locator = locator = Locator(setup, info.tuning, info.real)
        locator.warm_up()
        self.opening_notices = [locator.describe(), *locator.notices]
        self._framer = Framer(locator.compressor.length, self._finish)
        self._settings: object = None
        self._unable: Notice | None = None
        self._timing_lost = self._closing = False
        self._number: int | None = None
        """Of the latest interval that was counted."""
        self._next = self._flagged = self._untimed = 0
        waiting = max(round(_WAITING_S / locator.limits.interval_s), 3) if info.live else 2
        self._worker = BoundedWorker("detections", live=info.live, capacity=waiting)
        self._cleanup = ExitStack()
        self._written: list[Path] = []
        self._unwritten: list[Notice] = []
        self._folder = options.out and self._cleanup.enter_context(closing(HeldFolder(options.out)))
        self._log: CsvLog | None = None
        if options.out is not None:
            header = *_WHEN, *(field.name for field in fields(Detection))
            self._log = CsvLog(options.out / FILES[0], header, live=info.live)
            self._cleanup.callback(self._log.close)
            self._written.append(self._log.path)
        # Only the worker changes what follows.
        self._tracker = Tracker(locator.limits, locator.radar.acceleration_m_s2)
        self._tracked_with = locator
        self._rows: deque[dict[str, Any]] = deque(maxlen=REMEMBERED_DETECTIONS)
        self._trail: deque[Detection] = deque(maxlen=_TRAIL_DETECTIONS)
        self._latest: _Latest | None = None
        self._hearing = True
        self._intervals = self._unheard = self._crowded = self._detections = 0

    @property
    def paths(self) -> list[Path]:
        return self._written

    @property
    def notices(self) -> list[Notice]:
        found = [self._unable, _TIMING_LOST if self._timing_lost else None]
        found.append(None if self._hearing else _NO_DIRECT_PULSE)
        return [*filter(None, found), *self._unwritten, *(self._log.notices if self._log else ())]

    def closing_notices(self) -> list[Notice]:
        found = [warning("intervals_withheld", f"{text}.", "radar") for text in self._losses()]
        if not (self._intervals or found or self._unable):
            length_s = self._locator.limits.interval_s
            text = f"Nothing is detected, as the run held no whole interval of {length_s:.3g} s."
            found.append(warning("no_whole_interval", text, "radar.pulses"))
        return found + self._doubts()

    def _doubts(self) -> list[Notice]:
        faint = self._latest and self._latest.located.clock.snr < 10 ** (_FAINT_DB / 10)
        return [_FAINT_DIRECT_PULSE] if faint else []

    def feeds(self, block: Block, plan: Plan) -> None:
        self._worker.raise_failure()
        setup, before, self._next = plan.setup, self._settings, block.stop
        self._settings = block.tuning, block.gain_db, setup.calibration, setup.station.radar
        if before != self._settings:
            self._follow(setup, block, first=before is None)
        if before is not None and (block.jumped or Mark.LOST in block.marks):
            self._framer.flush()
            self._timing_lost |= not self._locator.radar.hears_direct
            if block.jumped:
                self._worker.submit(self._end_tracks, 0)
        if self._unable is None:
            self._framer.add(block, self._locator)

    def _follow(self, setup: Setup, block: Block, *, first: bool) -> None:
        """Take other settings. The direct pulse is sought anew, as it may have another level."""
        old = self._locator
        if first and (setup, block.tuning) == (old.setup, old.tuning):
            return
        self._framer.flush()
        try:
            if setup.station.radar is None:
                raise InputError("the station has no [radar] table any more.")
            self._locator, self._unable = Locator(setup, block.tuning, self._info.real), None
        except InputError as error:  # A retune must not end the run, whose beams are good.
            self._unable = warning("no_detections", f"Nothing is detected: {error}")
        if self._locator.compressor.length != old.compressor.length:
            self._framer, self._number = Framer(self._locator.compressor.length, self._finish), None

    def _finish(self, interval: Interval[Locator]) -> None:
        length = interval.setting.compressor.length
        number, before = interval.start // length, self._number
        if number == before:  # the rest of one that was cut in two
            return
        self._number = number
        self._flagged += 0 if before is None else number - before - 1
        if interval.unflagged < length:
            # The ends of a run need not lie on the edges of intervals.
            at_end = before is None or self._closing
            self._flagged += not (at_end and interval.unflagged == interval.stop - interval.start)
        elif self._timing_lost:
            self._untimed += 1
        else:
            self._worker.submit(partial(self._detect, interval), 0 if self._closing else 1)

    def _end_tracks(self) -> None:
        locator, number = self._tracked_with, self._tracker.next_number
        self._tracker = Tracker(locator.limits, locator.radar.acceleration_m_s2, number)
        self._trail.clear()

    def _detect(self, interval: Interval[Locator]) -> None:
        locator, log = interval.setting, self._log
        located = locator.locate(interval.blocks)
        self._hearing = located is not None
        if located is None:
            self._unheard += 1
            return
        before, self._tracked_with = self._tracked_with, locator
        if before.limits != locator.limits:
            self._end_tracks()
        # Gated samples leave out most of the time.
        stretch = locator.compressor.period / locator.compressor.stride
        start_s, time_ns = interval.start_s * stretch, interval.time_ns
        time_ns = time_ns and time_ns + round(1e9 * (start_s - interval.start_s))
        detections = self._tracker.update(start_s, located.detections)
        when = dict(
            zip(_WHEN, (utc_text(time_ns), start_s, locator.limits.interval_s), strict=True)
        )
        for detection in detections:
            self._rows.append(row := when | asdict(detection))
            if log:
                log.write(map(cell, row.values()))
        self._intervals += 1
        self._crowded += located.crowded
        self._detections += len(detections)
        self._trail += detections
        tracks, trail = self._tracker.confirmed, list(self._trail)
        self._latest = _Latest(start_s, interval.stop, locator, located, detections, tracks, trail)

    def radar_view(self) -> RadarView | None:
        if (latest := self._latest) is None:
            return None
        angles_deg = latest.locator.setup.geometry.feed_angles_deg
        return RadarView(
            latest.start_s,
            max(self._next - latest.stop, 0) / latest.locator.tuning.sample_rate_hz,
            latest.picture,
            latest.detections,
            latest.tracks,
            latest.trail,
            (min(angles_deg), max(angles_deg)),
            " ".join(
                [*(f"{text}." for text in (self._totals(), *self._losses())), *self._doubts()]
            ),
        )

    def close(self) -> None:
        if self._closing:
            return
        self._closing = True
        with self._cleanup:
            with closing(self._worker):
                self._framer.flush()
            if self._folder and (view := self.radar_view()):
                self._plot(view, self._folder)

    def _plot(self, view: RadarView, folder: HeldFolder) -> None:
        from receiver.products.detections import plots  # slow to import

        keys = [field.name for field in fields(Detection)]
        every = [Detection(*(row[key] for key in keys)) for row in self._rows]
        figures = plots.range_speed(view), plots.plan_view(view, every)
        for name, figure in zip(FILES[1:], figures, strict=True):
            try:
                figure.savefig(path := folder.present() / name, format="png")
                self._written.append(path)
            except OSError as error:
                text = f"{name} is not written. {explain(error)}"
                self._unwritten.append(warning("file_not_written", text, name))

    def _withheld(self) -> dict[str, int]:
        counts = self._flagged, self._unheard, self._untimed, self._worker.dropped
        return dict(zip(_CAUSES, counts, strict=True))

    def summary(self) -> dict[str, Any]:
        """The latest detections. Their file has all."""
        clock, direct = self._latest.located.clock if self._latest else None, None
        if self._latest and clock and self._latest.locator.radar.hears_direct:
            direct = self._latest.locator.direct_pulse(clock, self._latest.start_s)
        radar = self._locator.figures() | {
            "intervals": self._intervals,
            "withheld_intervals": sum(self._withheld().values()),
            "withheld": self._withheld(),
            "crowded_intervals": self._crowded,
            "detections": self._detections,
            "tracks": self._tracker.next_number - 1,
            "direct_pulse": direct,
        }
        return {"detections": list(self._rows), "radar": radar}

    def _losses(self) -> Iterator[str]:
        for cause, count in self._withheld().items():
            if count:
                yield f"Withheld from ranging: {_counted(count, 'interval')} {_CAUSES[cause]}"
        if self._crowded:
            yield (
                f"In {_counted(self._crowded, 'interval')} only the {MOST_ECHOES} strongest echoes "
                "were kept. Give a min_speed_m_s, or a lower false_alarm"
            )

    def _totals(self) -> str:
        return (
            f"{_counted(self._detections, 'detection')} in {_counted(self._intervals, 'interval')}"
        )

    def lines(self) -> list[str]:
        lines = [f"{self._totals()}, {sum(self._withheld().values()):,} withheld"]
        if direct := self.summary()["radar"]["direct_pulse"]:
            lines.append(
                f"range 0 is the strongest pulse, at {direct['snr_db']:.0f} dB, whose clock is off "
                f"by {direct['clock_ppm']:+z.1f} ppm"
            )
        if latest := self._latest:
            lines.append(f"in the interval from {latest.start_s:.6g} s:")
            lines += [f"  {_describe(each)}" for each in latest.detections] or ["  no echo"]
        return lines


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _describe(found: Detection) -> str:
    azimuth = "no bearing"
    if found.azimuth_deg is not None:
        azimuth = f"{found.azimuth_deg:+.2f}° ± {found.azimuth_uncertainty_deg:.2g}°"
        azimuth += "".join(f" or {other:+.1f}°" for other in found.alternatives_deg[:3])
    if found.tilt_deg is not None:
        azimuth += f", tilt {found.tilt_deg:+.2f}°"
    return (
        f"{found.range_m:,.5g} ± {found.range_uncertainty_m:.2g} m, {found.velocity_m_s:+z.3f} ± "
        f"{found.velocity_uncertainty_m_s:.2g} m/s, {azimuth}, SNR {found.snr_db:.1f} dB"
        + (f", track {found.track}" if found.track else "")
    )
