import json

import pytest

from hardware.captures import CaptureSource, Recorder, open_capture
from hardware.source import Block, Mark, Tuning
from tests.hardware.captures.writers import TUNING, heimdall_frame, noise

X = noise(2, 100)


def _state(gain_db=30, steer_deg=0):
    return {"station": {"source": [{"gain_db": gain_db}], "beam": [{"steer_deg": steer_deg}]}}


def _recorded(folder, blocks, changes=(), *, epochs=True, **options):
    recorder = Recorder(folder / "feeds", state=_state(), description="", live=False, **options)
    for change in changes:
        recorder.change(*change)
    for block in blocks:
        recorder.write(block)
    recorder.close()
    if not epochs:  # As version 1.0.0 wrote it.
        meta = json.loads(recorder.paths[0].read_text())
        for segment in meta["captures"]:
            del segment["luneburg:epoch"]
        recorder.paths[0].write_text(json.dumps(meta))
    return open_capture(folder)


def _periods(capture):
    return sorted({capture.sync_period(n) for n in range(capture.start - 1, capture.stop + 1)})


@pytest.mark.parametrize("split_bytes", [None, 1000])
def test_recorded_epochs_are_the_sync_periods(tmp_path, split_bytes):
    blocks = [
        Block(0, X, TUNING, marks=Mark.OUT_OF_SYNC | Mark.CALIBRATING, epoch=3),
        Block(100, X, TUNING, epoch=3),
        Block(250, X, TUNING, epoch=3),
        Block(350, X, TUNING, epoch=4),
    ]
    capture = _recorded(tmp_path, blocks, split_bytes=split_bytes)
    assert _periods(capture) == [(0, 350), (350, 450)]
    assert {(block.start >= 350, block.epoch) for block in capture.blocks()} == {(0, 0), (1, 1)}
    source = CaptureSource(capture, start_s=360 / TUNING.sample_rate_hz)
    assert source.read().epoch == 0


@pytest.mark.parametrize(
    ("second", "change", "edges"),
    [
        (Block(100, X, TUNING, marks=Mark.CLIPPED), (150, "steer", _state(30, 5)), []),
        (Block(120, X, TUNING), None, [120]),
        (Block(100, X, TUNING, marks=Mark.LOST), None, [100, 200]),
        (Block(100, X, Tuning(2e6, 200e3)), None, [100, 200]),
        (Block(100, X, TUNING, marks=Mark.OUT_OF_SYNC), None, [100]),
        (Block(100, X, TUNING, notes=("the gain is now 20 dB.",)), None, [100]),
        (Block(100, X, TUNING), (150, "settings changed", _state(20)), [150]),
        (Block(100, X, TUNING), (150, "gain_db = 20", _state()), [150]),
    ],
)
def test_without_epochs_any_cause_of_a_phase_step_ends_a_period(tmp_path, second, change, edges):
    blocks = [Block(0, X, TUNING), second, Block(second.stop, X, TUNING)]
    capture = _recorded(tmp_path, blocks, filter(None, [change]), epochs=False)
    assert [start for start, _ in _periods(capture)] == [0, *edges]


def test_heimdall_changes_its_phases_when_it_regains_sync_and_with_its_gain(tmp_path):
    frames = [heimdall_frame(X, n, iq=int(n >= 2)) for n in range(4)]
    frames[3] = frames[3].replace(b"\x7d\0\0\0" * 32, b"\x7e\0\0\0" * 32)
    (tmp_path / "x.iqf").write_bytes(b"".join(frames))
    assert _periods(open_capture(tmp_path / "x.iqf")) == [(0, 200), (200, 300), (300, 400)]
