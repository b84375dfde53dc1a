"""Runs the checks in turn: those of the station file, and then those of its open source."""

from collections.abc import Iterator
from contextlib import closing
from itertools import chain
from pathlib import Path

import numpy as np

from dsp.errors import InputError, RunError, explain
from dsp.geometry import LENSES, SPEED_OF_LIGHT_M_S, name_channels
from dsp.notices import Notice, error, info, warning
from hardware.radios.iio.adapter import load_driver
from hardware.radios.settings import radio_name
from hardware.radios.soapy import library as soapy_library
from hardware.radios.stream import probe
from hardware.source import StreamInfo
from receiver.beams.plan import Plan, make_plan
from receiver.beams.pointing import first_sample_ns
from receiver.beams.tracking import check_passes
from receiver.beams.warnings import beam_warnings, waiting_notices
from receiver.engine.realtime import realtime_settings
from receiver.observation.sources import open_source
from receiver.procedures.check.cost import check_computer_alone
from receiver.procedures.check.disk import check_day
from receiver.procedures.check.options import CheckOptions
from receiver.procedures.check.report import CheckReport
from receiver.procedures.check.stream import check_stream
from receiver.procedures.procedure import Context
from receiver.station.setup import Setup, load_setup


def _soapy_driver() -> str:
    modules = ", ".join(Path(path).stem for path in soapy_library.modules())
    return f"SoapySDR {soapy_library.version()}, with the modules: {modules or 'none'}."


def _check_drivers(setup: Setup) -> Iterator[Notice]:
    needed = {radio.kind for radio in setup.station.radios if radio.worker is None}
    for kind, describe in (("soapy", _soapy_driver), ("iio", lambda: f"{load_driver()[1]}.")):
        try:
            yield info("driver_found", describe())
        except RunError as fault:
            if kind in needed:
                yield explain(fault)
            else:
                yield info("driver_not_needed", f"not needed by this station: {fault}")


def _describe_array(setup: Setup, plan: Plan) -> str:
    geometry, tuning = setup.geometry, plan.tuning
    angles_deg = geometry.feed_angles_deg
    feeds = f"{geometry.feeds} feeds from {min(angles_deg):g}° to {max(angles_deg):g}°"
    tilts_deg = geometry.feed_tilts_deg
    feeds += f", tilted by {min(tilts_deg):g}° to {max(tilts_deg):g}°" if tilts_deg else ""
    lenses = {channel // geometry.feeds for radio in setup.channel_map for channel in radio}
    if len(lenses) == 1:
        return f"a single lens, A{lenses.pop() + 1}, with {feeds}."
    frequency_hz = max(beam.frequency_at(tuning) for beam in plan.beams)
    d1, d2 = (metres * frequency_hz / SPEED_OF_LIGHT_M_S for metres in geometry.spacing_m)
    delay_s = max(float(np.ptp(weights.delay_s)) for weights in plan.weights)
    return (
        f"{LENSES} × {feeds}, lenses {d1:.3g} and {d2:.3g} wavelengths apart, delays of up to "
        f"{delay_s * tuning.sample_rate_hz:.3g} samples."
    )


def _check_targets(setup: Setup) -> Iterator[Notice]:
    """When each tracking beam can follow its target in the next day."""
    for beam in (beam for beam in setup.station.beam if beam.tracked):
        yield check_passes(setup, beam, first_sample_ns(setup))


def _check_radar(setup: Setup, report: CheckReport) -> None:
    if setup.station.radar is not None:
        from receiver.products.detections.locator import Locator  # slow to import

        locator = Locator(setup, setup.tuning)
        report.add("radar", locator.describe(), *locator.notices, radar=locator.figures())


def _check_each_radio(setup: Setup, fault: Exception) -> Iterator[Notice]:
    """Opening stops at the first fault, so each radio is tried alone for faults of its own."""
    table = setup.station.tuning
    assert table is not None
    radios_by_cause: dict[tuple[str, str], dict[str, tuple[int, ...]]] = {}
    explained = False
    for index, radio in enumerate(setup.station.radios):
        if radio.worker is not None:  # its fault is that of the opening
            continue
        name = radio_name(index, radio)
        try:
            probe(index, radio, setup.tuning, table.converter_lo_hz)
            yield info("device_open", f"{name} opens and tunes.")
        except (InputError, RunError) as own:
            explained |= str(own) == str(fault)
            alike = radios_by_cause.setdefault((own.code, str(own).removeprefix(name)), {})
            alike[name] = setup.channel_map[index]
    for (code, cause), radios in radios_by_cause.items():
        yield error(code, ", ".join(radios) + cause, channels=chain(*radios.values()))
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


def _check_source(setup: Setup, options: CheckOptions, report: CheckReport) -> None:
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
        check_day(setup, source.info, options, report)
        try:
            # The radios may have rounded the frequency or the sample rate.
            check_stream(source, make_plan(setup, source.info.tuning), options.duration_s, report)
        except (InputError, RunError) as fault:
            report.add("stream", explain(fault))


def check(options: CheckOptions, context: Context, text: str | None = None) -> CheckReport:
    """A `text` stands for the station's file, which is then not read."""
    setup, report = (
        load_setup(options.station, options.calibration, text=text, scheduler=options.scheduler),
        CheckReport(context),
    )
    report.add("geometry", *waiting_notices(setup, setup.tuning))
    plan = make_plan(setup, setup.tuning)
    array = info("array", _describe_array(setup, plan)), *beam_warnings(setup, plan.tuning)
    report.add("drivers", *_check_drivers(setup))
    report.add("geometry", *array)
    _check_radar(setup, report)
    report.add("target", *_check_targets(setup))
    with realtime_settings():
        _check_source(setup, options, report)
        if "headroom" not in report.figures:
            check_computer_alone(plan, report)
    return report
