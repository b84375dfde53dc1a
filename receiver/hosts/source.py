"""Radios on several computers as one source. Its blocks have no samples, but can fetch them.

A block is delivered once every worker that is present has reported it. Samples that one of those
lacks are lost to all, as on one computer. Without a worker, blocks are flagged as incomplete.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dsp.errors import RunError
from dsp.notices import Notice, info
from hardware.radios.merge import Changes
from hardware.radios.stream import ControlledRadios, change_notice
from hardware.source import Block, Mark, StreamInfo
from receiver.hosts.connection import Connection, Head
from receiver.hosts.group import HostGroup, cause_to_drop
from receiver.hosts.host import Host
from receiver.hosts.links import HostLinks, RemoteRun
from receiver.station.setup import Setup

_READ_S = 0.2
_MOST_NOTICES = 20
_FOLLOWED_BLOCKS = 200
# No two clocks drift apart faster than this.
_MOST_DRIFT = 2e-4
# Orders have to reach a worker while it still has their samples.
_USABLE_BACKLOG = 0.75


class HostsSource(ControlledRadios):
    def __init__(self, setup: Setup, scheduler: str) -> None:
        self._group = group = HostGroup(setup, scheduler)
        self.hosts = group.hosts
        self._has_switch = any(radio.noise_switch for radio in setup.station.radios)
        try:
            self.links = HostLinks(self.hosts, group.info(), len(setup.station.beam))
        except BaseException:
            group.close()
            raise
        self._info = self._stream_info()
        self._changes, self._state = Changes(self._info), threading.Lock()
        self.zero: int | None = None
        """The index on the time scale of the stream's first sample."""
        self._next, self._epoch, self._moved = 0, 0, False
        self._epochs: dict[Host, tuple[Connection, int]] = {}
        self._notes: list[Notice] = []
        self._noted: dict[Host, Head] = {}
        self._lost = Mark.NONE
        """Is set by a loss that nobody could count, even in a block that is passed over."""
        self._offsets_ns, self._followed_s = deque[int](maxlen=_FOLLOWED_BLOCKS), time.monotonic()
        self._started = self._idle = False

    def _stream_info(self) -> StreamInfo:
        stream = self._group.info()
        return replace(stream, links=self.links, warnings=(*stream.warnings, *self.links.warnings))

    @property
    def info(self) -> StreamInfo:
        return self._info

    @property
    def present(self) -> list[Host]:
        return [host for host in self.hosts if host.present]

    @property
    def notices(self) -> list[Notice]:
        return self._group.notices

    @property
    def trouble(self) -> Notice | None:
        return next(iter(self.notices), None) if self._idle else None

    def summary(self) -> dict[str, Any]:
        return {"workers": self.links.summary()}

    def start(self) -> None:
        with self._group.control:
            if not self._started:
                self._started = True
                self._group.start()

    def read(self) -> Block | None:
        deadline_s, group = time.monotonic() + _READ_S, self._group
        while not group.closing.is_set():
            group.arrived.clear()
            with self._state:
                if (block := self._next_block()) is not None:
                    self._idle = False
                    return block
            if not group.arrived.wait(deadline_s - time.monotonic()):
                self._idle = True
                return None
        raise EOFError

    def _next_block(self) -> Block | None:
        while True:
            for host in self.hosts:
                self._pass_over(host)
            self._review()
            present = self.present
            if not (present and all(host.connection.heads for host in present)):
                return None
            heads = {host: host.connection.heads[0] for host in present}
            start = max(self._affordable_start(present), *(h.start for h in heads.values()))
            if start <= self._next:
                return self._merge(heads)
            self._next = start

    def _affordable_start(self, present: list[Host]) -> int:
        """A command that falls too far behind loses samples, as it would on one computer.

        If it went on, it would order nothing but sums of samples that the workers no longer have.
        """
        newest = {host: host.connection.heads[-1] for host in present}
        behind = any(
            head.stop - host.connection.heads[0].stop > _USABLE_BACKLOG * host.backlog_samples
            for host, head in newest.items()
        )
        return min(head.start for head in newest.values()) if behind else self._next

    def _pass_over(self, host: Host) -> None:
        """Drop the heads that the stream has passed, but keep what they tell."""
        connection = host.connection
        while connection.notes:
            self._notes.append(connection.notes.popleft())
        while connection.heads:
            if (head := connection.heads[0]) is not self._noted.get(host):
                self._noted[host] = head
                self._lost |= head.marks & Mark.LOST
                self._notes += head.notes[: max(_MOST_NOTICES - len(self._notes), 0)]
            if head.stop > self._next:
                return
            connection.heads.popleft()

    def _review(self) -> None:
        """Drop the hosts that hold the others up, and admit those that have caught up."""
        present, rate_hz = self.present, self._info.tuning.sample_rate_hz
        came_s = [host.connection.heads[0].came_s for host in present if host.connection.heads]
        waited_s = time.monotonic() - min(came_s, default=math.inf)
        for host in present:
            cause = cause_to_drop(host)
            if self.zero is None and cause:
                raise host.connection.fault or RunError(
                    f"{host.name} failed at the start. {cause}", code="worker_silent", key="worker"
                )
            if self.zero is not None and not host.connection.heads and waited_s > host.timeout_s:
                cause = cause or f"Its samples are over {host.timeout_s:g} s behind the others'."
            if cause:
                host.drop(cause)
        for host in (host for host in self.hosts if host.ready and not host.present):
            heads, reached = host.connection.heads, host.connection.reached
            if not self.present and reached is not None and reached > host.good_from:
                self._next = max(self._next, host.good_from)
            near = reached is not None and reached > self._next - host.timeout_s * rate_hz / 2
            begun = not (heads and heads[0].start > self._next and self.present)
            if near and begun and self._next >= host.good_from:
                host.present, host.absence = True, None
                self._notes.append(info("worker_back", f"{host.name} is back.", host.worker))
                self._pass_over(host)

    def _merge(self, heads: dict[Host, Head]) -> Block:
        start = self._next
        marks, steps, limit = self._changes.advance(start)
        stream, changing = self._changes.stream, Mark.SETTLING in marks
        stop = min(*(head.stop for head in heads.values()), limit or math.inf)
        self._next = stop = int(stop)
        if self.zero is None:
            self.zero, self._epoch = start, max(head.epoch for head in heads.values())
            self._notes = [note for note in self._notes if note.code != "worker_back"]
        marks, self._lost = marks | self._lost, Mark.NONE
        for host, head in heads.items():
            marks |= head.marks
            if abs(head.center_hz - stream.tuning.center_hz) > 1e-3:
                marks |= Mark.SETTLING
            epoch = host.connection, head.epoch
            before = self._epochs.setdefault(host, epoch)
            self._moved |= before != epoch
            if before[0] is not host.connection and not host.described["pulsed"]:
                marks |= Mark.LOST  # only the computers' clocks say where its new samples belong
            self._epochs[host] = epoch
            self._follow(head)
        self._moved |= bool(steps)
        # Each worker makes a change at a sample of its own, and the stream has one step for all.
        if self._moved and not changing:
            self._epoch, self._moved = self._epoch + 1, False
        for host in self.hosts:
            host.connection.position = start
        notes, self._notes = tuple(dict.fromkeys((*self._notes, *steps))), []
        return Block(
            start - self.zero,
            np.empty((0, stop - start), np.complex64),
            stream.tuning,
            time_ns=self._time_ns(start),
            marks=marks if len(heads) == len(self.hosts) else marks | Mark.INCOMPLETE,
            clipped=tuple(sorted(row for head in heads.values() for row in head.clipped)),
            epoch=self._epoch,
            notes=notes,
            gain_db=stream.gain_db,
            fetcher=partial(self.fetch, raw=True),
        )

    def _time_ns(self, index: int) -> int:
        return self._group.origin_ns + round(index * 1e9 / self._info.tuning.sample_rate_hz)

    def _follow(self, head: Head) -> None:
        """Keep the time scale with the radios' clock, for a worker that has to start again.

        Heads that a link has held up make it seem earlier, so it moves back only as a clock can.
        """
        self._offsets_ns.append(self._time_ns(head.stop) - round(head.came_s * 1e9))
        if len(self._offsets_ns) == _FOLLOWED_BLOCKS:
            passed_s, self._followed_s = head.came_s - self._followed_s, head.came_s
            least_ns = self._group.offset_ns - round(1e9 * _MOST_DRIFT * passed_s)
            self._group.offset_ns = max(least_ns, *self._offsets_ns)
            self._offsets_ns.clear()

    def fetch(self, block: Block, rows: Sequence[int] | None, raw: bool) -> RemoteRun:
        """As the radios gave them if `raw`, or else as the engine has aligned them."""
        wanted = range(self._info.channels) if rows is None else rows
        return RemoteRun(block, wanted, self.hosts, raw=raw, zero=self.zero or 0)

    @contextmanager
    def _controlling(self, marks: Mark) -> Iterator[None]:
        """Flag every sample that some worker has not reported yet."""
        with self._group.control:
            if self._group.closing.is_set():
                raise RunError("the radios are closed.")
            with self._state:
                reached = min((host.connection.reached or 0 for host in self.present), default=0)
                for mark in marks:
                    self._changes.begin(mark, max(reached, self._next))
            yield

    def _require_all(self, what: str) -> None:
        for host in self.hosts:
            if not host.present or host.trouble:
                text = f"the {what} cannot be changed while {host.name} is missing. Wait for it."
                raise RunError(text, code="radio_disconnected", key=host.worker)

    def _change(self, what: str, **settings: float) -> None:
        self._require_all(what)
        with self._controlling(Mark.SETTLING):
            made = False
            try:
                self._require_all(what)
                self._group.change(**settings)
                made = True
            finally:
                self._info, index = self._stream_info(), self._settled(0.0)
                notice = change_notice(what, self._info if made else None)
                with self._state:
                    if self._started:
                        self._changes.steps.append((index, self._info, notice))
                    else:
                        self._changes.stream = self._info
                    self._changes.end(Mark.SETTLING, index)

    def _settled(self, delay_s: float) -> int:
        return max(self._group.settled(delay_s), self._next) if self._started else 0

    def _tune(self, center_hz: float) -> None:
        self._change("frequency", center_hz=center_hz)

    def _set_gain(self, gain_db: float) -> None:
        self._change("gain", gain_db=gain_db)

    @property
    def has_noise_switch(self) -> bool:
        return self._has_switch

    def _switch_noise(self, on: bool) -> None:
        """A worker that is missing is switched off before its samples count again."""
        group = self._group
        if on == group.settings["noise_on"]:
            return
        if on:
            self._require_all("noise source")
        with self._controlling(Mark.CALIBRATING | Mark.SETTLING):
            try:
                group.change(noise_on=on)
            finally:
                index, ended = self._settled(group.settle_s), Mark.SETTLING
                with self._state:
                    ended |= Mark.NONE if group.settings["noise_on"] else Mark.CALIBRATING
                    self._changes.end(ended, index)

    def close(self) -> None:
        if not self._group.closing.is_set():
            try:
                self.links.finish_recordings()
            finally:
                self._group.close()
