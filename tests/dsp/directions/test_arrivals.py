"""Tilts, distances and echoes, on waves from the tests' own geometry."""

from functools import cache

import numpy as np
import pytest

from dsp.directions.bearings import find_directions, locate
from dsp.directions.covariance import Covariance
from dsp.directions.scan import AzimuthScan
from dsp.geometry import Geometry
from dsp.manifold.lens import ApertureLens
from tests.dsp.scenes import gain_errors, noise, point_source

HZ = 5.8e9
ROW = Geometry((0.32, 0.48), (-20, -10, 0, 10, 20))
HEXAGON = Geometry((0.32, 0.48), (-5, 5, -10, 0, 10, -5, 5), (-8.7, -8.7, 0, 0, 0, 8.7, 8.7))


@cache
def scan(geometry):
    return AzimuthScan(geometry, ApertureLens(0.3), HZ)


def find(rng, geometry, *waves, samples=1000, **options):
    """Each wave is the voltages of one signal, over noise of power 1."""
    iq = noise(rng, geometry.channels, samples)
    iq += sum(np.outer(wave, noise(rng, samples)) for wave in waves)
    return find_directions(scan(geometry), Covariance.of(iq, HZ), (HZ, HZ), "music", **options)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_feeds_in_two_dimensions_give_a_tilt_with_an_honest_uncertainty():
    rng, scores = np.random.default_rng(1), []
    for azimuth_deg, tilt_deg in rng.uniform(-9, 9, (12, 2)):
        wave = 3 * point_source(HEXAGON, azimuth_deg, tilt_deg)
        (found,) = find(rng, HEXAGON, wave).bearings
        scores.append((found.azimuth_deg - azimuth_deg) / found.uncertainty_deg)
        scores.append((found.tilt_deg - tilt_deg) / found.tilt_uncertainty_deg)
        assert (found.distance_m, found.alternatives_deg) == (None, ())
        assert found.snr_db == pytest.approx(9.5, abs=0.6)
    assert 0.6 < rms(scores) < 1.4


def test_two_sources_at_one_azimuth_are_told_apart_by_their_tilts():
    waves = 10 * point_source(HEXAGON, 3, 6), 3 * point_source(HEXAGON, 3, -6)
    found = find(np.random.default_rng(2), HEXAGON, *waves).bearings
    assert [each.tilt_deg for each in found] == pytest.approx([6, -6], abs=0.2)
    assert [each.echo_db for each in found] == [None, None]


def test_a_raised_source_that_few_channels_cannot_place_is_withheld():
    geometry = Geometry((0.32, 0.48), (-12, 0, 12))
    wave, known = 100 * point_source(geometry, 7.82, 12), np.ones(9)
    found = find(np.random.default_rng(3), geometry, wave, dead=(0, 2, 6, 8), noise=known)
    assert all(abs(each.azimuth_deg - 7.82) < 0.2 for each in found.bearings)
    assert len(found.bearings) + found.unfitted == 1


def test_a_source_above_the_view_of_a_hexagon_is_withheld():
    found = find(np.random.default_rng(3), HEXAGON, 300 * point_source(HEXAGON, 4, 30))
    assert (found.bearings, found.outside + found.unfitted) == ((), 1)


@pytest.mark.parametrize("dead", [(), (0, 2, 6, 8)])
def test_a_raised_source_gives_a_row_no_false_azimuth(dead):
    geometry, rng = Geometry((0.32, 0.48), (-12, 0, 12)), np.random.default_rng(4)
    for azimuth_deg, tilt_deg in [(7.82, 12), (-3, -7), (10, 17), (0.5, 4)]:
        wave = 10 * point_source(geometry, azimuth_deg, tilt_deg)
        estimate = find(rng, geometry, wave, samples=16384, dead=dead)
        if dead and tilt_deg >= 12 and estimate.unfitted:  # in the nulls of most of five channels
            assert not estimate.bearings
            continue
        (found,) = estimate.bearings
        errors_deg = np.abs(np.array([found.azimuth_deg, *found.alternatives_deg]) - azimuth_deg)
        assert errors_deg.min() < min(max(4 * found.uncertainty_deg, 0.05), 0.2)
        assert found.tilt_deg is None
        if not dead and abs(tilt_deg) > 5:
            assert found.off_plane_deg == pytest.approx(abs(tilt_deg), abs=0.5)


