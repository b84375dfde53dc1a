"""Unequal passbands: measured, corrected through the real kernel, joined and compared."""

from dataclasses import replace

import numpy as np
import pytest

from calibration.beacon import with_paths_apart, without_arrival
from calibration.estimator.estimate import estimate
from calibration.file import Calibration
from calibration.join import changes, follow, join
from hardware.source import StreamInfo, Tuning
from receiver.procedures.calibrate.rejection import ErrorBudget
from tests.calibration.signals import planted, received, rejections_db, unequal_passbands

TUNING = Tuning(1e9, 1e6)


@pytest.fixture
def rng():
    return np.random.default_rng(11)


def calibrated(stream, channels=None, references=(0,)):
    found = estimate(stream, channels, references, threads=1)
    assert found.causes == []
    return replace(found, info=StreamInfo(len(stream), TUNING)).as_calibration()


def cancellation_db(calibration):
    return ErrorBudget(calibration).cancellation().expected_db


def mean_db(levels_db):
    return 10 * np.log10(np.mean(10 ** (np.asarray(levels_db) / 10)))


def echoes(*each):
    """One (amplitude, delay in samples) for each channel."""
    return lambda k, frequency: 1 + each[k][0] * np.exp(-2j * np.pi * frequency * each[k][1])


def test_a_wideband_wave_is_rejected_by_60_db_as_promised(rng):
    truth, response = planted(rng, 15), unequal_passbands(rng, 15)
    calibration = calibrated(received(rng, truth, 262_144, 20, response=response))
    delivered_db = rejections_db(calibration, truth, response)
    assert delivered_db.max() < -60
    assert mean_db(delivered_db) == pytest.approx(cancellation_db(calibration), abs=2)
    assert Calibration.from_dict(calibration.to_dict(), "x") == calibration
    flat = replace(
        calibration, channels=tuple(replace(c, equaliser=()) for c in calibration.channels)
    )
    assert mean_db(rejections_db(flat, truth, response)) > -36


@pytest.mark.parametrize("flat", [(0, 1, 2, 3, 4), (1, 2, 3, 4, 5), (2, 5)])
def test_only_the_channels_that_differ_get_a_filter(rng, flat):
    truth, response = planted(rng, 6), unequal_passbands(rng, 6, flat)
    calibration = calibrated(received(rng, truth, 16_384, 30, response=response))
    assert set(calibration.equalised) == set(range(6)) - set(flat)
    assert rejections_db(calibration, truth, response).max() < -58
    assert [channel.note for channel in calibration.channels] == [""] * 6


@pytest.mark.parametrize("channels", [2, 3, 5])
@pytest.mark.parametrize("snr_db", [0, 40, 300])
@pytest.mark.parametrize("kind", ["sloping", "narrow", "bursts", "interference", "spurs"])
def test_uneven_noise_is_not_taken_for_a_passband(rng, channels, snr_db, kind):
    shape = {
        "sloping": {"response": lambda k, frequency: 1 / (1 + (frequency / 0.2) ** 4)},
        "narrow": {"band": (-0.27, 0.11)},
        "bursts": {"envelope": lambda index: index % 1500 < 500},
    }.get(kind, {})
    snr_db = snr_db + rng.uniform(0, 10, channels)
    stream = received(rng, planted(rng, channels), 8192, snr_db, **shape)
    if kind == "interference":
        stream[1] += 2 * received(rng, np.zeros((1, 3)), 8192, 300, (0.1, 0.15))[0]
    elif kind == "spurs":
        stream += 3 * np.exp(2j * np.pi * np.outer(rng.random(channels), np.arange(8192)))
    assert calibrated(stream).equalised == ()


def correlation_peak(a, b):
    frequency, delays = np.fft.fftfreq(len(a)), np.linspace(-0.3, 0.3, 121)
    sums = np.exp(2j * np.pi * np.outer(delays, frequency)) @ (np.fft.fft(a) * np.fft.fft(b).conj())
    return delays[np.abs(sums).argmax()], np.angle(sums[np.abs(sums).argmax()], deg=True)


