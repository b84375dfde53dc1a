"""What `run`, `live` and `replay` share: the log, the status line, running, and the summary."""

import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from dsp.errors import RunError
from dsp.notices import CONTINUED, Notice, warning
from hardware.captures.sigmf.extension import mark_names
from hardware.times import format_utc
from receiver.cli.signals import stopping_on_signals
from receiver.cli.terminal import log, print_json, say, tell
from receiver.observation.observation import Observation
from receiver.observation.status import Status
from receiver.products.options import ProductOptions

_LOG_INTERVAL_S = 10.0
_REPORTS_A_SECOND = 20


class Reporter:
    """Prints what an observation reports, but not a flood, which would hold the engine up."""

    def __init__(self) -> None:
        self._second, self._count = 0, 0

    def __call__(self, notice: Notice) -> None:
        second = int(time.monotonic())
        self._count = self._count + 1 if second == self._second else 1
        self._second = second
        stamp = f"{format_utc(time.time_ns(), 0)} "
        tell(notice, stamp, shown=self._count <= _REPORTS_A_SECOND)
        if self._count == _REPORTS_A_SECOND + 1:
            log(f"{stamp}(more in this second, not shown)")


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
            log(f"{format_utc(time.time_ns(), 0)} {share}{status_line(status)}")


@contextmanager
def _shown(observation: Observation) -> Iterator[None]:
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


def receive(
    observation: Observation,
    products: ProductOptions,
    as_json: bool,
    control: int | Path | None = None,
    **more: Any,
) -> int | None:
    """Run to the end without a window. Returns the signal that cut it short, if one did."""
    with (
        stopping_on_signals(observation.stop) as signals,
        closing(observation),
        ExitStack() as stack,
    ):
        if control is not None:
            from receiver.observation.remote import remote_control

            stack.enter_context(remote_control(observation, control, products.out))
        observation.deliver(products)
        stack.enter_context(_shown(observation))
        while observation.step():
            pass
    conclude(observation, as_json, interrupted=bool(signals), **more)
    return signals[0] if signals else None


def conclude(
    observation: Observation,
    as_json: bool,
    later: Sequence[tuple[dict[str, Any], list[str]]] = (),
    **more: Any,
) -> None:
    """Print the summary, and raise RunError if some of what was asked for is missing.

    `later` has the summary and the products' lines of each run that a window opened afterwards.
    """
    summary = observation.summary() | more
    runs = [summary, *(each for each, _ in later)]
    if lost := sum(run["lost_samples"] for run in runs):
        tell(warning("total_lost", f"{lost:,} samples of each channel were lost."))
    if losses := sum(run["uncounted_losses"] for run in runs):
        tell(warning("total_uncounted", f"Losses of unknown length: {losses:,}."))
    for name, count in sum((Counter(run["marked_samples"]) for run in runs), Counter()).items():
        text = f"{count:,} samples are flagged as {name.replace('_', ' ')}."
        tell(warning("total_flagged", text, name))
    fault = RunError(CONTINUED.join(observation.faults)) if observation.faults else None
    if as_json:
        print_json(summary | ({"later_runs": runs[1:]} if later else {}), fault)
    else:
        say(*_lines(summary, observation.products.lines()))
        for run, lines in later:
            say(f"then {run['name']}:", *_lines(run, lines))
    if fault:
        raise fault


def _lines(summary: dict[str, Any], of_outputs: list[str]) -> Iterator[str]:
    yield (
        f"{summary['samples']:,} samples of {summary['channels']} channels "
        f"({summary['duration_s']:.4g} s), {summary['lost_samples']:,} lost, "
        f"at {summary['realtime_factor']:.3g} × real time"
    )
    if "frames_per_s" in summary:
        yield f"window: {summary['frames_per_s']:.1f} frames a second"
    yield from of_outputs
    yield from (f"wrote {path}" for path in summary["files"])
