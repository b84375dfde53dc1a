"""The command's end of one agent: orders go out, and a thread sorts what comes back."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

import zmq

from dsp.errors import InputError, RunError
from dsp.notices import Notice
from hardware.source import Mark
from receiver.hosts.wire import Message, Outlet, Ticket, decode, new_socket, unpacked

_ALIVE_S = 0.1
_MOST_HEADS = 1 << 14
# An agent that loads its drivers or compiles its kernels may be silent for a while.
_OPENING_SILENCE_S = 20.0


class Head(NamedTuple):
    """A block that an agent has, without its samples. Its indices are on the shared time scale."""

    start: int
    stop: int
    marks: Mark
    epoch: int
    center_hz: float
    clipped: list[int]
    notes: tuple[Notice, ...]
    came_s: float


class Connection:
    """Any thread may give orders. They are numbered, so that the agent knows when it lacks one."""

    def __init__(
        self,
        name: str,
        context: zmq.Context[Any],
        ticket: Ticket,
        keys: tuple[bytes, bytes],
        timeout_s: float,
        arrived: threading.Event,
    ) -> None:
        """`keys` are this end's public and secret one. `arrived` is set at each head."""
        self.name, self._timeout_s, self._arrived = name, timeout_s, arrived
        self.heads = deque[Head](maxlen=_MOST_HEADS)
        self.reached: int | None = None
        """The end of its latest head."""
        self.sums = deque[Message]()
        """Its partial sums, and between them how far it is `through`."""
        self.notes = deque[Notice](maxlen=20)
        self.status: Message = {"trouble": [], "busy_s": 0.0, "recordings": {}}
        self.fault: InputError | RunError | None = None
        """Why the agent has ended."""
        self.position: int | None = None
        """The agent is told that it need not keep its samples before this index."""
        self.released = threading.Event()
        self._heard_s = time.monotonic()
        self._lock, self._sequence, self._closed = threading.RLock(), 0, False
        self._defined: dict[str, object] = {}
        self._held: list[Message] = []
        self._replies: dict[int, Future[Message]] = {}
        self._undone = deque[tuple[int, float]]()
        self._received = 0
        """The number of the latest order for a run whose answer has come."""
        sockets = [new_socket(context, kind) for kind in (zmq.PUSH, zmq.PULL, zmq.PULL)]
        for socket, address in zip(sockets, ticket[:3], strict=True):
            if ticket.public_key is not None:
                socket.curve_serverkey = ticket.public_key
                socket.curve_publickey, socket.curve_secretkey = keys
            socket.connect(str(address))
        self._orders = Outlet(sockets[0])
        self._thread = threading.Thread(None, self._receive, name, [sockets[1:]], daemon=True)
        self._thread.start()

    @property
    def silent(self) -> bool:
        opening = self.reached is None
        return time.monotonic() - self._heard_s > max(self._timeout_s, opening * _OPENING_SILENCE_S)

    @property
    def overdue_s(self) -> float:
        """How long the oldest order for a sum has gone unanswered."""
        try:
            return time.monotonic() - self._undone[0][1]
        except IndexError:
            return 0.0

    def order_with_next(self, kind: str, **fields: Any) -> None:
        """An order without arrays that is to travel with the next, since each message costs."""
        with self._lock:
            self._sequence += 1
            self._held.append({"kind": kind, "sequence": self._sequence, **fields})

    def order(self, kind: str, **fields: Any) -> None:
        with self._lock:
            fields["before"], self._held = self._held, []
            self._sequence += 1
            if kind in ("form", "flush"):
                self._undone.append((self._sequence, time.monotonic()))
            self._orders.send({"kind": kind, "sequence": self._sequence, **fields})

    def define(self, name: str, value: Any, fields: Callable[[Any], Message] | None = None) -> None:
        """Have the agent keep a value for later orders, unless it has that one already."""
        with self._lock:
            known = self._defined.get(name, self)
            if known is not value and known != value:
                self.order("define", name=name, **fields(value) if fields else {"value": value})
            self._defined[name] = value

    def ask(self, kind: str, **fields: Any) -> Future[Message]:
        """An order that has an answer, for `answer` to wait for."""
        with self._lock:
            reply = self._replies[self._sequence + 1] = Future[Message]()
            self.order(kind, **fields)
        return reply

    def answer(self, reply: Future[Message], timeout_s: float = 60.0) -> Message:
        deadline_s = time.monotonic() + timeout_s
        while not (reply.done() or self._closed or self.silent or time.monotonic() > deadline_s):
            if self.fault is not None:
                raise self.fault
            wait([reply], 0.05)
        if reply.cancelled() or not reply.done():
            raise RunError(
                f"{self.name} gives no answer. Check its link, and that no firewall closes the "
                "ports that it has opened.",
                code="worker_silent",
                key="worker",
            )
        if "error" in (message := reply.result()):
            raise self._error(message)
        return message

    def call(self, kind: str, **fields: Any) -> Message:
        return self.answer(self.ask(kind, **fields))

    def give_up(self) -> None:
        """Wait no longer for anything that has been ordered."""
        with self._lock:
            for reply in self._replies.values():
                reply.cancel()
            self._replies.clear()
            self._undone.clear()

    def _error(self, message: Message) -> InputError | RunError:
        (cause,) = unpacked(message["error"])
        text = cause.text if cause.code != "unexpected" and cause.key else f"{self.name}: {cause}"
        kind = InputError if message["bad_input"] else RunError
        return kind(text, code=cause.code, key=cause.key, channels=cause.channels)

    def _receive(self, sockets: list[zmq.Socket[bytes]]) -> None:
        poller, told_s = zmq.Poller(), 0.0
        for socket in sockets:
            poller.register(socket, zmq.POLLIN)
        try:
            while not self._closed:
                for socket, _ in poller.poll(round(500 * _ALIVE_S)):
                    message = decode(socket.recv_multipart(copy=False))
                    if socket is sockets[-1]:
                        self._received = message["sequence"]
                    self._sort(message)
                if time.monotonic() - told_s >= _ALIVE_S:
                    told_s = time.monotonic()
                    self.order("alive", position=self.position, received=self._received)
        except (ValueError, LookupError, TypeError) as error:
            text = f"{self.name} sent something that is no report ({error})."
            self.fault = RunError(text, code="worker_garbled", key="worker")
        finally:
            for socket in sockets:
                socket.close()

    def _sort(self, message: Message) -> None:
        self._heard_s = time.monotonic()
        match message.pop("kind"):
            case "head":
                message |= {"marks": Mark(message["marks"]), "notes": unpacked(message["notes"])}
                self.heads.append(Head(**message, came_s=self._heard_s))
                self.reached = message["stop"]
                self._arrived.set()
            case "sum":
                self.sums.append(message)
            case "done":
                self.sums.append(message)
                with self._lock:
                    while self._undone and self._undone[0][0] <= message["sequence"]:
                        self._undone.popleft()
            case "reply":
                with self._lock:
                    if reply := self._replies.pop(message["sequence"], None):
                        reply.set_result(message | {"came_s": self._heard_s})
            case "status":
                self.status = message
                self.notes.extend(unpacked(message["notes"]))
            case "undefined":
                with self._lock:
                    self._defined.clear()
            case "fault":
                self.fault = self._error(message)
            case "released":
                self.released.set()

    def close(self) -> None:
        self.order("end")
        self._closed = True
        self._thread.join()
        self._orders.close(0.0 if self.silent or self.released.is_set() else 0.5)
