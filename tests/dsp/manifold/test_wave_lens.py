import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import eval_legendre, spherical_jn, spherical_yn

from dsp.geometry import Geometry
from dsp.manifold import spheres
from dsp.manifold.response import manifold
from dsp.manifold.wave_lens import BuildingErrors, WaveLens
from tests.dsp.refusals import refused
from tests.dsp.scenes import APERTURE, HYDROGEN, HYDROGEN_HZ, C

BENCH = Geometry((0.32, 0.48), (-20, -10, 0, 10, 20))
UNIT_HZ = C / (2 * np.pi)  # the wavenumber is then 1 per metre


def at_a2(geometry, lens, azimuth_deg, frequency_hz, distance_m=np.inf, tilt_deg=0.0):
    """The field itself, for a wave of amplitude 1 and phase 0 at A2."""
    path_m = geometry.spacing_m[0] * np.sin(np.radians(azimuth_deg))
    factor = lens.focus(frequency_hz) * np.exp(2j * np.pi * frequency_hz * path_m / C)
    return (
        manifold(geometry, lens, azimuth_deg, frequency_hz, distance_m, tilt_deg) * factor[:, None]
    )


@pytest.mark.parametrize("distance_m", [np.inf, 50])
def test_agrees_with_the_reference_solution(shared, distance_m):
    rows = np.loadtxt(shared / "lens" / "three-spheres.csv", delimiter=",", skiprows=1)
    rows = rows[rows[:, 0] == distance_m]
    expected = (rows[:, 3] + 1j * rows[:, 4]).reshape(7, 45)
    field = at_a2(HYDROGEN, WaveLens(2.0), rows[::45, 1], HYDROGEN_HZ, distance_m)
    assert np.abs(field - expected).max() < 1e-4 * np.abs(expected).max()


def spiral(count):
    height, turn = np.linspace(-1, 1, 2 * count + 1)[1::2], np.arange(count) * 2.399963229728653
    ring = np.sqrt(1 - height**2)
    return np.column_stack([height, ring * np.cos(turn), ring * np.sin(turn)])


def point_sources(points, normals, places, k=1.0):
    """The values and the normal slopes (point, source) of exp(−jkr)/r."""
    apart = points[:, None] - places
    r = np.linalg.norm(apart, axis=2)
    value = np.exp(-1j * k * r) / r
    return value, value * (-1j * k - 1 / r) * (apart * normals[:, None]).sum(axis=2) / r


def heading(azimuth_deg, tilt_deg):
    azimuth, up = np.radians(azimuth_deg), np.sin(np.radians(tilt_deg))
    ahead = np.sign(np.cos(azimuth)) * np.sqrt(np.cos(azimuth) ** 2 - up**2)
    return np.column_stack([np.sin(azimuth), -ahead, -up])


@pytest.mark.parametrize("tilted", [0, 1])
def test_agrees_with_point_sources_fitted_to_the_surfaces(tilted):
    """The method of fundamental solutions, which knows no harmonics, on three solid spheres."""
    radius, count, permittivity = 2.5, 130, 1.5 * (1 + np.array([0.2, 0.0, -0.1]))
    feeds_deg = np.array([[-70, 0, 35], [-70, 4, 35], [-72, 0, 35]])
    centres = np.array([[-5.6, 0, 0], [0, 0, 0], [7.0, 0, 0]])
    azimuth_deg = np.array([-85.0, 10, 60, 140])
    inner = np.vstack([c + 0.35 * radius * spiral(count) for c in centres])
    blocks, normals = [], spiral(count)
    for number, centre in enumerate(centres):
        points, row = centre + radius * normals, np.zeros((2 * count, 6 * count), complex)
        row[:, : 3 * count] = -np.vstack(point_sources(points, normals, inner))
        outer, k = centre + 3 * radius * normals, np.sqrt(permittivity[number])
        own = slice((3 + number) * count, (4 + number) * count)
        row[:, own] = np.vstack(point_sources(points, normals, outer, k))
        blocks.append(row)

    errors = BuildingErrors((0.2, 0.0, -0.1), tuple((feeds_deg - feeds_deg[0]).ravel()))
    lens, geometry = (
        WaveLens(2 * radius, 1, errors),
        Geometry((5.6, 7.0), (-70, 0, 35), (10, -40, 0) * tilted),
    )
    tilt_deg = tilted * np.array([3.0, -50, 20, 30])
    looks = heading(feeds_deg.ravel(), np.tile(geometry.tilts_deg, 3))
    feeds = np.repeat(centres, 3, axis=0) + 1.02 * radius * looks
    for distance_m, given_m in ((1e7, np.inf), (16.0, 16.0)):
        places = -distance_m * heading(azimuth_deg, tilt_deg)
        scale = distance_m * np.exp(1j * distance_m)
        incident = [point_sources(c + radius * normals, normals, places) for c in centres]
        strengths = np.linalg.solve(np.vstack(blocks), np.vstack([np.vstack(i) for i in incident]))
        value, slope = (
            np.array(point_sources(feeds, looks, places))
            + np.array(point_sources(feeds, looks, inner)) @ strengths[: 3 * count]
        )
        expected = (scale * (value + 1j * slope) / 2).T
        field = at_a2(geometry, lens, azimuth_deg, UNIT_HZ, given_m, tilt_deg)
        assert np.abs(field - expected).max() < 1e-3 * np.abs(expected).max()


