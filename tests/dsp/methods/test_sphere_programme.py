from dataclasses import replace

import numpy as np
import pytest

from dsp.geometry import Geometry
from dsp.manifold.lens import ApertureLens
from dsp.methods.design import design
from dsp.methods.design_request import DesignRequest
from dsp.methods.draft import draft
from tests.dsp.refusals import refused
from tests.dsp.scenes import HEXAGON, spread_evenly, tilted_vector, towards

HZ, LENS = 4e9, ApertureLens(0.3)
# A small lens keeps the grids short.
SMALL = Geometry(
    (0.32, 0.48),
    *(
        tuple(2.2 * angle for angle in each)
        for each in (HEXAGON.feed_angles_deg, HEXAGON.feed_tilts_deg)
    ),
)
ASKED = DesignRequest(HZ, 1e6, 21, smooth=False, sphere=True)
SPHERE = spread_evenly(12_000)
WAVES = tilted_vector(SPHERE, SMALL, 0.3, HZ)


def at(weights, azimuth_deg, tilt_deg, geometry=SMALL):
    return tilted_vector(towards(azimuth_deg, tilt_deg), geometry, 0.3, HZ) @ weights.at(HZ)


def sidelobes(weights, asked, waves=WAVES):
    """The highest in dB, and their share of the power."""
    power = np.abs(waves @ weights.at(HZ)) ** 2
    cosine = SPHERE @ towards(asked.steer_deg, asked.tilt_deg)
    outside = cosine < np.cos(np.radians(2 * asked.hpbw_deg))
    return 10 * np.log10(power[outside].max()), power[outside].sum() / power.sum()


@pytest.mark.parametrize("method", [design, draft])
@pytest.mark.parametrize("smooth", [False, True])
def test_a_tilted_beam_peaks_on_its_axis_and_beats_a_design_in_its_cut(method, smooth):
    asked = replace(ASKED, steer_deg=2, tilt_deg=-4, smooth=smooth)
    weights, tilt_deg = method(SMALL, LENS, asked), np.linspace(-14, 6, 201)
    assert abs(at(weights, 2.0, -4.0)) == pytest.approx(1)
    assert tilt_deg[np.abs(at(weights, 2.0, tilt_deg)).argmax()] == pytest.approx(-4, abs=1.2)
    level_db, share = sidelobes(weights, asked)
    in_cut_db, in_cut_share = sidelobes(method(SMALL, LENS, replace(asked, sphere=False)), asked)
    assert level_db < min(-33, in_cut_db - 4)
    assert share < min(0.005, in_cut_share)


def test_the_width_and_the_limit_on_the_snr_are_kept():
    weights = design(SMALL, LENS, replace(ASKED, max_snr_loss_db=1))
    wave = tilted_vector(towards(0.0, 0.0), SMALL, 0.3, HZ)
    assert 20 * np.log10(np.linalg.norm(weights.weight) * np.linalg.norm(wave)) < 1.001
    parts = tilted_vector(towards([-10.5, 10.5], 0.0), SMALL, 0.3, HZ) * weights.at(HZ)
    envelope = np.abs(parts.reshape(2, 3, -1).sum(axis=2)).sum(axis=1)
    assert envelope == pytest.approx(0.5**0.5, abs=0.026)


def test_a_null_out_of_the_plane_and_a_dead_feed():
    asked = replace(ASKED, nulls_deg=(20.0,), null_tilts_deg=(-35.0,), dead=(0,))
    weights = design(SMALL, LENS, asked)
    assert abs(at(weights, 20.0, -35.0)) < 1.1e-4 < abs(at(weights, 20.0, 35.0))
    assert weights.weight[0] == 0


def test_lenses_far_apart_are_each_held_down():
    far = replace(SMALL, spacing_m=(300.0, 471.0))
    waves = tilted_vector(SPHERE, far, 0.3, HZ)
    assert sidelobes(design(far, LENS, ASKED), ASKED, waves)[0] < -34


def test_a_beam_beyond_the_feeds_is_refused_with_a_tilt_that_works():
    with refused("design_impossible", "‹tilt_deg› = "):
        design(SMALL, LENS, replace(ASKED, tilt_deg=45, max_snr_loss_db=1))
