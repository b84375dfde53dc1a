"""The plan for a splitter that has fewer ports than the array has channels."""

from collections.abc import Sequence
from dataclasses import replace

from calibration.channel import FixedPath
from dsp.errors import InputError
from dsp.geometry import LENSES


def plan_groups(feeds: int, channels: Sequence[int], ways: int, reference: int) -> list[list[int]]:
    """For each step, the channel on each port.

    The reference stays on the first port, so errors do not add up from step to step. The beam
    cancels between the same feed of the three lenses, so those go into one step where the ports
    allow, and the error of the join drops out. Ports left over keep more channels through all
    steps, which shows whether anything has moved.
    """
    if len(channels) <= ways:
        return [sorted(channels, key=lambda k: k != reference)]
    by_feed = [[k for k in channels if k % feeds == feed] for feed in range(feeds)]
    own = sorted(by_feed.pop(reference % feeds), key=lambda k: k != reference)
    staying = own[: (ways - 1) % LENSES + 1 if ways > LENSES else 1]
    units = [*by_feed, own[len(staying) :]]
    if ways <= LENSES:
        units = [[k] for unit in units for k in unit]
    groups = [list(staying)]
    for unit in units:
        if len(groups[-1]) + len(unit) > ways:
            groups.append(list(staying))
        groups[-1] += unit
    return groups


def on_channels(paths: Sequence[FixedPath], groups: list[list[int]], ways: int) -> list[FixedPath]:
    """The noise's paths are numbered by port from 0. Give each channel that of its port."""
    port_of = {k: port for group in groups for port, k in enumerate(group)}
    ports = [path for path in paths if path.carries == "noise"]
    if (last := max((path.channel for path in ports), default=0)) >= ways:
        raise InputError(
            f"The noise paths name number {last}. Group by group they stand for the splitter's "
            f"ports, so number them from 0 to {ways - 1}."
        )
    moved = [
        replace(p, channel=k) for k, port in port_of.items() for p in ports if p.channel == port
    ]
    return [path for path in paths if path.carries != "noise"] + moved
