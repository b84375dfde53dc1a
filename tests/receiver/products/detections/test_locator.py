"""Each kind of waveform and sampling, from echoes that the simulator has no part in."""

import numpy as np
import pytest

from dsp.errors import InputError
from hardware.source import Block
from receiver.products.detections.locator import Locator
from tests.echoes import CHIRP, RATE_HZ, C, assert_found, envelope, heard, radar_setup

pytestmark = pytest.mark.slow

TIMES = {"period_s": 400e-6, "pulses": 32, "false_alarm": 1e-8}
START = {"timing": "start"}
CODE = TIMES | {"waveform": "code", "code": "barker13", "chip_rate_hz": 250e3}
ENDLESS_CODE = CODE | {"code": np.random.default_rng(3).choice([-1, 1], 100).tolist()}
SWEEP = TIMES | {"bandwidth_hz": 20e6, "pulse_s": 400e-6, "dechirped": True}
DIRECT = 0, 0, 14, 65
FAR = [(7000, 31, -6, 30), (29_000, -27, 9, 40), (58_500, 12, 2, 25)]
NEAR = [(410, 31, -6, 30), (1900, -27, 9, 40), (2500, 12, 2, 25)]


def located(setup, samples):
    locator = Locator(setup, setup.tuning)
    length = locator.compressor.length
    whole = Block(0, samples, setup.tuning)
    starts = range(0, samples.shape[1] - length + 1, length)
    return [locator.locate([whole.cut(start, start + length)]) for start in starts]


@pytest.mark.parametrize(
    ("radar", "clock_ppm", "carrier_ppm"),
    [
        (CHIRP, 10, 10),
        (CHIRP | {"bandwidth_hz": -700e3, "period_s": 400.37e-6, "pulses": 37}, -10, 7),
        (CHIRP | {"pulse_s": 400e-6}, 10, -10),
        (CODE, -10, -10),
        (ENDLESS_CODE, 6, 3),
    ],
)
def test_range_0_follows_a_transmitter_whose_clock_and_carrier_are_off(
    tmp_path, radar, clock_ppm, carrier_ppm
):
    setup = radar_setup(tmp_path, radar)
    errors = {"start_s": 391.3e-6, "clock_ppm": clock_ppm, "carrier_ppm": carrier_ppm}
    samples = heard(setup, radar, [DIRECT, *FAR], 3, **errors)
    for number, found in enumerate(located(setup, samples)):
        assert_found(found.detections, FAR, (number + 0.5) * radar["pulses"] * radar["period_s"])
        assert 1e6 * (radar["period_s"] * RATE_HZ / found.clock.period - 1) == pytest.approx(
            clock_ppm, abs=1
        )


@pytest.mark.parametrize(
    ("radar", "targets"),
    [
        (CHIRP | START | {"offset_s": 130.4e-6}, FAR),
        (CHIRP | {"pulse_s": 200e-6, "gated": True}, [(2000, 31, -6, 30), (9000, -27, 9, 45)]),
        (SWEEP, NEAR),
        (SWEEP | {"bandwidth_hz": -20e6, "conjugate": True, "settle_s": 40e-6}, NEAR),
        (SWEEP | {"pulse_s": 301e-6, "gated": True}, NEAR[:2]),
        (SWEEP | {"offset_s": 77e-6}, NEAR),
    ],
)
def test_pulses_that_leave_at_a_known_time(tmp_path, radar, targets):
    setup = radar_setup(tmp_path, radar)
    samples = heard(setup, radar, [DIRECT, *targets], 2, start_s=radar.get("offset_s", 0))
    for number, found in enumerate(located(setup, samples)):
        assert_found(found.detections, targets, (number + 0.5) * 32 * 400e-6)


def test_a_pulse_from_a_file_need_not_be_centred(tmp_path):
    time_s = np.arange(64) / RATE_HZ
    shift = np.exp(2j * np.pi * 120e3 * time_s)
    np.save(tmp_path / "pulse.npy", (envelope(CHIRP, time_s) * shift).astype(np.complex64))
    setup = radar_setup(tmp_path, TIMES | {"waveform": "file", "file": "pulse.npy"})
    samples = heard(setup, CHIRP, [DIRECT, *FAR], start_s=55.5e-6, clock_ppm=8, carrier_ppm=25)
    (found,) = located(setup, samples)
    assert_found(found.detections, FAR, 16 * 400e-6)


def test_the_direct_pulse_is_timed_to_a_tenth_of_a_sample_and_no_echo_takes_its_place(tmp_path):
    setup, strong = radar_setup(tmp_path, CHIRP), (9000, 20, 0, 38)
    errors = {"start_s": 20.25e-6, "clock_ppm": 10}
    with_direct = heard(setup, CHIRP, [(0, 0, 3, 50), strong], 4, **errors)
    with_direct[:, 12_800:25_600] = heard(setup, CHIRP, [strong], 4, **errors)[:, 12_800:25_600]
    found = located(setup, with_direct)
    assert found[1] is None
    for number in (0, 2, 3):
        wanted = 20.25 + number * 12_800 * (1 / (1 + 1e-5) - 1)
        assert found[number].clock.zero % found[number].clock.period == pytest.approx(
            wanted, abs=0.1
        )


