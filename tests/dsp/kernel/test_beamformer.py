from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsp.arrays import as_iq
from dsp.kernel.beamformer import Beamformer, form_beams, make_kernel
from dsp.kernel.branches import MAX_ERROR, plan_branches
from dsp.kernel.delay_and_sum import Kernel
from dsp.weights import Weights
from tests.dsp.refusals import refused
from tests.signals import band_noise, delayed, error_db

LAYOUTS = {
    "planar": lambda x: x,
    "interleaved": lambda x: np.ascontiguousarray(x.swapaxes(0, 1)).swapaxes(0, 1),
    "strided": lambda x: np.repeat(x, 2, axis=1)[:, ::2],
}


def random_beam(rng, channels, low=0.0, high=8.0):
    weight = rng.normal(size=channels) + 1j * rng.normal(size=channels)
    return Weights(rng.uniform(low, high, channels), weight)


def kernel_of(*beams):
    return make_kernel(beams, 0.0, 1.0)


def plain_twin(beam, x):
    """One convolution per channel, with the filter that the plan amounts to for that channel."""
    plan = plan_branches(beam.delay_s, beam.weight)
    y = np.zeros(x.shape[1], complex)
    for row, (channel, shift) in enumerate(zip(plan.channel, plan.shift, strict=True)):
        real, imaginary, below, above = plan.coefficients[row].astype(float)
        group = np.searchsorted(plan.group_stop, row, "right")
        taps = (plan.mixture[group] @ [1, below, above]) @ plan.taps
        pad = abs(shift) + len(taps)
        full = np.convolve(np.pad(x[channel], pad), taps[::-1], "same")
        y += (real + 1j * imaginary) * full[pad - shift :][: len(y)]
    return y


@pytest.mark.parametrize("center_hz", [0.0, 1e6, 1420.405752e6, 100e9])
@pytest.mark.parametrize("longest_samples", [0.3, 8, 5000])
def test_wideband_noise_is_within_80_db_of_an_exact_delay(center_hz, longest_samples):
    rng, rate_hz = np.random.default_rng(1), 2.4e6
    x = band_noise(rng, 45, 16384)
    beam = random_beam(rng, 45, 0, longest_samples / rate_hz)
    rotation = np.exp(-2j * np.pi * center_hz * beam.delay_s)
    exact = (beam.weight * rotation) @ delayed(x, beam.delay_s * rate_hz)
    y = form_beams(make_kernel([beam], center_hz, rate_hz), x)[0]
    assert error_db(y[5100:-50], exact[5100:-50]) < -90


@pytest.mark.parametrize("seed", range(6))
def test_every_channel_meets_the_bound_at_every_frequency(seed):
    rng = np.random.default_rng(seed)
    delays = np.r_[0, 0.0001, 0.9999, 0.5, 1.5, rng.uniform(0, rng.choice([0.1, 3]), 50 * seed)]
    impulses = np.zeros((len(delays), 64 * len(delays)), np.complex64)
    impulses[np.arange(len(delays)), 64 * np.arange(len(delays)) + 30] = 1
    y = form_beams(kernel_of(Weights(delays, np.ones(len(delays), complex))), impulses)
    omega = 2 * np.pi * np.linspace(-0.4, 0.4, 801)
    measured = y.reshape(-1, 64) @ np.exp(-1j * np.outer(np.arange(64) - 30, omega))
    assert np.abs(measured - np.exp(-1j * np.outer(delays, omega))).max() < 1.1 * MAX_ERROR


def test_plans_use_few_branches_and_skip_channels_of_no_weight():
    rng = np.random.default_rng(2)
    weight = np.ones(273, complex)
    assert len(plan_branches(rng.uniform(0, 9, 273), weight).taps) == 6
    assert len(plan_branches(rng.uniform(-0.05, 0.05, 273), weight).taps) == 3
    assert len(plan_branches(np.arange(273.0), weight).taps) == 1
    x = band_noise(rng, 3, 500)
    x[1] = np.nan
    y = form_beams(kernel_of(Weights(np.zeros(3), np.array([1, 0, 2j]))), x)[0]
    assert error_db(y, x[0] + 2j * x[2]) < -120
    assert not form_beams(kernel_of(Weights(np.zeros(3), np.zeros(3, complex))), x).any()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("int16", [False, True])
@pytest.mark.parametrize(
    ("channels", "length", "span"),
    [(1, 1, 1), (3, 19, 4), (19, 321, 40), (273, 1025, 3), (17, 9001, 700)],
)
@pytest.mark.slow
def test_kernel_equals_its_plain_twin(layout, int16, channels, length, span):
    rng = np.random.default_rng(length)
    counts = rng.integers(-32768, 32768, (channels, length, 2), dtype=np.int16)
    x = LAYOUTS[layout](counts if int16 else as_iq(counts))
    before = x.copy()
    beams = [random_beam(rng, channels, -span, span) for _ in range(3)]
    y = form_beams(kernel_of(*beams), x, scale=2.0**-15)
    assert y.shape == (3, length)
    for row, beam in zip(y, beams, strict=True):
        assert error_db(row, plain_twin(beam, as_iq(counts, 2.0**-15))) < -115
    assert np.array_equal(x, before)


