import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import sigmf as library

from dsp.errors import InputError
from hardware.captures import Gap, open_capture
from hardware.source import Mark
from tests.dsp.refusals import refused
from tests.hardware.captures import writers as formats
from tests.hardware.captures.writers import codes, noise, numbers, read, rounding, sigmf, told

WIDE = [t + order for t in ("f32", "f64", "i32", "i16", "u32", "u16") for order in ("_le", "_be")]
X = noise()
NOON = "2024-01-01T12:00:00Z"
NOON_NS = 1_704_110_400 * 10**9


@pytest.mark.parametrize("datatype", [k + t for k in "cr" for t in [*WIDE, "i8", "u8"]])
def test_every_datatype(tmp_path, datatype):
    capture, y = read(sigmf(tmp_path, X, datatype)[0])
    bits = min(24, int(datatype[2:].partition("_")[0]))
    assert (capture.datatype, capture.real) == (datatype, datatype[0] == "r")
    assert np.abs(y - (X.real if capture.real else X)).max() <= rounding(bits)


def test_real_samples_without_a_frequency_are_at_0_hz(tmp_path):
    path, _ = sigmf(tmp_path, X, "rf32_le", name="tone_300kHz", captures=[])
    assert open_capture(path).center_hz == 0


def test_an_archive_that_the_library_wrote(tmp_path):
    library.fromfile(sigmf(tmp_path, X)[0]).archive(tmp_path / "made.sigmf")
    assert np.array_equal(read(tmp_path / "made.sigmf")[1], X)


def test_gaps_retunes_and_times_belong_to_their_segments(tmp_path):
    captures = [
        {"sample_start": 0, "global_index": 50, "frequency": 1e6, "datetime": NOON},
        {"sample_start": 100, "global_index": 400, "frequency": 1e6},
        {"sample_start": 200, "frequency": 2e6, "datetime": "2024-01-01T13:00:00.123456789+01:00"},
    ]
    capture, y = read(sigmf(tmp_path, X, captures=captures)[0])
    assert np.array_equal(y, X)
    assert (capture.start, capture.stop, capture.gaps) == (50, 621, [Gap(150, 250)])
    assert [(b.start, len(b), b.tuning.center_hz, b.time_ns) for b in capture.blocks(60, 510)] == [
        (60, 90, 1e6, NOON_NS + 50_000),
        (400, 100, 1e6, None),
        (500, 10, 2e6, NOON_NS + 123_456_789),
    ]
    assert not list(capture.blocks(150, 400))


def test_a_jump_in_time_is_a_loss_that_nobody_counted(tmp_path):
    later = {"sample_start": 100, "datetime": "2024-01-01T12:00:07Z"}
    capture, _ = read(
        sigmf(tmp_path, X, captures=[{"sample_start": 0, "datetime": NOON}, later])[0]
    )
    assert capture.gaps == [Gap(100, 0)]
    assert [(s.start, s.marks) for s in capture.segments][1:] == [
        (100, Mark.LOST),
        (101, Mark.NONE),
    ]


def test_a_segment_does_not_inherit_a_frequency_in_silence(tmp_path):
    captures = [{"sample_start": 0, "frequency": 1e6}, {"sample_start": 100}]
    path, _ = sigmf(tmp_path, X, captures=captures)
    assert "tuning_assumed" in codes(open_capture(path))
    assert open_capture(path, center_hz=3e6).tuning_at(100).center_hz == 3e6
    sigmf(tmp_path, X, captures=[*captures, {"sample_start": 200, "frequency": 2e6}])
    with refused("unknown_tuning", "sample 100"):
        list(open_capture(path).blocks())
    sigmf(tmp_path, X, captures=[{"sample_start": 0}, {"sample_start": 200, "frequency": 2e6}])
    assert open_capture(path).center_hz is None


