"""The emitters' envelopes. Each is a function of continuous time, so any delay of it is exact."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dsp.arrays import Iq

Envelope = Callable[[int, int, float], Iq]
"""(start, count, delay_samples) -> the envelope at start − delay_samples and the samples after."""


def tone(start: int, count: int, delay_samples: float) -> Iq:
    return np.ones(count, np.complex64)


def pulses(period_samples: float, width_samples: float) -> Envelope:
    """Gaussian pulses of peak 1, the first at half a period."""

    def envelope(start: int, count: int, delay_samples: float) -> Iq:
        time = (
            math.fmod(start, period_samples) - delay_samples + np.arange(count)
        ) % period_samples
        widths = (time - period_samples / 2) / width_samples
        return np.asarray(np.exp2(-2 * np.minimum(widths**2, 30)), np.complex64)

    return envelope


def noise(bandwidth: float, seed: tuple[int, ...]) -> Envelope:
    """Gaussian noise of power 1, flat across `bandwidth` in units of the sample rate.

    It is a sum of half-overlapping frames, each a random Fourier series under a sine window.
    """
    length = max(4096, 1 << math.ceil(math.log2(32 / bandwidth)))
    hop = length // 2
    highest = min(int(bandwidth * length / 2), hop - 1)
    bins = np.arange(-highest, highest + 1)

    @lru_cache(maxsize=256)
    def series(frame: int) -> Iq:
        rng = np.random.default_rng((*seed, frame % (1 << 64)))
        parts = rng.standard_normal(2 * len(bins), np.float32)
        return (parts * np.float32(length / math.sqrt(2 * len(bins)))).view(np.complex64)

    def envelope(start: int, count: int, delay_samples: float) -> Iq:
        whole = math.ceil(delay_samples)
        advance = whole - delay_samples
        first, skip = divmod(start - whole, hop)
        numbers = range(first - 1, first + (skip + count - 1) // hop + 1)
        ramp = np.exp(2j * np.pi * bins * advance / length).astype(np.complex64)
        spectra = np.zeros((len(numbers), length), np.complex64)
        spectra[:, bins] = np.stack([series(number) for number in numbers]) * ramp
        frames = np.fft.ifft(spectra)
        frames *= np.sin(np.pi * (np.arange(length) + advance) / length).astype(np.float32)
        summed = np.asarray(frames[1:, :hop] + frames[:-1, hop:], np.complex64)
        return summed.ravel()[skip : skip + count]

    return envelope
