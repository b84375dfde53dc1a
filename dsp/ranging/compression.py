"""From the samples of one interval to a map of range against speed, for each channel.

Each pulse becomes a row of frequency bins, in which a delay τ is the factor exp(−j2π·f·τ). Raw
samples need a transform for that, and the samples of a dechirped sweep are such bins already. One
inverse transform over both axes then gives the map: a row for each speed, with the receding ones
first, and a column for each delay.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from dsp.arrays import Complexes, Floats, Ints, Iq, Singles
from dsp.errors import InputError
from dsp.kernel.simd_fft import LANES
from dsp.ranging import kernel
from dsp.ranging.waveform import DOPPLER_SIDELOBES_DB, RANGE_SIDELOBES_DB, Pulse, taylor

REACH = 14
"""The cells on either side from which a map is interpolated."""
MOST_DRIFT = 1e-4
"""The rows still fit into an interval if the transmitter's clock is slow by this share."""
# No real transmitter gives lower sidelobes than these: within a pulse's length, and anywhere.
_NEAR_FLOOR, _FAR_FLOOR = 10 ** (-45 / 20), 10 ** (-90 / 20)

Response = Callable[[Floats], Complexes]
"""The calibration's factors (channel, frequency) for frequencies in cycles a sample."""


@dataclass(frozen=True, eq=False)
class Clock:
    """The transmitter as the receiver sees it during one interval."""

    period: float
    zero: float = 0.0
    """The delay in the map that is range 0."""
    offset: float = 0.0
    """Of the carrier."""
    phases: Floats | float = 0.0
    """Each pulse's phase beside that, in radians."""
    snr: float = math.inf
    """Of the direct pulse that it was measured on."""


class Spread(NamedTuple):
    """What a point target looks like along the delays."""

    envelope: Floats
    """Its amplitude against that of its peak, at even steps over one span of the delays."""
    variance: float
    """Of its measured delay, at an SNR of 1."""


def peak_variance(signal: Floats, noise: Floats, radians: Floats) -> float:
    """The variance, at an SNR of 1, of where a transform peaks that has these weights of both."""
    squares = (radians - np.average(radians, weights=signal)) ** 2
    return float(np.average(squares, weights=noise) / np.average(squares, weights=signal) ** 2 / 2)


def _fast(size: float) -> int:
    """The next size that has no prime factor above 5."""
    return int(fft.next_fast_len(math.ceil(size), real=True))


def _phasors(turns: Floats) -> Iq:
    radians = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.stack([np.cos(radians), np.sin(radians)], axis=-1).view(np.complex64)[..., 0]


def _centred(count: int) -> Ints:
    return np.arange(count) - count // 2


