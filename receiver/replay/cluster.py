"""Replay split by time over dask.distributed.

Workers read the capture themselves, and hand their beams straight to this process, which writes
them in order. The scheduler sees only file names and index ranges.
"""

import logging
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from dsp.errors import InputError, RunError
from dsp.notices import Report
from hardware.source import Block
from receiver.beams.plan import Plan
from receiver.engine.engine import Engine
from receiver.observation.observation import Observation
from receiver.replay.player import Replay, ReplaySource
from receiver.replay.worker import PartResult, fingerprint, form_part
from receiver.station.beam import Beam

_PART_VALUES = 1 << 28
"""Channels × samples in a part: some tenths of a second of work."""
_RESULT_VALUES = 1 << 22
_LEAST_PARTS = 16
_CONNECT_S = 15
_NO_WORKER_S = 60


def _import_distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            'A cluster needs dask.distributed. In the checkout, run: pip install ".[cluster]"'
        ) from None
    return distributed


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
        distributed = _import_distributed()
        address = scheduler
        if scheduler is None:
            address = self._cleanup.enter_context(
                distributed.LocalCluster(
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
        try:
            client = distributed.Client(
                address, timeout=_CONNECT_S, direct_to_workers=True, set_as_default=False
            )
        except (OSError, ValueError) as error:
            kind = InputError if isinstance(error, ValueError) else RunError
            raise kind(
                f"‹scheduler› {scheduler}: {error}. Give tcp://HOST:PORT of a running "
                "`dask scheduler`.",
                code="scheduler_unreachable",
                key="scheduler",
            ) from None
        return self._cleanup.enter_context(client)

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
    return source.observe(report, _ClusterEngine(source))
