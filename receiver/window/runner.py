"""Opens and runs an observation in the background, so that the window never waits for it."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from dsp.errors import InputError, RunError
from receiver.monitor.monitor import Choices, Monitor
from receiver.observation.delivery import OutputGroup, OutputOptions, start_recording
from receiver.observation.observation import Observation, Report
from receiver.observation.playback import Playback, Replay
from receiver.observation.reception import Reception
from receiver.outputs.recording import Recording, RecordingOptions
from receiver.station.setup import Setup

_REFUSAL_S = 30.0


@dataclass(frozen=True)
class Opening:
    """Something for the window to show."""

    name: str
    open: Callable[[Report], Observation]
    activity: str
    """What `open` is busy with."""
    wanted: OutputOptions = field(default_factory=OutputOptions)


def station_opening(name: str, setup: Setup, duration_s: float | None = None) -> Opening:
    return Opening(name, lambda report: Reception(setup, report, duration_s), "Connecting…")


def capture_opening(
    replay: Replay, *, loop: bool = False, speed: float = 1.0, hold: bool = True
) -> Opening:
    def open_it(report: Report) -> Playback:
        return Playback(replay, report, loop=loop, speed=speed, hold=hold)

    return Opening(replay.path.name, open_it, "Opening…")


def explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename or 'A file'}: {error.strerror}. Check the path and free space."
    return str(error) if isinstance(error, InputError | RunError) else f"Unexpected: {error!r}"


class Runner:
    """The window reads its attributes on a timer, and sends commands."""

    def __init__(
        self, opening: Opening, choices: Choices, report: Report, after: "Runner | None" = None
    ) -> None:
        self.opening, self._report = opening, report
        self.observation: Observation | None = None
        self.delivery: OutputGroup | None = None
        self.monitor: Monitor | None = None
        self.recording: Recording | None = None
        self.error: Exception | None = None
        """What ended the run."""
        self._refusal: tuple[str | None, float] = None, 0.0
        self.faults: list[str] = [] if after is None else after.faults
        """Of the recordings that were made in this window."""
        self._stopping = threading.Event()
        self._lock = threading.Lock()
        self._waiting: dict[object, tuple[str, Callable[[Any], object]]] = {}
        self._doing: str | None = None
        self._commands = ThreadPoolExecutor(1, "commands")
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
        return bool(self._waiting) or self._doing is not None

    @property
    def activity(self) -> str | None:
        """What is being waited for, if anything."""
        if self.finished:
            return None
        if self._stopping.is_set():
            return "Finishing…"
        if self.monitor is None or self.observation is None:
            return self.opening.activity
        return self._doing if self.observation.started else "Compiling…"

    def _run(self, choices: Choices, after: "Runner | None") -> None:
        try:
            if after is not None:
                after.join()  # it may hold the same radios
            observation = self.opening.open(self._report)
            try:
                self.delivery = OutputGroup(observation, self.opening.wanted)
                self.recording, self.observation = self.delivery.recording, observation
                self.monitor = Monitor(observation, choices)
                while not self._stopping.is_set() and observation.step():
                    pass
            finally:
                with self._lock:
                    self._stopping.set()
                self._commands.shutdown(cancel_futures=True)
                self._waiting.clear()
                if self.monitor is not None:
                    self.monitor.close()
                observation.close()
                self._note_fault()
        except Exception as error:
            self.error = error

    def stop(self) -> None:
        self._stopping.set()

    def join(self) -> None:
        self._thread.join()

    def command(self, key: object, activity: str, action: Callable[[Any], object]) -> None:
        """Call `action` with the observation. It replaces one of the same key that still waits."""
        with self._lock:
            if self.observation is not None and not self._stopping.is_set():
                self._waiting[key] = activity, action
                self._commands.submit(self._obey, key)

    def _obey(self, key: object) -> None:
        with self._lock:
            if key not in self._waiting:
                return
            self._doing = self._waiting[key][0]
            action = self._waiting.pop(key)[1]
        try:
            action(self.observation)
            self.forget_refusal()
        except Exception as error:
            self.refuse(error)
        finally:
            self._doing = None

    def record(self, options: RecordingOptions | None) -> None:
        """End any recording, and begin this one."""

        def action(observation: Observation) -> None:
            if (recording := self.recording) is not None:
                taken_off = observation.detach(recording)
                while not taken_off.wait(0.05):
                    if self._stopping.is_set():
                        return
                recording.close()
                self._note_fault()
                self._report(f"The recording in {recording.options.folder} is finished.")
            if options is not None:
                self.recording = start_recording(observation, options)
                observation.attach(self.recording)
                self._report(f"Recording to {options.folder}.")

        self.command("record", "Preparing the recording…" if options else "Writing…", action)

    def _note_fault(self) -> None:
        recording, self.recording = self.recording, None
        if recording is not None and recording.trouble:
            self.faults.append(recording.trouble)
            self._report(recording.trouble)
