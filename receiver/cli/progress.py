"""Shows a run while it lasts: a bar and a status line on a terminal, plain log lines elsewhere."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from hardware.captures.sigmf.extension import mark_names
from hardware.times import format_utc
from receiver.cli.terminal import tell
from receiver.observation.observation import Observation
from receiver.observation.status import Status

_LOG_INTERVAL_S = 10.0
_REPORTS_A_SECOND = 20


class Reporter:
    """Prints what an observation reports, but not a flood, which would hold the engine up."""

    def __init__(self) -> None:
        self._second, self._count = 0, 0

    def __call__(self, text: str) -> None:
        second = int(time.monotonic())
        self._count = self._count + 1 if second == self._second else 1
        self._second = second
        if self._count <= _REPORTS_A_SECOND:
            _log_line(text)
        elif self._count == _REPORTS_A_SECOND + 1:
            _log_line("(more in this second, not shown)")


def _log_line(text: str) -> None:
    tell(text, f"{format_utc(time.time_ns(), 0)} ")


def status_line(status: Status) -> str:
    parts = [
        f"{status.stream_s:.1f} s",
        f"{status.realtime_factor:.2f} × real time",
        f"load {status.load:.0%}",
        f"lost {status.lost_samples:,}" + "+?" * bool(status.uncounted_losses),
        *(name.replace("_", " ") for name in mark_names(status.marks)),
    ]
    return ", ".join(parts)


def _statuses(observation: Observation, done: threading.Event) -> Iterator[Status]:
    """The status five times a second, once the stream has started."""
    while not done.wait(0.2):
        if observation.started:
            yield observation.status


def _draw(observation: Observation, done: threading.Event) -> None:
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        Progress,
        TaskProgressColumn,
        TextColumn,
        TimeRemainingColumn,
    )

    total = observation.expected_samples
    bar = (BarColumn(20), TaskProgressColumn(), TimeRemainingColumn()) if total else ()
    columns = (*bar, TextColumn("{task.description}", markup=False))
    with Progress(
        *columns,
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
    ) as progress:
        task = progress.add_task("starting", total=total)
        for status in _statuses(observation, done):
            progress.update(
                task, completed=status.samples, description=status_line(status), refresh=True
            )


def _log(observation: Observation, done: threading.Event) -> None:
    due_s = time.monotonic() + 1
    for status in _statuses(observation, done):
        if time.monotonic() >= due_s:
            due_s = time.monotonic() + _LOG_INTERVAL_S
            total = observation.expected_samples
            share = f"{status.samples / total:.0%}, " if total else ""
            _log_line(share + status_line(status))


@contextmanager
def shown(observation: Observation) -> Iterator[None]:
    done = threading.Event()
    thread = threading.Thread(
        target=_draw if sys.stderr.isatty() else _log, args=(observation, done)
    )
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
