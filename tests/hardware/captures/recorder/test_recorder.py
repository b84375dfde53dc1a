import errno
import json
import os
import threading
import time
from dataclasses import replace
from itertools import count

import numpy as np
import psutil
import pytest
import sigmf

from dsp.errors import InputError, RunError
from hardware.captures import Gap, Recorder, check_disk, open_capture
from hardware.captures.recorder import part
from hardware.source import Block, Mark, Tuning
from tests.dsp.refusals import refused
from tests.hardware.captures.writers import TUNING, codes, noise, samples_of, told

NOON_NS = 1_704_110_400 * 10**9


def _recorder(folder, live=False, state=None, **options):
    return Recorder(folder / "feeds", state=state, description="test", live=live, **options)


def _stream(integers, seed=0, blocks=30):
    """Blocks of awkward sizes with gaps, retunes, marks, notes and steps of the clock."""
    rng = np.random.default_rng(seed)
    start, center_hz, zero_ns = 1000, 1e6, NOON_NS
    for number in range(blocks):
        start += rng.choice([0, 0, 0, 77])
        center_hz += rng.choice([0, 0, 0, 0, 0.5])
        zero_ns += int(rng.choice([0, 0, 0, 0, 1000]))
        x = noise(3, rng.choice([1, 19, 64]), number)
        if integers:
            x = (np.stack([x.real, x.imag], -1) * 2000).astype(np.int16)
        marks = Mark(int(rng.choice([0, 0, 0, 1, 2, 6, 24])))
        yield Block(
            int(start),
            x,
            Tuning(center_hz, 200e3),
            1 / 2048 if integers else 1.0,
            zero_ns + int(start) * 5000,
            marks,
            (0, 2) if Mark.CLIPPED in marks else (),
            notes=(f'note "{number}" °',) * (number % 7 == 3),
        )
        start += x.shape[1]


def _per_sample(blocks):
    return [
        (n, b.iq()[:, n - b.start].tolist(), b.tuning, b.time_at(n), b.marks, b.clipped, notes)
        for b in blocks
        for n in range(b.start, b.stop)
        for notes in [b.notes if n == b.start else ()]
    ]


def _validate(paths):
    for path in paths:
        if path.suffix == ".sigmf-meta":
            sigmf.fromfile(path).validate()


@pytest.mark.parametrize("integers", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"live": True}, {"split_bytes": 2500}, {"live": True, "split_s": 0.001}]
)
@pytest.mark.slow
def test_everything_comes_back_at_its_sample(tmp_path, integers, options):
    blocks = list(_stream(integers))
    states = [(blocks[0].start, {"steer_deg": 0, "calibration": [1.5] * 100})]
    recorder = _recorder(tmp_path, state=states[0][1], **options)
    for number, block in enumerate(blocks):
        if number % 4 == 1:
            states.append((block.stop - 1, states[0][1] | {"steer_deg": number}))
            recorder.change(states[-1][0], "steering", states[-1][1])
        recorder.write(block)
    recorder.close()
    assert (recorder.lost_samples, recorder.notices) == (0, [])
    assert sorted(recorder.paths) == sorted(tmp_path.iterdir())
    assert (len(recorder.paths) > 2) == any("split" in key for key in options)
    assert all(p.stat().st_size <= options.get("split_bytes", 1e9) for p in recorder.paths[1::2])
    _validate(recorder.paths)
    capture = open_capture(tmp_path)
    assert not capture.notices
    assert capture.states == states
    assert _per_sample(capture.blocks()) == _per_sample(blocks)


@pytest.mark.parametrize("layout", ["planar", "interleaved", "strided"])
def test_the_library_reads_the_same_samples(tmp_path, monkeypatch, layout):
    monkeypatch.setattr("hardware.captures.recorder.part._TILE_BYTES", 1000)
    x = noise(5, 1025)
    views = {"planar": x, "interleaved": x.T.copy().T, "strided": np.repeat(x, 2, 1)[:, ::2]}
    recorder = _recorder(tmp_path)
    recorder.write(Block(0, views[layout], TUNING))
    recorder.write(Block(1025, views[layout], TUNING, scale=0.5))
    recorder.close()
    assert np.array_equal(sigmf.fromfile(recorder.paths[0]).read_samples().T, np.hstack([x, x / 2]))


def test_other_tools_are_shown_the_marks_and_events(tmp_path):
    recorder = _recorder(tmp_path, state={})
    recorder.write(Block(0, noise(1, 10), TUNING))
    recorder.write(Block(15, noise(1, 10), TUNING, marks=Mark.CLIPPED))
    recorder.change(28, "steer to 20°", {"steer_deg": 20})
    recorder.write(Block(25, noise(1, 10), Tuning(2e6, 200e3), marks=Mark.CLIPPED))
    recorder.close()
    annotations = sigmf.fromfile(recorder.paths[0]).get_annotations()
    assert [
        (a["core:sample_start"], a["core:sample_count"], a["core:label"]) for a in annotations
    ] == [
        (10, 1, "gap"),
        (10, 20, "clipped"),
        (20, 1, "retune"),
        (23, 1, "change"),
    ]


