"""`distance_m` on a beam, judged by waves from the tests' own geometry."""

from pathlib import Path

import numpy as np
import pytest

from receiver.beams.weights import beam_weights
from receiver.station.file import preset_text
from receiver.station.setup import load_setup
from tests.dsp.refusals import refused
from tests.dsp.scenes import point_source


def gain(method, source_m, **keys):
    beam = {"method": method, "hpbw_deg": 14, "steer_deg": 7, "main_lobe": "fringes"} | keys
    setup = load_setup("bench").with_tables(beam=[beam])
    weights = beam_weights(setup, setup.station.beam[0], setup.tuning)
    return np.abs(weights.at(5.8e9) @ point_source(setup.geometry, 7, 0, source_m))


@pytest.mark.slow
@pytest.mark.parametrize(("method", "share"), [("designed", 0.01), ("adaptive", 0.01)])
def test_a_focused_beam_has_its_whole_gain_for_a_near_source(method, share):
    assert gain(method, 4, distance_m=4) == pytest.approx(gain(method, 1e7), rel=share)
    assert gain(method, 4) < 0.7 * gain(method, 1e7)


def test_a_cosine_beam_is_focused_by_its_delays():
    far = gain("cosine-wideband", 1e7)
    assert (
        abs(gain("cosine-wideband", 10, distance_m=10) - far)
        < abs(gain("cosine-wideband", 10) - far) / 2
    )


def test_a_focus_within_the_array_is_refused():
    with refused("too_near"):
        gain("adaptive", 4, distance_m=0.5)


def test_pattern_judges_a_focused_beam_at_its_distance(luneburg):
    text = preset_text("signals").replace("# distance_m = 6 ", "distance_m = 6 ")
    Path("s.toml").write_text(text)
    (beam,) = luneburg("pattern", "s.toml", "--no-compare", "--json").json["beams"]
    # For far sources this beam has sidelobes of −29 dB.
    assert beam["sidelobe_across_band_db"] < -40