def test_the_single_values_are_the_best_ones_in_any_order(rng):
    truth, response = np.zeros((3, 3)), echoes((0.5j, 1), (0.4, 2.5), (-0.3j, 3))
    stream = received(rng, truth, 8000, 30, response=response)
    calibration = calibrated(stream)
    values = np.array([channel.values for channel in calibration.channels])
    for k in (1, 2):
        delay_samples, phase_deg = correlation_peak(stream[k], stream[0])
        assert values[k, 0] == pytest.approx(delay_samples, abs=0.04)
        assert values[k, 1] == pytest.approx(phase_deg, abs=1.5)
    assert max(channel.phase_sigma_deg for channel in calibration.channels) < 0.5
    assert all("strong ripple" in channel.note for channel in calibration.channels)
    for order in ([2, 1, 0], [1, 2, 0]):
        others = np.array([channel.values for channel in calibrated(stream[order]).channels])
        assert others == pytest.approx(values[order] - values[order[0]], abs=0.05)
    (delivered_db,) = rejections_db(calibration, truth, response)
    assert delivered_db < -50
    assert delivered_db == pytest.approx(cancellation_db(calibration), abs=2)


@pytest.mark.parametrize(
    ("level", "lag", "band"),
    [(0.05, 70, 0.5), (0.1, 300, 0.5), (0.03, 1000.5, 0.5), (0.03, 4000, 0.5), (0.03, 500, 0.15)],
)
@pytest.mark.parametrize("channel", [0, 1])
def test_an_echo_too_late_for_a_filter_is_told_and_counted(rng, channel, level, lag, band):
    truth, response = planted(rng, 3), echoes(*((level * (k == channel), lag) for k in range(3)))
    stream = received(rng, truth, 20_000, 25, (-band, band), response=response)
    calibration = calibrated(stream)
    notes = ["an echo of" in each.note for each in calibration.channels]
    assert notes == [k == channel for k in range(3)]
    assert f"{lag:,.0f}"[:-1] in calibration.channels[channel].note
    delivered_db = 20 * np.log10(level * [0.25, 0.5][channel])
    assert delivered_db - 1.5 < cancellation_db(calibration) < delivered_db + 4


@pytest.mark.parametrize("lag", [1.5, 15, 60, 300])
def test_the_limit_holds_for_echoes_too_weak_to_be_found(rng, lag):
    for level_db in range(-54, -40, 2):
        truth, response = planted(rng, 3), echoes((0, 0), (1j * 10 ** (level_db / 20), lag), (0, 0))
        calibration = calibrated(received(rng, truth, 16_384, 20, response=response))
        (delivered_db,) = rejections_db(calibration, truth, response)
        assert delivered_db < ErrorBudget(calibration).cancellation().limit_db < -35


@pytest.mark.parametrize("odd", [0, 1])
def test_a_channel_that_lacks_part_of_the_band_is_suspect_and_not_boosted_without_bound(rng, odd):
    def response(k, frequency):
        return np.abs(frequency) < (0.33 if k == odd else 1)

    truth = planted(rng, 3)
    calibration = calibrated(received(rng, truth, 16_384, 25, response=response))
    assert "ripple" in calibration.channels[odd].note
    assert np.linalg.norm(calibration.equalisers(TUNING), axis=1).max() < 6
    (delivered_db,) = rejections_db(calibration, truth, response)
    assert delivered_db == pytest.approx(cancellation_db(calibration), abs=2)


def test_a_difference_beyond_the_usable_band_needs_no_filter_and_biases_nothing(rng):
    def response(k, frequency):
        return np.exp(0.3j * (k == 1) * (frequency > 0.46))

    truth = planted(rng, 3)
    calibration = calibrated(received(rng, truth, 16_384, 20, response=response))
    assert calibration.equalised == ()
    assert rejections_db(calibration, truth, response).max() < -57


