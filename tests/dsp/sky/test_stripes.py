"""Factors that are planted in drifts over a cloudy sky."""

import numpy as np
import pytest
from scipy import ndimage

from dsp.sky.stripes import Destriper, Track

WIDTH_DEG, CHANNELS, NOISE = 8.0, 6, 0.003
FAN_DEG = np.arange(-24, 25, 6)
DEC_DEG, RA_DEG = np.mgrid[-45:46, 0:360]


def smoothed(sky):
    return ndimage.gaussian_filter(sky, (0, WIDTH_DEG / 2.355, WIDTH_DEG / 2.355), mode="wrap")


def cloudy(seed):
    """Clouds of all sizes and a slanting plane, as (channel, declination, right ascension)."""
    rng = np.random.default_rng(seed)
    waves = np.hypot(np.fft.fftfreq(91)[:, None], np.fft.rfftfreq(360)).clip(0.01)
    clouds = np.fft.irfft2(np.fft.rfft2(rng.normal(size=(CHANNELS, 91, 360))) * waves**-1.4)
    plane = 8 * np.exp(-(((DEC_DEG - 60 * np.sin(np.radians(RA_DEG))) / 4) ** 2))
    return smoothed(0.05 * np.exp(0.7 * clouds / clouds.std()) * (1 + plane))


def match(sky, scans, seed=0):
    """Each scan is its beam's name, its declination, its range of hours and its planted factor."""
    rng, destriper = np.random.default_rng(seed), Destriper()
    for number, (beam, dec_deg, hours, planted) in enumerate(scans):
        ra_deg = np.arange(15 * hours[0], 15 * hours[1])
        values = rng.normal(planted * sky[:, dec_deg + 45, ra_deg].T, NOISE)
        weight, track = np.full(values.shape, NOISE**-2), Track(WIDTH_DEG, CHANNELS, WIDTH_DEG)
        track.add((ra_deg, np.full(len(ra_deg), dec_deg)), weight * values, weight)
        destriper.add(number, beam, track)
    factors, unmatched = destriper.finish()
    return np.array([factors[number] for number in range(len(scans))]), unmatched


def fan(planted, hours=(0, 24), dec_deg=FAN_DEG):
    return [(f"b{dec}", dec, hours, each) for dec, each in zip(dec_deg, planted, strict=True)]


@pytest.mark.parametrize("seed", [1, 2])
def test_stripes_are_taken_out_and_a_sky_without_them_is_left_alone(seed):
    sky, planted = cloudy(seed), np.where(FAN_DEG == -6, 0.8, 1)
    factors, unmatched = match(sky, fan(planted))
    assert (np.ptp(np.log(factors * planted)) < 0.03, unmatched) == (True, [])
    # Where all beams differ, what is left changes smoothly from one to the next.
    logs = np.random.default_rng(seed).normal(0, 0.15, 9)
    left = logs + np.log(match(sky, fan(np.exp(logs)))[0])
    assert np.std(np.diff(left, 2)) < np.std(np.diff(logs, 2)) / 4
    assert match(sky, fan(np.ones(9)))[0] == pytest.approx(1)


@pytest.mark.parametrize("along_deg", [2, 15, 1000])
def test_a_cloud_along_the_drift_is_not_taken_for_a_stripe(along_deg):
    sky = np.zeros((CHANNELS, 91, 360))
    sky[:2] = 0.05
    sky[1:] += np.exp(-((DEC_DEG / 2) ** 2) - ((RA_DEG - 90) / along_deg) ** 2)
    assert match(smoothed(sky), fan(np.ones(9), (3, 9)))[0] == pytest.approx(1)


def test_runs_over_the_same_sky_are_compared_and_a_beam_otherwise_keeps_its_factor():
    scans = [("a", 0, (0, 4), 1), ("a", 0, (2, 6), 0.7), ("a", 0, (9, 12), 0.7)]
    scans += [("b", 0, (5, 7), 1.3), ("c", 0, (15, 18), 1)]
    factors, unmatched = match(cloudy(3), scans)
    assert factors[0] / factors == pytest.approx([each[3] for each in scans], rel=0.01)
    assert (unmatched, np.prod(factors)) == (["c"], pytest.approx(1))


@pytest.mark.parametrize(
    ("hours", "dec_deg"), [((0, 1), (0, 6, 12, 18)), ((0, 24), (0, 12, 24, 36)), ((0, 24), (0, 6))]
)
def test_beams_that_share_too_little_are_named_and_left_alone(hours, dec_deg):
    scans = fan([1, 0.7, 1, 1][: len(dec_deg)], hours, dec_deg)
    factors, unmatched = match(cloudy(4), scans)
    assert (factors, len(unmatched)) == (pytest.approx(1), len(dec_deg))
    assert match(np.zeros((CHANNELS, 91, 360)), scans)[1] == []


def test_beams_that_see_nearly_the_same_strip_are_compared_directly():
    planted = np.array([1, 0.75, 1.1])
    factors, unmatched = match(cloudy(5), fan(planted, (0, 8), (0, 1, 2)))
    assert (np.std(np.log(factors * planted)) < 0.03, unmatched) == (True, [])
