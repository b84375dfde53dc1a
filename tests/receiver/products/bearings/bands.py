"""Busy bands on the bench array, made apart from the simulator and the code under test."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy import fft

from hardware.source import Block, StreamInfo, Tuning
from receiver.products.bearings.product import Bearings
from receiver.products.options import ProductOptions
from receiver.station.setup import load_setup
from tests.dsp.scenes import point_source

TUNING = Tuning(5.8e9, 1e6)


@cache
def bench():
    return replace(load_setup("bench"), capture_has_dc=True)


def hiss(rng, *shape):
    """Complex noise of power 1."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * 0.5**0.5


def sent(rng, count, offset_hz, snr_db, width_hz=0.0, on=None):
    """A tone, or Gaussian noise of this width. `on` gives the start and stop of a burst."""
    wave = np.exp(2j * np.pi * (offset_hz / 1e6 * np.arange(count) + rng.uniform()))
    if width_hz:
        inside = np.abs(fft.fftfreq(count, 1e-6)) <= width_hz / 2
        wave *= fft.ifft(hiss(rng, count) * inside) * count / np.sqrt(inside.sum())
    if on:
        wave[: on[0]] = wave[on[1] :] = 0
    return (10 ** (snr_db / 20) * wave).astype(np.complex64)


def voltages(azimuth_deg, offset_hz=0.0, geometry=None, **place):
    return point_source(
        geometry or bench().geometry, azimuth_deg, frequency_hz=5.8e9 + offset_hz, **place
    ).astype(np.complex64)


def band(rng, count, *signals):
    """Noise of power 1, and for each signal its azimuth and the arguments of `sent`."""
    iq = hiss(rng, 15, count)
    for azimuth_deg, *rest in signals:
        iq += np.outer(voltages(azimuth_deg, rest[0]), sent(rng, count, *rest))
    return iq


def examine(iq, setup=None, tuning=TUNING, block=25_000, **options):
    """The product, once it has had these samples."""
    setup, info = setup or bench(), StreamInfo(len(iq), tuning, samples=iq.shape[1])
    product = Bearings(ProductOptions(bearings="music", **options), setup, info)
    for start in range(0, iq.shape[1], block):
        product.feeds(
            Block(start, iq[:, start : start + block], tuning), SimpleNamespace(setup=setup)
        )
    product.close()
    return product