@given(
    seed=st.integers(0, 2**16),
    cuts=st.lists(st.integers(0, 12_000), max_size=12),
    threads=st.integers(1, 4),
    low=st.sampled_from([-9000, -3000, -2, 0, 100]),
    span=st.sampled_from([0, 3, 3000]),
    layout=st.sampled_from(list(LAYOUTS)),
)
@pytest.mark.slow
def test_output_depends_neither_on_blocks_nor_on_threads(seed, cuts, threads, low, span, layout):
    rng = np.random.default_rng(seed)
    x = LAYOUTS[layout](band_noise(rng, 9, 12_000))
    kernel = kernel_of(random_beam(rng, 9, low, low + span))
    beamformer = Beamformer(kernel, 9, start=777, threads=threads)
    pieces = [p for part in np.split(x, sorted(cuts), axis=1) for p in beamformer.process(part)]
    pieces += beamformer.flush()
    assert [p.start for p in pieces] == list(
        np.cumsum([777] + [p.samples.shape[1] for p in pieces[:-1]])
    )
    whole = form_beams(kernel, x, threads=1)
    assert error_db(np.hstack([p.samples for p in pieces]), whole) < -120


def test_threads_may_share_a_kernel():
    rng = np.random.default_rng(7)
    x = [band_noise(rng, 9, 30_000) for _ in range(3)]
    kernel = kernel_of(random_beam(rng, 9))
    expected = [form_beams(kernel, one, threads=1) for one in x]
    with ThreadPoolExecutor(3) as pool:
        found = pool.map(lambda n: form_beams(kernel, x[n % 3], threads=3), range(300))
        assert all(np.array_equal(y, expected[n % 3]) for n, y in enumerate(found))


def test_every_short_block_length():
    rng = np.random.default_rng(3)
    x = band_noise(rng, 2, 200 * 201 // 2)
    kernel = kernel_of(random_beam(rng, 2))
    beamformer = Beamformer(kernel, 2)
    parts = np.split(x, np.cumsum(np.arange(1, 200)), axis=1)
    pieces = [p for part in parts for p in beamformer.process(part)] + beamformer.flush()
    assert error_db(np.hstack([p.samples for p in pieces]), form_beams(kernel, x)) < -120


def test_a_switch_takes_effect_at_its_exact_sample():
    rng = np.random.default_rng(4)
    x = band_noise(rng, 5, 3000)
    kernels = [kernel_of(random_beam(rng, 5, low, 12)) for low in (-200, 0, -30)]
    beamformer = Beamformer(kernels[0], 5)
    pieces = beamformer.process(x[:, :1000])
    assert beamformer.switch(kernels[1])
    pieces += beamformer.process(x[:, 1000:1007])
    assert beamformer.switch(kernels[2])
    pieces += beamformer.process(x[:, 1007:]) + beamformer.flush()
    a, b, c = (form_beams(kernel, x)[0] for kernel in kernels)
    expected = np.r_[a[:1000], b[1000:1007], c[1007:]]
    assert error_db(np.hstack([p.samples[0] for p in pieces]), expected) < -120


def test_a_long_common_advance_needs_no_history_and_survives_a_switch():
    rng = np.random.default_rng(8)
    x = band_noise(rng, 3, 40_000)
    beams = [random_beam(rng, 3, -20_100, -19_900) for _ in range(2)]
    beamformer, pieces = Beamformer(kernel_of(beams[0]), 3), []
    for start in range(0, 40_000, 5000):
        assert start != 10_000 or beamformer.switch(kernel_of(beams[1]))
        pieces += beamformer.process(x[:, start : start + 5000])
        assert beamformer._history.shape[1] < 400
    y = np.hstack([p.samples[0] for p in pieces + beamformer.flush()])
    expected = np.r_[plain_twin(beams[0], x)[:10_000], plain_twin(beams[1], x)[10_000:]]
    assert error_db(y, expected) < -115


def test_a_switch_says_when_its_past_is_gone():
    rng = np.random.default_rng(5)
    beamformer = Beamformer(kernel_of(random_beam(rng, 2)), 2)
    beamformer.process(band_noise(rng, 2, 3000))
    assert not beamformer.switch(kernel_of(random_beam(rng, 2, 900, 1000)))


def test_corrections_act_on_the_baseband():
    x = band_noise(np.random.default_rng(6), 1, 2048)
    beam = Weights(np.zeros(1), np.ones(1, complex))
    kernel = make_kernel([beam], 1.234567e9, 1e6, (np.array([-7.3]), np.array([2j])))
    assert error_db(form_beams(kernel, x)[0, 50:-50], 2j * delayed(x, [-7.3])[0, 50:-50]) < -90


def test_refusals():
    with refused("delay_too_long", "100,000"):
        kernel_of(Weights(np.array([2e5]), np.ones(1, complex)))
    kernel = Kernel(np.zeros((1, 4)), np.ones((1, 4), complex))
    out = np.zeros((1, 100), np.complex64)
    for shape, first in [((4, 1000), 0), ((4, 150), 30), ((3, 1000), 30)]:
        with pytest.raises(ValueError, match="do not hold"):
            kernel.run(np.zeros(shape, np.complex64), 0, first, out)
    with pytest.raises(ValueError, match="complex64"):
        kernel.run(np.zeros((4, 1000), complex), 0, 30, out)
