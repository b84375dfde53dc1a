"""Keeps the weights of `adaptive` beams up to date, off the sample path.

Weights take effect at a sample that follows from the indices of the segment they came from, so a
replay repeats the run. A live stream waits only briefly: there, very late weights come late.
"""

import math
from collections import deque
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait

from dsp.adaptive import adaptive_weights
from dsp.covariance import Covariance
from dsp.response import steering_delays_s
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
# The weight that the covariance so far keeps at each update: a memory of four intervals.
KEEP = 0.75
_MOST_VALUES = 1 << 23
_MOST_WAITING = 3
# Half the usual interval, which the radios' buffers make up for.
_LIVE_PATIENCE_S = USUAL_INTERVAL_S / 2
_FIRST_PATIENCE_S = 0.3


class _Tracker:
    """One beam, for as long as it, the tuning and the calibration stay as they are."""

    def __init__(self, setup: Setup, beam: Beam, tuning: Tuning, start: int) -> None:
        self.setup, self.tuning = setup, tuning
        self.weights: Weights | None = None
        self.waiting: deque[tuple[int, Future[Weights | None]]] = deque()
        """Updates in the making, each with the sample at which it is due."""
        self._pointing = pointing(setup, beam, tuning)
        channels, rate_hz = setup.geometry.channels, tuning.sample_rate_hz
        # A narrow band needs a longer segment for as many independent samples. Past the limit of
        # memory, the band is widened instead.
        low_hz, high_hz = beam.band_at(tuning)
        share = max((high_hz - low_hz) / rate_hz, SEGMENT_SAMPLES * channels / _MOST_VALUES)
        share = 1.0 if beam.bandwidth_hz is None else min(share, 1.0)
        middle_hz = tuning.center_hz if beam.bandwidth_hz is None else (low_hz + high_hz) / 2
        band_hz = middle_hz - share * rate_hz / 2, middle_hz + share * rate_hz / 2
        delay_s = steering_delays_s(setup.geometry, beam.steer_deg)
        self._estimator = CovarianceEstimator.of(setup, tuning, band_hz, delay_s)
        self._length = round(SEGMENT_SAMPLES / share) + self._estimator.spread
        interval_s = beam.adapt_s or max(USUAL_INTERVAL_S, rest_s(channels))
        self._stride = math.ceil(interval_s * rate_hz / self._length)
        self._begun = False
        self._selector = SegmentSelector(
            self._length, lambda slot: not self._begun or slot % self._stride == 0, start
        )
        self._covariance: Covariance | None = None

    def take(self, block: Block, worker: ThreadPoolExecutor, live: bool) -> None:
        # A slot at a time, since the first whole segment changes which slots are wanted.
        step = len(block) if self._begun else self._length
        for start in range(block.start, block.stop, step):
            for segment in self._selector.add(block.cut(start, start + step)):
                whole = segment[-1].stop - segment[0].start == self._length
                if whole and not (live and len(self.waiting) >= _MOST_WAITING):
                    # The first weights are due at once: until then an interferer comes through.
                    leeway = self._stride * self._length // 2 if self._begun else 0
                    job = worker.submit(self._update, segment)
                    self.waiting.append((segment[-1].stop + leeway, job))
                    self._begun = True

    def _update(self, segment: Segment) -> Weights | None:
        """Runs in the worker, which alone touches the covariance."""
        latest = self._estimator.measure(segment)
        if latest is None:
            return None
        self._covariance = self._covariance.joined(latest, KEEP) if self._covariance else latest
        setup = self.setup
        return adaptive_weights(setup.geometry, setup.lens, self._pointing, self._covariance)

    def serves(self, setup: Setup, tuning: Tuning) -> bool:
        mine = self.setup
        return tuning == self.tuning and (
            setup is mine or (setup.calibration, setup.dead) == (mine.calibration, mine.dead)
        )


class Adaptation:
    def __init__(self, *, live: bool) -> None:
        self._live = live
        self._trackers: dict[Beam, _Tracker] = {}
        self._weights: Mapping[Beam, Weights] = {}
        self._worker = ThreadPoolExecutor(1, "adaptive")
        self._settings: tuple[Setup, Tuning] | None = None

    def cuts(self, setup: Setup, block: Block) -> list[int]:
        """Take in a block, and give the indices at which it must be cut before `weights`."""
        if self._settings != (setup, block.tuning):
            self._settings = setup, block.tuning
            self._renew(setup, block)
        due = set()
        for tracker in self._trackers.values():
            tracker.take(block, self._worker, self._live)
            due |= {index for index, _ in tracker.waiting if block.start < index < block.stop}
        return sorted(due)

    def _renew(self, setup: Setup, block: Block) -> None:
        old, self._trackers = self._trackers, {}
        for beam in (beam for beam in setup.station.beam if beam.method == "adaptive"):
            kept = beam in old and old[beam].serves(setup, block.tuning)
            self._trackers[beam] = (
                old.pop(beam) if kept else _Tracker(setup, beam, block.tuning, block.start)
            )
        for _, job in (update for tracker in old.values() for update in tracker.waiting):
            job.cancel()

    def weights(self, setup: Setup, block: Block) -> Mapping[Beam, Weights]:
        """The weights to form `block` with: the same object for as long as they stay the same."""
        for tracker in self._trackers.values():
            waiting = tracker.waiting
            while waiting and waiting[0][0] <= block.start:
                # Only when they fall due: a worker that stays behind must not slow every block.
                patience_s = _FIRST_PATIENCE_S if tracker.weights is None else _LIVE_PATIENCE_S
                patience_s *= waiting[0][0] == block.start
                if self._live and not wait([waiting[0][1]], patience_s).done:
                    break
                tracker.weights = waiting.popleft()[1].result() or tracker.weights
        present = {beam: t.weights for beam, t in self._trackers.items() if t.weights is not None}
        if present != self._weights:
            self._weights = present
        return self._weights

    def close(self) -> None:
        self._worker.shutdown(cancel_futures=True)
