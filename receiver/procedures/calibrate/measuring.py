"""One measurement of a source or a capture, on noise or a beacon, alone or joined to another."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from threading import Event
from typing import Self

from calibration.beacon import Beacon, illuminated_channels, with_paths_apart, without_arrival
from calibration.channel import Channel, FixedPath, by_channels
from calibration.estimator.measurement import CommonSignal
from calibration.file import Calibration
from calibration.join import changes, join, references_for
from calibration.measuring.calibrator import Calibrator
from calibration.measuring.collect import Collector, NoiseSwitch, wanted_channels
from calibration.paths import read_fixed_paths
from calibration.settings import DEFAULT_SAMPLES
from dsp.arrays import Floats
from dsp.errors import InputError, RunError
from dsp.geometry import name_channels
from dsp.notices import CONTINUED, Notice, error, warning
from hardware.captures import Capture
from hardware.selection import NOISE_OFF, NOISE_ON, Selection
from hardware.source import Block, Source, StreamInfo, Tuning
from receiver.procedures.calibrate.rejection import SharedErrors
from receiver.procedures.procedure import Cancelled
from receiver.station.setup import Setup

_MOST_CAUSES = 20
STALL_S = 15.0


def next_block(source: Source) -> Block:
    """Raises RunError if the stream stalls."""
    deadline_s = time.monotonic() + STALL_S
    while (block := source.read()) is None:
        if time.monotonic() > deadline_s:
            trouble = source.trouble or "Check the radios' links."
            raise RunError(f"No samples came for {STALL_S:g} s. {trouble}", code="stalled")
    return block


class LiveAcquisition:
    """A started source. Within a `with` block, it is read between the collections too.

    Radios that nobody reads overflow, and that could move their phases.
    """

    def __init__(
        self, source: Source, noise: bool = True, checkpoint: Callable[[], None] = lambda: None
    ) -> None:
        """`checkpoint` is called before each block, and may raise to cancel."""
        self.source, self._switch, self._checkpoint = source, NoiseSwitch(source), checkpoint
        self.noise = noise
        """Whether a source that has a switch has its noise on while samples are collected."""
        self._reader = ThreadPoolExecutor(1, "drain")
        self._pause = Event()
        self._draining: Future[None] | None = None

    @property
    def info(self) -> StreamInfo:
        return self.source.info

    def __enter__(self) -> Self:
        self._resume_draining()
        return self

    def __exit__(self, *_: object) -> None:
        # A fault that comes after the last collection has spoilt no samples.
        self._pause.set()
        self._reader.shutdown()

    def _resume_draining(self) -> None:
        def drain() -> None:
            while self.info.live and not self._pause.is_set():
                self.source.read()

        self._pause.clear()
        self._draining = self._reader.submit(drain)

    def _pause_draining(self) -> None:
        self._pause.set()
        if self._draining is not None:
            self._draining.result()

    def wait_until(self, time_ns: int) -> int | None:
        """Drop the samples before this UTC. Returns the time that the stream has then reached."""
        self._pause_draining()
        while (block := next_block(self.source)).time_ns is not None and block.time_ns < time_ns:
            self._checkpoint()
        self._resume_draining()
        return block.time_at(block.stop)

    def fill(self, collector: Collector) -> None:
        self._pause_draining()
        with self._switch.on(self.noise) as selection:
            while not collector.full:
                if collector.overdue(self.info.tuning.sample_rate_hz):
                    raise collector.failure(selection)
                self._checkpoint()
                block = next_block(self.source)
                if block.jumped and not self.noise:  # the sky has turned
                    collector.restart()
                collector.add(block, selection)
        if fault := self._switch.fault:
            raise RunError(f"The noise source is still on. {fault}", code="noise_still_on")
        self._resume_draining()
        collector.finish()


class CaptureAcquisition:
    """Contiguous samples of a capture, in which the channels kept their phases."""

    def __init__(self, capture: Capture, indices: range, unconnected: tuple[int, ...]) -> None:
        self._capture, self._indices = capture, indices
        segment = capture.segment_at(indices.start)
        self._selection = NOISE_ON if NOISE_ON.accepts(segment.marks) else NOISE_OFF
        center_hz = math.nan if segment.center_hz is None else segment.center_hz
        self.info = StreamInfo(
            capture.channels,
            Tuning(center_hz, segment.sample_rate_hz or math.nan),
            unconnected=unconnected,
            real=capture.real,
            samples=len(indices),
        )

    def fill(self, collector: Collector) -> None:
        start = self._indices.start
        for block in self._capture.blocks(start, start + collector.length, untuned=True):
            if block.start == start:  # its time is known even where the rate is not
                block = replace(block, time_ns=self._capture.segment_at(start).time_at(start))
            # One object for all, since a NaN is not equal to another.
            collector.add(replace(block, tuning=self.info.tuning), self._selection)


def usable_ranges(
    capture: Capture, noise: bool, start_s: float | None, samples: int | None
) -> list[range]:
    """The stream indices to try in turn: the first range that is long enough, and the longest.

    With `noise`, the samples that are flagged as calibrating are used, if there are any.
    """
    start = capture.span(start_s, None)[0] if start_s else capture.start
    ranges = list(contiguous_ranges(capture, start, NOISE_ON)) if noise else []
    ranges = ranges or list(contiguous_ranges(capture, start, NOISE_OFF))
    if not ranges:
        raise InputError(
            f"{capture.name}: all its samples are flagged as lost, settling or calibrating. "
            "Record it again.",
            code="all_flagged",
        )
    first = max(ranges, key=lambda indices: min(len(indices), samples or DEFAULT_SAMPLES))
    return list(dict.fromkeys([first, max(ranges, key=len)]))


def contiguous_ranges(capture: Capture, start: int, selection: Selection) -> Iterator[range]:
    """Each run of contiguous samples that lies within one sync period."""
    runs: list[range] = []
    for segment in capture.segments:
        if segment.stop > start and selection.accepts(segment.marks):
            joined = runs and runs[-1].stop == segment.start
            runs.append(
                range(runs.pop().start if joined else max(segment.start, start), segment.stop)
            )
    for run in runs:
        while run:
            stop = min(run.stop, capture.sync_period(run.start)[1])
            yield range(run.start, stop)
            run = range(stop, run.stop)


@dataclass(frozen=True, eq=False)
class CalibrationResult:
    channels: tuple[Channel, ...]
    calibration: Calibration | None
    """None if nothing could be measured."""
    residual_deg: Floats
    """(channel, band)"""
    failed: tuple[int, ...] = ()
    notices: list[Notice] = field(default_factory=list)
    epoch: int = 0
    shared_errors: SharedErrors = ()
    common: CommonSignal | None = None

    @property
    def causes(self) -> list[Notice]:
        return by_channels((k, self.channels[k].notice) for k in self.failed)


def measure(
    calibrator: Calibrator,
    channels: Sequence[int],
    references: Sequence[int],
    paths: Sequence[FixedPath],
    expected_db: Floats | None = None,
    known_dead: Sequence[int] = (),
) -> CalibrationResult:
    found = calibrator.measure(channels, references, known_dead, expected_db)
    if calibrator.cancelled.is_set():  # a search that is cut short leaves channels as dead
        raise Cancelled
    calibration = None if found.reference is None else found.as_calibration(paths)
    every = calibration.channels if calibration else found.channels
    notices = found.warnings
    if calibration and references[0] in found.failed:
        text = (
            f"The reference, channel {references[0]}, has failed, and channel {found.reference} "
            "takes its place."
        )
        notices.append(warning("reference_replaced", text, "reference", references[:1]))
    return CalibrationResult(
        every, calibration, found.residual_deg, found.failed, notices, found.epoch, (), found.common
    )


def require_tuning(tuning: Tuning) -> None:
    if math.isnan(tuning.center_hz + tuning.sample_rate_hz):
        text = "A beacon's phases depend on the tuning. Give ‹center_hz› and ‹sample_rate_hz›."
        raise InputError(text, code="tuning_unknown")


def measure_once(
    calibrator: Calibrator,
    setup: Setup | None,
    beacon: Beacon | None,
    earlier: Calibration | None,
    split: bool,
) -> CalibrationResult:
    """The reference is one that `earlier` has measured too, if there is any.

    With `split`, a switched noise source tells the radios' part of a beacon's result from the rest.
    """
    acquisition, settings = calibrator.acquisition, calibrator.settings
    info = acquisition.info
    wanted = wanted_channels(info, settings)
    stored = earlier.fixed_paths if earlier else ()
    paths = read_fixed_paths(settings, info.channels, info.tuning, stored, calibrator.report)
    references = references_for(earlier) if earlier else [settings.reference]
    if beacon is None or setup is None:
        return measure(calibrator, wanted, references, paths)

    require_tuning(info.tuning)
    expected = beacon.expected(setup.geometry, setup.lens, info.tuning)
    illuminated = [k for k in illuminated_channels(expected) if k in wanted]
    if len(illuminated) < 2:
        raise InputError(
            f"A beacon at {beacon.azimuth_deg:g}° illuminates fewer than two of the channels. "
            "Place it where the feeds look.",
            code="beacon_unseen",
        )
    result = measure(calibrator, illuminated, references, paths, expected[:, 2])
    if result.calibration is None:
        return result
    calibration = without_arrival(result.calibration, expected, info.tuning)
    notices = list(result.notices)
    if split and isinstance(acquisition, LiveAcquisition) and acquisition.source.has_noise_switch:
        acquisition.noise = True
        radios = measure(calibrator, calibration.measured, [calibration.reference], paths)
        if radios.calibration and not radios.failed and radios.epoch == result.epoch:
            calibration = with_paths_apart(calibration, radios.calibration)
        else:
            text = (
                "The noise source could not be measured beside the beacon, so the next automatic "
                f"calibration drops what the beacon showed. {' '.join(radios.causes)}"
            )
            notices.append(warning("beacon_not_kept", text))
    return replace(result, channels=calibration.channels, calibration=calibration, notices=notices)


def moved_channels(then: Calibration, now: Calibration) -> list[Notice]:
    """One notice for each channel that has changed by more than the tolerance and the noise."""
    return [
        error("channel_moved", f"channel {k}: {change}", channels=[k])
        for k, change in changes(then, now).items()
        if change.matters
    ]


def extend(base: Calibration, result: CalibrationResult, may_be_untied: bool) -> CalibrationResult:
    """`base` with what `result` measured."""
    if (new := result.calibration) is None:
        return result
    notices = list(result.notices)
    entered = [{p for p in c.fixed_paths if p.carries == "sky"} for c in (base, new)]
    if "beacon" in base.method and entered[0] != entered[1]:
        raise InputError(
            "The calibration to extend was made on a beacon with other fixed paths, and a change "
            "would count twice. Give the same ones, or begin a new calibration.",
            code="paths_differ",
        )
    if not base.channels[new.reference].measured:
        untied = f"None of {name_channels(new.measured)} is measured in the calibration to extend"
        if not may_be_untied:
            raise InputError(
                f"{untied}. Add one that is, such as channel {base.reference}.",
                code="no_shared_channel",
            )
        text = f"{untied}, so they are right only among themselves."
        notices.append(warning("no_shared_channel", text, channels=new.measured))
    if moved := moved_channels(base, new):
        text = (
            "Shared channels have changed since the calibration that is extended, so its other "
            f"channels may have too: {'; '.join(moved[:5])}"
        )
        notices.append(warning("channel_moved", text, channels=[n.channels[0] for n in moved]))
    joined = join(base, new)
    return replace(result, channels=joined.channels, calibration=joined, notices=notices)


def failure(code: str, heading: str, causes: Sequence[Notice]) -> RunError:
    """An error that lists its causes, and concerns their channels."""
    more = [f"and {len(causes) - _MOST_CAUSES} more"] if len(causes) > _MOST_CAUSES else []
    text = CONTINUED.join([heading, *causes[:_MOST_CAUSES], *more])
    return RunError(text, code=code, channels=sorted({k for c in causes for k in c.channels}))
