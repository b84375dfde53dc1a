"""The receiver on one computer that has radios. It runs in threads of its Dask worker.

One thread reads the radios and reports each block, without its samples. Another carries out the
command's orders in turn, and hands the slow ones, such as a retune, to a third.
"""

import math
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import zmq
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils.monitor import recv_monitor_message

from dsp.errors import InputError, RunError, explain
from dsp.kernel.delay_and_sum import Kernel
from dsp.notices import Notice
from hardware.radios.settings import RadioSettings, same_radio
from hardware.runtime.limits import available_memory_bytes
from hardware.source import Block, Mark, Tuning
from receiver.engine.dc_correction import DcCorrector
from receiver.engine.realtime import realtime_settings
from receiver.hosts.disk import AgentRecordings
from receiver.hosts.partial import Backlog, PartialSums, joined
from receiver.hosts.radios import AgentRadios, settings_of
from receiver.hosts.wire import (
    Message,
    Outlet,
    Ticket,
    decode,
    new_socket,
    packed,
    reuse_freed_memory,
    unpacked,
)

LEASE_S = 30.0
"""An agent that hears nothing for this long releases its radios.

A cut of up to 25 s keeps the phases. After a longer one, TCP's next attempt comes too late.
"""
# The system closes the connections of a command that is killed, which a cut link does not.
_HUNG_UP_S = 1.5
_RELEASE_S = 8.0
_STATUS_S = 0.1
_REPLY_S = 10.0
_LONGEST_ORDER_BYTES = 1 << 28
_SHARE_OF_MEMORY = 0.25
# Runs of channels that wait for a slow link may take as much as the backlog, and at least this.
_WAITING_BYTES = 1 << 28
_CONTROLS = ("set", "settled", "clock", "find_pulse", "start")


class _OnlyKey:
    """Tells ZeroMQ's authenticator to admit one client."""

    def __init__(self, key: bytes) -> None:
        self._key = key

    def callback(self, domain: str, key: bytes) -> bool:
        return key == self._key


class _Definitions(dict[str, Any]):
    """The large values that the command sends only when they change."""

    def __missing__(self, name: str) -> Any:
        raise _UndefinedError


class _UndefinedError(Exception):
    """An order relies on one that was lost."""