def test_a_new_rate_or_sample_type_begins_a_new_part(tmp_path):
    blocks = [
        Block(0, noise(2, 100), Tuning(1e6, 100.0)),
        Block(100, noise(2, 100), Tuning(1e6, 50.0)),
        Block(200, np.ones((2, 100, 2), np.int16), Tuning(1e6, 50.0), scale=0.25),
    ]
    recorder = _recorder(tmp_path)
    for block in blocks:
        recorder.write(block)
    recorder.close()
    capture = open_capture(tmp_path)
    assert _per_sample(capture.blocks()) == _per_sample(blocks)
    assert (capture.seconds_at(300), capture.index_at(2.0)) == (5.0, 150)


def test_a_stream_that_goes_back_is_marked_and_a_late_change_is_kept(tmp_path):
    recorder = _recorder(tmp_path, state={"n": 0}, real=True)
    recorder.write(Block(0, noise(1, 10), TUNING))
    recorder.write(Block(0, noise(1, 10), TUNING))
    recorder.change(5, "late", {"n": np.float32(1)})
    recorder.close()
    capture = open_capture(tmp_path)
    assert (capture.gaps, capture.states) == ([Gap(10, 0)], [(0, {"n": 0}), (15, {"n": 1})])
    assert np.array_equal(samples_of(capture), np.tile(noise(1, 10).real, 2))


def test_missing_parts_are_reported(tmp_path):
    recorder = _recorder(tmp_path, split_bytes=800)
    recorder.write(Block(0, noise(1, 500), TUNING))
    recorder.close()
    for number in (1, 3, 5):
        recorder.paths[2 * number - 2].unlink()
    capture = open_capture(tmp_path)
    assert (capture.start, capture.gaps, capture.stop) == (100, [Gap(200, 100)], 400)
    assert codes(capture) == ["later_part", "part_missing", "part_missing"]
    for warning, words in zip(capture.notices, ["part 2", "part0003", "part0005"], strict=True):
        assert words in warning


def test_existing_parts_are_refused_and_all_go_with_overwrite(tmp_path):
    (old := tmp_path / "feeds.part0007.sigmf-data").write_bytes(b"old")
    (other := tmp_path / "feeds2.sigmf-data").write_bytes(b"other")
    with refused("exists", "part0007"):
        _recorder(tmp_path)
    assert old.read_bytes() == b"old"
    _recorder(tmp_path, overwrite=True).close()
    assert list(tmp_path.iterdir()) == [other]
    with pytest.raises(InputError, match="cannot record there"):
        _recorder(other)


@pytest.mark.slow
def test_upkeep_is_proportional_to_the_metadata(tmp_path, monkeypatch):
    rewritten = []
    write_text = part.write_text
    monkeypatch.setattr(
        part, "write_text", lambda p, t: rewritten.append(len(t)) or write_text(p, t)
    )
    state = {"calibration": list(range(20_000)), "station": "#" * 5000 + "steer_deg = 0"}
    recorder = _recorder(tmp_path, state=state)
    for n in range(1500):
        if n % 15 == 0:
            recorder.change(n, "steering", state | {"station": state["station"] + str(n)})
        recorder.write(Block(n, noise(1, 1), TUNING, marks=Mark(n % 2)))
    recorder.close()
    size = recorder.paths[0].stat().st_size
    assert size < len(json.dumps(state)) + 1500 * 200
    assert sum(rewritten) < 5 * size


def test_long_metadata_goes_on_in_a_new_part(tmp_path, monkeypatch):
    monkeypatch.setattr("hardware.captures.recorder.recorder.MAX_JOURNAL_BYTES", 2000)
    recorder = _recorder(tmp_path)
    for block in _stream(False):
        recorder.write(block)
    recorder.close()
    assert len(recorder.paths) > 2
    assert _per_sample(open_capture(tmp_path).blocks()) == _per_sample(_stream(False))