class Compressor:
    """What raw and dechirped samples share. `stride` is the samples held of each `period`."""

    cell: float
    """The step between two columns of the map."""
    columns: int
    span: float
    """The delay after which the map repeats."""
    resolution: float
    coupling: float
    """The delay that a Doppler frequency of 1 adds."""
    range_loss: float
    noise_spectrum: tuple[Floats, Floats]
    """The frequencies of a row of the map, in cycles a column, and the noise's power at each."""
    signal_spectrum: tuple[Floats, Floats]
    """The same with an echo's amplitude."""
    margin = 0
    """The columns at either end that serve only to interpolate."""
    middle = 0.0
    """The mean frequency of what is used of the waveform."""

    def __init__(self, pulse: Pulse, period: float, stride: float, pulses: int, need: int) -> None:
        """Each row takes `need` samples, so the last pulses of an interval may not have theirs."""
        self.pulse, self.period, self.stride, self.pulses = pulse, period, stride, pulses
        self.height = _fast(pulses)
        """The rows of the map."""
        self.length = round(pulses * stride)
        """The samples in an interval."""
        slack = MOST_DRIFT if need > stride else 0
        self.rows = min(int((self.length - need) / (stride * (1 + slack))) + 1, pulses)
        if self.rows < 4:
            text = f"too few for so short a period. Give at least {pulses + 5 - self.rows}"
            raise InputError(text, code="too_few_pulses", key="pulses")
        self.window = taylor(self.rows, DOPPLER_SIDELOBES_DB)
        self.doppler_loss = float(pulses * np.sum(self.window**2) / self.window.sum() ** 2)
        radians = 2 * np.pi * np.arange(self.rows) / self.height
        self.doppler_variance = peak_variance(self.window, self.window**2, radians)
        """Of a measured row of the map, at an SNR of 1."""
        shape = np.abs(fft.fft(self.window, 8 * pulses)) / self.window.sum()
        self.doppler_envelope: Floats = ndimage.maximum_filter1d(shape, 9, mode="wrap")

    @property
    def cells(self) -> int:
        """Of the map, without those that repeat."""
        return self.height * round(self.span / self.cell)

    @property
    def straddle_loss_db(self) -> float:
        """What the nearest cell has less than the peak, for a target anywhere, on average."""
        steps = np.linspace(0.025, 0.475, 10)
        axes = (np.arange(self.rows) / self.height, self.window), self.signal_spectrum
        sums = (np.exp(2j * np.pi * np.outer(steps, f)) @ w / w.sum() for f, w in axes)
        return float(sum(-20 * np.log10(np.abs(each)).mean() for each in sums))

    def frequency(self, row: float) -> float:
        """The Doppler frequency of a row of the map, which is below 0 for a receding target."""
        return -row / (self.height * self.period)

    def compress(self, samples: Iq, clock: Clock, response: Response, out: Iq) -> None:
        """From `samples` (channel, sample) to `out` (channel, row, column)."""
        raise NotImplementedError

    def _lanes(self, rows: Floats) -> Floats:
        """Values for each row, as (group, lane), with zeros to fill the last group."""
        return np.pad(rows, (0, -len(rows) % LANES)).reshape(-1, LANES)

    def _factors(self, cycles: Floats, delays: Floats, turns: Floats) -> Singles:
        """For the kernel: the window, and what takes each row's delay and phase out of its bins."""
        late, turned, window = (
            self._lanes(each)[:, None].astype(np.float32)
            for each in (2 * np.pi * delays, 2 * np.pi * (turns % 1), self.window)
        )
        radians = late * cycles.astype(np.float32)[:, None] - turned
        return np.stack([np.cos(radians) * window, np.sin(radians) * window], axis=2)

    def spread(self, delay: float, row: float) -> Spread:
        raise NotImplementedError

    def _spread(self, signal: Complexes, filtered: Complexes, step: float, near: float) -> Spread:
        """For these bins of an echo and of the filter, which are `step` apart."""
        bins, size = _centred(len(signal)), fft.next_fast_len(4 * len(signal))
        padded = np.zeros(size, complex)
        padded[bins] = signal * filtered
        shape = np.abs(fft.ifft(padded))
        shape = np.roll(shape / shape.max(), -int(shape.argmax()))
        width = 2 * math.ceil(0.7 * self.cell * size / self.span) + 1
        floor = np.where(np.abs(fft.fftfreq(size)) * self.span < near, _NEAR_FLOOR, _FAR_FLOOR)
        envelope = np.maximum(ndimage.maximum_filter1d(shape, width, mode="wrap"), floor)
        weights = np.abs(signal * filtered), np.abs(filtered) ** 2
        return Spread(envelope, peak_variance(*weights, 2 * np.pi * bins * step))


