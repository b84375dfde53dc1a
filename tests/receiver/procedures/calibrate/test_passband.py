"""`luneburg calibrate` on channels of unequal passbands."""

import json
from pathlib import Path

import tomlkit
from matplotlib.image import imread

from tests.receiver.procedures.calibrate.bench import station

PASSBAND = {"cutoff_error": 0.025, "echo_db": -28, "echo_samples": 4}
THREE = {"spacing_m": [150.0, 300.0], "feeds": 1}


def beam_of_a_wideband_wave_db(luneburg, *more):
    """What a beam that looks elsewhere leaves of noise from broadside, on s.toml's channels."""
    document = tomlkit.parse(Path("s.toml").read_text()).unwrap()
    wave = {"kind": "noise", "level_dbfs": 0, "bandwidth_hz": 160e3}
    document["source"][0] |= {"emitter": [wave], "noise_dbfs": -120}
    document["beam"] = [{"name": "main", "method": "cosine-wideband", "steer_deg": 60}]
    document["calibration"] = {"automatic": False}
    Path("sky.toml").write_text(tomlkit.dumps(document))
    result = luneburg("run", "sky.toml", "--duration", 0.05, "--json", *more).json
    return result["beams"][0]["power_dbfs"]


def test_unequal_passbands_are_corrected_by_default(luneburg):
    beam = [{"name": "光束"}]  # a warning of its missing glyphs would fail the plot
    station(
        passband=PASSBAND, errors=None, tables={"array": THREE, "calibration": {}, "beam": beam}
    )
    done = luneburg("calibrate", "s.toml", "--out", "c.json", "--plot", "p.png")
    assert "262,14" in done.out
    assert "correct the passband of channels 0-2" in done.out
    assert json.loads(Path("c.json").read_text())["version"] == 2
    assert imread("p.png")[..., :3].std() > 0.05
    assert beam_of_a_wideband_wave_db(luneburg) > -40
    assert beam_of_a_wideband_wave_db(luneburg, "--calibration", "c.json") < -60
    assert luneburg("calibrate", "s.toml", "--verify", "c.json", "--samples", 8192).code == 0


def test_unequal_passbands_are_corrected_group_by_group(luneburg):
    station(passband=PASSBAND, errors=None, noise_dbfs=-60, tables={"array": THREE})
    assert luneburg("calibrate", "s.toml", "--ways", 2, "--no-wait", "--out", "c.json").code == 0
    assert beam_of_a_wideband_wave_db(luneburg, "--calibration", "c.json") < -60
