import time
from dataclasses import replace

import numpy as np
import pytest

from calibration.channel import Channel
from calibration.file import Calibration
from hardware.source import Block, Source, StreamInfo
from receiver.beams.plan import make_plan
from receiver.procedures.check import cost as costs
from receiver.procedures.check.cost import Cost, CostMeter, add_cost, calibrated_cost
from receiver.procedures.check.report import CheckReport
from receiver.procedures.procedure import Context
from receiver.station.setup import load_setup

SETUP = load_setup("published").with_tables(array={"spacing_m": [150, 300], "feeds": 1})
PLAN, BLOCK_S = make_plan(SETUP, SETUP.tuning), 0.1


class Planted(Source):
    """Stands for the clocks too, on which only what a test plants takes any time."""

    info = StreamInfo(3, SETUP.tuning)

    def __init__(self, monkeypatch):
        self.blocks, self.cpu_s = 0, 0.0
        self.process_time = self.thread_time = self.perf_counter = lambda: self.cpu_s
        self.monotonic = lambda: self.blocks * BLOCK_S
        assert costs.time is time
        monkeypatch.setattr(costs, "time", self)
        monkeypatch.setattr(costs, "available_threads", lambda: 2)
        monkeypatch.setattr(costs, "children_cpu_s", self.radios)

    def radios(self):
        """Forty, that took a second each to start, and take 0.045 core each."""
        return dict.fromkeys(range(40), 1 + 0.045 * self.monotonic())

    def read(self):
        length = round(BLOCK_S * SETUP.tuning.sample_rate_hz)
        self.cpu_s += 0.03 if self.blocks else 5.0
        self.blocks += 1
        return Block((self.blocks - 1) * length, np.zeros((3, length), "c8"), SETUP.tuning)


def test_the_radios_count_and_neither_the_start_nor_the_callers_own_work_does(monkeypatch):
    source = Planted(monkeypatch)
    meter = CostMeter(PLAN, source)
    for _ in range(10):
        meter.process()
        source.cpu_s += 1.0
    cost, report = meter.finish(), CheckReport(Context())
    assert (cost.program_cores, cost.radios_cores) == pytest.approx((0.3, 1.8))
    add_cost(cost, "it runs", report)
    assert report.figures["headroom"] == pytest.approx(2 / 2.1)
    assert [(notice.code, notice.level) for notice in report.notices] == [("headroom", "error")]


@pytest.mark.parametrize(("apart", "program_cores"), [(30, 0.01), (60_000, 0.3)])
def test_radios_that_start_far_apart_are_measured_with_their_delay_lines(
    monkeypatch, apart, program_cores
):
    source, before = Planted(monkeypatch), Cost(0.01, 0.01, 0.07, 0)
    channels = tuple(replace(Channel("measured"), delay_samples=n * apart) for n in range(3))
    cost = calibrated_cost(before, source, PLAN, Calibration(channels, 0, 0), 0.4, Context())
    assert (cost.program_cores, cost.radios_cores) == pytest.approx((program_cores, 0.07))
