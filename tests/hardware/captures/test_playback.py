import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from hardware.captures import CaptureSource, open_capture, playback
from hardware.captures.model.files import File
from tests.dsp.refusals import refused
from tests.hardware.captures.writers import noise, sigmf

X = noise(2, 2000)


@pytest.fixture
def capture(tmp_path):
    """One second of samples, a gap of half a second, and another second."""
    captures = [{"global_index": 100}, {"sample_start": 1000, "global_index": 1600}]
    path, _ = sigmf(tmp_path, X, captures=captures, sample_rate=1000)
    return open_capture(path, center_hz=1e6)


@pytest.fixture
def clock(monkeypatch):
    """Time passes only while the source waits."""

    class Clock:
        now = 0.0

        @staticmethod
        def monotonic():
            return Clock.now

    def wait(_, seconds):
        assert 0 < seconds <= 0.2
        Clock.now += seconds + 1e-9

    monkeypatch.setattr(playback, "time", Clock)
    monkeypatch.setattr(threading.Condition, "wait", wait)
    return Clock


def _play(source):
    blocks = []
    try:
        for _ in range(10_000):
            blocks += filter(None, [source.read()])
    except EOFError:
        return blocks
    pytest.fail("it never ended")


def test_start_and_duration_count_the_gap(capture):
    source = CaptureSource(capture, start_s=0.9, duration_s=0.8)
    assert (source.info.samples, source.playback.length_s) == (300, pytest.approx(0.8))
    blocks = _play(source)
    assert [(b.start, b.stop, b.epoch) for b in blocks] == [(1000, 1100, 0), (1600, 1800, 0)]
    assert np.array_equal(np.hstack([b.iq() for b in blocks]), X[:, 900:1200])


@pytest.mark.parametrize(
    ("options", "code", "value"),
    [
        ({"start_s": 1e300}, "start_past_end", "2.5 s"),
        ({"start_s": 1.1, "duration_s": 0.2}, "empty_range", "0.2 s"),
        ({"speed": 0}, "bad_input", "speed"),
    ],
)
def test_what_cannot_be_played_is_refused(capture, options, code, value):
    with refused(code, value):
        CaptureSource(capture, **options)


@pytest.mark.parametrize(("speed", "seconds"), [(None, 0), (1, 2.5), (10, 0.25), (0.5, 5)])
def test_pace(capture, clock, speed, seconds):
    blocks = _play(CaptureSource(capture, speed=speed))
    assert np.array_equal(np.hstack([b.iq() for b in blocks]), X)
    assert clock.now == pytest.approx(seconds, abs=1e-6)


def test_a_loop_and_a_seek_each_begin_an_epoch(capture):
    source = CaptureSource(capture, loop=True)
    assert source.info.samples is None
    places = [(b.start, b.epoch) for b in (source.read() for _ in range(3))]
    assert places == [(100, 0), (1600, 0), (100, 1)]
    source.play(position_s=2.0)
    assert source.playback.position_s == 2.0
    source.play(loop=False)
    assert [(b.start, b.epoch) for b in _play(source)] == [(2100, 2)]


def test_pause_and_hold_lose_nothing(capture, clock):
    source = CaptureSource(capture, speed=1, hold=True)
    first = source.read()
    source.play(paused=True)
    assert [source.read() for _ in range(20)] == [None] * 20
    source.play(paused=False)
    paused_at = clock.now
    assert source.read().start == first.stop
    assert clock.now - paused_at == pytest.approx(0.025)
    source.play(position_s=99)
    assert (source.read(), source.playback.position_s) == (None, 2.5)
    source.play(position_s=-1)
    assert source.read().start == 100
    source.close()
    assert not _play(source)


def test_a_seek_during_a_read_of_the_disk_never_looks_like_a_loss(capture, monkeypatch):
    def slow_disk(*arguments):
        if seeks:
            with ThreadPoolExecutor(1) as other_thread:
                other_thread.submit(source.play, position_s=seeks.pop()).result()
        return view(*arguments)

    source, seeks, view = CaptureSource(capture, duration_s=1), [0.5], File.view
    monkeypatch.setattr(File, "view", slow_disk)
    (block,) = _play(source)
    assert (block.start, block.stop, block.epoch) == (600, 1100, 1)
    assert np.array_equal(block.iq(), X[:, 500:1000])


@pytest.mark.parametrize(("rate_hz", "length"), [(1e4, 8192), (4e5, 20_000)])
def test_a_seek_while_paused_plays_one_short_block(tmp_path, clock, rate_hz, length):
    x = noise(1, 50_000)
    capture = open_capture(sigmf(tmp_path, x, sample_rate=rate_hz)[0])
    source = CaptureSource(capture, speed=1, block_samples=1000)
    source.play(paused=True)
    for start, stop in ((49_000, 50_000), (5000, 5000 + length)):
        source.play(position_s=start / rate_hz)
        block, *rest = (source.read() for _ in range(4))
        assert (block.start, block.stop, rest, source.playback.paused) == (
            start,
            stop,
            [None] * 3,
            True,
        )
        assert np.array_equal(block.iq(), x[:, start:stop])
    source.play(paused=False)
    resumed = _play(source)
    assert (resumed[0].start, resumed[0].epoch) == (block.stop, block.epoch)
    assert max(map(len, resumed)) <= 1000
