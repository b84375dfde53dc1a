"""Editing a station file. What is expected comes from tomllib and from plain dicts."""

import copy
import re
import tomllib
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import Field

from hardware.settings import Settings
from receiver.station.draft import Draft
from receiver.station.editing import with_value
from receiver.station.file import preset_names, preset_text, read_station
from receiver.station.schema import keys_of
from receiver.station.setup import load_setup

ODD = '''\
# the top
lens.model = "aperture"  # dotted
lens.diameter_m = 1
beam = [{ name = "a#b" }, { name = "c", nulls_deg = [1, 2] }]  # inline tables

[ "array" ]  # quoted
spacing_m = [
    2,  # d1
    3,  # d2
]
feeds = 3

[[source]]
kind = "soapy"
args = """
driver=x
[site]
"""
noise_switch = { setting = "biastee" }  # inline
# on the tuning
[tuning]
center_hz = 1e9
[[source]]  # apart from the first
kind = "simulated"
[[source.emitter]]
[source.errors]
dead = [1]
# the end'''
VALUES = [
    None,
    0,
    1420405752.0,
    -2.5,
    1e-12,
    1e22,
    True,
    'a "#é\\',
    [1.5, 2.0],
    [[0, 1]],
    {"a b": 1},
]


def comments(text):
    return re.findall(r"(?:^| )(# [^#\n]*)$", text, re.MULTILINE)


def changed(data, key, value):
    holder = data = copy.deepcopy(data)
    for part, following in pairwise(key):
        if isinstance(part, str):
            holder.setdefault(part, [] if isinstance(following, int) else {})
        elif part == len(holder):
            holder.append({})
        holder = holder[part]
    if value is None:
        del holder[key[-1]]
    elif key[-1] == len(holder):
        holder.append(value)
    else:
        holder[key[-1]] = value
    return data


def without_empties(data):
    """A table or a list of them that has lost its last statement may be gone."""
    if isinstance(data, dict):
        pairs = ((key, without_empties(value)) for key, value in data.items())
        return {key: value for key, value in pairs if value not in ({}, [])}
    return list(map(without_empties, data)) if isinstance(data, list) else data


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.sampled_from([ODD, ODD, ODD, Draft().text, *map(preset_text, preset_names())]),
    st.randoms(use_true_random=True),
)
def test_any_edit_changes_only_its_key_and_loses_no_comment(text, random):
    draft = Draft(text)
    for _ in range(6):
        table = random.choice(draft.tables[1:])
        if random.random() < 0.3 or not table.keys:
            key, value = table.key, {} if table.values is None else None
        else:
            key, value = (*table.key, random.choice(table.keys).name), random.choice(VALUES)
        if value is not None or draft.get(key) is not None:
            expected = changed(draft.data, key, value)
            draft.set(key, value)
            assert without_empties(tomllib.loads(draft.text)) == without_empties(expected)
    assert all(comment in draft.text for comment in comments(text))


def test_an_edit_looks_as_if_it_were_typed():
    draft = Draft.open("bench")
    before = draft.text
    draft.set(("tuning", "center_hz"), 2.45e9)
    draft.set(("lens", "edge_taper_db"), 12.0)
    draft.set(("array", "feeds"), 15)
    assert draft.text == (
        before.replace("5.8e9            # the sky", "2.45e9           # the sky")
        .replace("diameter_m = 0.3\n", "diameter_m = 0.3\nedge_taper_db = 12\n", 1)
        .replace("feeds = 5 ", "feeds = 15", 1)
    )
    added = with_value("[a]\nb = 1\n# on c\n[c]\n# the end\n", ("a", "d", "e"), 2)
    assert added == "[a]\nb = 1\n\n[a.d]\ne = 2\n# on c\n[c]\n# the end\n"


def test_each_fault_is_told_at_its_key():
    draft = Draft()
    assert [n.key for n in draft.notices] == [
        "array.spacing_m",
        "tuning.center_hz",
        "tuning.sample_rate_hz",
    ]
    draft = Draft.open("kraken")
    draft.set(("source", 1, "gain_db"), 900)
    draft.set(("beam", 0, "hpbw"), 3)
    assert [(n.key, n.code) for n in draft.notices] == [
        ("beam[1].hpbw", "unknown_key"),
        ("source[2].gain_db", "bad_value"),
    ]
    assert "hpbw" in [key.name for table in draft.tables for key in table.keys]


def test_a_further_radio_gets_a_free_feed_and_the_first_replaces_the_simulator():
    radio = {"kind": "soapy", "args": "driver=standin,serial=a"}
    draft = Draft.open("kraken")
    assert draft.add_source(radio) == ("source", 5)
    assert draft.wiring[1] == ((1,), (3,), (4,), (5,), (7,), (0,))
    draft = Draft.open("hydrogen-line")
    draft.add_source(radio)
    assert (draft.data["source"], draft.notices) == ([radio], [])


def test_saved_elsewhere_it_names_the_same_files(tmp_path):
    for folder in "ab":
        (tmp_path / folder).mkdir()
    table = '[calibration]\nfile = "cal.json"\nfixed_paths = ["x.csv", "/y.csv"]\n'
    (old := tmp_path / "a/s.toml").write_text(preset_text("published") + table, "utf-16")
    draft = Draft.open(old)
    draft.save(new := tmp_path / "b/s.toml")
    moved = read_station(new)[0].calibration
    files = [Path(name).resolve() for name in (moved.file, *moved.fixed_paths)]
    assert files == [tmp_path / "a/cal.json", tmp_path / "a/x.csv", Path("/y.csv")]
    assert (draft.changed, draft.changed_elsewhere) == (False, False)
    new.write_text("# mine")
    assert draft.changed_elsewhere


@pytest.mark.parametrize("steer_deg", [4, [-5, 5]])
@pytest.mark.parametrize("more", [[], [{"name": "extra", "bandwidth_hz": 1e5}]])
def test_it_takes_the_settings_of_a_run(steer_deg, more):
    draft = Draft.open("bench")
    draft.set(("beam", 0, "steer_deg"), steer_deg)
    before, text = draft.station, draft.text
    tables = before.to_dict()
    tables["beam"][0] |= {"steer_deg": 0, "nulls_deg": [30], "max_snr_loss_db": None}
    tables["source"][0]["emitter"][0] |= {"azimuth_deg": 3, "sweep_to_deg": None}
    tables["source"][0] |= {"noise_source": None, "passband": {}}
    tables["beam"] += more
    draft.take(now := load_setup("bench").with_tables(**tables).station, before)
    assert draft.station == now
    assert all(comment in draft.text for comment in comments(text))


def test_the_schema_follows_the_models():
    class Radar(Settings):
        range_m: Annotated[float, Field(gt=0)]
        """The farthest echo."""
        code: Literal["chirp", "barker"] | None = None

    class Later(Settings):
        radar: Radar | None = None
        tilts_deg: tuple[Annotated[float, Field(le=90)], ...] | None = None

    radar, tilts = keys_of(Later).values()
    assert (radar.models, tilts.types, tilts.listed, tilts.single) == (
        [Radar],
        {float},
        True,
        False,
    )
    far, code = keys_of(Radar).values()
    assert (far.required, far.help, code.choices) == (
        True,
        "The farthest echo.",
        ["chirp", "barker"],
    )
