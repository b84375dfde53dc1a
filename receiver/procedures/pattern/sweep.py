"""Measures a beam's response by sending a tone from each azimuth through the kernel."""

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.beamformer import form_beams, make_kernel
from dsp.errors import InputError
from dsp.weights import Weights
from hardware.simulator.arrivals import arrival
from hardware.simulator.errors import planted_errors
from receiver.station.setup import Setup

_AVERAGED = 4
_VALUES_AT_ONCE = 1 << 22


def simulated_errors(setup: Setup) -> tuple[Floats, Complexes] | None:
    """The delay in samples and the gain that the station's simulator gives each channel.

    None where it gives none, or where the receiver would calibrate them away by itself.
    """
    scene, channels = setup.station.scene, setup.geometry.channels
    if scene is None:
        return None
    switched = scene.noise_source is not None and scene.noise_source.switched
    if setup.calibration is None and switched and setup.station.calibration.automatic:
        return None
    try:
        delay_samples, phase_deg, gain_db = planted_errors(scene, channels)
    except InputError as error:
        raise setup.origin.error(("source", 0), str(error)) from None
    gain = np.asarray(10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg)), np.complex128)
    gain[np.isin(np.arange(channels), scene.errors.dead)] = 0
    return (delay_samples, gain) if delay_samples.any() or (gain != 1).any() else None


def _channel_gains(setup: Setup, cycles: float) -> Complexes:
    """What each channel does to a tone of so many cycles a sample, before the kernel."""
    delay_samples: Floats = np.zeros(1)
    gain: Complexes = np.ones(setup.geometry.channels, np.complex128)
    if errors := simulated_errors(setup):
        delay_samples, gain = errors
    elif setup.calibration is not None:
        # The channels are taken to be as the calibration found them.
        correction, factor = setup.calibration.corrections(setup.tuning)
        delay_samples, gain = -correction, np.reciprocal(np.where(factor == 0, 1, factor))
    working = ~np.isin(np.arange(len(gain)), setup.dead)
    return np.asarray(working * gain * np.exp(-2j * np.pi * cycles * delay_samples))


def sweep(setup: Setup, weights: Weights, azimuth_deg: Floats, frequency_hz: float) -> Complexes:
    """The beam's output for a wave of amplitude 1 from each azimuth.

    The waves are the simulator's. They follow each other in one stream, each for as long as the
    kernel takes to forget the one before.
    """
    tuning, geometry = setup.tuning, setup.geometry
    corrections = setup.calibration.corrections(tuning) if setup.calibration else None
    kernel = make_kernel([weights], tuning.center_hz, tuning.sample_rate_hz, corrections)
    cycles = (frequency_hz - tuning.center_hz) / tuning.sample_rate_hz
    length = kernel.behind + _AVERAGED + kernel.ahead
    tone = np.exp(2j * np.pi * cycles * np.arange(length)).astype(np.complex64)
    gains, settled = _channel_gains(setup, cycles), slice(kernel.behind, kernel.behind + _AVERAGED)
    at_once = max(_VALUES_AT_ONCE // (length * geometry.channels), 1)
    parts = []
    for first in range(0, len(azimuth_deg), at_once):
        some_deg = azimuth_deg[first : first + at_once]
        voltages = arrival(geometry, setup.lens, some_deg, frequency_hz)[0] * gains
        feeds = voltages.T.astype(np.complex64, order="C")[:, :, None] * tone
        beam = form_beams(kernel, feeds.reshape(geometry.channels, -1)).reshape(-1, length)
        parts.append((beam[:, settled] / tone[settled]).mean(axis=1))
    return np.concatenate(parts).astype(np.complex128)
