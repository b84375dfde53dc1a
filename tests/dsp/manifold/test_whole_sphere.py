import numpy as np
import pytest

from dsp.geometry import Geometry
from dsp.manifold.lens import ApertureLens, FeedPattern, MeasuredLens
from dsp.manifold.prediction import BeamModel
from dsp.manifold.response import steering_delays_s
from dsp.manifold.whole_sphere import SpherePattern, feed_ground_share, gain_over_feed_db, overlap
from dsp.weights import Weights
from tests.dsp.refusals import refused
from tests.dsp.scenes import (
    APERTURE,
    HYDROGEN,
    HYDROGEN_HZ,
    C,
    noise,
    spread_evenly,
    tilted_vector,
    towards,
)

SMALL = Geometry((0.32, 0.48), (-12, 0, 12, 0), (0, 0, 0, 14))
ONE_FEED = Weights(np.zeros(45), np.eye(45)[22] + 0j)


def test_a_cardioid_has_its_closed_forms():
    offset_deg = np.linspace(-180, 180, 361)
    lens = MeasuredLens((FeedPattern(offset_deg, (1 + np.cos(np.radians(offset_deg))) / 2 + 0j),))
    found = SpherePattern(BeamModel(HYDROGEN, lens, 1e7, 30, 0), ONE_FEED).figures(30)
    assert found.directivity_dbi == pytest.approx(10 * np.log10(3), abs=0.002)
    assert found.sidelobe_db == pytest.approx(20 * np.log10(0.75), abs=0.001)
    assert found.efficiency == pytest.approx(1 - 0.75**3, abs=0.002)
    assert found.ground_share == pytest.approx(0.5 - 0.375 * np.sin(np.radians(30)), abs=1e-4)
    assert feed_ground_share(HYDROGEN, lens, 1e7, 30) == pytest.approx(0.3125, abs=1e-3)


@pytest.mark.parametrize("spacing_m", [(0.32, 0.48), (300.0, 471.0)])
def test_any_weights_against_a_plain_sum_over_the_sphere(spacing_m):
    """Lenses far apart have too many fringes, and are given by their envelope."""
    geometry, hz = Geometry(spacing_m, SMALL.feed_angles_deg, SMALL.feed_tilts_deg), 4e9
    weight = np.tile([0.3, 1, 0.3, 0.4], 3) + 0.2 * noise(np.random.default_rng(0), 12)
    weights = Weights(steering_delays_s(geometry, 3), weight)
    model = BeamModel(geometry, ApertureLens(0.3), hz, 15, 3, 4)
    found = SpherePattern(model, weights).figures(20)

    vectors = np.vstack([towards(3.0, 4.0), spread_evenly(60_000)])
    power = np.abs(tilted_vector(vectors, geometry, 0.3, hz) @ weights.at(hz)) ** 2
    outside = vectors @ vectors[0] < np.cos(np.radians(30))
    ground = vectors @ [0, np.cos(np.radians(20)), np.sin(np.radians(20))] < 0
    assert found.directivity_dbi == pytest.approx(10 * np.log10(power[0] / power.mean()), abs=0.06)
    assert 1 - found.efficiency == pytest.approx(power[outside].sum() / power.sum(), rel=0.05)
    assert found.ground_share == pytest.approx(power[ground].sum() / power.sum(), rel=0.03)
    assert 0 < found.sidelobe_db - 10 * np.log10(power[outside].max() / power[0]) < 0.6


def test_crowded_feeds_gain_no_more_than_the_aperture_and_cannot_be_efficient():
    hz, lens, gains_db = 5.8e9, ApertureLens(0.3), []
    for feeds in (1, 5, 41):
        geometry = Geometry((0.32, 0.48), tuple(np.linspace(-20, 20, feeds) * (feeds > 1)))
        model = BeamModel(geometry, lens, hz, 14, 0)
        gains_db.append(gain_over_feed_db(model, model.steering_vector().conj(), 0.3))
        shared = overlap(geometry, lens, hz, ())
    # A parabola on a pedestal of −10 dB uses 91.7% of its aperture.
    assert 1 / shared.feed_power == pytest.approx(0.917 * (np.pi * 0.3 * hz / C) ** 2, rel=0.02)
    assert gains_db == pytest.approx(10 * np.log10([3, 3 / 0.917, 3 / 0.917]), abs=0.08)
    assert shared.efficiency < 0.11


def test_the_overlap_of_five_feeds_has_the_known_eigenvalue():
    geometry = Geometry((2.2, 3.3), (-12, -6, 0, 6, 12))
    assert 1 / overlap(geometry, APERTURE, HYDROGEN_HZ, ()).efficiency == pytest.approx(
        1.66, abs=0.01
    )
    assert overlap(geometry, APERTURE, HYDROGEN_HZ, tuple(range(14))).efficiency == pytest.approx(1)


def test_too_many_lobes_are_refused_at_once():
    with refused("sphere_too_large"):
        SpherePattern(BeamModel(HYDROGEN, ApertureLens(2.0), 1e11, 1, 0), ONE_FEED)
