import numpy as np
import pytest

from dsp.arrays import as_iq
from dsp.kernel import rows
from tests.dsp.kernel.test_beamformer import LAYOUTS


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("int16", [False, True])
def test_conversions_and_sums_of_every_length_equal_numpy(layout, int16):
    rng, dc = np.random.default_rng(1), np.array([0.25, -0.01j, 3 + 1j], np.complex64)
    for length in (*range(40), 4095, 4113, 9001):
        counts = rng.integers(-32768, 32768, (3, length, 2), np.int16)
        x = LAYOUTS[layout](counts if int16 else as_iq(counts))
        out = np.full((3, length + 2), 7, np.complex64)
        rows.convert(x, 2**-11, dc, out[:, 1:-1])
        assert np.array_equal(out[:, 1:-1], as_iq(counts, 2**-11) - dc[:, None])
        assert (out[:, [0, -1]] == 7).all()
        assert np.array_equal(rows.sums(x), counts.sum(axis=1) @ [1, 1j])


def test_a_long_sum_at_full_scale_does_not_overflow():
    assert rows.sums(np.full((1, 1 << 21, 2), -32768, np.int16)) == [-(1 << 36) * (1 + 1j)]
