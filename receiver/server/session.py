"""Runs the observations that a window asks for. The stream never waits for the window."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dsp.errors import explain
from dsp.kernel.delay_and_sum import needs_compiling
from dsp.notices import Notice, Report, info
from receiver.beams.plan import make_plan
from receiver.observation.observation import Observation, open_station
from receiver.products.options import ProductOptions
from receiver.replay.player import Replay, open_replay
from receiver.server.messages import OpenRequest, StartRequest, StopRequest
from receiver.server.sampler import Sampler
from receiver.station.setup import Setup

_POLL_S = 0.02
_LOG_LINES = 200


@dataclass
class Run:
    """One request to open, and what has become of it."""

    opening: OpenRequest
    number: int
    products: ProductOptions = field(default_factory=ProductOptions)
    observation: Observation | None = None
    sampler: Sampler | None = None
    """It is there from when the observation is."""
    compiling: bool = False
    finishing: bool = False
    finished: bool = False
    halted: bool = False
    """It was the user who ended it, and not to quit."""
    error: Exception | None = None

    def again(self) -> OpenRequest:
        """With the settings that it ended with, and no limit of time."""
        request = replace(self.opening, duration_s=None, hold=True)
        if self.observation is not None and isinstance(request.source, Setup):
            switching = self.observation.controller.switcher.setting
            return replace(request, source=self.observation.setup, switching=switching)
        return request


class Session:
    """One thread calls `run`. Other threads, and signal handlers, only `ask` or set attributes."""

    def __init__(self, opening: OpenRequest, products: ProductOptions, report: Report) -> None:
        """The `products` are those of the first request alone."""
        self.first = self.current = Run(opening, 0, products)
        self.scheduler = opening.source.scheduler if isinstance(opening.source, Setup) else None
        """It serves every station that the window opens later."""
        self.log: deque[tuple[datetime, Notice]] = deque(maxlen=_LOG_LINES)
        self.inputs: tuple[Path, ...] = ()
        self.faults: list[str] = []
        """Of the products of all its observations."""
        self.unattended = False
        """The window is gone, so nothing may wait for the user."""
        self.ended = False
        self._report = report
        self.later: list[tuple[dict[str, Any], list[str]]] = []
        """The summary and the products' lines of each observation after the first."""
        self.refusal: tuple[Notice, float] | None = None
        """Why the latest `OpenRequest` was refused, and when by the monotonic clock."""
        self._checker = ThreadPoolExecutor(1, "opening")
        self._checked: Future[None] | None = None
        self._next: deque[OpenRequest | StopRequest | StartRequest] = deque()
        self.stopping = False

    def tell(self, notice: Notice) -> None:
        self.log.append((datetime.now(UTC), notice))
        self._report(notice)

    @property
    def leaving(self) -> bool:
        """Whether the present run has been told to end."""
        return self.stopping or bool(self._next)

    @property
    def checking(self) -> bool:
        return self._checked is not None and not self._checked.done()

    def ask(self, request: OpenRequest | StopRequest | StartRequest) -> None:
        """Requests are carried out in order. One that is refused leaves the present run alone."""
        self._checked = self._checker.submit(self._check, request)

    def _check(self, request: OpenRequest | StopRequest | StartRequest) -> None:
        if isinstance(request, OpenRequest):
            try:
                if isinstance(source := request.source, Replay):
                    open_replay(source, lambda notice: None).close()
                else:  # as far as can be known while the radios are in use
                    make_plan(source, source.tuning)
                self.refusal = None
            except Exception as error:
                self.refusal = explain(error), time.monotonic()
                self.tell(explain(error))
                return
        elif isinstance(request, StartRequest):
            waiting = list(self._next)
            if not (isinstance(waiting[-1], StopRequest) if waiting else self.current.finished):
                return
        self._next.append(request)

    def stop(self) -> None:
        self.stopping = True

    def run(self, *, end_with_first: bool, prepare: Callable[[], None] = lambda: None) -> None:
        """Observe until `stop`, or until the first request fails.

        `prepare` is called once that is open, before its products are. It may refuse the run.
        """
        self._observe(self.first, prepare)
        if not self._next and (end_with_first or self.first.observation is None):
            self.stop()
        while not self.stopping:
            if self._next:
                self._take_next()
            elif self.unattended:
                break
            else:
                time.sleep(_POLL_S)
        self.ended = True

    def _take_next(self) -> None:
        """The request stays listed until its run is current, so that nobody sees a gap."""
        request = self._next[0]
        if isinstance(request, StopRequest):
            self._next.popleft()
            return
        opening = self.current.again() if isinstance(request, StartRequest) else request
        self.current = run = Run(opening, self.current.number + 1)
        self._next.popleft()
        self._observe(run, lambda: None)
        if (observation := run.observation) is not None:
            summary = {"name": opening.name} | observation.summary()
            self.later.append((summary, observation.products.lines()))

    def _open(self, opening: OpenRequest) -> Observation:
        source = opening.source
        if isinstance(source, Replay):
            speed = opening.speed
            return open_replay(source, self.tell, loop=opening.loop, speed=speed, hold=opening.hold)
        source = replace(source, scheduler=self.scheduler)
        return open_station(source, self.tell, opening.duration_s, switching=opening.switching)

    def _observe(self, run: Run, prepare: Callable[[], None]) -> None:
        try:
            with closing(self._open(run.opening)) as observation:
                self.inputs += observation.inputs
                prepare()
                observation.deliver(run.products)
                if (out := run.products.out) and run.products.integrate_s:
                    self.tell(info("recording_begun", f"Recording to {out}.", str(out)))
                run.compiling = needs_compiling()
                writes = run.products != ProductOptions()
                run.sampler, run.observation = Sampler(observation, writes), observation
                while not self.leaving and observation.step():
                    if self.unattended and (playback := observation.source.playback):
                        observation.source.play(paused=False)
                        if playback.at_end and not playback.loop:
                            break
                run.finishing, run.halted = True, bool(self._next)
            self.faults += observation.faults
        except Exception as error:
            run.error = error
            if run is not self.first:  # whose error ends the command
                self.tell(explain(error))
        finally:
            run.finished = True
