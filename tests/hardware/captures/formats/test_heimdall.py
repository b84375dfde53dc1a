import numpy as np

from hardware.captures import Gap
from hardware.source import Mark
from tests.hardware.captures.writers import heimdall_frame, noise, read, rounding, told

X = noise(5, 1000)


def _read(folder, *frames):
    (folder / "x.iqf").write_bytes(b"".join(frames))
    return read(folder / "x.iqf")


def test_flags_become_marks(tmp_path):
    flags = [{}, {"delay": 0}, {"iq": 0}, {"kind": 3}, {"noise": 1}, {"over": 0b10010}]
    capture, _ = _read(tmp_path, *(heimdall_frame(X, n, **f) for n, f in enumerate(flags)))
    blocks = list(capture.blocks())
    marks = [Mark.NONE, *[Mark.OUT_OF_SYNC] * 2, *[Mark.CALIBRATING] * 2, Mark.CLIPPED]
    assert [block.marks for block in blocks] == marks
    assert blocks[5].clipped == (1, 4)
    assert blocks[0].gain_db == (12.5,) * 5
    assert blocks[1].time_ns == 1_700_000_000_005 * 10**6


def test_missing_frames_are_gaps(tmp_path):
    frames = [heimdall_frame(X, n) for n in (0, 1, 4, 5, 6)]
    frames += [heimdall_frame(X, 7, block=9), heimdall_frame(X[:, :0], 8, kind=1, block=10)]
    frames += [heimdall_frame(X, 9, block=30, center=2_000_000)]
    capture, y = _read(tmp_path, *frames)
    assert capture.gaps == [Gap(2000, 2000), Gap(7000, 0), Gap(8000, 0)]
    assert capture.tuning_at(8000).center_hz == 2e6
    assert np.array_equal(y, np.tile(X, 7))


def test_calibration_frames_at_another_rate_are_left_out(tmp_path):
    frames = heimdall_frame(X, 0), heimdall_frame(-X, 1, kind=3, rate=2_400_000)
    capture, y = _read(tmp_path, *frames, heimdall_frame(X, 2, block=4))
    assert np.array_equal(y, np.tile(X, 2))
    assert capture.gaps == [Gap(1000, 0)]
    assert ": 1 " in told(capture, "calibration_frames")


def test_a_folder_of_8_bit_frames_follows_in_time(tmp_path):
    for n in range(12):
        frame = heimdall_frame(X[:, 50 * n : 50 * n + 50], 0, bits=8, block=n)
        (tmp_path / f"{n}.iqf").write_bytes(frame)
    capture, y = read(tmp_path)
    assert not capture.gaps
    assert np.abs(y - X[:, :600]).max() <= rounding(8)
