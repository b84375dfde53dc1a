"""The array manifold as a Fourier series in azimuth: a(θ) = Σ c_n · exp(jnθ), for |n| ≤ N.

Coefficients are (mode, channel), with n ascending from −N. Phases count from the centre of A2,
about which the array turns.
"""

import math

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.geometry import Geometry, wavenumber
from dsp.manifold.lens import Lens
from dsp.manifold.response import manifold

# Past this many radians of path, a wave is plane to the last digit that a survey could show.
_PLANE = 1e9


def reach_m(geometry: Geometry, diameter_m: float) -> float:
    """From the centre of A2 to the far side of the furthest lens."""
    return max(geometry.spacing_m) + diameter_m / 2


def highest_mode(radius_m: float, frequency_hz: float) -> int:
    """The N that suffices for anything within this radius. Modes past k·r die as J_n(k·r) does."""
    size = wavenumber(frequency_hz) * radius_m
    return math.ceil(size + 3 * math.cbrt(size) + 6)


def mode_numbers(count: int) -> Floats:
    return np.arange(count, dtype=np.float64) - count // 2


def phasors(azimuth_deg: Floats, count: int) -> Complexes:
    """exp(jnθ) as (azimuth, mode). Times the coefficients, it gives (azimuth, channel)."""
    return np.asarray(np.exp(1j * np.outer(np.radians(azimuth_deg), mode_numbers(count))))


def near_factors(count: int, frequency_hz: float, distance_m: float) -> Complexes:
    """What a source at the distance ρ multiplies each mode by: j^(−n)·H_n⁽²⁾(kρ) / H_0⁽²⁾(kρ)."""
    from scipy.special import hankel2

    path = wavenumber(frequency_hz) * distance_m
    if path > _PLANE:
        return np.ones(count, np.complex128)
    n = np.abs(mode_numbers(count))
    return np.asarray(1j ** -(n % 4) * hankel2(n, path) / hankel2(0, path))


def lens_phasors(geometry: Geometry, azimuth_deg: Floats, frequency_hz: float) -> Complexes:
    """A far wave's phase at the centre of each channel's lens, as (azimuth, channel)."""
    x_m = geometry.lens_x_m - geometry.lens_x_m[1]
    path = wavenumber(frequency_hz) * np.outer(np.sin(np.radians(azimuth_deg)), x_m)
    return np.repeat(np.exp(-1j * path), geometry.feeds, axis=1)


def model_modes(
    geometry: Geometry, lens: Lens, order: int, frequency_hz: float, distance_m: float = math.inf
) -> Complexes:
    """The coefficients of a lens model, for a source at this distance from A2."""
    azimuth_deg = 360 * np.fft.fftfreq(2 * order + 1)
    voltages = manifold(geometry, lens, azimuth_deg, frequency_hz, distance_m)
    voltages = voltages * lens_phasors(geometry, azimuth_deg, frequency_hz)[:, :1]
    return np.asarray(np.fft.fftshift(np.fft.fft(voltages, axis=0, norm="forward"), axes=0))
