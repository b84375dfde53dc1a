"""Finds the signals in an interval's covariances, by their frequencies.

A bin holds a signal if its channels are coherent. Unlike its power, that does not depend on the
passband, nor on how much of the band is occupied.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dsp.arrays import Complexes, Floats, Ints, Mask
from dsp.directions.covariance import DYNAMIC_RANGE, Covariance, noise_edge

MOST_DETECTIONS = 32
DEPTH = 3e-9
"""Below this share of the strongest bin lie the spurs of its own rounding and motion."""
# A peak that stands so far above the middle of its run of bins is a detection of its own.
_PEAK, _SHORTEST_WITH_PEAKS = 3.0, 9
_QUIET_BINS = 24
# Steering vectors that differ by less than this, beside their noise, are of one source.
_ALIKE = 0.01
# The mean of a tone's bins is off by these multiples of sin 2πδ and sin 4πδ, for a tone δ bins
# from a bin's middle. They follow from the channeliser's prototype.
_BIAS_BINS = -0.137, 0.0044
_CORRECTED_BINS, _UNCORRECTED_BINS = 0.003, 0.15


@dataclass(frozen=True, eq=False)
class Bins:
    """An interval's sums for each bin, with its bursts left out. Noise keeps its whole power."""

    frequency_hz: Floats
    width_hz: float
    products: Complexes
    """Σ x·xᴴ, as (bin, channel, channel)."""
    lagged: Complexes
    """Σ x(t + 1)·x*(t) over the channels too, which tells where in its bin a tone lies."""
    frames: Floats

    @cached_property
    def powers(self) -> Floats:
        """The mean, as (bin, channel)."""
        return np.asarray(self.products.diagonal(0, 1, 2).real / self.frames[:, None])

    def covariance(self, at: Ints) -> Covariance:
        """That of some bins together."""
        some = self.products if len(at) == len(self.products) else self.products[at]
        products = some.sum(axis=0)
        moments = np.tensordot(self.frequency_hz[at], some, 1)
        samples, values = float(self.frames[at].sum()), np.linalg.eigvalsh(products)
        values = values[values > 1e-12 * values[-1]]
        if len(values) > 1 and values[-2] > 2 * noise_edge(len(values), samples) * values[0]:
            alone = values[-2] < 1e-4 * values[-1]
        else:
            alone = True
        turn = self.lagged[at].sum() / max(values.sum() - len(values) * values[:1].sum(), 1e-300)
        turn /= max(abs(turn), 1)
        bias_hz = self.width_hz * (_BIAS_BINS[0] * turn.imag + _BIAS_BINS[1] * (turn**2).imag)
        error_hz = self.width_hz * (_CORRECTED_BINS if alone else _UNCORRECTED_BINS)
        return Covariance(
            products, moments - bias_hz * products, samples, frequency_error_hz=error_hz
        )


