import tracemalloc
from enum import Flag

import numpy as np
import pytest

from dsp.kernel.delay_lines import DelayLines, split_delays

Flags = Flag("Flags", ["MISSING", "CLIPPED", "NOISE"])


def test_only_long_delays_are_split():
    short = np.array([0, -4000.25, 17.5])
    whole, rest = split_delays(short)
    assert not whole.any()
    assert np.array_equal(rest, short)
    middling = np.array([0, -20_000.25, 9000])
    assert np.array_equal(sum(split_delays(middling)), middling)
    long = np.array([0, -2_400_000.25, 1_234_567.5, 3.0])
    whole, rest = split_delays(long)
    assert whole.min() == 0
    assert np.abs(rest).max() <= 128
    assert np.ptp(whole + rest - long) == 0
    assert np.array_equal(split_delays(long + np.array([0, 1.5, -2, 1]))[0], whole)


@pytest.mark.parametrize("seed", range(8))
def test_samples_and_flags_equal_a_shift_of_the_whole_stream(seed):
    rng, length, delays = np.random.default_rng(seed), 3000, np.array([700, 0, 13, 700, 250])
    x = rng.integers(1, 999, (length, 5, 2), np.int16).swapaxes(0, 1)
    lines, flags, found = DelayLines(delays, Flags.MISSING), np.ones(length, int), []
    received, plain = np.zeros(length, bool), np.zeros((5, length), complex)
    centring, centred = DelayLines(delays, Flags.MISSING), []
    for index in np.split(np.arange(length), np.unique(rng.integers(1, length, 25))):
        if rng.random() < 0.85:
            received[index], flags[index] = True, rng.choice([0, 0, 2, 4])
            block = x[:, index[0] : index[-1] + 1]
            found += lines.process(index[0] + 50, block, Flags(int(flags[index[0]])))
            dc = rng.integers(-9, 9, (5, 2)).astype(np.float32).view(np.complex64)[:, 0]
            plain[:, index] = block @ [0.5, 0.5j] - dc[:, None]
            centred += centring.process(index[0] + 50, block, Flags(0), 0.5, dc)
    late = [
        np.r_[np.zeros(d), row][:length][received] for d, row in zip(delays, plain, strict=True)
    ]
    assert np.array_equal(np.hstack([part for _, part, _ in centred]), late)
    shifted = [np.pad(x[c] * received[:, None], ((d, 0), (0, 0))) for c, d in enumerate(delays)]
    union = np.bitwise_or.reduce([np.r_[np.ones(d, int), flags][:length] for d in delays])
    indices = np.concatenate([start + np.arange(part.shape[1]) for start, part, _ in found])
    assert np.array_equal(indices - 50, np.flatnonzero(received))
    assert np.array_equal(
        np.hstack([part for _, part, _ in found]), [row[:length][received] for row in shifted]
    )
    values = np.concatenate([np.full(part.shape[1], f.value) for _, part, f in found])
    assert np.array_equal(values, union[received])


def test_only_the_delayed_samples_are_kept():
    lines = DelayLines(np.array([0, 0, 0, 50_000]), Flags.MISSING)
    tracemalloc.start()
    for start in range(0, 300_000, 1000):
        lines.process(start, np.ones((4, 1000), np.complex64), Flags(0))
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert 50_000 * 8 <= kept < 2 * 50_000 * 8
