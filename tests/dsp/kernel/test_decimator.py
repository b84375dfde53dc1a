import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsp.kernel.decimator import Decimator
from tests.signals import band_noise, error_db


def decimate(decimator, parts):
    pieces = [decimator.process(part) for part in parts] + [decimator.flush()]
    return pieces[0][0], np.concatenate([samples for _, samples in pieces])


@pytest.mark.parametrize(("bandwidth_hz", "factor"), [(800e3, 1), (90e3, 8), (10e3, 80)])
@pytest.mark.parametrize("place", [-0.5, -0.13, 0, 0.5, 0.625, -0.625])
def test_a_tone_in_the_band_keeps_its_phase_and_one_outside_is_gone(bandwidth_hz, factor, place):
    start, offset_hz = 10**13 + 3, 125_000
    tone_hz = offset_hz + int(place * bandwidth_hz)

    def tone(frequency_hz, index):
        return np.exp(2j * np.pi * (index % 10**6 * frequency_hz % 10**6) / 1e6)

    decimator = Decimator(offset_hz, bandwidth_hz, 1e6, start)
    first, y = decimate(decimator, [tone(tone_hz, start + np.arange(30_000)).astype(np.complex64)])
    index = (first + np.arange(len(y))) * factor
    assert decimator.factor == factor
    assert list(index) == [n for n in range(start, start + 30_000) if n % factor == 0]
    expected = tone(tone_hz - offset_hz, index) * (abs(place) <= 0.5)
    assert np.abs(y - expected)[60:-60].max() < 3e-5


@given(cuts=st.lists(st.integers(0, 5000), max_size=10), start=st.integers(0, 100))
def test_output_does_not_depend_on_blocks(cuts, start):
    x = band_noise(np.random.default_rng(1), 1, 5000)[0]
    whole = decimate(Decimator(0.11, 0.06, 1.0, start), [x])
    pieces = decimate(Decimator(0.11, 0.06, 1.0, start), np.split(x, sorted(cuts)))
    assert pieces[0] == whole[0]
    assert error_db(pieces[1], whole[1]) < -120
