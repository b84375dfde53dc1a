"""`luneburg calibrate --beacon`."""

from pathlib import Path

import numpy as np
import pytest

from calibration.file import load_calibration
from hardware.simulator.source import Simulator
from hardware.source import Mark, Tuning
from tests.receiver.procedures.calibrate.bench import ERRORS, assert_right, station


def test_a_beacon_calibrates_the_feeds_that_it_lights(luneburg):
    Path("t.csv").write_text("channel,delay_ns,gain_db\n5,100,-2\n")
    truth = station({"kind": "noise", "azimuth_deg": 30}, noise_source=None)
    done = luneburg("calibrate", "s.toml", "--beacon", 30, "--out", "c.json")
    assert "Not measured: channels 0-1, 3-4, 6-7" in done.out
    assert_right("c.json", truth, [2, 5, 8])
    # The beacon has come through the fixed paths, so they must not count a second time.
    luneburg("calibrate", "s.toml", "--beacon", 30, "--out", "d.json", "--fixed-path", "t.csv")
    tuning = Tuning(1e6, 200e3)
    plain, with_path = (load_calibration(Path(n)).corrections(tuning) for n in ("c.json", "d.json"))
    assert np.array(with_path) == pytest.approx(np.array(plain), abs=1e-5)
    assert luneburg("calibrate", "s.toml", "--beacon", -30).code == 1


def test_what_a_beacon_shows_beyond_the_noise_outlasts_the_radios(luneburg, monkeypatch):
    render = Simulator.read

    def with_a_longer_cable(simulator):
        block = render(simulator)
        if Mark.CALIBRATING not in block.marks:
            block.samples[5] *= 0.5j
        return block

    monkeypatch.setattr(Simulator, "read", with_a_longer_cable)
    truth = station({"kind": "noise", "azimuth_deg": 30})
    assert luneburg("calibrate", "s.toml", "--beacon", 30, "--out", "c.json").code == 0
    assert_right("c.json", truth, [2, 5, 8])
    assert luneburg("calibrate", "s.toml", "--beacon", 30, "--verify", "c.json").code == 0
    truth = station(errors=ERRORS | {"phase_deg": 70})
    assert luneburg("calibrate", "s.toml", "--extend", "c.json", "--overwrite").code == 0
    _, factor = load_calibration(Path("c.json")).corrections(Tuning(1e6, 200e3))
    left = factor * 10 ** (truth[:, 2] / 20) * np.exp(1j * np.radians(truth[:, 1]))
    assert left[[5, 8]] / left[2] == pytest.approx([1 / 0.5j, 1], rel=0.01)


def test_a_beacon_is_walked_across_real_lenses(luneburg):
    tables = {
        "array": {"spacing_m": [2.2, 3.3], "feeds": 3, "span_deg": [-6, 6]},
        "lens": {"model": "aperture", "diameter_m": 2},
        "tuning": {"center_hz": 1420e6, "sample_rate_hz": 1e6},
    }
    for azimuth_deg, where in ((-3, ["--out"]), (3, ["--overwrite", "--extend"])):
        truth = station(
            {"kind": "noise", "azimuth_deg": azimuth_deg, "level_dbfs": -10},
            tables=tables,
            noise_source=None,
        )
        done = luneburg("calibrate", "s.toml", "--beacon", azimuth_deg, *where, "c.json")
        assert (done.code, done.err) == (0, "")
    assert_right("c.json", truth)
