import csv
import json
from pathlib import Path

import numpy as np
import pytest

from dsp.manifold.figures import highest_sidelobe_db
from hardware.simulator.errors import planted_passbands
from hardware.simulator.scene import Scene
from receiver.beams.weights import beam_weights
from receiver.procedures.pattern.sweep import sweep
from receiver.station.setup import load_setup
from tests.dsp.scenes import HYDROGEN_HZ, aperture_voltage, steering_vector
from tests.receiver.lens_stations import DESIGNED, hydrogen, write_calibration, write_capture
from tests.stations import scene, write_station


def table(path):
    with Path(path).open() as file:
        rows = list(csv.DictReader(file))
    return {key: [row[key] for row in rows] for key in rows[0]}


def at(columns, azimuth_deg, key):
    return float(columns[key][columns["azimuth_deg"].index(str(azimuth_deg))])


def only_beam(luneburg, *arguments):
    (beam,) = luneburg("pattern", *arguments, "--no-compare", "--json").json["beams"]
    return beam


def test_published_gives_the_papers_curves_and_delays(luneburg):
    beam = only_beam(luneburg, "published", "--out", "o")
    assert beam["width_deg"] == pytest.approx(10.40, abs=0.03)
    assert beam["highest_sidelobe_db"] < -80
    assert beam["noise_cost_db"] == pytest.approx(20.1, abs=0.05)
    assert beam["sidelobe_between_feeds_db"] == pytest.approx(-37.8, abs=0.05)
    response, delays = table("o/main.response.csv"), table("o/main.delays.csv")
    assert len(response["azimuth_deg"]) == 91
    for azimuth_deg, level_db, factor_db in ((4, -1.215, -1.797), (12, -33.633, -14.999)):
        assert at(response, azimuth_deg, "measured_db") == pytest.approx(level_db, abs=0.02)
        assert at(response, azimuth_deg, "ideal_db") == pytest.approx(level_db, abs=1e-3)
        assert at(response, azimuth_deg, "array_factor_db") == pytest.approx(factor_db, abs=1e-3)
    taus_ns = [at(delays, 4, f"tau_a{lens}_ns") for lens in (1, 2, 3)]
    assert taus_ns == pytest.approx([104.707, 187.478, 235.346], abs=1e-3)
    assert at(delays, 90, "w_ns") == 500
    bare, simulation = table("o/main.bare.csv"), table("o/main.simulation.csv")
    assert [at(bare, 90, key) for key in ("even", "uneven")] == pytest.approx([1 / 3, 1 / 3])
    assert at(bare, 30, "uneven") == pytest.approx(abs(1 + 1j - 1j) / 3)
    for key in ("300000_hz", "1000000_hz", "3000000_hz"):
        assert at(simulation, 4, key) == pytest.approx(10 ** (-1.215 / 20), abs=1e-3)
    for subject in ("response", "delays", "weights", "bare", "simulation"):
        assert Path(f"o/main.{subject}.png").read_bytes().startswith(b"\x89PNG")


def test_each_beam_of_the_filter_bank_is_measured_at_its_own_frequency(luneburg):
    beams = luneburg("pattern", "filter-bank", "--no-compare", "--json").json["beams"]
    assert [beam["frequency_hz"] for beam in beams] == [3e5, 1e6, 3e6]
    for beam in beams:
        assert beam["highest_sidelobe_db"] < -75
        assert beam["departure_from_theory"] < 1e-4


def test_hydrogen_line_as_shipped(luneburg):
    outcome = luneburg("pattern", "hydrogen-line", "--no-compare", "--json")
    designed, cosine = outcome.json["beams"]
    assert designed["highest_sidelobe_db"] <= -53
    assert designed["sidelobe_across_band_db"] <= -53
    assert designed["sidelobe_with_errors_db"] <= -48
    assert designed["width_deg"] == pytest.approx(10, abs=0.3)
    assert designed["noise_cost_db"] <= 6
    assert designed["lens_shares"][1] > 0.98
    assert cosine["highest_sidelobe_db"] == pytest.approx(2.2, abs=0.06)
    assert "Beam cosine" in outcome.err
    assert "+2.2 dB" in outcome.err
    assert "Beam main" not in outcome.err


