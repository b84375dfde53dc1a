"""What every simulated channel does: it adds noise and waves, filters them, and converts them."""

import math
from collections.abc import Callable
from functools import cache
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from dsp.arrays import Complexes, Floats, Iq, Mask
from dsp.jit import compiled

STEP = 256
"""A moving emitter stands still for this many samples. Blocks are whole steps."""
_TOGETHER = 3


@cache
def normal_quantiles() -> NDArray[np.float32]:
    """65,536 equally likely values of I or Q in complex Gaussian noise of power 1."""
    upper = np.array([NormalDist().inv_cdf(0.5 + (n + 0.5) / 65536) for n in range(32768)])
    return np.asarray(np.r_[-upper, upper] / np.sqrt(2 * np.mean(upper**2)), np.float32)


@compiled
def fill_with_noise(
    out: Iq, start: int, keys: NDArray[np.uint64], rms: Floats, quantiles: NDArray[np.float32]
) -> None:
    """Noise that depends on each channel's key and the sample's index alone.

    One SplitMix64 hash picks four quantiles. numpy's generators would take most of a core for
    the published array, and could not jump over a loss.
    """
    bits = np.empty(out.shape[1] // 2, np.uint64)
    picks = bits.view(np.uint16)
    for channel in range(len(out)):
        for pair in range(len(bits)):
            z = keys[channel] + np.uint64(start // 2 + pair) * np.uint64(0x9E3779B97F4A7C15)
            z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            bits[pair] = z ^ (z >> np.uint64(31))
        lanes, level = out[channel].view(np.float32), np.float32(rms[channel])
        for lane in range(len(lanes)):
            lanes[lane] = level * quantiles[picks[lane]]


def coloured_noise(start: int, count: int, keys: NDArray[np.uint64], rms: Floats, sizes: Iq) -> Iq:
    """The same kind of noise, with the amplitudes `sizes` (channel, bin) in an FFT's bins.

    Each frame is drawn as a spectrum, which takes under half the transforms of filtering white
    noise. It fades into the next over an eighth of its length, at a steady power.
    """
    from scipy import fft

    length = sizes.shape[1]
    fade, hop = length // 8, length - length // 8
    first = (start - fade) // hop
    number, skip = (start + count - 1) // hop + 1 - first, start - first * hop
    rising = np.sin(np.pi / 2 * (np.arange(fade) + 0.5) / fade).astype(np.float32)
    out = np.empty((len(keys), count), np.complex64)
    for own in (slice(at, at + _TOGETHER) for at in range(0, len(keys), _TOGETHER)):
        spectra = np.empty((len(keys[own]), number, length), np.complex64)
        flat = spectra.reshape(len(spectra), -1)
        fill_with_noise(flat, first * length, keys[own], rms[own], normal_quantiles())
        spectra *= sizes[own, None]
        frames = fft.ifft(spectra, norm="ortho", overwrite_x=True)
        frames[:, 1:, :fade] = frames[:, 1:, :fade] * rising + frames[:, :-1, hop:] * rising[::-1]
        out[own] = frames[..., :hop].reshape(len(frames), -1)[:, skip : skip + count]
    return out


@compiled
def add_wave(out: Iq, channels: NDArray[np.intp], gains: Iq, wave: Iq) -> None:
    """Add `wave` to some channels, times `gains` (step, channel)."""
    for channel in channels:
        for step in range(len(gains)):
            gain = gains[step, channel]
            if gain != 0:
                target, source = out[channel, step * STEP :], wave[step * STEP :]
                for sample in range(STEP):
                    target[sample] += gain * source[sample]


@compiled
def quantise(samples: Iq, full_scale: int, out: NDArray[np.int16]) -> Mask:
    """Round into `out` (channel, sample, I/Q), and return which channels clipped."""
    clipped = np.zeros(len(samples), np.bool_)
    low, high = np.float32(-full_scale), np.float32(full_scale - 1)
    for channel in range(len(samples)):
        lanes, counts = samples[channel].view(np.float32), out[channel].reshape(-1)
        over = 0
        for lane in range(len(lanes)):
            value = np.rint(lanes[lane] * np.float32(full_scale))
            held = min(max(value, low), high)
            over += held != value
            counts[lane] = np.int32(held)
        clipped[channel] = over > 0
    return clipped


class Filter:
    """A response (channel or 1, frequency), given in cycles a sample, as 2 · reach + 1 taps.

    It keeps no state from block to block. The taps are tapered from 0.4 of the reach. That rounds
    off the step at the band's edge, within 12 / reach cycles, and leaves a smooth response exact.
    """

    def __init__(self, response: Callable[[Floats], Complexes | Floats], reach: int) -> None:
        from scipy.special import erfc

        self.reach = reach
        time, cycles = np.arange(-reach, reach + 1), np.fft.fftfreq(8 * reach).astype(np.float64)
        taper = erfc((np.abs(time) / reach - 0.7) / 0.1) / 2
        taps = np.fft.ifft(response(cycles))[:, time] * taper
        self._spectrum = np.fft.fft(taps, 8 * reach).astype(np.complex64)

    def apply(self, samples: Iq) -> Iq:
        """Filter (channel, sample), and drop `reach` samples at either end."""
        from scipy import fft

        # Overlap-save, a few channels at a time: what stays in the cache takes half the time.
        channels, overlap, length = len(samples), 2 * self.reach, self._spectrum.shape[1]
        count, hop = samples.shape[1] - overlap, length - overlap
        padded = np.zeros((_TOGETHER, math.ceil(count / hop) * hop + overlap), np.complex64)
        frames = np.lib.stride_tricks.sliding_window_view(padded, length, axis=1)[:, ::hop]
        spectrum = np.broadcast_to(self._spectrum, (channels, length))
        filtered = np.empty((channels, count), np.complex64)
        for first in range(0, channels, _TOGETHER):
            own, rows = slice(first, first + _TOGETHER), min(channels - first, _TOGETHER)
            padded[:rows, : samples.shape[1]] = samples[own]
            spectra = fft.fft(frames[:rows])
            spectra *= spectrum[own, None]
            kept = fft.ifft(spectra, overwrite_x=True)[..., overlap:]
            filtered[own] = kept.reshape(rows, -1)[:, :count]
        return filtered
