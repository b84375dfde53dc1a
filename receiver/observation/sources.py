"""Opens the simulator or the radios that a station names, and gives each its engine."""

import os

from dsp.errors import InputError
from dsp.notices import Report
from hardware.source import Source
from receiver.engine.dc_correction import DcCorrector
from receiver.engine.engine import Engine
from receiver.station.setup import Setup

SCHEDULER_VARIABLE = "DASK_SCHEDULER_ADDRESS"
"""Dask's own name for it. The window's procedures learn the scheduler in this way."""


def engine_for(source: Source, report: Report, engine: Engine | None = None) -> Engine:
    """One that can form this source's beams. It is `engine`, if one is given."""
    if source.info.links:
        from receiver.hosts.combiner import Combiner
        from receiver.hosts.source import HostsSource

        assert isinstance(source, HostsSource)
        return Combiner(source, report)
    engine = engine or Engine()
    if source.info.dc_channels:
        engine.dc_corrector = DcCorrector(source.info, report)
    return engine


def _open_on_workers(setup: Setup, number: int) -> Source:
    if not (scheduler := setup.scheduler or os.environ.get(SCHEDULER_VARIABLE)):
        text = "this radio is on a Dask worker. Give ‹scheduler›, the address of its scheduler"
        raise setup.origin.error(("source", number, "worker"), text, "scheduler_needed")
    from receiver.hosts.source import HostsSource

    return HostsSource(setup, scheduler)


def open_source(setup: Setup) -> Source:
    station, tuning = setup.station, setup.tuning
    if station.scene is not None:
        from hardware.simulator.source import Simulator

        try:
            waveform = station.radar, setup.pulse
            return Simulator(
                station.scene, setup.geometry, setup.lens, tuning, station.site, *waveform
            )
        except InputError as error:
            raise setup.origin.error(("source", 0), error) from None
    if not setup.channel_map or station.tuning is None:
        raise setup.origin.error(
            ("source",),
            'missing. Add a [[source]] table with kind = "simulated", "soapy" or "iio"',
            "missing_key",
        )
    for number, radio in enumerate(station.radios):
        if radio.worker is not None:
            return _open_on_workers(setup, number)
    from hardware.radios.stream import RadioSource

    return RadioSource(
        station.radios,
        setup.geometry,
        tuning,
        converter_lo_hz=station.tuning.converter_lo_hz,
        inverted=station.tuning.inverted,
    )
