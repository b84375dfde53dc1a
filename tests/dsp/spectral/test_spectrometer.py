import numpy as np
import pytest

from dsp.spectral.channeliser import TAPS, prototype
from dsp.spectral.kurtosis import FALSE_FLAG_RATE, Interference, classify
from dsp.spectral.spectrometer import Spectrometer


def noise(seed, length):
    return np.random.default_rng(seed).standard_normal(2 * length, np.float32).view(np.complex64)


def tone(cycles, length):
    return np.exp(2j * np.pi * cycles * np.arange(length)).astype(np.complex64)


def spectrum_of(samples, bins):
    spectrometer = Spectrometer(bins)
    spectrometer.add(samples)
    return spectrometer.take()


@pytest.mark.parametrize("bins", [2, 18, 256])
def test_any_cutting_of_the_stream_gives_the_plain_filter_bank(bins):
    samples, taps = noise(1, 300 * bins + 1), prototype(bins).ravel()
    frames = [samples[n * bins :][: len(taps)] * taps.astype(float) for n in range(297)]
    expected = np.fft.fftshift(np.sum(np.abs(np.fft.fft(frames)[:, ::TAPS]) ** 2, axis=0))
    spectrometer, rows = Spectrometer(bins), []
    for number, part in enumerate(np.split(samples, [1, 1, 19, 321, 10 * bins + 321])):
        spectrometer.add(part)
        if number in (3, 5):
            rows.append(spectrometer.take())
    assert sum(row.frames for row in rows) == 297
    found = sum(row.power * row.frames for row in rows if row.frames)
    assert found == pytest.approx(expected, rel=1e-5)


def test_no_frame_spans_a_break():
    spectrometer = Spectrometer(16)
    for sign in (1, -1):
        spectrometer.add(sign * tone(0, 100))
        spectrometer.restart()
    spectrum = spectrometer.take()
    assert spectrum.frames == 6
    assert spectrum.power[7:10].sum() == pytest.approx(1, rel=1e-5)
    assert np.isnan(spectrometer.take().power).all()


@pytest.mark.parametrize("bins", [16, 4096])
def test_a_tone_keeps_its_power_and_leaks_under_minus_95_db_beyond_one_and_a_half_bins(bins):
    for offset in np.linspace(3, 4, 21):
        power = spectrum_of(tone(offset / bins, 5 * bins), bins).power
        far = np.abs(np.arange(bins) - bins // 2 - offset) >= 1.5
        assert 10 * np.log10(power[far].max() / power.max()) < -95
        assert power.sum() == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("frames", [2, 3, 7, 20, 90])
def test_clean_noise_is_flagged_at_the_stated_rate_and_obeys_the_radiometer_equation(frames):
    bins = 1 << 16
    spectrum = spectrum_of(1e-12 * noise(frames, (frames + TAPS - 1) * bins), bins)
    for kind in (Interference.STEADY, Interference.INTERMITTENT):
        assert 1 / 1.5 < np.mean(spectrum.flags == kind) / (FALSE_FLAG_RATE / 2) < 1.5
    assert spectrum.power.std() / spectrum.power.mean() == pytest.approx(frames**-0.5, rel=0.02)


def test_the_thresholds_of_a_long_integration_follow_its_moments():
    """Cornish and Fisher's expansion, with SK's σ = 2 / √M and skewness 10 / √M."""
    frames = 50_000
    sigmas = np.array([-3.05, -2.95, 2.95, 3.05]) + 8 / 6 * 10 / frames**0.5
    kurtosis = 1 + sigmas * 2 / frames**0.5
    square_sum = (kurtosis * (frames - 1) / (frames + 1) + 1) / frames
    assert classify(np.ones(4), square_sum, frames).tolist() == [1, 0, 0, 2]


def test_a_carrier_and_a_burst_are_told_apart_and_their_power_is_kept():
    length = 500 * 64
    burst = tone(-10 / 64, length) * (np.arange(length) < length // 20)
    spectrum = spectrum_of(0.1 * noise(2, length) + 0.1 * tone(5 / 64, length) + 0.2 * burst, 64)
    assert spectrum.flags[[37, 22]].tolist() == [Interference.STEADY, Interference.INTERMITTENT]
    assert spectrum.power[36:39].sum() == pytest.approx(0.01 + 3 * 0.02 / 64, rel=0.05)


def test_silence_and_a_single_frame_are_not_flagged():
    assert not spectrum_of(np.zeros(999, np.complex64), 16).flags.any()
    assert not spectrum_of(noise(3, TAPS * 16), 16).flags.any()
