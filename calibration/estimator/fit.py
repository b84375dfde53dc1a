"""The fine fit of delay, phase and gain, on spectra that are aligned to a whole sample.

Each channel is compared with the weighted sum of all, which is far cleaner than any one of
them. Noise is independent between channels, so the product of a channel with a sum that leaves
it out has no bias, however unequal the noise. Uncertainties come from the scatter of those
products over the cells, and so assume nothing about the shape of the signal or of the noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from calibration.estimator.lags import detected
from calibration.estimator.spectrum import (
    CELL,
    CellSpectrum,
    cell_frequencies,
    floor,
    in_bands,
    inner,
    stands_out,
    undone,
)
from dsp.arrays import Complexes, Floats, Iq, Mask

_MAX_PASSES = 8
_TINY = 1e-30


@dataclass(frozen=True)
class Guess:
    delay_samples: float
    product: complex
    """With the pivot, at that delay."""


@dataclass(frozen=True, eq=False)
class Fit:
    """Channel 0 is the pivot. The arrays that have cells are (channel, cell)."""

    delay_samples: Floats
    factor: Complexes
    share: Floats
    """Each channel's weight in the sum."""
    band: Mask
    """The cells that hold the signal."""
    influence: Floats
    """(delay/phase/gain, channel, cell): each cell's part of the error against the pivot."""
    signal: Floats
    """The signal's power, weighted as in the fit."""
    residual: Complexes
    """The channel over the pivot, less 1, after the fit and times `signal`."""


