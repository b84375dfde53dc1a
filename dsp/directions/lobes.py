"""Every direction that one signal may have come from, and how well the best one is known.

An azimuth is judged by how much more its steering vector misfits the signal subspace than the
best one does, in standard deviations. That holds for near azimuths and for grating lobes alike.
Unlike the curvature at the peak, it also holds at ±90° and where the manifold jumps.
"""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.directions.scan import minima
from dsp.directions.signals import MODEL_MISFIT, PlaneWave, SignalSpace, unit

TIED = 2.0
"""Lobes within this many standard deviations of the best are a tie."""
POSSIBLE = 4.5
"""A lobe within this many is named as an alternative."""
COVERAGE = 4.0
"""An uncertainty is such that this many of it span all that is within as many deviations."""
# No steering vector is known better than to −70 dB: the fractional delays and single precision
# leave errors of that order.
LEAST_VARIANCE = 1e-7
# What the grid's step can add to the misfit at the bottom of a lobe.
_GRID_MISFIT = 0.03


@dataclass(frozen=True)
class MisfitLobe:
    """The azimuths around one minimum of the misfit that the samples do not rule out."""

    azimuth_deg: Floats
    deviations: Floats
    """By how many standard deviations each of them fits worse than the minimum."""
    edges_deg: tuple[float, float]
    """The nearest azimuths on either side that are ruled out, or ±90°."""

    def uncertainty_deg(self, estimate_deg: float) -> float:
        """A standard deviation for an estimate in this lobe, which need not be a parabola."""
        inner = np.abs(self.azimuth_deg - estimate_deg) / np.maximum(self.deviations, TIED)
        outer = np.abs(np.array(self.edges_deg) - estimate_deg) / COVERAGE
        return float(max(inner.max(), outer.max()))


class Profile:
    """One signal's misfit against azimuth, at its own frequency.

    `errors` is each working channel's RMS error of complex gain.
    """

    def __init__(self, signals: SignalSpace, signal: PlaneWave, errors: Floats) -> None:
        self._signals, self._signal, self._errors = signals, signal, errors
        self._scanned = self._misfit(signals.scanned(signal.frequency_hz))

    def vectors(self, azimuth_deg: Floats) -> Complexes:
        return self._signals.vectors(azimuth_deg, self._signal.frequency_hz)

    def _misfit(self, coordinates: Complexes) -> Floats:
        """1 where a steering vector fits the subspace only by way of other signals."""
        own = np.abs(coordinates @ self._signal.separator) > 0.5
        return np.where(own, 1 - (np.abs(coordinates) ** 2).sum(axis=1), 1.0)

    def misfit(self, azimuth_deg: Floats) -> Floats:
        return self._misfit(self._signals.coordinates(self.vectors(azimuth_deg)))

    def _errors_at(self, azimuth_deg: float) -> tuple[Complexes, float, Floats, Complexes]:
        """The steering vector, and how the signal's own may differ from it.

        That is by a variance in every dimension, from the noise; by a variance in each channel,
        from its gain; and by a multiple of one vector, from the frequency.
        """
        space, signal, at_deg = self._signals.space, self._signal, np.array([azimuth_deg])
        (vector,) = self.vectors(at_deg)
        dimensions, expected = len(vector) - space.signals, space.expected_misfit(vector)
        unexplained = space.misfit(vector[None])[0] - expected * (1 + 3 / np.sqrt(len(vector)))
        # Errors of gain that would leave such a misfit move the bearing too.
        errors = np.maximum(self._errors**2, 2.5 * unexplained)
        gains = (errors + self._signals.whitening_errors(vector) ** 2) * np.abs(vector) ** 2
        # A small step, scaled up, since a large one could wrap round a fringe.
        nudge_hz = signal.frequency_error_hz / 100
        (detuned,) = self._signals.vectors(at_deg, signal.frequency_hz + nudge_hz)
        # If the spill is due to motion, this makes the uncertainty the RMS extent of the track.
        noise = expected / dimensions + 2 * self._signals.spill + LEAST_VARIANCE
        return vector, noise, gains, 100 * (detuned - vector)

    def _deviations(self, azimuth_deg: Floats, best_deg: float) -> Floats:
        """By how many standard deviations each azimuth fits worse than `best_deg`."""
        best, noise, gains, detuning = self._errors_at(best_deg)
        vectors = self.vectors(azimuth_deg)
        # Only the error along the difference between two steering vectors can confuse them.
        apart = unit(vectors - np.outer(vectors @ best.conj(), best))
        variance = noise + np.abs(apart) ** 2 @ gains + 2 * np.abs(apart @ detuning.conj()) ** 2
        misfit = self._misfit(self._signals.coordinates(np.vstack([best, vectors])))
        deviations = np.sqrt(2 * np.maximum(misfit[1:] - misfit[0], 0) / variance)
        return np.where(misfit[1:] < 1, deviations, np.inf)

    def candidates(self) -> tuple[Floats, Floats]:
        """The azimuths of the lobes that are possible, and their deviations from the best one.

        There are none if no direction fits the signal at its own frequency.
        """
        scan, scanned = self._signals.scan, self._scanned
        starts = np.array(minima(scanned))
        _, noise, gains, detuning = self._errors_at(scan.azimuth_deg[starts[0]])
        largest = noise + gains.max() + 2 * np.vdot(detuning, detuning).real
        slack = _GRID_MISFIT * max(self._signal.frequency_hz / scan.frequency_hz, 1) ** 2
        starts = starts[scanned[starts] <= scanned.min() + POSSIBLE**2 / 2 * largest + slack]
        found_deg = np.unique(scan.refine(self.misfit, scan.azimuth_deg[starts]))
        misfit = self.misfit(found_deg)
        best = int(misfit.argmin())
        if not self._signals.fits(self.vectors(found_deg[[best]])[0], misfit[best]):
            return np.zeros(0), np.zeros(0)
        deviations = self._deviations(found_deg, found_deg[best])
        return found_deg[deviations < POSSIBLE], deviations[deviations < POSSIBLE]

    def lobe(self, azimuth_deg: float) -> MisfitLobe:
        """The lobe around one of the candidates."""
        offset_deg = np.outer([-1, 1], np.geomspace(180 / 2**30, 180, 31))
        # The first pass brackets each edge, and the others sample the lobe up to it.
        for _ in range(3):
            near_deg = np.clip(azimuth_deg + offset_deg, -90, 90)
            deviations = self._deviations(near_deg.ravel(), azimuth_deg).reshape(2, -1)
            beyond = deviations >= COVERAGE
            beyond[:, -1] = True
            edges_deg = near_deg[[0, 1], beyond.argmax(axis=1)]
            offset_deg = np.outer(edges_deg - azimuth_deg, np.linspace(0, 1, 41))
        inside = ~np.logical_or.accumulate(beyond, axis=1)
        return MisfitLobe(near_deg[inside], deviations[inside], (edges_deg[0], edges_deg[1]))

    def extent_deg(self, azimuth_deg: float) -> tuple[float, float]:
        """How far to either side every azimuth fits the signal subspace, by way of any signal."""
        coordinates = self._signals.scanned(self._signal.frequency_hz)
        misfits = 1 - (np.abs(coordinates) ** 2).sum(axis=1) > MODEL_MISFIT
        breaks_deg = np.array([-90, *self._signals.scan.azimuth_deg[misfits], 90])
        after = int(np.clip(np.searchsorted(breaks_deg, azimuth_deg), 1, len(breaks_deg) - 1))
        return float(breaks_deg[after - 1]), float(breaks_deg[after])
