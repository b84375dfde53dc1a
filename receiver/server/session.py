"""Runs the observations that a window asks for. The stream never waits for the window."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from dsp.errors import explain
from dsp.kernel.delay_and_sum import needs_compiling
from dsp.notices import Notice, Report
from receiver.observation.observation import Observation, open_station
from receiver.products.options import ProductOptions
from receiver.replay.player import Replay, open_replay
from receiver.server.messages import OpenRequest
from receiver.server.sampler import Sampler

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
    error: Exception | None = None


class Session:
    """One thread calls `run`. Other threads, and signal handlers, only read and set attributes."""

    def __init__(self, opening: OpenRequest, products: ProductOptions, report: Report) -> None:
        """The `products` are those of the first request alone."""
        self.first = self.current = Run(opening, 0, products)
        self.log: deque[tuple[datetime, Notice]] = deque(maxlen=_LOG_LINES)
        self.inputs: tuple[Path, ...] = ()
        self.faults: list[str] = []
        """Of the products of all its observations."""
        self.unattended = False
        """The window is gone, so nothing may wait for the user."""
        self.ended = False
        self._report = report
        self._next: OpenRequest | None = None
        self.stopping = False

    def tell(self, notice: Notice) -> None:
        self.log.append((datetime.now(UTC), notice))
        self._report(notice)

    @property
    def leaving(self) -> bool:
        """Whether the present run has been told to end."""
        return self.stopping or self._next is not None

    def open(self, opening: OpenRequest) -> None:
        self._next = opening

    def stop(self) -> None:
        self.stopping = True

    def run(self, *, end_with_first: bool, prepare: Callable[[], None] = lambda: None) -> None:
        """Observe until `stop`, or until the first request fails.

        `prepare` is called once that is open, before its products are. It may refuse the run.
        """
        self._observe(self.first, prepare)
        if self._next is None and (end_with_first or self.first.observation is None):
            self.stop()
        while not self.stopping:
            if (opening := self._next) is not None:
                self.current, self._next = Run(opening, self.current.number + 1), None
                self._observe(self.current, lambda: None)
            elif self.unattended:
                break
            else:
                time.sleep(_POLL_S)
        self.ended = True

    def _open(self, opening: OpenRequest) -> Observation:
        source = opening.source
        if isinstance(source, Replay):
            speed = opening.speed
            return open_replay(source, self.tell, loop=opening.loop, speed=speed, hold=opening.hold)
        return open_station(source, self.tell, opening.duration_s)

    def _observe(self, run: Run, prepare: Callable[[], None]) -> None:
        try:
            with closing(self._open(run.opening)) as observation:
                self.inputs += observation.inputs
                prepare()
                observation.deliver(run.products)
                run.compiling = needs_compiling()
                run.sampler, run.observation = Sampler(observation), observation
                while not self.leaving and observation.step():
                    if self.unattended and (playback := observation.source.playback):
                        observation.source.play(paused=False)
                        if playback.at_end and not playback.loop:
                            break
                run.finishing = True
            self.faults += observation.faults
        except Exception as error:
            run.error = error
            if run is not self.first:  # whose error ends the command
                self.tell(explain(error))
        finally:
            run.finished = True
