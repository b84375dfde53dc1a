"""The errors that a scene plants in its array and its channels, drawn from its seed."""

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from dsp.geometry import LENSES, Geometry
from dsp.manifold.lens import Lens
from dsp.manifold.wave_lens import BuildingErrors, WaveLens
from hardware.simulator.scene import Passband, Scene

# The channels' Butterworth filters, with the nominal cutoff in cycles a sample.
_POLES = np.exp(1j * np.pi * (2 * np.arange(5) + 6) / 10)
_CUTOFF = 0.45


def _given(scene: Scene, key: str, channels: int) -> float | tuple[float, ...]:
    value: float | tuple[float, ...] = getattr(scene.errors, key)
    if isinstance(value, tuple) and len(value) != channels:
        raise InputError(
            f"errors.{key} lists {len(value)} values, and the array has {channels} channels. "
            "Give one for each, or a single number"
        )
    return value


def planted_dc_offsets(scene: Scene, channels: int) -> Complexes | None:
    """The constant that each channel's converter adds, whatever the gain before it."""
    if scene.errors.dc_offset_dbfs is None:
        return None
    sizes = 10 ** (np.array(_given(scene, "dc_offset_dbfs", channels)) / 20)
    turns = np.random.default_rng((scene.seed, 16)).random(channels)
    return np.asarray(sizes * np.exp(2j * np.pi * turns))


def planted_errors(scene: Scene, channels: int) -> tuple[Floats, Floats, Floats]:
    """Each channel's delay in samples, phase in degrees and gain in dB."""
    drawn = np.random.default_rng((scene.seed, 0)).uniform(-1, 1, (3, channels))
    for row, key in zip(drawn, ("delay_samples", "phase_deg", "gain_db"), strict=True):
        value = _given(scene, key, channels)
        row[:] = value if isinstance(value, tuple) else row * value
    return drawn[0], drawn[1], drawn[2]


def planted_passbands(scene: Scene, channels: int, cycles_per_sample: Floats) -> Complexes:
    """Each channel's response (channel, frequency), on top of its `planted_errors`."""
    band, cycles = scene.passband or Passband(), cycles_per_sample
    cutoff, delay, turn = np.random.default_rng((scene.seed, 5)).random((3, channels, 1))
    response = np.ones((channels, 1), np.complex128) * 10 ** (band.slope_db * cycles / 20)
    if band.cutoff_error is not None:
        scaled = cycles / (_CUTOFF * (1 + band.cutoff_error * (2 * cutoff - 1)))
        response /= np.prod(1j * scaled[..., None] - _POLES, axis=2)
    if band.echo_db is not None:
        turns = turn - cycles * delay * band.echo_samples
        response *= 1 + 10 ** (band.echo_db / 20) * np.exp(2j * np.pi * turns)
    return np.asarray(response)


def true_lens(scene: Scene, geometry: Geometry, model: Lens) -> Lens:
    """The lenses that the simulator receives through: its own, or else the station's `model`."""
    built = scene.array
    if built is None:
        return model
    if built.diameter_m > min(geometry.spacing_m):
        raise InputError(
            f"lenses of array.diameter_m = {built.diameter_m:g} would overlap. Keep it within "
            f"the spacing of {min(geometry.spacing_m):g} m"
        )
    rng = np.random.default_rng((scene.seed, 4))
    feed_deg = rng.normal(0, built.feed_error_deg, geometry.channels)
    cable_deg = built.cable_phase_deg * rng.uniform(-1, 1, geometry.channels)
    coupling = np.exp(2j * np.pi * rng.random(LENSES * len(geometry.neighbours)))
    coupling *= 0 if built.coupling_db is None else 10 ** (built.coupling_db / 20)
    permittivity = rng.normal(0, built.permittivity_error, LENSES * built.shells)
    tilt_deg = rng.normal(0, built.feed_error_deg, LENSES * len(geometry.feed_tilts_deg))
    each = permittivity, feed_deg, coupling, cable_deg, tilt_deg
    drawn = (tuple(values.tolist()) for values in each)
    return WaveLens(built.diameter_m, built.shells, BuildingErrors(*drawn))
