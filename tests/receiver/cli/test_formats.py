"""Captures through the command line, from the file to the beam."""

import json
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
import sigmf

from tests.hardware.captures.writers import FORMATS, noise, rounding
from tests.stations import read_beam, scene, write_station
from tests.waiting import wait_until

ARRAY = {"spacing_m": [150.0, 300.0], "feeds": 1, "span_deg": [-1, 1]}
FLAGS = {"sample_rate_hz": "--sample-rate", "center_hz": "--center"}
X = noise(3, 1025)
# At broadside the three lenses need no delay, so the beam is their weighted sum.
BEAM = (X[0].astype(complex) + 2 * X[1] + X[2]) / 4
KERNEL_ERROR = 2e-4


def _replay(luneburg, path, options):
    flags = [word for key, value in options.items() for word in (FLAGS.get(key, f"--{key}"), value)]
    station = write_station("station.toml", array=ARRAY, source=None)
    return luneburg("replay", path, "--station", station, "--out", "out", "--json", *flags)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_beam(luneburg, folder, name):
    write, bits = FORMATS[name]
    assert _replay(luneburg, *write(folder, X)).json["samples"] == 1025
    assert np.abs(read_beam("out/main")[0] - BEAM).max() <= rounding(bits) + KERNEL_ERROR


@pytest.mark.parametrize("name", FORMATS)
def test_a_cut_file_gives_the_start_of_the_beam_or_exit_2(luneburg, folder, name):
    write, bits = FORMATS[name]
    path, options = write(folder, X)
    largest = max(sorted(folder.iterdir()), key=lambda file: file.stat().st_size)
    os.truncate(largest, largest.stat().st_size // 12 * 6 + 1)
    outcome = _replay(luneburg, path, options)
    if outcome.code:
        assert (outcome.code, f"error: {folder}" in outcome.err) == (2, True)
        return
    assert re.search("left out|cut short|it holds|are there", outcome.err)
    beam, metadata = read_beam("out/main")
    assert 0 < len(beam) == outcome.json["samples"] < 1025
    stored = np.arange(len(beam))
    indices = stored.copy()
    for segment in metadata["captures"]:
        after = stored >= segment["core:sample_start"]
        indices[after] = stored[after] - segment["core:sample_start"] + segment["core:global_index"]
    assert np.abs(beam - BEAM[indices]).max() <= rounding(bits) + KERNEL_ERROR


@pytest.mark.parametrize("value", [np.nan, 1e25])
def test_an_invalid_value_is_flagged_and_the_rest_is_replayed(luneburg, folder, value):
    x = X.copy()
    x[1, 500] = value
    outcome = _replay(luneburg, *FORMATS["sigmf"][0](folder, x))
    assert (outcome.code, "channel 1 are not finite" in outcome.err) == (0, True)
    assert outcome.json["marked_samples"] == {"invalid": 1}
    beam, metadata = read_beam("out/main")
    (run,) = (a for a in metadata["annotations"] if a["core:label"] == "invalid")
    flagged = run["core:sample_start"] + np.arange(run["core:sample_count"])
    assert 500 in flagged
    assert np.isfinite(beam).all()
    assert np.abs(np.delete(beam - BEAM, flagged)).max() <= KERNEL_ERROR


def _record(*arguments, prelude=""):
    code = f"{prelude}\nimport sys, receiver.cli\nsys.exit(receiver.cli.main())"
    command = [sys.executable, "-c", code, "run", "live.toml", "--record", "--out", "night"]
    return subprocess.Popen(
        [*command, "--json", *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def _replays_as_it_ran(luneburg, tmp_path):
    """The number of samples on disk, after checking them against the beam of the run."""
    for path in (tmp_path / "night").glob("*.sigmf-meta"):
        sigmf.validate.validate(json.loads(path.read_text()))
    stored = sum(path.stat().st_size for path in (tmp_path / "night").glob("feeds*-data")) // 132
    assert luneburg("replay", "night", "--out", "again", "--json").json["samples"] == stored
    parts = sorted((tmp_path / "night").glob("main.part*-data"))
    live = np.hstack([np.fromfile(path, "<c8") for path in ["night/main.sigmf-data", *parts]])
    # The end of a replay lacks the samples that the filter would have reached for.
    common = min(len(live), stored - 100)
    assert common > 1000
    assert np.abs(read_beam("again/main")[0][:common] - live[:common]).max() < 1e-5
    return stored


def test_every_whole_sample_replays_after_sigkill(luneburg, tmp_path):
    write_station("live.toml", source=scene({"level_dbfs": -10}, adc_bits=12))
    with _record("--split-time", "0.3", "--duration", "600") as process:
        try:
            second = tmp_path / "night/main.part0002.sigmf-meta"
            wait_until(lambda: second.exists() or process.poll() is not None)
            assert process.poll() is None, process.stderr.read()
        finally:
            process.kill()
    assert process.returncode == -signal.SIGKILL
    assert _replays_as_it_ran(luneburg, tmp_path) >= 60_000


def test_the_beams_go_on_when_the_feeds_find_no_room(luneburg, tmp_path):
    source = scene({"level_dbfs": -10}, adc_bits=12, paced=True, buffer_s=60)
    write_station("live.toml", source=source)
    # A limit on file size refuses a write just as a full disk does, and needs no privilege.
    limit = "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (5_000_000, 5_000_000))"
    with _record("--duration", "0.5", prelude=limit) as process:
        out, err = process.communicate()
    assert (process.returncode, "the recording is incomplete" in err) == (1, True)
    stored = _replays_as_it_ran(luneburg, tmp_path)
    assert stored == 5_000_000 // 132
    assert json.loads(out)["unrecorded_samples"] == 100_000 - stored
    assert len(read_beam("night/main")[0]) == 100_000
