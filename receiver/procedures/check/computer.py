"""Whether this computer forms the beams fast enough."""

import time
from dataclasses import replace
from statistics import median

import numpy as np

from dsp.notices import error, info, warning
from hardware.source import Block
from receiver.beams.plan import Plan
from receiver.engine.engine import Engine
from receiver.procedures.check.report import CheckReport

# This leaves time for the window and the recorders, which are not part of the measurement.
_COMFORTABLE_HEADROOM = 1.5


class LoadMeter:
    """Forms the beams of each block, and notes what share of the block's duration that takes."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._engine = plan, Engine()
        self._engine.warm_up(plan)
        self._loads: list[float] = []

    def process(self, block: Block, reading_s: float = 0.0) -> None:
        began_s = time.perf_counter()
        self._engine.process(block, self._plan)
        busy_s = reading_s + time.perf_counter() - began_s
        self._loads.append(busy_s * block.tuning.sample_rate_hz / len(block))

    def add_to(self, report: CheckReport, what: str) -> None:
        headroom = 1 / median(self._loads)
        text = f"{what} at {headroom:.3g} × real time."
        kind = info
        if headroom < _COMFORTABLE_HEADROOM:
            kind = warning if headroom >= 1 else error
            text += " That leaves little for the window or a recording." * (headroom >= 1)
            text += " Use fewer feeds or beams, a lower sample rate, or more cores."
        report.add("computer", kind("headroom", text), headroom=headroom)


def check_computer_alone(plan: Plan, report: CheckReport) -> None:
    channels = plan.setup.geometry.channels
    length = max(min(round(plan.tuning.sample_rate_hz / 40), (4 << 20) // channels), 256)
    samples = np.random.default_rng(0).integers(-999, 999, (channels, length, 2), np.int16)
    meter, block = LoadMeter(plan), Block(0, samples, plan.tuning, 2**-15)
    for number in range(9):
        meter.process(replace(block, start=number * length))
    meter.add_to(report, "without a source, it forms the beams of 16-bit samples")
