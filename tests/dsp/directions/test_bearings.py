from dataclasses import replace

import numpy as np
import pytest

from dsp.directions.bearings import METHODS, Bearing, find_directions
from dsp.directions.covariance import Covariance
from dsp.directions.scan import AzimuthScan
from dsp.geometry import Geometry
from dsp.manifold.lens import ApertureLens
from tests.dsp.refusals import refused
from tests.dsp.scenes import (
    APERTURE,
    HYDROGEN,
    HYDROGEN_HZ,
    RATE_HZ,
    C,
    aperture_voltage,
    bearing_bound_deg,
    covariance_of,
    gain_errors,
    noise,
    received,
    steering_vector,
)
from tests.dsp.sweeps import ARRAYS, Array, Tally, feeds, verdict

SCAN = AzimuthScan(HYDROGEN, APERTURE, HYDROGEN_HZ)
BAND_HZ = HYDROGEN_HZ - RATE_HZ / 2, HYDROGEN_HZ + RATE_HZ / 2
THREE = ARRAYS["three antennas 0.94 λ apart"]


def find(iq, method="music", **options):
    return find_directions(SCAN, covariance_of(iq), BAND_HZ, method, **options)


def find_on(array, covariance, method="music", **options):
    scan = AzimuthScan(array.geometry, array.lens, array.band_hz[1])
    return find_directions(scan, covariance, array.band_hz, method, **options)


def azimuths(found):
    return sorted(bearing.azimuth_deg for bearing in found.bearings)


@pytest.mark.slow
def test_one_source_anywhere_is_found_at_the_bound_with_an_honest_uncertainty():
    rng = np.random.default_rng(1)
    ratios = {method: [] for method in METHODS}
    for azimuth_deg in np.linspace(-42, 42, 19):
        covariance = covariance_of(received(rng, [(azimuth_deg, 0)]))
        bound_deg = bearing_bound_deg(azimuth_deg, 0, 4096)
        for method in METHODS:
            found = find_directions(SCAN, covariance, BAND_HZ, method)
            (bearing,) = found.bearings
            ratios[method].append((bearing.azimuth_deg - azimuth_deg) / bound_deg)
            assert 0.85 < bearing.uncertainty_deg / bound_deg < 1.5
            assert bearing.snr_db == pytest.approx(0, abs=0.5)
            assert bearing.alternative_deg is None
            peak_deg = found.azimuth_deg[found.spectra_db[method].argmax()]
            assert peak_deg == pytest.approx(azimuth_deg, abs=0.1)
    for method in METHODS:
        # The next fringe is a hundred bounds away.
        assert np.abs(ratios[method]).max() < 4
        assert np.sqrt(np.mean(np.square(ratios[method]))) < 1.3


