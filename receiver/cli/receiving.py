"""What `run`, `live` and `replay` share: stopping cleanly, and the summary."""

import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from dsp.errors import RunError
from receiver.cli.progress import shown
from receiver.cli.terminal import print_json, say, warn
from receiver.observation.observation import Observation
from receiver.outputs.options import OutputOptions

_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


@contextmanager
def stopping_on_signals(stop: Callable[[], None]) -> Iterator[list[int]]:
    """Call `stop` on Ctrl-C and the like, so that files are finished. Yields the signals seen."""
    seen: list[int] = []

    def handle(number: int, _frame: object) -> None:
        seen.append(number)
        stop()

    # A signal that is ignored stays so: that is how nohup works.
    heeded = [n for n in _SIGNALS if n == signal.SIGINT or signal.getsignal(n) != signal.SIG_IGN]
    before = {number: signal.signal(number, handle) for number in heeded}
    try:
        yield seen
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def receive(
    observation: Observation,
    outputs: OutputOptions,
    as_json: bool,
    control_port: int | None = None,
    **more: Any,
) -> int | None:
    """Run to the end without a window. Returns the signal that cut it short, if one did."""
    with (
        stopping_on_signals(observation.stop) as signals,
        closing(observation),
        ExitStack() as stack,
    ):
        if control_port is not None:
            from receiver.observation.remote import remote_control

            stack.enter_context(remote_control(observation, control_port))
        observation.deliver(outputs)
        stack.enter_context(shown(observation))
        while observation.step():
            pass
    conclude(observation, as_json, interrupted=bool(signals), **more)
    return signals[0] if signals else None


def conclude(observation: Observation, as_json: bool, **more: Any) -> None:
    """Print the summary, and raise RunError if some of what was asked for is missing."""
    summary = observation.summary() | more
    if summary["lost_samples"]:
        warn(f"{summary['lost_samples']:,} samples of each channel were lost.")
    if summary["uncounted_losses"]:
        warn(f"Losses of unknown length: {summary['uncounted_losses']:,}.")
    for name, count in summary["marked_samples"].items():
        warn(f"{count:,} samples are flagged as {name.replace('_', ' ')}.")
    if as_json:
        print_json(summary)
    else:
        say("\n".join(_lines(summary, observation.outputs.lines())))
    if observation.faults:
        raise RunError("\n".join(observation.faults))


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
