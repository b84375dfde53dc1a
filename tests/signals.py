"""Test signals and exact delays, made in the frequency domain."""

import numpy as np


def band_noise(rng, channels, length, edge=0.4):
    """Periodic noise (channel, sample) of about unit power, within ±edge of the sample rate."""
    spectrum = rng.normal(size=(channels, length)) + 1j * rng.normal(size=(channels, length))
    spectrum[:, np.abs(np.fft.fftfreq(length)) > edge] = 0
    return np.fft.ifft(spectrum * np.sqrt(length / (4 * edge))).astype(np.complex64)


def delayed(x, delay_samples):
    """Each row of a periodic signal, later by its own delay."""
    ramp = np.exp(-2j * np.pi * np.outer(delay_samples, np.fft.fftfreq(x.shape[-1])))
    return np.fft.ifft(np.fft.fft(x.astype(complex)) * ramp)


def error_db(measured, expected):
    assert np.shape(measured) == np.shape(expected)
    ratio = np.sum(np.abs(measured - expected) ** 2) / (np.sum(np.abs(expected) ** 2) + 1e-300)
    return 10 * np.log10(ratio + 1e-30)
