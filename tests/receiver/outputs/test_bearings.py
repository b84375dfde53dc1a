import csv
from pathlib import Path

import numpy as np
import pytest

from hardware.source import Block
from receiver.outputs.directions import Directions
from receiver.station.setup import load_setup
from tests.dsp.scenes import bearing_bound_deg, received, wave
from tests.receiver.lens_stations import hydrogen, write_calibration, write_capture
from tests.stations import scene


def rows(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("method", "samples"), [("Bartlett", 4096), ("capon", 3000), ("music", 4096)]
)
def test_replay_gives_the_bearing_and_the_spectrum(luneburg, method, samples):
    capture = write_capture(received(np.random.default_rng(1), [(-27.3, 0)], samples))
    result = luneburg(
        "replay", capture, "--station", hydrogen(), "--bearings", method, "--json"
    ).json
    (bearing,) = result["bearings"]
    bound_deg = bearing_bound_deg(-27.3, 0, samples)
    assert bearing["azimuth_deg"] == pytest.approx(-27.3, abs=3 * bound_deg)
    assert bearing["uncertainty_deg"] == pytest.approx(bound_deg, rel=0.2)
    assert bearing["samples"] == pytest.approx(samples, rel=0.03)
    spectrum = result["azimuth_spectrum"]
    assert spectrum["azimuth_deg"][np.argmax(spectrum["level_db"])] == -27.3


def test_run_separates_two_emitters_in_each_interval_once_calibrated(luneburg):
    errors = np.random.default_rng(2).uniform(-1, 1, (3, 45)) * [[20], [180], [2]]
    planted = dict(zip(("delay_samples", "phase_deg", "gain_db"), errors.tolist(), strict=True))
    emitters = [{"kind": "noise", "azimuth_deg": at, "level_dbfs": -40} for at in (30, 33)]
    station = hydrogen(source=scene(*emitters, noise_dbfs=-50, errors=planted))
    command = "run", station, "--bearings", "music", "--duration", 0.02
    uncalibrated = luneburg(*command)
    assert "fit no direction" in uncalibrated.out
    assert "±" not in uncalibrated.out

    command += "--calibration", write_calibration(*errors), "--integrate", 0.01, "--out", "o"
    outcome = luneburg(*command, "--no-iq")
    assert outcome.out.count("±") == 2
    found = sorted((row["start_s"], float(row["azimuth_deg"])) for row in rows("o/bearings.csv"))
    assert [start for start, _ in found] == ["0", "0", "0.01", "0.01"]
    assert [at for _, at in found] == pytest.approx([30, 33, 30, 33], abs=0.02)
    for spectrum in rows("o/azimuth-spectra.csv"):
        assert min(float(spectrum["30"]), float(spectrum["33"])) > float(spectrum["31.5"]) + 20
    assert Path("o/bearings.png").read_bytes().startswith(b"\x89PNG")

    before = Path("o/bearings.csv").read_text()
    for path in Path("o").glob("main.*"):
        path.unlink()
    assert luneburg(*command).code == 2
    assert Path("o/bearings.csv").read_text() == before


def test_emitters_limits_the_list_to_the_strongest(luneburg):
    capture = write_capture(received(np.random.default_rng(3), [(-20, 5), (10, 20), (25, 10)]))
    options = "--station", hydrogen(), "--bearings", "music", "--emitters", 2, "--json"
    bearings = luneburg("replay", capture, *options).json["bearings"]
    assert [round(bearing["azimuth_deg"], 1) for bearing in bearings] == [10, 25]


def test_noise_and_silence_give_no_bearing(luneburg):
    options = "--bearings", "capon", "--duration", 0.01
    assert "no signal" in luneburg("run", hydrogen(source=scene(noise_dbfs=-30)), *options).out
    assert "no bearings" in luneburg("run", hydrogen(), *options).out


@pytest.mark.parametrize(
    ("options", "tables", "cause"),
    [
        (["esprit"], {}, "bartlett, capon, music"),
        (["music", "--emitters", 13], {}, "at most 12"),
        (["music", "--integrate", 1e-5], {}, "--integrate 0.00026"),
        (["music"], {"array": {"spacing_m": [5e3, 5e3], "feeds": 15}}, "too far apart"),
    ],
)
def test_refusals(luneburg, options, tables, cause):
    outcome = luneburg("run", hydrogen(**tables), "--duration", 0.01, "--bearings", *options)
    assert outcome.code == 2
    assert cause in outcome.err


def test_power_against_azimuth_is_that_of_the_source(tmp_path):
    setup = load_setup(hydrogen(path=tmp_path / "s.toml"))
    directions = Directions(setup, setup.tuning)
    block = Block(0, received(np.random.default_rng(4), [(17, 20)]), setup.tuning)
    sky = directions.sky(directions.estimator.measure([block]), "bartlett")
    power = 10 ** (sky.spectra_db["bartlett"] / 10) / np.sum(np.abs(wave(17)) ** 2)
    assert directions.azimuth_deg[power.argmax()] == 17
    assert power.max() == pytest.approx(100, rel=0.05)