@pytest.mark.parametrize(
    ("geometry", "tilt_deg", "distance_m"),
    [(ROW, 0, 3), (ROW, 0, 8), (ROW, 0, 60), (ROW, 6, 5), (HEXAGON, -4, 4)],
)
def test_a_near_source_has_its_distance(geometry, tilt_deg, distance_m):
    wave = 10 * point_source(geometry, 7, tilt_deg, distance_m)
    (found,) = find(np.random.default_rng(5), geometry, wave).bearings
    assert found.azimuth_deg == pytest.approx(7, abs=4 * found.uncertainty_deg)
    assert found.distance_m == pytest.approx(distance_m, abs=4 * found.distance_uncertainty_m)
    assert found.distance_uncertainty_m < 0.05 * distance_m


@pytest.mark.parametrize("emitters", [None, 2])
def test_an_echo_a_beam_width_away_at_minus_10_db_is_fitted_with_its_signal(emitters):
    rng, scores = np.random.default_rng(6), []
    for first_deg in np.linspace(-17, 6, 8):
        echo = 10**-0.5 * np.exp(2j * np.pi * rng.uniform()) * point_source(ROW, first_deg + 11)
        wave = 10 * (point_source(ROW, first_deg) + echo) * gain_errors(rng, 0.8, 0.12, 15)
        direct, echoed = find(rng, ROW, wave, emitters=emitters, errors=(0.02,) * 15).bearings
        scores.append((direct.azimuth_deg - first_deg) / direct.uncertainty_deg)
        scores.append((echoed.azimuth_deg - first_deg - 11) / echoed.uncertainty_deg)
        assert (direct.echo_db, echoed.echo_db) == (None, pytest.approx(-10, abs=0.6))
        assert echoed.echo_of_deg == direct.azimuth_deg
    assert 0.5 < rms(scores) < 1.5


def test_an_echo_is_found_beside_another_signal_and_of_a_near_source():
    rng = np.random.default_rng(7)
    echoed = 10 * point_source(ROW, 7) + 5j * point_source(ROW, -12)
    found = find(rng, ROW, echoed, 7 * point_source(ROW, 19)).bearings
    assert [each.azimuth_deg for each in found] == pytest.approx([7, 19, -12], abs=0.05)
    assert [each.echo_db is None for each in found] == [True, True, False]
    near = 30 * point_source(ROW, 7, 0, 5) - 12 * point_source(ROW, -12, 0, 7)
    found = find(rng, ROW, near).bearings
    assert [each.distance_m for each in found] == pytest.approx([5, 7], rel=0.03)


@pytest.mark.parametrize("phase_deg", [3, 10, 120])
@pytest.mark.slow
def test_errors_that_the_receiver_is_not_told_of_are_no_echo_and_no_distance(phase_deg):
    rng = np.random.default_rng(8)
    for azimuth_deg in np.linspace(-18, 18, 6):
        gains = gain_errors(rng, phase_deg, min(phase_deg / 7, 2), 15)
        found = find(rng, ROW, 30 * point_source(ROW, azimuth_deg) * gains).bearings
        assert len(found) == (phase_deg < 90)
        assert all(each.distance_m is each.off_plane_deg is None for each in found)


@pytest.mark.parametrize("geometry", [ROW, HEXAGON])
def test_one_snapshot_with_known_noise_gives_a_bearing(geometry):
    rng, scores = np.random.default_rng(9), []
    for azimuth_deg in np.linspace(-9, 9, 14):
        snapshot = 2 * (noise(rng, geometry.channels) + 18 * point_source(geometry, azimuth_deg))
        found = locate(scan(geometry), snapshot[:, None], np.full(len(snapshot), 4.0), HZ)
        scores.append((found.azimuth_deg - azimuth_deg) / found.uncertainty_deg)
        assert found.snr_db == pytest.approx(25, abs=1)
    assert 0.5 < rms(scores) < 1.4
    assert (
        locate(scan(geometry), 30 * noise(rng, len(snapshot), 1), np.ones(len(snapshot)), HZ)
        is None
    )


@pytest.mark.parametrize("sources_deg", [[], [7]])
def test_sky_noise_that_the_feeds_of_each_lens_share_is_no_signal(sources_deg):
    rng, geometry = np.random.default_rng(10), Geometry((0.32, 0.48), (-12, -6, 0, 6, 12))
    lens_of = np.arange(15) // 5
    sky = [
        point_source(geometry, at) * (lens_of == n) for at in range(-24, 25, 6) for n in range(3)
    ]
    waves = (10 * point_source(geometry, at) for at in sources_deg)
    found = find(rng, geometry, *sky, *waves, samples=4000).bearings
    assert [each.azimuth_deg for each in found] == pytest.approx(sources_deg, abs=0.05)
