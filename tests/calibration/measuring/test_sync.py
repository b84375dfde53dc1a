import threading
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

from calibration.measuring import automatic
from calibration.measuring.sync import SyncState
from calibration.settings import CalibrationSettings
from dsp.errors import InputError, RunError
from hardware.source import Block, Mark, StreamInfo, Tuning
from tests.calibration.measuring.rig import Rig
from tests.calibration.signals import calibration_of, noise
from tests.waiting import wait_until

LENGTH = 1000


class Radios:
    """Radios behind a switch whose first block shows other phases, as while a relay bounces."""

    def __init__(self, has_noise_switch=True):
        self.has_noise_switch = has_noise_switch
        self.info = StreamInfo(4, Tuning(1e9, 1e4), gain_db=(0.0,) * 4)
        self.phase_deg = np.array([0, 40, -100, 170])
        self.lit, self.marks = np.ones(4), Mark.NONE
        self.on, self.was_on, self.refusals = False, False, 0
        self.start = self.epoch = 0
        self.switched_at, self.switching_threads = [], set()
        self.rng = np.random.default_rng(3)

    def switch_noise(self, on):
        self.switching_threads.add(threading.current_thread())
        if not on and self.refusals:
            self.refusals -= 1
            raise RunError("the radio is disconnected")
        self.on = on
        self.switched_at += [self.start] * on

    def read(self):
        on, samples, marks = self.on, 0.1 * noise(self.rng, 4, LENGTH), self.marks
        if on or not self.has_noise_switch:
            bounce = on and not self.was_on
            factor = self.lit * np.exp(1j * np.radians(self.phase_deg * (-1 if bounce else 1)))
            samples += np.outer(factor, noise(self.rng, LENGTH))
            marks |= (Mark.CALIBRATING if on else marks) | (Mark.SETTLING if bounce else marks)
        self.was_on, self.start = on, self.start + LENGTH
        block = Block(self.start - LENGTH, samples, self.info.tuning, marks=marks, epoch=self.epoch)
        return replace(block, gain_db=self.info.gain_db)


@pytest.fixture
def running():
    made = []

    def make(radios, previous=None, **keys):
        made.append(Rig(radios, CalibrationSettings(**{"samples": 4096} | keys), previous))
        return made[-1]

    yield make
    for rig in made:
        rig.sync.close()


def outcome_of(rig, radios):
    return wait_until(lambda: rig.offer(radios.read()))


def stays_idle(rig, radios, blocks):
    return not any(rig.offer(radios.read()) or rig.sync.busy for _ in range(blocks))


def phases(outcome):
    return [channel.phase_deg for channel in outcome.calibration.channels]


def test_it_calibrates_at_the_start_and_at_the_interval(running):
    radios = Radios()
    calibrator = running(radios, interval_s=5)
    outcome = outcome_of(calibrator, radios)
    assert phases(outcome) == pytest.approx(radios.phase_deg, abs=0.4)
    assert "Calibrated 4 of 4" in outcome.notice
    assert not radios.on
    assert threading.current_thread() not in radios.switching_threads
    assert stays_idle(calibrator, radios, 50)
    assert not stays_idle(calibrator, radios, 1)


@pytest.mark.parametrize("change", ["epoch", "tuning", "gain"])
def test_it_calibrates_again_when_the_last_one_is_void(running, change):
    radios = Radios()
    calibrator = running(radios, interval_s=0)
    outcome_of(calibrator, radios)
    assert stays_idle(calibrator, radios, 20)
    radios.phase_deg = radios.phase_deg // 2
    if change == "epoch":
        radios.epoch = 3
    elif change == "tuning":
        radios.info = replace(radios.info, tuning=Tuning(2e9, 1e4))
    else:
        radios.info = replace(radios.info, gain_db=(9.0,) * 4)
    outcome = outcome_of(calibrator, radios)
    assert phases(outcome) == pytest.approx(radios.phase_deg, abs=0.4)
    assert outcome.conditions.epoch == radios.epoch
    assert outcome.calibration.check(radios.info) == []


