import numpy as np
import pytest
from scipy.io import loadmat

from calibration.causes import CLIPPED
from calibration.estimator.estimate import estimate
from calibration.estimator.screening import identical_channels
from dsp.errors import InputError
from tests.calibration.signals import bound, errors, noise, planted, received
from tests.signals import delayed


def trials(count, channels, samples, snr_db, spoil=None, delay_samples=20, **shape):
    """Errors and stated sigmas of all but the reference, as (trial × channel, 3)."""
    rng = np.random.default_rng(4)
    found = []
    for _ in range(count):
        truth = planted(rng, channels, delay_samples)
        stream = received(rng, truth, samples, snr_db, **shape)
        result = estimate(spoil(rng, stream) if spoil else stream, threads=1)
        assert result.causes == []
        assert not any(channel.equaliser for channel in result.channels)
        found.append(errors(result.channels, truth))
    return np.moveaxis(np.array(found)[:, :, 1:], 1, 0).reshape(2, -1, 3)


def rms(values):
    return np.sqrt(np.mean(values**2, axis=0))


def tone(rng, channels, samples, cycles=None):
    cycles = rng.uniform(-0.4, 0.4) if cycles is None else cycles
    return np.exp(2j * np.pi * (rng.random((channels, 1)) + cycles * np.arange(samples)))


def bursts(index):
    return index % 2000 < 300


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def four(rng):
    truth = planted(rng, 4)
    return truth, received(rng, truth, 8192, 20)


def test_the_bound_of_the_tests_is_the_published_one():
    assert bound(10, 65_536)[:2] == pytest.approx([0.0007, 0.073], rel=0.01)


@pytest.mark.parametrize("snr_db", [0, 10, 20])
@pytest.mark.slow
def test_errors_are_at_the_bound_and_covered_as_often_as_claimed(snr_db):
    error, sigma = trials(80, 4, 4096, snr_db)
    assert (rms(error) < 1.25 * bound(snr_db, 4096)).all()
    assert np.mean(np.abs(error) < sigma, axis=0) == pytest.approx([0.683] * 3, abs=0.09)
    assert np.mean(np.abs(error) < 2 * sigma, axis=0) == pytest.approx([0.954] * 3, abs=0.045)


@pytest.mark.parametrize("snr_db", [0, 20])
@pytest.mark.slow
def test_two_channels_are_at_the_bound(snr_db):
    error, sigma = trials(60, 2, 4096, snr_db)
    assert (rms(error) < 1.3 * bound(snr_db, 4096)).all()
    assert rms(error / sigma)[:2] == pytest.approx([1, 1], abs=0.25)


@pytest.mark.slow
def test_the_worst_of_45_channels():
    error, _ = trials(1, 45, 65_536, 10)
    assert (np.abs(error).max(axis=0) < [0.005, 0.35, 0.05]).all()


def test_a_later_channel_has_a_positive_delay(rng):
    source = noise(rng, 5000)
    result = estimate(np.array([source[3:], 2j * source[:-3]]))
    assert result.channels[1].values == pytest.approx([3, 90, 6.0206], abs=1e-4)
    assert result.channels[1].coherence == pytest.approx(1)


def test_the_coherence_is_that_of_the_pair(rng):
    result = estimate(received(rng, planted(rng, 3), 16_384, [10, 10, 0]))
    expected = [1, 10 / 11, (10 / 11 / 2) ** 0.5]
    assert [channel.coherence for channel in result.channels] == pytest.approx(expected, abs=0.01)


def with_spur(level):
    return lambda rng, x: x + 5 * noise(rng, len(x), 1) + level * tone(rng, *x.shape)


def with_own_spurs(rng, x):
    return x + np.concatenate([3 * tone(rng, 1, x.shape[1]) for _ in x])


