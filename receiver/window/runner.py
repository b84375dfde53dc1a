"""Opens and runs an observation in the background, so that the window never waits for it."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing, suppress
from dataclasses import dataclass, field

from dsp.errors import RunError, explain
from receiver.monitor.monitor import Choices, Monitor
from receiver.observation.commands import Command
from receiver.observation.controller import Report
from receiver.observation.observation import Observation
from receiver.observation.opening import open_replay, open_station
from receiver.observation.replay import Replay
from receiver.outputs.options import OutputOptions
from receiver.outputs.recording import Recording
from receiver.station.setup import Setup

_REFUSAL_S = 30.0


@dataclass(frozen=True)
class Opening:
    """Something for the window to show."""

    name: str
    open: Callable[[Report], Observation]
    activity: str
    """What `open` is busy with."""
    outputs: OutputOptions = field(default_factory=OutputOptions)


def station_opening(name: str, setup: Setup, duration_s: float | None = None) -> Opening:
    return Opening(name, lambda report: open_station(setup, report, duration_s), "Connecting…")


def capture_opening(
    replay: Replay, *, loop: bool = False, speed: float = 1.0, hold: bool = True
) -> Opening:
    def open_it(report: Report) -> Observation:
        return open_replay(replay, report, loop=loop, speed=speed, hold=hold)

    return Opening(replay.path.name, open_it, "Opening…")


class Runner:
    """The window reads its attributes on a timer, and sends commands."""

    def __init__(
        self, opening: Opening, choices: Choices, report: Report, after: "Runner | None" = None
    ) -> None:
        self.opening, self._report = opening, report
        self.observation: Observation | None = None
        self.monitor: Monitor | None = None
        self.error: Exception | None = None
        """What ended the run."""
        self._refusal: tuple[str | None, float] = None, 0.0
        self.faults: list[str] = [] if after is None else after.faults
        """Of the outputs of all observations in this window."""
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(choices, after), name="engine")
        self._thread.start()

    @property
    def finished(self) -> bool:
        return not self._thread.is_alive()

    @property
    def refusal(self) -> str | None:
        """Why the latest request was not carried out. It soon gives way to present troubles."""
        text, at_s = self._refusal
        return text if time.monotonic() < at_s + _REFUSAL_S else None

    def refuse(self, error: Exception) -> None:
        self._refusal = explain(error), time.monotonic()
        self._report(explain(error))

    def forget_refusal(self) -> None:
        self._refusal = None, 0.0

    @property
    def busy(self) -> bool:
        return bool(self.observation and self.observation.controller.activity)

    @property
    def recording(self) -> Recording | None:
        return self.observation.outputs.recording if self.observation else None

    @property
    def activity(self) -> str | None:
        """What is being waited for, if anything."""
        if self.finished:
            return None
        if self._stopping.is_set():
            return "Finishing…"
        if self.monitor is None or self.observation is None:
            return self.opening.activity
        return self.observation.controller.activity if self.observation.started else "Compiling…"

    def _run(self, choices: Choices, after: "Runner | None") -> None:
        try:
            if after is not None:
                after.join()  # it may hold the same radios
            with closing(self.opening.open(self._report)) as observation:
                observation.deliver(self.opening.outputs)
                self.observation = observation
                with closing(Monitor(observation, choices)) as self.monitor:
                    while not self._stopping.is_set() and observation.step():
                        pass
                    self._stopping.set()
            self.faults += observation.faults
        except Exception as error:
            self.error = error

    def stop(self) -> None:
        self._stopping.set()

    def join(self) -> None:
        self._thread.join()

    def command(self, command: Command) -> None:
        if self.observation is not None and not self._stopping.is_set():
            with suppress(RunError):  # it has ended this moment
                self.observation.controller.submit(command).add_done_callback(self._concluded)

    def _concluded(self, outcome: Future[None]) -> None:
        if not outcome.cancelled():
            error = outcome.exception()
            self._refusal = explain(error) if error else None, time.monotonic()