def test_a_filter_stays_tame_outside_the_signal_s_band(rng):
    truth, response = planted(rng, 3), unequal_passbands(rng, 3)
    calibration = calibrated(received(rng, truth, 32_768, 30, (0, 0.3), response=response))
    assert calibration.passband_cycles == pytest.approx((0, 0.3), abs=0.01)
    gain = np.abs(calibration.equaliser_response(TUNING, np.linspace(-0.5, 0.5, 201)))
    assert calibration.equalised
    assert 0.7 < gain.min() < gain.max() < 1.3


def test_of_two_channels_the_one_that_is_not_the_reference_is_corrected(rng):
    response = echoes((0.1, 2), (0, 0))
    calibration = calibrated(received(rng, np.zeros((2, 3)), 16_384, 30, response=response))
    assert calibration.equalised == (1,)
    cycles = np.linspace(-0.4, 0.4, 9)
    delay_samples, factor = calibration.corrections(TUNING)
    whole = factor[1] * np.exp(-2j * np.pi * cycles * delay_samples[1])
    whole *= calibration.equaliser_response(TUNING, cycles)[1]
    assert whole == pytest.approx(response(0, cycles), abs=0.01)


class TestSeveralMeasurements:
    @pytest.fixture(autouse=True)
    def array(self, rng):
        self.truth, self.response = planted(rng, 6), unequal_passbands(rng, 6)
        self.rng = rng

    def measure(self, channels=None, response=None, **shape):
        response = response or self.response
        stream = received(self.rng, self.truth, 16_384, 35, response=response, **shape)
        return calibrated(stream, channels, channels or (0,))

    def assert_rejects(self, calibration, response=None):
        assert rejections_db(calibration, self.truth, response or self.response).max() < -58

    def test_groups_are_joined_onto_one_passband(self):
        self.assert_rejects(join(self.measure([0, 1, 2]), self.measure([2, 3, 4, 5])))

    def test_flat_channels_stay_flat_when_joined_through_one_that_is_not(self):
        self.response = unequal_passbands(self.rng, 6, range(1, 6))
        joined = join(self.measure([0, 1, 2]), self.measure([0, 3, 4, 5]))
        assert joined.equalised == (0,)
        self.assert_rejects(joined)

    def test_a_locked_channel_follows_with_its_passband(self):
        self.assert_rejects(follow(self.measure([0, 1, 2]), self.measure(), [[2, 3, 4, 5]]))

    def test_a_change_of_passband_alone_is_found(self):
        def with_an_echo(k, frequency):
            return self.response(k, frequency) * (1 + 0.03 * (k == 4) * np.cos(20 * frequency))

        then = self.measure()
        for now in (self.measure([3, 4, 5]), self.measure(band=(-0.1, 0.3))):
            assert not any(change.matters for change in changes(then, now).values())
        found = changes(then, self.measure(response=with_an_echo))
        assert [k for k, change in found.items() if change.matters] == [4]
        assert found[4].ripple == pytest.approx(0.03 / 2**0.5, rel=0.15)

    def test_what_a_beacon_shows_of_a_cable_outlasts_the_next_calibration(self):
        def from_the_sky(k, frequency):
            return self.response(k, frequency) * (1 + 0.05 * (k == 2) * np.exp(-15j * frequency))

        both = with_paths_apart(self.measure(response=from_the_sky), self.measure())
        assert [path.channel for path in both.fixed_paths if path.equaliser] == [2]
        self.assert_rejects(both, from_the_sky)
        self.assert_rejects(replace(self.measure(), fixed_paths=both.fixed_paths), from_the_sky)
        again = replace(self.measure(response=from_the_sky), fixed_paths=both.fixed_paths)
        self.assert_rejects(without_arrival(again, np.zeros((6, 3)), TUNING), from_the_sky)