def test_a_dataset_is_looked_for_beside_its_metadata_only(tmp_path):
    (tmp_path / "inner").mkdir()
    path, _ = sigmf(tmp_path / "inner", X, dataset="../x.dat")
    with refused("data_missing"):
        open_capture(path)
    (tmp_path / "x.dat").rename(tmp_path / "inner/x.dat")
    assert np.array_equal(read(path)[1], X)


@pytest.mark.parametrize("named", ["x.sigmf-meta", "x.dat", "x"])
def test_header_and_trailing_bytes(tmp_path, named):
    frames = numbers(X, "ci16_le")
    data = b"abc" + frames[:100].tobytes() + b"defgh" + frames[100:].tobytes() + b"z" * 30
    captures = [{"sample_start": 0, "header_bytes": 3}, {"sample_start": 100, "header_bytes": 5}]
    sigmf(tmp_path, X, "ci16_le", captures=captures, data=data, dataset="x.dat", trailing_bytes=30)
    capture, y = read(tmp_path / named)
    assert not capture.notices
    assert np.abs(y - X).max() <= rounding(16)


@pytest.mark.parametrize("first", [1000, 0])
def test_offset(tmp_path, first):
    captures = [
        {"sample_start": first, "frequency": 1},
        {"sample_start": first + 9, "frequency": 2},
    ]
    capture, y = read(sigmf(tmp_path, X, captures=captures, offset=1000)[0])
    assert np.array_equal(y, X)
    assert [segment.start for segment in capture.segments] == [1000, 1009]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_slightly_invalid_metadata(tmp_path, encoding):
    path, _ = sigmf(tmp_path, X)
    meta = {
        "global": {
            "core:datatype": "CF32",
            "core:sample_rate": "2e5",
            "core:num_channels": 3.0,
            "core:extensions": {"antenna": "optional"},
            "core:description": "10° up",
        },
        "captures": {"core:frequency": 1e6, "core:datetime": "2024-01-01 12:00:00"},
    }
    path.write_text(json.dumps(meta, ensure_ascii=False), encoding)
    capture, y = read(path)
    assert np.array_equal(y, X)
    assert (capture.tuning_at(0), capture.time_ns) == (formats.TUNING, NOON_NS)
    assert capture.description == "10° up"


def _required(name, version="1.0.0"):
    return {"extensions": [{"name": name, "version": version, "optional": False}]}


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"num_channels": 0}, "0 channels"),
        ({"num_channels": 10**12}, "1 to 4,096"),
        ({"num_channels": 2.5}, "not a whole number"),
        ({"num_channels": None, "num_chanels": 3}, "Write core:num_channels"),
        ({"metadata_only": True}, "without samples"),
        ({"sha512": "0" * 128}, "does not match core:sha512"),
        (_required("cipher"), "requires extensions unknown here \\(cipher\\)"),
        (_required("luneburg", "2.0.0"), "version 2.0.0 of the luneburg extension"),
        ({"captures": [{"sample_start": 9}, {"sample_start": 3}]}, "segment 1: core:sample_start"),
        ({"captures": [{}, {"sample_start": 9, "global_index": 3}]}, "core:global_index is 3"),
        ({"captures": [{"luneburg:changes": [{"global_index": 0}]}]}, "luneburg:changes"),
    ],
)
def test_metadata_that_cannot_place_the_samples_is_refused(tmp_path, fields, cause):
    with pytest.raises(InputError, match=cause):
        open_capture(sigmf(tmp_path, X, **fields)[0])


def test_a_collection_keeps_what_every_channel_has(tmp_path):
    path, _ = formats.collection(tmp_path, X)
    captures = [{"sample_start": 0}, {"sample_start": 100, "global_index": 150}]
    sigmf(tmp_path, np.delete(X[[1]], np.s_[100:150], 1), "ci16_le", "s998", captures)
    capture, y = read(path)
    assert capture.gaps == [Gap(100, 50)]
    assert np.abs(y - np.delete(X, np.s_[100:150], 1)).max() <= rounding(16)
    assert "s998.sigmf-meta" in told(capture, "hash_differs")
    sigmf(tmp_path, X[[1]], name="s998", sample_rate=1e6)
    with refused("files_differ", "sample rates"):
        open_capture(path)


