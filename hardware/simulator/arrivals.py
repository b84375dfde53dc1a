"""How a signal arrives in each channel, from the geometry alone.

The wavefront of a far source passes A1 at time 0, and a lens at x later by x · sin θ / c.
"""

from fractions import Fraction
from functools import lru_cache

import numpy as np

from dsp.arrays import Complexes, Floats, Iq
from dsp.geometry import LENSES, SPEED_OF_LIGHT_M_S, Angles, Geometry
from dsp.kernel.decimator import oscillator
from dsp.manifold.lens import Lens
from dsp.manifold.wave_lens import WaveLens
from hardware.simulator import envelopes
from hardware.simulator.envelopes import Waveform
from hardware.simulator.frontend import STEP, add_wave
from hardware.source import Tuning


def arrival(
    geometry: Geometry,
    lens: Lens,
    azimuths_deg: Floats,
    frequency_hz: float,
    distance_m: float | None = None,
    tilts_deg: Angles = 0.0,
) -> tuple[Complexes, Floats]:
    """Each channel's voltage (step, channel), and its delay in seconds at the middle step."""
    distinct, step = np.unique(azimuths_deg + 1j * tilts_deg, return_inverse=True)
    if distance_m is None:
        azimuths, tilts = distinct.real.astype(float), distinct.imag.astype(float)
        path_m = np.sin(np.radians(azimuths))[:, None] * np.cumsum([0.0, *geometry.spacing_m])
        phasor = np.exp(-2j * np.pi * path_m * frequency_hz / SPEED_OF_LIGHT_M_S)
        voltage = lens.voltages(geometry, azimuths, frequency_hz, tilts)
        voltage = voltage * np.repeat(phasor, geometry.feeds, axis=1)
    else:
        voltage, path_m = _near(geometry, lens, tuple(distinct), frequency_hz, distance_m)
    late_s = np.repeat(path_m[step[len(step) // 2]], geometry.feeds) / SPEED_OF_LIGHT_M_S
    return voltage[step], late_s


@lru_cache(maxsize=64)
def _near(
    geometry: Geometry,
    lens: Lens,
    directions_deg: tuple[complex, ...],
    frequency_hz: float,
    distance_m: float,
) -> tuple[Complexes, Floats]:
    """Voltages (azimuth, channel) and paths (azimuth, lens) against A2, for a near source.

    Each direction is its azimuth plus j times its tilt.
    """
    azimuths_deg, tilts_deg = np.real(directions_deg), np.imag(directions_deg)
    # Each ray is a complex number: away from the line of lenses, and j times along it.
    x_m = np.array([-geometry.spacing_m[0], 0, geometry.spacing_m[1]])
    rays = distance_m * np.exp(1j * np.radians(azimuths_deg))[:, None] + 1j * x_m
    path_m = np.abs(rays) - distance_m
    if isinstance(lens, WaveLens):
        voltage = lens.near_voltages(geometry, azimuths_deg, frequency_hz, distance_m, tilts_deg)
        return voltage, path_m
    height = distance_m * np.sin(np.radians(tilts_deg))[:, None] / np.abs(rays)
    seen_deg = np.degrees(np.arcsin(np.clip(height, -1, 1))).ravel()
    every = lens.voltages(geometry, np.angle(rays, deg=True).ravel(), frequency_hz, seen_deg)
    own = every.reshape(len(rays), LENSES, LENSES, -1)[:, range(LENSES), range(LENSES)]
    phasor = np.exp(-2j * np.pi * path_m * frequency_hz / SPEED_OF_LIGHT_M_S)
    voltage = own * (phasor * distance_m / np.abs(rays))[:, :, None]
    return voltage.reshape(len(rays), -1), path_m


def gliding_phasor(turns: Floats) -> Iq:
    """exp(−j2π · turns) for every sample, from its values at the edges of the steps."""
    within = (turns[:-1] % 1)[:, None] + np.outer(np.diff(turns), np.arange(STEP) / STEP)
    phase = (-2 * np.pi * within.ravel()).astype(np.float32)
    return np.column_stack([np.cos(phase), np.sin(phase)]).view(np.complex64).ravel()


def receive(
    out: Iq,
    start: int,
    tuning: Tuning,
    signal: Waveform,
    gains: Complexes,
    late_s: Floats | float,
    error_samples: Floats,
    phasor: Iq | None = None,
) -> None:
    """Add a signal to `out`.

    The phase of its arrival is in `gains` (step, channel), or else in `phasor` (sample,).
    """
    offset_hz = Fraction(signal.frequency_hz) - Fraction(tuning.center_hz)
    offset = offset_hz / Fraction(tuning.sample_rate_hz)
    carrier = oscillator(offset, start, out.shape[1])
    if phasor is not None:
        carrier = carrier * phasor
    factor = signal.amplitude * np.exp(-2j * np.pi * float(offset) * error_samples)
    steps = np.broadcast_to(gains * factor, (out.shape[1] // STEP, len(out)))
    singles = steps.astype(np.complex64, order="C")
    lit = np.flatnonzero(singles.any(axis=0))
    if signal.envelope is envelopes.tone:
        add_wave(out, lit, singles, carrier)
        return
    delay_samples = (late_s * tuning.sample_rate_hz + error_samples)[lit]
    for delay in np.unique(delay_samples):
        samples = carrier * signal.envelope(start, out.shape[1], float(delay))
        add_wave(out, lit[delay_samples == delay], singles, samples)
