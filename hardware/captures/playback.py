"""A capture as a source, with the controls of a player."""

import math
import threading
import time
from collections.abc import Iterator
from dataclasses import replace

from dsp.errors import InputError
from hardware.captures.model.capture import Capture
from hardware.source import Block, Playback, Source, StreamInfo

_WAIT_S = 0.2
_PACED_BLOCK_S = 0.025
# A longer gap is skipped, and a reader that falls further behind does not catch up.
_MAX_LAG_S = 1.0
# A seek while paused plays this much, which is enough for a spectrum, within a bound on memory.
_PREVIEW_S = 0.05
_PREVIEW_SAMPLES = 8192
_PREVIEW_VALUES = 1 << 24


def _checked_speed(speed: float | None) -> float | None:
    if speed is not None and not 0 < speed < math.inf:
        raise InputError(f"The speed of a replay is {speed}. Give a finite number above 0.")
    return speed


class CaptureSource(Source):
    """Plays part of a capture. Any thread may use the controls while another one reads.

    Blocks keep the capture's indices, and `epoch` goes up at each seek and each loop. `speed` is
    1 for real time and None for as fast as possible. With `hold` the source waits at the end, so
    that it can be sent back. Seconds count from the start of the part that is played.
    """

    def __init__(
        self,
        capture: Capture,
        *,
        start_s: float | None = None,
        duration_s: float | None = None,
        loop: bool = False,
        speed: float | None = None,
        hold: bool = False,
        block_samples: int | None = None,
        unconnected: tuple[int, ...] = (),
    ) -> None:
        self.capture, self.origins = capture, capture.origins
        capture.tuning_at(capture.start)
        self.first, self.last = capture.span(start_s, duration_s)
        """The stream indices at which playing starts and stops."""
        capture.require_tuning(self.first, self.last)
        self._zero_s = capture.seconds_at(self.first)
        self._length_s = capture.seconds_at(self.last) - self._zero_s
        self._info = StreamInfo(
            capture.channels,
            capture.tuning_at(self.first),
            gain_db=capture.segment_at(self.first).gain_db,
            unconnected=unconnected,
            real=capture.real,
            samples=capture.count(self.first, self.last),
            warnings=tuple(capture.notices),
            timed=capture.segment_at(self.first).time_ns is not None,
            controllable=False,
        )
        self._hold, self._block_samples = hold, block_samples
        self._loop, self._speed, self._paused = loop, _checked_speed(speed), False
        self._control = threading.Condition()
        self._closed = False
        self._index, self._epoch = self.first, 0
        self._preview = 0
        """Samples still to be played, although paused, to show the position after a seek."""
        self._repeated: int | None = None
        """The epoch that the latest `repeat` began."""
        self._due: float | None = None
        """When, by the monotonic clock, the samples before `_index` had all been played."""
        # These two belong to the thread that reads.
        self._blocks: tuple[tuple[int, int | None], Iterator[Block]] | None = None
        self._next: Block | None = None

    @property
    def info(self) -> StreamInfo:
        return replace(self._info, samples=None) if self._loop else self._info

    @property
    def playback(self) -> Playback:
        position_s = self.capture.seconds_at(self._index) - self._zero_s
        return Playback(position_s, self._length_s, self._paused, self._loop, self._speed or 1.0)

    def play(
        self,
        paused: bool | None = None,
        loop: bool | None = None,
        speed: float | None = None,
        position_s: float | None = None,
    ) -> None:
        """After a seek, a paused source plays about 50 ms, and stays paused."""
        with self._control:
            if speed is not None:
                self._speed, self._due = _checked_speed(speed), None
            if loop is not None:
                self._loop = loop
            if paused is not None:
                self._paused, self._due = paused, None
                self._preview = self._preview if paused else 0
            if position_s is not None:
                self._seek(self.capture.index_at(self._zero_s + position_s))
            self._control.notify_all()

    def _seek(self, index: int) -> None:
        self._index, self._due = min(max(index, self.first), self.last), None
        self._epoch += 1
        if self._paused:
            self._preview = min(self._preview_samples(), self.last - self._index)

    def _preview_samples(self) -> int:
        rate_hz = self.capture.tuning_at(min(self._index, self.last - 1)).sample_rate_hz
        wanted = min(round(_PREVIEW_S * rate_hz), _PREVIEW_VALUES // self.capture.channels)
        return max(wanted, _PREVIEW_SAMPLES)

    def repeat(self) -> None:
        with self._control:
            if self._paused or (self._hold and self._index >= self.last):
                stop = self._index + self._preview
                self._seek(stop - self._preview_samples())
                self._preview = (stop - self._index) * self._paused
                self._repeated = self._epoch
                self._control.notify_all()

    def close(self) -> None:
        """Stop playing. The capture stays open, for whoever opened it to close."""
        with self._control:
            self._closed = True
            self._control.notify_all()

    def read(self) -> Block | None:
        with self._control:
            if self._index >= self.last and self._loop and not self._paused:
                self._index, self._epoch = self.first, self._epoch + 1
            ended = self._index >= self.last
            if self._closed or (ended and not (self._hold or self._paused)):
                self._blocks = self._next = None
                raise EOFError
            if (self._paused and not self._preview) or ended:
                self._control.wait(_WAIT_S)
                return None
            index, epoch, preview = self._index, self._epoch, self._preview
        # The disk may be slow, and the controls must not wait for it.
        block = self._fetch(index, epoch, preview or self._block_samples)
        with self._control:
            if self._speed is not None and epoch == self._epoch and not self._paused:
                block = self._paced(block, self._speed)
                if not len(block):
                    return None
            if epoch != self._epoch or (self._paused and not self._preview):
                return None
            self._preview = max(self._preview - len(block), 0)
            self._index = block.stop
            return block

    def _fetch(self, index: int, epoch: int, length: int | None) -> Block:
        """The samples from `index` to the end of the block that holds them."""
        if self._blocks is None or self._blocks[0] != (epoch, length):
            self._blocks = (epoch, length), self.capture.blocks(index, self.last, length)
            self._next = None
        if self._next is None or self._next.stop <= index:
            # A generator that has raised is exhausted, so a further read starts a new one.
            blocks, self._blocks = self._blocks, None
            self._next, self._blocks = replace(next(blocks[1]), epoch=epoch), blocks
        block = self._next
        return block.cut(index, block.stop) if index > block.start else block

    def _paced(self, block: Block, speed: float) -> Block:
        """The start of `block` once it is due, or none of it if that takes too long."""
        per_s = block.tuning.sample_rate_hz * speed
        block = block.cut(block.start, block.start + math.ceil(min(per_s * _PACED_BLOCK_S, 1e9)))
        now = time.monotonic()
        if self._due is None:
            self._due = now
        gap_s = min((block.start - self._index) / per_s, _MAX_LAG_S)
        due = max(self._due + gap_s + len(block) / per_s, now - _MAX_LAG_S)
        if due > now:
            self._control.wait(min(due - now, _WAIT_S))
        if self._due is None or time.monotonic() < due:
            return block.cut(block.start, block.start)
        self._due = due
        return block
