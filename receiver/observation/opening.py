"""Opens an observation of a station's source, or of a capture."""

from dsp.errors import InputError
from receiver.beams.plan import make_plan
from receiver.observation.controller import Report
from receiver.observation.observation import Observation
from receiver.observation.replay import Replay, ReplaySource
from receiver.station.setup import Setup
from receiver.station.sources import open_source

_LONGEST_S = 366 * 86_400


def open_station(setup: Setup, report: Report, duration_s: float | None = None) -> Observation:
    """Observe with the radios or the simulator."""
    if duration_s is not None and not 0 < duration_s <= _LONGEST_S:
        raise InputError(f"A duration of {duration_s} s is out of range. Give up to a year.")
    make_plan(setup, setup.tuning)  # a fault in the file is told before any radio is touched
    source = open_source(setup)
    try:
        if setup.calibration is not None:
            setup.calibration.differences(source.info)
    except InputError:
        source.close()
        raise
    return Observation(source, setup, report, duration_s=duration_s)


def open_replay(
    replay: Replay,
    report: Report,
    *,
    loop: bool = False,
    speed: float | None = None,
    hold: bool = False,
) -> Observation:
    """Observe a capture. The keywords are those of `CaptureSource`."""
    source = ReplaySource(replay, loop=loop, speed=speed, hold=hold)
    return Observation(source, source.setup, report)
