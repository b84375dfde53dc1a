"""The window's end of the link: asks for samples, and has them analysed.

One thread does that for every frame. A second one finds directions and maps the sphere, which
take longer.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from datetime import datetime

from dsp.notices import Notice, warning
from hardware.runtime.link import Link
from receiver.observation.commands import Command
from receiver.server.messages import (
    LAG_WINDOW_S,
    OpenRequest,
    Quit,
    ReceiverState,
    StartRequest,
    StopRequest,
    Update,
    UpdateRequest,
)
from receiver.window.monitor.analysis import Analysis, Choices
from receiver.window.monitor.spectrum import samples_per_update

FRAME_S = 1 / 26
_LEAST_SHARE = 0.01
_LONGEST_FRAME_S = 2.0
_LAG_LIMIT_S = 0.05
_DOUBLING_S = 2.0
_SLOW_S = 7.5 * FRAME_S
"""The feeds, the waterfalls and the state are renewed this seldom, and always together."""
_LONGEST_SCAN_REST_S = 2.5
_DIRECTIONS_SHARE = 0.045
"""Of one core."""


class Throttle:
    """Halves the window's share of one core while the engine's lag grows, and then regains it.

    A low priority alone would not do, since it still leaves the window a fixed share.
    """

    def __init__(self) -> None:
        self.share = 1.0
        self._cost_s = self._judged_s = self._judged_lag_s = self._before_s = 0.0

    def frame_s(self, now_s: float, cost_s: float, lag_s: float) -> float:
        """The time from this frame to the next. `cost_s` is the CPU time since the last one."""
        self._cost_s += (cost_s - self._cost_s) / 8
        elapsed_s, self._before_s = min(now_s - self._before_s, _LONGEST_FRAME_S), now_s
        if lag_s <= _LAG_LIMIT_S:
            self.share = min(self.share * 2 ** (elapsed_s / _DOUBLING_S), 1.0)
            self._judged_lag_s = 0.0
        elif now_s > self._judged_s + LAG_WINDOW_S:
            # An engine that is catching up, as after one stall, needs no further help.
            growing = lag_s > self._judged_lag_s - _LAG_LIMIT_S / 10
            self._judged_s, self._judged_lag_s = now_s, lag_s
            if growing:
                self.share = max(min(self.share, self._cost_s / FRAME_S) / 2, _LEAST_SHARE)
        return min(max(self._cost_s / self.share, FRAME_S), _LONGEST_FRAME_S)


class Monitor:
    def __init__(self, link: Link) -> None:
        self.choices = Choices()
        self.analysis = Analysis(0)
        self.state: ReceiverState | None = None
        self.log: deque[tuple[datetime, Notice]] = deque()
        self.fault: Notice | None = None
        self.frames_per_s = 0.0
        """The window counts them, and the receiver is told."""
        self.slowed = False
        """The frame rate is lowered for the sake of the stream."""
        self.finished = False
        """The last snapshots are there, or the receiver is gone."""
        self._link, self._sent, self._throttle = link, 0, Throttle()
        self._changed = threading.Event()
        self._scan_due, self._closed = threading.Event(), threading.Event()
        self._scanning = threading.Lock()
        self._threads: list[threading.Thread] = []

    def start(self, notify: Callable[[], None]) -> None:
        """`notify` is called in the monitor's thread after each update."""
        self._threads = [
            threading.Thread(target=self._repeat, args=(notify,), name="monitor", daemon=True),
            threading.Thread(target=self._repeat_scans, name="monitor", daemon=True),
        ]
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        self._closed.set()
        self._link.close()
        self._changed.set()
        self._scan_due.set()
        for thread in self._threads:
            thread.join()

    def send(
        self, message: Command | OpenRequest | Notice | StartRequest | StopRequest | Quit
    ) -> None:
        self._sent += 1
        self._link.send(message)
        self._changed.set()

    def choose(self, choices: Choices) -> None:
        self.choices = choices
        self._changed.set()

    def pending(self, state: ReceiverState) -> bool:
        """Whether something that was sent has yet to show in this state."""
        return state.busy or state.received != self._sent

    def guarded(self, work: Callable[[], None]) -> None:
        """Do some work of the display, and put any fault of it into `fault`."""
        try:
            work()
        except Exception as error:
            # A picture that stands still must not pass for a quiet sky.
            text = f"The display has a fault: {error!r}. The beams go on."
            self.fault = warning("display_fault", text)

    def _update(self, state: bool, slow: bool) -> float:
        """Returns how far the engine lags."""
        choices = self.choices
        wanted = samples_per_update(choices.bins, math.inf if choices.load else choices.average_s)
        self._link.send(
            UpdateRequest(
                choices.beam,
                wanted,
                state,
                slow,
                choices.channel,
                self.frames_per_s,
                choices.signals,
            )
        )
        update: Update = self._link.receive()
        if update.opening != self.analysis.opening:
            self.analysis, self.fault = Analysis(update.opening, choices), None
        if (view := update.view) is not None:
            self.guarded(lambda: self.analysis.look(view, choices, slow))
        if update.state is not None:
            self.log += update.state.log
            self.state = update.state
        if slow:
            self._scan_due.set()
        return view.lag_s if view else 0.0

    def _repeat(self, notify: Callable[[], None]) -> None:
        due_s, cpu_s, chosen, slow_due_s = time.monotonic(), time.process_time(), None, 0.0
        try:
            while not (self.state and self.state.ended):
                self._changed.clear()
                slow, chosen = due_s >= slow_due_s or chosen != self.choices, self.choices
                slow_due_s = due_s + _SLOW_S if slow else slow_due_s
                waiting = self.state is None or self.pending(self.state)
                lag_s = self._update(slow or waiting, slow)
                notify()
                now_s, before_s, cpu_s = time.monotonic(), cpu_s, time.process_time()
                frame_s = self._throttle.frame_s(now_s, cpu_s - before_s, lag_s)
                self.slowed = frame_s > 2 * FRAME_S and self._throttle.share < 1
                due_s = max(due_s + frame_s, now_s - FRAME_S)
                # However slow the frames are, the user's own action is answered soon.
                if not self._closed.wait(min(due_s - now_s, FRAME_S)):
                    self._changed.wait(due_s - time.monotonic())
                due_s = min(due_s, time.monotonic())
            self._update(True, True)
            self._scan()
        except EOFError:
            pass
        finally:
            self.finished = True
            notify()

    def _scan(self) -> None:
        with self._scanning:
            self.guarded(lambda: self.analysis.map_sphere(self.choices))
            self.guarded(lambda: self.analysis.scan(self.choices))

    def _repeat_scans(self) -> None:
        while self._scan_due.wait() and not self._closed.is_set():
            self._scan_due.clear()
            began_s = time.thread_time()
            self._scan()
            cost_s = time.thread_time() - began_s
            share = min(_DIRECTIONS_SHARE, self._throttle.share / 4)
            self._closed.wait(min(cost_s * (1 / share - 1), _LONGEST_SCAN_REST_S))
