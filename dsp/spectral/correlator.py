"""An FX correlator for the three channels of each feed direction."""

from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from dsp.arrays import Complexes, Floats, Iq, Singles
from dsp.geometry import LENSES
from dsp.jit import compiled
from dsp.spectral.channeliser import Channeliser

# So many channels × samples are gathered for each pass, which spreads its fixed costs.
_BATCH_VALUES = 1 << 18


def lens_pairs(feeds: int) -> NDArray[np.intp]:
    """The channels (baseline, 2): for each feed, every lens with itself and with those after it."""
    lenses = np.array(list(combinations_with_replacement(range(LENSES), 2)))
    return np.asarray(lenses * feeds + np.arange(feeds)[:, None, None]).reshape(-1, 2)


@compiled
def _accumulate(spectra: Singles, pairs: NDArray[np.intp], sums: Floats) -> None:
    """Add conj(first) · second. `spectra` holds I and Q in turn, and `sums` a row for each."""
    for baseline in range(len(pairs)):
        real, imaginary = sums[baseline, 0], sums[baseline, 1]
        for frame in range(spectra.shape[1]):
            a, b = spectra[pairs[baseline, 0], frame], spectra[pairs[baseline, 1], frame]
            for n in range(len(real)):
                real[n] += a[2 * n] * b[2 * n] + a[2 * n + 1] * b[2 * n + 1]
                imaginary[n] += a[2 * n] * b[2 * n + 1] - a[2 * n + 1] * b[2 * n]


class Correlator:
    """The bins of a channel with itself add up to its mean power."""

    def __init__(self, bins: int, feeds: int) -> None:
        self._channeliser, self._pairs = Channeliser(bins, LENSES * feeds), lens_pairs(feeds)
        self._sums, self._frames = np.zeros((len(self._pairs), 2, bins)), 0
        self._batch = _BATCH_VALUES // (LENSES * feeds * bins)
        # Compiled or loaded now, and not while samples wait.
        _accumulate(np.zeros((LENSES * feeds, 0, 2 * bins), np.float32), self._pairs, self._sums)

    def add(self, samples: Iq) -> None:
        """Take the (channel, sample) that follow the last ones."""
        self._channeliser.add(samples)
        if self._channeliser.ready > self._batch:
            self._correlate()

    def restart(self) -> None:
        """The next samples do not follow the last ones."""
        self._correlate()
        self._channeliser.restart()

    def _correlate(self) -> None:
        for spectra in self._channeliser.take():
            _accumulate(spectra.view(np.float32), self._pairs, self._sums)
            self._frames += spectra.shape[1]

    def take(self) -> tuple[Complexes, int]:
        """The mean (baseline, bin) of the frames since the last call, and their number."""
        self._correlate()
        frames, self._frames = self._frames, 0
        # Fused multiplications leave a trace of an imaginary part in a channel's own power.
        self._sums[self._pairs[:, 0] == self._pairs[:, 1], 1] = 0
        means = np.asarray(self._sums[:, 0] + 1j * self._sums[:, 1], complex) / max(frames, 1)
        self._sums[:] = 0
        return means, frames
