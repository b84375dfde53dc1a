from itertools import pairwise

import numpy as np
import pytest

from hardware.source import Block, Mark, StreamInfo, Tuning
from receiver.engine.dc_correction import DcCorrector, memory_samples

TUNING = Tuning(1e9, 16e3)
OFFSETS = np.array([[0.02 + 0.01j], [-0.03j], [0.015]])
COUNT = 40_000
NOISE = 0.01 * np.random.default_rng(1).standard_normal((3, COUNT, 2)) @ [1, 1j]


def processed(corrector, block):
    return np.hstack([part.iq() for part in corrector.process(block)])


def corrected(x, edges=(), start=0, told=None, channels=(0, 1, 2), forced=False):
    stream = StreamInfo(3, TUNING, dc_channels=channels, dc_forced=forced)
    corrector = DcCorrector(stream, pytest.fail if told is None else told.append)
    block = Block(start, x if x.dtype == np.int16 else x.astype(np.complex64), TUNING)
    block.samples.flags.writeable = False
    parts = pairwise([start, *edges, block.stop])
    return np.hstack([processed(corrector, block.cut(*part)) for part in parts])


def test_the_offsets_go_and_a_carrier_100_hz_from_the_centre_stays():
    carrier = 0.3 * np.exp(2j * np.pi * 100 / 16e3 * np.arange(COUNT))
    out = corrected(NOISE + OFFSETS + carrier, channels=(0, 1))
    error = (out - NOISE - carrier)[:, 8192:]
    assert abs(error[:2]).max() < 0.003
    assert error[2] == pytest.approx(OFFSETS[2, 0], abs=1e-6)


def test_the_result_depends_neither_on_the_blocks_nor_on_a_distant_start():
    counts = np.round(300 * (NOISE + OFFSETS)).astype(np.complex64).view("f4")
    counts = counts.reshape(3, -1, 2).astype(np.int16)
    whole = corrected(counts)
    assert np.array_equal(whole, corrected(counts, [1, 255, 257, 300, 4096, 9001, 30_000]))
    reach = memory_samples(TUNING.sample_rate_hz)
    late = corrected(counts[:, 5001:], start=5001)
    assert np.array_equal(late[:, reach:], whole[:, 5001 + reach :])


def test_a_new_gain_has_its_own_offset_and_settling_samples_do_not_count():
    corrector = DcCorrector(StreamInfo(3, TUNING, dc_channels=(0, 1, 2)), pytest.fail)
    x = (NOISE[:, :10_000] + OFFSETS).astype(np.complex64)
    processed(corrector, Block(0, x, TUNING))
    processed(corrector, Block(10_000, x + 0.05, TUNING, marks=Mark.SETTLING, epoch=1))
    out = processed(corrector, Block(20_000, -x, TUNING, epoch=1))
    assert abs((out + NOISE[:, :10_000])[:, 256:]).max() < 0.003


def test_a_strong_wave_at_the_centre_passes_unless_the_correction_is_forced():
    wave, told = 0.3 * np.array([[1], [0.1j], [-1]]), []
    assert abs(corrected(NOISE + wave, told=told) - NOISE - wave).max() <= 1e-6
    assert [(notice.code, "-10 dBFS" in notice) for notice in told] == [("centre_wave", True)]
    assert abs(corrected(NOISE + wave, forced=True) - NOISE)[:, 256:].max() < 0.003
