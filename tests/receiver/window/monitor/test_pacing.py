from dataclasses import replace

import pytest

from hardware.source import Mark
from receiver.observation.status import Status
from receiver.server.health import load_indicator
from receiver.server.sampler import Lag
from receiver.window.monitor.monitor import FRAME_S, Throttle


def share_one_core(engine_load, frame_cost_s=0.012, seconds=60):
    """A model in which the window always wins the core. Gives the worst lag and the frame rate."""
    lag, throttle = Lag(), Throttle()
    stream_s = due_s = owed_s = worst_s = 0.0
    frames, tick_s = 0, 0.004
    for tick in range(1, round(seconds / tick_s)):
        now_s = tick * tick_s
        if now_s >= due_s:
            due_s += throttle.frame_s(now_s, frame_cost_s, lag.at(now_s))
            frames, owed_s = frames + 1, owed_s + frame_cost_s
        owed_s -= (taken_s := min(owed_s, tick_s))
        stream_s = min(stream_s + (tick_s - taken_s) / engine_load, now_s)
        if tick % 8 == 0:
            lag.note(now_s, stream_s)
        worst_s = max(worst_s, now_s - stream_s)
    return worst_s, frames / seconds


@pytest.mark.parametrize("engine_load", [0.8, 0.9, 0.97])
def test_the_window_gives_way_to_a_stream_that_nearly_fills_the_core(engine_load):
    worst_lag_s, frames_per_s = share_one_core(engine_load)
    assert worst_lag_s < 0.5
    assert frames_per_s > 0.4 * (1 - engine_load) / 0.012


def test_the_window_keeps_its_frame_rate_where_there_is_room():
    assert share_one_core(0.5, seconds=10)[1] == pytest.approx(1 / FRAME_S, rel=0.01)


def test_one_stall_of_the_engine_costs_one_halving():
    throttle = Throttle()
    for frame in range(100):
        frame_s = throttle.frame_s(frame * 0.04, 0.012, 0 if frame < 50 else 2 - frame * 0.015)
    assert frame_s == pytest.approx(2 * FRAME_S, rel=0.01)


def test_bursts_and_a_drifting_clock_are_no_lag():
    lag = Lag()
    for block in range(2000):
        lag.note((block // 8 + 1) * 0.24 * 1.0002, block * 0.03)
    assert lag.at(60.1) < 0.005


def test_a_slow_start_is_not_held_against_the_computer():
    status = Status(10**6, 0, 0, {}, 5.0, 0.4, 1.0, 0.33, Mark.NONE, ())
    assert load_indicator(status, live=True).notice is None
    starting = load_indicator(replace(status, pace=None, load=3.0), live=True)
    assert (starting.grade.name, starting.notice) == ("IDLE", None)
    behind = load_indicator(replace(status, pace=0.7), live=True)
    assert (behind.text, behind.notice.code) == ("0.70 × real time", "too_slow")
