"""What `run`, `live` and `replay` share: running to the end, and the summary."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import Any

from dsp.errors import RunError
from dsp.notices import warning
from receiver.cli.progress import shown
from receiver.cli.signals import stopping_on_signals
from receiver.cli.terminal import print_json, say, tell
from receiver.observation.observation import Observation
from receiver.products.options import ProductOptions


def receive(
    observation: Observation,
    products: ProductOptions,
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
        observation.deliver(products)
        stack.enter_context(shown(observation))
        while observation.step():
            pass
    conclude(observation, as_json, interrupted=bool(signals), **more)
    return signals[0] if signals else None


def conclude(observation: Observation, as_json: bool, **more: Any) -> None:
    """Print the summary, and raise RunError if some of what was asked for is missing."""
    summary = observation.summary() | more
    if lost := summary["lost_samples"]:
        tell(warning("total_lost", f"{lost:,} samples of each channel were lost."))
    if losses := summary["uncounted_losses"]:
        tell(warning("total_uncounted", f"Losses of unknown length: {losses:,}."))
    for name, count in summary["marked_samples"].items():
        text = f"{count:,} samples are flagged as {name.replace('_', ' ')}."
        tell(warning("total_flagged", text, name))
    fault = RunError("\n".join(observation.faults)) if observation.faults else None
    if as_json:
        print_json(summary, fault)
    else:
        say("\n".join(_lines(summary, observation.products.lines())))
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