@pytest.mark.parametrize(
    ("samples", "snr_db", "loss", "conditions"),
    [
        pytest.param(8192, 20, 1, {"spoil": with_spur(0.05)}, id="weak spur"),
        pytest.param(8192, 20, 1, {"spoil": with_spur(30)}, id="strong spur"),
        pytest.param(8192, 20, 1, {"spoil": with_own_spurs}, id="a spur each"),
        pytest.param(8192, 10, 11.2, {"band": (0.1, 0.3)}, id="a fifth of the band"),
        pytest.param(8192, 10, 2.6, {"envelope": bursts}, id="bursts"),
        pytest.param(4096, [20, 0, 10, 5], 1, {}, id="unequal noise"),
        pytest.param(8192, [-12, 20, 20, 20], 1, {}, id="weak reference"),
        pytest.param(1000, 10, 1, {}, id="few samples"),
        pytest.param(16_384, 10, 1.3, {"delay_samples": 3000}, id="far offsets"),
    ],
)
@pytest.mark.slow
def test_it_stands_up_to_real_receivers(samples, snr_db, loss, conditions):
    """`loss` is what the missing band, time or overlap must cost the bound."""
    error, sigma = trials(16, 4, samples, snr_db, **conditions)
    assert (rms(error) < 1.5 * loss * bound(np.min(snr_db), samples)).all()
    assert rms(error / sigma) == pytest.approx([1, 1, 1], abs=0.45)


def test_a_weak_reference_does_not_spoil_the_others(rng):
    truth = planted(rng, 5)
    result = estimate(received(rng, truth, 8192, [-12, 20, 20, 20, 20]))
    error, _ = errors(result.channels, truth)
    assert (np.abs(error[2:] - error[1]) < 4 * bound(20, 8192)).all()
    assert result.channels[0].relative_error > 20 * result.channels[1].relative_error
    assert "noisier" in result.channels[0].note


def test_the_stated_relative_error_is_the_real_one(rng):
    truth = planted(rng, 60)
    result = estimate(received(rng, truth, 4096, 10))
    error, _ = errors(result.channels, truth)
    spread = error.std(axis=0) * [2 * np.pi * 0.4 / 3**0.5, np.pi / 180, np.log(10) / 20]
    stated = [channel.relative_error for channel in result.channels]
    assert stated == pytest.approx([np.linalg.norm(spread)] * 60, rel=0.25)


@pytest.mark.parametrize("shape", [{"band": (-0.2, 0.1)}, {"envelope": bursts}])
def test_two_channels_take_their_noise_from_an_idle_band_or_a_pause(shape):
    error, _ = trials(8, 2, 8192, [20, 3], **shape)
    assert rms(error)[2] < 0.3  # the ratio of levels is off by 1.7 dB or more


def test_a_burst_under_unequal_spurs_is_not_taken_for_a_fade():
    def spoil(rng, x):
        return x + np.array([[2], [9]]) * tone(rng, *x.shape)

    error, _ = trials(4, 2, 8192, 20, spoil, envelope=lambda index: index < 3000)
    assert (np.abs(error) < 6 * bound(20, 8192)).all()


def test_two_channels_admit_that_unequal_noise_hides_their_gain():
    error, sigma = trials(4, 2, 8192, [20, 3])
    assert (np.abs(error[:, 2]) < 2.2 * sigma[:, 2]).all()


@pytest.mark.parametrize("level", [1e-20, 1e15])
def test_any_level(four, level):
    truth, stream = four
    error, _ = errors(estimate(stream * level).channels, truth)
    assert (np.abs(error) < 4 * bound(20, 8192)).all()


def test_real_samples(rng):
    truth = planted(rng, 3) * [1, 0, 1]
    error, sigma = errors(estimate(received(rng, truth, 8192, 20).real).channels, truth)
    assert (np.abs(error) <= 4 * sigma).all()
    assert sigma[:, 0].max() < 0.005


def test_it_leaves_its_input_alone(four):
    before = four[1].copy()
    estimate(four[1])
    assert (four[1] == before).all()


def clipped(rng, x):
    return np.clip(x.view(np.float32), -1.5 * x.std(), 1.5 * x.std()).view(np.complex64)


def slipped(rng, x):
    return np.concatenate([x[:6000], x[6007:], x[:7]])


@pytest.mark.parametrize("channel", [0, 2])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda rng, x: 0 * x + 0.3, "channel_silent"),
        (lambda rng, x: noise(rng, len(x)), "no_common_signal"),
        (clipped, "channel_clipped"),
        (lambda rng, x: x.conj(), "spectrum_inverted"),
        (lambda rng, x: x * np.exp(0.02j * np.arange(len(x))), "off_frequency"),
        (lambda rng, x: np.where(np.arange(len(x)) < 900, np.nan, x), "channel_not_finite"),
        (lambda rng, x: x * np.exp(1j * np.linspace(0, 1, len(x))), "phase_drifts"),
        (lambda rng, x: x * np.where(np.arange(len(x)) < 4000, 1, 0.7), "level_changed"),
        (slipped, "level_changed"),
    ],
)
def test_a_bad_channel_is_named_and_the_rest_are_measured(rng, four, channel, spoil, cause):
    truth, stream = four
    stream[channel] = spoil(rng, stream[channel])
    result = estimate(stream, references=range(4))
    assert result.failed == (channel,)
    assert result.causes[0].startswith(f"channel {channel}: ")
    assert (result.causes[0].code, result.causes[0].channels) == (cause, (channel,))
    assert result.reference == (1 if channel == 0 else 0)
    error, _ = errors(result.channels, truth, result.reference)
    assert (np.abs(np.delete(error, channel, axis=0)) < 4 * bound(20, 8192)).all()


