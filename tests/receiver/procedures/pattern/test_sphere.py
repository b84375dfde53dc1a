"""What `pattern` and `check` say of the whole sphere, the ground and the feeds."""

import re
from pathlib import Path

import numpy as np
import pytest

from receiver.beams.warnings import beam_warnings
from receiver.station.file import preset_text
from receiver.station.setup import load_setup
from tests.receiver.lens_stations import DESIGNED, hydrogen
from tests.receiver.procedures.pattern.test_pattern import BENCH, FRINGES, only_beam, table
from tests.stations import scene, write_station

SITE = {"latitude_deg": 43.8, "longitude_deg": 25.9, "heading_deg": 180, "elevation_deg": 45}
WAVE = {"model": "wave", "diameter_m": 2.0}


def warnings_of(station):
    setup = load_setup(station)
    return {notice.code: notice for notice in beam_warnings(setup, setup.tuning)}


def test_a_row_agrees_with_an_independent_solution_of_the_three_spheres(luneburg):
    beam = only_beam(
        luneburg, hydrogen(DESIGNED, lens=WAVE, site=SITE), "--receiver-temperature", 50
    )
    assert beam["highest_sidelobe_db"] < -50
    assert beam["sphere_sidelobe_db"] == pytest.approx(-21, abs=0.5)
    assert beam["beam_efficiency"] == pytest.approx(0.81, abs=0.015)
    assert beam["directivity_dbi"] == pytest.approx(27.2, abs=0.1)
    assert beam["ground_share"] == pytest.approx(0.08, abs=0.006)
    # The receivers count for more than their 50 K, by what overlapping feeds must lose.
    assert 49.999 < beam["system_temperature_k"] - 10 - beam["ground_share"] * 280 < 50 / 0.75
    g_over_t_db = beam["directivity_dbi"] - 10 * np.log10(beam["system_temperature_k"])
    assert beam["g_over_t_db"] == pytest.approx(g_over_t_db)


def test_the_hexagon_keeps_its_sidelobes_on_lenses_with_building_errors(luneburg):
    text = preset_text("hexagon")
    commented = re.search(r"# \[source.array\].*?-26", text, re.DOTALL)[0]
    Path("s.toml").write_text(text.replace(commented, commented.replace("# ", "")))
    outcome = luneburg("pattern", "s.toml", "--no-compare", "--json")
    (beam,) = outcome.json["beams"]
    assert outcome.codes == ["simulated_array", "design_width"]
    assert beam["departure_from_theory"] > 0.01
    assert beam["sphere_sidelobe_db"] <= -32
    assert beam["beam_efficiency"] >= 0.95


def test_the_gain_over_one_feed_compares_arrays_and_is_what_a_run_gives(luneburg):
    source = scene(noise_dbfs=-50)
    station = write_station("s.toml", **BENCH | {"beam": [FRINGES], "source": source})
    noise_dbfs = luneburg("run", station, "--duration", 0.05, "--json").json["beams"][0][
        "power_dbfs"
    ]
    # Feeds 10° apart receive 0.4 dB more together than their lens can collect.
    assert 0 < -50 - noise_dbfs - only_beam(luneburg, station)["gain_over_feed_db"] < 0.6


def test_a_beam_at_the_horizon_is_warned_of_with_its_share_of_ground(luneburg):
    assert (
        "24%" in warnings_of(hydrogen(DESIGNED, site=SITE | {"elevation_deg": 2}))["beam_on_ground"]
    )
    assert not warnings_of(hydrogen(DESIGNED, site=SITE | {"elevation_deg": 12}))
    # Steering along a level row lowers the beam too.
    low = hydrogen(DESIGNED | {"steer_deg": 36}, site=SITE | {"elevation_deg": 12})
    assert "beam_on_ground" in warnings_of(low)


def test_feeds_that_cannot_fit_are_warned_of(luneburg):
    array = BENCH["array"] | {"feeds": 41}
    crowded = write_station("s.toml", **BENCH | {"array": array, "beam": [{"method": "adaptive"}]})
    assert "2.62 mm" in warnings_of(crowded)["feeds_too_close"]
    assert "feeds_too_close" not in warnings_of("bench")


def test_one_feed_on_each_lens_forms_a_beam_with_fringes_of_its_own_width(luneburg):
    tables = BENCH | {"array": {"spacing_m": [0.32, 0.48], "feeds": 1}}
    assert '"fringes"' in warnings_of(write_station("s.toml", **tables))["cosine_sidelobes"]
    station = write_station("s.toml", **tables | {"beam": [FRINGES | {"hpbw_deg": 10}]})
    assert only_beam(luneburg, station)["envelope_width_deg"] == pytest.approx(11.2, abs=0.1)
    assert "11°" in warnings_of(station)["design_width"]


def test_the_table_of_the_sphere_adds_up_to_the_figures(luneburg):
    beam = only_beam(luneburg, write_station("s.toml", **BENCH | {"site": SITE}), "--out", "o")
    columns = {key: np.array(values, float) for key, values in table("o/main.sphere.csv").items()}
    mean = columns["share"] @ 10 ** (columns["level_db"] / 10)
    assert -10 * np.log10(mean) == pytest.approx(beam["directivity_dbi"], abs=0.01)
    assert Path("o/main.sphere.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("old", "new", "code", "key"),
    [
        ("0, 0, 0, 5.2, 5.2]", "0, 0, 0, 5.2]", "bad_value", "array.feed_tilts_deg"),
        ("0, 0, 0, 5.2, 5.2]", "0, 0, 0, 5.2, -5.2]", "bad_value", "array.feed_tilts_deg"),
        ("0, 0, 0, 5.2, 5.2]", "0, 0, 0, 5.2, 88]", "bad_value", "array.feed_tilts_deg"),
        ('"designed"', '"cosine"\ntilt_deg = 2', "tilts_unsupported", "beam[1]"),
        (
            "hpbw_deg = 10",
            "nulls_deg = [40]\nnull_tilts_deg = []",
            "bad_value",
            "beam[1].null_tilts_deg",
        ),
    ],
)
def test_tilts_that_make_no_sense_are_refused(luneburg, old, new, code, key):
    text = preset_text("hexagon").replace("tilt_deg = 0 ", "").replace(old, new, 1)
    Path("s.toml").write_text(text)
    assert luneburg("pattern", "s.toml").notice(code).key == key


def test_a_row_cannot_be_tilted(luneburg):
    outcome = luneburg("pattern", hydrogen(DESIGNED | {"tilt_deg": 3}))
    assert (outcome.code, outcome.codes) == (2, ["tilt_needs_feeds"])
