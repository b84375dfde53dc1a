"""Any number of radios as one source.

Streaming goes in runs. A run begins with a start that all radios share, and lasts through every
loss that can be counted. Any other fault ends it: the radios are stopped, opened again where
needed, and started together once more. `Block.epoch` goes up at every restart, retune and change
of gain, and at every overflow that is not known to keep the channels' phases.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from threading import Event, Lock, Thread

from dsp.errors import InputError, RunError
from dsp.geometry import Geometry
from hardware.invalid import zero_invalid
from hardware.radios.changes import Changes, Step
from hardware.radios.converter import Converter
from hardware.radios.group import RadioGroup
from hardware.radios.merge import NOTES_LIMIT, Merger, RadioQueue
from hardware.radios.report import stream_info
from hardware.radios.settings import RadioSettings, channel_map
from hardware.source import Block, Mark, Source, StreamInfo, Tuning

_READ_S = 0.2
# From the command to start until the first sample. It grows after each failure, for radios that
# calibrate themselves when they are started.
_LEAD_S, _LEAD_LIMIT_S = 0.1, 2.0
_BACK_OFF_S, _BACK_OFF_LIMIT_S = 0.125, 15.0
# After streaming this long, the next fault is retried without back-off.
_HEALTHY_S = 5.0
_FIRST_ATTEMPTS = 4
# For oscillators to lock and filters to empty, and for the least latency of a link.
_SETTLE_S = 0.03


def probe(index: int, source: RadioSettings, tuning: Tuning, converter_lo_hz: float | None) -> None:
    """Open and tune the source at this index of the station file alone, and release it."""
    radio_hz = Converter.before(tuning.center_hz, converter_lo_hz, None).radio_hz(tuning.center_hz)
    RadioGroup([source], radio_hz, tuning.sample_rate_hz, Event(), index).close()


class RadioSource(Source):
    """Its controls return when the radios have answered."""

    def __init__(
        self,
        sources: Sequence[RadioSettings],
        geometry: Geometry,
        tuning: Tuning,
        *,
        converter_lo_hz: float | None = None,
        inverted: bool | None = None,
    ) -> None:
        self._rows, self._geometry, self._asked = channel_map(sources, geometry), geometry, tuning
        self._converter = Converter.before(tuning.center_hz, converter_lo_hz, inverted)
        self._closing = Event()
        # `_control` is held during calls to the radios, which can take seconds. `_state`
        # guards the merger and the changes, briefly. `_control` is never taken after `_state`.
        self._control, self._state = Lock(), Lock()
        self._merger: Merger | None = None
        self._changes = Changes()
        self._recovery: Thread | None = None
        self._trouble: str | None = None
        self._fatal: RunError | None = None
        self._failures = 0
        # Indices here are the group's. Those of blocks count from `_first`.
        self._run_start = 0
        self._first: int | None = None
        self._next = 0
        self._epoch = 0
        self._gaps = 0
        self._notes: list[str] = []
        self._new_run = True
        self._countable = True
        self._ready: deque[Block] = deque()
        self._invalid_channels: set[int] = set()

        radio_hz = self._converter.radio_hz(tuning.center_hz)
        self._group = RadioGroup(sources, radio_hz, tuning.sample_rate_hz, self._closing)
        self._describe()
        self._tuning = self._info.tuning

    def _describe(self) -> None:
        real = Tuning(self._converter.sky_hz(self._group.frequency_hz), self._group.rate_hz)
        self._info = stream_info(self._group, self._rows, self._geometry, self._asked, real)

    @property
    def info(self) -> StreamInfo:
        return self._info

    @property
    def trouble(self) -> str | None:
        return self._trouble

    @property
    def has_noise_switch(self) -> bool:
        return any(source.noise_switch is not None for source in self._group.sources)

    def start(self) -> None:
        with self._control:
            if self._merger is None and self._recovery is None:
                self._begin_run()

    def _begin_run(self) -> None:
        group = self._group
        lead_s = min(_LEAD_S * 3 ** min(self._failures, 8), _LEAD_LIMIT_S)
        lead_s += 0.002 * len(group.radios)
        start = group.start(lead_s, self._next, self._converter.inverted)
        queues = [
            RadioQueue(radio, rows, source.timeout_s)
            for radio, rows, source in zip(group.radios, self._rows, group.sources, strict=True)
        ]
        with self._state:
            assert group.ring is not None
            self._merger = Merger(queues, self._geometry.channels, start, group.ring)
            self._run_start, self._new_run, self._gaps = start.index, True, 0
            if group.noise_on:
                self._changes.begin(Mark.SETTLING, start.index)
            self._end_noise_marks()

    def read(self) -> Block | None:
        if not self._ready and (block := self._await_block()) is not None:
            self._ready.extend(zero_invalid(block, self._invalid_channels))
        return self._ready.popleft() if self._ready else None

    def _await_block(self) -> Block | None:
        deadline = time.monotonic() + _READ_S
        while not self._closing.is_set():
            with self._state:
                merger = self._merger
                if merger is not None and (block := self._next_block(merger)) is not None:
                    return block
                merger = self._merger
            if self._fatal is not None:
                raise self._fatal
            if (left_s := deadline - time.monotonic()) <= 0:
                return None
            if merger is None:
                self._closing.wait(min(left_s, 0.02))
            else:
                merger.wait(left_s)
        raise EOFError

    def _next_block(self, merger: Merger) -> Block | None:
        # Each call to the system lets go of the GIL, so none is made while samples are at hand.
        if (index := merger.align()) is None:
            merger.receive()
            index = merger.align()
        if index is None:
            if merger.ended:
                self._end_run(merger)
            return None

        marks, steps, limit = self._changes.advance(index)
        if self._new_run:
            marks |= self._join_run(merger, index)
        assert self._first is not None
        for step in steps:
            self._tuning, self._epoch = step.tuning, self._epoch + 1
            self._notes.append(step.note)
        merged = merger.take(limit)
        if merged.gaps != self._gaps and not self._group.gap_keeps_phases:
            self._epoch += 1
        self._gaps = merged.gaps
        notes, self._notes, merger.notes = (*self._notes, *merger.notes), [], []
        self._next = index + merged.samples.shape[1]
        return Block(
            start=index - self._first,
            samples=merged.samples,
            tuning=self._tuning,
            scale=merged.scale,
            time_ns=self._group.time_ns(index),
            marks=marks | (Mark.CLIPPED if merged.clipped else Mark.NONE),
            clipped=merged.clipped,
            epoch=self._epoch,
            notes=notes,
        )

    def _join_run(self, merger: Merger, index: int) -> Mark:
        """Account for what lies between the last block and this run's first."""
        self._new_run, self._trouble = False, None
        if self._first is None:
            self._first = index
            if len(merger.queues) > 1 and not merger.on_one_clock:
                self._epoch += 1
                if not self.has_noise_switch:
                    self._notes.append(
                        "a radio gives no usable timestamps from a shared PPS, so nothing shows "
                        "that all started on the same sample. Calibrate."
                    )
            return Mark.NONE
        self._epoch += 1
        lost = index - self._next
        if self._countable and merger.on_one_clock:
            self._notes.append(f"the radios stream again, realigned, {lost:,} samples lost.")
            return Mark.NONE
        self._notes.append(
            f"the radios stream again, about {lost:,} samples lost by the computer's clock."
        )
        return Mark.LOST

    def _end_run(self, merger: Merger) -> None:
        faults, notes = [], [*self._notes, *merger.notes]
        for queue in merger.queues:
            if queue.end is not None and queue.end.fault is not None:
                queue.radio.broken |= queue.end.reopen
                faults.append(f"{queue.radio.name}: {queue.end.fault}.")
                notes += [] if queue.end.late else faults[-1:]
        if not self._new_run:
            self._countable = merger.on_one_clock
        elif self._failures and any(radio.broken for radio in self._group.radios):
            # Drivers that stream only once after they are opened would fail in turns for ever.
            for radio in self._group.radios:
                radio.broken = True
        if self._next - self._run_start > _HEALTHY_S * self._group.rate_hz:
            self._failures = 0
        self._notes = list(dict.fromkeys(notes))[:NOTES_LIMIT]
        self._merger = None
        self._recovery = Thread(target=self._recover, args=(merger, faults), daemon=True)
        self._recovery.start()

    def _recover(self, merger: Merger, faults: list[str]) -> None:
        """The recovery thread. An error that it cannot retry is raised by the next `read`."""
        try:
            self._restart(merger, faults)
        except Exception as error:
            self._fatal = RunError(f"the radios could not be started again: {error!r}.")

    def _restart(self, merger: Merger, faults: list[str]) -> None:
        fault = cause = " ".join(faults)
        with self._control:
            self._group.follow(merger.zero_s)
            self._group.stop()
        while not self._closing.is_set():
            if fault:
                self._failures += 1
                if self._first is None and self._failures >= _FIRST_ATTEMPTS:
                    self._fatal = RunError(f"{cause} No samples came in {self._failures} attempts.")
                    return
                pause_s = _BACK_OFF_S * (2 ** min(self._failures - 1, 16) - 1)
                self._trouble = f"{cause} Trying again; check its power and its link."
                disconnected = any(radio.broken for radio in self._group.radios)
                self._closing.wait(min(pause_s, _BACK_OFF_LIMIT_S if disconnected else _LEAD_S))
            with self._control:
                try:
                    if not self._closing.is_set():
                        self._group.reopen()
                        self._describe()
                        self._begin_run()
                    return
                except (InputError, RunError, OSError) as error:
                    fault = cause = str(error)
                    self._group.stop()

    @contextmanager
    def _controlling(self, marks: Mark) -> Iterator[None]:
        """Take the control lock, and flag every sample that the radios have not yet taken."""
        with self._control:
            if self._closing.is_set():
                raise RunError("the radios are closed.")
            with self._state:
                if self._merger is not None:
                    self._merger.receive()
                index = self._next if self._merger is None else self._merger.taken_by_now()
                for mark in marks:
                    self._changes.begin(mark, index)
            yield

    def _settled(self, delay_s: float) -> int:
        return self._next if self._merger is None else self._merger.taken_after(_SETTLE_S + delay_s)

    def _change(self, what: str, apply: Callable[[], None], done: Callable[[], str]) -> None:
        disconnected = RunError(
            f"the {what} cannot be changed while a radio is disconnected. Wait for it."
        )
        # Reopening a radio can hold the controls for a long time.
        if self._trouble is not None:
            raise disconnected
        with self._controlling(Mark.SETTLING):
            if any(radio.broken for radio in self._group.radios):
                raise disconnected
            note = f"the {what} could not be changed, and was set back."
            try:
                apply()
                self._describe()
                note = done()
            finally:
                with self._state:
                    index = self._settled(0.0)
                    if self._merger is None and self._recovery is None:
                        self._tuning = self._info.tuning
                    else:
                        self._changes.step(Step(index, self._info.tuning, note))
                    # The tuning of a radio that failed meanwhile is unknown.
                    if not any(radio.broken for radio in self._group.radios):
                        self._changes.end(Mark.SETTLING, index)

    def tune(self, center_hz: float) -> None:
        if not 0 <= center_hz < math.inf:
            raise InputError(f"center_hz is {center_hz}. Give a finite frequency, 0 or more.")
        radio_hz = self._converter.radio_hz(center_hz)

        def apply() -> None:
            self._group.tune(radio_hz)
            self._asked = Tuning(center_hz, self._asked.sample_rate_hz)

        self._change("frequency", apply, lambda: f"tuned to {self._info.tuning.center_hz:.12g} Hz.")

    def set_gain(self, gain_db: float) -> None:
        if not math.isfinite(gain_db):
            raise InputError(f"gain_db is {gain_db}. Give a finite number.")

        def done() -> str:
            gains = sorted({gain for gain in self._info.gain_db if gain is not None})
            return f"the gain is now {', '.join(f'{gain:g}' for gain in gains)} dB."

        self._change("gain", lambda: self._group.set_gain(float(gain_db)), done)

    def switch_noise(self, on: bool) -> None:
        if not self.has_noise_switch:
            raise InputError("no source has a noise_switch. Add one to the station file.")
        if on == self._group.noise_on:
            return
        with self._controlling(Mark.CALIBRATING | Mark.SETTLING):
            if any(radio.broken for radio in self._group.switches):
                # The radio is given this state when it is back.
                self._group.noise_on = on
                return
            self._group.switch_noise(on)
            with self._state:
                if self._merger is not None:
                    self._end_noise_marks()

    def _end_noise_marks(self) -> None:
        """The radios have all their settings now, so the flags that were left open can end."""
        switches = [source.noise_switch for source in self._group.sources if source.noise_switch]
        index = self._settled(max((switch.settle_s for switch in switches), default=0.0))
        self._changes.end(Mark.SETTLING, index)
        if not self._group.noise_on:
            self._changes.end(Mark.CALIBRATING, index)

    def close(self) -> None:
        self._closing.set()
        with self._control, self._state:
            self._merger = None
            self._group.close()
        if self._recovery is not None:
            self._recovery.join()
