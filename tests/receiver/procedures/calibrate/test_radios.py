"""`luneburg calibrate` on a stand-in radio, through the real SoapySDR library."""

from pathlib import Path

import numpy as np
import pytest

from tests.calibration.signals import noise
from tests.receiver.procedures.calibrate.bench import assert_right
from tests.standins import fixtures
from tests.standins.soapy import write_table
from tests.stations import write_station

soapy_args = fixtures.soapy_args


@pytest.mark.parametrize("way", [(), ("--ways", 2, "--no-wait")])
def test_the_command_switches_the_radio_s_noise_source(luneburg, soapy_args, way):
    rng = np.random.default_rng(8)
    source = 0.1 * noise(rng, 1 << 15)
    lit = np.array([source, 0.5j * np.roll(source, 300), -np.roll(source, -2)])
    tables = {
        "table": write_table(Path("sky.iq"), np.zeros((3, 1000), complex)),
        "noise_table": write_table(Path("noise.iq"), lit + 0.002 * noise(rng, *lit.shape)),
    }
    radio = {"kind": "soapy", "args": soapy_args("a", channels=3, **tables), "channels": [0, 1, 2]}
    write_station(
        "s.toml",
        array={"spacing_m": [150.0, 300.0], "feeds": 1},
        source=[radio | {"noise_switch": {"setting": "noise", "settle_s": 0}}],
    )
    done = luneburg("calibrate", "s.toml", "--samples", 8192, "--out", "c.json", *way)
    assert done.code == 0, done.err
    assert_right("c.json", np.array([[0, 0, 0], [300, 90, -6.02], [-2, 180, 0]]))