def test_steered_to_15_degrees_and_with_fringes(luneburg):
    station = hydrogen(
        DESIGNED | {"steer_deg": 15, "max_snr_loss_db": 6},
        DESIGNED | {"name": "b", "main_lobe": "Fringes", "max_snr_loss_db": 1},
    )
    steered, fringes = luneburg("pattern", station, "--no-compare", "--json").json["beams"]
    assert steered["highest_sidelobe_db"] <= -53
    assert steered["width_deg"] == pytest.approx(10, abs=0.3)
    assert steered["noise_cost_db"] <= 6
    assert fringes["highest_sidelobe_db"] <= -57
    assert fringes["noise_cost_db"] <= 1.0001
    assert fringes["envelope_width_deg"] == pytest.approx(10, abs=0.3)


def test_wave_solution_as_the_lens(luneburg, shared):
    file = str(shared / "lens" / "full-wave-2m-1420MHz.csv")
    lens = {"model": "measured", "diameter_m": 2.0, "file": file}
    beam = only_beam(luneburg, hydrogen(DESIGNED | {"max_snr_loss_db": 6}, lens=lens))
    assert beam["highest_sidelobe_db"] <= -60
    assert beam["width_deg"] == pytest.approx(10, abs=0.3)


def test_a_table_of_the_aperture_model_gives_that_models_pattern(luneburg):
    offset_deg = np.arange(-140, 140.1, 0.5)
    rows = np.column_stack([offset_deg, aperture_voltage(offset_deg), 0 * offset_deg])
    np.savetxt("lens.csv", rows, header="offset_deg real imag")
    lens = {"model": "measured", "diameter_m": 2.0, "file": "lens.csv"}
    beam = only_beam(luneburg, hydrogen({"method": "cosine"}, lens=lens))
    assert beam["highest_sidelobe_db"] == pytest.approx(2.2, abs=0.06)


def test_errors_on_every_channel_through_the_kernel(luneburg):
    rng, azimuth_deg, levels_db = np.random.default_rng(1), np.linspace(-90, 90, 901), []
    for _ in range(21):
        errors = {"phase_deg": rng.normal(0, 1, 45), "gain_db": rng.normal(0, 0.15, 45)}
        source = scene(errors={key: values.tolist() for key, values in errors.items()})
        setup = load_setup(hydrogen(DESIGNED | {"max_snr_loss_db": 6}, source=source))
        weights = beam_weights(setup, setup.station.beam[0], setup.tuning)
        curve = sweep(setup, weights, azimuth_deg, HYDROGEN_HZ)
        levels_db.append(highest_sidelobe_db(azimuth_deg, curve, 10))
    gains = 10 ** (errors["gain_db"] / 20) * np.exp(1j * np.radians(errors["phase_deg"]))
    expected = (steering_vector(azimuth_deg) * gains) @ weights.at(HYDROGEN_HZ)
    np.testing.assert_allclose(curve, expected, atol=1e-5)
    assert np.median(levels_db) <= -48
    predicted_db = only_beam(luneburg, "station.toml")["sidelobe_with_errors_db"]
    assert np.median(levels_db) == pytest.approx(predicted_db, abs=0.7)


def test_calibration_restores_the_pattern_and_its_dead_feed_is_designed_round(luneburg):
    errors = np.random.default_rng(2).uniform(-1, 1, (3, 45)) * [[20], [180], [3]]
    planted = dict(zip(("delay_samples", "phase_deg", "gain_db"), errors.tolist(), strict=True))
    beam = DESIGNED | {"frequency_hz": HYDROGEN_HZ + 2e5, "bandwidth_hz": 1e5}
    station = hydrogen(beam, source=scene(errors=planted | {"dead": [22]}))
    assert only_beam(luneburg, station)["highest_sidelobe_db"] > -35
    calibration = write_calibration(*errors, dead=(22,), uncalibrated=(29,))
    for source in (scene(errors=planted | {"dead": [22]}), None):
        figures = only_beam(luneburg, hydrogen(beam, source=source), "--calibration", calibration)
        assert figures["highest_sidelobe_db"] <= -53
        assert figures["sidelobe_with_calibration_db"] <= -53
        assert figures["lens_shares"][1] < 0.02