class RawCompressor(Compressor):
    """Correlates a period and a pulse's length of samples with the reference, for each row.

    Rows begin with the interval, wherever the pulses lie. Gated samples are correlated in a circle.
    """

    def __init__(self, pulse: Pulse, period: float, pulses: int, *, gated: bool) -> None:
        self.gated, self.resolution = gated, 1 / pulse.bandwidth
        if gated:
            self._need = round(pulse.length)
            self.span = self.size = _fast(self._need)
        else:
            self.span, self.margin = period, REACH + 2
            lags = period + 2 * (self.margin + 1) / (1.25 * pulse.band)
            self._need = math.ceil(lags + pulse.length)
            self.size = _fast(self._need)
        super().__init__(pulse, period, self._need if gated else period, pulses, self._need)
        self.bins = _centred(max(int(pulse.band * self.size), 2))
        self.cycles: Floats = self.bins / self.size
        self._padded = _fast(max(1.25 * pulse.band * self.size, LANES))
        self.cell = self.size / self._padded
        self.columns = min(math.ceil(self.span / self.cell) + 2 * self.margin, self._padded)
        self._reference = pulse.reference
        self.signal = pulse.spectrum(pulse.values, self.size, self.bins)
        self.filter = self._filter(self.size, self.bins, 0.0)
        self.noise_spectrum = self.cycles * self.cell, np.abs(self.filter) ** 2
        self.weights: Floats = np.abs(self.signal * self.filter)
        self.signal_spectrum = self.cycles * self.cell, self.weights
        energy = self.size * np.sum(np.abs(pulse.values) ** 2) / pulse.oversampling
        self.range_loss = float(energy * np.sum(np.abs(self.filter) ** 2) / self.weights.sum() ** 2)
        self.middle = float(np.average(self.cycles, weights=self.weights))
        # A small Doppler frequency tilts the phase across the bins just as a delay does.
        shift, radians = 0.01 / pulse.length, 2 * np.pi * (self.cycles - self.middle)
        tilt = (self.signal * self._filter(self.size, self.bins, shift)).imag @ radians
        self.coupling = float(-tilt / (self.weights @ radians**2) / shift)
        self._spreads = lru_cache(64)(self._simulate)

    def _filter(self, size: int, bins: Ints, doppler: float) -> Complexes:
        """As an echo of this Doppler frequency meets it. The band's edges are faded."""
        pulse = self.pulse
        shifted = self._reference * np.exp(-2j * np.pi * doppler * pulse.times)
        inside = np.clip((0.5 - np.abs(bins / size) / pulse.band) / 0.06, 0, 1)
        fade = np.sin(np.pi / 2 * inside) ** 2
        return np.asarray(pulse.spectrum(shifted, size, bins).conj() * fade)

    @cached_property
    def _work(self) -> kernel.Workspace:
        shape = self.height, self.columns
        return kernel.Workspace.of(kernel.transform(self.size), self.bins, self._padded, shape)

    def _alignment(self, clock: Clock) -> tuple[Ints, Iq, Floats, Floats]:
        """Each row's first sample, what takes the carrier's offset out of its samples, and the
        fraction of a sample and the turns of phase that each row then has left."""
        exact = np.arange(self.rows) * (self.stride if self.gated else clock.period)
        starts = np.floor(exact).astype(np.int64)
        turn = _phasors(-clock.offset * np.arange(self._need, dtype=np.float64))
        return starts, turn, exact - starts, clock.offset * starts + clock.phases / (2 * np.pi)

    def mean_spectrum(self, samples: Iq, clock: Clock) -> Complexes:
        """The bins of one channel's pulses, added in phase."""
        starts, turn, delays, turns = self._alignment(clock)
        spectra = fft.fft(samples[starts[:, None] + np.arange(self._need)] * turn, self.size)
        factors = _phasors(np.outer(delays, self.cycles) - turns[:, None])
        return np.asarray(self.window @ (spectra[:, self.bins] * factors))

    def compress(self, samples: Iq, clock: Clock, response: Response, out: Iq) -> None:
        starts, turn, *left = self._alignment(clock)
        starts, factors = np.pad(starts, (0, LANES)), self._factors(self.cycles, *left)
        # The kernel checks no bounds.
        assert starts.max() + self._need <= samples.shape[1]
        own = (response(self.cycles + clock.offset) * self.filter).astype(np.complex64, order="C")
        for channel, row in enumerate(map(np.ascontiguousarray, samples)):
            kernel.compress(row, starts, turn, factors, own[channel], self._work, out[channel])

    def spread(self, delay: float, row: float) -> Spread:
        cut = math.ceil(32 * (delay % self.span) / self.span) if self.gated and delay > 0 else 0
        return self._spreads(round(32 * row / self.height), min(cut, 30))

    def _simulate(self, doppler_step: int, cut: int) -> Spread:
        """Compress an endless train of echoes. A gate cuts off so many 32nds of each."""
        pulse, size = self.pulse, round(self.span)
        bins = _centred(max(int(pulse.band * size), 2))
        heard = pulse.values * (pulse.times <= pulse.length * (1 - cut / 32))
        filtered = self._filter(size, bins, self.frequency(doppler_step * self.height / 32))
        return self._spread(pulse.spectrum(heard, size, bins), filtered, 1 / size, pulse.length)


