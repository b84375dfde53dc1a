"""Collecting contiguous samples of each channel from a stream of blocks."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import numpy as np

from calibration.settings import DEFAULT_SAMPLES, CalibrationSettings
from dsp.arrays import Iq, as_iq
from dsp.errors import InputError, RunError, explain
from dsp.geometry import name_channels
from dsp.notices import Notice
from hardware.selection import NOISE_OFF, NOISE_ON, Selection, in_step
from hardware.source import Block, Mark, Source, StreamInfo

MAX_VALUES = 1 << 27
"""Channels times samples: 1 GB of complex64, and as much again while it is measured."""

# Seconds of samples, beyond several collections' worth, for a switch and its radios to settle.
_SETTLING_S = 15.0


def refuse_unknown(channels: Sequence[int], count: int) -> None:
    if beyond := [k for k in channels if k >= count]:
        raise InputError(
            f"The calibration is to use {name_channels(beyond)}, and the stream has "
            f"{count} channels. Use numbers from 0 to {count - 1}."
        )


def wanted_channels(info: StreamInfo, settings: CalibrationSettings) -> list[int]:
    """Those of the settings, or of all, that a radio serves. Refuses what cannot be measured."""
    channels, samples = settings.channels, settings.samples or DEFAULT_SAMPLES
    refuse_unknown(channels or (), info.channels)
    wanted = sorted(set(channels or range(info.channels)) - set(info.unconnected))
    if len(wanted) < 2:
        raise InputError(
            f"A calibration compares channels, so it needs two or more, not {len(wanted)}."
        )
    if info.channels * min(samples, info.samples or samples) > MAX_VALUES:
        raise InputError(
            f"{samples:,} samples of {info.channels} channels are past the limit. "
            f"Calibrate on at most {MAX_VALUES // info.channels:,} samples."
        )
    return wanted


class ChannelSpan(NamedTuple):
    """Consecutive samples that are wanted of one channel."""

    channel: int
    offset: int
    """Of the first one, from the start of the collection."""
    samples: Iq
    """Receives them. A value that was invalid becomes NaN."""

    @property
    def stop(self) -> int:
        return self.offset + len(self.samples)


class Collector:
    """Copies some spans out of a stream and keeps nothing else, however far apart they lie.

    It starts again whenever the channels may have moved, or a span would have a gap.
    """

    def __init__(self, spans: Sequence[ChannelSpan]) -> None:
        self.spans = spans
        self.length = max(span.stop for span in spans)
        self.first: Block | None = None
        """The block at which the collection starts."""
        self._next = self._offered = 0
        self._coming: list[tuple[Callable[[], Block], list[Iq]]] = []
        """Channels that other computers are sending, and where each belongs."""

    @property
    def full(self) -> bool:
        return self.first is not None and self._next >= self.first.start + self.length

    def restart(self) -> None:
        self.first = None

    def add(self, block: Block, selection: Selection = NOISE_OFF) -> None:
        """Take the next block of the stream."""
        if self.full:
            return None
        self._offered += len(block)
        if not selection.accepts(block.marks):
            return self.restart()
        if self.first is None or not self._continues(self.first, block):
            self.first, self._coming = block, []
        self._next = block.stop
        start, stop = block.start - self.first.start, block.stop - self.first.start
        alike = defaultdict[tuple[int, int], list[ChannelSpan]](list)
        for span in self._within(start, stop):
            alike[max(span.offset, start), min(span.stop, stop)].append(span)
        for (low, high), spans in alike.items():
            part = block.cut(self.first.start + low, self.first.start + high)
            targets = [span.samples[low - span.offset : high - span.offset] for span in spans]
            self._coming.append((part.fetch([span.channel for span in spans]), targets))
        if block.fetcher is None:
            self.finish()
        return None

    def finish(self) -> None:
        """Wait for the samples that are still on their way from other computers."""
        while self._coming:
            coming, targets = self._coming.pop()
            if Mark.INCOMPLETE in (part := coming()).marks:
                text = "A worker did not send its samples. Check its link, and try again."
                raise RunError(text, code="worker_missing")
            for row, target in enumerate(targets):
                target[:] = as_iq(part.samples[row : row + 1], part.scale)[0]
                if Mark.INVALID in part.marks:
                    target[target == 0] = np.nan

    def _within(self, start: int, stop: int) -> list[ChannelSpan]:
        return [span for span in self.spans if span.offset < stop and start < span.stop]

    def _continues(self, first: Block, block: Block) -> bool:
        if not in_step(first, block) or block.start < self._next:
            return False
        gap = self._next - first.start, block.start - first.start
        return gap[0] == gap[1] or not self._within(*gap)

    def overdue(self, rate_hz: float) -> bool:
        """Whether a sound stream would have filled it long ago."""
        return self._offered > 8 * self.length + _SETTLING_S * rate_hz

    def failure(self, selection: Selection) -> RunError:
        """The error for a stream that has not filled it."""
        return RunError(
            f"The stream gave no {self.length:,} unbroken samples"
            f"{' with the noise on' if selection.needs else ''}. Check it for losses, and lower "
            "the sample rate, or else ‹samples›, which a station file has under [calibration].",
            code="no_unbroken_samples",
        )


class NoiseSwitch:
    """Switches a source's noise on for a measurement, and off again whatever happens."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.fault: Notice | None = None
        """Why the noise could not be switched off, for as long as it is still on."""

    @contextmanager
    def on(self, wanted: bool = True) -> Iterator[Selection]:
        """Yields the samples to measure. Without a switch, they are the stream as it is."""
        if not (wanted and self._source.has_noise_switch):
            yield NOISE_OFF
            return
        try:
            self._source.switch_noise(True)
            yield NOISE_ON
        finally:
            self.off()

    def off(self) -> None:
        try:
            self._source.switch_noise(False)
            self.fault = None
        except Exception as error:  # a driver's own error too: the caller tells it, or tries again
            self.fault = explain(error)


class Acquisition(Protocol):
    """Where a calibration gets its samples: a live source, a running receiver or a capture."""

    @property
    def info(self) -> StreamInfo:
        """A frequency or a rate that is unknown is NaN.

        Only a capture states its `samples`. It fills every collector from the same first sample.
        """

    def fill(self, collector: Collector) -> None:
        """Return once the collector is full, or raise RunError."""