def first_guess(channel: CellSpectrum, pivot: CellSpectrum) -> Guess | None:
    """The peak of the interpolated correlation, or None if there is none near lag 0."""
    cross = inner(channel.bins, pivot.bins)
    width = max(len(cross) // 256, 1)
    bands = np.add.reduceat(cross, np.arange(0, len(cross), width))
    size = np.abs(fft.ifft(bands, 8 * len(bands)))
    at = int(size.argmax())
    before, peak, after = size[at - 1], size[at], size[(at + 1) % len(size)]
    turns = (at + (after - before) / (2 * (2 * peak - before - after) + _TINY)) / len(size)
    delay_samples = ((turns + 0.5) % 1 - 0.5) * len(cross) / width
    product = cross @ np.exp(2j * np.pi * delay_samples * cell_frequencies(len(cross)))
    return Guess(delay_samples, product) if detected(abs(product), channel, pivot, 1) else None


def _signal_band(spectra: list[CellSpectrum], delay_samples: Floats, product: Complexes) -> Mask:
    """Noise outside the signal's band would pull at the delay with the longest lever."""
    pivot = spectra[0]
    frequency = cell_frequencies(len(pivot.power))
    common, total = np.zeros((2, len(frequency)))
    for channel, delay, weight in zip(spectra[1:], delay_samples[1:], product[1:], strict=True):
        cross = inner(channel.bins, pivot.bins) * np.exp(2j * np.pi * delay * frequency)
        common += (cross * weight.conjugate()).real
        total += np.sqrt(channel.power * pivot.power) * abs(weight)
    # Each band must stand well clear of its own noise, or the choice would follow that noise.
    clearance = common.sum() ** 2 / (np.sum(np.diff(common) ** 2) / 2 + _TINY)
    bands = int(np.clip(clearance / 40, 1, min(len(frequency) // 2, 256)))
    common, total = in_bands(common, bands), in_bands(total, bands)
    coherence = common / (total + _TINY)
    typical = np.average(coherence, weights=np.maximum(common, 0) + _TINY)
    widths = in_bands(np.ones(len(frequency), dtype=int), bands)
    return np.asarray(np.repeat(coherence > 0.3 * typical, widths) & pivot.clean)


def _cell_weights(spectra: list[CellSpectrum], difference_power: Floats, band: Mask) -> Floats:
    """Each cell's weight: the inverse of the noise around it, and 0 on a spur."""
    cell_weight = np.zeros_like(difference_power)
    for k, channel in enumerate(spectra[1:], 1):
        level = floor(difference_power[k])
        usable = band & channel.clean & ~stands_out(difference_power[k], level)
        # Single precision leaves 1e-13, and a band without noise must not take all the weight.
        least = 0.1 * np.mean(difference_power[k, band]) + 1e-13 / len(band)
        cell_weight[k] = usable * least / np.maximum(level, least)
    return cell_weight


def _one_pass(
    spectra: list[CellSpectrum], delay_samples: Floats, factor: Complexes, band: Mask
) -> tuple[Fit, Floats]:
    """Measure what is left under these values. Returns the improved fit and the step taken."""
    pivot = spectra[0].bins
    count, cells = len(spectra), len(band)
    difference_power = np.zeros((count, cells))
    weight = np.zeros(count)
    others = np.zeros_like(pivot)
    for k in range(1, count):
        aligned = undone(spectra[k].bins, delay_samples[k], factor[k])
        difference = aligned - pivot
        difference_power[k] = inner(difference, difference).real * spectra[k].clean
        # The pivot is among the best, so this is within a factor of 2 of the channel's noise.
        weight[k] = 1 / (difference_power[k] @ band + 1e-6)
        aligned *= np.float32(weight[k])
        others += aligned
    weight[0] = weight.max()
    others /= np.float32(weight.sum())
    share = weight / weight.sum()

    with_others, with_pivot = np.zeros((2, count, cells), dtype=np.complex128)
    for k in range(1, count):
        # Aligning again costs less than keeping a second copy of every channel.
        difference = undone(spectra[k].bins, delay_samples[k], factor[k])
        difference -= pivot
        with_others[k] = inner(difference, others)
        with_pivot[k] = inner(difference, pivot)
    cell_weight = _cell_weights(spectra, difference_power, band)
    pivot_with_others = inner(pivot, others).real
    signal = cell_weight * pivot_with_others / (1 - share[0])
    total = signal.sum(axis=1, keepdims=True) + _TINY
    influence = np.zeros((3, count, cells))
    step = np.zeros((3, count))

    # The gain is taken against the sum without the channel and without the pivot.
    excess = np.zeros((count, cells))
    if count > 2:
        excess = cell_weight * (
            with_others.real - share[:, None] * (difference_power + with_pivot.real)
        )
        base = cell_weight * (
            pivot_with_others - share[:, None] * (with_pivot.real + spectra[0].power)
        )
        base_total = base.sum(axis=1, keepdims=True) + _TINY
        step[2] = np.clip(excess.sum(axis=1) / base_total[:, 0], -0.9, 9)
        influence[2] = (excess - step[2, :, None] * base) / base_total
        excess = influence[2] * total

    # A channel's product with itself is real, so the phase may use the whole sum.
    turn = cell_weight * (with_others.imag + share[0] * with_pivot.imag) / (1 + step[2, :, None])
    frequency = cell_frequencies(cells)
    middle = (signal @ frequency)[:, None] / total
    lever = frequency - middle
    to_slope = lever / (np.sum(signal * lever**2, axis=1, keepdims=True) + _TINY)
    to_phase = 1 / total - middle * to_slope
    slope, step[1] = np.sum(turn * to_slope, axis=1), np.sum(turn * to_phase, axis=1)
    turn -= signal * (step[1, :, None] + np.outer(slope, frequency))
    step[0] = slope / (-2 * np.pi)
    influence[0], influence[1] = turn * to_slope / (-2 * np.pi), turn * to_phase

    improved = factor * (1 + step[2]) * np.exp(1j * step[1])
    residual = excess + 1j * turn
    fit = Fit(delay_samples + step[0], improved, share, band, influence, signal, residual)
    return fit, step


def fit_channels(spectra: list[CellSpectrum], guesses: list[Guess], highest_cycles: float) -> Fit:
    """Fit every channel against the first, from a guess for each of the others."""
    delay_samples = np.array([0.0, *(guess.delay_samples for guess in guesses)])
    product = np.array([0j, *(guess.product for guess in guesses)])
    band = _signal_band(spectra, delay_samples, product)
    within = band & (np.abs(cell_frequencies(len(band))) <= highest_cycles)
    band = within if within.any() else band
    # The best partner's ratio of levels sets the scale, which the products leave open.
    best = int(np.abs(product).argmax())
    level = np.sqrt(spectra[best].power.sum() / spectra[0].power.sum())
    factor = product * level / abs(product[best])
    factor[0] = 1
    for _ in range(_MAX_PASSES):
        fit, step = _one_pass(spectra, delay_samples, factor, band)
        delay_samples, factor = fit.delay_samples, fit.factor
        # A step leaves an error of its own square, and of a few hundredths of itself.
        left = np.abs(step) * (np.abs(step) + 0.03)
        if (left < np.linalg.norm(fit.influence, axis=2) / 10 + 1e-7).all():
            break
    return fit


def pair_gain(spectra: list[CellSpectrum], fit: Fit) -> tuple[float, float]:
    """What two channels alone can tell: the log of the gain left by `fit`, and its sigma.

    They cannot tell whose noise lowers their coherence, unless a part of the band or a pause
    shows the noise alone. The gain lies within the coherence either way of the ratio of levels.
    """
    clean = spectra[0].clean & spectra[1].clean
    pair = np.array([spectra[0].bins, undone(spectra[1].bins, fit.delay_samples[1], fit.factor[1])])
    used = pair * (fit.band & clean)[:, None]
    bins = CELL * np.count_nonzero(fit.band & clean)
    power = inner(used, used).real
    level, common = power.sum(axis=1), float(inner(used[1], used[0]).real.sum())
    in_time = fft.ifft(used.reshape(2, -1), norm="ortho")
    edge = in_time.shape[1] // 16
    noise = np.zeros(2)
    for idle in (
        _idle_power(pair[:, clean].reshape(2, -1)) * bins,
        _idle_power(in_time[:, edge:-edge]) * 0.93 * in_time.shape[1],  # the taper's mean square
    ):
        # Noise that leaves less signal than the channels share is not the signal band's own.
        if idle.sum() > noise.sum() and np.prod(np.maximum(level - idle, 0)) > (0.9 * common) ** 2:
            noise = idle
    signal = level - noise
    scatter = np.linalg.norm(power[1] / signal[1] - power[0] / signal[0]) / 2
    doubt = abs(np.log(max(common, _TINY) / np.sqrt(signal.prod())))
    return float(np.log(signal[1] / signal[0]) / 2), float(np.hypot(scatter, doubt / 2))


def _idle_power(pair: Iq) -> Floats:
    """Both channels' mean power in the segments where they share nothing, or zeros."""
    parts = pair[:, : pair.shape[1] // 32 * 32].reshape(2, 32, -1)
    if parts.shape[2] < 8:
        return np.zeros(2)
    power = inner(parts, parts).real
    common = inner(parts[1], parts[0]).real
    chance = np.sqrt(power.prod(axis=0) / (2 * parts.shape[2]))
    idle = (common < 3 * chance) & (common < common.max() / 20) & (common.max() > 12 * chance)
    if np.count_nonzero(idle) < 3:
        return np.zeros(2)
    return np.asarray(power[:, idle].mean(axis=1) / parts.shape[2])