def test_noise_a_tone_and_a_weak_echo_are_no_direct_pulse(tmp_path):
    setup = radar_setup(tmp_path, CHIRP)
    samples = heard(setup, CHIRP, [(9000, 20, 0, 25)]) + np.complex64(3)
    assert located(setup, samples) == [None]


@pytest.mark.parametrize("radar", [CHIRP, CODE])
def test_sidelobes_give_no_detection_and_hide_no_target_40_db_down(tmp_path, radar):
    setup = radar_setup(tmp_path, radar)
    targets = [(12_000, 21, 3, 65), (12_000, 10.5, -4, 25), (900, -17, 0, 25)]
    (found,) = located(setup, heard(setup, radar, [(0, 0, 14, 85), *targets], start_s=70.7e-6))
    assert_found(found.detections, targets, 16 * 400e-6, slack_m=1)


def test_a_near_target_that_crosses_many_cells_gives_one_detection(tmp_path):
    setup = radar_setup(tmp_path, radar := SWEEP | {"bandwidth_hz": 1.5e9, "pulses": 64})
    targets = [(6, 0.5, 7, 50), (25, -25, -3, 55)]
    assert_found(located(setup, heard(setup, radar, targets))[0].detections, targets, 12.8e-3, 0.02)


def test_weak_echoes_get_a_bearing_from_many_feeds(tmp_path):
    array = {"spacing_m": [0.32, 0.48], "feeds": 31, "span_deg": [-60, 60]}
    setup = radar_setup(tmp_path, radar := CHIRP | START | {"period_s": 200e-6}, array=array)
    targets = [(7000, 21, -46, 21), (17_000, -5, 33, 21), (27_000, -15, 3, 21)]
    assert_found(located(setup, heard(setup, radar, targets))[0].detections, targets, 3.2e-3)


def test_slow_clutter_and_far_echoes_are_left_out_on_request(tmp_path):
    radar, clutter = CHIRP | START, [(3000, 0.2, 5, 50), (15_000, -0.4, -5, 45)]
    samples = heard(setup := radar_setup(tmp_path, radar), radar, [*clutter, *FAR])
    assert_found(located(setup, samples)[0].detections, [*clutter, *FAR], 6.4e-3, slack_m=1)
    setup = radar_setup(tmp_path, radar | {"min_speed_m_s": 1, "max_range_m": 30e3})
    assert_found(located(setup, samples)[0].detections, FAR[:2], 6.4e-3)


@pytest.mark.parametrize("jammer", [0, 10])
def test_false_alarms_come_as_often_as_asked_under_uneven_noise(tmp_path, monkeypatch, jammer):
    monkeypatch.setattr("receiver.products.detections.locator.MOST_BEARINGS", 0)
    setup = radar_setup(tmp_path, radar := CHIRP | START | {"false_alarm": 1e-3})
    samples = heard(setup, radar, [], 10) * np.arange(1, 10, dtype=np.float32)[:, None]
    samples[1::3] += jammer * heard(setup, radar, [], 10, seed=2)[0]
    count = sum(len(found.detections) for found in located(setup, samples))
    assert 0.5 < count / (10 * 1e-3 * Locator(setup, setup.tuning).compressor.cells) < 1.5


def test_the_limits_are_those_of_the_closed_forms(tmp_path):
    setup = radar_setup(tmp_path, CHIRP)
    limits, folding = Locator(setup, setup.tuning).limits, C / 5.8e9 / (2 * 400e-6)
    wanted = C / (2 * 500e3), folding / 32, C * 400e-6 / 2, folding, 32 * 400e-6
    assert tuple(vars(limits).values()) == pytest.approx(wanted, 1e-6)


@pytest.mark.parametrize(
    ("radar", "code", "key"),
    [
        (CHIRP | {"bandwidth_hz": -1.1e6}, "waveform_does_not_fit", "bandwidth_hz"),
        (CODE | {"chip_rate_hz": 2e6}, "waveform_does_not_fit", "chip_rate_hz"),
        (CODE | {"chip_rate_hz": 1e3}, "waveform_does_not_fit", "period_s"),
        (CHIRP | {"pulse_s": 1e-6}, "waveform_does_not_fit", "pulse_s"),
        (SWEEP | {"pulse_s": 300.5e-6, "gated": True}, "waveform_does_not_fit", "pulse_s"),
        (SWEEP | {"settle_s": 1}, "waveform_does_not_fit", "settle_s"),
        (CHIRP | {"period_s": 100, "pulses": 60_000}, "too_little_memory", "pulses"),
        (SWEEP | {"timing": "direct"}, "bad_value", "timing"),
        (CODE | {"code": "barker6"}, "bad_value", "code"),
        (CODE | {"code": [1, 0, 1]}, "bad_value", "code"),
        (CODE | {"pulse_s": 1e-5}, "bad_value", "pulse_s"),
        (TIMES, "missing_key", "bandwidth_hz"),
    ],
)
def test_a_waveform_that_does_not_fit_is_refused_at_its_key(tmp_path, radar, code, key):
    with pytest.raises(InputError) as refusal:
        Locator(setup := radar_setup(tmp_path, radar), setup.tuning)
    assert (refusal.value.code, refusal.value.key) == (code, f"radar.{key}")