def test_a_result_that_is_void_before_it_is_ready_is_dropped(running):
    radios = Radios()
    calibrator = running(radios)
    calibrator.offer(radios.read())
    wait_until(lambda: radios.on)
    # The noise goes off before the estimate begins, so no result is out by then.
    wait_until(lambda: not radios.on or calibrator.offer(radios.read()))
    radios.epoch, radios.phase_deg = 1, -radios.phase_deg
    outcome = outcome_of(calibrator, radios)
    assert (outcome.conditions.epoch, phases(outcome)) == (
        1,
        pytest.approx(radios.phase_deg, abs=0.4),
    )


def test_it_corrects_a_passband_and_takes_more_samples_for_it(running):
    class Echoing(Radios):
        def read(self):
            block = super().read()
            block.samples[2, 2:] += 0.1 * block.samples[2, :-2].copy()
            return block

    radios = Echoing()
    outcome = outcome_of(running(radios, samples=None), radios)
    assert (outcome.calibration.equalised, outcome.calibration.samples) == ((2,), 262_144)
    assert "Corrected the passband of channel 2" in outcome.notice


def test_an_unexpected_error_is_told_and_tried_again(running, monkeypatch):
    radios = Radios()
    calibrator = running(radios)
    with monkeypatch.context() as patch:
        patch.setattr("calibration.estimator.estimate.estimate", lambda *_: 1 / 0)
        assert "division by zero" in outcome_of(calibrator, radios).notice
    assert outcome_of(calibrator, radios).calibration


def test_failures_are_retried_ever_later(running):
    radios = Radios()
    radios.lit[2] = 0
    calibrator = running(radios)
    for wait_s in (2, 4):
        outcome = outcome_of(calibrator, radios)
        assert (outcome.calibration, radios.on) == (None, False)
        assert (outcome.notice.code, outcome.notice.channels) == ("calibration_failed", (2,))
        assert stays_idle(calibrator, radios, 10 * wait_s)
    radios.lit[2] = 1
    assert outcome_of(calibrator, radios).calibration.dead == ()


def test_a_result_that_the_receiver_rejects_is_retried_ever_later(running):
    radios = Radios()
    calibrator = running(radios)
    calibrator.refusal = RunError("no memory")
    for wait_s in (2, 4):
        assert outcome_of(calibrator, radios).notice.code == "calibration_not_applied"
        assert stays_idle(calibrator, radios, 10 * wait_s)
        assert calibrator.sync.state is SyncState.OUT_OF_SYNC
        assert not stays_idle(calibrator, radios, 1)


def test_blocks_are_in_sync_only_under_the_calibration_of_their_own_epoch(running):
    radios = Radios()
    rig = running(radios, interval_s=0)
    first, before = outcome_of(rig, radios).calibration, radios.read()
    radios.epoch = 1
    second, after = outcome_of(rig, radios).calibration, radios.read()
    holds = [rig.sync.holds(each, block) for each in (first, second) for block in (before, after)]
    assert holds == [True, False, False, True]
    assert Mark.OUT_OF_SYNC in rig.sync.flag(after, second, fits=False).marks
    states = [state.name for state, _ in groupby(rig.states)]
    assert states == ["STARTING", *["MEASURING", "APPLYING", "IN_SYNC"] * 2]
    assert [notice.code for notice in rig.told] == ["calibrated", "sync_lost"] * 2


def test_a_few_dead_channels_may_be_left_out(running):
    radios = Radios()
    radios.lit[0] = 0
    outcome = outcome_of(running(radios, max_dead_share=0.25), radios)
    assert (outcome.calibration.dead, outcome.calibration.reference) == ((0,), 1)
    assert "Left out channel 0" in outcome.notice


