import copy
import shutil
import tarfile

import numpy as np
import pytest

from hardware.captures import Recorder, open_capture
from hardware.captures.sigmf import large_settings
from hardware.source import Block
from tests.hardware.captures.writers import TUNING, noise, samples_of

TABLE = {"patterns": np.random.default_rng(0).normal(size=(20, 1000)).tolist()}
TAPS = [{"taps": (np.arange(20_000) / n).tolist()} for n in (3, 7)]
STATES = [
    (100 * n, {"steer_deg": n, "lens_table": TABLE, "calibration": TAPS[n // 2 % 2]})
    for n in range(6)
]


def _record(folder, names=("feeds",), live=False):
    options = {"description": "", "live": live, "split_bytes": 1200}
    recorders = [Recorder(folder / name, state=STATES[0][1], **options) for name in names]
    for index, state in STATES:
        for recorder in recorders:
            if index:
                recorder.change(index, "steering", state | {"lens_table": copy.copy(TABLE)})
            recorder.write(Block(index, noise(1, 100), TUNING))
    for recorder in recorders:
        recorder.close()
    return [path for recorder in recorders for path in recorder.paths]


@pytest.mark.parametrize("live", [False, True])
def test_each_value_is_stored_once_for_all_parts_and_recordings(tmp_path, monkeypatch, live):
    def counted(value, depth=2):
        tables.extend([value] * (value == TABLE))
        return encode(value, depth)

    tables, encode = [], large_settings._encoded
    monkeypatch.setattr(large_settings, "_encoded", counted)
    paths = _record(tmp_path, ("feeds", "main", "other"), live)
    assert len(tables) == 1
    assert sorted(paths) == sorted(tmp_path.iterdir())
    assert [path.suffix for path in paths if path.stat().st_size > 3000] == [".json"] * 3
    assert open_capture(tmp_path / "main").states == STATES
    last = open_capture(tmp_path / "feeds.part0004")
    assert last.states == [(450, STATES[4][1]), STATES[5]]
    assert sum(path.suffix == ".json" for path in last.paths) == 2


def test_the_values_are_found_in_an_archive_and_from_a_subfolder(tmp_path):
    paths = _record(tmp_path / "night")
    with tarfile.open(tmp_path / "night.sigmf", "w") as tar:
        tar.add(tmp_path / "night", "night")
    assert open_capture(tmp_path / "night.sigmf").states == STATES
    (earlier := tmp_path / "night/earlier").mkdir()
    for path in paths[:8]:
        shutil.move(path, earlier)
    assert open_capture(earlier).states == STATES


@pytest.mark.parametrize("damaged", [False, True])
def test_a_lost_value_is_named_and_never_replaced_by_another(tmp_path, damaged):
    (path,) = (p for p in _record(tmp_path) if b"patterns" in p.read_bytes())
    if damaged:
        path.write_text(path.read_text().replace("1", "2", 1))
    else:
        path.unlink()
    capture = open_capture(tmp_path)
    (warning,) = capture.notices
    assert f"lens table is in {path.name}, which is missing or damaged" in warning
    assert list(capture.states[0][1]["lens_table"]) == ["luneburg:sha256"]
    assert np.array_equal(samples_of(capture), np.tile(noise(1, 100), 6))
    _record(tmp_path, ["again"])
    assert open_capture(tmp_path).states == STATES
