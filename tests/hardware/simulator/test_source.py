import time

import numpy as np
import pytest

from dsp.errors import InputError
from dsp.geometry import Geometry
from dsp.manifold.lens import IdealLens
from hardware.simulator import envelopes
from hardware.simulator.errors import planted_errors
from hardware.simulator.scene import Scene
from hardware.simulator.source import Simulator
from hardware.source import Mark, Tuning

C = 299_792_458
RATE = 4e6
GEOMETRY = Geometry((1500.0, 3000.0), (-30.0, 0.0, 30.0))


def simulator(*emitters, rate_hz=RATE, **keys):
    scene = Scene(**{"kind": "simulated", "paced": False, "emitter": emitters} | keys)
    source = Simulator(scene, GEOMETRY, IdealLens(), Tuning(10e6, rate_hz))
    source.start()
    return source


def relation(x, reference):
    """Delay in samples, phase at the centre and gain of `x`, from a line through the phases."""
    taper = np.hanning(len(x))
    cross = np.fft.fftshift(np.fft.fft(x * taper) * np.fft.fft(reference * taper).conj())
    cross = cross.reshape(512, -1).sum(axis=1)[128:384]
    frequency = np.fft.fftshift(np.fft.fftfreq(len(x))).reshape(512, -1).mean(axis=1)[128:384]
    slope, phase = np.polyfit(frequency, np.unwrap(np.angle(cross)), 1)
    return -slope / (2 * np.pi), np.exp(1j * phase), x.std() / reference.std()


def test_a_tone_is_the_plane_wave_and_reaches_a1_first_from_above_zero():
    block = simulator({"azimuth_deg": 28, "frequency_hz": 11.1e6, "level_dbfs": -6}).read()
    time_s = np.arange(len(block)) / RATE
    for channel, x_m in [(2, 0), (5, 1500), (8, 4500)]:
        late_s = x_m * np.sin(np.radians(28)) / C
        wave = 10 ** (-6 / 20) * np.exp(2j * np.pi * (11.1e6 * (time_s - late_s) - 10e6 * time_s))
        assert np.abs(block.samples[channel] - wave).max() < 1e-6
    assert not block.samples[[0, 1, 3, 4, 6, 7]].any()


def test_noise_has_its_band_its_power_and_the_delay_of_its_path():
    emitter = {"kind": "noise", "azimuth_deg": -30, "bandwidth_hz": 2.4e6, "level_dbfs": -10}
    x = simulator(emitter).read().samples[:, :65536]
    assert np.mean(np.abs(x[0]) ** 2) == pytest.approx(0.1, rel=0.02)
    power = np.abs(np.fft.fft(x[0] * np.hanning(65536))) ** 2
    assert power[np.abs(np.fft.fftfreq(65536)) > 0.31].sum() < 1e-7 * power.sum()
    delay, phasor, _ = relation(x[6], x[0])
    assert delay == pytest.approx(-2250 / C * RATE, abs=0.02)
    assert phasor == pytest.approx(np.exp(2j * np.pi * 10e6 * 2250 / C), abs=0.01)


def test_the_noise_envelope_is_one_function_of_time():
    envelope = envelopes.noise(0.5, (1, 2))
    whole = envelope(-5000, 12_000, 0.0)
    assert np.allclose(envelope(333, 100, 7.0), whole[5326:5426], atol=1e-5)
    offsets = np.arange(-60, 61)
    taps = np.sinc(offsets - 0.3) * np.cos(np.pi * (offsets - 0.3) / 122) ** 4
    between = np.convolve(whole, taps, "same")[100:-100]
    assert np.abs(envelope(-4900, 11_800, 0.3) - between).max() < 2e-3


def test_pulses_have_their_period_width_and_arrival():
    emitter = {"kind": "pulse", "azimuth_deg": 30, "period_s": 1e-3, "width_s": 1e-5}
    power = np.abs(simulator(emitter | {"level_dbfs": 0}).read().samples) ** 2
    assert power[2, [1980, 2000, 2020, 6000]] == pytest.approx([0.5, 1, 0.5, 1], abs=1e-5)
    centroid = np.average(np.arange(4000), weights=power[8, :4000])
    assert centroid == pytest.approx(2000 + 2250 / C * RATE, abs=1e-3)


def test_an_emitter_sweeps_there_and_back_until_it_is_held():
    source = simulator({"azimuth_deg": -30, "sweep_to_deg": 30, "sweep_s": 0.012})
    lit = np.abs(source.read().samples[:3]).argmax(axis=0)
    assert lit[[0, 11_000, 13_000, 37_000, 48_000, 70_000, 96_000]].tolist() == [
        0,
        0,
        1,
        2,
        2,
        1,
        0,
    ]
    source.move(0, 25)
    assert np.all(np.abs(source.read().samples[:3]).argmax(axis=0) == 2)


