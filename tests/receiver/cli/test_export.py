import numpy as np
import pytest
import sigmf

from hardware.captures import Gap, Recorder, open_capture
from hardware.source import Block, Mark, Tuning
from receiver.products.folder import locked
from tests.hardware.captures import writers as formats
from tests.hardware.captures.writers import noise, rounding, samples_of

X = noise(4, 2000)
NOON_NS = 1_704_110_400 * 10**9


@pytest.fixture
def night(tmp_path):
    """Two seconds of samples around a gap of half a second, with three changes."""
    recorder = Recorder(tmp_path / "night/feeds", state={"n": 0}, description="", live=False)
    for n, index in enumerate((100, 1600, 2400), 1):
        recorder.change(index, f"change {n}", {"n": n})
    tuning = Tuning(1e6, 1e3)
    recorder.write(Block(0, X[:, :1000], tuning, time_ns=NOON_NS))
    recorder.write(Block(1500, X[:, 1000:], tuning, marks=Mark.CLIPPED, clipped=(3,)))
    recorder.close()
    return "night"


@pytest.mark.parametrize("form", [[], ["--collection"]])
def test_a_time_range_keeps_its_gap_times_marks_and_states(luneburg, night, form):
    outcome = luneburg("export", night, "--out", "cut", "--start", 0.5, "--duration", 1.5, *form)
    assert "4 × 1,000 samples" in outcome.out
    assert "has gaps" in outcome.err
    capture = open_capture("cut")
    assert not capture.notices
    assert np.array_equal(samples_of(capture), X[:, 500:1500])
    assert (capture.gaps, capture.time_ns) == ([Gap(1000, 500)], NOON_NS + 500_000_000)
    assert capture.states == [(500, {"n": 1}), (1600, {"n": 2})]
    assert (capture.segments[-1].marks, capture.segments[-1].clipped) == (Mark.CLIPPED, (3,))


@pytest.mark.parametrize(
    ("select", "order", "clipped"), [("3,0-1", [3, 0, 1], (0,)), ("2", [2], ())]
)
def test_some_channels(luneburg, night, select, order, clipped):
    outcome = luneburg("export", night, "--out", "cut", "--select", select, "--json")
    capture = open_capture(outcome.json["path"])
    assert np.array_equal(samples_of(capture), X[order])
    last = capture.segments[-1]
    assert (last.clipped, bool(last.marks), capture.states) == (clipped, bool(clipped), [])
    assert "station does not fit" in outcome.err


def test_the_library_reads_a_collection_made_from_another_format(luneburg, tmp_path, monkeypatch):
    monkeypatch.setattr("hardware.captures.exporting._RECORDERS_AT_ONCE", 3)
    path, _ = formats.wav(tmp_path, X, "ci16_le")
    done = luneburg("export", path, "--out", "cut", "--collection", "--name", "a.b", "--json").json
    collection = sigmf.fromfile(tmp_path / done["path"])
    collection.verify_stream_hashes()
    assert len(collection) == 4
    for n in range(4):
        stream = sigmf.fromfile(tmp_path / f"cut/{collection.get_stream_names()[n]}.sigmf-meta")
        stream.validate()
        assert np.abs(stream.read_samples() - X[n]).max() <= rounding(16)


def test_real_samples_stay_real(luneburg, tmp_path):
    formats.sigmf(tmp_path, X, "rf64_be")
    luneburg("export", "x", "--out", "real")
    assert np.array_equal(np.fromfile("real/x.sigmf-data", "<f4"), X.real.T.ravel())


def test_invalid_values_are_flagged_only_where_their_channel_is_copied(luneburg, tmp_path):
    x = X.copy()
    x[3, 700] = np.nan
    formats.sigmf(tmp_path, x)
    assert "Invalid      1 samples, in channels 3" in luneburg("info", "x", "--verify").out
    assert "in channel 3" in luneburg("export", "x", "--out", "bad", "--select", "3,1").err
    assert luneburg("info", "bad", "--json").json["marked_samples"] == {"invalid": 1}
    x[3, 700] = 0
    assert np.array_equal(np.fromfile("bad/x.sigmf-data", "<c8"), x[[3, 1]].T.ravel())
    assert not luneburg("export", "x", "--out", "good", "--select", "0-2").err
    assert not luneburg("info", "good", "--json").json["marked_samples"]


