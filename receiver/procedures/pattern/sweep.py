"""Measures a beam's response by sending a tone from each azimuth through the kernel."""

from collections.abc import Iterator

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from dsp.geometry import Angles
from dsp.kernel.beamformer import form_beams, make_kernel
from dsp.manifold.lens import Lens
from dsp.notices import Notice, warning
from dsp.weights import Weights
from hardware.runtime.limits import available_threads
from hardware.simulator.arrivals import arrival
from hardware.simulator.errors import planted_errors, planted_passbands, true_lens
from hardware.simulator.scene import Scene
from receiver.station.setup import Setup

_AVERAGED = 4
_VALUES_AT_ONCE = 1 << 22


def _uncorrected_scene(setup: Setup) -> Scene | None:
    """The station's scene, if it gives channel errors that no automatic calibration removes."""
    scene = setup.station.scene
    if scene is None or (setup.calibration is None and setup.station.calibrates_itself):
        return None
    planted = np.any(planted_errors(scene, setup.geometry.channels))
    return scene if planted or scene.errors.dead or scene.passband else None


def received_lens(setup: Setup) -> Lens:
    """The lenses that the waves pass: the simulator's own if it has any, or else the model."""
    scene = setup.station.scene
    return setup.lens if scene is None else true_lens(scene, setup.geometry, setup.lens)


def simulation_notices(setup: Setup) -> Iterator[Notice]:
    """How the swept waves differ from the model. Refuses a scene that does not suit the array."""
    try:
        if _uncorrected_scene(setup):
            text = "The waves carry the errors that the simulator gives its channels."
            yield warning("simulated_errors", text)
        if received_lens(setup) is not setup.lens:
            yield warning(
                "simulated_array",
                "The waves pass through the simulator's [source.array]. The predicted curve, the "
                "noise cost and the figures with errors are those of the [lens] model.",
            )
    except InputError as error:
        raise setup.origin.error(("source", 0), error) from None


def _cycles(setup: Setup, frequency_hz: float) -> float:
    return (frequency_hz - setup.tuning.center_hz) / setup.tuning.sample_rate_hz


def _correction(setup: Setup, cycles: float) -> Complexes:
    """What the calibration does to a tone of so many cycles a sample, in each channel."""
    if setup.calibration is None:
        return np.ones(setup.geometry.channels, np.complex128)
    delay_samples, factor = setup.calibration.corrections(setup.tuning)
    equalised = setup.calibration.equaliser_response(setup.tuning, np.array([cycles]))[:, 0]
    return np.asarray(factor * np.exp(-2j * np.pi * cycles * delay_samples) * equalised)


def _channel_gains(setup: Setup, cycles: float) -> Complexes:
    """What each channel does to that tone, before the kernel."""
    channels = np.arange(setup.geometry.channels)
    working = ~np.isin(channels, setup.dead)
    scene = _uncorrected_scene(setup)
    if scene is None:
        # The channels are taken to be as the calibration found them.
        correction = _correction(setup, cycles)
        return np.asarray(working / np.where(correction == 0, 1, correction))
    delay_samples, phase_deg, gain_db = planted_errors(scene, len(channels))
    gain = 10 ** (gain_db / 20) * np.exp(2j * np.pi * (phase_deg / 360 - cycles * delay_samples))
    passband = planted_passbands(scene, len(channels), np.array([cycles]))[:, 0]
    return np.asarray(working * ~np.isin(channels, scene.errors.dead) * gain * passband)


def residual_gains(setup: Setup, frequency_hz: float) -> Complexes:
    """Each channel's gain once the calibration has corrected it: 1 where that is exact."""
    cycles = _cycles(setup, frequency_hz)
    return _channel_gains(setup, cycles) * _correction(setup, cycles)


def sweep(
    setup: Setup,
    weights: Weights,
    azimuth_deg: Floats,
    frequency_hz: float,
    tilt_deg: Angles = 0.0,
    distance_m: float | None = None,
) -> Complexes:
    """The beam's output for a wave of amplitude 1 from each direction.

    The waves are the simulator's. They follow each other in one stream, each for as long as the
    kernel takes to forget the one before.
    """
    tuning, geometry, calibration = setup.tuning, setup.geometry, setup.calibration
    offsets, delay_samples, factor = setup.corrections(tuning)
    # A delay common to all channels only turns a tone, but would lengthen each wave by as much.
    common = round(delay_samples.min())
    offsets, delay_samples = offsets + common, delay_samples - common
    equalisers = calibration.equalisers(tuning) if calibration else None
    kernel = make_kernel(
        [weights], tuning.center_hz, tuning.sample_rate_hz, (delay_samples, factor), equalisers
    )
    cycles, lens = _cycles(setup, frequency_hz), received_lens(setup)
    length = kernel.behind + _AVERAGED + kernel.ahead
    tone = np.exp(2j * np.pi * cycles * np.arange(length)).astype(np.complex64)
    # The engine applies the long offsets to the blocks, ahead of the kernel.
    gains = _channel_gains(setup, cycles) * np.exp(-2j * np.pi * cycles * offsets)
    settled = slice(kernel.behind, kernel.behind + _AVERAGED)
    at_once = max(_VALUES_AT_ONCE // (length * geometry.channels), 1)
    parts, directions_deg = [], np.array(np.broadcast_arrays(azimuth_deg, tilt_deg))
    for first in range(0, len(azimuth_deg), at_once):
        some_deg, tilts_deg = directions_deg[:, first : first + at_once]
        voltages = arrival(geometry, lens, some_deg, frequency_hz, distance_m, tilts_deg)[0] * gains
        feeds = voltages.T.astype(np.complex64, order="C")[:, :, None] * tone
        rows = feeds.reshape(geometry.channels, -1)
        beam = form_beams(kernel, rows, threads=available_threads()).reshape(-1, length)
        parts.append((beam[:, settled] / tone[settled]).mean(axis=1))
    return np.concatenate(parts).astype(np.complex128)
