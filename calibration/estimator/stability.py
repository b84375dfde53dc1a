"""Whether each channel stayed the same from the first sample to the last."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from scipy import fft

from calibration.estimator.fit import Fit
from calibration.estimator.lags import FALSE_ALARM_LOG
from calibration.estimator.spectrum import CELL, CellSpectrum, cell_frequencies, inner, undone
from dsp.arrays import Complexes, Floats, Iq

NOTABLE_LEVEL, WORST_LEVEL = 0.01, 0.1
NOTABLE_PHASE_DEG, WORST_PHASE_DEG = 1, 20

_SEGMENTS = 16
_MIDWAY = np.pad(np.ones(_SEGMENTS - 2), 1)
# Noise puts one of a channel's several hundred pairs of segments this far apart once in 10^5.
_SIGMAS = 5.5
_FEWEST_SAMPLES = 64
_PAUSE = 0.3
_TINY = 1e-30


@dataclass(frozen=True)
class Variation:
    """The largest change between two times, or 0 where noise can explain it."""

    phase_deg: float = 0.0
    level: float = 0.0
    """Relative. A change of offset counts too, by the error that it causes."""
    level_midway: float = 0.0
    """The same, without the first and the last segment."""
    brief: bool = False
    """What it shares lies in so few samples that chance could have done it."""

    @property
    def severity(self) -> float:
        return min(self.phase_deg / WORST_PHASE_DEG + self.level / WORST_LEVEL, 1)


def variations(
    spectra: list[CellSpectrum], fit: Fit, exposure: Floats, pool: Executor
) -> list[Variation]:
    """`exposure` (sample,) is the share of each sample's power that went into the spectra."""
    edges = np.arange(_SEGMENTS) * len(exposure) // _SEGMENTS
    shares = np.add.reduceat(exposure, edges) / exposure.sum()

    def aligned(k: int) -> Iq:
        return undone(spectra[k].bins, fit.delay_samples[k], fit.factor[k])

    def in_time(bins: Iq) -> Iq:
        return np.asarray(fft.ifft(bins.ravel(), norm="ortho")[: len(exposure)])

    def against(partner: int) -> list[Variation]:
        used = fit.band & spectra[partner].clean
        base = aligned(partner) * used[:, None]
        base_cells, theirs = inner(base, base).real, in_time(base)
        their_power = np.abs(theirs) ** 2
        # A small delay adds the partner's derivative, which is scaled here to the partner's power.
        lever = cell_frequencies(len(used))
        lever -= np.average(lever, weights=base_cells + _TINY)
        lever /= np.sqrt(np.average(lever**2, weights=base_cells + _TINY)) + _TINY
        derivative = in_time(base * (1j * lever).astype(np.complex64)[:, None]).conj()

        def of_channel(k: int) -> Variation:
            if k == partner:
                return Variation()
            # The difference keeps its digits in single precision, where two powers would not.
            bins = aligned(k) - base
            bins[~(used & spectra[k].clean)] = 0
            cells, difference = inner(bins, bins).real + _TINY, in_time(bins)
            product = difference * theirs.conj()
            parts = (their_power, np.abs(difference) ** 2, product, difference * derivative)
            sums = np.array([np.add.reduceat(part, edges) for part in parts], dtype=np.complex128)
            independent = CELL * cells.sum() * base_cells.sum() / (cells @ base_cells + _TINY)
            product += their_power
            effective = abs(product.sum()) ** 2 / (np.vdot(product, product).real + _TINY)
            effective *= independent / len(exposure)
            brief = effective < np.log(len(exposure)) + FALSE_ALARM_LOG
            phase_deg, level = _largest_changes(sums, shares, independent)
            midway = level and _largest_changes(sums * _MIDWAY, shares * _MIDWAY, independent)[1]
            return Variation(phase_deg, level, midway, bool(brief))

        return list(pool.map(of_channel, range(len(spectra))))

    found = against(0)
    severities = [variation.severity for variation in found]
    if len(spectra) == 2:  # either may be the one
        return [found[1]] * 2
    if np.median(severities) > NOTABLE_PHASE_DEG / WORST_PHASE_DEG:
        # If most have changed, it may be their partner that has.
        other = against(int(np.argsort(severities)[len(spectra) // 2]))
        found = min(found, other, key=lambda each: sum(variation.severity for variation in each))
    return found


def _largest_changes(sums: Complexes, shares: Floats, independent: float) -> tuple[float, float]:
    """Of phase in degrees and of level, over the shortest segments in which they are certain.

    `sums` (4, segment) are the partner's power, the difference's power, and the difference times
    the partner and times its derivative. The segments hold `shares` of the `independent` samples.
    """
    phase_deg = level = 0.0
    for count in (_SEGMENTS, 4, 2):
        share = shares.reshape(count, -1).sum(axis=1)
        kept = share > 0.2 / count
        if np.count_nonzero(kept) < 2 or independent / count < _FEWEST_SAMPLES:
            continue
        means = sums.reshape(4, count, -1).sum(axis=2)[:, kept] / share[kept]
        theirs, difference, product = means[0].real, means[1].real, means[2]
        powers = np.array([theirs, theirs + difference + 2 * product.real])
        segments = powers, difference, theirs + product, independent * share[kept]
        # Of a steady drift, the segments' means span this much less.
        whole = count / (count - 1)
        phase_deg = phase_deg or np.degrees(_phase_change(*segments)) * whole
        level = level or _level_change(*segments, means[3].real) * whole
    return float(phase_deg), float(level)


def _phase_change(powers: Floats, difference: Floats, common: Complexes, samples: Floats) -> float:
    size = np.abs(common) + _TINY
    sigma = np.sqrt(difference * powers[0] / (2 * samples)) / size
    # In a pause of the signal, whatever else the channels share has a phase of its own.
    sigma[(sigma > 0.3) | (size < _PAUSE * (size @ size) / size.sum())] = np.inf
    return _certain(np.angle(np.outer(common, common.conj())), sigma)


def _level_change(
    powers: Floats, difference: Floats, common: Complexes, samples: Floats, timing: Floats
) -> float:
    """Either channel's power less the common power is its noise, whatever the signal does.

    Interference changes one of these two, and a change of gain or of offset changes both. A small
    change of offset shows in the `timing` error instead, as the relative error that it causes.
    """
    size, larger = np.abs(common) + _TINY, powers.max(axis=0)

    def least_change(values: Floats) -> Floats:
        return np.asarray(np.abs(values[:, :, None] - values[:, None]).min(axis=0))

    # Where the signal itself varies, so do its distortion and the effect of an uncertain gain.
    slack = 3 * (1 - size.sum() / np.sqrt(powers.sum(axis=1).prod() + _TINY))
    change = np.maximum(least_change(powers - size), least_change(timing[None]))
    change = np.maximum(change - slack * least_change(powers), 0)
    sigma = np.sqrt((difference * (larger + difference) + (slack * size) ** 2) / (2 * samples))
    return _certain(change, sigma, np.maximum(np.maximum.outer(size, size), size.mean()))


def _certain(differences: Floats, sigma: Floats, scale: Floats | float = 1.0) -> float:
    """The largest of the differences (segment, segment) that noise does not explain."""
    noise = np.hypot.outer(sigma, sigma)
    sure = np.abs(differences) > _SIGMAS * noise
    # The largest of several is too large by about one standard deviation.
    return float(np.max((np.abs(differences) - noise) / scale, where=sure, initial=0))