def test_what_the_noise_does_not_reach_is_kept_until_it_is_void(running):
    radios = Radios()
    radios.lit[3] = 0
    previous = calibration_of([(0, 0, 0), (0, 1, 0), (0, 2, 0), (0, 3, 0)], sample_rate_hz=1e4)
    calibrator = running(radios, previous, channels=[0, 1, 2])
    assert phases(outcome_of(calibrator, radios)) == pytest.approx([0, 40, -100, 3], abs=0.4)
    radios.epoch = 1
    assert outcome_of(calibrator, radios).calibration.uncalibrated == (3,)


def test_a_channel_follows_the_one_that_it_is_locked_to(running):
    radios = Radios()
    radios.lit[3] = 0
    previous = calibration_of([(0, 0, 0), (0, 1, 0), (0, 2, 0), (0, 7, 0)], sample_rate_hz=1e4)
    calibrator = running(radios, previous, channels=[0, 1, 2], locked=[[2, 3]])
    assert phases(outcome_of(calibrator, radios))[2:] == pytest.approx([-100, -95], abs=0.4)
    radios.epoch, radios.phase_deg[2] = 1, 60
    assert phases(outcome_of(calibrator, radios))[2:] == pytest.approx([60, 65], abs=0.4)
    radios.info = replace(radios.info, tuning=Tuning(2e9, 1e4))
    assert outcome_of(calibrator, radios).calibration.uncalibrated == (3,)


def test_it_warns_of_what_nothing_will_put_right(running, tmp_path):
    (tmp_path / "t.csv").write_text("channel,gain_db\n1,-2\n")
    radios, given = Radios(False), calibration_of([(0, 0, 0)] * 4)
    assert running(radios, given).told == []
    assert running(radios, fixed_paths=str(tmp_path / "t.csv")).told[0].code == "paths_not_applied"
    radios.has_noise_switch = True
    assert running(radios, given).told == []


def test_a_stream_full_of_losses_fails_and_the_noise_goes_off(running):
    radios = Radios()
    radios.marks = Mark.LOST
    assert "unbroken" in outcome_of(running(radios), radios).notice
    assert not radios.on


def test_the_noise_goes_off_when_the_stream_stalls(running, monkeypatch):
    monkeypatch.setattr(automatic, "_STALL_S", 0.01)
    radios = Radios()
    running(radios).offer(radios.read())
    assert wait_until(lambda: radios.switched_at and not radios.on)


def test_the_noise_goes_off_when_the_radio_is_back(running, monkeypatch):
    monkeypatch.setattr(automatic, "_SWITCH_RETRY_S", 0.001)
    radios = Radios()
    radios.refusals = 3
    outcome = outcome_of(running(radios), radios)
    assert outcome.calibration
    assert outcome.notice.code == "noise_still_on"
    assert wait_until(lambda: not radios.on)


def test_closing_midway_switches_the_noise_off(running):
    radios = Radios()
    calibrator = running(radios)
    calibrator.offer(radios.read())
    wait_until(lambda: radios.on)
    calibrator.sync.close()
    assert (radios.on, calibrator.sync.busy) == (False, False)


@pytest.mark.parametrize(("switch", "keys"), [(False, {}), (True, {"automatic": False})])
def test_otherwise_it_waits_to_be_asked(running, switch, keys):
    radios = Radios(switch)
    calibrator = running(radios, **keys)
    assert stays_idle(calibrator, radios, 20)
    calibrator.sync.request()
    assert calibrator.sync.busy
    assert phases(outcome_of(calibrator, radios)) == pytest.approx(radios.phase_deg, abs=0.4)
    assert len(radios.switched_at) == switch


def test_a_mistake_in_the_settings_stops_the_start(running):
    with pytest.raises(InputError, match="channel 4"):
        running(Radios(), channels=[0, 4])
    with pytest.raises(InputError, match=r"missing\.csv"):
        running(Radios(), fixed_paths="missing.csv")