def test_the_files_are_true_at_every_moment_at_which_a_kill_could_come(tmp_path, monkeypatch):
    """Linux can end a write at any page, so the files are read after each page of each write."""
    blocks = list(_stream(False, blocks=40))
    blocks[20] = replace(blocks[20], notes=("longer than a page " * 300,))
    truth, pwrite, seen = _per_sample(blocks), os.pwrite, []

    def paged(descriptor, data, at):
        for edge in [*range(-at % 4096, len(data), 4096), len(data)]:
            pwrite(descriptor, data[:edge], at)
            stored = sum(path.stat().st_size // 24 for path in tmp_path.glob("*-data"))
            if stored:
                assert _per_sample(open_capture(tmp_path).blocks()) == truth[:stored]
                seen.append(stored)
        return len(data)

    monkeypatch.setattr(os, "pwrite", paged)
    recorder = _recorder(tmp_path, split_bytes=20_000)
    for block in blocks:
        recorder.write(block)
    assert "interrupted" in codes(open_capture(tmp_path))
    recorder.close()
    assert len(recorder.paths) > 2
    assert len(seen) > 70


@pytest.fixture
def disk(monkeypatch):
    """A disk with `room` bytes for samples. It waits for `ready`, and counts its refusals."""

    class Disk:
        room, ready, refusals = 10**9, threading.Event(), threading.Semaphore(0)

    def limited(descriptor, data, at):
        if isinstance(data, memoryview):
            Disk.ready.wait()
            if not Disk.room:
                Disk.refusals.release()
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            data = data[: Disk.room]
            Disk.room -= len(data)
        return pwrite(descriptor, data, at)

    pwrite = os.pwrite
    monkeypatch.setattr(os, "pwrite", limited)
    Disk.ready.set()
    return Disk


def test_a_full_disk_is_counted_and_recording_resumes_when_there_is_room(tmp_path, disk):
    x, disk.room = noise(3, 6000), 24 * 150 + 5
    recorder = _recorder(tmp_path, live=True, state={"n": 0})
    for at in range(0, 6000, 100):
        if at == 3000:
            recorder.change(at, "while full", {"n": 1})
        if at == 5000:
            assert all(disk.refusals.acquire(timeout=30) for _ in range(49))
            disk.room = 10**9
        recorder.write(Block(at, x[:, at : at + 100], TUNING, notes=("overflow",) * (at == 400)))
    recorder.close()
    assert recorder.lost_samples == 4850
    assert "No space left" in recorder.notices[0]
    _validate(recorder.paths)
    assert len(json.loads(recorder.paths[0].read_text())["captures"]) == 3
    capture = open_capture(tmp_path)
    assert (capture.gaps, capture.states[1]) == ([Gap(150, 4850)], (3000, {"n": 1}))
    assert "overflow" in capture.segments[1].notes
    assert np.array_equal(samples_of(capture), np.delete(x, np.s_[150:5000], 1))


def test_a_full_disk_stops_a_recorder_that_is_not_live(tmp_path, disk, monkeypatch):
    def no_room(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    disk.room = 24 * 150 + 5
    recorder = _recorder(tmp_path)
    with pytest.raises(RunError, match="No space left"):
        recorder.write(Block(0, noise(), TUNING))
    monkeypatch.setattr(part, "write_text", no_room)
    recorder.close()
    _validate(recorder.paths)
    capture = open_capture(tmp_path)
    assert np.array_equal(samples_of(capture), noise()[:, :150])
    assert "171" in told(capture, "samples_unrecorded")


def test_a_stuck_disk_never_holds_up_the_caller(tmp_path, disk, monkeypatch):
    monkeypatch.setattr("hardware.captures.recorder.recorder.QUEUE_BYTES", 80_000)
    disk.ready.clear()
    x = noise(3, 1000)
    recorder = _recorder(tmp_path, live=True)
    for at in range(0, 10_000, 1000):
        recorder.write(Block(at, x, TUNING))
    assert recorder.lost_samples == 7000
    assert recorder.notices[0].code == "disk_too_slow"
    disk.ready.set()
    recorder.close()
    capture = open_capture(tmp_path)
    assert np.array_equal(samples_of(capture), np.tile(x, 3))
    assert "7,000" in told(capture, "samples_unrecorded")


def test_a_disk_too_small_or_too_slow_is_foreseen(tmp_path, monkeypatch):
    usage = type("Usage", (), {"free": 6e9})
    monkeypatch.setattr("shutil.disk_usage", lambda _: usage)
    monkeypatch.setattr("time.perf_counter", count().__next__)  # 8 MiB take two seconds.
    assert not check_disk(tmp_path / "new" / "folder", 1e6, 60)
    (small,) = check_disk(tmp_path, 1e6, None)
    assert (small.code, "100 minutes" in small) == ("disk_too_small", True)
    (slow,) = check_disk(tmp_path, 100e6, 10)
    assert (slow.code, " 4 MB/s" in slow) == ("disk_may_be_slow", True)
    assert not check_disk(tmp_path, 100e6, 10, live=False)
    assert not list(tmp_path.iterdir())


def test_a_fault_of_the_thread_that_loses_no_sample_is_raised_on_closing(tmp_path, monkeypatch):
    def broken(*_):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    monkeypatch.setattr(part.Journal, "finish", broken)
    recorder = _recorder(tmp_path, live=True)
    recorder.write(Block(0, noise(), TUNING))
    with pytest.raises(RunError, match="Input/output error"):
        recorder.close()
    assert np.array_equal(samples_of(open_capture(tmp_path)), noise())


@pytest.mark.parametrize("live", [False, True])
def test_closing_frees_every_thread_and_file(tmp_path, monkeypatch, live):
    def slow_advice(*_):
        advisers.append(threading.current_thread())
        time.sleep(0.02)

    advisers, threads = [], set(threading.enumerate())
    monkeypatch.setattr("hardware.captures.recorder.disk._ADVICE_BYTES", 1000)
    monkeypatch.setattr(os, "posix_fadvise", slow_advice)
    recorder = _recorder(tmp_path, live, split_bytes=4000)
    recorder.write(Block(0, noise(), TUNING))
    recorder.close()
    assert len(advisers) == 2
    assert set(threading.enumerate()) <= threads
    assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]
