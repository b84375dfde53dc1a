"""Opens an observation of a station's radios or simulator."""

import time

from dsp.errors import InputError
from dsp.notices import Report
from hardware.times import format_utc
from receiver.beams.plan import make_plan
from receiver.beams.pointing import coming_passes, first_sample_ns
from receiver.beams.waiting import waiting_notices
from receiver.observation.observation import Observation
from receiver.station.setup import Setup
from receiver.station.sources import open_source

_LONGEST_S = 366 * 86_400
# A start that is missed by less than this, as the program loads, is taken up at once.
_LATE_S = 60


def open_station(
    setup: Setup, report: Report, duration_s: float | None = None, start_ns: int | None = None
) -> Observation:
    """Observe with the radios or the simulator, from the UTC time `start_ns` if one is given."""
    if duration_s is not None and not 0 < duration_s <= _LONGEST_S:
        text = f"A duration of {duration_s} s is out of range. Give up to a year."
        raise InputError(text, code="bad_value", key="duration_s")
    if start_ns is not None and not -_LATE_S < (start_ns - time.time_ns()) / 1e9 <= _LONGEST_S:
        raise InputError(
            f"It is {format_utc(time.time_ns(), 0)} now, and ‹start_at› must lie within the "
            "coming year. Give the date too, and the time in UTC.",
            code="bad_value",
            key="start_at",
        )
    for notice in waiting_notices(setup, setup.tuning):
        report(notice)
    # A fault in the file is told before any radio is touched.
    make_plan(setup, setup.tuning)
    for beam in (beam for beam in setup.station.beam if beam.tracked):
        coming_passes(setup, beam, setup.tuning, first_sample_ns(setup, start_ns))
    source = open_source(setup)
    try:
        if setup.calibration is not None:
            setup.calibration.differences(source.info)
    except InputError:
        source.close()
        raise
    return Observation(source, setup, report, duration_s=duration_s, start_ns=start_ns)
