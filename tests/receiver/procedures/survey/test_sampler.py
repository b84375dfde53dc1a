from concurrent.futures import Future
from types import SimpleNamespace

import numpy as np

from hardware.source import Block, Mark, StreamInfo, Tuning
from receiver.procedures.survey import sampler

TUNING = Tuning(1e9, 1000.0)


def test_samples_that_a_radio_buffered_while_the_array_turned_are_not_used(monkeypatch):
    clock, taps, plan = SimpleNamespace(now_s=0.0), [], SimpleNamespace(setup=None)
    monkeypatch.setattr(sampler, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    observation = SimpleNamespace(
        products=SimpleNamespace(attach=taps.append),
        source=SimpleNamespace(info=StreamInfo(1, TUNING)),
        setup=SimpleNamespace(station=SimpleNamespace(radios=["one"]), calibration=None),
        sync=SimpleNamespace(busy=True, outcome=None),
    )
    taker, starts = (
        sampler.PointSampler(observation, 0.25, None, lambda: None),
        iter(range(0, 9000, 100)),
    )
    taker._running = Future()

    def deliver():
        start = next(starts)
        marks = Mark.CALIBRATING if start == 4300 else Mark.NONE
        taps[0].feeds(Block(start, np.zeros((1, 100), np.complex64), TUNING, marks=marks), plan)

    clock.now_s = 50.1  # sample 0 was taken at 50 s
    deliver()
    clock.now_s = 54.0  # the engine is nearly 4 s behind
    deliver()
    monkeypatch.setattr(taker, "_wait", deliver)
    pieces = taker.take(120)
    assert [(block.start, block.stop) for block, _ in pieces] == [(4250, 4300), (4400, 4470)]
