import json

import numpy as np
import pytest

from dsp.geometry import Geometry
from dsp.manifold.lens import ApertureLens, FeedPattern, IdealLens, MeasuredLens
from dsp.manifold.response import feed_width_deg, manifold
from tests.dsp.refusals import refused
from tests.dsp.scenes import APERTURE, HYDROGEN, HYDROGEN_HZ, aperture_voltage, steering_vector

PAIR = Geometry((2.2, 3.3), (-3.0, 3.0))
OFFSETS_DEG = np.arange(-180, 180.1, 0.5)


def pattern(gain=1.0):
    return FeedPattern(OFFSETS_DEG, gain * aperture_voltage(OFFSETS_DEG) + 0j)


@pytest.mark.parametrize("taper_db", [0, 10, 25])
def test_aperture_equals_its_formula_on_both_sides_of_the_series(taper_db):
    azimuth_deg = np.concatenate([np.geomspace(1e-9, 1, 200) - 3, np.linspace(-90, 90, 721)])
    expected = aperture_voltage(azimuth_deg[:, None] - [-3, 3], taper_db=taper_db)
    voltages = ApertureLens(2.0, taper_db).voltages(PAIR, azimuth_deg, HYDROGEN_HZ)
    np.testing.assert_allclose(voltages, np.tile(expected, 3), atol=1e-10)


def test_uniform_aperture_has_the_width_of_the_airy_pattern():
    width_deg = feed_width_deg(HYDROGEN, ApertureLens(20.0, 0), HYDROGEN_HZ)
    assert width_deg == pytest.approx(np.degrees(1.029 * 0.211061 / 20), rel=2e-3)


def test_manifold_reaches_the_far_lenses_later():
    azimuth_deg = np.array([-20.0, 0.0, 7.3])
    waves = manifold(HYDROGEN, APERTURE, azimuth_deg, HYDROGEN_HZ)
    np.testing.assert_allclose(waves, steering_vector(azimuth_deg), atol=1e-9)


def test_ideal_lens_lights_the_nearest_feed_alone():
    assert IdealLens().voltages(PAIR, np.array([0.1]), 1e6).tolist() == [[0, 1] * 3]


@pytest.mark.parametrize("gains", [[1], [1, 2j], [1, 2, 3, 4, 5, 6j]])
def test_measured_patterns_go_to_their_feeds(gains):
    azimuth_deg = np.linspace(-80, 80, 333)
    voltages = MeasuredLens(tuple(map(pattern, gains))).voltages(PAIR, azimuth_deg, 1.0)
    expected = aperture_voltage(azimuth_deg[:, None] - [-3, 3] * np.ones((3, 1, 1)))
    np.testing.assert_allclose(voltages, np.hstack(expected) * np.resize(gains, 6), atol=1e-4)


def test_measured_offset_is_azimuth_less_the_feeds_and_zero_beyond_the_table():
    ramp = FeedPattern(np.linspace(-10, 10, 5), np.linspace(-10, 10, 5) + 0j)
    voltages = MeasuredLens((ramp,)).voltages(PAIR, np.array([1.0, 8.0]), 1.0)
    np.testing.assert_allclose(voltages[:, :2], [[4, -2], [0, 5]], atol=1e-12)


def test_table_for_another_array_is_refused():
    with refused("lens_table_mismatch", "2 .* 15 "):
        MeasuredLens((pattern(), pattern())).voltages(HYDROGEN, np.zeros(1), 1.0)


def test_stored_table_comes_back_exactly():
    lens = MeasuredLens((pattern(np.exp(0.3j)), pattern(np.pi)))
    back = MeasuredLens.from_dict(json.loads(json.dumps(lens.to_dict())))
    azimuth_deg = np.linspace(-90, 90, 77)
    assert np.array_equal(back.voltages(PAIR, azimuth_deg, 1), lens.voltages(PAIR, azimuth_deg, 1))


VERSION_1 = {"offset_deg": [-2, -1, 1, 2], "real": [0, 1, 3, 4], "imag": [1, 1, 1, 1]}


def test_version_1_reads():
    lens = MeasuredLens.from_dict({"version": 1, "patterns": [VERSION_1]})
    assert lens.voltages(PAIR, np.array([3.0]), 1)[0, 1] == pytest.approx(2 + 1j)


@pytest.mark.parametrize(
    ("data", "code"),
    [
        ({"version": 2}, "newer_version"),
        ({}, "damaged_lens_table"),
        ([], "damaged_lens_table"),
        ({"version": "1"}, "damaged_lens_table"),
        ({"version": 1, "patterns": []}, "damaged_lens_table"),
        ({"version": 1, "patterns": [VERSION_1 | {"real": [1]}]}, "damaged_lens_table"),
        ({"version": 1, "patterns": [VERSION_1 | {"real": [1, 2, None, 4]}]}, "damaged_lens_table"),
        (
            {"version": 1, "patterns": [VERSION_1 | {"offset_deg": [1, 1, 2, 3]}]},
            "damaged_lens_table",
        ),
    ],
)
def test_bad_stored_table_is_refused(data, code):
    with refused(code):
        MeasuredLens.from_dict(data)
