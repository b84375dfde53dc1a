"""Test signals with planted errors, which share no formula with the product."""

import numpy as np
from scipy.fft import fft, ifft

from calibration.channel import Channel
from calibration.file import Calibration
from dsp.kernel.beamformer import form_beams, make_kernel
from dsp.weights import Weights
from hardware.source import Tuning


def noise(rng, *shape):
    """Complex Gaussian noise of power 1."""
    return rng.standard_normal((*shape, 2), dtype=np.float32).view(np.complex64)[..., 0] * 0.5**0.5


def planted(rng, channels, delay_samples=20.0):
    """(channel, delay/phase/gain) errors, with none on channel 0."""
    truth = rng.uniform(-1, 1, (channels, 3)) * [delay_samples, 180, 3]
    truth[0] = 0
    return truth


def received(rng, truth, samples, snr_db, band=(-0.5, 0.5), envelope=None, response=None):
    """One noise through every channel's errors. `snr_db` is within the band, one or per channel.

    The signal is longer than the samples, so that a delay brings in new samples, as in a radio.
    """
    length = 1 << int(np.ceil(np.log2(samples + 2 * np.abs(truth[:, 0]).max() + 200)))
    start = (length - samples) // 2
    source = noise(rng, length)
    if envelope is not None:
        source = source * envelope(np.arange(length) - start)
    frequency = np.fft.fftfreq(length)
    common = fft(source.astype(np.complex64)) * ((band[0] <= frequency) & (frequency <= band[1]))
    noise_level = np.broadcast_to(10 ** (-np.asarray(snr_db) / 20), len(truth))
    result = np.empty((len(truth), samples), dtype=np.complex64)
    for k, (delay, phase_deg, gain_db) in enumerate(truth):
        turns = frequency * delay
        angle = (-2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        bins = common * (np.cos(angle) + 1j * np.sin(angle))
        if response is not None:
            bins *= response(k, frequency)
        clean = ifft(bins)[start : start + samples]
        factor = 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))
        result[k] = factor * (clean + noise_level[k] * noise(rng, samples))
    return result


def errors(channels, truth, reference=0):
    """Measured less true, and the stated sigmas, each (channel, delay/phase/gain)."""
    error = np.array([channel.values for channel in channels]) - (truth - truth[reference])
    error[:, 1] = (error[:, 1] + 180) % 360 - 180
    return error, np.array([channel.sigmas for channel in channels])


def bound(snr_db, samples):
    """The Cramér–Rao bound of a pair: delay in samples, phase in degrees, and gain in dB."""
    coherence = 1 / (1 + 10 ** (-snr_db / 10))
    phase = np.sqrt((1 - coherence**2) / (2 * samples * coherence**2))
    return phase * np.array([np.sqrt(12) / (2 * np.pi), 180 / np.pi, 20 / np.log(10)])


def calibration_of(values, reference=0, sigmas=(0.001, 0.1, 0.01), **fields):
    """A calibration from rows of delay, phase and gain, or of a state's name."""
    channels = tuple(
        Channel(row)
        if isinstance(row, str)
        else Channel(
            "measured", *map(float, row), *(s * (k != reference) for s in sigmas), 0.99, 0.002
        )
        for k, row in enumerate(values)
    )
    fields = {"center_hz": 1e9, "sample_rate_hz": 1e6, **fields}
    return Calibration(channels, reference, 1_700_000_000_123_456_789, **fields)


def unequal_passbands(rng, channels, flat=()):
    """A `response` for `received`: 5th-order filters with cutoffs off by up to 2.5%, and echoes.

    Each echo is 28 dB down and up to 4 samples late. The `flat` channels have the nominal filter.
    """
    cutoff = 0.45 * (1 + rng.uniform(-0.025, 0.025, channels))
    echo = 10 ** (-28 / 20) * np.exp(2j * np.pi * rng.random(channels))
    late = rng.uniform(0.5, 4, channels)
    cutoff[list(flat)], echo[list(flat)] = 0.45, 0
    poles = np.exp(1j * np.pi * (np.arange(5) + 3) / 5)

    def response(k, frequency):
        lowpass = 1 / np.polyval(np.poly(poles), 1j * frequency / cutoff[k])
        return lowpass * (1 + echo[k] * np.exp(-2j * np.pi * frequency * late[k]))

    return response


def rejections_db(calibration, truth, response, triples=None):
    """What the real kernel leaves of a wave over ±0.4 of the rate, under weights of 1, −2, 1.

    The wave has no noise. There is one figure for each feed, unless other `triples` are given.
    """
    tuning, count = Tuning(1e9, 1e6), len(truth)
    wave = received(np.random.default_rng(0), truth, 4096, 300, (-0.4, 0.4), response=response)
    triples = np.arange(count).reshape(3, -1).T if triples is None else np.array(triples)
    factors = np.zeros((2, len(triples), count), complex)
    for number, triple in enumerate(triples):
        factors[:, number, triple] = np.array([[1, -2, 1], [1, 2, 1]]) / 4
    beams = [Weights(np.zeros(count), row) for row in factors.reshape(-1, count)]
    kernel = make_kernel(
        beams, 1e9, 1e6, calibration.corrections(tuning), calibration.equalisers(tuning)
    )
    power = np.mean(np.abs(form_beams(kernel, wave, threads=1)[:, 300:-300]) ** 2, axis=1)
    return 10 * np.log10(power[: len(triples)] / power[len(triples) :])
