"""Equalisers and fans of beams, which take the frequency-domain method, and compilation."""

import os
import subprocess
import sys

import numpy as np
import pytest

from dsp.arrays import as_iq
from dsp.kernel.beamformer import Beamformer, form_beams, make_kernel
from dsp.kernel.branches import MAX_ERROR
from dsp.kernel.delay_and_sum import Kernel
from dsp.kernel.frequency_domain import FrequencyDomainPass
from dsp.kernel.time_domain import TimeDomainPass
from dsp.weights import Weights
from tests.dsp.kernel.test_beamformer import LAYOUTS
from tests.signals import band_noise, delayed, error_db

TIME, FFT = TimeDomainPass, FrequencyDomainPass


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_plan(rng, beams, channels, spread, corrected, taps):
    """Delays, weights, and equalisers of which `corrected` are not flat."""
    delays = rng.uniform(-300, 300, channels) + rng.uniform(0, spread, (beams, channels))
    equalisers = np.tile(np.arange(taps) == taps // 2, (channels, 1)).astype(complex)
    equalisers[rng.permutation(channels)[:corrected]] = complex_normal(rng, corrected, taps) / 5
    return delays, complex_normal(rng, beams, channels), equalisers


def plain_twin(x, delays, weight, equalisers):
    """A convolution and an exact delay on each channel of a periodic signal."""
    half = equalisers.shape[1] // 2
    wrapped = np.pad(x, ((0, 0), (half, half)), "wrap")
    x = np.array([np.convolve(row, h, "valid") for row, h in zip(wrapped, equalisers, strict=True)])
    return np.array([w @ delayed(x, d) for d, w in zip(delays, weight, strict=True)])


CASES = {
    "one corrected channel": (1, 1, 0, 1, 17, [FFT]),
    "all corrected": (1, 19, 0, 19, 49, [FFT]),
    "a few corrected": (2, 150, 3, 2, 25, [TIME, FFT]),
    "long equalisers": (3, 9, 5, 9, 201, [FFT]),
    "a fan": (17, 21, 0.05, 0, 1, [FFT]),
    "a corrected fan": (6, 35, 40, 30, 33, [FFT]),
    "beams far apart": (2, 9, 900, 9, 17, [FFT, FFT]),
    "more beams than a pass takes": (65, 3, 2, 0, 1, [FFT, FFT]),
}


@pytest.mark.parametrize("case", CASES)
def test_every_layout_equals_the_plain_twin(case):
    rng, (*shape, methods) = np.random.default_rng(1), CASES[case]
    plan = random_plan(rng, *shape)
    kernel = Kernel(*plan)
    assert [type(each) for each in kernel.passes] == methods
    x = band_noise(rng, shape[1], 7200)
    counts = np.rint(6000 * x.view(np.float32)).astype(np.int16).reshape(len(x), -1, 2)
    inside = np.s_[:, kernel.behind : -kernel.ahead - 1]
    assert error_db(form_beams(kernel, x)[inside], plain_twin(x, *plan)[inside]) < -90
    expected = form_beams(kernel, as_iq(counts, 1e-3))
    for layout in LAYOUTS.values():
        for samples in (counts, as_iq(counts)):
            assert error_db(form_beams(kernel, layout(samples), 1e-3), expected) < -120


def test_a_fan_meets_the_bound_at_every_frequency():
    delays = np.r_[0, 0.0001, 0.9999, 0.5, 1.5, np.linspace(-3, 3, 59)]
    kernel = Kernel(delays[:, None], np.ones((64, 1), complex))
    assert [type(each) for each in kernel.passes] == [FFT]
    y = form_beams(kernel, np.eye(1, 64, 30, np.complex64))
    omega = 2 * np.pi * np.linspace(-0.4, 0.4, 801)
    measured = y @ np.exp(-1j * np.outer(np.arange(64) - 30, omega))
    assert np.abs(measured - np.exp(-1j * np.outer(delays, omega))).max() < MAX_ERROR


@pytest.mark.parametrize("case", ["all corrected", "a few corrected", "a corrected fan"])
def test_not_one_bit_depends_on_blocks_or_threads(case):
    rng = np.random.default_rng(2)
    kernel = Kernel(*random_plan(rng, *CASES[case][:-1]))
    x = band_noise(rng, CASES[case][1], 12_000)
    beamformer = Beamformer(kernel, len(x), threads=3)
    parts = np.split(x, [1, 2, 700, 701, 950, 2001, 11_000], axis=1)
    pieces = [p for part in parts for p in beamformer.process(part)] + beamformer.flush()
    assert np.array_equal(np.hstack([p.samples for p in pieces]), form_beams(kernel, x, threads=1))


def test_a_switch_to_equalisers_takes_effect_at_its_exact_sample():
    rng = np.random.default_rng(3)
    delays, weight, equalisers = random_plan(rng, 1, 5, 0, 5, 25)
    flat, corrected = Kernel(delays, weight), Kernel(delays, weight, equalisers)
    x = band_noise(rng, 5, 6000)
    beamformer = Beamformer(flat, 5)
    pieces = beamformer.process(x[:, :3000])
    assert beamformer.switch(corrected)
    pieces += beamformer.process(x[:, 3000:]) + beamformer.flush()
    expected = np.hstack([form_beams(flat, x)[:, :3000], form_beams(corrected, x)[:, 3000:]])
    assert error_db(np.hstack([p.samples for p in pieces]), expected) < -120


@pytest.mark.parametrize("case", CASES)
def test_behind_and_ahead_bound_what_an_input_reaches(case):
    rng = np.random.default_rng(4)
    kernel = Kernel(*random_plan(rng, *CASES[case][:-1]))
    x = np.zeros((CASES[case][1], 4000), np.complex64)
    x[:, 2000] = 1
    y = np.abs(form_beams(kernel, x))
    reached = np.flatnonzero((y > 1e-6 * y.max()).any(axis=0))
    assert -kernel.ahead <= reached[0] - 2000 <= reached[-1] - 2000 <= kernel.behind


@pytest.mark.parametrize("layout", ["planar", "interleaved"])
@pytest.mark.parametrize("case", ["all corrected", "a few corrected", "a corrected fan"])
def test_the_loops_stay_within_the_margins_that_the_kernel_states(case, layout):
    """An FFT would spread a NaN that it read to the outputs beside it."""
    kernel = Kernel(*random_plan(np.random.default_rng(6), *CASES[case][:-1]))
    length = kernel.lookbehind + 3 + kernel.lookahead
    x = LAYOUTS[layout](np.full((CASES[case][1], length + 1000), np.nan, np.complex64))
    x[:, 500:-500] = 1
    for start in range(256):
        out = np.full((kernel.beams, 40), 7, np.complex64)
        kernel.run(x[:, 500:-500], start, start + kernel.lookbehind, out[:, 1:4])
        assert np.isfinite(out).all()
        assert np.array_equal(np.flatnonzero((out != 7).any(axis=0)), [1, 2, 3])


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("case", ["a few corrected", "a fan", "beams far apart"])
def test_partial_sums_of_white_noise_add_up_to_the_whole(case, mixed):
    rng = np.random.default_rng(7)
    delays, weight, equalisers = random_plan(rng, *CASES[case][:-1])
    parts = np.split(rng.permutation(weight.shape[1]), [1, 3, 7])
    weight[:, parts[1]] = weight[0, parts[2]] = 0
    x = complex_normal(rng, weight.shape[1], 3000).astype(np.complex64)
    whole = Kernel(delays, weight, equalisers, mixed=mixed)
    assert isinstance(whole.passes[0], TIME) == mixed
    given = whole.delay_samples, whole.weight, whole.equalisers
    sums = [form_beams(Kernel(*given, rows, whole.mixed), x[rows]) for rows in parts]
    assert not sums[1].any()
    assert error_db(sum(sums), form_beams(whole, x)) < -120


@pytest.mark.parametrize("rows", [[], [0, 0], [2], [-1]])
def test_bad_rows_are_refused(rows):
    with pytest.raises(ValueError, match="rows must"):
        Kernel(np.zeros((1, 2)), np.ones((1, 2), complex), rows=rows)


def test_flat_equalisers_change_nothing():
    rng = np.random.default_rng(5)
    delays, weight, equalisers = random_plan(rng, 1, 7, 0, 0, 25)
    beams, x = [Weights(delays[0], weight[0])], band_noise(rng, 7, 1000)
    plain, flat = make_kernel(beams, 0, 1), make_kernel(beams, 0, 1, None, equalisers)
    assert (flat.behind, flat.lookahead) == (plain.behind, plain.lookahead)
    assert np.array_equal(form_beams(flat, x), form_beams(plain, x))


@pytest.mark.parametrize("equalisers", [np.ones((2, 4)), np.ones((3, 5)), np.full((2, 5), np.nan)])
def test_bad_equalisers_are_refused(equalisers):
    with pytest.raises(ValueError, match="equalisers must be"):
        Kernel(np.zeros((1, 2)), np.ones((1, 2), complex), equalisers)


PORTABLE = """
import numpy as np
from dsp.kernel import frequency_domain
from dsp.kernel import time_domain
from dsp.kernel.delay_and_sum import Kernel
from dsp.kernel.simd import STEP
from tests.dsp.kernel.test_delay_and_sum import test_every_layout_equals_the_plain_twin as check
assert STEP == 8
Kernel(np.zeros((1, 1)), np.ones((1, 1), complex)).warm_up()
assert len(time_domain.work.signatures) == len(frequency_domain.work.signatures) == 1
check("a few corrected")
check("a corrected fan")
assert len(time_domain.work.signatures) == len(frequency_domain.work.signatures) == 1, "too late"
"""


@pytest.mark.slow
def test_the_kernel_compiled_for_a_generic_processor(request):
    environment = os.environ | {"NUMBA_CPU_NAME": "generic"}
    subprocess.run(
        [sys.executable, "-c", PORTABLE], env=environment, check=True, cwd=request.config.rootpath
    )
