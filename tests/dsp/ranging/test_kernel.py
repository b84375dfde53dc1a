"""The kernels against plain NumPy, at sizes that fill no register."""

import numpy as np
import pytest

from dsp.kernel.simd_fft import LANES
from dsp.ranging import kernel
from dsp.ranging.looks import Looks

pytestmark = pytest.mark.slow


def normal(rng, *shape):
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


@pytest.mark.parametrize(
    ("size", "need", "bins", "delays", "width", "rows", "height"),
    [(30, 29, 11, 16, 16, 4, 8), (270, 270, 200, 250, 131, 19, 20), (64, 3, 64, 81, 81, 45, 45)],
)
def test_a_map_is_the_inverse_transform_of_the_weighted_bins(
    size, need, bins, delays, width, rows, height
):
    rng, groups = np.random.default_rng(size), -(-rows // LANES)
    samples, turn, own = normal(rng, 900), normal(rng, need), normal(rng, bins)
    starts, used = rng.integers(0, 900 - need, groups * LANES), np.arange(bins) - bins // 2
    factors = normal(rng, groups * LANES, bins) * (np.arange(groups * LANES) < rows)[:, None]
    lanes = np.stack([factors.real, factors.imag], -1).reshape(groups, LANES, bins, 2)
    lanes = np.ascontiguousarray(lanes.transpose(0, 2, 3, 1))
    work = kernel.Workspace.of(kernel.transform(size), used, delays, (height, width))
    out, padded = np.empty((height, width), np.complex64), np.zeros((height, delays), complex)
    for _ in range(2):  # what the first call leaves in the workspace must do no harm
        kernel.compress(samples, starts, turn, lanes, own, work, out)
    for row in range(rows):
        padded[row, used] = np.fft.fft(samples[starts[row] :][:need] * turn, size)[used]
        padded[row, used] *= factors[row] * own
    wanted = np.fft.ifft2(padded, norm="forward")[:, :width]
    assert abs(out - wanted).max() < 1e-5 * abs(wanted).max()


@pytest.mark.parametrize(("looks", "feeds"), [(1, 1), (7, 5)])
def test_each_cell_has_the_power_of_its_strongest_look(looks, feeds):
    rng = np.random.default_rng(looks)
    maps, weights = normal(rng, 3 * feeds, 5, 19), normal(rng, 3, looks, feeds)
    whitening = np.tril(normal(rng, looks, 3, 3))
    outputs = np.einsum("kml,lkf,lfrc->kmrc", whitening, weights, maps.reshape(3, feeds, 5, 19))
    wanted = (abs(outputs) ** 2).sum(axis=1).max(axis=0)
    assert Looks(np.ones(len(maps)), weights, whitening).power(maps) == pytest.approx(wanted, 1e-4)
