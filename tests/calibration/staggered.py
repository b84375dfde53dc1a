"""Radios that started at different times, behind a noise source that is switched in real time."""

from functools import lru_cache

import numpy as np

from hardware.source import Block, Mark, StreamInfo, Tuning
from tests.calibration.signals import noise

BLOCK = 1 << 14


@lru_cache(16)
def _chunk(number):
    return noise(np.random.default_rng((1, number + 10**6)), BLOCK)


class StaggeredRadios:
    """A channel's sample n was taken at the time n − delay.

    The flags follow the channel that has the signal first, so the others get the noise late.
    """

    has_noise_switch, trouble = True, None

    def __init__(self, delays, rate_hz):
        self.delays = np.array(delays) - min(delays)
        self.info = StreamInfo(len(delays), Tuning(1e9, rate_hz))
        self.factors = np.exp(1j * np.arange(len(delays))).astype(np.complex64)
        self.cycles = np.zeros(len(delays))
        self.epoch = self.next = 0
        self.switched = []
        """The times at which the noise went on and off in turn."""
        self._rng = np.random.default_rng(2)

    @property
    def on(self):
        return len(self.switched) % 2 == 1

    def switch_noise(self, on):
        if on != self.on:
            self.switched.append(self.next)

    def read(self):
        start, switched = self.next, list(self.switched)
        self.next += BLOCK
        samples = 0.1 * noise(self._rng, len(self.delays), BLOCK)
        for k, delay in enumerate(self.delays):
            number, at = divmod(start - delay, BLOCK)
            times = start - delay + np.arange(BLOCK)
            lit = np.searchsorted(switched, times, "right") % 2 == 1
            if lit.any():
                signal = np.r_[_chunk(number), _chunk(number + 1)][at : at + BLOCK] * lit
                if self.cycles[k]:
                    signal = signal * np.exp(2j * np.pi * self.cycles[k] * times)
                samples[k] += self.factors[k] * signal
        marks = Mark.CALIBRATING if np.searchsorted(switched, start, "right") % 2 else Mark.NONE
        return Block(start, samples, self.info.tuning, marks=marks, epoch=self.epoch)
