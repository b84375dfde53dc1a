"""The timeline alone, on a made-up clock, for faults that take seconds or odd rates."""

from fractions import Fraction

import pytest

from hardware.radios.indexer import SampleIndexer
from hardware.radios.radio import Description, Read, Start, StreamError

EPOCH_NS = 1_800_000_000_000_000_000


def indexer(rate_hz=1e6, *, timestamps=True, **description):
    description = Description("radio", None, (rate_hz,), "int16", 2048, **description)
    return SampleIndexer(
        description, Start(1, 0, 0.0, EPOCH_NS, 1024, False), timestamps=timestamps
    )


def place(line, stamped, samples=1000, now_s=None):
    """A read at 1 MS/s whose timestamp is that of the sample `stamped`."""
    now_s = (line.next + samples) / 1e6 if now_s is None else now_s
    return line.place(Read(samples, EPOCH_NS + 1000 * stamped), now_s)


@pytest.mark.parametrize("rate_hz", [2.4e6, 61.44e6 / 7, 245.76e6])
@pytest.mark.parametrize("phase", [0, Fraction(1, 2)])
def test_timestamps_since_1970_are_exact_for_a_day(rate_hz, phase):
    line, step = indexer(rate_hz), round(rate_hz * 86.4) + 1
    indices = []
    for n in range(1000):
        time_ns = EPOCH_NS + round((n * step + phase) * 10**9 / Fraction(rate_hz))
        indices.append(line.place(Read(step, time_ns), (n + 1) * 86.4))
    assert [index - indices[0] for index in indices] == [n * step for n in range(1000)]
    assert (line.notices, line.on_clock) == ([], True)


def test_a_jump_is_a_loss_only_if_that_much_time_has_passed():
    line = indexer()
    place(line, 0)
    assert place(line, 2_001_000, now_s=2.002) == 2_001_000
    assert not line.confirmed
    place(line, 2_002_000)
    assert line.confirmed
    with pytest.raises(StreamError, match="jumped 2 s into the future"):
        place(line, 4_003_000)
    with pytest.raises(StreamError, match="went back by 5 samples"):
        place(line, 2_002_995)


def test_an_overflow_that_the_timestamps_hide_is_not_believed():
    line = indexer()
    place(line, 0)
    line.place(Read(0, overflow=True), 0.002)
    with pytest.raises(StreamError, check=lambda error: error.notice.code == "overflow"):
        place(line, 1000)


def test_an_overflow_that_is_reported_after_its_gap_is_counted_once():
    line = indexer()
    place(line, 0)
    place(line, 1500)
    line.place(Read(0, overflow=True), 0.003)
    assert place(line, 2500) == 2500
    assert [(each.code, " 500 " in each) for each in line.notices] == [("timestamp_gap", True)]


def test_timestamps_that_step_255_for_254_are_refused_unless_turned_off():
    counted, timed = indexer(timestamps=False), indexer()
    assert [place(counted, 255 * n, 254) for n in range(99)] == [254 * n for n in range(99)]
    with pytest.raises(StreamError, match=r"jump at every read.*timestamps = false"):
        [place(timed, 255 * n, 254) for n in range(99)]


def test_timestamps_of_another_clock_still_count_gaps():
    line = indexer()
    assert [line.place(Read(10, 1000 * n), 0.1) for n in (7, 17, 30)] == [0, 10, 23]
    assert not line.on_clock


def receive_blind(line, lag_s):
    for n in range(1, 1000):
        line.place(Read(100_000), n / 10 + lag_s(n / 10))


def test_without_timestamps_a_lasting_lag_is_a_loss():
    with pytest.raises(StreamError, match=r"fallen 0\.40 s behind"):
        receive_blind(indexer(), lambda now_s: 0.4 * (now_s > 50))


@pytest.mark.parametrize(
    "lag_s", [lambda t: 1e-4 * t, lambda t: 1.5, lambda t: max(51 - t, 0) * (t > 50)]
)
def test_drift_a_slow_start_and_a_backlog_that_clears_are_no_loss(lag_s):
    line = indexer()
    receive_blind(line, lag_s)
    assert line.zero_s == pytest.approx(lag_s(99.9), abs=1e-3)


@pytest.mark.parametrize("real_hz", [1e6, 1.0001e6, 1.04e6, 4.17e6])
def test_a_radio_that_runs_faster_than_it_says_is_told_once_with_its_rate(real_hz):
    line = indexer(timestamps=False)
    for n in range(1, 1000):
        line.place(Read(20_000), 0.05 + n * 20_000 / real_hz)
    told = [(each.code, f" {real_hz:.3g} " in each) for each in line.notices]
    assert told == [("rate_wrong", True)] * (real_hz > 1.01e6)


def test_a_radio_that_runs_slower_than_it_says_ends_its_run_with_its_rate():
    with pytest.raises(StreamError, match=r" 8e\+05 S/s"):
        receive_blind(indexer(), lambda now_s: now_s / 4)


def test_only_a_read_that_plainly_continues_skips_the_checks():
    line = indexer()

    def follows(stamped, **keys):
        return line.follows(Read(1000, EPOCH_NS + 1000 * stamped, **keys))

    assert not follows(0)
    place(line, 0)
    assert not follows(1000)  # the first timestamp is not yet confirmed
    place(line, 1000)
    assert not any([follows(1000), follows(1999), follows(2001), follows(2000, overflow=True)])
    assert (follows(2000), follows(3000), line.next) == (True, True, 4000)
    line.place(Read(0, overflow=True), 0.004)
    assert not follows(4000)
    assert place(line, 4100, now_s=0.006) == 4100
