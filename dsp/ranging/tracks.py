"""Joins the detections of one target from interval to interval, with a Kalman filter for each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dsp.arrays import Floats
from dsp.geometry import unit_vectors

CONFIRMING_HITS = 3
"""A track gets its number with this many detections. Until then it may miss one interval."""
MOST_MISSES = 8
"""A confirmed track is carried over so many intervals in a row."""
_GATE = 25.0
# A bearing may jump to a grating lobe, so it helps to choose among tracks but rules out none.
_MOST_BEARING_COST = 9.0
_TURN_DEG = 2.0
# Targets are no points, so no detection is trusted to less than this share of the resolution.
_EXTENT = 0.1
_LONGEST_GAP_INTERVALS = 50


@dataclass(frozen=True)
class Detection:
    """One target in one interval. Each uncertainty is one standard deviation."""

    range_m: float
    range_uncertainty_m: float
    velocity_m_s: float
    velocity_uncertainty_m_s: float
    azimuth_deg: float | None
    azimuth_uncertainty_deg: float | None
    snr_db: float
    track: int | None = None
    alternatives_deg: tuple[float, ...] = ()
    """Other azimuths that the channels' values do not rule out."""
    tilt_deg: float | None = None
    """Only where the feeds have tilts."""
    tilt_uncertainty_deg: float | None = None


def plan_position_m(found: Detection) -> tuple[float, float] | None:
    """Towards positive azimuths, and along broadside. None without a bearing."""
    if found.azimuth_deg is None:
        return None
    ahead, right, _ = found.range_m * unit_vectors(found.azimuth_deg, found.tilt_deg or 0.0)
    return float(right), float(ahead)


@dataclass(frozen=True)
class Limits:
    """The resolutions, and the range and the speed after which the echoes repeat."""

    range_resolution_m: float
    velocity_resolution_m_s: float
    range_ambiguity_m: float
    velocity_ambiguity_m_s: float
    interval_s: float


@dataclass(frozen=True, eq=False)
class Track:
    state: Floats
    """The range and the speed."""
    covariance: Floats
    latest: Detection
    number: int | None = None
    hits: int = 1
    misses: int = 0


class Tracker:
    def __init__(self, limits: Limits, acceleration_m_s2: float, first_number: int = 1) -> None:
        self._limits, self._acceleration_m_s2 = limits, acceleration_m_s2
        self.next_number = first_number
        self._spans = np.array([limits.range_ambiguity_m, limits.velocity_ambiguity_m_s])
        self._tracks: list[Track] = []
        self._time_s = 0.0

    @property
    def confirmed(self) -> list[Track]:
        tracks = (track for track in self._tracks if track.number)
        return sorted(tracks, key=lambda track: track.number or 0)

    def _measured(self, detection: Detection) -> tuple[Floats, Floats]:
        resolution = self._limits.range_resolution_m, self._limits.velocity_resolution_m_s
        errors = detection.range_uncertainty_m, detection.velocity_uncertainty_m_s
        variances = np.square(errors) + np.square(resolution) * _EXTENT**2
        return np.array([detection.range_m, detection.velocity_m_s]), np.diag(variances)

    def _predicted(self, track: Track, step_s: float) -> Track:
        motion = np.array([[1, step_s], [0, 1]])
        push = self._acceleration_m_s2 * np.array([step_s**2 / 2, step_s])
        # A target that is too fast moves by more than its measured speed says.
        folded = np.diag([(self._spans[1] * step_s) ** 2, 0])
        covariance = motion @ track.covariance @ motion.T + np.outer(push, push) + folded
        return replace(track, state=motion @ track.state, covariance=covariance)

    def _wrapped(self, difference: Floats) -> Floats:
        return np.asarray((difference + self._spans / 2) % self._spans - self._spans / 2)

    def _costs(self, tracks: list[Track], detections: Sequence[Detection]) -> Floats:
        """(track, detection). Below 0 where they may be joined, and lowest for the best pairs."""
        values, noise = map(np.array, zip(*map(self._measured, detections), strict=True))
        apart = self._wrapped(values - np.array([track.state for track in tracks])[:, None])
        spread = np.array([track.covariance for track in tracks])[:, None] + noise
        distance = (apart * np.linalg.solve(spread, apart[..., None])[..., 0]).sum(axis=2)
        (old_deg, old_error), (new_deg, new_error) = (
            np.array([(d.azimuth_deg, d.azimuth_uncertainty_deg) for d in each], float).T
            for each in ([track.latest for track in tracks], detections)
        )
        variance = np.add.outer(old_error**2, new_error**2) + _TURN_DEG**2
        turn = np.nan_to_num(np.subtract.outer(old_deg, new_deg) ** 2 / variance, nan=1.0)
        # A confirmed track has the first claim.
        claim = np.array([[3 if track.number else 2] for track in tracks]) * _GATE
        return np.where(
            distance < _GATE, distance + np.minimum(turn, _MOST_BEARING_COST) - claim, 0
        )

    def _joined(self, track: Track, detection: Detection) -> Track:
        value, noise = self._measured(detection)
        gain = track.covariance @ np.linalg.inv(track.covariance + noise)
        # Counted from the detection, so that a track folds where its detections do.
        state = value + (gain - np.eye(2)) @ self._wrapped(value - track.state)
        number = track.number
        if number is None and track.hits + 1 >= CONFIRMING_HITS:
            number, self.next_number = self.next_number, self.next_number + 1
        covariance = track.covariance - gain @ track.covariance
        return Track(state, covariance, detection, number, track.hits + 1)

    def update(self, time_s: float, detections: Sequence[Detection]) -> list[Detection]:
        """Take one interval's detections, and return them with the numbers of their tracks."""
        from scipy.optimize import linear_sum_assignment

        step_s, self._time_s = time_s - self._time_s, time_s
        recent = 0 < step_s < _LONGEST_GAP_INTERVALS * self._limits.interval_s
        tracks = [self._predicted(track, step_s) for track in self._tracks if recent]
        pairs: dict[int, int] = {}
        if tracks and detections:
            costs = self._costs(tracks, detections)
            matched = zip(*linear_sum_assignment(costs), strict=True)
            pairs = {int(new): int(old) for old, new in matched if costs[old, new] < 0}
        found = [
            self._joined(tracks[pairs[n]], each)
            if n in pairs
            else Track(*self._measured(each), each)
            for n, each in enumerate(detections)
        ]
        self._tracks = found + [
            replace(track, misses=track.misses + 1)
            for n, track in enumerate(tracks)
            if n not in pairs.values() and track.misses < (MOST_MISSES if track.number else 1)
        ]
        return [replace(track.latest, track=track.number) for track in found]
