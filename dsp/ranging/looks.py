"""The directions in which echoes are sought, and the power that each cell of a map has in them.

A look adds the feeds of each lens in phase, and then the powers of the lenses. That costs about
0.3 dB against beams of the whole array, but needs no beam for each fringe, and no phase between
the lenses.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from dsp.arrays import Complexes, Floats, Ints, Iq, Singles
from dsp.geometry import LENSES
from dsp.kernel.simd_fft import BEAM_BLOCK
from dsp.ranging import kernel

NOISE_CELLS = 3000
"""The noise is measured in so many cells of each map."""
# Neighbouring looks share this much of their power, which loses at most 0.4 dB between them.
_OVERLAP = 0.72
_IN_VIEW = 0.1
_TRIALS = 1500


def cover(vectors: Complexes) -> list[int]:
    """A few of the steering vectors (direction, lens, feed) that serve for all those in view."""
    power = (np.abs(vectors) ** 2).sum(axis=2)
    units = vectors / np.sqrt(np.maximum(power, 1e-300))[..., None]
    left, chosen = np.flatnonzero(power.sum(axis=1) >= _IN_VIEW * power.sum(axis=1).max()), []
    while len(left):
        chosen.append(int(left[0]))
        caught = np.abs(np.einsum("dlf,lf->dl", vectors[left], units[left[0]].conj())) ** 2
        left = left[caught.sum(axis=1) < _OVERLAP * power[left].sum(axis=1)]
    return chosen


def threshold(vectors: Complexes, neighbours: Complexes, cells: float, false_alarm: float) -> float:
    """The power over which a cell of noise is a peak with this probability.

    `neighbours` is the correlation of the 3 × 3 cells about one, and `cells` the number of
    independent cells that the noise is measured in. Looks and cells overlap, so noise that exceeds
    the threshold in one often does in the next, and makes only one peak. Seeded trials, each with
    one look above the threshold, give the share in which that look is the peak.
    """
    vectors = vectors[:, vectors.any(axis=(0, 2))]
    looks, lenses, feeds = vectors.shape
    units = vectors / np.maximum(np.linalg.norm(vectors, axis=2, keepdims=True), 1e-300)

    def level(probability: float) -> float:
        share = special.betaincinv(max(cells - lenses, 4), lenses, min(probability, 0.5))
        return float(cells * (1 - share) / share)

    rng, trials = np.random.default_rng(0), min(_TRIALS, 30 * _TRIALS // feeds)
    noise = rng.standard_normal((lenses, trials, feeds, 9, 2), np.float32).view(np.complex64)
    mixing = np.linalg.cholesky(neighbours + 1e-6 * np.eye(9)).T / math.sqrt(2)
    outputs = units.conj().swapaxes(0, 1)[:, None] @ (noise[..., 0] @ mixing)
    chosen, each = rng.integers(looks, size=trials), np.arange(trials)
    own = outputs[:, each, chosen, 4]
    wanted = level(2 * false_alarm / looks) + rng.standard_exponential(trials)
    added = own * (np.sqrt(wanted) / np.maximum(np.linalg.norm(own, axis=0), 1e-30) - 1)
    alike = np.einsum("klf,jlf->ljk", units.conj(), units)[:, chosen]
    outputs += (added[..., None] * alike)[..., None] * neighbours[:, 4]
    strongest = (np.abs(outputs) ** 2).sum(axis=0).reshape(trials, -1).argmax(axis=1)
    return level(false_alarm / (looks * max(np.mean(strongest == 9 * chosen + 4), 1 / trials)))


@cache
def _picked(cells: int) -> Ints:
    """The cells in which the noise is measured, in short runs that are quick to fetch."""
    run = 8 if cells > 16 * NOISE_CELLS else 1
    count = min(NOISE_CELLS, cells) // run
    starts = np.sort(np.random.default_rng(0).choice(cells - 2 * run + 2, count, replace=False))
    return np.asarray(starts[:, None] + 2 * np.arange(run)).ravel()


@dataclass(frozen=True, eq=False)
class Looks:
    """Scaled to the noise of one interval, so that each lens of each look has a noise of 1."""

    noise: Floats
    """The power (channel,) of a cell."""
    weights: Iq
    """(lens, look, feed)."""
    whitening: Iq
    """(look, lens, lens). An interferer's noise is alike in the lenses, and this takes that out."""

    @classmethod
    def of(cls, vectors: Complexes, maps: Iq) -> "Looks":
        """For steering vectors (look, lens, feed) and maps (channel, row, column)."""
        cells = maps.reshape(len(maps), -1)
        sample = cells.take(_picked(cells.shape[1]), axis=1)
        power = np.abs(sample) ** 2
        some = np.sort(power[:, :: len(power[0]) // 400 + 1], axis=1)
        typical = some[:, [some.shape[1] // 2]] / math.log(2)
        # Noise alone hardly ever passes this limit, so it leaves out the echoes and nothing else.
        quiet = (power <= typical * (math.log(len(maps)) + 8)).all(axis=0)
        if quiet.mean() > 0.1:
            sample, power = sample.compress(quiet, axis=1), power.compress(quiet, axis=1)
        noise = power.mean(axis=1).astype(np.float64)
        heard = noise > 1e-6 * noise.max()
        inverse = np.divide(1, noise, out=np.zeros(len(noise)), where=heard).reshape(LENSES, 1, -1)
        weights = vectors.conj().swapaxes(0, 1) * inverse
        scale = np.sqrt((np.abs(weights) ** 2 * noise.reshape(inverse.shape)).sum(axis=2))
        singles = (weights / np.maximum(scale, 1e-300)[..., None]).astype(np.complex64)
        outputs = (singles @ sample.reshape(LENSES, -1, sample.shape[1])).swapaxes(0, 1)
        covariance = outputs @ outputs.conj().swapaxes(1, 2) / sample.shape[1]
        loading = 1e-4 * np.maximum(np.abs(covariance).max(axis=(1, 2), keepdims=True), 1)
        whitening = np.linalg.inv(np.linalg.cholesky(covariance + loading * np.eye(LENSES)))
        return cls(noise, singles, whitening.astype(np.complex64))

    def power(self, maps: Iq) -> Singles:
        """The map (row, column) of the strongest look in each cell."""
        spare = (0, -len(self.whitening) % BEAM_BLOCK)
        weights = np.pad(self.weights, ((0, 0), spare, (0, 0)))
        weights = weights.reshape(LENSES, -1, BEAM_BLOCK, weights.shape[2]).transpose(1, 0, 3, 2)
        whitening = np.pad(self.whitening, (spare, (0, 0), (0, 0)))
        cells, weights, whitening = (
            np.ascontiguousarray(each) for each in (maps.reshape(len(maps), -1), weights, whitening)
        )
        power = np.zeros(maps.shape[1:], np.float32)
        kernel.strongest(
            cells, weights, whitening, kernel.points(len(maps) + 4 * BEAM_BLOCK), power
        )
        return power

    def best(self, values: Iq) -> tuple[int, Iq]:
        """The look for one cell's values (channel,), and weights that give it a noise of 1."""
        outputs = self.whitening @ (self.weights @ values.reshape(LENSES, -1, 1)).swapaxes(0, 1)
        look = int(np.linalg.norm(outputs[..., 0], axis=1).argmax())
        lenses = outputs[look, :, 0].conj() @ self.whitening[look] / np.linalg.norm(outputs[look])
        return look, (lenses[:, None] * self.weights[:, look]).ravel()
