import numpy as np
import pytest

from hardware.radios import clipping
from hardware.radios.clipping import clipped_channels


@pytest.mark.parametrize(
    ("dtype", "full_scale", "below", "level"),
    [(np.int16, 32768, 32440, 32441), (np.int16, 128, 126, 127), (np.float32, 1, 0.989, 0.991)],
)
def test_one_value_is_found_at_any_place_and_only_between_the_columns(
    dtype, full_scale, below, level
):
    for length in (1, 2, 3, 5, 67, 321):
        samples = np.full((3, length + 2, 2), (below, -below), dtype)
        samples[:, [0, -1]] = level
        assert clipped_channels(samples, 1, length + 1, full_scale) == ()
        for n, sign in np.ndindex(2 * length, 2):
            values = samples[1, 1:].reshape(-1)
            values[n] = level * (-1) ** sign
            assert clipped_channels(samples, 1, length + 1, full_scale) == (1,)
            values[n] = 0


def test_a_value_that_is_no_number_hides_no_clipping():
    samples = np.array([[[np.nan, 0]], [[np.nan, -1]]], np.float32)
    assert clipped_channels(samples, 0, 1, 1.0) == (1,)


@pytest.mark.parametrize("part_bytes", [100, 1500])
def test_workers_that_share_a_block_miss_no_channel(monkeypatch, part_bytes):
    monkeypatch.setattr(clipping, "_PART_BYTES", part_bytes)
    monkeypatch.setattr(clipping._load, "is_high", lambda: True)
    for channel in range(19):
        samples = np.zeros((19, 100, 2), np.int16)
        samples[channel, 50] = 127
        assert clipped_channels(samples, 0, 100, 128) == (channel,)
