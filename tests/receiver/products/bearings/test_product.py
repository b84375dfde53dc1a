import csv
import re
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from hardware.source import Block, Mark, StreamInfo, Tuning
from receiver.products.bearings.finder import DirectionFinder
from receiver.products.bearings.product import Bearings
from receiver.products.options import ProductOptions
from receiver.station.setup import load_setup
from tests.dsp.scenes import bearing_bound_deg, noise, received, steering_vector
from tests.dsp.sweeps import ARRAYS
from tests.receiver.lens_stations import hydrogen, write_calibration, write_capture
from tests.stations import scene, write_station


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


def test_a_lens_whose_radio_started_long_after_the_others_is_aligned(luneburg):
    late, iq = 20_000, received(np.random.default_rng(7), [(12, 10)], 28_000)
    iq[30:] = np.roll(iq[30:], late, axis=1)
    calibration = write_calibration(np.repeat([0, 0, late], 15), np.zeros(45), np.zeros(45))
    options = "--station", hydrogen(), "--calibration", calibration, "--bearings", "music"
    (bearing,) = luneburg("replay", write_capture(iq), *options, "--json").json["bearings"]
    assert bearing["azimuth_deg"] == pytest.approx(12, abs=0.005)
    assert bearing["snr_db"] == pytest.approx(10, abs=0.3)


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
    finder = DirectionFinder(setup, setup.tuning)
    block = Block(0, received(np.random.default_rng(4), [(17, 20)]), setup.tuning)
    found = finder.find(finder.estimator.measure([block]), "bartlett")
    power = 10 ** (found.spectra_db["bartlett"] / 10) / np.sum(np.abs(steering_vector(17)) ** 2)
    assert found.azimuth_deg[power.argmax()] == 17
    assert power.max() == pytest.approx(100, rel=0.05)


def test_a_source_outside_the_field_of_view_is_said_to_be(luneburg):
    station = write_station(
        "s.toml",
        array={"spacing_m": [0.32, 0.48], "feeds": 5, "span_deg": [-20, 20]},
        lens={"model": "aperture", "diameter_m": 0.3},
        tuning={"center_hz": 5.8e9, "sample_rate_hz": 50e3},
        source=scene({"azimuth_deg": 72, "level_dbfs": -10}, noise_dbfs=-75),
    )
    command = "run", station, "--duration", 0.1, "--bearings", "music"
    assert "1 signal is outside the field of view" in luneburg(*command).out
    result = luneburg(*command, "--json").json
    assert (result["bearings"], result["azimuth_spectrum"]["outside"]) == ([], 1)


def test_a_grating_lobe_is_named_as_a_tie_and_is_not_the_headline(luneburg):
    array = ARRAYS["three antennas 0.94 λ apart"]
    rng = np.random.default_rng(5)
    iq = noise(rng, 3, 4000) + 10 * np.outer(array.vector(7, 3.55e9), noise(rng, 4000))
    np.save("wave.npy", iq.astype(np.complex64))
    Path("s.toml").write_text("[array]\nspacing_m = [0.07935, 0.07935]\nfeeds = 1\n")
    options = "--sample-rate", 5e6, "--center", 3.55e9, "--bearings", "music", "--out", "o"
    printed = luneburg("replay", "wave.npy", "--station", "s.toml", *options).out
    assert re.search(r"\+(7\.0|6\.9)\d+° ± 0\.0\d+°, a tie with -70\.[45]\d°", printed)
    (row,) = rows("o/bearings.csv")
    assert list(row)[4:10] == [
        *("azimuth_deg", "uncertainty_deg", "snr_db"),
        *("frequency_hz", "alternative_deg", "spread_deg"),
    ]
    assert (row["tie"], row["alternatives_deg"]) == ("1", row["alternative_deg"])


def test_a_source_on_the_border_of_two_ideal_feeds_has_a_real_uncertainty(luneburg):
    station = write_station(
        "s.toml",
        array={"spacing_m": [150.0, 300.0], "feeds": 7, "span_deg": [26, 38]},
        source=scene({"azimuth_deg": 33, "level_dbfs": -10}, noise_dbfs=-90),
    )
    result = luneburg("run", station, "--duration", 0.1, "--bearings", "music", "--json").json
    (bearing,) = result["bearings"]
    assert 1e-3 < bearing["uncertainty_deg"] < 0.01
    assert bearing["azimuth_deg"] == pytest.approx(33, abs=bearing["uncertainty_deg"])


@pytest.fixture
def three_channels():
    setup = load_setup("published").with_tables(array={"spacing_m": [150.0, 300.0], "feeds": 1})
    product = Bearings(
        ProductOptions(bearings="music"), setup, StreamInfo(3, setup.tuning, samples=4096)
    )
    iq = noise(np.random.default_rng(6), 3, 4096).astype(np.complex64)
    return product, Block(0, iq, setup.tuning), SimpleNamespace(setup=setup)


def test_an_error_in_the_worker_is_raised(three_channels, monkeypatch):
    product, block, plan = three_channels
    monkeypatch.setattr(DirectionFinder, "holds_offsets", lambda *arguments: 1 / 0)
    product.feeds(block, plan)
    with pytest.raises(ZeroDivisionError):
        product.close()


def test_flagged_samples_are_left_out(three_channels):
    product, block, plan = three_channels
    product.feeds(block, plan)
    product.feeds(replace(block, start=4096, marks=Mark.INVALID), plan)
    product.close()
    assert product.summary()["azimuth_spectrum"]["samples"] == pytest.approx(4096, rel=0.03)
    assert "0 to 0.04096 s, from samples at 0 to 0.02048 s" in product.lines()[0]


def test_a_retune_beyond_what_can_be_scanned_is_reported_and_does_not_end_the_run(three_channels):
    product, block, plan = three_channels
    product.feeds(replace(block, tuning=Tuning(1e12, 200e3)), plan)
    assert [notice.code for notice in product.notices] == ["no_bearings"]
    product.feeds(replace(block, start=4096), plan)
    product.close()
    assert product.notices == []
    assert product.summary()["azimuth_spectrum"]["signals"] == 0
