"""The engine for radios on several computers: the workers form partial sums, and it adds them.

It decides the plan of every sample just as on one computer, and a worker forms nothing until it is
told the plan. So no plan can come late. It does not wait for the sums before it orders the next.
"""

import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dsp.kernel.beamformer import KernelOutput
from dsp.kernel.delay_and_sum import Kernel
from dsp.notices import Report, info, warning
from hardware.source import Block, Mark
from receiver.beams.plan import Plan
from receiver.engine.engine import Engine, Formed, zero_overflows
from receiver.engine.forming import FlagHistory, KernelRun, partition
from receiver.hosts.connection import Connection
from receiver.hosts.group import cause_to_drop
from receiver.hosts.host import Host
from receiver.hosts.links import RemoteRun
from receiver.hosts.source import HostsSource
from receiver.hosts.wire import Message, packed

# Enough for the window's scan and for a few frames of the bearings' channeliser.
_RUN_SAMPLES = 1 << 14
# No more runs are asked for while one has taken this long, and after the second time it is lost.
# The sums of its time are kept until then.
_RUN_LATE_S, _RUN_LOST_S = 2.0, 10.0
# Nor are any asked for while a link's sums are late by this share of its timeout: they come first.
_SUMS_LATE = 0.25


@dataclass(eq=False)
class _Sum:
    """The beams of some samples under one plan, while the workers' parts come in."""

    run: KernelRun[Plan]
    block: Block
    plan: Plan
    awaited: dict[Host, Connection]
    reached: dict[Host, int]
    """For each worker, the index up to which all its parts have been added."""
    ends_run: bool = False
    flags: FlagHistory = field(default_factory=FlagHistory)
    waves: set[bool] = field(default_factory=set)
    """Whether the workers took the constants in their channels for a wave, and left them in."""
    formed: list[Block] | None = None

    def __post_init__(self) -> None:
        self.samples = np.zeros((len(self.plan.beams), len(self.block)), np.complex64)

    def add(self, host: Host, part: Message) -> None:
        samples, first, block = part["samples"], part["start"], self.block
        low, high = max(first, block.start), min(first + samples.shape[1], block.stop)
        if self.reached.get(host) == low < high and len(samples) == len(self.samples):
            own = samples[:, low - first : high - first]
            self.samples[:, low - block.start : high - block.start] += own
            self.reached[host] = high
            self.flags.add(low, high, Mark(part["marks"]))
            self.waves |= {any(part["wave"])} if part["wave"] else set()


def _kernel_fields(kernel: Kernel) -> Message:
    return {k: getattr(kernel, k) for k in ("delay_samples", "weight", "equalisers", "mixed")}