@pytest.mark.parametrize("channels", [2, 4])
@pytest.mark.parametrize(
    ("change", "verdict"),
    [
        (lambda t: np.exp(1j * np.radians(24) * t), "phase_drifts"),
        (lambda t: np.exp(1j * np.radians(16) * t), "phase drifted by 1"),
        (lambda t: np.exp(1j * np.radians(30) * (abs(t - 0.5) < 0.1)), "phase_drifts"),
        (lambda t: np.where(t < 0.5, 1, 0.85), "level_changed"),
        (lambda t: np.where(abs(t - 0.5) < 0.1, 0.8, 1), "level_changed"),
        (lambda t: np.where(t < 0.5, 1, 0.97), "its level changed"),
    ],
)
def test_a_change_fails_or_is_suspect_as_the_manual_says(rng, channels, change, verdict):
    """Also one that goes there and back, and also between two channels alone."""
    stream = received(rng, planted(rng, channels), 16_384, 20)
    stream[1] *= change(np.linspace(0, 1, 16_384))
    notes = [channel.cause or channel.note for channel in estimate(stream).channels]
    assert verdict in notes[0] + notes[1]
    assert channels == 2 or [bool(note) for note in notes] == [False, True, False, False]


@pytest.mark.parametrize("channels", [2, 4])
@pytest.mark.parametrize("slip_samples", [0.2, 1])
def test_a_slip_right_in_the_middle_fails(rng, channels, slip_samples):
    """The fit lands between the two offsets, so both halves correlate equally well."""
    stream = received(rng, planted(rng, channels), 8192, 20)
    stream[1, 4096:] = delayed(stream[1], [slip_samples])[0, 4096:]
    result = estimate(stream)
    assert result.failed == ((0, 1) if channels == 2 else (1,))
    assert result.causes[0].code == "level_changed"


def test_the_best_channel_is_the_suspect_if_it_is_the_one_that_drifts(rng):
    stream = received(rng, planted(rng, 4), 16_384, [20, 20, 30, 20])
    stream[2] *= np.exp(1j * np.radians(np.linspace(0, 5, 16_384)))
    assert ["drifted" in c.note for c in estimate(stream).channels] == [False, False, True, False]


def test_a_burst_of_interference_is_not_taken_for_a_change(rng, four):
    truth, stream = four
    stream[1, 3000:4000] += noise(rng, 1000)
    result = estimate(stream)
    error, sigma = errors(result.channels, truth)
    assert result.failed == ()
    assert (np.abs(error) <= 4 * sigma).all()


@pytest.mark.parametrize("channels", [2, 3])
def test_unrelated_noise_with_a_spike_each_never_gives_a_number(rng, channels):
    stream = noise(rng, channels, 8192)
    stream[range(channels), rng.integers(3000, 5000, channels)] = 500
    assert estimate(stream).failed == tuple(range(channels))


def test_the_clipped_share_of_real_samples_counts_their_values_alone(rng):
    stream = received(rng, planted(rng, 3) * [1, 0, 0], 32_768, 20).real
    stream[1] = np.clip(stream[1], *np.quantile(stream[1], [0.0008, 0.9992]))
    assert estimate(stream).causes == [f"channel 1: {CLIPPED}"]


def test_samples_lost_near_the_end_make_a_suspect(rng):
    stream = received(rng, planted(rng, 4), 65_536, 15)
    sound = estimate(stream).channels
    stream[3, 62_000:] = np.roll(stream[3], 100)[62_000:]
    channels = estimate(stream).channels
    assert ["lost samples" in channel.note for channel in channels] == [False, False, False, True]
    assert channels[3].relative_error > 5 * sound[3].relative_error


@pytest.mark.parametrize("step", [0.25, 0.7])
def test_a_coarse_converter_is_not_taken_for_clipping(four, step):
    assert estimate(np.round(four[1] / step)).causes == []


