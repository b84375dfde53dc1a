"""Keeps the weights of `adaptive` beams up to date, off the sample path.

Weights take effect at a sample that follows from the indices of the segment they came from, so a
replay repeats the run. A live stream waits only briefly: there, very late weights come late.
"""

import math
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor, wait

from dsp.directions.covariance import Covariance
from dsp.errors import explain
from dsp.manifold.response import steering_delays_s
from dsp.methods.adaptive import adaptive_weights
from dsp.weights import Weights
from hardware.source import Block, Tuning
from receiver.beams.covariance import (
    SEGMENT_SAMPLES,
    CovarianceEstimator,
    Segment,
    SegmentSelector,
    rest_s,
)
from receiver.beams.weights import pointing
from receiver.station.beam import Beam
from receiver.station.setup import Setup

USUAL_INTERVAL_S = 0.1
# The forgetting factor of the covariance at each update: a memory of four intervals.
KEEP = 0.75
_MOST_VALUES = 1 << 23
_MOST_PENDING = 3
# Half the usual interval, which the radios' buffers make up for.
_LIVE_TIMEOUT_S = USUAL_INTERVAL_S / 2
_FIRST_TIMEOUT_S = 0.3


class _AdaptiveBeam:
    """One beam, for as long as it, the tuning and the calibration stay as they are."""

    def __init__(self, setup: Setup, beam: Beam, tuning: Tuning, start: int) -> None:
        self._setup, self._tuning, self._beam = setup, tuning, beam
        self.weights: Weights | None = None
        self.trouble: str | None = None
        self.pending: deque[tuple[int, Future[Weights | None]]] = deque()
        """Updates that are being computed, each with the sample at which it is due."""
        channels, rate_hz = setup.geometry.channels, tuning.sample_rate_hz
        # A narrow band needs a longer segment for as many independent samples. Past the limit of
        # memory, the band is widened instead.
        low_hz, high_hz = beam.band_at(tuning)
        share = max((high_hz - low_hz) / rate_hz, SEGMENT_SAMPLES * channels / _MOST_VALUES)
        share = 1.0 if beam.bandwidth_hz is None else min(share, 1.0)
        middle_hz = tuning.center_hz if beam.bandwidth_hz is None else (low_hz + high_hz) / 2
        self._band_hz = middle_hz - share * rate_hz / 2, middle_hz + share * rate_hz / 2
        # A tracking beam's segments must have room for the delays of any azimuth.
        widest_deg = (-90.0, 90.0) if beam.tracked else (beam.steer_deg,)
        spread = max(self._estimator(steer_deg).spread for steer_deg in widest_deg)
        self._length = round(SEGMENT_SAMPLES / share) + spread
        interval_s = beam.adapt_s or max(USUAL_INTERVAL_S, rest_s(channels))
        self._stride = math.ceil(interval_s * rate_hz / self._length)
        self._begun = False
        self._selector = SegmentSelector(
            self._length, lambda slot: not self._begun or slot % self._stride == 0, start
        )
        self._covariance: Covariance | None = None

    def _estimator(self, steer_deg: float) -> CovarianceEstimator:
        delay_s = steering_delays_s(self._setup.geometry, steer_deg)
        return CovarianceEstimator.of(self._setup, self._tuning, self._band_hz, delay_s)

    def take(self, block: Block, worker: ThreadPoolExecutor, live: bool) -> None:
        # A slot at a time, since the first whole segment changes which slots are wanted.
        step = len(block) if self._begun else self._length
        for start in range(block.start, block.stop, step):
            for segment in self._selector.add(block.cut(start, start + step)):
                whole = segment[-1].stop - segment[0].start == self._length
                if whole and not (live and len(self.pending) >= _MOST_PENDING):
                    # The first weights are due at once: until then an interferer comes through.
                    latency = self._stride * self._length // 2 if self._begun else 0
                    job = worker.submit(self._update, segment)
                    self.pending.append((segment[-1].stop + latency, job))
                    self._begun = True

    def _update(self, segment: Segment) -> Weights | None:
        """Runs in the worker, which alone touches the covariance."""
        setup, time_ns = self._setup, segment[0].time_at(segment[0].start + self._length // 2)
        beam = self._beam.steered(self._beam.azimuth_at(setup.station.site, time_ns))
        latest = self._estimator(beam.steer_deg).measure(segment)
        if latest is None:
            return None
        before, self._covariance = self._covariance, None  # a failure must not keep a spoilt one
        covariance = before.joined(latest, KEEP) if before else latest
        weights = adaptive_weights(
            setup.geometry, setup.lens, pointing(setup, beam, self._tuning), covariance
        )
        self._covariance = covariance
        return weights

    def advance(self, index: int, live: bool) -> None:
        """Take up the updates that are due at this sample."""
        while self.pending and self.pending[0][0] <= index:
            due, job = self.pending[0]
            # Only when they fall due: a worker that stays behind must not slow every block.
            timeout_s = _FIRST_TIMEOUT_S if self.weights is None else _LIVE_TIMEOUT_S
            if live and not wait([job], timeout_s * (due == index)).done:
                return
            self.pending.popleft()
            if error := job.exception():
                self.weights = None
                self.trouble = (
                    f"The beam {self._beam.name} is flagged until it adapts again. {explain(error)}"
                )
            elif weights := job.result():
                self.weights, self.trouble = weights, None

    def serves(self, setup: Setup, tuning: Tuning) -> bool:
        return tuning == self._tuning and setup.same_array(self._setup)


class Adaptation:
    def __init__(self, *, live: bool) -> None:
        self._live = live
        self._beams: dict[Beam, _AdaptiveBeam] = {}
        self._worker = ThreadPoolExecutor(1, "adaptive")
        self._settings: tuple[Setup, Tuning] | None = None

    @property
    def trouble(self) -> str | None:
        return next((beam.trouble for beam in list(self._beams.values()) if beam.trouble), None)

    def cuts(self, setup: Setup, block: Block) -> list[int]:
        """Take in a block, and give the indices at which it must be cut before `weights`."""
        if self._settings != (setup, block.tuning):
            self._settings = setup, block.tuning
            self._renew(setup, block)
        due = set()
        for beam in self._beams.values():
            beam.take(block, self._worker, self._live)
            due |= {index for index, _ in beam.pending if block.start < index < block.stop}
        return sorted(due)

    def _renew(self, setup: Setup, block: Block) -> None:
        old, self._beams = self._beams, {}
        for beam in (beam for beam in setup.station.beam if beam.method == "adaptive"):
            kept = beam in old and old[beam].serves(setup, block.tuning)
            self._beams[beam] = (
                old.pop(beam) if kept else _AdaptiveBeam(setup, beam, block.tuning, block.start)
            )
        for _, job in (update for beam in old.values() for update in beam.pending):
            job.cancel()

    def weights(self, index: int) -> dict[Beam, Weights]:
        """The weights from this sample on, of the beams that have adapted."""
        for adaptive in self._beams.values():
            adaptive.advance(index, self._live)
        return {beam: each.weights for beam, each in self._beams.items() if each.weights}

    def close(self) -> None:
        self._worker.shutdown(cancel_futures=True)
