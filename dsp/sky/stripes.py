"""Finds the factors by which the scans of a map differ, from the sky that they have in common.

A beam that drifts, or that tracks a source, keeps its declination, so each scan is a strip of sky.
Scans of one strip see the same sky, and their ratio is measured directly. Across strips that
overlap, the beam has smoothed the sky: the third difference of its logarithm is 0 for a Gaussian
source, and else changes sign from place to place. What stays the same along the strips and at all
velocities is the stripes'. A factor that changes smoothly with declination cannot be found so.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from dsp.arrays import Floats

_TOLERANCE = 0.04  # a comparison with a larger error leaves its scans unmatched
_MOST_CELLS, _MOST_BANDS = 720, 24
# In widths of the beam.
_SAME_STRIP, _CLOSE, _OVERLAP, _SAME_PLACE = 0.05, 0.3, 1.05, 0.1
_LEAST_SIGMAS = 4
_LEAST_CELLS = 4  # for the sky's own differences to show their scatter
# Errors that no length of drift takes away. The first is in units of the system temperature.
_BASELINE_ERROR, _LEAST_ERROR, _GRADIENT_PER_WIDTH = 0.001, 0.005, 0.15
# Of the factors' logarithms: the spreads that all strips may have, and that of an odd one.
_SPREADS, _ODD_SPREAD = np.r_[0, np.geomspace(0.01, 0.4, 12)], 0.3
_LEAST_EVIDENCE = 4.0  # the logarithm of the odds, for stripes at all and for each odd strip

_Scan = TypeVar("_Scan", bound=Hashable)


def _quotient(above: Floats, below: Floats) -> Floats:
    return np.asarray(np.divide(above, below, np.full(np.shape(above), np.nan), where=below > 0))


class Track:
    """A scan's spectra, averaged into cells of right ascension that are about a beam long."""

    def __init__(self, cell_deg: float, channels: int, width_deg: float) -> None:
        self.width_deg, self._cells = width_deg, min(max(round(360 / cell_deg), 3), _MOST_CELLS)
        self._spectra = np.zeros((2, self._cells, channels))
        self._places = np.zeros((3, self._cells))
        """The weight, and that times the offset from the cell's middle and the declination."""

    def add(self, place_deg: tuple[Floats, Floats], weighted: Floats, weight: Floats) -> None:
        """`weight` is 1 / variance as (place, channel), and `weighted` is the values times that."""
        offset = place_deg[0] / 360 * self._cells - np.arange(self._cells)[:, None]
        offset = (offset + self._cells / 2) % self._cells - self._cells / 2
        shares, total = np.maximum(1 - np.abs(offset), 0), weight.sum(axis=1)
        near = shares.any(axis=1)
        self._spectra[:, near] += shares[near] @ weighted, shares[near] @ weight
        self._places += shares @ total, (shares * offset) @ total, shares @ (total * place_deg[1])

    def join(self, other: "Track", factor: float) -> None:
        """Add a track whose values are to be multiplied by `factor`."""
        self._spectra += other._spectra / np.array([factor, factor**2])[:, None, None]
        self._places += other._places / factor**2

    @property
    def empty(self) -> bool:
        return not self._places[0].any()

    @property
    def dec_deg(self) -> float:
        return float(self._places[2].sum() / self._places[0].sum())

    def bands(self) -> tuple[Floats, Floats, Floats]:
        """The values and their variances as (cell, band of channels), and each cell's offset."""
        weighted, weight = self._spectra
        starts = np.arange(0, weight.shape[1], -(-weight.shape[1] // _MOST_BANDS))
        counts = np.diff(starts, append=weight.shape[1])
        values = np.add.reduceat(_quotient(weighted, weight), starts, axis=1) / counts
        variance = np.add.reduceat(_quotient(np.ones_like(weight), weight), starts, axis=1)
        return values, variance / counts**2, _quotient(self._places[1], self._places[0])


def _difference(tracks: Sequence[Track], terms: Floats, same_sky: bool) -> tuple[float, float]:
    """The mean of Σ term · log(value) over the sky that is bright in all tracks, and its error."""
    values, variance, offsets = map(np.array, zip(*(each.bands() for each in tracks), strict=True))
    used = (values > _LEAST_SIGMAS * np.sqrt(variance)).all(axis=0)
    used &= (np.ptp(offsets, axis=0) < _SAME_PLACE)[:, None]
    cell, band = np.nonzero(used)
    # Towards the poles, several cells lie within one beam.
    apart = max(math.cos(math.radians(tracks[0].dec_deg)), 0.01)
    if not len(cell) or (not same_sky and len(set(cell)) * apart < _LEAST_CELLS):
        return 0.0, math.inf
    values, variance = values[:, used], variance[:, used]
    samples, noise = terms @ np.log(values), terms**2 @ (variance / values**2)
    baseline = _BASELINE_ERROR * np.sqrt(terms**2 @ values**-2)
    noise += baseline**2 + _LEAST_ERROR**2

    # Huber's mean, with the sky's own scatter added to the noise.
    mean, sky = float(np.median(samples)), 0.0
    for _ in range(12):
        sigma = np.sqrt(noise + sky**2)
        off = np.abs(samples - mean) / sigma
        weight = 1 / (sigma**2 * np.maximum(off, 1))
        mean = float(weight @ samples / weight.sum())
        sky = math.sqrt(
            max((1.48 * np.median(off)) ** 2 * np.median(sigma**2) - np.median(noise), 0)
        )
    pulls = weight * (samples - mean) / max(weight @ (off <= 1), weight.sum() / 2)
    # Neighbouring cells share their rows, and a cloud shows in several cells or several bands.
    scatter = max(
        2 / apart * np.sum(np.bincount(cell, pulls) ** 2), np.sum(np.bincount(band, pulls) ** 2)
    )
    floor = _LEAST_ERROR**2 + (weight @ baseline / weight.sum()) ** 2
    return mean, math.sqrt(max(scatter, 1 / np.sum(1 / sigma**2)) + floor)


@dataclass
class _Strip(Generic[_Scan]):
    track: Track
    logs: dict[_Scan, float] = field(default_factory=dict)
    """For each of its scans, the logarithm of its values over those of the track."""
    latest: dict[str, float] = field(default_factory=dict)
    """The same for each beam's latest scan."""
    unmatched: set[str] = field(default_factory=set)


class Matched(NamedTuple, Generic[_Scan]):
    factors: dict[_Scan, float]
    """For each scan, to multiply its values by. Their geometric mean is 1."""
    unmatched: list[str]
    """Beams with a signal, whose stripes could not be measured."""


class Destriper(Generic[_Scan]):
    """It keeps one track for each declination, however many scans there are."""

    def __init__(self) -> None:
        self._strips: list[_Strip[_Scan]] = []

    def add(self, scan: _Scan, beam: str, track: Track) -> None:
        if track.empty:
            return
        for strip in self._strips:
            if _alike(strip.track, track) and _apart(strip.track, track) < _SAME_STRIP:
                break
        else:
            self._strips.append(_Strip(track, {scan: 0.0}, {beam: 0.0}))
            return
        log, error = _difference([strip.track, track], np.array([-1.0, 1.0]), True)
        before = strip.latest.get(beam, 0.0)  # a beam keeps its noise unless the data say otherwise
        if abs(log - before) < 2.5 * error:
            log = before
        if error > _TOLERANCE and beam not in strip.latest:
            strip.unmatched.add(beam)
        strip.logs[scan] = strip.latest[beam] = log
        strip.track.join(track, math.exp(-log))

    def _equations(self, strips: list[_Strip[_Scan]]) -> Iterator[tuple[Floats, float]]:
        """Terms for the strips' logarithms, and their measured sum, both over its error."""
        for first, size in ((n, k) for k in (2, 4) for n in range(len(strips) - k + 1)):
            tracks = [strip.track for strip in strips[first : first + size]]
            widest = max(map(_apart, tracks, tracks[1:]))
            if widest > (_CLOSE if size == 2 else _OVERLAP) or not all(
                map(_alike, tracks, tracks[1:])
            ):
                continue
            at = np.array([track.dec_deg for track in tracks])
            terms = 1 / np.prod(at[:, None] - at + np.eye(size), axis=1)  # a divided difference
            terms /= np.linalg.norm(terms)
            mean, error = _difference(tracks, terms, size == 2)
            error = math.hypot(error, _GRADIENT_PER_WIDTH * widest * (size == 2))
            yield np.pad(terms, (first, len(strips) - first - size)) / error, mean / error

    def finish(self) -> Matched[_Scan]:
        strips = sorted(self._strips, key=lambda s: (s.track.width_deg, s.track.dec_deg))
        equations = list(self._equations(strips))
        terms = np.reshape([each for each, _ in equations], (len(equations), len(strips)))
        # A strip's scans are on average as noisy as any other's, until the data say otherwise.
        usual = -np.array([np.mean(list(strip.logs.values())) for strip in strips])
        logs = usual + _solve(terms, np.array([mean for _, mean in equations]) - terms @ usual)
        found = {
            scan: log + own
            for strip, log in zip(strips, logs, strict=True)
            for scan, own in strip.logs.items()
        }
        middle = np.mean(list(found.values()) or [0])
        sizes = np.linalg.norm(terms, axis=1, keepdims=True)
        checked = ((sizes > 1 / _TOLERANCE) & (np.abs(terms) > 0.1 * sizes)).any(axis=0)
        doubtful = ~checked & (len(strips) > 1)
        unmatched = {
            beam
            for strip, alone in zip(strips, doubtful, strict=True)
            if _has_signal(strip.track)
            for beam in (strip.latest if alone else strip.unmatched)
        }
        return Matched({s: math.exp(middle - log) for s, log in found.items()}, sorted(unmatched))


def _alike(one: Track, other: Track) -> bool:
    return abs(one.width_deg / other.width_deg - 1) < 0.1


def _apart(one: Track, other: Track) -> float:
    return abs(one.dec_deg - other.dec_deg) / one.width_deg


def _has_signal(track: Track) -> bool:
    values, variance, _ = track.bands()
    return bool((values > (_LEAST_SIGMAS + 1) * np.sqrt(variance)).any())


def _solve(terms: Floats, measured: Floats) -> Floats:
    """The most probable x with terms · x = measured ± 1, or 0 if the errors explain it as well.

    A few strips may be odd, so that one bad amplifier does not change its neighbours.
    """

    def fit(variances: Floats) -> tuple[float, Floats, Floats]:
        """The evidence for this prior, x, and what each strip would add to the evidence if odd."""
        covariance = np.eye(len(terms)) + (terms * variances) @ terms.T
        inverse = np.linalg.inv(covariance)
        pulls, weights = measured @ inverse @ terms, (terms * (inverse @ terms)).sum(axis=0)
        gains = pulls**2 / (weights + _ODD_SPREAD**-2) - np.log1p(_ODD_SPREAD**2 * weights)
        evidence = -measured @ inverse @ measured - np.linalg.slogdet(covariance)[1]
        return float(evidence) / 2, variances * pulls, gains / 2

    count, evidences, solutions = terms.shape[1], [], []
    for spread in _SPREADS:
        variances, odd = np.full(count, spread**2), 0
        evidence, found, gains = fit(variances)
        while gains.max(initial=0) > _LEAST_EVIDENCE:
            variances[gains.argmax()] += _ODD_SPREAD**2
            (evidence, found, gains), odd = fit(variances), odd + 1
        evidences.append(evidence - odd * math.log(max(count / 2, 1)))
        solutions.append(found)
    if max(evidences) < fit(np.zeros(count))[0] + _LEAST_EVIDENCE:
        return np.zeros(count)
    return solutions[np.argmax(evidences)]
