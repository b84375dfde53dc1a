"""Taking one unbroken stretch of samples, from a running source or from a capture."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from threading import Event, Thread
from typing import Protocol

from calibration.collect import Stretch, joined_samples
from dsp.arrays import Iq
from dsp.errors import InputError, RunError
from hardware.captures import Capture
from hardware.captures.contents import Segment
from hardware.source import Block, LiveSource, Mark, StreamInfo, Tuning

_PATIENCE_S = 15.0
_READ_SAMPLES = 1 << 16


@dataclass(frozen=True, eq=False)
class Taken:
    samples: Iq
    info: StreamInfo
    time_ns: int | None
    epoch: int = 0


class Bench(Protocol):
    @property
    def info(self) -> StreamInfo:
        """A frequency or a rate that is unknown is NaN."""

    def take(self) -> Taken: ...


class LiveBench:
    """With `noise`, a source that has a switch has its noise on while samples are taken."""

    def __init__(self, source: LiveSource, samples: int, noise: bool) -> None:
        self._source, self._samples = source, samples
        self._switched = noise and source.has_noise_switch

    def on_noise(self) -> "LiveBench | None":
        """This source with its noise on, if it has a switch."""
        source = self._source
        return LiveBench(source, self._samples, True) if source.has_noise_switch else None

    @property
    def info(self) -> StreamInfo:
        return self._source.info

    def take(self) -> Taken:
        source = self._source
        stretch = Stretch(self._samples, Mark.CALIBRATING if self._switched else Mark.NONE)
        try:
            if self._switched:
                source.switch_noise(True)
            self._fill(stretch)
        finally:
            if self._switched:
                source.switch_noise(False)
        first = stretch.blocks[0]
        info = replace(source.info, tuning=first.tuning)
        return Taken(joined_samples(stretch.blocks), info, first.time_ns, first.epoch)

    def _fill(self, stretch: Stretch) -> None:
        left = 8 * self._samples + _PATIENCE_S * self.info.tuning.sample_rate_hz
        heard_s = time.monotonic()
        while not stretch.full:
            if (block := self._source.read()) is not None:
                stretch.add(block)
                left, heard_s = left - len(block), time.monotonic()
            elif time.monotonic() > heard_s + _PATIENCE_S:
                trouble = self._source.trouble or "Check the radios with `luneburg check`."
                raise RunError(f"No samples came for {_PATIENCE_S:g} s. {trouble}")
            if left < 0:
                raise RunError(
                    f"The stream gave no {self._samples:,} samples without a loss. "
                    "Lower --samples or the sample rate."
                )

    @contextmanager
    def idling(self) -> Iterator[None]:
        """Keep radios streaming meanwhile. An overflow could move their phases."""
        done = Event()
        faults: list[RunError] = []

        def drain() -> None:
            try:
                while self.info.live and not done.is_set():
                    self._source.read()
            except RunError as error:
                faults.append(error)

        thread = Thread(target=drain)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
        if faults:
            raise faults[0]


class CaptureBench:
    """Uses the first unbroken stretch that is long enough, or else the longest.

    With `noise`, the samples that are marked as calibrating are used, if there are any.
    """

    def __init__(self, capture: Capture, samples: int, noise: bool, start_s: float | None) -> None:
        start = capture.span(start_s, None)[0] if start_s else capture.start
        sound = [
            segment.cut(max(segment.start, start), segment.stop)
            for segment in capture.segments
            if segment.stop > start and not segment.marks & (Mark.LOST | Mark.SETTLING)
        ]
        lit = [segment for segment in sound if Mark.CALIBRATING in segment.marks]
        dark = [segment for segment in sound if Mark.CALIBRATING not in segment.marks]
        runs: list[list[Segment]] = []
        for segment in lit if noise and lit else dark:
            if runs and _continues(runs[-1][-1], segment):
                runs[-1].append(segment)
            else:
                runs.append([segment])
        if not runs:
            raise InputError(
                f"{capture.name}: all its samples are marked as lost, settling or calibrating. "
                "Record it again."
            )
        self._run = max(runs, key=lambda run: min(run[-1].stop - run[0].start, samples))
        first = self._run[0]
        self._stop = min(self._run[-1].stop, first.start + samples)
        center_hz = math.nan if first.center_hz is None else first.center_hz
        self.info = StreamInfo(
            capture.channels,
            Tuning(center_hz, first.sample_rate_hz or math.nan),
            real=capture.real,
            samples=self._stop - first.start,
        )

    def take(self) -> Taken:
        blocks = []
        for segment in self._run:
            stop = min(segment.stop, self._stop)
            for start in range(segment.start, stop, _READ_SAMPLES):
                position = segment.position + start - segment.start
                samples, scale = segment.store.read(position, min(stop - start, _READ_SAMPLES))
                blocks.append(Block(start, samples, self.info.tuning, scale))
        return Taken(joined_samples(blocks), self.info, self._run[0].time_ns)


def _continues(before: Segment, after: Segment) -> bool:
    def conditions(segment: Segment) -> object:
        return segment.center_hz, segment.sample_rate_hz, segment.marks & ~Mark.CLIPPED

    return before.stop == after.start and conditions(before) == conditions(after)
