"""What can be said of a station before any radio is opened."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dsp.errors import InputError, RunError, explain
from dsp.geometry import LENSES, SPEED_OF_LIGHT_M_S
from dsp.notices import Notice, info
from hardware.radios.iio.adapter import load_driver
from hardware.radios.soapy import library as soapy_library
from receiver.beams.plan import Plan
from receiver.beams.pointing import coming_passes, describe_pass, first_sample_ns
from receiver.station.setup import Setup


def _soapy_driver() -> str:
    modules = ", ".join(Path(path).stem for path in soapy_library.modules())
    return f"SoapySDR {soapy_library.version()}, with the modules: {modules or 'none'}."


def check_drivers(setup: Setup) -> Iterator[Notice]:
    needed = {radio.kind for radio in setup.station.radios}
    for kind, describe in (("soapy", _soapy_driver), ("iio", lambda: f"{load_driver()[1]}.")):
        try:
            yield info("driver_found", describe())
        except RunError as fault:
            if kind in needed:
                yield explain(fault)
            else:
                yield info("driver_not_needed", f"not needed by this station: {fault}")


def describe_array(setup: Setup, plan: Plan) -> str:
    geometry, tuning = setup.geometry, plan.tuning
    angles_deg = geometry.feed_angles_deg
    feeds = f"{geometry.feeds} feeds from {angles_deg[0]:g}° to {angles_deg[-1]:g}°"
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


def check_targets(setup: Setup) -> Iterator[Notice]:
    """When the target of each tracking beam passes through the array's field in the next day."""
    for beam in (beam for beam in setup.station.beam if beam.tracked):
        try:
            passes = coming_passes(setup, beam, setup.tuning, first_sample_ns(setup))
        except InputError as fault:
            yield explain(fault)
        else:
            times = ", and ".join(map(describe_pass, passes))
            yield info("target_in_view", f"Beam {beam.name}: {beam.tracked} is in view {times}.")