class DechirpedCompressor(Compressor):
    """Takes `count` samples from `first` on in each stride. The sweep begins `skipped` earlier."""

    def __init__(
        self,
        pulse: Pulse,
        period: float,
        stride: int,
        pulses: int,
        *,
        first: int,
        skipped: int,
        conjugate: bool,
    ) -> None:
        count = int(pulse.length + 1e-6) - skipped
        super().__init__(pulse, period, stride, pulses, first + count)
        self._starts = np.pad(first + np.arange(self.rows) * stride, (0, LANES))
        self._conjugate = conjugate
        self.span, self.coupling = 1 / abs(pulse.slope), -1 / pulse.slope
        self.columns = _fast(max(1.5 * count, LANES))
        self.cell, self.resolution = self.span / self.columns, self.span / count
        self.middle = pulse.slope * skipped / 2
        self._taper = taper = taylor(count, RANGE_SIDELOBES_DB)
        self.range_loss = float(pulse.length * np.sum(taper**2) / taper.sum() ** 2)
        self.noise_spectrum = _centred(count) / self.columns, taper**2
        self.signal_spectrum = self.noise_spectrum[0], taper
        flat = np.ones(count, complex)
        self._shape = self._spread(
            flat, taper.astype(complex), abs(pulse.slope), 16 * self.resolution
        )

    @cached_property
    def _work(self) -> kernel.Workspace:
        count, shape = len(self._taper), (self.height, self.columns)
        bins = np.arange(count)[:: 1 if self.pulse.slope > 0 else -1]
        return kernel.Workspace.of(kernel.no_transform(count), bins, self.columns, shape)

    def compress(self, samples: Iq, clock: Clock, response: Response, out: Iq) -> None:
        taper, still = self._taper.astype(np.complex64), np.zeros(self.rows)
        assert self._starts.max() + len(taper) <= samples.shape[1]
        factors, flat = self._factors(0 * self._taper, still, still), np.ones_like(taper)
        # The channels' own delays act on the beat frequency, and so on each column.
        beats = -np.sign(self.pulse.slope) * fft.fftfreq(self.columns)
        own = response(-beats).conj() if self._conjugate else response(beats)
        for channel, row in enumerate(map(np.ascontiguousarray, samples)):
            row = row.conj() if self._conjugate else row
            kernel.compress(row, self._starts, taper, factors, flat, self._work, out[channel])
            out[channel] *= own[channel].astype(np.complex64)

    def spread(self, delay: float, row: float) -> Spread:
        return self._shape


def interpolation(steps: Floats) -> Floats:
    """The weights (column, step) that give a row's values so far from the middle of `around`."""
    apart = np.subtract.outer(np.arange(-REACH, REACH + 1), steps)
    taper = np.i0(9 * np.sqrt(np.maximum(1 - (apart / (REACH + 1)) ** 2, 0))) / np.i0(9)
    return np.asarray(np.sinc(apart) * taper)


_FINE = np.linspace(-1, 1, 33)
_INTERPOLATION = interpolation(_FINE)


def around(maps: Iq, column: int) -> Iq:
    """The columns that `refine` needs, of one map or of several."""
    return maps[..., np.arange(column - REACH, column + REACH + 1) % maps.shape[-1]]


def vertex(before: float, at: float, after: float) -> tuple[float, float]:
    """The place, in steps from the middle, and the height of a parabola's top."""
    step = float(np.clip((after - before) / max(2 * (2 * at - before - after), 1e-300), -1, 1))
    return step, at + step * (after - before) / 4


def refine(patch: Iq | Complexes, row: int, column: int) -> tuple[float, float, float]:
    """The exact row, column and power of a peak, from the columns `around` it.

    Rows above the middle are given as those below 0 that they stand for.
    """
    rows = len(patch)
    turns = np.outer(row + _FINE, np.arange(rows) / rows)
    power = np.abs(_phasors(turns) @ (fft.fft(patch, axis=0) / rows @ _INTERPOLATION)) ** 2
    down, across = np.add(np.unravel_index(power[1:-1, 1:-1].argmax(), (31, 31)), 1)
    lower, height = vertex(*power[down - 1 : down + 2, across])
    further, other = vertex(*power[down, across - 1 : across + 2])
    exact = (row + _FINE[down] + lower / 16 + rows / 2) % rows - rows / 2
    peak = height + other - power[down, across]
    return float(exact), float(column + _FINE[across] + further / 16), float(peak)