def test_bench_compares_the_methods_and_never_overwrites(luneburg):
    result = luneburg("pattern", "bench", "--out", "o", "--json").json
    (comparison,) = result["comparisons"]
    rows = {row["method"]: row for row in comparison["methods"]}
    smooth = rows["designed, smooth"]
    assert smooth["width_deg"] == pytest.approx(14, abs=0.3)
    assert smooth["highest_sidelobe_db"] < min(-40, rows["cosine"]["highest_sidelobe_db"] - 30)
    assert rows["adaptive, in noise"]["noise_cost_db"] == pytest.approx(0, abs=1e-6)
    assert rows["designed, fringes"]["noise_cost_db"] < smooth["noise_cost_db"] - 3
    assert table("o/main.methods.csv")["method"] == list(rows)
    for kind in ("smooth", "fringes"):
        points = [point for point in comparison["tradeoff"] if point["main_lobe"] == kind]
        assert len(points) == 5
        assert points[-1]["highest_sidelobe_db"] < points[0]["highest_sidelobe_db"] - 1
    assert sorted(result["files"]) == sorted(map(str, Path("o").iterdir()))

    Path("o/main.tradeoff.csv").write_text("mine")
    Path("o/main.response.png").unlink()
    refused = luneburg("pattern", "bench", "--out", "o")
    assert (refused.code, "--overwrite" in refused.err) == (2, True)
    assert Path("o/main.tradeoff.csv").read_text() == "mine"
    assert not Path("o/main.response.png").exists()


def test_a_method_that_cannot_form_the_beam_says_why_beside_the_others(luneburg):
    array = {"spacing_m": [2.2, 3.3], "feeds": 1}
    outcome = luneburg(
        "pattern", hydrogen({"name": "光束", "hpbw_deg": 2}, array=array), "--out", "o"
    )
    assert outcome.code == 0, outcome.err
    assert "designed, smooth: this array cannot form" in outcome.out
    assert "noise cost" in outcome.out
    assert Path("o/光束.tradeoff.png").exists()


def test_a_beam_that_cannot_be_met_names_its_line_and_what_can(luneburg):
    station = write_station("s.toml", beam=[DESIGNED | {"max_snr_loss_db": 3}])
    outcome = luneburg("pattern", station, "--out", "o")
    assert outcome.code == 2
    refusal = outcome.notice("design_impossible")
    assert (refusal.key, "s.toml, line" in refusal) == ("beam[1]", True)
    assert "max_snr_loss_db = 4." in refusal
    assert not Path("o").exists()


def test_overlapping_lenses_are_refused(luneburg):
    outcome = luneburg("pattern", hydrogen(lens={"model": "aperture", "diameter_m": 2.5}))
    assert (outcome.code, outcome.notice("bad_value").key) == (2, "array.spacing_m")


def test_fixed_paths_that_the_calibration_lacks_are_told(luneburg):
    station = hydrogen(calibration={"fixed_paths": "cables.csv"})
    command = ("pattern", station, "--no-compare", "--calibration")
    plain = write_calibration(*np.zeros((3, 45)))
    assert "cannot be compared" in luneburg(*command, plain).err
    Path("cables.csv").write_text("channel,delay_ns\n3,10\n")
    assert "fixed paths are not applied" in luneburg(*command, plain).err
    capture = write_capture(np.ones((45, 500)))
    replayed = luneburg("replay", capture, "--station", station, "--calibration", plain)
    assert (replayed.code, "fixed paths are not applied" in replayed.err) == (0, True)


BENCH = {
    "array": {"spacing_m": [0.32, 0.48], "feeds": 5, "span_deg": [-20, 20]},
    "lens": {"model": "aperture", "diameter_m": 0.3},
    "tuning": {"center_hz": 5.8e9, "sample_rate_hz": 1e6},
    "beam": [{"method": "cosine", "hpbw_deg": 14}],
}
FRINGES = DESIGNED | {"hpbw_deg": 14, "main_lobe": "fringes"}


def test_a_lobe_stronger_than_the_beam_is_told_and_each_figure_has_its_range(luneburg):
    station = write_station("s.toml", **BENCH)
    beam = only_beam(luneburg, station)
    assert beam["highest_sidelobe_db"] == pytest.approx(-10.5, abs=0.05)
    assert beam["highest_lobe_db"] + beam["gain_db"] == pytest.approx(1.35, abs=0.01)
    assert beam["highest_lobe_deg"] == pytest.approx(-12, abs=0.1)
    assert beam["sidelobe_edges_deg"] == [-28, 28]
    text = luneburg("pattern", station, "--no-compare").out
    assert "in the plane     -10.5 dB outside -28° to +28°" in text.splitlines()[1]
    assert "+1.2 dB at -12.05°, outside -2.8° to +3.55°: stronger than the beam" in text


