"""Runs the checks in turn, and opens the station's source for those that need it."""

from collections.abc import Iterator
from contextlib import closing

from dsp.errors import InputError, RunError, explain
from dsp.geometry import name_channels
from dsp.notices import Notice, error, info, warning
from hardware.radios.settings import radio_name
from hardware.radios.stream import probe
from hardware.source import StreamInfo
from receiver.beams.plan import make_plan
from receiver.beams.waiting import waiting_notices
from receiver.beams.warnings import beam_warnings
from receiver.engine.realtime import realtime_settings
from receiver.procedures.check.computer import check_computer_alone
from receiver.procedures.check.options import CheckOptions
from receiver.procedures.check.report import CheckReport
from receiver.procedures.check.station import check_drivers, check_targets, describe_array
from receiver.procedures.check.stream import check_stream
from receiver.procedures.procedure import Context
from receiver.station.setup import Setup, load_setup
from receiver.station.sources import open_source


def _check_each_radio(setup: Setup, fault: Exception) -> Iterator[Notice]:
    """Opening stops at the first fault, so each radio is tried alone for faults of its own."""
    table = setup.station.tuning
    assert table is not None
    names_by_cause: dict[tuple[str, str], list[str]] = {}
    explained = False
    for index, radio in enumerate(setup.station.radios):
        name = radio_name(index, radio)
        try:
            probe(index, radio, setup.tuning, table.converter_lo_hz)
            yield info("device_open", f"{name} opens and tunes.")
        except (InputError, RunError) as own:
            explained |= str(own) == str(fault)
            names_by_cause.setdefault((own.code, str(own).removeprefix(name)), []).append(name)
    for (code, cause), names in names_by_cause.items():
        yield error(code, ", ".join(names) + cause)
    if not explained:
        yield explain(fault)


def _describe_source(setup: Setup, stream: StreamInfo, report: CheckReport) -> None:
    report.add("device", *(info("device_open", f"{each} is open.") for each in stream.devices))
    served, tuning = stream.channels - len(stream.unconnected), stream.tuning
    report.add("channels", info("channels_served", f"{served} of {stream.channels} are served."))
    # Where the station maps no channel itself, the source warns of these.
    if stream.unconnected and setup.station.radios[0].feeds is not None:
        text = f"no radio is mapped to {name_channels(stream.unconnected)}."
        report.add("channels", info("channels_unmapped", text, channels=stream.unconnected))
    text = f"{tuning.center_hz:,.12g} Hz at {tuning.sample_rate_hz:,.12g} S/s."
    report.add("tuning", info("tuned", text))
    report.add("source", *stream.warnings)
    if setup.calibration is not None:
        try:
            notices = setup.calibration.check(stream)
        except InputError as fault:
            notices = [explain(fault)]
        holds = info("calibration_holds", "it was made under these settings.")
        report.add("calibration", *notices or [holds])


def _check_source(setup: Setup, duration_s: float, report: CheckReport) -> None:
    if not setup.channel_map and setup.station.scene is None:
        report.add("source", warning("no_source", "there is none. Add a [[source]] to receive."))
        return
    try:
        source = open_source(setup)
    except (InputError, RunError) as fault:
        for notice in _check_each_radio(setup, fault):
            report.add("device", notice)
        return
    with closing(source):
        _describe_source(setup, source.info, report)
        try:
            # The radios may have rounded the frequency or the sample rate.
            check_stream(source, make_plan(setup, source.info.tuning), duration_s, report)
        except (InputError, RunError) as fault:
            report.add("stream", explain(fault))


def check(options: CheckOptions, context: Context) -> CheckReport:
    setup, report = load_setup(options.station, options.calibration), CheckReport(context)
    report.add("geometry", *(info("beam_waits", n) for n in waiting_notices(setup, setup.tuning)))
    plan = make_plan(setup, setup.tuning)
    array = info("array", describe_array(setup, plan)), *beam_warnings(setup, plan.tuning)
    report.add("drivers", *check_drivers(setup))
    report.add("geometry", *array)
    report.add("target", *check_targets(setup))
    with realtime_settings():
        _check_source(setup, options.duration_s, report)
        if "headroom" not in report.figures:
            check_computer_alone(plan, report)
    return report
