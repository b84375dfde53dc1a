from typing import get_args

import erfa
import numpy as np
import pytest

from dsp.sky.coordinates import FixedTarget, Sun
from dsp.sky.targets import TARGETS, TargetName, parse_target
from hardware.simulator.celestial import direction
from hardware.simulator.scene import Emitter
from hardware.site import Site
from receiver.station.beam import Beam
from tests.dsp.refusals import refused
from tests.skies import SITE

# Their catalogued Galactic positions, as in the remnant's name G111.7−2.1.
GALACTIC_DEG = {
    "Cas A": (111.73, -2.13),
    "cyg_a": (76.19, 5.76),
    "Crab": (184.56, -5.78),
    "Virgo A": (283.78, 74.49),
    "CenA": (309.52, 19.42),
    "ori-a": (209.01, -19.38),
    "SGR A": (359.94, -0.05),
}


@pytest.mark.parametrize("name", GALACTIC_DEG)
def test_a_named_source_lies_where_the_catalogues_have_it(name):
    target = parse_target(name, "target")
    found = erfa.icrs2g(*np.radians([target.ra_deg, target.dec_deg]))
    assert np.degrees(found) == pytest.approx(GALACTIC_DEG[name], abs=0.02)


def test_other_ways_to_write_a_target():
    assert tuple(TARGETS) == get_args(TargetName)
    assert parse_target(" Sun ", "target") == Sun()
    assert parse_target("10.5, −3", "target") == FixedTarget(10.5, -3)
    with refused("bad_option", "cas-a"):
        parse_target("Cas B", "target")


def test_a_beam_and_an_emitter_take_a_name_however_it_is_spelt():
    beam, site = Beam(target="Cygnus A"), Site(**SITE)
    assert (beam.target, str(beam.tracked)) == ("cyg-a", "Cyg A")
    right = direction(site, Emitter(kind="noise", target="CygA"), np.array([1.6e9]))[1, 0]
    assert beam.azimuth_at(site, 16 * 10**17) == pytest.approx(
        np.degrees(np.arcsin(right)), abs=0.01
    )
