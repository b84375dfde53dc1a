"""The emitters' envelopes. Each is a function of continuous time, so any delay of it is exact."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from dsp.arrays import Floats, Iq, Singles
from hardware.source import Tuning

Envelope = Callable[[int, int, float], Iq]
"""(start, count, delay_samples) -> the envelope at start − delay_samples and the samples after."""

_EDGE_SAMPLES = 8
_SHORTEST_FRAME = 4096


@dataclass(frozen=True, eq=False)
class Waveform:
    """An emitter's signal, before it meets the array."""

    envelope: Envelope
    amplitude: float
    frequency_hz: float
    bandwidth_hz: float
    mixed: Callable[[Sequence[complex]], Envelope] | None = None
    """For noise: the envelope of a weighted sum of independent noises like it."""

    def fits(self, tuning: Tuning) -> bool:
        edge_hz = abs(self.frequency_hz - tuning.center_hz) + self.bandwidth_hz / 2
        return edge_hz <= tuning.sample_rate_hz / 2

    def overlaps(self, tuning: Tuning) -> bool:
        edge_hz = abs(self.frequency_hz - tuning.center_hz) - self.bandwidth_hz / 2
        return edge_hz < tuning.sample_rate_hz / 2


def tone(start: int, count: int, delay_samples: float) -> Iq:
    return np.ones(count, np.complex64)


def _from_middle(period_samples: float, start: int, count: int, delay_samples: float) -> Floats:
    """Each sample's time from the middle of the period that it lies in."""
    time = math.fmod(start, period_samples) - delay_samples + np.arange(count)
    return np.asarray(time % period_samples - period_samples / 2)


def pulses(period_samples: float, width_samples: float) -> Envelope:
    """Gaussian pulses of peak 1, the first at half a period."""

    def envelope(start: int, count: int, delay_samples: float) -> Iq:
        widths = _from_middle(period_samples, start, count, delay_samples) / width_samples
        return np.asarray(np.exp2(-2 * np.minimum(widths**2, 30)), np.complex64)

    return envelope


def in_bursts(steady: Envelope, period_samples: float, width_samples: float) -> Envelope:
    """Switched on in the middle of each period, with edges that take a few samples."""

    def envelope(start: int, count: int, delay_samples: float) -> Iq:
        time = _from_middle(period_samples, start, count, delay_samples)
        rise = np.clip((width_samples / 2 - np.abs(time)) / _EDGE_SAMPLES + 0.5, 0, 1)
        gate = np.sin(np.pi / 2 * rise.astype(np.float32))
        return np.asarray(steady(start, count, delay_samples) * gate)

    return envelope


def fading(steady: Envelope, period_samples: float, depth_db: float) -> Envelope:
    """At full level as each period begins, and `depth_db` lower in its middle."""

    def envelope(start: int, count: int, delay_samples: float) -> Iq:
        time = _from_middle(period_samples, start, count, delay_samples)
        level = 10 ** (-depth_db / 20 * np.cos(np.pi * time / period_samples) ** 2)
        return np.asarray(steady(start, count, delay_samples) * level.astype(np.float32))

    return envelope


def _frame_length(bandwidth: float) -> int:
    return max(_SHORTEST_FRAME, 1 << math.ceil(math.log2(32 / bandwidth)))


def noise(bandwidth: float, seed: tuple[int, ...], offset: float = 0.0) -> "Frames":
    """Gaussian noise of power 1, flat across `bandwidth` in units of the sample rate.

    What would lie outside the band, once the noise is moved to `offset`, is left out.
    """
    length = _frame_length(bandwidth)
    highest = min(int(bandwidth * length / 2), length // 2 - 1)
    low, high = math.ceil((-0.5 - offset) * length), math.floor((0.5 - offset) * length)
    bins = range(max(-highest, low), min(highest, high) + 1)
    return Frames(length, bins, np.full(len(bins), length / math.sqrt(4 * highest + 2)), seed)


def line_profile(cycles: Floats, centre: float, width: float) -> Floats:
    """A Gaussian of peak 1, with `width` between its half-power points."""
    return np.asarray(np.exp2(-4 * ((cycles - centre) / width) ** 2))


def line(centre: float, width: float, seed: tuple[int, ...]) -> Envelope:
    """Noise with a `line_profile`, in cycles a sample. At its peak it equals white noise of 1."""
    length = _frame_length(width)
    edges = np.clip(length * (centre + np.array([-3, 3]) * width), 1 - length / 2, length / 2 - 1)
    bins = range(int(edges[0]), int(edges[1]) + 1)
    sizes = np.sqrt(length / 2 * line_profile(np.array(bins) / length, centre, width))
    return Frames(length, bins, sizes, seed)


def _delay_factors(length: int, bins: range, advance: float) -> tuple[Iq, Singles]:
    """The phase ramp of the bins, and the frame's window, for a fraction of a sample."""
    ramp = np.exp(2j * np.pi * np.arange(bins.start, bins.stop) * advance / length)
    window = np.sin(np.pi * (np.arange(length) + advance) / length)
    return ramp.astype(np.complex64), window.astype(np.float32)


# A noise source reaches each channel at a steady delay of its own. This holds 24 MB at most.
_kept_delay_factors = lru_cache(512)(_delay_factors)


class Frames:
    """An envelope: half-overlapping frames, each a random Fourier series under a sine window.

    With `shares`, it is a weighted sum of independent noises of that kind.
    """

    def __init__(self, length: int, bins: range, sizes: Floats, seed: tuple[int, ...]) -> None:
        self._length, self._bins, self._seed = length, bins, seed
        self._scale = np.repeat(sizes, 2).astype(np.float32)
        self._series = lru_cache(maxsize=256)(self._drawn)

    def _drawn(self, frame: int, part: int) -> Iq:
        seed = *self._seed, frame % (1 << 64)
        rng = np.random.default_rng((*seed, part) if part else seed)
        values = rng.standard_normal(2 * len(self._bins), np.float32)
        return (values * self._scale).view(np.complex64)

    def __call__(
        self, start: int, count: int, delay_samples: float, shares: Sequence[complex] = (1,)
    ) -> Iq:
        length, bins, hop = self._length, self._bins, self._length // 2
        whole = math.ceil(delay_samples)
        first, skip = divmod(start - whole, hop)
        numbers = range(first - 1, first + (skip + count - 1) // hop + 1)
        factors = _kept_delay_factors if length == _SHORTEST_FRAME else _delay_factors
        ramp, window = factors(length, bins, whole - delay_samples)
        values = reduce(
            operator.iadd,
            (
                np.stack([self._series(number, part) for number in numbers]) * (share * ramp)
                for part, share in enumerate(shares)
                if share
            ),
        )
        negative = len(range(bins.start, min(bins.stop, 0)))
        spectra = np.zeros((len(numbers), length), np.complex64)
        spectra[:, length + bins.start :][:, :negative] = values[:, :negative]
        spectra[:, max(bins.start, 0) : max(bins.stop, 0)] = values[:, negative:]
        frames = np.fft.ifft(spectra)
        frames *= window
        summed = np.asarray(frames[1:, :hop] + frames[:-1, hop:], np.complex64)
        return summed.ravel()[skip : skip + count]
