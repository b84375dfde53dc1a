import numpy as np
import pytest

from dsp.spectral.channeliser import TAPS, Channeliser, prototype


@pytest.mark.parametrize(("channels", "bins"), [(1, 2), (3, 18), (45, 256)])
def test_any_cutting_of_many_channels_gives_the_plain_filter_banks_frames(channels, bins):
    values = np.random.default_rng(1).standard_normal((40 * bins + 1, 2 * channels), np.float32)
    samples, taps = values.view(np.complex64).T, prototype(bins).ravel().astype(float)
    windows = np.stack([samples[:, n * bins :][:, : len(taps)] for n in range(37)], axis=1)
    expected = np.fft.fftshift(np.fft.fft(windows * taps)[..., ::TAPS], axes=-1)
    channeliser, found = Channeliser(bins, channels), []
    for part in np.split(samples, [1, 1, 19, 10 * bins + 21], axis=1):
        channeliser.add(part)
        found += [frames.copy() for frames in channeliser.take()]
    assert np.abs(np.concatenate(found, axis=1) - expected).max() < 1e-5
    assert channeliser.ready == 0