@pytest.mark.parametrize("first_deg", [-1.5, 0, 20.7, -41])
def test_music_separates_two_sources_3_degrees_apart(first_deg):
    found = find(received(np.random.default_rng(2), [(first_deg, 10), (first_deg + 3, 10)]))
    assert azimuths(found) == pytest.approx([first_deg, first_deg + 3], abs=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_weak_source_is_not_lost_among_the_fringes_of_a_strong_one(method):
    found = find(received(np.random.default_rng(3), [(0, 0), (12, 35), (-30, 5)]), method)
    assert azimuths(found) == pytest.approx([-30, 0, 12], abs=0.05)
    assert [round(bearing.snr_db) for bearing in found.bearings] == [35, 5, 0]


def test_each_bearing_is_taken_at_its_own_frequency():
    rng, n = np.random.default_rng(4), np.arange(4096)
    iq = noise(rng, 45, 4096)
    for azimuth_deg, offset_hz in ((40, 380e3), (-35, -300e3)):
        tone = 30 * np.exp(2j * np.pi * offset_hz / 1e6 * n)
        iq += np.outer(steering_vector(azimuth_deg, HYDROGEN_HZ + offset_hz), tone)
    found = find(iq.astype(np.complex64))
    # At the centre frequency they would be 0.008° and 0.013° off.
    assert azimuths(found) == pytest.approx([-35, 40], abs=0.0015)
    offsets_hz = sorted(bearing.frequency_hz - HYDROGEN_HZ for bearing in found.bearings)
    assert offsets_hz == pytest.approx([-300e3, 380e3], abs=1e3)


@pytest.mark.parametrize("told", [True, False])
def test_uncertainty_covers_errors_of_calibration(told):
    rng, scores = np.random.default_rng(5), []
    for azimuth_deg in np.linspace(-40, 40, 20):
        iq = received(rng, [(azimuth_deg, 15)], 1024, gain_errors(rng, 2, 0.3, 45))
        found = find(iq, errors=(0.049,) * 45 if told else ())
        (bearing,) = found.bearings
        scores.append((bearing.azimuth_deg - azimuth_deg) / bearing.uncertainty_deg)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.6


@pytest.mark.parametrize(
    ("sources", "phase_deg", "cause"),
    [
        ([], 0, None),
        ([(5, 20)], 120, "1 signal fits no direction"),
        ([(65, 40)], 0, "1 signal is outside the field of view (-48° to +48°)"),
    ],
)
def test_noise_an_uncalibrated_array_and_a_source_outside_give_no_bearing(
    sources, phase_deg, cause
):
    rng = np.random.default_rng(6)
    found = find(received(rng, sources, gains=gain_errors(rng, phase_deg, 0, 45)))
    assert found.signals == len(sources)
    assert not found.bearings
    assert found.withheld == cause


def test_fringes_that_cannot_be_told_apart_are_said_to_be():
    geometry, rng = Geometry((30, 30), (-6, 0, 6)), np.random.default_rng(7)
    covariance = covariance_of(received(rng, [(1, -5)], geometry=geometry))
    scan = AzimuthScan(geometry, APERTURE, HYDROGEN_HZ)
    found = find_directions(scan, covariance, BAND_HZ, "music", errors=(0.05,) * 9)
    (bearing,) = found.bearings
    apart_deg = np.abs(np.array(bearing.alternatives_deg) - bearing.azimuth_deg)
    assert apart_deg.min() == pytest.approx(0.403, abs=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_a_source_that_moves_is_one_bearing_that_covers_its_track(method):
    rng = np.random.default_rng(8)
    iq = received(rng, [(-20, 20)]) + 30 * steering_vector(np.linspace(10, 14, 4096)).T * noise(
        rng, 4096
    )
    moving, still = find(iq.astype(np.complex64), method).bearings
    assert moving.azimuth_deg == pytest.approx(12, abs=0.4)
    assert moving.uncertainty_deg == pytest.approx(4 / np.sqrt(12), rel=0.3)
    assert (still.azimuth_deg, still.spread_deg) == (pytest.approx(-20, abs=0.01), 0)


@pytest.mark.parametrize("method", ["capon", "music"])
def test_a_strong_source_that_creeps_is_not_counted_twice(method):
    for first_deg in np.linspace(-40, 40, 12):
        track = 300 * steering_vector(first_deg + np.linspace(0, 0.3, 20))
        exact = 4096 * (np.eye(45) + track.T @ track.conj() / len(track))
        covariance = Covariance(exact, HYDROGEN_HZ * exact, 4096)
        found = find_directions(SCAN, covariance, BAND_HZ, method)
        (bearing,) = found.bearings
        assert bearing.azimuth_deg == pytest.approx(first_deg + 0.15, abs=0.16)
        assert bearing.snr_db == pytest.approx(49.5, abs=3)


def test_close_sources_are_split_when_their_number_is_given():
    iq = received(np.random.default_rng(9), [(5, 20), (5.5, 20)])
    assert azimuths(find(iq)) == pytest.approx([5.25], abs=0.03)
    assert azimuths(find(iq, emitters=2)) == pytest.approx([5, 5.5], abs=0.02)


def test_scan_spans_what_the_feeds_cover():
    assert aperture_voltage(SCAN.view_deg[1] - 42) ** 2 == pytest.approx(0.12, abs=0.03)
    with refused("too_many_fringes"):
        AzimuthScan(Geometry((1e4, 1e4), HYDROGEN.feed_angles_deg), ApertureLens(2), 10e9)


@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.slow
def test_no_source_anywhere_gets_a_false_bearing_and_those_in_view_get_theirs(name):
    array, rng, tally = ARRAYS[name], np.random.default_rng(10), Tally()
    if len(array.feeds_deg) > 15:
        array = replace(array, feeds_deg=feeds(9, -90, 90))
    scan = AzimuthScan(array.geometry, array.lens, array.band_hz[1])
    for trial, azimuth_deg in enumerate([-90, 90, *array.feeds_deg[:2], *rng.uniform(-90, 90, 20)]):
        frequency_hz = np.interp(rng.uniform(0.1, 0.9), [0, 1], array.band_hz)
        source = azimuth_deg, (0, 20, 40, 65)[trial % 4], frequency_hz
        covariance = array.covariance(rng, [source], 512)
        found = find_directions(scan, covariance, array.band_hz, METHODS[trial % 3])
        among_feeds = array.feeds_deg[0] <= azimuth_deg <= array.feeds_deg[-1]
        tally.judge(found, azimuth_deg, among_feeds or array.diameter_m is None)
        assert all(1e-6 < bearing.uncertainty_deg < 10 for bearing in found.bearings)
    assert tally["false"] == tally["missed"] == 0


@pytest.mark.parametrize("method", METHODS)
def test_a_source_in_view_keeps_its_bearing_beside_a_strong_one_outside(method):
    array = ARRAYS["bench"]
    sources = [(72, 60, 5.8003e9), (-8, 10, 5.7998e9)]
    found = find_on(array, array.covariance(np.random.default_rng(11), sources, 1024), method)
    assert azimuths(found) == pytest.approx([-8], abs=0.05)
    assert (found.outside, found.unfitted) == (1, 0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("azimuth_deg", [7, -25, 50])
def test_grating_lobes_are_a_tie_with_the_nearest_to_broadside_first(azimuth_deg, method):
    covariance = THREE.covariance(np.random.default_rng(12), [(azimuth_deg, 20, 3.55e9)], 1024)
    sines = np.sin(np.radians(azimuth_deg)) + np.arange(-2, 3) * C / 3.55e9 / 0.07935
    lobes_deg = sorted(np.degrees(np.arcsin(sines[np.abs(sines) < 1])), key=abs)
    (bearing,) = find_on(THREE, covariance, method).bearings
    assert bearing.tie
    assert [bearing.azimuth_deg, *bearing.alternatives_deg] == pytest.approx(lobes_deg, abs=0.2)
    assert bearing.alternative_deg == bearing.alternatives_deg[0]


def test_every_one_of_many_grating_lobes_is_named():
    array = replace(THREE, spacing_m=(0.5, 0.5))
    covariance = array.covariance(np.random.default_rng(13), [(61, 20, 3.55e9)], 1024)
    found = find_on(array, covariance)
    assert (verdict(found, 61), len(found.bearings[0].alternatives_deg)) == ("named", 11)
    assert found.bearings[0].describe().endswith("or 8 more")


def test_the_grating_lobe_of_one_source_is_not_taken_for_another():
    array = Array((0.3, 0.3), (-30.0, 30.0), None, 3.55e9, 5e6)
    sources = [(-40, 40, 3.551e9), (20, 5, 3.549e9)]
    strong, weak = find_on(
        array, array.covariance(np.random.default_rng(14), sources, 1024)
    ).bearings
    for bearing, azimuth_deg in ((strong, -40), (weak, 20)):
        lobes_deg = np.array([bearing.azimuth_deg, *bearing.alternatives_deg])
        assert np.abs(lobes_deg - azimuth_deg).min() < 0.1
        assert (np.sign(lobes_deg) == np.sign(azimuth_deg)).all()


@pytest.mark.parametrize("method", METHODS)
def test_sources_octaves_apart_each_get_their_bearing(method):
    array = replace(ARRAYS["filter-bank"], feeds_deg=feeds(9, -80, 80))
    sources = [(-37, 30, 300e3), (12, 33, 1e6), (55, 25, 3e6)]
    found = find_on(array, array.covariance(np.random.default_rng(15), sources, 1024), method)
    assert azimuths(found) == pytest.approx([-37, 12, 55], abs=0.1)


@pytest.mark.parametrize("azimuth_deg", [32.999, 33, 33.001, 90])
def test_uncertainty_means_something_where_the_manifold_has_no_slope(azimuth_deg):
    array = ARRAYS["ideal feeds to one side"]
    covariance = array.covariance(np.random.default_rng(16), [(azimuth_deg, 80, 1e6)], 1024)
    found = find_on(array, covariance)
    assert verdict(found, azimuth_deg) == "right"
    assert 1e-3 < found.bearings[0].uncertainty_deg < (1 if azimuth_deg == 90 else 0.02)


@pytest.mark.parametrize(
    ("bearing", "text"),
    [
        (Bearing(33.00004, 0.0042, 0, 1e6, None), "+33.0000° ± 0.0042°"),
        (Bearing(7, 0.21, 0, 1e6, -70.4, 0, True, (-70.4,)), "+7.00° ± 0.21°, a tie with -70.40°"),
        (Bearing(-7, 12, 0, 1e6, 50, 0, False, (50,)), "-7.0° ± 12.0°, or possibly +50.0°"),
    ],
)
def test_a_bearing_is_written_to_the_digits_of_its_uncertainty(bearing, text):
    assert bearing.describe() == text