@dataclass(frozen=True, eq=False)
class Detection:
    """Some bins, for the whole interval or for a burst, that hold one signal or more."""

    bins: Ints
    covariance: Covariance
    noise: Floats | None = None
    """Each channel's, from the quiet bins or frames beside it, if there are any."""
    spans: tuple[tuple[float, float], ...] = ()
    """The first sample and the length of each burst. Empty for what is not a burst."""
    spectrum: Floats | None = None
    """A burst's energy above the noise in every bin."""
    edges: tuple[tuple[float, float], ...] = ()
    """The spans of a steady signal that were taken for bursts, such as its beginning."""

    @cached_property
    def _modes(self) -> tuple[Floats, Complexes]:
        """The eigenvalues over their median, the greatest first, and the first eigenvector."""
        products = self.covariance.products
        values, vectors = np.linalg.eigh(products)
        live = max(np.count_nonzero(products.diagonal()), 2)
        values = values[::-1][:live]
        noise = np.median(values[1:]) if self.noise is None else self.noise.sum() / live
        noise *= 1 if self.noise is None else self.covariance.samples
        return values / (noise + DYNAMIC_RANGE * values[0] + 1e-300), vectors[:, -1]

    @cached_property
    def energy(self) -> float:
        """That of its strongest signal, in all channels."""
        values, vector = self._modes
        whole = float((vector.conj() @ self.covariance.products @ vector).real)
        return whole * max(1 - 1 / max(float(values[0]), 1e-9), 1e-6)

    @property
    def single(self) -> bool:
        values = self._modes[0]
        return bool(values[1] < 1.5 * noise_edge(len(values), self.covariance.samples))

    def _scatter(self) -> float:
        """The misfit that the noise gives its first eigenvector."""
        values = self._modes[0]
        return float(
            len(values) / self.covariance.samples * values[0] / max(values[0] - 1, 1e-3) ** 2
        )

    def alike(self, other: "Detection") -> bool:
        """Whether their strongest signals come from one place."""
        misfit = 1 - abs(np.vdot(self._modes[1], other._modes[1])) ** 2
        return bool(misfit < _ALIKE + min(3 * (self._scatter() + other._scatter()), 0.6))

    def touches(self, other: "Detection") -> bool:
        """Whether a weaker one is close enough, in frequency or in time, to be part of this."""
        gap = max(self.bins[0] - other.bins[-1], other.bins[0] - self.bins[-1])
        together = any(
            start <= then + lasting and then <= start + length
            for start, length in self.spans[-8:]
            for then, lasting in other.spans[-8:]
        )
        # The edges of a burst splatter far, mostly too weakly to be found as part of it.
        splatter = bool(self.spans) and not other.spans and other.energy < 3e-3 * self.energy
        return together or splatter or bool(gap <= max(3, len(self.bins) / 4, len(other.bins) / 4))

    def joined(self, other: "Detection") -> "Detection":
        """With a weaker part of the same signal, unless that would add little but noise."""
        if other.energy < self.energy * min(
            0.1, other.covariance.samples / self.covariance.samples / 20
        ):
            return self
        if bool(self.spans) != bool(other.spans):
            steady, burst = (other, self) if self.spans else (self, other)
            covariance = steady.covariance.joined(burst.covariance)
            return replace(steady, covariance=covariance, edges=steady.edges + burst.spans)
        return Detection(
            np.union1d(self.bins, other.bins),
            self.covariance.joined(other.covariance),
            self.noise,
            _without_overlaps(self.spans + other.spans),
            None
            if self.spectrum is None or other.spectrum is None
            else self.spectrum + other.spectrum,
        )


