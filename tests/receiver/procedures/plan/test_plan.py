import csv
from pathlib import Path

import numpy as np
import pytest

from receiver.procedures.plan.layouts import lay_out
from receiver.procedures.plan.options import LAYOUTS, PlanOptions
from tests.dsp.scenes import C, towards

SMALL = ("plan", "--frequency", 3.5e9, "--diameter", 0.3)


@pytest.mark.parametrize("channels", [21, 22, 45, 64, 273])
@pytest.mark.parametrize("field_deg", [0, 25, 160])
@pytest.mark.parametrize("name", LAYOUTS)
def test_feeds_fit_and_no_lens_hides_another(name, channels, field_deg):
    layout = lay_out(name, PlanOptions(1.42e9, 2.0, channels, field_deg))
    assert 0 < layout.channels <= channels
    feeds = towards(layout.azimuths_deg, layout.tilts_deg)
    apart_m = np.linalg.norm(feeds[:, None] - feeds, axis=2) + np.eye(len(feeds))
    assert apart_m.min() > 0.495 * C / 1.42e9
    assert min(layout.spacing_m) * np.cos(np.radians(min(field_deg / 2, 60))) >= 2.0


def test_the_chosen_station_has_the_figures_of_its_column(luneburg):
    result = luneburg(*SMALL, "--channels", 21, "--field", 20, "--out", "o", "--json").json
    rows = {row["layout"]: row for row in result["layouts"]}
    assert list(rows) == list(LAYOUTS)
    assert [rows[name]["channels"] for name in ("grid", "hexagon", "one-lens")] == [18, 21, 19]
    assert rows["hexagon"]["bytes_per_s"] == 21 * 4e6
    assert rows["hexagon"]["sphere_sidelobe_db"] < rows["row"]["sphere_sidelobe_db"] - 5
    assert rows["hexagon"]["gain_over_feed_db"] > rows["one-lens"]["gain_over_feed_db"] + 3
    assert [
        row["layout"] for row in csv.DictReader(Path("o/plan.csv").read_text().splitlines())
    ] == list(rows)
    assert Path("o/plan.png").read_bytes().startswith(b"\x89PNG")
    (beam,) = luneburg("pattern", "o/station.toml", "--no-compare", "--json").json["beams"]
    for key in ("directivity_dbi", "sphere_sidelobe_db", "gain_over_feed_db", "beam_efficiency"):
        assert beam[key] == pytest.approx(rows[result["chosen"]][key], abs=0.02)
    assert luneburg(*SMALL, "--channels", 3, "--field", 0, "--out", "o").code == 2


def test_few_channels_leave_layouts_out_and_a_field_uncovered(luneburg):
    outcome = luneburg(*SMALL, "--channels", 3, "--field", 90, "--json")
    assert set(outcome.json["refused"]) == {"grid", "hexagon"}
    assert outcome.json["chosen"] == "one-lens"
    assert "field_not_covered" in outcome.codes


@pytest.mark.parametrize(
    ("more", "code"),
    [
        (("--frequency", 1420), "bad_option"),
        (("--layout", "ring"), "bad_option"),
        (("--channels", 0), "out_of_range"),
        (("--layout", "hexagon"), "too_few_channels"),
    ],
)
def test_bad_input(luneburg, more, code):
    outcome = luneburg(*SMALL, "--channels", 3, "--field", 10, *more)
    assert (outcome.code, outcome.codes) == (2, [code])