class Combiner(Engine):
    def __init__(self, source: HostsSource, report: Report) -> None:
        super().__init__()
        self._source, self._report = source, report
        self._sums = deque[_Sum]()
        self._runs = deque[tuple[Block, _Sum, RemoteRun | None]]()
        """The feeds that products are waiting for, and those that are passed over."""
        self._run_stop = self._next_run = 0
        self._lacking: list[Host] = []
        self._wave_seen: dict[Host, bool] = {}
        self._behind = False

    def warm_up(self, plan: Plan) -> None:
        """The workers have warmed their own kernels."""
        if self._is_wanted("channels") or any(beam.bandwidth_hz for beam in plan.beams):
            super().warm_up(plan)

    def process(self, block: Block, plan: Plan, label: str | None = None) -> None:
        source = self._source
        taken = {
            **{key: getattr(block, key) for key in ("start", "stop", "time_ns", "epoch")},
            "zero": source.zero,
            "center_hz": block.tuning.center_hz,
            "marks": block.marks.value,
            "notes": packed(block.notes),
            "wave": any(self._wave_seen.values()),
        }
        for host in source.present:
            host.connection.define("offsets", plan.offsets[host.rows].tolist())
            host.connection.order_with_next("take", **taken)
        self._announce(block, plan, label)
        feeds = replace(block, fetcher=partial(source.fetch, raw=False))
        for part, steered in self._align(feeds, plan):
            self._order(part, steered)
        self._deliver()

    def end_run(self) -> None:
        self._order_flush()
        self._deliver()
        while self._sums or self._runs:
            time.sleep(0.002)
            for host in self._source.present:
                if cause := cause_to_drop(host):
                    host.drop(cause)
            self._deliver()
        self._flush_channels()

    def before_source_closes(self) -> None:
        self.end_run()

    def _order(self, block: Block, plan: Plan) -> None:
        if self._run and not self._run.continues_with(block):
            self._order_flush()
        self.plan = plan
        # The run keeps the times and the gain. Its own kernel is given no samples.
        run = self._run = self._run or KernelRun(block, plan, plan.kernel, 1)
        run.last = block
        awaited = {host: host.connection for host in self._source.present}
        for host, connection in awaited.items():
            connection.define("kernel", plan.kernel, _kernel_fields)
            connection.order("form", start=block.start, stop=block.stop)
            host.formed_samples += len(block)
        self._sums.append(_Sum(run, block, plan, awaited, dict.fromkeys(awaited, block.start)))
        self._order_runs(self._sums[-1])

    def _order_flush(self) -> None:
        run, self._run = self._run, None
        if run is not None:
            for host in self._source.present:
                host.connection.order("flush", stop=run.last.stop)
            end = run.last.cut(run.last.stop, run.last.stop)
            assert self.plan is not None
            self._sums.append(_Sum(run, end, self.plan, {}, {}, ends_run=True))

    def _order_runs(self, sums: _Sum) -> None:
        """Ask for all the channels that a product needs, or else for a short run now and then."""
        block, whole = sums.block, any(each.every_sample_for for each in self.products)
        if not (whole or self._is_wanted("feeds")):
            return
        share = 1.0 if whole else self._source.links.share(len(sums.plan.beams))
        oldest = next((run for *_, run in self._runs if run), None)
        behind = oldest is not None and time.monotonic() - oldest.asked_s > _RUN_LATE_S
        behind |= any(
            host.connection.overdue_s > host.round_trip_s + _SUMS_LATE * host.timeout_s
            for host in self._source.present
        )
        if whole and behind and not self._behind:
            text = (
                f"From sample {block.start:,}, the links do not carry every channel in time, so "
                "some samples reach the beams alone. Check the links, or lower the sample rate."
            )
            self._report(warning("channels_passed_over", text))
        self._behind = behind
        if not behind and (share == 1 or block.start >= self._next_run):
            self._run_stop = block.stop if share == 1 else block.start + _RUN_SAMPLES
            self._next_run = block.start + round(_RUN_SAMPLES / share)
        wanted, rest = block.cut(block.start, self._run_stop), block.cut(self._run_stop, block.stop)
        if len(wanted):
            self._runs.append((wanted, sums, self._source.fetch(wanted, None, raw=False)))
        if len(rest):
            self._runs.append((rest, sums, None))

    def _deliver(self) -> None:
        self._collect()
        self._flag(self._decimate(self._completed()))
        while self._runs and (sums := self._runs[0][1]).formed is not None:
            block, _, run = self._runs[0]
            if run and not run.ready and time.monotonic() - run.asked_s < _RUN_LOST_S:
                return
            self._runs.popleft()
            if run is None:
                for product in self.products:
                    product.passed_over(block, sums.plan)
                continue
            self._feed(run(0.0), sums.plan)
            for formed in filter(len, (each.cut(block.start, block.stop) for each in sums.formed)):
                for product in self.products:
                    product.beams(formed, sums.plan)

    def _collect(self) -> None:
        for host in self._source.hosts:
            connection = host.connection
            while connection.sums:
                part = connection.sums.popleft()
                if part.get("wave"):
                    self._wave_seen[host] = part["wave"][0]
                reach = part["start"] + part["samples"].shape[1] if "samples" in part else None
                for sums in (s for s in self._sums if s.awaited.get(host) is connection):
                    if reach is not None and reach > sums.block.start:
                        sums.add(host, part)
                    elif reach is None and part["through"] >= sums.block.stop:
                        del sums.awaited[host]
                    else:
                        break
            for sums in self._sums:
                if not host.present or sums.awaited.get(host) is not connection:
                    sums.awaited.pop(host, None)

    def _completed(self) -> Iterator[Formed | None]:
        while self._sums and not self._sums[0].awaited:
            sums = self._sums.popleft()
            if sums.ends_run:
                yield None
                continue
            block, marks = sums.block, sums.block.marks | self._account(sums)
            self._notes += block.notes
            kernel, sums.formed = sums.plan.kernel, []
            for low, high, flags in partition(block.start, block.stop, sums.flags.outputs(0, 0, 1)):
                samples = sums.samples[:, low - block.start : high - block.start]
                piece = KernelOutput(kernel, low, samples)
                flags |= marks | zero_overflows(piece)
                part = replace(block.cut(low, high), samples=samples, fetcher=None)
                sums.formed.append(replace(part, marks=flags, notes=()))
                yield Formed(sums.run, piece, sums.plan, flags)

    def _account(self, sums: _Sum) -> Mark:
        """Count the workers that did not take part, and tell whenever they are others."""
        block, hosts = sums.block, self._source.hosts
        lacking = [host for host in hosts if sums.reached.get(host) != block.stop]
        if lacking != self._lacking:
            self._lacking, names = lacking, " and ".join(host.name for host in lacking)
            text = (
                f"From sample {block.start:,}, {len(hosts) - len(lacking)} of {len(hosts)} "
                f"computers take part in the beams{f', without {names}' * bool(lacking)}."
            )
            rows = [row for host in lacking for row in host.rows]
            self._notes += (info("workers_taking_part", text, channels=rows),)
            self._report(self._notes[-1])
        for host in lacking:
            host.missing_samples += len(block)
        if lacking:
            self.found_incomplete += len(block) * (Mark.INCOMPLETE not in block.marks)
            sums.samples[:] = 0
            return Mark.INCOMPLETE
        return Mark.SETTLING if len(sums.waves) > 1 else Mark.NONE