def test_an_archive_of_several_recordings_pairs_each_with_its_own_data(tmp_path):
    def two(folder, x):
        sigmf(folder, x, name="a")
        sigmf(folder, -x[:2], "cf64_be", name="b")

    path, _ = formats.archive(tmp_path, X, inner=two)
    with refused("choice_needed", "a, b"):
        open_capture(path)
    assert np.array_equal(read(f"{path}:b")[1], -X[:2])


@pytest.mark.parametrize("packing", ["", "gz"])
def test_an_archive_neither_writes_nor_reads_outside_itself(tmp_path, monkeypatch, packing):
    (work := tmp_path / "work").mkdir()
    monkeypatch.chdir(work)
    monkeypatch.setattr("tempfile.tempdir", str(work))
    meta, _ = sigmf(tmp_path, X)
    with tarfile.open(tmp_path / "x.sigmf", f"w:{packing}") as tar:
        tar.add(meta, "x/x.sigmf-meta")
        for name in ("../escaped", str(tmp_path / "absolute")):
            tar.addfile(tarfile.TarInfo(name))
        link = tarfile.TarInfo("x/x.sigmf-data")
        link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path / "x.sigmf-data")
        tar.addfile(link)
    before = set(tmp_path.rglob("*"))
    with refused("data_missing"):
        open_capture(tmp_path / "x.sigmf")
    assert set(tmp_path.rglob("*")) == before


def test_version_1_of_the_extension_still_reads():
    capture = open_capture(Path(__file__).parent / "version1")
    assert not capture.notices
    assert capture.gaps == [Gap(14, 6)]
    assert capture.states == [
        (10, {"steer_deg": [0, 5], "text": "a" * 40 + "b", "old": 1}),
        (22, {"steer_deg": [20, 5], "text": "a" * 40 + "c"}),
    ]
    blocks = list(capture.blocks())
    assert [(b.start, b.marks, b.clipped, b.notes) for b in blocks] == [
        (10, Mark.NONE, (), ()),
        (20, ~(Mark.INVALID | Mark.OFF_TARGET | Mark.INCOMPLETE), (1,), ("overflow",)),
        (22, ~(Mark.INVALID | Mark.OFF_TARGET | Mark.INCOMPLETE), (1,), ()),
    ]
    assert (blocks[0].time_ns, blocks[2].tuning.center_hz) == (NOON_NS, 2e6)
    assert blocks[2].iq()[1].tolist() == [(12 + 13j) / 2048, (14 + 15j) / 2048]


@pytest.mark.parametrize(("fraction", "warned"), [("000500", False), ("010500", True)])
def test_a_small_jump_in_time_is_not_passed_over_in_silence(tmp_path, fraction, warned):
    captures = [
        {"core:sample_start": start, "core:datetime": f"2024-01-01T00:00:00.{digits}Z"}
        for start, digits in ((0, "0"), (100, fraction))
    ]
    capture = open_capture(sigmf(tmp_path, X, captures=captures)[0])
    assert not capture.gaps
    assert codes(capture) == ["time_jitter"] * warned


def test_version_1_1_of_the_extension_still_reads():
    capture = open_capture(Path(__file__).parent / "version1.1")
    assert not capture.notices
    assert [(index, state["steer_deg"]) for index, state in capture.states] == [(0, 0), (4, 20)]
    assert [state["lens_table"] for _, state in capture.states] == [list(range(40))] * 2
    assert (capture.site.latitude_deg, capture.site.longitude_deg) == (43.8, 25.9)
    assert [(b.start, b.marks, b.epoch) for b in capture.blocks()] == [
        (0, Mark.INVALID, 0),
        (2, Mark.OFF_TARGET, 0),
        (4, Mark.NONE, 1),
    ]
    assert list(capture.blocks())[2].iq().tolist() == [[4 + 4j, 5 + 5j]]
