"""One computer with radios, as the command knows it through all the agents that it starts there."""

import math
import threading
import time
import uuid
from collections.abc import Sequence
from typing import Any

import zmq

from dsp.errors import RunError
from dsp.notices import Notice, warning
from receiver.beams.adaptation import MOST_SEGMENT_VALUES
from receiver.hosts.agent import Agent
from receiver.hosts.cluster import Cluster
from receiver.hosts.connection import Connection
from receiver.hosts.wire import Message, Ticket, unpacked
from receiver.station.setup import Setup

# An adaptive beam fetches a segment once it has ended, so an agent keeps the longest and this more.
_KEPT_SAMPLES = 1 << 14
# Each radio may load an FPGA image, and a worker may have to compile its kernels first.
_OPEN_S, _RADIO_OPEN_S = 300.0, 120.0
_CLOCK_READINGS = 5
_FIRST_FILLER_BYTES, _LAST_FILLER_BYTES, _FILLER_S = 1 << 18, 1 << 25, 0.4
_RELEASE_S = 10.0


class Host:
    """It is `ready` when its agent has the settings in force, and `present` once it keeps up."""

    def __init__(
        self,
        worker: str | None,
        setup: Setup,
        cluster: Cluster,
        context: zmq.Context[Any],
        arrived: threading.Event,
    ) -> None:
        """`worker` is None for the command's own computer."""
        self.worker = worker
        self.name = "this computer" if worker is None else f"the worker {worker}"
        radios = setup.station.radios
        self.indices = [number for number, radio in enumerate(radios) if radio.worker == worker]
        self.rows = [row for number in self.indices for row in setup.channel_map[number]]
        self.timeout_s = max(radios[number].timeout_s for number in self.indices)
        self._setup, self._cluster, self._context, self._arrived = setup, cluster, context, arrived
        self._agent_name = uuid.uuid4().hex
        self._connection: Connection | None = None
        self._connecting, self._closed = threading.Lock(), False
        self.described: Message = {}
        """Its radios, as last read back."""
        self.link_bytes_per_s, self.round_trip_s = math.inf, 0.0
        self.backlog_samples = 0
        """How many its agent keeps while it waits for orders."""
        self.ready = self.present = self.started = False
        self.good_from = 0
        """The index from which its samples have the settings in force."""
        self.absence: Notice | None = None
        self.missing_samples = self.formed_samples = 0

    @property
    def connection(self) -> Connection:
        assert self._connection is not None
        return self._connection

    @property
    def trouble(self) -> Notice | None:
        """What its radios themselves report says more than that it is missing."""
        if self._connection is None or self.connection.silent or self.connection.fault:
            return self.absence
        return next(iter(unpacked(self.connection.status["trouble"])), self.absence)

    def drop(self, cause: str) -> None:
        """Go on without it, until it has been made ready again."""
        self.ready = self.present = False
        self.connection.give_up()
        text = f"The beams are flagged as incomplete until {self.name} is back. "
        text += cause[:1].upper() + cause[1:]
        self.absence = warning("worker_missing", text, self.worker, self.rows)

    def launch(self) -> bool:
        """Start an agent and open its radios. False if the one that it has is still running."""
        old, keys = self._connection, zmq.curve_keypair()
        anew = old is not None and (old.fault is not None or not self.started)
        ticket: Ticket | None = None
        if self.worker is not None:
            ticket = self._cluster.launch(self.worker, self._agent_name, keys[0], anew)
        elif (running := Agent.running.get(self._agent_name)) is None:
            ticket = Agent(self._agent_name, self._context).listen()
        elif anew:
            running.end()
        if ticket is None:
            return False
        self.started = False
        with self._connecting:
            if self._closed:  # its agent has no radios yet, and ends with its lease
                raise RunError("the radios are closed.")
            self._connection = Connection(
                self.name, self._context, ticket, keys, self.timeout_s, self._arrived
            )
        self.formed_samples = 0
        if old is not None:
            old.close()
        opening = self.connection.ask("open", **self._opening())
        timeout_s = _OPEN_S + _RADIO_OPEN_S * len(self.indices)
        self.described = self.connection.answer(opening, timeout_s)
        self.backlog_samples = self.described["backlog_samples"]
        return True

    def _opening(self) -> Message:
        station, radios = self._setup.station, self._setup.station.radios
        assert station.tuning is not None
        return {
            "sources": [radios[n].model_dump(mode="json", exclude_none=True) for n in self.indices],
            "indices": self.indices,
            "rows": self.rows,
            "switched": any(radio.noise_switch for radio in radios),
            "others": len(radios) > len(self.indices),
            **vars(self._setup.tuning),
            "converter_lo_hz": station.tuning.converter_lo_hz,
            "inverted": station.tuning.inverted,
            "timeout_s": max(radio.timeout_s for radio in radios),
            "kept_samples": MOST_SEGMENT_VALUES // self._setup.geometry.channels + _KEPT_SAMPLES,
        }

    def clock_offset_ns(self) -> int:
        """This computer's monotonic clock less its agent's, from the quickest of some readings."""
        readings = []
        for _ in range(_CLOCK_READINGS):
            before_ns = time.monotonic_ns()
            theirs_ns = self.connection.call("clock")["monotonic_ns"]
            taken_ns = time.monotonic_ns() - before_ns
            readings.append((taken_ns, before_ns + taken_ns // 2 - theirs_ns))
        taken_ns, offset_ns = min(readings)
        self.round_trip_s = taken_ns / 1e9
        return int(offset_ns)

    def close(self) -> None:
        """Returns once its radios are free, unless it does not answer."""
        with self._connecting:
            self._closed = True
        if (connection := self._connection) is not None:
            connection.order("end")
            deadline_s = time.monotonic() + _RELEASE_S
            while not (connection.silent or connection.fault or time.monotonic() > deadline_s):
                if connection.released.wait(0.05):
                    break
            connection.close()
        if self.worker is None and (agent := Agent.running.get(self._agent_name)):
            agent.end()
            agent.ended.wait()


def measure_links(hosts: Sequence[Host], enough: Sequence[float]) -> None:
    """Load all links at once, as a run does, with ever more bytes until that takes a while.

    It ends early once every link is known to carry `enough` bytes a second. Otherwise the longest
    trial is made twice, since a computer that pauses for a moment would make its link seem slow.
    """
    size, repeated = _FIRST_FILLER_BYTES, False
    while hosts:
        began_s = time.monotonic()
        # In pieces, so that encryption, the link and decryption work at the same time.
        asked = [[h.connection.ask("filler", bytes=size // 16) for _ in range(16)] for h in hosts]
        for host, replies in zip(hosts, asked, strict=True):
            taken_s = host.connection.answer(replies[-1])["came_s"] - began_s
            rate = size / max(taken_s - host.round_trip_s, taken_s / 2)
            host.link_bytes_per_s = max(rate, host.link_bytes_per_s) if repeated else rate
        ample = all(h.link_bytes_per_s >= need for h, need in zip(hosts, enough, strict=True))
        slow = time.monotonic() - began_s > _FILLER_S + 8 * max(host.round_trip_s for host in hosts)
        if (ample and size > _FIRST_FILLER_BYTES) or repeated:
            return
        repeated = slow or size >= _LAST_FILLER_BYTES
        size *= 1 if repeated else 2