class Agent:
    running: ClassVar[dict[str, "Agent"]] = {}
    """Those of this process, each under the name that its command gave it."""

    def __init__(self, name: str, context: zmq.Context[Any] | None = None) -> None:
        """With the command's own `context`, it serves radios on the command's computer."""
        self._name, self._cleanup = name, ExitStack()
        self._context = context or self._cleanup.enter_context(zmq.Context())
        self._ending, self.ended = threading.Event(), threading.Event()
        self._controls = ThreadPoolExecutor(1, "controls")
        self._claimed: list[RadioSettings] = []
        self._radios: AgentRadios | None = None
        self._defined, self._sequence = _Definitions(), 0
        self._recordings = AgentRecordings(self._defined)
        self._lease_s, self._busy_s = LEASE_S, 0.0
        self._backlog, self._sums = Backlog(0), PartialSums(None, 0)
        """Both are replaced once the radios are open."""
        self._taken: Block | None = None
        self._notes: list[Notice] = []
        self._waiting, self._most_waiting_bytes = deque[tuple[int, int]](), _WAITING_BYTES
        """The order's number and the bytes of each run that the command has not yet received."""

    def listen(self, host: str | None = None, client_key: bytes = b"") -> Ticket:
        """Serve the holder of this key at an address of this computer, or else this process."""
        sockets = [new_socket(self._context, kind) for kind in (zmq.PULL, zmq.PUSH, zmq.PUSH)]
        public, addresses = None, []
        if host is not None:
            authenticator = ThreadAuthenticator(self._context)
            authenticator.start()
            self._cleanup.callback(authenticator.stop)
            authenticator.configure_curve_callback(credentials_provider=_OnlyKey(client_key))
            public, secret = zmq.curve_keypair()
        self._orders, self._reports, self._runs = sockets[0], *map(Outlet, sockets[1:])
        self._hang_ups = self._orders.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        for each in (self._orders, self._hang_ups, self._runs):
            self._cleanup.callback(each.close)
        self._cleanup.callback(self._reports.close, 1.0)  # for the last reply
        with ExitStack() as undo:
            undo.callback(self._cleanup.close)
            for socket in sockets:
                if host is not None:
                    socket.curve_server, socket.curve_secretkey = True, secret
                    socket.maxmsgsize, socket.ipv6 = _LONGEST_ORDER_BYTES, ":" in host
                socket.bind(f"inproc://{uuid.uuid4()}" if host is None else f"tcp://{host}:*")
                addresses.append(socket.getsockopt_string(zmq.LAST_ENDPOINT))
            undo.pop_all()
        self.running[self._name] = self
        threading.Thread(target=self._serve, name="agent", daemon=True).start()
        return Ticket(addresses[0], addresses[1], addresses[2], public)

    def end(self) -> None:
        self._ending.set()

    def _serve(self) -> None:
        with ExitStack() as stack:
            stack.callback(self.ended.set)
            stack.callback(self.running.pop, self._name, None)
            stack.callback(self._cleanup.close)
            stack.callback(self._recordings.close)
            stack.callback(self._release)
            try:
                with realtime_settings():
                    self._take_orders()
            except Exception as error:  # the command tells it, and starts another agent
                self._fail(error)

    def _release(self) -> None:
        self._ending.set()
        if self._radios is not None:  # which also cuts a slow control short
            self._radios.source.close()
        self._controls.shutdown(cancel_futures=True)
        if self._radios is not None:
            self._radios.source.close()
        self._claimed = []
        self._reports.send({"kind": "released"})

    def _fail(self, error: Exception) -> None:
        self._reports.send({"kind": "fault", **self._failure(error)}, 1.0)
        self.end()

    def _failure(self, error: Exception) -> Message:
        notices = [explain(error)]
        told = self._radios.packed(notices) if self._radios else packed(notices)
        return {"error": told, "bad_input": isinstance(error, InputError)}

    def _take_orders(self) -> None:
        poller = zmq.Poller()
        for socket in (self._orders, self._hang_ups):
            poller.register(socket, zmq.POLLIN)
        heard_s = told_s = time.monotonic()
        hung_up_s = -math.inf
        while not self._ending.is_set():
            ready, now_s = dict(poller.poll(round(1000 * _STATUS_S))), time.monotonic()
            if self._hang_ups in ready:
                recv_monitor_message(self._hang_ups)
                hung_up_s = now_s
            if self._orders in ready:
                order = decode(self._orders.recv_multipart())
                for each in (*order["before"], order):
                    self._carry_out(each)
                heard_s = time.monotonic()
                self._busy_s += heard_s - now_s
            # Where orders have gone on coming, it was a stranger who hung up.
            elif now_s - heard_s > (_HUNG_UP_S if heard_s < hung_up_s + 1 else self._lease_s):
                return
            if now_s - told_s >= _STATUS_S:
                told_s = now_s
                self._reports.send(self._status())

    def _status(self) -> Message:
        radios, (notes, self._notes) = self._radios, (self._notes, [])
        return {
            "kind": "status",
            "trouble": radios.packed(filter(None, [radios.source.trouble])) if radios else [],
            "notes": packed(notes),
            "busy_s": self._busy_s,
            "recordings": self._recordings.status(),
        }

    def _carry_out(self, order: Message) -> None:
        if order["sequence"] != self._sequence + 1:  # a definition may be among the lost ones
            self._defined.clear()
        self._sequence, kind = order["sequence"], order["kind"]
        try:
            if kind == "open":
                self._controls.submit(self._answer, order, self._open)
            elif kind in _CONTROLS:
                self._controls.submit(self._answer, order, getattr(self._radios, kind))
            else:
                getattr(self, f"_on_{kind}")(order)
        except _UndefinedError:
            self._reports.send({"kind": "undefined"})
        if kind in ("form", "flush"):
            done = {"sequence": order["sequence"], "through": self._sums.through}
            self._reports.send({"kind": "done", **done})

    def _answer(
        self, order: Message, work: Callable[[Message], Message], outlet: Outlet | None = None
    ) -> None:
        try:
            answer = work(order)
        except Exception as error:  # whatever it is, the command tells the user
            answer = self._failure(error)
        reply = {"kind": "reply", "sequence": order["sequence"], **answer}
        (outlet or self._reports).send(reply, 0.0 if order["kind"] == "fetch" else _REPLY_S)

    def _open(self, order: Message) -> Message:
        wanted = settings_of(order)
        for other in list(self.running.values()):
            held = any(same_radio(one, two) for one in wanted for two in other._claimed)
            if held and not other.ended.wait(_RELEASE_S):
                raise RunError(
                    "another run is using its radios. Stop that run. If its computer has failed, "
                    f"wait {LEASE_S:g} s.",
                    code="radios_in_use",
                )
        self._claimed, self._lease_s = wanted, max(LEASE_S, 3 * order["timeout_s"])
        reuse_freed_memory()
        Kernel(np.zeros((1, 1)), np.ones((1, 1), complex)).warm_up()
        radios = AgentRadios(order)
        info = radios.source.info
        affordable = _SHARE_OF_MEMORY * available_memory_bytes() / (8 * info.channels)
        # The command waits for the slowest worker before it orders anything of this one.
        wanted_samples = (order["timeout_s"] + 3) * info.tuning.sample_rate_hz
        self._backlog = Backlog(kept := round(min(wanted_samples, affordable)))
        self._most_waiting_bytes = max(_WAITING_BYTES, 4 * info.channels * kept)
        corrector = DcCorrector(info, lambda n: self._notes.append(n)) if info.dc_channels else None
        self._sums = PartialSums(corrector, order["kept_samples"])
        self._radios = radios
        threading.Thread(target=self._read, args=[radios], name="reader", daemon=True).start()
        return radios.describe() | {"backlog_samples": kept}

    def _read(self, radios: AgentRadios) -> None:
        try:
            with suppress(EOFError):
                while True:
                    if (block := radios.source.read()) is not None:
                        self._announce(replace(block, start=radios.index_of(block)), radios)
        except Exception as error:  # the command tells it, and starts another agent
            self._fail(error)

    def _announce(self, block: Block, radios: AgentRadios) -> None:
        self._backlog.add(block)
        head = {
            "start": block.start,
            "stop": block.stop,
            "marks": block.marks.value,
            "epoch": block.epoch,
            "center_hz": block.tuning.center_hz,
            "clipped": [radios.rows[own] for own in block.clipped],
            "notes": radios.packed(block.notes),
        }
        self._reports.send({"kind": "head", **head})

    def _on_alive(self, order: Message) -> None:
        if order["position"] is not None:
            self._backlog.release(order["position"])
        while self._waiting and self._waiting[0][0] <= order["received"]:
            self._waiting.popleft()

    def _on_end(self, order: Message) -> None:
        self.end()

    def _on_define(self, order: Message) -> None:
        value = order.get("value")
        if order["name"] == "kernel":
            assert self._radios is not None
            arrays = order["delay_samples"], order["weight"], order["equalisers"]
            value = Kernel(*arrays, self._radios.rows, order["mixed"])
        self._defined[order["name"]] = value

    def _on_take(self, order: Message) -> None:
        """Give one of its blocks the index, the flags and the epoch that the command has."""
        start, stop = order["start"] + order["zero"], order["stop"] + order["zero"]
        self._backlog.release(start)
        self._taken = None
        for block in self._backlog.between(start, stop):
            self._taken = replace(
                block,
                start=order["start"],
                tuning=Tuning(order["center_hz"], block.tuning.sample_rate_hz),
                time_ns=order["time_ns"],
                marks=Mark(order["marks"]),
                epoch=order["epoch"],
                notes=unpacked(order["notes"]),
            )
            if self._sums.dc_corrector is not None:
                self._sums.dc_corrector.wave_elsewhere = order["wave"]
            self._sums.take(self._taken, self._defined["offsets"])

    def _on_form(self, order: Message) -> None:
        if "kernel" not in self._defined:
            self._send_sums(self._sums.flush(order["stop"]))
        self._send_sums(self._sums.form(order["start"], order["stop"], self._defined["kernel"]))

    def _on_flush(self, order: Message) -> None:
        self._send_sums(self._sums.flush(order["stop"]))

    def _send_sums(self, blocks: Iterable[Block]) -> None:
        corrector = self._sums.dc_corrector
        wave = None if corrector is None else [corrector.sees_wave, corrector.wave_elsewhere]
        for block in blocks:
            fields = {"start": block.start, "marks": block.marks.value, "wave": wave}
            self._reports.send({"kind": "sum", **fields, "samples": block.samples})

    def _on_fetch(self, order: Message) -> None:
        def run(order: Message) -> Message:
            kept, zero = (self._backlog, order["zero"]) if order["raw"] else (self._sums.feeds, 0)
            if not (parts := kept.between(order["start"] + zero, order["stop"] + zero)):
                raise RunError("it no longer has these samples.", code="samples_gone")
            if sum(size for _, size in self._waiting) > self._most_waiting_bytes:
                raise RunError("its link is too far behind.", code="link_too_slow")
            block = joined(parts, order["rows"])
            self._waiting.append((order["sequence"], block.samples.nbytes))
            return {"samples": block.samples, "scale": block.scale, "marks": block.marks.value}

        self._answer(order, run, self._runs)

    def _on_filler(self, order: Message) -> None:
        self._answer(order, lambda _: {"zeros": np.zeros(order["bytes"] // 8)}, self._runs)

    def _on_record(self, order: Message) -> None:
        self._answer(order, self._recordings.begin)

    def _on_write(self, order: Message) -> None:
        taken = self._taken
        wanted = taken is not None and taken.start == order["start"]
        self._recordings.write(order["recording"], taken if wanted else None)

    def _on_finish(self, order: Message) -> None:
        self._controls.submit(self._answer, order, self._recordings.finisher(order["recording"]))