def _without_overlaps(spans: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    kept: list[tuple[float, float]] = []
    for start, length in sorted(spans):
        # A burst that was found in two parts has a small gap between them.
        if kept and start <= sum(kept[-1]) + min(length, kept[-1][1]) / 4:
            kept[-1] = kept[-1][0], max(kept[-1][1], start + length - kept[-1][0])
        else:
            kept.append((start, length))
    return tuple(kept)


def merged(detections: list[Detection]) -> list[Detection]:
    """The strongest first, with the parts of one signal joined: its skirts, lobes and bursts."""
    kept: list[Detection] = []
    for each in sorted(detections, key=lambda detection: -detection.energy):
        same = (n for n, other in enumerate(kept) if other.touches(each) and other.alike(each))
        if each.single and (number := next(same, None)) is not None:
            kept[number] = kept[number].joined(each)
        else:
            kept.append(each)
    return kept


def runs(mask: Mask, gap: int = 0) -> list[tuple[int, int]]:
    """The start and the stop of each run of True, across at most `gap` values of False."""
    at = np.flatnonzero(mask)
    breaks = np.flatnonzero(np.diff(at) > gap + 1)
    starts, lasts = np.r_[at[:1], at[breaks + 1]], np.r_[at[breaks], at[-1:]]
    return list(zip(starts.tolist(), (lasts + 1).tolist(), strict=True))


def _widened(mask: Mask) -> Mask:
    return np.asarray(mask | np.r_[mask[1:], False] | np.r_[False, mask[:-1]])


def _coherence(products: Complexes, floor: Floats) -> Floats:
    """The greatest eigenvalue of each matrix of correlation coefficients, by power iteration."""
    scale = (products.diagonal(0, 1, 2).real + floor[:, None] + 1e-300) ** -0.5
    matrices = (products * scale[:, :, None] * scale[:, None, :]).astype(np.complex64)
    each, channels = np.arange(len(matrices)), np.arange(matrices.shape[1])
    matrices[:, channels, channels] = 0.5  # with which no negative eigenvalue is the largest
    rows = np.vecdot(matrices, matrices).real.argmax(axis=1)
    vectors, values = matrices[each, :, rows][..., None], np.ones((len(each), 1, 1))
    for _ in range(7):
        values = np.linalg.norm(vectors, axis=1, keepdims=True)
        vectors = matrices @ (vectors / values)
    return np.asarray(np.linalg.norm(vectors, axis=1)[:, 0] + 0.5, float)


def _edges(channels: int, frames: Floats) -> Floats:
    counts, places = np.unique(frames, return_inverse=True)
    return np.array([noise_edge(channels, each) if each else np.inf for each in counts])[places]


def _active(bins: Bins, channels: int) -> tuple[Mask, Floats]:
    """The bins with a signal, alone or with their neighbours, and each one's own coherence."""
    count, floor = len(bins.frames), DEPTH * bins.powers.max()
    own = _coherence(bins.products, floor * bins.frames)
    active = own > _edges(channels, bins.frames)
    quiet = ~_widened(active)
    products, frames, size = bins.products * quiet[:, None, None], bins.frames * quiet, 1
    while len(frames) > 1:
        starts, size = np.arange(0, len(frames), 4), 4 * size
        products, frames = np.add.reduceat(products, starts), np.add.reduceat(frames, starts)
        found = _coherence(products, floor * frames) > _edges(channels, frames)
        active |= np.repeat(found, size)[:count] & quiet
        products[found], frames[found] = 0, 0
        quiet &= ~active
    return _widened(active), own


def _parts(at: Ints, power: Floats, strength: Floats, least: Floats) -> list[Ints]:
    """A run of bins, with each peak that stands on it as a part of its own."""
    if len(at) < _SHORTEST_WITH_PEAKS:
        return [at]
    high = power[at] > _PEAK * np.median(power[at])
    high |= strength[at] > np.maximum(_PEAK * np.median(strength[at]), least[at])
    if not high.any() or (high := _widened(high)).all():
        return [at]
    peaks = (_parts(at[start:stop], power, strength, least) for start, stop in runs(high))
    return [part for peak in peaks for part in peak] + [at[~high]]


def lone_peaks(bins: Bins, detections: list[Detection]) -> list[tuple[Ints, int]]:
    """The bins and the channel of each narrow peak of power that no other channel shares."""
    padded = np.pad(bins.powers, ((8, 8), (0, 0)), "reflect")
    usual = np.median(np.lib.stride_tricks.sliding_window_view(padded, 17, 0)[..., ::2], axis=2)
    least = 4 * (1 + 4 / np.sqrt(bins.frames))[:, None] * usual + DEPTH * bins.powers.max()
    high = (bins.powers > least).any(axis=1) & (bins.frames >= 16)
    for detection in detections:
        high[detection.bins] = False
    peaks = [np.arange(start, stop) for start, stop in runs(high, 1)]
    return [(at, int((bins.powers - usual)[at].sum(axis=0).argmax())) for at in peaks]


def detect(bins: Bins) -> list[Detection]:
    """The signals that stand out over the whole interval. They are yet to be `merged`."""
    channels = int(np.count_nonzero(bins.powers.any(axis=0)))
    if channels < 2:
        return []
    active, own = _active(bins, channels)
    edges = _edges(channels, bins.frames)
    # The first eigenvalue against the mean of the others, less 1.
    strength, least = (
        e * (channels - 1) / np.maximum(channels - e, 1e-6) - 1 for e in (own, edges)
    )
    power, quiet, found = bins.powers.sum(axis=1), np.flatnonzero(~active), []
    for start, stop in runs(active):
        for at in _parts(np.arange(start, stop), power, strength, least):
            apart = np.maximum(at[0] - quiet, quiet - at[-1])
            beside = quiet[np.argsort(apart)[:_QUIET_BINS]]
            # The passband is taken as flat only across a narrow signal and the bins beside it.
            known = len(beside) >= 4 and np.ptp(np.r_[at, beside]) <= max(len(power) / 4, 40)
            noise = None
            if known:
                noise = np.median(bins.powers[beside], axis=0) * (1 + 1 / (3 * bins.frames.min()))
            found.append(Detection(at, bins.covariance(at), noise))
    return found
