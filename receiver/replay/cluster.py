"""Replay split by time over dask.distributed.

Workers read the capture themselves, and hand their beams straight to this process, which writes
them in order. The scheduler sees only file names and index ranges.
"""

import hashlib
import json
import logging
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from dsp.errors import InputError, RunError
from dsp.kernel.decimator import Decimator
from dsp.notices import Report, warning
from hardware.source import Block
from receiver.beams.plan import Plan, make_plan
from receiver.engine.dc_correction import memory_samples
from receiver.engine.engine import Engine
from receiver.hosts.cluster import connect, load_dask
from receiver.observation.observation import Observation
from receiver.products import Product
from receiver.replay.player import Replay, ReplaySource
from receiver.replay.schedule import Schedule
from receiver.station.beam import Beam
from receiver.station.setup import Setup

_PART_VALUES = 1 << 28
"""Channels × samples in a part: some tenths of a second of work."""
_RESULT_VALUES = 1 << 22
_LEAST_PARTS = 16
_NO_WORKER_S = 60


@dataclass
class PartResult(Product):
    """The beams between two indices of the feeds. It gathers them as a product."""

    start: int
    stop: int
    feed_blocks: list[Block] = field(default_factory=list)
    """With their lengths, flags and notes, but no channel."""
    beam_blocks: list[tuple[Beam, Block]] = field(default_factory=list)
    factors: dict[Beam, int] = field(default_factory=dict)

    def raw(self, block: Block, plan: Plan) -> None:
        self.factors |= {beam: beam.decimation_at(plan.tuning) for beam in plan.beams}
        if len(own := block.cut(self.start, self.stop)):
            self.feed_blocks.append(replace(own, samples=np.zeros((0, len(own)), np.complex64)))

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        factor = self.factors[beam]
        if len(own := block.cut(-(-self.start // factor), -(-self.stop // factor))):
            self.beam_blocks.append((beam, own))


def fingerprint(schedule: Schedule, index: int) -> str:
    """Differs if two machines see other files under the same names."""
    capture, state = schedule.capture, schedule.setup_at(index).state
    facts = [capture.channels, capture.samples, capture.stop, capture.time_ns, state]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()


def _margin(schedule: Schedule, start: int, stop: int) -> int:
    """Enough input on either side of a range for its outputs to be those of a whole replay."""
    capture, margin = schedule.capture, 0
    for index in (start, *schedule.cuts(start, stop), stop - 1):
        plan = make_plan(schedule.setup_at(index), capture.tuning_at(index), capture.real)
        bands = [beam.bandwidth_hz for beam in plan.beams if beam.bandwidth_hz]
        reach = Decimator(0, min(bands), plan.tuning.sample_rate_hz).reach if bands else 0
        reach, kernel = reach + int(plan.offsets.max()), plan.kernel
        reach += memory_samples(plan.tuning.sample_rate_hz) if schedule.dc_channels else 0
        margin = max(margin, reach + 3 * (max(kernel.lookbehind, 0) + kernel.lookahead))
    return margin


def form_part(replay: Replay, played: range, own: range, expected: str) -> PartResult:
    """Replay `own`, out of the `played` indices, as any replay would."""
    schedule = replay.open()
    with schedule.capture as capture:
        if fingerprint(schedule, own.start) != expected:
            raise InputError(
                f"{replay.path}: a worker sees another capture, station or calibration under the "
                "same name. Put them on a file system that all machines share.",
                code="worker_sees_other_files",
            )
        start, stop = own.start, own.stop
        for _ in range(2):  # the margin may itself hold other settings
            margin = _margin(schedule, start, stop)
            start, stop = max(own.start - margin, played.start), min(own.stop + margin, played.stop)
        start_s = capture.seconds_at(start)
        wider = replace(replay, start_s=start_s, duration_s=capture.seconds_at(stop) - start_s)
        source = ReplaySource(wider, schedule)
        # The scheduler runs a part for each core.
        observation = source.observe(lambda notice: None, Engine(threads=1))
        observation.products.attach(part := PartResult(own.start, own.stop))
        observation.run()
    return part


def _absolute(replay: Replay) -> Replay:
    station = replay.station
    if station is not None and Path(station).is_file():
        station = Path(station).absolute()
    calibration = replay.calibration and replay.calibration.absolute()
    return replace(replay, path=replay.path.absolute(), station=station, calibration=calibration)


class _ClusterSource(ReplaySource):
    """Its blocks have their lengths, flags and notes, but no channel: the workers read those."""

    def __init__(self, replay: Replay, scheduler: str | None, workers: int | None) -> None:
        super().__init__(replay)
        self.formed: deque[tuple[Beam, Block]] = deque()
        """The beams of the latest part."""
        self._replay, self._played = replay, range(self.first, self.last)
        self._cuts = self.schedule.cuts(self.first, self.last)
        self._ranges = self._split()
        self._pending: deque[Any] = deque()
        self._feeds: deque[Block] = deque()
        self._idle_s = 0.0
        self._cleanup = ExitStack()
        try:
            self._refuse_adaptive()
            self._client = self._connect(scheduler, workers)
        except BaseException:
            self.close()
            raise

    def _refuse_adaptive(self) -> None:
        for index in (self.first, *self._cuts):
            for beam in self.schedule.setup_at(index).station.beam:
                if beam.method == "adaptive":
                    raise InputError(
                        f"The beam {beam.name} is adaptive: its weights depend on all that came "
                        "before, so it cannot be split exactly. Replay it without ‹scheduler› and "
                        "‹workers›.",
                        code="adaptive_on_cluster",
                        key=beam.name,
                    )

    def _connect(self, scheduler: str | None, workers: int | None) -> Any:
        address = scheduler
        if scheduler is None:
            address = self._cleanup.enter_context(
                load_dask().LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    scheduler_port=0,
                    dashboard_address=None,
                    worker_dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    # Mapped pages of the capture would count as the worker's memory.
                    memory_limit=0,
                    silence_logs=logging.ERROR,
                )
            )
        return self._cleanup.enter_context(connect(address, direct_to_workers=True))

    def _split(self) -> Iterator[range]:
        """Parts that hold samples, and inside which the settings do not change."""
        played, segments = self._played, self.capture.segments
        length = min(
            _PART_VALUES // self.capture.channels,
            _RESULT_VALUES // len(self.setup.station.beam),
            -(-self.capture.count(played.start, played.stop) // _LEAST_PARTS),
        )
        edges, start = [*self._cuts, played.stop], played.start
        while start < played.stop:
            stop = min(start + length, edges[bisect_right(edges, start)])
            yield range(start, stop)
            later = bisect_right(segments, stop, key=lambda segment: segment.stop)
            start = max(stop, segments[later].start) if later < len(segments) else played.stop

    def read(self) -> Block | None:
        try:
            if not self._feeds and (part := self._next_part()):
                self._feeds += part.feed_blocks
                self.formed += part.beam_blocks
                setup = self.schedule.setup_at(part.start)
                self.setup = self.setup if setup.state == self.setup.state else setup
        except (InputError, RunError, EOFError):
            raise
        except Exception as error:  # dask has many, and raises those of the workers too
            raise RunError(
                f"The cluster failed: {error!r}. Check that the scheduler is running, and that "
                "every worker has this version of luneburg-receiver."
            ) from None
        return self._feeds.popleft() if self._feeds else None

    def _next_part(self) -> PartResult | None:
        threads = sum(self._client.nthreads().values())
        # Only a few parts are under way, so that memory is flat in the length of the capture.
        while len(self._pending) < 2 * threads + 2 and (own := next(self._ranges, None)):
            job = form_part, self._replay, self._played, own, fingerprint(self.schedule, own.start)
            self._pending.append(self._client.submit(*job, pure=False, priority=-own.start))
        if not self._pending:
            raise EOFError
        try:
            part: PartResult = self._pending[0].result(timeout=0.5)
        except TimeoutError:
            self._idle_s = 0.0 if threads else self._idle_s + 0.5
            if self._idle_s > _NO_WORKER_S:
                raise RunError(
                    f"The scheduler has had no worker for {_NO_WORKER_S} s. Start `dask worker`."
                ) from None
            return None
        self._pending.popleft()
        return part

    def close(self) -> None:
        self._cleanup.close()
        super().close()


class _ClusterEngine(Engine):
    """Hands the products the beams that the workers have formed."""

    def __init__(self, source: _ClusterSource) -> None:
        super().__init__()
        self._formed = source.formed

    def warm_up(self, plan: Plan) -> None:
        """Nothing is formed in this process."""

    def process(self, block: Block, plan: Plan, label: str | None = None) -> None:
        self._announce(block, plan, label)
        for _, steered in self._align(block, plan):
            self.plan = steered
        self._flag(self._retire(plan.beams))
        while self._formed:
            beam, samples = self._formed.popleft()
            for product in self.products:
                product.beam(beam, samples, plan.setup)


def open_cluster(
    replay: Replay, report: Report, scheduler: str | None, workers: int | None
) -> Observation:
    """Observe a capture with the workers of a scheduler, or with as many local ones."""
    if scheduler is not None and workers is not None:
        raise InputError("‹workers› starts a cluster, and ‹scheduler› joins one. Give one.")
    source = _ClusterSource(_absolute(replay), scheduler, workers)
    observation = source.observe(report, _ClusterEngine(source))
    observation.products.may_detect = False
    if observation.setup.station.radar is not None:
        text = "A cluster forms only the beams. Replay without one to detect echoes."
        observation.report(warning("no_detections", text, "radar"))
    return observation
