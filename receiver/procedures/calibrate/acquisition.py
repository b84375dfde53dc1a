"""The samples for a calibration, from a source that nothing else reads or from a capture."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from threading import Event
from typing import Self

from calibration.measuring.collect import Collector, NoiseSwitch
from calibration.settings import DEFAULT_SAMPLES
from dsp.errors import InputError, RunError
from hardware.captures import Capture
from hardware.selection import NOISE_OFF, NOISE_ON, Selection
from hardware.source import Block, Source, StreamInfo, Tuning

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

    def fill(self, collector: Collector) -> None:
        self._pause.set()
        if self._draining is not None:
            self._draining.result()
        with self._switch.on(self.noise) as selection:
            while not collector.full:
                if collector.overdue(self.info.tuning.sample_rate_hz):
                    raise collector.failure(selection)
                self._checkpoint()
                collector.add(next_block(self.source), selection)
        if fault := self._switch.fault:
            raise RunError(f"The noise source is still on. {fault}", code="noise_still_on")
        self._resume_draining()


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
    ranges = list(_ranges(capture, start, NOISE_ON)) if noise else []
    ranges = ranges or list(_ranges(capture, start, NOISE_OFF))
    if not ranges:
        raise InputError(
            f"{capture.name}: all its samples are flagged as lost, settling or calibrating. "
            "Record it again.",
            code="all_flagged",
        )
    first = max(ranges, key=lambda indices: min(len(indices), samples or DEFAULT_SAMPLES))
    return list(dict.fromkeys([first, max(ranges, key=len)]))


def _ranges(capture: Capture, start: int, selection: Selection) -> Iterator[range]:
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
