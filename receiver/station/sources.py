"""Opens the simulator or the radios that a station names."""

from dsp.errors import InputError
from hardware.source import Source
from receiver.station.setup import Setup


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
    from hardware.radios.stream import RadioSource

    return RadioSource(
        station.radios,
        setup.geometry,
        tuning,
        converter_lo_hz=station.tuning.converter_lo_hz,
        inverted=station.tuning.inverted,
    )
