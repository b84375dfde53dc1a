"""Measures what a station costs this computer: its radios' processes, the beams, and memory."""

import time
from dataclasses import dataclass, replace
from statistics import median

import numpy as np

from calibration.file import Calibration
from dsp.errors import InputError
from dsp.notices import error, info, warning
from hardware.runtime.limits import available_threads
from hardware.runtime.usage import children_cpu_s, memory_bytes
from hardware.source import Block, Source
from receiver.beams.plan import Plan, make_plan
from receiver.engine.engine import Engine
from receiver.observation.sources import engine_for
from receiver.procedures.calibrate.measuring import next_block
from receiver.procedures.check.disk import size_text
from receiver.procedures.check.report import CheckReport
from receiver.procedures.procedure import Context
from receiver.products.totals import Totals

# This leaves time for the window and the recorders, which are not part of the measurement.
_COMFORTABLE_HEADROOM = 1.5
# The first blocks pay for memory that is new, and so do delay lines until they are full.
_WARM_UP_S = 0.4


@dataclass(frozen=True)
class Cost:
    engine_load: float
    """The share of the stream's time for which the engine's thread is busy."""
    program_cores: float
    radios_cores: float
    """Of the radios' processes, with their drivers."""
    memory_bytes: int

    @property
    def cores(self) -> float:
        return self.program_cores + self.radios_cores

    @property
    def headroom(self) -> float:
        """Times real time, until either the engine or the whole computer is full."""
        return 1 / max(self.engine_load, self.cores / available_threads())


class CostMeter:
    """Forms the beams as a run does. What the caller does between two blocks is not counted."""

    def __init__(self, plan: Plan, source: Source | None = None) -> None:
        self._plan, self._source = plan, source
        self._engine = engine_for(source, lambda notice: None) if source else Engine()
        self._engine.products += (Totals(),)
        self._engine.warm_up(plan)
        self.warm_up_s = _WARM_UP_S + int(plan.offsets.max()) / plan.tuning.sample_rate_hz
        self._warm = False
        self._restart()

    def _restart(self) -> None:
        self._loads: list[float] = []
        self._children_s, self._began_s = children_cpu_s(), time.monotonic()
        self._stream_s, self._uncounted_s = 0.0, time.process_time()
        self._paused_s = time.thread_time()

    def process(self, block: Block | None = None) -> Block:
        """Form this block, or else the source's next."""
        if not self._warm and self._stream_s > self.warm_up_s:
            self._warm = True
            self._restart()
        resumed_s = time.thread_time()
        self._uncounted_s += resumed_s - self._paused_s
        if block is None:
            assert self._source is not None
            block = next_block(self._source)
        reading_s, began_s = time.thread_time() - resumed_s, time.perf_counter()
        self._engine.process(block, self._plan)
        block_s = len(block) / block.tuning.sample_rate_hz
        self._loads.append((reading_s + time.perf_counter() - began_s) / block_s)
        self._stream_s, self._paused_s = self._stream_s + block_s, time.thread_time()
        return block

    def finish(self) -> Cost:
        program_s = time.process_time() - self._uncounted_s - (time.thread_time() - self._paused_s)
        # The radios work by the clock, whether the program is behind them or not.
        wall_s = max(time.monotonic() - self._began_s, self._stream_s)
        radios_s = sum(s - self._children_s.get(pid, 0) for pid, s in children_cpu_s().items())
        self._engine.before_source_closes()
        cores = program_s / self._stream_s, radios_s / wall_s
        return Cost(median(self._loads), *cores, memory_bytes())


def calibrated_cost(
    cost: Cost,
    source: Source,
    plan: Plan,
    calibration: Calibration,
    duration_s: float,
    context: Context,
) -> Cost:
    """The cost once a run has calibrated itself, where that adds delay lines or equalisers."""
    try:
        plan = make_plan(replace(plan.setup, calibration=calibration), plan.tuning)
    except InputError:  # it has left too few channels for a beam, which is told with the coherence
        return cost
    if source.info.links or not (plan.offsets.any() or plan.kernel.equalisers is not None):
        return cost
    meter = CostMeter(plan, source)
    block = meter.process()
    stop = block.start + (meter.warm_up_s + duration_s / 2) * block.tuning.sample_rate_hz
    while meter.process().stop < stop:
        context.checkpoint()
    return replace(meter.finish(), radios_cores=cost.radios_cores)


def add_cost(cost: Cost, work: str, report: CheckReport) -> None:
    text, kind = f"{work} at {cost.headroom:.3g} × real time.", info
    if cost.headroom < _COMFORTABLE_HEADROOM:
        kind = warning if cost.headroom >= 1 else error
        text += " That leaves little for the window or a recording." * (cost.headroom >= 1)
        if cost.radios_cores > cost.program_cores:
            text += " Most of the time goes to the radios: give their drivers larger buffers."
        text += " Use fewer feeds or beams, a lower sample rate, or more cores."
    report.add("computer", kind("headroom", text), headroom=cost.headroom)


def add_run_cost(cost: Cost, report: CheckReport) -> None:
    text = f"a run takes {cost.cores:.2g} of its {available_threads()} cores"
    if cost.radios_cores >= 0.005:
        text += f" ({cost.radios_cores:.2g} for the radios and their drivers)"
    text += (
        f", and {size_text(cost.memory_bytes)} of memory. The window and any products add to that."
    )
    figures = {key: getattr(cost, key) for key in ("cores", "radios_cores", "memory_bytes")}
    report.add("computer", info("run_cost", text), **figures)


def check_computer_alone(plan: Plan, report: CheckReport) -> None:
    channels = plan.setup.geometry.channels
    length = max(min(round(plan.tuning.sample_rate_hz / 40), (4 << 20) // channels), 256)
    samples = np.random.default_rng(0).integers(-999, 999, (channels, length, 2), np.int16)
    meter, block = CostMeter(plan), Block(0, samples, plan.tuning, 2**-15)
    for number in range(9):
        meter.process(replace(block, start=number * length))
    add_cost(meter.finish(), "without a source, it forms the beams of 16-bit samples", report)