def test_nothing_is_replaced_unasked_and_never_the_capture(luneburg, night, tmp_path):
    assert luneburg("export", night, "--out", "cut", "--collection").code == 0
    assert "--overwrite" in luneburg("export", night, "--out", "cut").err
    assert luneburg("export", night, "--out", "cut", "--overwrite").code == 0
    assert len(list((tmp_path / "cut").iterdir())) == 2
    outcome = luneburg("export", night, "--out", night, "--overwrite", "--duration", 0.1)
    assert (outcome.code, "is an input" in outcome.err) == (2, True)
    assert open_capture(night).samples == 2000


@pytest.mark.parametrize(
    ("option", "value", "cause"),
    [
        ("--select", "4", "0 to 3"),
        ("--select", "2-1", "rising ranges"),
        ("--select", "1,0-2", "twice"),
        ("--select", "", "as in 0,2,5-8"),
        ("--name", "../up", "plain file name"),
        ("--start", "2.5", "not before its end"),
    ],
)
def test_bad_options_write_nothing(luneburg, night, tmp_path, option, value, cause):
    outcome = luneburg("export", night, "--out", "cut", option, value)
    assert (outcome.code, cause in outcome.err) == (2, True)
    assert not (tmp_path / "cut").exists()


def _capitals(folder, x):
    formats.sigmf(folder, x)
    for path in list(folder.iterdir()):
        path.rename(path.with_suffix(path.suffix.upper()))
    return folder / "x.SIGMF-META", {}


def _linked(folder, x):
    formats.sigmf(folder, x)
    (folder / "link.cf32").symlink_to("x.sigmf-data")
    return folder / "link.cf32", {}


@pytest.mark.parametrize("write", [formats.collection, formats.recorded, _capitals, _linked])
@pytest.mark.parametrize("form", [[], ["--collection"]])
def test_no_file_of_any_input_is_replaced(luneburg, tmp_path, write, form):
    (folder := tmp_path / "in").mkdir()
    path, _ = write(folder, X)
    before = {file: file.read_bytes() for file in folder.iterdir()}
    tuning = ["--sample-rate", formats.RATE_HZ, "--center", formats.CENTER_HZ]
    outcome = luneburg(
        "export", path, "--out", folder, "--name", "x", "--overwrite", *form, *tuning
    )
    assert (outcome.code, "is an input" in outcome.err) == (2, True)
    assert {file: file.read_bytes() for file in folder.iterdir()} == before


def test_a_folder_that_a_run_is_writing_to_is_left_alone(luneburg, night, tmp_path):
    with locked(tmp_path / "busy"):
        assert "another run" in luneburg("export", night, "--out", "busy", "--overwrite").err


@pytest.mark.parametrize(("name", "stem"), [("Su\u0308d", "S\u00fcd"), ("दक्षिण", "दक्षिण")])
def test_names_with_combining_accents(luneburg, tmp_path, name, stem):
    path, _ = formats.sigmf(tmp_path, X, name=name)
    for option in ([], ["--name", name, "--overwrite"]):
        done = luneburg("export", path, "--out", "cut", "--json", *option).json
        assert done["path"] == f"cut/{stem}.sigmf-meta"


def test_a_copy_keeps_the_site_and_sync_periods_but_no_absolute_path(luneburg, tmp_path):
    station = {
        "site": {"latitude_deg": -33.5, "longitude_deg": 289.25, "height_m": 50},
        "lens": {"file": str(tmp_path / "lens.csv")},
        "calibration": {"fixed_paths": [str(tmp_path / "cables.csv")]},
    }
    recorder = Recorder(tmp_path / "feeds", state={"station": station}, description="", live=False)
    recorder.change(100, "steering", {"station": station | {"beam": []}})
    recorder.write(Block(0, X, formats.TUNING, marks=Mark.OFF_TARGET))
    recorder.write(Block(2000, X, formats.TUNING, epoch=1))
    recorder.close()
    for name, select in (("all", "0-3"), ("one", "1")):
        luneburg("export", tmp_path / "feeds", "--out", name, "--select", select)
        assert str(tmp_path) not in (tmp_path / name / "feeds.sigmf-meta").read_text()
        assert open_capture(name).sync_period(0) == (0, 2000)
        shown = luneburg("info", name)
        assert "33.5° S, 70.75° W, height 50 m" in shown.out
        assert "Off target   2,000 samples" in shown.out
    assert open_capture("all").states[1][1]["station"]["lens"] == {"file": "lens.csv"}
    copy = sigmf.fromfile(tmp_path / "one/feeds.sigmf-meta")
    copy.validate()
    assert copy.get_global_field("core:geolocation")["coordinates"] == [-70.75, -33.5, 50]
