from dataclasses import replace

import numpy as np
import pytest

from calibration.channel import Channel
from calibration.file import Calibration
from hardware.source import Block
from receiver.beams.covariance import CovarianceEstimator
from receiver.station.setup import load_setup
from tests.dsp.scenes import noise


@pytest.mark.parametrize("used", [None, np.array([0, 2])])
def test_the_calibrations_equalisers_are_applied(used):
    """Channel 2 has an echo of 0.3j one sample late, which the series Σ (−0.3j)ᵏ·z⁻ᵏ undoes."""
    taps = np.concatenate([np.zeros(8), (-0.3j) ** np.arange(9)])
    flat = Channel("measured")
    echoing = replace(
        flat, equaliser=tuple(zip(taps.real.tolist(), taps.imag.tolist(), strict=True))
    )
    setup = load_setup("published").with_tables(array={"spacing_m": [150.0, 300.0], "feeds": 1})
    setup = replace(setup, calibration=Calibration((flat, flat, echoing), 0, 0))
    signal = noise(np.random.default_rng(1), 4096)
    iq = np.array([signal, signal, signal + 0.3j * np.roll(signal, 1)], np.complex64)
    estimator = CovarianceEstimator.of(setup, setup.tuning, (0, np.inf))
    products = estimator.measure([Block(0, iq, setup.tuning)], used).products
    present = np.array([1, used is None, 1])
    np.testing.assert_allclose(products / products[0, 0], np.outer(present, present), atol=1e-3)
