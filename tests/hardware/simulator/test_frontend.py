import numpy as np
import pytest
from scipy.signal import welch

from hardware.simulator.frontend import coloured_noise

KEYS, RMS = np.arange(4, dtype=np.uint64) << np.uint64(50), np.array([1.0, 2.0, 1.0, 0.5])


def power(cycles):
    return 1 + 3 * np.exp2(-4 * ((cycles - 0.1) / 0.05) ** 2)


SIZES = np.tile(np.sqrt(power(np.fft.fftfreq(2048))), (4, 1)).astype(np.complex64)


def test_coloured_noise_has_its_spectrum_and_a_steady_power():
    x = coloured_noise(0, 1792 * 200, KEYS, RMS, SIZES) / RMS[:, None]
    cycles, density = welch(x, nperseg=256, detrend=False, return_onesided=False)
    assert density.mean(axis=0) == pytest.approx(power(cycles), rel=0.05)
    along_a_frame = (np.abs(x) ** 2).reshape(-1, 14, 128).mean(axis=(0, 2))
    assert along_a_frame == pytest.approx(power(cycles).mean(), rel=0.02)


@pytest.mark.parametrize("start", [-300, 0, 255, 256, 1791, 1792, 2047, 2048])
def test_coloured_noise_does_not_depend_on_the_blocks(start):
    whole = coloured_noise(-1000, 9000, KEYS, RMS, SIZES)
    part = coloured_noise(start, 700, KEYS, RMS, SIZES)
    np.testing.assert_allclose(part, whole[:, start + 1000 :][:, :700], atol=1e-5)
