"""Runs the checks in turn, and opens the station's source for those that need it."""

from collections.abc import Iterator
from contextlib import closing

from dsp.errors import InputError, RunError
from dsp.geometry import name_channels
from hardware.radios.settings import radio_name
from hardware.radios.stream import probe
from hardware.source import StreamInfo
from receiver.beams.plan import make_plan
from receiver.beams.waiting import waiting_notices
from receiver.engine.realtime import realtime_settings
from receiver.procedures.check.computer import check_computer_alone
from receiver.procedures.check.finding import Finding
from receiver.procedures.check.station import check_drivers, check_geometry, check_targets
from receiver.procedures.check.stream import check_stream
from receiver.station.setup import Setup
from receiver.station.sources import open_source


def _check_each_radio(setup: Setup, error: Exception) -> Iterator[Finding]:
    """Opening stops at the first fault, so each radio is tried alone for faults of its own."""
    table = setup.station.tuning
    assert table is not None
    names_by_cause: dict[str, list[str]] = {}
    explained = False
    for index, radio in enumerate(setup.station.radios):
        name = radio_name(index, radio)
        try:
            probe(index, radio, setup.tuning, table.converter_lo_hz)
            yield Finding("device", "ok", f"{name} opens and tunes.")
        except (InputError, RunError) as own:
            explained |= str(own) == str(error)
            names_by_cause.setdefault(str(own).removeprefix(name), []).append(name)
    for cause, names in names_by_cause.items():
        yield Finding("device", "failed", ", ".join(names) + cause)
    if not explained:
        yield Finding("device", "failed", str(error))


def _describe_source(setup: Setup, info: StreamInfo) -> Iterator[Finding]:
    yield from (Finding("device", "ok", f"{device} is open.") for device in info.devices)
    served, tuning = info.channels - len(info.unconnected), info.tuning
    yield Finding("channels", "ok", f"{served} of {info.channels} are served.")
    # Where the station maps no channel itself, the source warns of these.
    if info.unconnected and setup.station.radios[0].feeds is not None:
        yield Finding("channels", "ok", f"no radio is mapped to {name_channels(info.unconnected)}.")
    yield Finding(
        "tuning", "ok", f"{tuning.center_hz:,.12g} Hz at {tuning.sample_rate_hz:,.12g} S/s."
    )
    yield from (Finding("source", "warning", warning) for warning in info.warnings)
    if setup.calibration is not None:
        try:
            warnings = setup.calibration.check(info)
        except InputError as error:
            yield Finding("calibration", "failed", str(error))
        else:
            yield from (Finding("calibration", "warning", warning) for warning in warnings)
            if not warnings:
                yield Finding("calibration", "ok", "it was made under these settings.")


def _check_source(setup: Setup, duration_s: float) -> Iterator[Finding]:
    if not setup.channel_map and setup.station.scene is None:
        yield Finding("source", "warning", "there is none. Add a [[source]] to receive.")
        return
    try:
        source = open_source(setup)
    except (InputError, RunError) as error:
        yield from _check_each_radio(setup, error)
        return
    with closing(source):
        yield from _describe_source(setup, source.info)
        try:
            # The radios may have rounded the frequency or the sample rate.
            yield from check_stream(source, make_plan(setup, source.info.tuning), duration_s)
        except (InputError, RunError) as error:
            yield Finding("stream", "failed", str(error))


def check_station(setup: Setup, duration_s: float) -> Iterator[Finding]:
    """Raises InputError for a fault in the file, before any radio is touched."""
    yield from (Finding("geometry", "ok", text) for text in waiting_notices(setup, setup.tuning))
    plan = make_plan(setup, setup.tuning)
    geometry = list(check_geometry(setup, plan))
    yield from check_drivers(setup)
    yield from geometry
    yield from check_targets(setup)
    timed = False
    with realtime_settings():
        for finding in _check_source(setup, duration_s):
            timed |= finding.topic == "computer"
            yield finding
        if not timed:
            yield check_computer_alone(plan)
