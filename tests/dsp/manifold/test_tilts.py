"""The one manifold out of the plane, for each lens model."""

import numpy as np
import pytest
from scipy.special import spherical_jn, spherical_yn

from dsp.geometry import Geometry, angles_deg, around, unit_vectors
from dsp.manifold.lens import FeedPattern, MeasuredLens
from dsp.manifold.modes import highest_mode, model_modes, reach_m
from dsp.manifold.response import manifold
from dsp.manifold.surveyed_lens import SurveyedLens
from dsp.manifold.wave_lens import BuildingErrors, WaveLens
from dsp.manifold.whole_sphere import SphereGrid
from tests.dsp.scenes import (
    APERTURE,
    HEXAGON,
    HYDROGEN_HZ,
    C,
    aperture_voltage,
    tilted_vector,
    towards,
)

UNIT_HZ = C / (2 * np.pi)  # the wavenumber is then 1 per metre
AZIMUTH_DEG, TILT_DEG = np.random.default_rng(0).uniform(-40, 40, (2, 50))
LONE = Geometry((1e8, 1e8), (0.0, 25.0, -40.0), (0.0, 30.0, -10.0))


def test_angles_and_vectors_agree_in_front_and_behind():
    assert unit_vectors(30.0, 30.0) == pytest.approx([0.5**0.5, 0.5, 0.5])
    assert unit_vectors(150.0, -30.0) == pytest.approx([-(0.5**0.5), 0.5, -0.5])
    assert angles_deg(unit_vectors(-140.0, 20.0)) == pytest.approx((-140, 20))
    assert angles_deg(around(0.0, 0.0, 7.0, 90.0)) == pytest.approx((0, 7))
    assert around(20.0, 30.0, 50.0, np.arange(9.0) * 40) @ unit_vectors(
        20.0, 30.0
    ) == pytest.approx(np.cos(np.radians(50)))


def test_a_hexagon_has_twelve_pairs_of_neighbours_about_its_middle():
    assert (len(HEXAGON.neighbours), HEXAGON.middle_feed) == (12, 3)
    assert np.count_nonzero(HEXAGON.neighbours == 3) == 6


def test_aperture_and_a_table_of_it_go_by_the_angle_from_each_feed():
    offset_deg = np.linspace(-180, 180, 1441)
    table = MeasuredLens((FeedPattern(offset_deg, aperture_voltage(offset_deg) + 0j),))
    expected = tilted_vector(towards(AZIMUTH_DEG, TILT_DEG))
    for lens in (APERTURE, table):
        found = manifold(HEXAGON, lens, AZIMUTH_DEG, HYDROGEN_HZ, tilt_deg=TILT_DEG)
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_lopsided_table_keeps_its_cut_and_is_its_mean_across_it():
    offset_deg, row = np.linspace(-120, 120, 241), Geometry((3, 3), (0.0,))
    lens = MeasuredLens((FeedPattern(offset_deg, np.exp(-(((offset_deg - 2) / 20) ** 2)) + 0j),))
    cut = lens.voltages(row, np.array([-15.0, 15.0]), 1)[:, 0]
    beside = lens.voltages(row, np.array([-15.0, 15.0, 0.0]), 1, np.array([1e-3, 1e-3, 15]))[:, 0]
    np.testing.assert_allclose(beside, [*cut, cut.mean()], atol=1e-6)


@pytest.mark.parametrize("distance_m", [np.inf, 40.0])
def test_one_wave_lens_alone_is_round_about_every_feed(distance_m):
    lens, apart_deg = WaveLens(12.0, 4), np.array([0.0, 9, 35, 100, 170])
    cut = manifold(Geometry(LONE.spacing_m, (0.0,)), lens, apart_deg, UNIT_HZ, distance_m)[:, 1]
    for feed, axis_deg in enumerate(zip(LONE.feed_angles_deg, LONE.feed_tilts_deg, strict=True)):
        for turn_deg in (20.0, 90.0, 235.0):
            azimuth_deg, tilt_deg = angles_deg(around(*axis_deg, apart_deg, turn_deg))
            found = manifold(LONE, lens, azimuth_deg, UNIT_HZ, distance_m, tilt_deg)[:, 3 + feed]
            np.testing.assert_allclose(np.abs(found), np.abs(cut), atol=2e-5)


def test_the_far_field_conserves_power_wherever_the_feed_sits():
    """A lossless lens only turns the phase of each degree, so the mean power over the sphere is a
    sum over the degrees of the radial solution, which knows no order m and no tilt."""
    radius, index, degrees = 5.0, 1.5**0.5, np.arange(25)

    def bessel(x):
        return np.array([[f(degrees, x, d) for d in (0, 1)] for f in (spherical_jn, spherical_yn)])

    inside, (j, y) = bessel(index * radius)[0] * [[1], [index]], bessel(radius)
    shift = np.arctan2(j[1] * inside[0] - j[0] * inside[1], y[1] * inside[0] - y[0] * inside[1])
    j, y = bessel(1.02 * radius)
    standing = np.cos(shift) * j - np.sin(shift) * y
    expected = (2 * degrees + 1) @ (standing**2).sum(axis=0) / 4

    lens, grid = WaveLens(2 * radius, 1), SphereGrid(200, 40)
    voltages = np.concatenate(list(grid.voltages(LONE, lens, UNIT_HZ))) * lens.focus(UNIT_HZ)
    np.testing.assert_allclose(grid.shares @ np.abs(voltages) ** 2, expected, rtol=1e-4)


def test_a_near_source_out_of_the_plane_has_its_own_range_and_direction_at_each_lens():
    place, lit = 60 * towards(4.0, 5.0), [6, 13, 20]
    rays = place + np.outer([-2.2, 0, 3.3], [1, 0, 0])
    range_m = np.linalg.norm(rays, axis=1)
    alone = np.abs(tilted_vector(rays / range_m[:, None]))[range(3), lit]
    expected = alone * 60 / range_m * np.exp(-2j * np.pi * HYDROGEN_HZ * range_m / C)
    found = manifold(HEXAGON, APERTURE, np.array([4.0]), HYDROGEN_HZ, 60, 5.0)[0, lit]
    np.testing.assert_allclose(found / found[1] * abs(found[1]), expected / expected[1] * alone[1])


def test_a_survey_of_one_cut_corrects_the_wave_model_out_of_its_plane():
    random, hz, row = np.random.default_rng(1), 3e9, Geometry((0.32, 0.48), (-20, 0, 20))
    coupling = 0.05 * np.exp(2j * np.pi * random.random(6))
    drawn = random.normal(0, 0.02, 30), random.normal(0, 0.5, 9), coupling, random.normal(0, 40, 9)
    truth = WaveLens(0.3, errors=BuildingErrors(*map(tuple, drawn)))
    modes = model_modes(row, truth, highest_mode(reach_m(row, 0.3), hz), hz)
    true, model, found = (
        lens.voltages(row, AZIMUTH_DEG, hz, TILT_DEG)
        for lens in (truth, WaveLens(0.3), SurveyedLens((hz,), (modes,), diameter_m=0.3))
    )
    model = model * np.exp(1j * np.radians(drawn[3]))
    assert np.linalg.norm(found - true) < 0.25 * np.linalg.norm(model - true)
