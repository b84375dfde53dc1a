import numpy as np
import pytest

from tests.calibration.signals import planted, received


@pytest.fixture
def four(luneburg):
    rng = np.random.default_rng(2)
    truth = planted(rng, 4, 300)
    stream = received(rng, truth, 8192, 20)
    np.save("x.npy", stream)
    return truth, stream
