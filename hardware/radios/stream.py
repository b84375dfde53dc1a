"""Any number of radios as one source.

Streaming goes in runs. A run begins with a start that all radios share, and lasts through every
loss that can be counted. Any other fault ends it: the radios are stopped, opened again where
needed, and started together once more.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from threading import Event, Lock, Thread

from dsp.errors import InputError, RunError, explain
from dsp.geometry import Geometry, channel_ranges
from dsp.notices import Notice, info, warning
from hardware.invalid import zero_invalid
from hardware.radios import clipping
from hardware.radios.group import Clocks, Converter, RadioGroup, StationPart
from hardware.radios.merge import Merger, Sequencer
from hardware.radios.process import RadioProcess
from hardware.radios.radio import shared_full_scale
from hardware.radios.settings import RadioSettings, channel_map
from hardware.source import Block, Mark, Source, StreamInfo, Tuning

_GAIN_STEP_DB = 1.0
_SHORT_RING_S = 2.0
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


def _tuning_notices(group: RadioGroup) -> Iterator[Notice]:
    for key in ("center_hz", "sample_rate_hz"):
        wanted, real = getattr(group.asked, key), getattr(group.tuning, key)
        if abs(real - wanted) > 1e-9 * wanted:
            text = f"the radios come no nearer to {key} = {wanted:.12g} than {real:.12g}"
            yield warning("tuning_rounded", f"{text}, which is used.", key)
    for radio in group.radios:
        for wanted, real in zip(group.asked_gains(radio), radio.gains_db, strict=False):
            if real is not None and abs(real - wanted) > _GAIN_STEP_DB:
                text = f"its gain is {real:g} dB, not {wanted:g} dB."
                yield radio.about(warning("gain_rounded", text))


def _group_notices(group: RadioGroup) -> Iterator[Notice]:
    several = group.several
    # Radios of one kind drift for the same cause, and its remedy is long.
    drifting: dict[Notice, list[RadioProcess]] = {}
    for radio in group.radios:
        for notice in radio.description.notices:
            if notice.code != "phases_drift":
                yield radio.about(notice)
            elif several:
                drifting.setdefault(notice, []).append(radio)
    for notice, radios in drifting.items():
        name, others = radios[0].name, f" and {len(radios) - 1} more" * (len(radios) > 1)
        rows = (row for radio in radios for row in radio.rows)
        yield warning(notice.code, f"{name}{others}: {notice}", name, rows)
    if several and not (group.switched or all(radio.description.pps for radio in group.radios)):
        yield warning(
            "no_shared_pulse",
            "the radios do not share a PPS, so they start at different times. Calibrate at every "
            "start, and lock all of them to one reference clock.",
        )
    if (ring_s := group.ring_samples / group.rate_hz) < _SHORT_RING_S:
        text = f"there is memory to buffer {ring_s:.2f} s only, so a longer pause loses samples."
        yield warning("short_buffer", text)


def unserved_notices(
    source: RadioSettings, unconnected: Sequence[int], channels: int
) -> Iterator[Notice]:
    # A station that maps its channels itself leaves feeds out on purpose.
    if unconnected and source.feeds is None:
        text = f"no radio serves {len(unconnected)} of the {channels} channels, which carry zeros"
        text += f": {channel_ranges(unconnected)}."
        yield warning("channels_unserved", text, channels=unconnected)


def _stream_info(group: RadioGroup, channels: int) -> StreamInfo:
    gain_db = {row: db for r in group.radios for row, db in zip(r.rows, r.gains_db, strict=True)}
    unconnected = [channel for channel in range(channels) if channel not in gain_db]
    notices = [*_tuning_notices(group), *_group_notices(group)]
    notices += unserved_notices(group.radios[0].source, unconnected, channels)
    descriptions = [radio.description for radio in group.radios]
    with_dc = [r for r in group.radios if r.source.dc_correction and r.description.keeps_dc]
    full_scale = shared_full_scale(descriptions)
    return StreamInfo(
        channels=channels,
        tuning=group.tuning,
        devices=tuple(description.identity for description in descriptions),
        gain_db=tuple(gain_db.get(channel) for channel in range(channels)),
        device_settings=tuple(f"{d.identity}: {item}" for d in descriptions for item in d.settings),
        unconnected=tuple(unconnected),
        live=True,
        dc_channels=tuple(row for radio in with_dc for row in radio.rows),
        phases_repeat=group.phases_repeat,
        sample_bytes=8 if full_scale is None else 2 if full_scale in (127, 128) else 4,
        warnings=tuple(dict.fromkeys(notices)),
    )


def probe(index: int, source: RadioSettings, tuning: Tuning, converter_lo_hz: float | None) -> None:
    """Open and tune the source at this index of the station file alone, and release it."""
    converter = Converter(tuning.center_hz, converter_lo_hz, None)
    RadioGroup([source], [()], tuning, converter, Event(), StationPart([index])).close()


@dataclass
class _Restarts:
    """The attempts to stream again after a fault, which a thread of their own makes."""

    thread: Thread | None = None
    failures: int = 0
    trouble: Notice | None = None
    fatal: RunError | None = None
    """What cannot be retried. The next `read` raises it."""


def change_notice(what: str, stream: StreamInfo | None) -> Notice:
    """Of the "frequency" or the "gain", as the `stream` has it now, or as set back without one."""
    if stream is None:
        return warning("change_undone", f"the {what} could not be changed, and was set back.")
    if what == "frequency":
        return info("retuned", f"tuned to {stream.tuning.center_hz:.12g} Hz.")
    gains = sorted({gain for gain in stream.gain_db if gain is not None})
    return info("gain_changed", f"the gain is now {', '.join(f'{g:g}' for g in gains)} dB.")


class ControlledRadios(Source):
    """Checks the values of the controls, for radios on this computer or on several."""

    def tune(self, center_hz: float) -> None:
        if not 0 <= center_hz < math.inf:
            raise InputError(f"center_hz is {center_hz}. Give a finite frequency, 0 or more.")
        self._tune(float(center_hz))

    def set_gain(self, gain_db: float) -> None:
        if not math.isfinite(gain_db):
            raise InputError(f"gain_db is {gain_db}. Give a finite number.")
        self._set_gain(float(gain_db))

    def switch_noise(self, on: bool) -> None:
        if not self.has_noise_switch:
            raise InputError("no source has a noise_switch. Add one to the station file.")
        self._switch_noise(on)

    def _tune(self, center_hz: float) -> None:
        raise NotImplementedError

    def _set_gain(self, gain_db: float) -> None:
        raise NotImplementedError

    def _switch_noise(self, on: bool) -> None:
        raise NotImplementedError


class RadioSource(ControlledRadios):
    """Its controls return when the radios have answered."""

    def __init__(
        self,
        sources: Sequence[RadioSettings],
        geometry: Geometry | StationPart,
        tuning: Tuning,
        *,
        converter_lo_hz: float | None = None,
        inverted: bool | None = None,
    ) -> None:
        """The blocks of a `StationPart` have only its own channels, in the order of its radios."""
        self._closing = Event()
        # `_control` is held during calls to the radios, which can take seconds. `_state`
        # guards the merger and the sequencer, briefly. `_control` is never taken after `_state`.
        self._control, self._state = Lock(), Lock()
        self._merger: Merger | None = None
        self._restarts = _Restarts()
        self._ready: deque[Block] = deque()
        self._invalid_channels: set[int] = set()
        if isinstance(geometry, StationPart):
            part, numbers = geometry, count()
            rows = tuple(tuple(next(numbers) for _ in source.channels) for source in sources)
            channels = next(numbers)
        else:
            part, rows, channels = None, channel_map(sources, geometry), geometry.channels
        converter = Converter(tuning.center_hz, converter_lo_hz, inverted)
        self._group = RadioGroup(sources, rows, tuning, converter, self._closing, part)
        self._group.allocate(channels)
        self._info = _stream_info(self._group, channels)
        self._sequencer = Sequencer(self._group, self._info)

    @property
    def info(self) -> StreamInfo:
        return self._info

    @property
    def trouble(self) -> Notice | None:
        return self._restarts.trouble

    @property
    def has_noise_switch(self) -> bool:
        return bool(self._group.switches)

    @property
    def _started(self) -> bool:
        return self._merger is not None or self._restarts.thread is not None

    @property
    def clocks(self) -> Clocks:
        return self._group.clocks

    @property
    def pulsed(self) -> list[RadioProcess]:
        """The radios whose clocks a pulse sets."""
        return [radio for radio in self._group.radios if radio.description.pps]

    def settled_after(self, delay_s: float) -> int:
        """The index on the time scale from which samples show what holds `delay_s` from now."""
        with self._state:
            if self._merger is not None:
                return self._settled(delay_s)
        elapsed_ns = time.monotonic_ns() + self.clocks.offset_ns - self.clocks.origin_ns
        return round((elapsed_ns / 1e9 + _SETTLE_S + delay_s) * self._group.rate_hz)

    def start(self) -> None:
        with self._control:
            if not self._started:
                clipping.warm_up(integers=self.info.sample_bytes != 8)
                self._begin_run()

    def _begin_run(self) -> None:
        group, lead_s = self._group, _LEAD_S * 3 ** min(self._restarts.failures, 8)
        lead_s = min(lead_s, _LEAD_LIMIT_S) + 0.002 * len(group.radios)
        start = group.start(lead_s, self._sequencer.next)
        with self._state:
            assert group.ring is not None
            self._merger = Merger(group.radios, self.info.channels, start, group.ring)
            if group.noise_on:
                self._sequencer.changes.begin(Mark.SETTLING, start.index)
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
            if self._restarts.fatal is not None:
                raise self._restarts.fatal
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
        if index is not None:
            self._restarts.trouble = None
            return self._sequencer.take(merger, index)
        if merger.ended:
            self._end_run(merger)
        return None

    def _end_run(self, merger: Merger) -> None:
        faults, told, restarts = [], [], self._restarts
        for queue in merger.queues:
            if queue.end is not None and queue.end.fault is not None:
                queue.radio.broken |= queue.end.reopen
                faults.append(queue.radio.about(queue.end.fault))
                told += [] if queue.end.late else faults[-1:]
        self._sequencer.end_run(merger, told)
        if merger.fresh and restarts.failures and self._group.broken:
            # Drivers that stream only once after they are opened would fail in turns for ever.
            for radio in self._group.radios:
                radio.broken = True
        if self._sequencer.next - merger.start.index > _HEALTHY_S * self._group.rate_hz:
            restarts.failures = 0
        self._merger = None
        restarts.thread = Thread(target=self._recover, args=(merger, faults), daemon=True)
        restarts.thread.start()

    def _recover(self, merger: Merger, faults: list[Notice]) -> None:
        try:
            with self._control:
                self._group.clocks.follow(merger.zero_s)
                self._group.stop()
            while not self._closing.is_set() and (faults := self._restart(faults)):
                pass
        except Exception as error:
            text = f"the radios could not be started again: {error!r}."
            self._restarts.fatal = RunError(text, code="restart_failed")

    def _restart(self, faults: list[Notice]) -> list[Notice]:
        """One attempt after these faults. Returns those of its own that call for another."""
        restarts = self._restarts
        if faults:
            restarts.failures += 1
            cause, code, key = " ".join(faults), faults[0].code, faults[0].key
            rows = [row for fault in faults for row in fault.channels]
            if self._sequencer.first is None and restarts.failures >= _FIRST_ATTEMPTS:
                text = f"{cause} No samples came in {restarts.failures} attempts."
                restarts.fatal = RunError(text, code=code, key=key, channels=rows)
                return []
            text = f"{cause} Trying again; check its power and its link."
            restarts.trouble = warning(code, text, key, rows)
            pause_s = _BACK_OFF_S * (2 ** min(restarts.failures - 1, 16) - 1)
            self._closing.wait(min(pause_s, _BACK_OFF_LIMIT_S if self._group.broken else _LEAD_S))
        with self._control:
            try:
                if not self._closing.is_set():
                    self._group.reopen()
                    self._info = _stream_info(self._group, self.info.channels)
                    self._begin_run()
                return []
            except (InputError, RunError, OSError) as error:
                self._group.stop()
                return [explain(error)]

    @contextmanager
    def _controlling(self, marks: Mark) -> Iterator[None]:
        """Take the control lock, and flag every sample that the radios have not yet taken."""
        with self._control:
            if self._closing.is_set():
                raise RunError("the radios are closed.")
            with self._state:
                index = self._sequencer.next
                if self._merger is not None:
                    self._merger.receive()
                    index = self._merger.taken_by_now()
                for mark in marks:
                    self._sequencer.changes.begin(mark, index)
            yield

    def _settled(self, delay_s: float) -> int:
        merger = self._merger
        return self._sequencer.next if merger is None else merger.taken_after(_SETTLE_S + delay_s)

    def _change(self, what: str, apply: Callable[[], None]) -> None:
        text = f"the {what} cannot be changed while a radio is disconnected. Wait for it."
        disconnected = RunError(text, code="radio_disconnected")
        # Reopening a radio can hold the controls for a long time.
        if self.trouble is not None:
            raise disconnected
        with self._controlling(Mark.SETTLING):
            if self._group.broken:
                raise disconnected
            notice = change_notice(what, None)
            try:
                apply()
                self._info = _stream_info(self._group, self.info.channels)
                notice = change_notice(what, self.info)
            finally:
                with self._state:
                    index, changes = self._settled(0.0), self._sequencer.changes
                    if self._started:
                        changes.steps.append((index, self.info, notice))
                    else:
                        changes.stream = self.info
                    # The tuning of a radio that failed meanwhile is unknown.
                    if not self._group.broken:
                        changes.end(Mark.SETTLING, index)

    def _tune(self, center_hz: float) -> None:
        self._group.converter.radio_hz(center_hz)  # refuses before any sample is flagged
        self._change("frequency", lambda: self._group.tune(center_hz))

    def _set_gain(self, gain_db: float) -> None:
        self._change("gain", lambda: self._group.set_gain(gain_db))

    def _switch_noise(self, on: bool) -> None:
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
        switches = (radio.source.noise_switch for radio in self._group.radios)
        index = self._settled(max((each.settle_s for each in switches if each), default=0.0))
        marks = Mark.SETTLING if self._group.noise_on else Mark.SETTLING | Mark.CALIBRATING
        self._sequencer.changes.end(marks, index)

    def close(self) -> None:
        self._closing.set()
        with self._control, self._state:
            self._merger = None
            self._group.close()
        if self._restarts.thread is not None:
            self._restarts.thread.join()
