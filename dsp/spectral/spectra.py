"""Power, and the frequencies of bins. dsp/spectral/channeliser.py computes the spectra."""

import numpy as np

from dsp.arrays import Floats, Iq


def bin_offsets_hz(bins: int, sample_rate_hz: float) -> Floats:
    """Each bin's distance from the centre, in ascending order."""
    return np.asarray((np.arange(bins) - bins // 2) * (sample_rate_hz / bins), np.float64)


def energy(samples: Iq) -> float:
    """Σ|x|². Short runs are summed by BLAS in float32, and their sums in float64."""
    values = samples.view(np.float32).ravel()
    runs, rest = np.split(values, [len(values) // 512 * 512])
    runs = runs.reshape(-1, 512)
    return float(np.vecdot(runs, runs).sum(dtype=np.float64)) + float(rest @ rest)


def power_db(power: Floats | float) -> Floats:
    return np.asarray(10 * np.log10(np.maximum(power, 1e-30)))