def test_no_output_replaces_an_input(luneburg):
    station = write_station("main.weights.csv", **BENCH)
    before = station.read_text()
    outcome = luneburg("pattern", station, "--no-compare", "--out", ".", "--overwrite")
    assert (outcome.code, "is an input" in outcome.err) == (2, True)
    assert station.read_text() == before


def test_the_waves_pass_the_simulators_own_lenses(luneburg):
    tables = BENCH | {"beam": [FRINGES], "source": scene(array={"diameter_m": 0.3})}
    outcome = luneburg("pattern", write_station("s.toml", **tables), "--no-compare", "--json")
    (mismatched,) = outcome.json["beams"]
    assert "simulated_array" in outcome.codes
    tables["lens"] = {"model": "wave", "diameter_m": 0.3}
    matched = only_beam(luneburg, write_station("s.toml", **tables))
    assert matched["departure_from_theory"] < 1e-4
    assert matched["highest_sidelobe_db"] < -44
    for key in ("highest_sidelobe_db", "sidelobe_across_band_db"):
        assert mismatched[key] > matched[key] + 5


def test_a_lens_too_large_for_the_wave_model_is_refused(luneburg):
    tuning = {"center_hz": 3e10, "sample_rate_hz": 1e6}
    station = hydrogen({}, lens={"model": "wave", "diameter_m": 2}, tuning=tuning)
    outcome = luneburg("pattern", station, "--out", "o")
    assert (outcome.code, "200.1 " in outcome.notice("lens_size_unsolvable")) == (2, True)
    assert not Path("o").exists()


def test_equalisers_undo_the_passbands_and_long_offsets_do_no_harm(luneburg):
    beam = FRINGES | {"frequency_hz": 5.80031e9, "bandwidth_hz": 1e5}
    tables = BENCH | {"beam": [beam]}
    flat = only_beam(luneburg, write_station("s.toml", **tables))
    delay_samples = [0.0] * 10 + [40_001.0] * 5
    source = scene(passband={"echo_db": -12}, errors={"delay_samples": delay_samples})
    station = write_station("s.toml", **tables, source=source)

    cycles = np.linspace(-0.4, 0.4, 101)
    basis = np.exp(-2j * np.pi * np.outer(cycles, np.arange(-24, 25)))
    taps = np.linalg.lstsq(basis, 1 / planted_passbands(Scene(**source[0]), 15, cycles).T, 1e-4)[0]
    path = Path(write_calibration(delay_samples, np.zeros(15), np.zeros(15)))
    stored = json.loads(path.read_text()) | {"center_hz": 5.8e9, "version": 2}
    path.write_text(json.dumps(stored))
    assert only_beam(luneburg, station, "--calibration", path)["departure_from_theory"] > 0.05
    for row, own in zip(stored["channels"], taps.T, strict=True):
        row["equaliser"] = np.column_stack([own.real, own.imag]).tolist()
    path.write_text(json.dumps(stored))
    for given in (source, None):
        station = write_station("s.toml", **tables, source=given)
        corrected = only_beam(luneburg, station, "--calibration", path)
        assert corrected["departure_from_theory"] < 2e-3
        for key in ("highest_sidelobe_db", "sidelobe_across_band_db"):
            assert corrected[key] == pytest.approx(flat[key], abs=0.2)


def test_a_tracking_beam_is_shown_at_the_middle_feed_and_a_fan_at_each_azimuth(luneburg):
    site = {"latitude_deg": 44, "longitude_deg": 26, "heading_deg": 180, "elevation_deg": 45}
    array = {"spacing_m": [150, 300], "feeds": 21, "span_deg": [20, 60]}
    beams = [{"target": "sun"}, {"name": "fan", "steer_deg": [34, 40]}]
    station = write_station("s.toml", array=array, beam=beams, site=site)
    outcome = luneburg("pattern", station, "--no-compare", "--json")
    tracking, *fan = outcome.json["beams"]
    assert "40°" in outcome.notice("shown_parked")
    assert [(beam["name"], beam["steer_deg"]) for beam in fan] == [("fan+34", 34), ("fan+40", 40)]
    assert tracking | {"name": "fan+40"} == fan[1]
    assert [beam["gain_db"] for beam in fan] == pytest.approx([0, 0], abs=1e-3)
