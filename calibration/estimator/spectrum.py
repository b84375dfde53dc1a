"""A channel's spectrum in cells of 16 bins, with its DC offset and its spurs taken out."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from dsp.arrays import Complexes, Floats, Iq, Mask

CELL = 16

# Tapering this share of each end costs 2% in uncertainty, and keeps a spur within a few cells.
_TAPER = 0.05
# Noise passes 4 times its median in a cell, or 20 times its mean in a bin, about once in 10^9.
_CELL_LINE = 4.0
_BIN_LINE = 20.0
_GUARD_CELLS = 2
# Lines that fill this many cells are the signal itself, such as a waveform that repeats.
_COMB_CELLS = 24


@dataclass(frozen=True, eq=False)
class CellSpectrum:
    bins: Iq
    """(cell, bin) in ascending frequency, zero in the cells that are not clean."""
    power: Floats
    """(cell,), which sums to 1 with the lines."""
    clean: Mask
    scale: float
    """What the bins were divided by, so that no level can overflow single precision."""

    @property
    def line_share(self) -> float:
        """The share of the power that was in lines."""
        return 1 - float(self.power.sum())

    def filtered(self, cycles: Floats, response: Complexes) -> "CellSpectrum":
        """A copy times a smooth response, which keeps its end values beyond the `cycles`."""
        at_bins = np.interp(np.arange(self.bins.size) / self.bins.size - 0.5, cycles, response)
        bins = self.bins * at_bins.astype(np.complex64).reshape(self.bins.shape)
        return CellSpectrum(bins, inner(bins, bins).real, self.clean, self.scale)

    def waveform(self) -> Iq:
        """The tapered samples without their lines, shifted by half the sample rate."""
        return np.asarray(fft.ifft(self.bins.ravel(), norm="ortho"))


@lru_cache(maxsize=2)
def window(samples: int) -> NDArray[np.float32]:
    """A Tukey window whose alternating sign puts 0 Hz in the middle of the spectrum."""
    index = np.arange(samples)
    edge = np.minimum(np.minimum(index, index[::-1]) / (_TAPER * samples), 1)
    return np.asarray(np.sin(np.pi / 2 * edge) ** 2 * (1 - 2 * (index % 2)), dtype=np.float32)


def inner(a: Iq, b: Iq) -> Complexes:
    """Σ a · conj(b) in each cell."""
    return np.asarray(np.vecdot(b, a), dtype=np.complex128)


def cell_frequencies(cells: int) -> Floats:
    """The middle of each cell, in cycles a sample."""
    return (np.arange(cells) * CELL + (CELL - 1) / 2) / (cells * CELL) - 0.5


def in_bands(values: np.ndarray, bands: int) -> np.ndarray:
    """Sums over the last axis in bands of nearly equal width."""
    cells = values.shape[-1]
    return np.add.reduceat(values, np.arange(bands) * cells // bands, axis=-1)


def floor(power: Floats) -> Floats:
    """The level around each cell, which a line does not lift nor a band edge lower."""
    width = min(len(power), 32, max(len(power) // 16, 16))
    padded = np.concatenate([power, power[: -len(power) % width]])
    medians = np.sort(padded.reshape(-1, width))[:, width // 2]
    highest = np.maximum(medians, np.maximum(np.roll(medians, 1), np.roll(medians, -1)))
    return np.repeat(highest, width)[: len(power)]


def stands_out(power: Floats, level: Floats) -> Mask:
    return power > _CELL_LINE * level


def without_dc(samples: Iq) -> Iq:
    """A copy whose mean is 0, with zeros in place of the values that are not finite."""
    with np.errstate(invalid="ignore"):
        mean = samples.mean()
    if np.isfinite(mean):
        return np.asarray(samples - mean)
    valid = np.isfinite(samples)
    centred = np.zeros_like(samples)
    if valid.any():
        centred[valid] = samples[valid] - samples[valid].mean()
    return centred


def envelope(samples: Iq) -> Iq:
    """The change of power from sample to sample, which no frequency offset alters."""
    magnitude = np.abs(without_dc(samples))
    power = (magnitude / max(float(magnitude.max()), 1e-30)) ** 2
    return np.asarray(np.diff(power, prepend=power[0]), dtype=np.complex64)


def spectrum(samples: Iq, real: bool) -> CellSpectrum:
    """With `real`, only the positive frequencies count."""
    cells = fft.next_fast_len(-(-len(samples) // CELL))
    centred = without_dc(samples)
    values = centred.view(np.float32)
    peak = max(float(values.max()), -float(values.min()), 1e-30)
    values *= np.float32(1 / peak)
    centred *= window(len(samples))
    bins = fft.fft(centred, cells * CELL, overwrite_x=True).reshape(cells, CELL)

    power = inner(bins, bins).real
    level = floor(power)
    lines = stands_out(power, level)
    (raised,) = np.nonzero(power > 1.5 * level)
    lines[raised] |= np.abs(bins[raised]).max(axis=1) ** 2 > _BIN_LINE / CELL * level[raised]
    in_lines = power[lines]
    if in_lines.sum() > power.sum() / 4 and in_lines.sum() ** 2 > _COMB_CELLS * in_lines @ in_lines:
        lines[:] = False
    clean = ~lines
    for shift in range(-_GUARD_CELLS, _GUARD_CELLS + 1):
        clean &= ~np.roll(lines, shift)
    if real:
        clean[: (cells + 1) // 2] = False
        power[: (cells + 1) // 2] = 0
    total = max(float(power.sum()), 1e-30)
    bins *= (clean / np.sqrt(total)).astype(np.float32)[:, None]
    return CellSpectrum(bins, power * clean / total, clean, peak * total**0.5)


def undone(bins: Iq, delay_samples: float, factor: complex) -> Iq:
    """The spectrum as it would be without this delay and this complex gain."""
    cells = len(bins)
    # The ramp is a product of short ones, which spares an exponential for every bin.
    step = 2j * np.pi * delay_samples / bins.size
    coarse = np.exp(step * (np.arange(0, cells, 64) * CELL - bins.size / 2)) / factor
    fine = np.exp(step * np.arange(64 * CELL))
    ramp = np.outer(coarse.astype(np.complex64), fine.astype(np.complex64))
    return bins * ramp.reshape(-1, CELL)[:cells]