@pytest.mark.parametrize("channels", [2, 9])
def test_unrelated_noise_never_gives_a_number(rng, channels):
    for _ in range(20):
        stream = noise(rng, channels, 2048) + 3
        assert estimate(stream, threads=1).failed == tuple(range(channels))


@pytest.mark.parametrize("samples", [1000, 16_384])
@pytest.mark.parametrize("snr_db", [0, 20, 38, 45, 300])
@pytest.mark.parametrize("cycles", [0.125, 0.0371234, 0.002])
def test_a_lone_tone_never_gives_a_number(rng, samples, snr_db, cycles):
    stream = tone(rng, 3, samples, cycles) + 10 ** (-snr_db / 20) * noise(rng, 3, samples)
    result = estimate(stream)
    assert result.failed == (0, 1, 2)
    assert [cause.code for cause in result.causes] == ["only_a_tone"]


def test_a_few_tones_never_give_a_number(rng):
    stream = tone(rng, 3, 8192) + tone(rng, 3, 8192) + 0.1 * noise(rng, 3, 8192)
    assert estimate(stream).failed == (0, 1, 2)


@pytest.mark.parametrize("period", [127, 1024])
def test_a_repeating_signal_needs_a_limit(rng, period):
    source = np.tile(noise(rng, period), 16_500 // period + 1)
    stream = np.array([source[40 - d :][:16_384] for d in (0, 7, -30)])
    stream += 0.1 * noise(rng, *stream.shape)
    assert estimate(stream).causes[0].code == "delay_ambiguous"
    result = estimate(stream, max_delay_samples=50)
    assert [c.delay_samples for c in result.channels] == pytest.approx([0, 7, -30], abs=0.01)


@pytest.mark.parametrize(
    ("delays", "snr_db", "failed"),
    [
        ([0, 150, 80], [15, 15, 25], (1,)),
        ([0, 80, -80], [15, 25, 15], ()),
        ([0, 150, 160, 170], 20, (0,)),
        ([0, 103.5, 3], 40, (1,)),  # its sidelobes lie within the limit
    ],
)
def test_the_limit_on_delays_holds_against_the_reference(rng, delays, snr_db, failed):
    stream = received(rng, np.outer(delays, [1, 0, 0]), 4096, snr_db)
    result = estimate(stream, max_delay_samples=100)
    assert result.failed == failed
    assert all(cause.code == "delay_beyond_limit" and "100" in cause for cause in result.causes)


def test_no_result_is_more_uncertain_than_the_limits(rng):
    """Two weak channels have a fair phase, and no gain worth the name."""
    result = estimate(received(rng, planted(rng, 2), 24_000, -11))
    assert result.failed == (0, 1)
    assert result.causes[0].code == "signal_weak"


def test_one_connector_s_signal_twice_is_noticed(four):
    stream = four[1]
    assert identical_channels(np.vstack([stream, 0 * stream])) == []
    stream[3] = stream[1]
    assert identical_channels(stream) == [(1, 3)]
    noted = ["1, 3 are identical" in channel.note for channel in estimate(stream).channels]
    assert noted == [False, True, False, True]


def test_an_offset_past_half_the_samples_is_not_taken_for_its_alias(rng):
    source = noise(rng, 14_000)
    assert estimate(np.array([source[:8192], source[5000:13_192]])).failed == (0, 1)


def test_the_largest_set_that_shares_a_signal_is_found(rng):
    stream = noise(rng, 20, 2048)
    stream[11:] += 3 * noise(rng, 2048)
    stream[:2] += 3 * noise(rng, 2048)
    assert estimate(stream).failed == tuple(range(11))


def test_too_little_input_is_refused(rng):
    with pytest.raises(InputError, match="two or more"):
        estimate(noise(rng, 1, 4096))
    with pytest.raises(InputError, match="512 samples"):
        estimate(noise(rng, 2, 100))


def test_a_real_capture_agrees_with_plain_correlation(shared):
    contents = loadmat(shared / "captures/renew/mimo_60_145_try_2.mat")
    (stream,) = (value for key, value in contents.items() if not key.startswith("__"))
    values = np.array([channel.values for channel in estimate(stream).channels[1:]])
    assert values[:, 0] == pytest.approx([1.22, 1.31, 0.81, 1.09, 0.97, -0.08, 1.30], abs=0.03)
    assert values[:, 1] == pytest.approx([-76, 117, -116, -26, 149, 160, -23], abs=2)
