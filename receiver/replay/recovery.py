"""Finds where a calibration holds in a recording, also before the run had applied it.

The channels keep their phases for a whole sync period. So samples that were flagged as out of sync
only because no calibration was ready are good under one that was measured later in that period.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from calibration.channel import wrap_deg
from calibration.file import Calibration
from dsp.errors import InputError
from dsp.notices import Notice, warning
from hardware.captures import Capture
from hardware.source import Mark

# Beyond these, two calibrations describe different starts of the radios.
_SAME_PHASE_DEG = 5.0
_SAME_DELAY_SAMPLES = 0.1

Period = tuple[int, int]


@dataclass
class Recovery:
    spans: list[tuple[int, int, Calibration]] = field(default_factory=list)
    """Between these indices, in order, the samples are in sync under this calibration."""
    home: Period | None = None
    """Where the user's calibration was measured. Elsewhere, the recording's own outranks it."""
    notices: list[Notice] = field(default_factory=list)


def _first_of_each_period(capture: Capture, name: str) -> Iterator[tuple[Period, int, Calibration]]:
    """Each period in which the run calibrated, the index up to which it had none, and that one."""
    latest = None
    for before, change in pairwise(capture.changes):
        stored, earlier = change.state.get("calibration"), before.state.get("calibration")
        if stored is earlier or stored == earlier or not stored:
            continue
        period = capture.sync_period(change.index)
        if period == latest:
            continue
        try:
            calibration = Calibration.from_dict(stored, name)
        except InputError:  # it is told where it is needed, unless the user has given another
            continue
        # A run that ended too early for its calibration notes that one at its last sample.
        at_end = change.index >= capture.stop - 1
        afterwards = at_end and _measured_in(capture, calibration) in (period, None)
        # One that was void by the time it was ready left the stream out of sync.
        if _out_of_sync(capture, change.index) and not afterwards:
            continue
        latest = period
        lacking = earlier is None or _out_of_sync(capture, period[0])
        yield period, change.index + afterwards if lacking else period[0], calibration


def _out_of_sync(capture: Capture, index: int) -> bool:
    return Mark.OUT_OF_SYNC in capture.segment_at(index).marks


def _measured_in(capture: Capture, calibration: Calibration) -> Period | None:
    for segment in capture.segments:
        if segment.time_ns is not None and segment.sample_rate_hz:
            offset = (calibration.time_ns - segment.time_ns) * 1e-9 * segment.sample_rate_hz
            if -1 < offset <= segment.length - 1:
                return capture.sync_period(segment.start)
    return None


def _agree(one: Calibration, other: Calibration) -> bool:
    both = sorted(set(one.measured) & set(other.measured))
    if len(both) < 2:
        return False
    change = np.array([one.channels[k].values - other.channels[k].values for k in both])
    delay, phase = np.abs(change[:, 0] - change[0, 0]), wrap_deg(change[:, 1] - change[0, 1])
    return bool(delay.max() < _SAME_DELAY_SAMPLES and np.abs(phase).max() < _SAME_PHASE_DEG)


def recover(capture: Capture, name: str, given: Calibration | None) -> Recovery:
    """Where the recording's own calibrations hold, or the one `given` in their place."""
    home = None if given is None else _measured_in(capture, given)
    found = Recovery(home=home)
    if given is not None and home is not None:
        found.spans.append((*home, given))
    for period, stop, own in _first_of_each_period(capture, name):
        if period == home:
            continue
        if given is not None and _agree(given, own):
            found.spans.append((*period, given))
        elif given is not None and home is None:
            text = (
                f"{name}: ‹calibration› disagrees with what the run measured from sample "
                f"{period[0]:,} on, so the radios had other phases. Leave ‹calibration› out."
            )
            found.notices.append(warning("calibration_disagrees", text, "calibration"))
        elif stop > period[0]:
            found.spans.append((period[0], stop, own))
    covered = sum(stop - start for start, stop, used in found.spans if used is given)
    if home is not None and covered < capture.stop - capture.start:
        text = (
            f"{name}: the channels may have taken new phases, so ‹calibration› is certain only "
            f"where it was measured, from sample {home[0]:,} to {home[1]:,}. Any calibrations of "
            "the run's own are used for the rest."
        )
        found.notices.append(warning("calibration_partly_certain", text, "calibration"))
    found.spans.sort(key=lambda span: span[0])
    del found.notices[3:]
    return found
