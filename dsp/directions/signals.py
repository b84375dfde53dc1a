"""Resolves the signal subspace into plane waves, each with its frequency and power."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.directions.covariance import Covariance, Subspace
from dsp.directions.scan import AzimuthScan, minima
from dsp.manifold.response import fringe_ripple

MOST_BEARINGS = 12
MODEL_MISFIT = 0.1
"""The misfit allowed for errors of the lens model and the calibration, beside that of the noise."""
WEAKEST = 1e-4
"""Below this share of the strongest signal lies what its own bandwidth or motion spills over."""
# A steering vector is new if this much of its length lies outside the span of the others. The
# powers of vectors that are more alike cannot be told apart.
_DISTINCT = 0.2
# Signals share a scan if their frequencies turn an outer lens's phase by less than this.
_SAME_SCAN_RAD = 0.1
_CANDIDATES = 3


def unit(vectors: Complexes) -> Complexes:
    """The vectors along the last axis, scaled to length 1."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.asarray(vectors / np.maximum(length, 1e-150))


@dataclass(frozen=True, eq=False)
class PlaneWave:
    """One plane wave in the signal subspace. Its direction is still open."""

    vector: Complexes
    """A whitened steering vector of length 1 that fits it, perhaps that of a grating lobe."""
    separator: Complexes
    """Weights on the coordinates in the subspace that give 1 for it, and 0 for the others."""
    power: float
    """Summed over the whitened channels."""
    frequency_hz: float
    frequency_error_hz: float


