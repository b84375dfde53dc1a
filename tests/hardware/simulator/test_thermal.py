"""The noise that feeds share, against sums over the sphere of patterns written apart."""

import numpy as np
import pytest

from dsp.geometry import Geometry
from dsp.manifold.lens import ApertureLens
from hardware.simulator.scene import Scene
from hardware.simulator.source import Simulator
from hardware.site import Site
from hardware.source import Tuning
from tests.dsp.scenes import spread_evenly, tilted_vector, towards

HZ = 4e9
GEOMETRY = Geometry((0.32, 0.48), (-8, 0, 8, 0), (0, 0, 0, -10))
SITE = Site(latitude_deg=44, longitude_deg=26, heading_deg=180, elevation_deg=8)
SPHERE = spread_evenly(20_000)
LINE = {
    "kind": "line",
    "extended": True,
    "temperature_k": 400,
    "width_km_s": 15,
    "frequency_hz": HZ,
}


def samples(site=None, count=60_000, **keys):
    scene = Scene(kind="simulated", paced=False, **{"noise_dbfs": 0, "receiver_k": 100} | keys)
    source = Simulator(scene, GEOMETRY, ApertureLens(0.3), Tuning(HZ, 1e6), site)
    return np.hstack([source.read().samples for _ in range(count // 29_000)])


def shared(kelvin):
    waves = tilted_vector(SPHERE, GEOMETRY, 0.3, HZ)
    return (waves.T * kelvin) @ waves.conj() / np.sum(np.abs(waves[:, 0]) ** 2)


def excess_k(x):
    return 100 * (x @ x.conj().T / x.shape[1] - np.eye(len(x)))


def test_a_load_is_shared_as_the_patterns_overlap():
    expected = shared(290)
    assert abs(expected[0, 1]) > 150
    np.testing.assert_allclose(excess_k(samples(load_k=290)), expected, atol=8)


def test_the_ground_lies_below_the_horizon():
    above = SPHERE @ [0, np.cos(np.radians(8)), np.sin(np.radians(8))] > 0
    expected = shared(np.where(above, 10, 290))
    assert expected[3, 3].real > 150 > 3 * expected[1, 1].real
    np.testing.assert_allclose(excess_k(samples(SITE, sky_k=10)), expected, atol=5)


def test_a_line_is_shared_and_a_dead_channel_shares_nothing():
    spectra = np.fft.fft(samples(emitter=[LINE], errors={"dead": [5]}), norm="ortho")
    cycles = np.fft.fftfreq(spectra.shape[1])
    expected = shared(400 * 0.99) * np.outer(*[np.arange(12) != 5] * 2)
    np.testing.assert_allclose(excess_k(spectra[:, np.abs(cycles) < 0.02]), expected, atol=40)
    np.testing.assert_allclose(excess_k(spectra[:, np.abs(cycles) > 0.35]), 0, atol=4)


def test_shared_noise_passes_each_channels_delay_and_phase():
    errors = {"delay_samples": [0, 700.5] + [0] * 10, "phase_deg": [0, 50] + [0] * 10}
    plain, late = samples(load_k=290), samples(load_k=290, errors=errors)
    np.testing.assert_allclose(late[0], plain[0], atol=1e-4)
    cycles = np.fft.fftfreq(plain.shape[1])
    cross = np.fft.fft(late[1]) * np.fft.fft(plain[1]).conj() * np.exp(2j * np.pi * cycles * 700.5)
    assert np.angle(cross.sum(), deg=True) == pytest.approx(50, abs=0.5)
    assert abs(cross.sum()) > 0.9 * np.abs(cross).sum()


@pytest.mark.parametrize("distance_m", [None, 1e7])
def test_an_emitter_has_a_tilt(distance_m):
    emitter = {"azimuth_deg": 5, "tilt_deg": -7, "level_dbfs": 0, "distance_m": distance_m}
    x = samples(count=29_000, noise_dbfs=None, receiver_k=None, emitter=[emitter])[:, 0]
    expected = tilted_vector(towards(5.0, -7.0), GEOMETRY, 0.3, HZ)
    np.testing.assert_allclose(x / x[0] * abs(x[0]), expected, atol=1e-4)