def test_shells_agree_with_the_radial_equation_integrated():
    radius, shells, degrees = 6.0, 4, np.arange(19)
    edges = [1e-2, *radius * np.sqrt(np.arange(1, shells + 1) / shells), 1.02 * radius]
    # With u = r^l · v, so that no degree leaves the range of the numbers.
    state = np.concatenate([np.ones(19), -1.875e-2 / (2 * degrees + 3)])
    for low, high, eps in zip(edges, edges[1:], [1.875, 1.625, 1.375, 1.125, 1], strict=False):

        def slopes(r, y, eps=eps):
            return np.concatenate([y[19:], -2 * (degrees + 1) / r * y[19:] - eps * y[:19]])

        state = solve_ivp(slopes, (low, high), state, "DOP853", rtol=1e-9, atol=1e-12).y[:, -1]
    r = edges[-1]
    value, slope = state[:19], state[19:] + degrees / r * state[:19]
    h, dh = (spherical_jn(degrees, r, d) - 1j * spherical_yn(degrees, r, d) for d in (0, 1))
    # By the Wronskian, the solution whose incoming part is that of j_l.
    heard = (value + 1j * slope) / 2 * (-1j / r**2) / (value * dh - slope * h)
    azimuth_deg = np.array([0.0, 15, 50, 170])
    functions = eval_legendre(degrees, np.cos(np.radians(azimuth_deg))[:, None])
    expected = functions @ ((2 * degrees + 1) * (-1j) ** degrees * heard)

    lens = WaveLens(2 * radius, shells)
    voltages = lens.voltages(Geometry((1e7, 1e7), (0.0,)), azimuth_deg, UNIT_HZ)
    np.testing.assert_allclose(voltages[:, 1], expected / expected[0], atol=1e-5)
    assert lens.focus(UNIT_HZ) == pytest.approx(expected[0], rel=1e-5)


def test_a_large_lens_of_many_shells_is_lossless_and_focuses():
    permittivity = 2 - (np.arange(150) + 0.5) / 150
    assert np.abs(1 + 2 * spheres.scattering(250.0, permittivity)) == pytest.approx(1)
    assert 0.2 * 250 < abs(spheres.lone_focus(250.0, permittivity[7::15])) < 250


@pytest.mark.parametrize("frequency_hz", [3e8, 5.8e9, 5.8031e9])
def test_interpolation_between_frequencies_equals_a_solution_at_the_frequency(frequency_hz):
    lens, azimuth_deg = WaveLens(0.3), np.linspace(-180, 180, 73)
    exact = manifold(BENCH, lens, azimuth_deg, frequency_hz, 1e12)
    assert np.abs(manifold(BENCH, lens, azimuth_deg, frequency_hz) - exact).max() < 2e-5


def test_nearby_frequencies_and_copies_share_one_solution(monkeypatch):
    lens, azimuth_deg = WaveLens(0.3), np.array([3.0])
    first = lens.voltages(BENCH, azimuth_deg, 5.8e9)
    monkeypatch.setattr(spheres, "sensitivities", None)
    copy = pickle.loads(pickle.dumps(lens))
    assert 0 < np.abs(copy.voltages(BENCH, azimuth_deg, 5.8e9 + 1e3) - first).max() < 1e-5


def test_coupling_mixes_neighbouring_feeds_of_one_lens():
    coupling = np.zeros(12, complex)
    coupling[4] = 0.1j  # between A2's first two feeds
    azimuth_deg = np.array([-15.0, 4.0])
    for distance_m in (np.inf, 3.0):
        plain = manifold(BENCH, WaveLens(0.3), azimuth_deg, 2e9, distance_m)
        plain[:, [5, 6]] += 0.1j * plain[:, [6, 5]]
        lens = WaveLens(0.3, errors=BuildingErrors(coupling=tuple(coupling)))
        np.testing.assert_allclose(manifold(BENCH, lens, azimuth_deg, 2e9, distance_m), plain)


def test_other_models_see_a_near_source_with_the_same_parallax():
    azimuth_deg, lit = np.array([12.0]), [9, 24, 39]
    ratios = [
        manifold(HYDROGEN, lens, azimuth_deg, HYDROGEN_HZ, 150.0)[0, lit]
        / manifold(HYDROGEN, lens, azimuth_deg, HYDROGEN_HZ)[0, lit]
        for lens in (APERTURE, WaveLens(2.0))
    ]
    assert abs(np.angle(ratios[0][2])) > 1
    np.testing.assert_allclose(ratios[0] / ratios[0][1], ratios[1] / ratios[1][1], atol=0.05)


def test_what_cannot_be_solved_is_refused_before_solving(monkeypatch):
    monkeypatch.setattr(spheres, "sensitivities", None)
    with refused("lens_size_unsolvable", " 101 .*aperture"):
        WaveLens(2.0).voltages(HYDROGEN, np.zeros(1), 50.5 * C)
    with refused("lens_size_unsolvable", " 0 "):
        WaveLens(2.0).voltages(HYDROGEN, np.zeros(1), 0.0)
    with refused("source_too_near", r" 5\.3 m"):
        manifold(HYDROGEN, WaveLens(2.0), np.array([-80.0]), HYDROGEN_HZ, 4.0)
