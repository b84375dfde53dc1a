"""Echoes that the passbands' fit leaves, found by correlation at every lag that the samples span.

Within a narrow band a late echo passes for noise. It still limits the rejection, as no
equaliser reaches it.
"""

import math
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from scipy import fft

from calibration.estimator.fit import Fit
from calibration.estimator.spectrum import CELL, CellSpectrum, cell_frequencies, undone
from dsp.arrays import Iq
from dsp.kernel.branches import USABLE_BAND

# Noise passes the threshold at some lag of about one channel in e^7, or 1,000.
_FALSE_ALARM_LOG = 7
_NOISE_LAGS = 4096
_TINY = 1e-30


class Echo(NamedTuple):
    level: float = 0.0
    """The RMS of all of a channel's echoes, against its signal."""
    lag_samples: int = 0
    """Of the strongest."""


def find_echoes(spectra: list[CellSpectrum], fit: Fit, pool: Executor) -> list[Echo]:
    """Each channel against the weighted sum of the others.

    Only the phase of their product is used, which neither one's noise biases. That holds half of
    an echo's power, in equal peaks at its lag and at the opposite one.
    """
    used = fit.band & (np.abs(cell_frequencies(len(fit.band))) <= USABLE_BAND)

    def aligned(k: int) -> Iq:
        return undone(spectra[k].bins, fit.delay_samples[k], fit.factor[k])

    shares = fit.share.astype(np.float32)
    total = np.zeros_like(spectra[0].bins)
    for k, share in enumerate(shares):
        total += share * aligned(k)

    def of_channel(k: int) -> Echo:
        own = aligned(k) * used[:, None]
        others = total - shares[k] * own
        product = own * others.conj()
        peaks = np.abs(fft.rfft(product.imag.ravel())[1:]) ** 2
        noise = np.median(peaks[:: max(len(peaks) // _NOISE_LAGS, 1)]) / math.log(2)
        (lags,) = np.nonzero(peaks > noise * (math.log(len(peaks)) + _FALSE_ALARM_LOG))
        if not lags.size or (weights := product.real.sum(axis=1, dtype=np.float64)).sum() <= 0:
            return Echo()
        # A late echo overlaps with less of the signal, and a narrow band widens its peak.
        overlap = 1 - lags / own.size
        band_share = min(weights.sum() ** 2 / (weights @ weights + _TINY) * CELL / own.size, 1)
        power = 4 * band_share * np.sum((peaks[lags] - noise) / overlap**2) / weights.sum() ** 2
        return Echo(min(math.sqrt(power), 1), int(peaks.argmax()) + 1)

    return list(pool.map(of_channel, range(len(spectra))))
