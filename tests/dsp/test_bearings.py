import numpy as np
import pytest

from dsp.bearings import METHODS, find_directions, scan_grid_deg
from dsp.covariance import Covariance
from dsp.errors import InputError
from dsp.geometry import Geometry
from dsp.lens import ApertureLens
from tests.dsp.scenes import (
    APERTURE,
    HYDROGEN,
    HYDROGEN_HZ,
    aperture_voltage,
    bearing_bound_deg,
    covariance_of,
    gain_errors,
    noise,
    received,
    wave,
)

GRID_DEG = scan_grid_deg(HYDROGEN, APERTURE, HYDROGEN_HZ)


def sky_of(iq, **options):
    return find_directions(HYDROGEN, APERTURE, GRID_DEG, covariance_of(iq), HYDROGEN_HZ, **options)


def azimuths(sky, method):
    return sorted(bearing.azimuth_deg for bearing in sky.bearings[method])


def test_one_source_anywhere_is_found_at_the_bound_with_an_honest_uncertainty():
    rng = np.random.default_rng(1)
    ratios = {method: [] for method in METHODS}
    for azimuth_deg in np.linspace(-42, 42, 38):
        sky = sky_of(received(rng, [(azimuth_deg, 0)]))
        bound_deg = bearing_bound_deg(azimuth_deg, 0, 4096)
        for method in METHODS:
            (bearing,) = sky.bearings[method]
            ratios[method].append((bearing.azimuth_deg - azimuth_deg) / bound_deg)
            assert 0.85 < bearing.uncertainty_deg / bound_deg < 2
            assert bearing.snr_db == pytest.approx(0, abs=0.5)
            assert bearing.alternative_deg is None
            peak_deg = sky.azimuth_deg[sky.spectra_db[method].argmax()]
            assert peak_deg == pytest.approx(azimuth_deg, abs=0.1)
    for method in METHODS:
        # The next fringe is a hundred bounds away.
        assert np.abs(ratios[method]).max() < 4
        assert np.sqrt(np.mean(np.square(ratios[method]))) < 1.3


@pytest.mark.parametrize("first_deg", [-1.5, 0, 20.7, -41])
def test_music_separates_two_sources_3_degrees_apart(first_deg):
    sky = sky_of(received(np.random.default_rng(2), [(first_deg, 10), (first_deg + 3, 10)]))
    assert azimuths(sky, "music") == pytest.approx([first_deg, first_deg + 3], abs=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_weak_source_is_not_lost_among_the_fringes_of_a_strong_one(method):
    sky = sky_of(received(np.random.default_rng(3), [(0, 0), (12, 35), (-30, 5)]))
    assert azimuths(sky, method) == pytest.approx([-30, 0, 12], abs=0.05)
    assert [round(bearing.snr_db) for bearing in sky.bearings[method]] == [35, 5, 0]


def test_each_bearing_is_taken_at_its_own_frequency():
    rng, n = np.random.default_rng(4), np.arange(4096)
    iq = noise(rng, 45, 4096)
    for azimuth_deg, offset_hz in ((40, 380e3), (-35, -300e3)):
        tone = 30 * np.exp(2j * np.pi * offset_hz / 1e6 * n)
        iq += np.outer(wave(azimuth_deg, HYDROGEN_HZ + offset_hz), tone)
    sky = sky_of(iq.astype(np.complex64))
    # At the centre frequency they would be 0.008° and 0.013° off.
    assert azimuths(sky, "music") == pytest.approx([-35, 40], abs=0.0015)
    offsets_hz = sorted(bearing.frequency_hz - HYDROGEN_HZ for bearing in sky.bearings["music"])
    assert offsets_hz == pytest.approx([-300e3, 380e3], abs=1e3)


@pytest.mark.parametrize("told", [True, False])
def test_uncertainty_covers_errors_of_calibration(told):
    rng, scores = np.random.default_rng(5), []
    for azimuth_deg in np.linspace(-40, 40, 20):
        iq = received(rng, [(azimuth_deg, 15)], 1024, gain_errors(rng, 2, 0.3, 45))
        sky = sky_of(iq, methods=("music",), errors=(0.049,) * 45 if told else ())
        (bearing,) = sky.bearings["music"]
        scores.append((bearing.azimuth_deg - azimuth_deg) / bearing.uncertainty_deg)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.6


@pytest.mark.parametrize(
    ("sources", "phase_deg", "signals"), [([], 0, 0), ([(5, 20)], 120, 1), ([(65, 40)], 0, 1)]
)
def test_noise_an_uncalibrated_array_and_a_source_outside_give_no_bearing(
    sources, phase_deg, signals
):
    rng = np.random.default_rng(6)
    sky = sky_of(received(rng, sources, gains=gain_errors(rng, phase_deg, 0, 45)))
    assert sky.signals == signals
    assert not any(sky.bearings.values())


def test_fringes_that_cannot_be_told_apart_are_said_to_be():
    geometry, rng = Geometry((30, 30), (-6, 0, 6)), np.random.default_rng(7)
    covariance = covariance_of(received(rng, [(1, -5)], geometry=geometry))
    grid_deg = scan_grid_deg(geometry, APERTURE, HYDROGEN_HZ)
    sky = find_directions(geometry, APERTURE, grid_deg, covariance, HYDROGEN_HZ, errors=(0.05,) * 9)
    (bearing,) = sky.bearings["music"]
    assert abs(bearing.alternative_deg - bearing.azimuth_deg) == pytest.approx(0.403, abs=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_a_source_that_moves_is_one_bearing_that_covers_its_track(method):
    rng = np.random.default_rng(8)
    iq = received(rng, [(-20, 20)]) + 30 * wave(np.linspace(10, 14, 4096)).T * noise(rng, 4096)
    moving, still = sky_of(iq.astype(np.complex64), methods=(method,)).bearings[method]
    assert moving.azimuth_deg == pytest.approx(12, abs=0.4)
    assert moving.uncertainty_deg == pytest.approx(4 / np.sqrt(12), rel=0.3)
    assert (still.azimuth_deg, still.spread_deg) == (pytest.approx(-20, abs=0.01), 0)


@pytest.mark.parametrize("method", ["capon", "music"])
def test_a_strong_source_that_creeps_is_not_counted_twice(method):
    for first_deg in np.linspace(-40, 40, 12):
        track = 300 * wave(first_deg + np.linspace(0, 0.3, 20))
        exact = 4096 * (np.eye(45) + track.T @ track.conj() / len(track))
        covariance = Covariance(exact, HYDROGEN_HZ * exact, 4096)
        sky = find_directions(
            HYDROGEN, APERTURE, GRID_DEG, covariance, HYDROGEN_HZ, methods=(method,)
        )
        (bearing,) = sky.bearings[method]
        assert bearing.azimuth_deg == pytest.approx(first_deg + 0.15, abs=0.16)
        assert bearing.snr_db == pytest.approx(49.5, abs=3)


def test_close_sources_are_split_when_their_number_is_given():
    iq = received(np.random.default_rng(9), [(5, 20), (5.5, 20)])
    assert azimuths(sky_of(iq), "music") == pytest.approx([5.25], abs=0.03)
    assert azimuths(sky_of(iq, emitters=2), "music") == pytest.approx([5, 5.5], abs=0.02)


def test_scan_spans_what_the_feeds_cover():
    assert aperture_voltage(GRID_DEG[-1] - 42) ** 2 == pytest.approx(0.12, abs=0.03)
    with pytest.raises(InputError, match="too far apart"):
        scan_grid_deg(Geometry((1e4, 1e4), HYDROGEN.feed_angles_deg), ApertureLens(2), 10e9)
