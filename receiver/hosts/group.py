"""All computers of a station: opened, started on one time scale, controlled, and brought back."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

import zmq

from dsp.errors import InputError, RunError, explain
from dsp.notices import Notice, warning
from hardware.radios.group import common_value
from hardware.radios.stream import unserved_notices
from hardware.source import StreamInfo, Tuning
from receiver.hosts.cluster import Cluster
from receiver.hosts.host import Host
from receiver.hosts.wire import Message, reuse_freed_memory, unpacked
from receiver.station.setup import Setup

_SECOND_NS = 10**9
_RETRY_S, _LONGEST_RETRY_S = 0.25, 8.0

T = TypeVar("T")


def for_all(hosts: Sequence[Host], work: Callable[[Host], T]) -> list[T]:
    """The results of all at once, or the first error when all have finished.

    The threads are daemons, since a call to Dask cannot be cut short when the user interrupts.
    """

    def run(host: Host, outcome: Future[T]) -> None:
        try:
            outcome.set_result(work(host))
        except Exception as error:
            outcome.set_exception(error)

    outcomes = [Future[T]() for _ in hosts]
    for pair in zip(hosts, outcomes, strict=True):
        threading.Thread(target=run, args=pair, daemon=True).start()
    for error in [outcome.exception() for outcome in outcomes]:
        if error is not None:
            raise error
    return [outcome.result() for outcome in outcomes]


def _common_tuning(described: dict[str, Message]) -> Tuning:
    def common(key: str, what: str) -> float:
        return common_value(list(described), [[own[key]] for own in described.values()], what)

    rate_hz = common("sample_rate_hz", "sample rate")
    return Tuning(common("center_hz", "frequency"), rate_hz)


class HostGroup:
    def __init__(self, setup: Setup, scheduler: str) -> None:
        self._setup, radios = setup, setup.station.radios
        self.arrived, self.closing = threading.Event(), threading.Event()
        self.control = threading.Lock()
        """Held while the settings change, or are given to a host that returns."""
        self.settings: Message = {
            "center_hz": setup.tuning.center_hz,
            "gain_db": None,
            "noise_on": False,
        }
        self.settle_s = max((r.noise_switch.settle_s for r in radios if r.noise_switch), default=0)
        self.origin_ns = time.time_ns() // _SECOND_NS * _SECOND_NS
        """The time of index 0 on the time scale."""
        self.offset_ns = time.time_ns() - time.monotonic_ns()
        """The time scale less this computer's monotonic clock."""
        self._pulse_ns: int | None = None
        workers = dict.fromkeys(radio.worker for radio in radios)
        reuse_freed_memory()
        # ZeroMQ's own threads decrypt, and one alone would limit the sums of all workers.
        self._cluster, self._context = Cluster(scheduler), zmq.Context(len(workers))
        shared = setup, self._cluster, self._context, self.arrived
        self.hosts = [Host(worker, *shared) for worker in workers]
        try:
            self._cluster.require([worker for worker in workers if worker is not None])
            for_all(self.hosts, Host.launch)
            self.tuning = _common_tuning({h.name: h.described for h in self.hosts})
            self._clocks_ns = for_all(self.hosts, Host.clock_offset_ns)
        except BaseException:
            self.close()
            raise
        for host in self.hosts:
            host.ready = host.present = True

    def info(self) -> StreamInfo:
        """What the same radios would give on one computer, so that a calibration holds on both."""
        setup, radios = self._setup, self._setup.station.radios
        gain_db: dict[int, float | None] = {}
        devices: dict[int, str] = {}
        for host in self.hosts:
            gain_db.update(zip(host.rows, host.described["gain_db"], strict=True))
            devices.update(zip(host.indices, host.described["devices"], strict=True))
        each = [host.described for host in self.hosts]
        in_order = [devices[number] for number in range(len(radios))]
        place = {identity: number for number, identity in enumerate(in_order)}
        settings = [item for own in each for item in own["device_settings"]]
        settings.sort(
            key=lambda item: next(n for d, n in place.items() if item.startswith(f"{d}:"))
        )
        channels = setup.geometry.channels
        unconnected = [channel for channel in range(channels) if channel not in gain_db]
        notices = [notice for own in each for notice in unpacked(own["warnings"])]
        notices += unserved_notices(radios[0], unconnected, channels)
        widths = {own["sample_bytes"] for own in each}
        repeat = all(r.phases_repeat for r in radios) if radios[1:] else each[0]["phases_repeat"]
        return StreamInfo(
            channels=channels,
            tuning=self.tuning,
            devices=tuple(in_order),
            gain_db=tuple(gain_db.get(channel) for channel in range(channels)),
            device_settings=tuple(settings),
            unconnected=tuple(unconnected),
            live=True,
            dc_channels=tuple(sorted(row for own in each for row in own["dc_channels"])),
            phases_repeat=repeat,
            sample_bytes=max(widths),
            warnings=tuple(dict.fromkeys(notices)),
        )

    def start(self) -> None:
        """One computer gives the pulse its time, and the others set their clocks by that."""
        clocks_ns = dict(zip(self.hosts, self._clocks_ns, strict=True))
        if time.time_ns() - self.origin_ns > 60 * _SECOND_NS:  # the computers' clocks drift apart
            self.offset_ns = time.time_ns() - time.monotonic_ns()
            clocks_ns = dict(
                zip(self.hosts, for_all(self.hosts, Host.clock_offset_ns), strict=True)
            )
        pulsed = [host for host in self.hosts if host.described["pulsed"]]
        if pulsed:
            found = pulsed[0].connection.call("find_pulse", **self._scale(clocks_ns[pulsed[0]]))
            self._pulse_ns = found["pulse_ns"]
            self.offset_ns += found["correction_ns"]
        for_all(self.hosts, lambda host: self._start(host, clocks_ns[host], exact=True))
        for host in self.hosts:
            threading.Thread(target=self._keep, args=[host], name="keeper", daemon=True).start()

    def _scale(self, clock_ns: int) -> Message:
        return {"origin_ns": self.origin_ns, "offset_ns": self.offset_ns + clock_ns}

    def _start(self, host: Host, clock_ns: int, exact: bool) -> None:
        host.connection.call("start", **self._scale(clock_ns), pulse_ns=self._pulse_ns, exact=exact)
        host.started = True

    def change(self, **settings: Any) -> None:
        """Give all ready hosts other settings, or after a failure the old ones again."""
        before = self.settings
        self.settings = before | settings
        try:
            for_all([host for host in self.hosts if host.ready], self._set)
            if "center_hz" in settings:
                self.tuning = _common_tuning({h.name: h.described for h in self.hosts})
        except (InputError, RunError):
            # A switch that has failed is left off.
            self.settings = before | ({"noise_on": False} if "noise_on" in settings else {})
            for host in (host for host in self.hosts if host.ready):
                try:
                    self._set(host)
                except (InputError, RunError) as error:
                    host.drop(str(error))
            raise

    def _set(self, host: Host) -> None:
        host.described = host.connection.call("set", **self.settings)

    def settled(self, delay_s: float, *more: Host) -> int:
        """The index from which all samples show what will hold `delay_s` from now."""

        def index(host: Host) -> int:
            try:
                return int(host.connection.call("settled", delay_s=delay_s)["index"])
            except (InputError, RunError) as error:
                host.drop(str(error))
                return 0

        return max(for_all([*(h for h in self.hosts if h.ready), *more], index), default=0)

    def _keep(self, host: Host) -> None:
        """Bring a host back whenever it has been dropped."""
        pause_s = _RETRY_S
        while not self.closing.wait(pause_s):
            if host.ready and not host.present and (cause := cause_to_drop(host)):
                host.drop(cause)
            if host.ready:
                pause_s = _RETRY_S
                continue
            try:
                self._bring_back(host)
            except Exception as error:  # the group may be closing, or else it is tried again
                fault = explain(error)
                cheap = fault.code == "worker_absent"  # only the scheduler was asked
                pause_s = min(2 * pause_s, 1.0 if cheap else _LONGEST_RETRY_S)
                text = f"The beams stay incomplete, as {host.name} cannot return yet. {fault}"
                host.absence = warning(fault.code, text, host.worker, host.rows)

    def _bring_back(self, host: Host) -> None:
        connection = host.connection
        if connection.silent or connection.fault or not host.started:
            if not host.launch():
                return  # its agent is alive behind a bad link, or is just ending
            # It takes its tuning before it streams, so that no sample has the station file's.
            self._set(host)
            self._start(host, host.clock_offset_ns(), exact=False)
        host.connection.call("clock")  # behind all that was queued, and without holding the lock
        with self.control:
            self._set(host)
            _common_tuning({"the run": vars(self.tuning), host.name: host.described})
            host.good_from = self.settled(self.settle_s, host)
            host.ready = host.good_from > 0

    @property
    def notices(self) -> list[Notice]:
        return [notice for host in self.hosts if (notice := host.trouble)]

    def close(self) -> None:
        self.closing.set()
        self.arrived.set()
        for_all(self.hosts, Host.close)
        with suppress(Exception):  # a scheduler that has gone must not spoil a finished run
            self._cluster.close()
        # Not waited for, as a keeper may be about to connect. Its agent's lease then runs out.
        threading.Thread(target=self._context.term, daemon=True).start()


def cause_to_drop(host: Host) -> str | None:
    connection = host.connection
    if connection.fault is not None:
        return str(connection.fault)
    if connection.silent:
        return f"It has been silent for {host.timeout_s:g} s. Check its link, and `dask worker`."
    if connection.overdue_s > host.timeout_s:
        return (
            f"Its sums are over {host.timeout_s:g} s late. Check its link and its load, or use "
            "fewer beams."
        )
    return None
