import numpy as np
import pytest

from calibration.beacon import Beacon, illuminated_channels
from dsp.geometry import Geometry
from dsp.manifold.lens import IdealLens
from hardware.source import Tuning

GEOMETRY = Geometry((30.0, 60.0), (-30.0, 0.0, 30.0))
TUNING = Tuning(2.99792458e6, 2.99792458e5)  # 100 m a turn, 1 km a sample


@pytest.mark.parametrize("distance_m", [None, 1e12])
def test_a_far_beacon_at_a_positive_azimuth_reaches_the_first_lens_first(distance_m):
    expected = Beacon(30, distance_m).expected(GEOMETRY, IdealLens(), TUNING)
    assert illuminated_channels(expected) == [2, 5, 8]
    assert expected[[2, 5, 8], 0] == pytest.approx([-0.015, 0, 0.03])
    assert expected[[2, 5, 8], 1] == pytest.approx([54, 0, -108], abs=1e-6)


def test_a_near_beacon_is_seen_by_each_lens_from_its_own_place():
    expected = Beacon(0, 40).expected(GEOMETRY, IdealLens(), TUNING)
    assert illuminated_channels(expected) == [4, 0, 8]
    assert expected[0] == pytest.approx([0.01, -36, 20 * np.log10(40 / 50)])
