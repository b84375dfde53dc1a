"""Finds the pulse that is heard directly, and follows the transmitter's clock and carrier by it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy import fft

from dsp.arrays import Complexes, Floats, Iq
from dsp.ranging.compression import (
    MOST_DRIFT,
    Clock,
    RawCompressor,
    Response,
    around,
    interpolation,
    refine,
    vertex,
)

LEAST_SNR_DB = 28.0
"""In the best channel, over one interval. That gives range 0 to a fortieth of the resolution."""
SEARCHED_DRIFT = 12e-6
"""The error of the transmitter's clock, and of its carrier, up to which its pulse is sought."""
# A pulse that is suddenly weaker by this factor in power is an echo, left when the direct one went.
_FADE = 10.0
# A tone or a DC offset fills a whole row of the map, whereas a pulse stands out of its row.
_OVER_ROW = 20.0


@dataclass(frozen=True, eq=False)
class _Lock:
    clock: Clock
    channel: int
    start: int
    """The first sample of the interval that it was measured in."""
    power: float


def _grid(limit: float, step: float) -> Floats:
    steps = round(limit / step)
    return np.arange(-steps, steps + 1, dtype=np.float64) * step


class DirectPulse:
    """Takes the strongest pulse at first, and then keeps to that one."""

    def __init__(self, compressor: RawCompressor, carrier: float, response: Response) -> None:
        """`carrier` is the sky frequency, in cycles a sample."""
        self._compressor, self._response = compressor, response
        self._most_offset = min(SEARCHED_DRIFT * carrier, 0.5)
        self._lock: _Lock | None = None
        self._rest = 0
        self._map = np.empty((1, compressor.height, compressor.columns), np.complex64)

    def measure(self, samples: Iq, start: int, maps: Iq) -> Clock | None:
        """The clock in the interval that begins at index `start`. `maps` is room to work in."""
        found, last = None, self._lock
        if last is not None:
            elapsed, period = start - last.start, last.clock.period
            clock = replace(last.clock, zero=(last.clock.zero - elapsed) % period, phases=0.0)
            reach = 2 * self._compressor.resolution + 2 * SEARCHED_DRIFT * elapsed
            found = self._follow(samples, start, last.channel, clock, reach)
        if not self._is_direct(found, LEAST_SNR_DB - 3):
            if self._rest:
                self._rest -= 1
                return None
            if not self._is_direct(found := self._acquire(samples, start, maps), LEAST_SNR_DB):
                # A long search is not repeated in every interval.
                self._rest = len(self._guesses) // 32
                return None
        self._lock = found
        return found.clock if found else None

    def _is_direct(self, found: _Lock | None, least_db: float) -> bool:
        faded = found and self._lock and found.power * _FADE < self._lock.power
        return found is not None and found.clock.snr > 10 ** (least_db / 10) and not faded

    def _match(self, spectrum: Complexes, shift: float) -> float:
        """The peak of the matched filter, for a pulse whose frequency is lowered by `shift`."""
        compressor = self._compressor
        bins, size = compressor.bins, compressor.size
        whole = np.zeros(size, complex)
        whole[bins] = spectrum
        lowered = fft.fft(fft.ifft(whole) * np.exp(-2j * np.pi * shift * np.arange(size)))
        padded = np.zeros(fft.next_fast_len(8 * len(bins)), np.complex64)
        padded[bins] = lowered[bins] * compressor.signal.conj()
        level = np.abs(fft.ifft(padded))
        return vertex(*level[(level.argmax() + np.arange(-1, 2)) % len(level)].tolist())[1]

    @cached_property
    def _tolerance(self) -> float:
        """The offset of the carrier that costs up to 1 dB. It is far greater for a chirp."""
        signal, shift = self._compressor.signal, 1 / (8 * self._compressor.pulse.length)
        whole = self._match(signal, 0.0)
        while shift < self._most_offset and self._match(signal, 2 * shift) > 0.89 * whole:
            shift *= 2
        return shift

    @cached_property
    def _guesses(self) -> list[Clock]:
        compressor = self._compressor
        drifts = _grid(SEARCHED_DRIFT, compressor.resolution / compressor.length)
        pairs = product(drifts.tolist(), _grid(self._most_offset, self._tolerance).tolist())
        return [Clock(compressor.period * (1 + drift), offset=offset) for drift, offset in pairs]

    def _scores(self, cells: Iq) -> tuple[Floats, float]:
        """The power of a map's cells beyond that of their rows, and the power of its noise."""
        power, margin = np.abs(cells) ** 2, self._compressor.margin
        rows = np.sort(power[:, :: max(power.shape[1] // 128, 1)], axis=1)
        rows = rows[:, rows.shape[1] // 2]
        scores = power - _OVER_ROW * rows[:, None]
        scores[:, :margin] = scores[:, -margin:] = 0
        return scores, max(float(np.median(rows)) / math.log(2), 1e-30)

    def _compress(self, samples: Iq, channel: int, clock: Clock) -> tuple[Floats, float]:
        """The scores of one channel, calibrated as it will be for the echoes."""
        one = slice(channel, channel + 1)
        self._compressor.compress(samples[one], clock, lambda f: self._response(f)[one], self._map)
        return self._scores(self._map[0])

    def _channels(self, samples: Iq, maps: Iq) -> list[int]:
        """The one or two channels that may hear the pulse best, while its carrier is unknown.

        A chirp gives a peak even so. A long code only raises a whole row, and so does a DC offset,
        but in the rows about 0.
        """
        self._compressor.compress(samples, Clock(self._compressor.period), self._response, maps)
        peaks, rows = [], []
        for cells in maps:
            scores, noise = self._scores(cells)
            peaks.append(scores.max() / noise)
            rows.append(np.mean(np.abs(cells[3:-2]) ** 2, axis=1).max() / noise)
        return sorted({int(np.argmax(peaks)), int(np.argmax(rows))})

    def _acquire(self, samples: Iq, start: int, maps: Iq) -> _Lock | None:
        def score(pair: tuple[int, Clock]) -> float:
            scores, noise = self._compress(samples, *pair)
            return float(scores.max()) / noise

        channel, clock = max(product(self._channels(samples, maps), self._guesses), key=score)
        for final in (False, True):
            for _ in range(2):
                found = self._follow(samples, start, channel, clock, math.inf)
                if found is None or not self._is_direct(found, LEAST_SNR_DB - 6):
                    return None
                clock = replace(found.clock, phases=0.0)
            if not final:
                clock = self._unfold(samples[channel], clock)
        return found

    def _unfold(self, samples: Iq, clock: Clock) -> Clock:
        """The pulses' phases give the offset but for whole cycles in a period. Their shape does."""
        mean = self._compressor.mean_spectrum(samples, clock)
        step = max(round(self._tolerance * clock.period / 30), 1) / clock.period
        shifts = _grid(max(min(self._tolerance, 2 * self._most_offset), step), step).tolist()
        return replace(clock, offset=clock.offset + max(shifts, key=lambda f: self._match(mean, f)))

    def _follow(
        self, samples: Iq, start: int, channel: int, clock: Clock, reach: float
    ) -> _Lock | None:
        """Correct a clock by the strongest pulse within `reach` of its zero."""
        compressor = self._compressor
        scores, noise = self._compress(samples, channel, clock)
        apart = np.arange(compressor.columns) * compressor.cell - clock.zero
        scores[:, np.abs((apart + clock.period / 2) % clock.period - clock.period / 2) > reach] = 0
        peak = divmod(int(scores.argmax()), compressor.columns)
        if not scores[peak] > 0:
            return None
        row, column, power = refine(patch := around(self._map[0], peak[1]), *peak)
        delay, doppler = column * compressor.cell, compressor.frequency(row)

        # Each pulse's value at the peak, and its slope there, give its phase and its delay.
        radians = 2 * np.pi * (compressor.cycles - compressor.middle)
        number = np.arange(compressor.rows) - (compressor.rows - 1) / 2
        undone = np.exp(2j * np.pi * row * number / compressor.height) / compressor.window
        weights = interpolation(column - peak[1] + np.array([-0.01, 0.01]))
        before, after = (fft.fft(patch, axis=0)[: compressor.rows] @ weights).T * undone
        values = (before + after) / 2
        slopes = (after - before) / (
            0.02 * compressor.cell
        ) - 2j * np.pi * compressor.middle * values
        mean, weights = np.average(values, weights=compressor.window), np.sqrt(compressor.window)
        late = (slopes / mean).real / np.average(radians**2, weights=compressor.weights)
        period = clock.period + np.polyfit(number, late, 1, w=weights)[0]
        period = float(np.clip(period / compressor.period, 1 - MOST_DRIFT, 1 + MOST_DRIFT))
        drift = period * compressor.period - clock.period
        bend = np.polyfit(number, np.angle(values / mean), 2, w=weights)[0]
        doppler += compressor.middle * drift / clock.period
        zero = delay + drift * number[0] - compressor.coupling * doppler
        offset, phases = clock.offset + doppler, bend * number**2
        measured = Clock(clock.period + drift, zero, offset, phases, power / noise)
        return _Lock(measured, channel, start, power)