def test_receiver_noise_is_gaussian_white_independent_and_seeded():
    from scipy import stats

    x = simulator(noise_dbfs=-20, seed=5).read().samples
    count = x.shape[1]
    assert np.abs(x @ x.conj().T / count / 0.01 - np.eye(9)).max() < 4 / count**0.5
    assert np.abs(x @ x.T / count / 0.01).max() < 5 / count**0.5
    lags = np.fft.ifft(np.abs(np.fft.fft(x[0])) ** 2)
    assert np.abs(lags[1:] / lags[0]).max() < 4.5 / count**0.5
    assert stats.kstest(x[3].real / 0.005**0.5, "norm").pvalue > 0.01
    assert np.array_equal(x, simulator(noise_dbfs=-20, seed=5).read().samples)
    assert not np.array_equal(x, simulator(noise_dbfs=-20, seed=6).read().samples)


def test_planted_errors_appear_in_the_noise_source_which_replaces_the_sky():
    keys = {"errors": {"delay_samples": 20, "phase_deg": 180, "gain_db": 3, "dead": [4]}}
    source = simulator({}, noise_source={"channels": range(7)}, **keys)
    assert source.read().marks == Mark.NONE
    source.switch_noise(True)
    block = source.read()
    assert block.marks == Mark.CALIBRATING
    x = block.samples[:, :65536]
    delays, phases, gains = planted_errors(Scene(kind="simulated", **keys), 9)
    for k in (1, 2, 6):
        delay, phasor, gain = relation(x[k], x[0])
        assert delay == pytest.approx(delays[k] - delays[0], abs=0.02)
        assert phasor == pytest.approx(np.exp(1j * np.radians(phases[k] - phases[0])), abs=0.01)
        assert 20 * np.log10(gain) == pytest.approx(gains[k] - gains[0], abs=0.02)
    assert not x[4].any()
    assert np.abs(x[7]) == pytest.approx(0.1 * 10 ** (gains[7] / 20), rel=1e-4)


def test_the_converter_rounds_and_clips():
    emitters = {"frequency_hz": 10.123e6, "level_dbfs": -3}, {"azimuth_deg": 30, "level_dbfs": 6}
    analogue, block = simulator(*emitters).read(), simulator(*emitters, adc_bits=12).read()
    assert block.samples.dtype == np.int16
    assert np.abs((block.iq()[1] - analogue.samples[1]).view(np.float32)).max() <= 2**-12
    assert block.samples[2, :, 0].max() == 2047
    assert (block.marks, block.clipped) == (Mark.CLIPPED, (2, 5, 8))


def test_pacing_and_overflow(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(time, "sleep", lambda seconds: clock.__setitem__(0, clock[0] + seconds))
    source = simulator({}, rate_hz=1e5, paced=True, buffer_s=0.5)
    blocks = [source.read() for _ in range(5)]
    assert clock[0] == pytest.approx(blocks[-1].stop / 1e5)
    clock[0] += 0.4
    assert source.read().start == blocks[-1].stop
    clock[0] += 2
    assert source.read().stop == pytest.approx(clock[0] * 1e5, abs=256)


@pytest.mark.parametrize(
    ("emitter", "keys", "cause"),
    [
        ({"frequency_hz": 13e6}, {}, "emitter 1: it does not fit"),
        ({"kind": "pulse", "period_s": 1, "width_s": 1e-7}, {}, "would alias"),
        ({}, {"errors": {"gain_db": [1, 2]}}, "lists 2 values"),
        ({}, {"errors": {"dead": [9]}}, "names channel 9"),
    ],
)
def test_scenes_that_cannot_be_simulated(emitter, keys, cause):
    with pytest.raises(InputError, match=cause):
        simulator(emitter, **keys)


def test_dc_offsets_have_their_levels_and_phases_of_their_own_at_any_gain():
    levels_dbfs = np.linspace(-50, -20, 9)
    source = simulator(noise_dbfs=-60, adc_bits=16, errors={"dc_offset_dbfs": levels_dbfs.tolist()})
    before = source.read().iq().mean(axis=1)
    source.set_gain(12)
    assert 20 * np.log10(abs(before)) == pytest.approx(levels_dbfs, abs=0.05)
    assert source.read().iq().mean(axis=1) == pytest.approx(before, abs=1e-4)
    assert abs(np.mean(before / abs(before))) < 0.7
    with pytest.raises(InputError, match="dc_offset_dbfs lists 2 "):
        simulator(errors={"dc_offset_dbfs": [-30, -30]})