class SignalSpace:
    """One covariance, set against the array manifold."""

    def __init__(
        self,
        scan: AzimuthScan,
        space: Subspace,
        covariance: Covariance,
        band_hz: tuple[float, float],
    ) -> None:
        excess = space.eigenvalues[: space.signals] - 1
        strong = int(np.count_nonzero(excess > WEAKEST * excess.max(initial=0)))
        self.scan, self.space = scan, replace(space, signals=strong)
        self.spill = float(excess[strong:].clip(0).sum() / excess[0]) if strong else 0.0
        """The share of the power in dimensions too weak to be signals of their own."""
        self._excess, self._band_hz = excess[:strong], band_hz
        self._error_hz = covariance.frequency_error_hz
        live, middle_hz = np.ix_(space.live, space.live), sum(band_hz) / 2
        moments = (covariance.moments - middle_hz * covariance.products)[live] / covariance.samples
        moments /= np.sqrt(np.outer(space.noise, space.noise))
        # A passband that is not flat moves the noise's mean frequency off the middle of the band.
        inside = np.trace(space.basis.conj().T @ moments @ space.basis).real
        offset_hz = float(np.trace(moments).real - inside) / (len(moments) - space.signals)
        self._noise_hz = middle_hz + offset_hz
        basis = self.space.basis
        self._moments = basis.conj().T @ moments @ basis - offset_hz * np.diag(self._excess + 1)
        """The signals' first moment of frequency about that of the noise, in the subspace."""
        self._scans: dict[float, Complexes] = {}

    def vectors(self, azimuth_deg: Floats, frequency_hz: float) -> Complexes:
        """Whitened steering vectors (azimuth, channel) of length 1."""
        return unit(self.space.whitened(self.scan.at(azimuth_deg, frequency_hz)))

    def coordinates(self, vectors: Complexes) -> Complexes:
        """The projections (azimuth, signal) of such vectors on the signal subspace."""
        return np.asarray(vectors @ self.space.basis.conj())

    def scanned(self, frequency_hz: float) -> Complexes:
        """The coordinates of the whole grid."""
        if frequency_hz not in self._scans:
            chunks = (unit(self.space.whitened(c)) for c in self.scan.chunks(frequency_hz))
            self._scans[frequency_hz] = np.concatenate([self.coordinates(c) for c in chunks])
        return self._scans[frequency_hz]

    def whitening_errors(self, vector: Complexes) -> Floats:
        """The errors of gain (channel,) that would move a signal as far as wrong noise levels."""
        leverage = np.linalg.norm(self.coordinates(vector) / self._excess)
        return np.asarray(self.space.undetermined_noise * leverage)

    def fits(self, vector: Complexes, misfit: float) -> bool:
        return misfit < MODEL_MISFIT + min(3 * self.space.expected_misfit(vector), 0.6)

    def _sky_hz(self, offset_hz: float) -> float:
        """Noise can throw a weak signal's mean frequency anywhere, even below zero."""
        low_hz, high_hz = self._band_hz
        margin_hz = high_hz - low_hz
        lowest_hz = max(low_hz - margin_hz, 1e-3 * high_hz)
        return min(max(self._noise_hz + offset_hz, lowest_hz), high_hz + margin_hz)

    @cached_property
    def frequencies_hz(self) -> list[float]:
        """The frequencies to scan at, that of the strongest signal first.

        The covariance is A·P·Aᴴ and its moment A·P·F·Aᴴ, so the generalised eigenvalues of the
        pair are the signals' frequencies F, whatever their steering vectors A.
        """
        if not self.space.signals:
            return [sum(self._band_hz) / 2]
        scaled = self._moments / np.sqrt(np.outer(self._excess, self._excess))
        found_hz = [self._sky_hz(float(scaled[0, 0].real))]
        for frequency_hz in map(self._sky_hz, np.linalg.eigvalsh(scaled).tolist()):
            nearest_hz = min(abs(frequency_hz - other_hz) for other_hz in found_hz)
            if fringe_ripple(self.scan.geometry, nearest_hz) > _SAME_SCAN_RAD:
                found_hz.append(frequency_hz)
        return found_hz[:MOST_BEARINGS]

    def _best_fit(self, remaining: Complexes, frequency_hz: float) -> tuple[float, Complexes]:
        """The least misfit to the part of the subspace that the columns of `remaining` span."""

        def misfit(coordinates: Complexes) -> Floats:
            outside = np.maximum(1 - (np.abs(coordinates) ** 2).sum(axis=1), 0)
            new = outside + (np.abs(coordinates @ remaining.conj()) ** 2).sum(axis=1)
            return np.where(new > _DISTINCT**2, outside / np.maximum(new, _DISTINCT**2), 1.0)

        def exact(azimuth_deg: Floats) -> Floats:
            return misfit(self.coordinates(self.vectors(azimuth_deg, frequency_hz)))

        starts = minima(misfit(self.scanned(frequency_hz)))[:_CANDIDATES]
        found_deg = self.scan.refine(exact, self.scan.azimuth_deg[starts])
        vectors = self.vectors(found_deg, frequency_hz)
        misfits = misfit(self.coordinates(vectors))
        return float(misfits.min()), vectors[misfits.argmin()]

    def _fitting_vectors(self) -> list[Complexes]:
        """Recursively applied and projected MUSIC.

        Each signal is sought with those before it projected out, so that neither the fringes nor
        the grating lobes of one signal can take the place of another.
        """
        remaining = np.eye(self.space.signals, dtype=np.complex128)
        kept: list[Complexes] = []
        for _ in range(min(self.space.signals, MOST_BEARINGS)):
            fits = (self._best_fit(remaining, hz) for hz in self.frequencies_hz)
            misfit, vector = min(fits, key=lambda fit: fit[0])
            if not self.fits(vector, misfit):
                break
            # The length of a vector's dual is 1 over its distance from the span of the others.
            duals = np.linalg.pinv(np.array([*kept, vector]))
            if np.linalg.norm(duals, axis=0).max() < 1 / _DISTINCT:
                kept.append(vector)
            found = remaining.conj().T @ self.coordinates(vector)
            remaining = remaining @ np.linalg.qr(found[:, None], "complete")[0][:, 1:]
        return kept

    def signals(self) -> list[PlaneWave]:
        """Those that fit a direction, in or out of the field of view."""
        vectors = np.array(self._fitting_vectors())
        if not len(vectors):
            return []
        separators = np.linalg.pinv(self.coordinates(vectors)).T
        gains = np.linalg.pinv(vectors).T @ self.space.basis
        powers = np.abs(gains) ** 2 @ self._excess
        return [
            PlaneWave(vector, separator, float(power), *self.frequency_hz(separator))
            for vector, separator, power in zip(vectors, separators, powers, strict=True)
            if power > WEAKEST * powers.max()
        ]

    def frequency_hz(self, separator: Complexes) -> tuple[float, float]:
        """One signal's mean frequency, and the standard deviation that the noise gives it."""
        weights = unit(separator)
        snr = max(float(np.abs(weights) ** 2 @ self._excess), 1e-12)
        offset_hz = float((weights @ self._moments @ weights.conj()).real) / snr
        width_hz = self._band_hz[1] - self._band_hz[0]
        # Twice the variance of the noise's own moment, as its level and mean are estimates too.
        scatter_hz = math.sqrt(2 * (width_hz**2 / 12 + offset_hz**2) / self.space.samples)
        return self._sky_hz(offset_hz), math.hypot(min(scatter_hz / snr, width_hz), self._error_hz)
