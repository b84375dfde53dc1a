"""No run destroys another's results, or leaves them to be taken for its own."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from receiver import Receiver, RunError
from tests.stations import read_beam, scene, write_station
from tests.waiting import wait_until

RUN = "run", "s.toml", "--duration", 0.02, "--out", "out"


@pytest.fixture(autouse=True)
def _station(luneburg):
    write_station("s.toml")


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir() if path.is_file())


def test_a_folder_in_use_is_refused_and_its_recording_survives(luneburg):
    with Receiver("s.toml", duration_s=0.1) as rx:
        rx.deliver("out")
        next(rx.blocks())
        outcome = luneburg(*RUN, "--overwrite")
        assert (outcome.code, outcome.codes) == (2, ["folder_in_use"])
        rx.run()
    assert len(read_beam("out/main")[0]) == 20_000
    assert luneburg(*RUN, "--overwrite").code == 0


def contents(folder):
    return {name: Path(folder, name).read_bytes() for name in names(folder)}


def test_a_run_follows_its_folder_and_leaves_alone_one_that_takes_its_name(luneburg):
    write_station("noise.toml", source=scene(noise_dbfs=-30))
    with Receiver("noise.toml", duration_s=0.2) as rx:
        rx.deliver("out", record=True, split_s=0.1, integrate_s=0.1, bins=16, bearings="music")
        next(rx.blocks())
        Path("out").rename("first")
        assert luneburg(*RUN, "--record").code == 0
        second = contents("out")
        rx.set_beam("late")
        files = rx.run()["files"]
    assert contents("out") == second
    assert sorted(files) == [str(Path("first", name).resolve()) for name in names("first")]
    assert {"late.power.csv", "feeds.part0002.sigmf-meta", "bearings.png"} <= set(names("first"))
    assert luneburg("replay", "first", "--json").json["samples"] == 40_000


@pytest.mark.parametrize("removed", ["out", "out/main.power.csv", "out/main.sigmf-data"])
def test_a_live_run_names_what_was_removed_and_claims_only_what_exists(luneburg, removed):
    write_station("paced.toml", source=scene(paced=True))
    with Receiver("paced.toml", duration_s=0.2) as rx:
        rx.deliver("out", integrate_s=0.05, bins=16)
        next(rx.blocks())
        wait_until(Path("out/main.sigmf-meta").exists)
        (shutil.rmtree if removed == "out" else Path.unlink)(Path(removed))
        Path("out").mkdir(exist_ok=True)
        rx.set_beam("late")
        with pytest.raises(RunError, match="removed") as failure:
            rx.run()
        assert sorted(rx.summary()["files"]) == [f"out/{name}" for name in names("out")]
    lost = ["out/main.flags.csv", "out/main.sigmf-data", "late"] if removed == "out" else [removed]
    assert all(name in str(failure.value) for name in lost)
    assert bool(names("out")) == (removed != "out")


def test_a_killed_run_leaves_no_lock(luneburg):
    script = (
        "import pathlib, sys; from receiver.products.folder import locked\n"
        "with locked(pathlib.Path('out')): open('held', 'w').close(); sys.stdin.read()"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE) as holder:
        wait_until(Path("held").exists)
        assert luneburg(*RUN).code == 2
        holder.kill()
    assert luneburg(*RUN).code == 0


def test_overwrite_sets_an_earlier_runs_other_files_aside(luneburg):
    assert luneburg(*RUN, "--record", "--integrate", 0.01, "--bins", 16).code == 0
    foreign = {"notes.csv": "mine", "other.sigmf-meta": "{}", "other.sigmf-data": "12345678"}
    for name, text in foreign.items():
        Path("out", name).write_text(text)
    before, feeds = names("out"), Path("out/feeds.sigmf-data").read_bytes()
    outcome = luneburg(*RUN, "--overwrite")
    (earlier,) = Path("out").glob("earlier-20*Z")
    assert str(earlier) in outcome.notice("earlier_files_moved")
    assert names("out") == sorted([*foreign, "main.sigmf-data", "main.sigmf-meta"])
    assert sorted(names("out") + names(earlier)) == before
    assert (earlier / "feeds.sigmf-data").read_bytes() == feeds
    assert luneburg("replay", earlier, "--json").json["samples"] == 4000


def test_the_input_of_a_replay_stays_where_it_is(luneburg):
    assert luneburg(*RUN, "--record", "--integrate", 0.01, "--bins", 16).code == 0
    assert luneburg("replay", "out", "--out", "out", "--overwrite").code == 0
    assert names("out") == [f"{n}.sigmf-{e}" for n in ("feeds", "main") for e in ("data", "meta")]
    outcome = luneburg("replay", "out", "--out", "out", "--overwrite", "--record")
    assert (outcome.code, outcome.codes[-1]) == (2, "output_is_input")


def test_without_overwrite_earlier_files_are_told_of_and_stay(luneburg):
    assert luneburg(*RUN, "--record", "--no-iq").code == 0
    assert "feeds.sigmf-data" in luneburg(*RUN).notice("earlier_files_kept")
    assert len(names("out")) == 4


def test_a_recording_holds_no_folder_of_the_users(luneburg, tmp_path):
    Path("paths.csv").write_text("channel,gain_db\n1,0.5\n")
    rows = (f"{deg},{-((deg / 20) ** 2)},0\n" for deg in np.linspace(-90, 90, 9001))
    Path("lens.csv").write_text("offset_deg,gain_db,phase_deg\n" + "".join(rows))
    lens = {"model": "measured", "diameter_m": 100, "file": "lens.csv"}
    write_station("s.toml", lens=lens, calibration={"fixed_paths": "paths.csv"})
    outcome = luneburg("run", tmp_path / "s.toml", *RUN[2:4], "--out", tmp_path / "out", "--record")
    assert outcome.code == 0, outcome.err
    text = Path("out/feeds.sigmf-meta").read_text()
    assert tmp_path.name not in text
    assert json.loads(text)["global"]["luneburg:state"]["station"]["lens"]["file"] == "lens.csv"
    assert luneburg("replay", "out").code == 0
    (settings,) = Path("out").glob("settings-*.json")
    settings.unlink()
    assert f"lens table is in {settings.name}, which is missing" in luneburg("replay", "out").err


def test_an_earlier_runs_bearings_do_not_stand_in_for_those_that_were_not_found(luneburg):
    Path("out").mkdir()
    Path("out/bearings.png").write_text("an earlier sky")
    outcome = luneburg(*RUN[:3], 0.0001, *RUN[4:], "--bearings", "capon", "--overwrite")
    assert outcome.code == 0, outcome.err
    assert "bearings.png" not in names("out")
