"""Arrays and waves for the tests of real lenses, written apart from the code that they test."""

import numpy as np
from scipy.special import jv

from dsp.directions.covariance import measure_covariance
from dsp.geometry import Geometry
from dsp.manifold.lens import ApertureLens
from dsp.weights import Weights

C = 299_792_458.0
HYDROGEN_HZ = 1420.405752e6
RATE_HZ = 1e6
HYDROGEN = Geometry((2.2, 3.3), tuple(np.linspace(-42, 42, 15)))
HEXAGON = Geometry((2.2, 3.3), (-3, 3, -6, 0, 6, -3, 3), (-5.2, -5.2, 0, 0, 0, 5.2, 5.2))
APERTURE = ApertureLens(2.0)


def aperture_voltage(offset_deg, diameter_m=2.0, frequency_hz=HYDROGEN_HZ, taper_db=10.0):
    # Bessel functions are slow, and most offsets come many times.
    delta, places = np.unique(np.radians(offset_deg), return_inverse=True)
    u = np.pi * diameter_m * frequency_hz / C * np.sin(delta) + 1e-30
    e = 10 ** (-taper_db / 20)
    field = (e * 2 * jv(1, u) / u + (1 - e) * 4 * jv(2, u) / u**2) / (e + (1 - e) / 2)
    return np.where(np.abs(offset_deg) < 90, (np.cos(delta) * field)[places], 0)


def steering_vector(azimuth_deg, frequency_hz=HYDROGEN_HZ, geometry=HYDROGEN, pattern=None):
    """The channels' voltages, (channel,) or (azimuth, channel)."""
    azimuth_deg = np.asarray(azimuth_deg, float)[..., None]
    offset_deg = azimuth_deg - np.tile(geometry.feed_angles_deg, 3)
    x_m = np.repeat(np.cumsum([0, *geometry.spacing_m]), geometry.feeds)
    voltage = pattern(offset_deg) if pattern else aperture_voltage(offset_deg, 2.0, frequency_hz)
    return voltage * np.exp(-2j * np.pi * frequency_hz * x_m * np.sin(np.radians(azimuth_deg)) / C)


def noise(rng, *shape):
    """Complex Gaussian noise of power 1."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def received(rng, sources, samples=4096, gains=1.0, geometry=HYDROGEN):
    """Noise of power 1 on each channel, and a Gaussian signal for each (azimuth, SNR in dB)."""
    iq = noise(rng, geometry.channels, samples)
    for azimuth_deg, snr_db in sources:
        voltages = gains * steering_vector(azimuth_deg, geometry=geometry) * 10 ** (snr_db / 20)
        iq += np.outer(voltages, noise(rng, samples))
    return iq.astype(np.complex64)


def gain_errors(rng, phase_deg, gain_db, *shape):
    phase = np.radians(phase_deg) * rng.standard_normal(shape)
    return 10 ** (gain_db * rng.standard_normal(shape) / 20) * np.exp(1j * phase)


def bearing_bound_deg(azimuth_deg, snr_db, samples):
    """The Cramér–Rao bound for one Gaussian signal, from the Slepian–Bangs formula."""

    def covariance(azimuth, power, floor):
        a = steering_vector(azimuth)
        return power * np.outer(a, a.conj()) + floor * np.eye(len(a))

    at = np.array([azimuth_deg, 10 ** (snr_db / 10), 1.0])
    inverse = np.linalg.inv(covariance(*at))
    slopes = [
        inverse @ (covariance(*(at + step)) - covariance(*(at - step))) / 2e-4
        for step in 1e-4 * np.eye(3)
    ]
    fisher = samples * np.array([[np.trace(a @ b).real for a in slopes] for b in slopes])
    return np.sqrt(np.linalg.inv(fisher)[0, 0])


def covariance_of(iq, delay_s=None):
    delay_s = np.zeros(len(iq)) if delay_s is None else delay_s
    weights = Weights(delay_s, np.ones(len(iq), complex))
    return measure_covariance(iq, HYDROGEN_HZ, RATE_HZ, weights, (0, np.inf))


def sinr_loss_db(factors, wanted, interferer):
    """How far a sum falls below the best possible SINR, in noise of power 1."""
    rest = np.eye(len(wanted)) + np.outer(interferer, interferer.conj())
    best = np.vdot(wanted, np.linalg.solve(rest, wanted)).real
    return 10 * np.log10(best * (factors @ rest @ factors.conj()).real / abs(factors @ wanted) ** 2)


def towards(azimuth_deg, tilt_deg):
    """Unit vectors (right, up, ahead) in front of the array."""
    right, up = np.broadcast_arrays(np.sin(np.radians(azimuth_deg)), np.sin(np.radians(tilt_deg)))
    return np.stack([right, up, np.sqrt(np.maximum(1 - right**2 - up**2, 0))], axis=-1)


def tilted_vector(vectors, geometry=HEXAGON, diameter_m=2.0, frequency_hz=HYDROGEN_HZ):
    """The aperture model's voltages for waves from such vectors."""
    feeds = towards(geometry.feed_angles_deg, geometry.feed_tilts_deg or 0)
    apart_deg = np.degrees(np.arccos(np.clip(vectors @ feeds.T, -1, 1)))
    x_m = np.repeat(np.cumsum([0, *geometry.spacing_m]), geometry.feeds)
    voltage = np.tile(aperture_voltage(apart_deg, diameter_m, frequency_hz), 3)
    return voltage * np.exp(-2j * np.pi * frequency_hz * x_m * vectors[..., :1] / C)


def spread_evenly(count):
    """Unit vectors that each stand for an equal share of the sphere."""
    height, turn = np.linspace(-1, 1, 2 * count + 1)[1::2], np.arange(count) * 2.399963229728653
    ring = np.sqrt(1 - height**2)
    return np.column_stack([height, ring * np.cos(turn), ring * np.sin(turn)])


def point_source(geometry, azimuth_deg, tilt_deg=0.0, distance_m=1e7, frequency_hz=5.8e9):
    """The voltages of 0.3 m apertures for a source at a place that counts from A2."""
    lenses_m = np.outer([geometry.spacing_m[0], 0, -geometry.spacing_m[1]], [1, 0, 0])
    rays = distance_m * towards(azimuth_deg, tilt_deg) - lenses_m
    range_m = np.linalg.norm(rays, axis=1, keepdims=True)
    feeds = towards(geometry.feed_angles_deg, geometry.feed_tilts_deg or 0)
    apart_deg = np.degrees(np.arccos(np.clip(rays / range_m @ feeds.T, -1, 1)))
    wave = distance_m / range_m * np.exp(-2j * np.pi * frequency_hz * (range_m - distance_m) / C)
    return (aperture_voltage(apart_deg, 0.3, frequency_hz) * wave).ravel()
