"""Computes the weights of an `adaptive` beam from segments of the stream.

Weights take effect at a sample that follows from the indices of the segment they came from, so a
replay repeats the run. A live stream waits only briefly: there, very late weights come late.
"""

import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait

from dsp.directions.covariance import Covariance
from dsp.errors import explain
from dsp.manifold.response import steering_delays_s
from dsp.methods.adaptive import adaptive_weights
from dsp.notices import warning
from dsp.weights import Weights
from hardware.selection import Run, SlotSelector
from hardware.source import Block, Mark
from receiver.beams.covariance import SEGMENT_SAMPLES, CovarianceEstimator, rest_s
from receiver.beams.plan import Plan, Steering
from receiver.beams.weights import beam_lens, pointing
from receiver.station.beam import Beam

USUAL_INTERVAL_S = 0.1
# The forgetting factor of the covariance at each update: a memory of four intervals.
KEEP = 0.75
MOST_SEGMENT_VALUES = 1 << 23
_MOST_PENDING = 3
# Half the usual interval, which the radios' buffers make up for.
_LIVE_TIMEOUT_S = USUAL_INTERVAL_S / 2
_FIRST_TIMEOUT_S = 0.3


class AdaptiveBeam:
    """One beam, for as long as it, the tuning and the calibration stay as they are."""

    def __init__(
        self, plan: Plan, beam: Beam, start: int, worker: ThreadPoolExecutor, live: bool
    ) -> None:
        self.setup, self.tuning, self.beam = plan.setup, plan.tuning, beam
        self._worker, self._live, tuning = worker, live, plan.tuning
        self._steering: Steering | None = None
        self._pending: deque[tuple[int, Future[Steering | None]]] = deque()
        """Updates that are being computed, each with the sample at which it is due."""
        channels, rate_hz = plan.setup.geometry.channels, tuning.sample_rate_hz
        # A narrow band needs a longer segment for as many independent samples. Past the limit of
        # memory, the band is widened instead.
        low_hz, high_hz = beam.band_at(tuning)
        share = max((high_hz - low_hz) / rate_hz, SEGMENT_SAMPLES * channels / MOST_SEGMENT_VALUES)
        share = 1.0 if beam.bandwidth_hz is None else min(share, 1.0)
        middle_hz = tuning.center_hz if beam.bandwidth_hz is None else (low_hz + high_hz) / 2
        self._band_hz = middle_hz - share * rate_hz / 2, middle_hz + share * rate_hz / 2
        # A tracking beam's segments must have room for the delays of any azimuth.
        widest_deg = (-90.0, 90.0) if beam.tracked else (beam.steer_deg,)
        spread = max(self._estimator(steer_deg).spread for steer_deg in widest_deg)
        self._length = round(SEGMENT_SAMPLES / share) + spread
        interval_s = beam.adapt_s or max(USUAL_INTERVAL_S, rest_s(channels))
        self._stride = math.ceil(interval_s * rate_hz / self._length)
        self._begun = self._remote = self._late = False
        self._selector = SlotSelector(
            self._length, lambda slot: not self._begun or slot % self._stride == 0, start
        )
        # These two belong to the worker.
        self._covariance: Covariance | None = None
        self._newest: Steering | None = None

    def _estimator(self, steer_deg: float) -> CovarianceEstimator:
        delay_s = steering_delays_s(self.setup.geometry, steer_deg)
        return CovarianceEstimator.of(self.setup, self.tuning, self._band_hz, delay_s)

    def take(self, block: Block) -> None:
        self._remote = block.fetcher is not None
        # A slot at a time, since the first whole segment changes which slots are wanted.
        step = len(block) if self._begun else self._length
        for start in range(block.start, block.stop, step):
            for segment in self._selector.add(block.cut(start, start + step)):
                whole = segment[-1].stop - segment[0].start == self._length
                if whole and not (self._live and len(self._pending) >= _MOST_PENDING):
                    # The first weights are due at once: until then an interferer comes through.
                    latency = self._stride * self._length // 2 if self._begun else 0
                    job = self._worker.submit(self._update, [part.fetch() for part in segment])
                    self._pending.append((segment[-1].stop + latency, job))
                    self._begun = True

    def _update(self, coming: list[Callable[[], Block]]) -> Steering | None:
        """The beam's state once the worker has learnt from a segment."""
        beam = self.beam
        try:
            segment = [part() for part in coming]  # another computer may have flagged some more
            if not any(part.marks for part in segment) and (weights := self._adapt(segment)):
                self._newest = Steering(weights, Mark.NONE, beam.steer_deg)
        except Exception as error:  # it is told, and tried again with the next segment
            text = f"The beam {beam.name} is flagged until it adapts again. {explain(error)}"
            notice = warning("adaptation_failed", text, beam.name)
            self._newest = Steering(None, Mark.SETTLING, beam.steer_deg, (notice,))
        return self._newest

    def _adapt(self, segment: Run) -> Weights | None:
        setup, time_ns = self.setup, segment[0].time_at(segment[0].start + self._length // 2)
        now = setup.station.site, time_ns
        beam = self.beam.steered(
            self.beam.azimuth_at(*now), self.beam.tilt_at(setup.geometry, *now)
        )
        latest = self._estimator(beam.steer_deg).measure(segment)
        if latest is None:
            return None
        before, self._covariance = self._covariance, None  # a failure must not keep a spoilt one
        covariance = before.joined(latest, KEEP) if before else latest
        weights = adaptive_weights(
            setup.geometry, beam_lens(setup, beam), pointing(setup, beam, self.tuning), covariance
        )
        self._covariance = covariance
        return weights

    def cuts(self, start: int, stop: int) -> list[int]:
        """The samples strictly between two indices at which an update is due."""
        return [due for due, _ in self._pending if start < due < stop]

    def steering_at(self, index: int) -> Steering | None:
        """The latest that is due at a sample and ready by now. None before the first."""
        ready = [job for due, job in list(self._pending) if due <= index and job.done()]
        return ready[-1].result() if ready else self._steering

    def advance(self, index: int) -> None:
        """Wait for the updates that are due at this sample."""
        while self._pending and self._pending[0][0] <= index:
            due, job = self._pending[0]
            # Only when they fall due: a worker that stays behind must not slow every block.
            adapted = self._steering and self._steering.weights
            timeout_s = _LIVE_TIMEOUT_S if adapted else _FIRST_TIMEOUT_S
            if self._live and due == index:
                # A link that made the last update late would hold the stream up at every one.
                self._late = not wait([job], timeout_s * (not (self._remote and self._late))).done
            if self._live and not job.done():
                return
            self._steering = job.result()
            self._pending.popleft()

    def cancel(self) -> None:
        while self._pending:
            self._pending.pop()[1].cancel()
