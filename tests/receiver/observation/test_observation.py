"""The faults that the controller, the timeline and the products' lifetimes rule out."""

import logging
import sys
import threading
from collections import deque
from pathlib import Path

import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import receiver.beams.adaptation
import receiver.observation.controller
from dsp.errors import InputError, RunError
from dsp.notices import warning
from hardware.source import Block, Mark, Tuning
from receiver import Receiver
from receiver.observation.commands import Calibrate, MoveEmitter, SetBeam, SetGain, Tune
from receiver.observation.observation import Observation, open_station
from receiver.observation.sources import open_source
from receiver.observation.status import Counters
from receiver.station.setup import load_setup
from tests.dsp.refusals import refused
from tests.standins import fixtures
from tests.stations import Collector, scene, write_station
from tests.waiting import wait_until

soapy_args = fixtures.soapy_args
ONE_FEED = {"spacing_m": [150.0, 300.0], "feeds": 1}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_beam_for_a_new_tuning_waits_for_the_radios_blocks_of_that_tuning(soapy_args):
    source = [{"kind": "soapy", "args": soapy_args("a", channels=3), "channels": [0, 1, 2]}]
    with Receiver(write_station("s.toml", array=ONE_FEED, source=source)) as rx:
        blocks = rx.blocks()
        next(blocks)
        rx.tune(1.42e9)
        rx.set_beam("line", frequency_hz=1.42e9, bandwidth_hz=1e4)
        before = []
        for name, block in blocks:
            if name == "line":
                break
            before.append(block.tuning.center_hz)
    assert (before[0], block.tuning.center_hz) == (1e6, 1.42e9)


def test_blocks_keep_the_plan_of_their_own_tuning_through_retunes_back_and_forth():
    setup = load_setup(write_station("s.toml"))
    source, buffered = open_source(setup), deque()
    observation, read = Observation(source, setup, print), source.read
    observation.products.attach(beams := Collector())
    source.read = buffered.popleft
    for center_hz in (2e6, 1e6, 3e6):
        buffered.append(read())
        observation.controller.execute(Tune(center_hz))
    observation.controller.execute(SetBeam("line", {"frequency_hz": 3e6, "bandwidth_hz": 1e4}))
    buffered.append(read())
    while buffered:
        observation.step()
    observation.close()
    centres_hz = [block.tuning.center_hz for block in beams.blocks["main"]]
    assert list(np.array(centres_hz)[np.diff(centres_hz, prepend=0) != 0]) == [1e6, 2e6, 1e6, 3e6]
    assert {block.tuning.center_hz for block in beams.blocks["line"]} == {3e6}


def test_a_change_prepares_one_plan_and_the_engine_none(monkeypatch):
    observation = open_station(load_setup(write_station("s.toml")), print)
    made, make_plan = [], receiver.observation.controller.make_plan
    monkeypatch.setattr(
        receiver.observation.controller,
        "make_plan",
        lambda *arguments: made.append(make_plan(*arguments)) or made[-1],
    )
    observation.controller.submit(SetBeam("main", {"steer_deg": 4})).result()
    observation.step()
    observation.close()
    assert [plan.kernel for plan in made] == [observation.plan.kernel]


def test_a_submitted_command_that_fails_is_reported():
    told = []
    observation = open_station(load_setup(write_station("s.toml")), told.append)
    outcome = observation.controller.submit(SetBeam("main", {"hpbw_deg": -1}))
    assert isinstance(outcome.exception(), InputError)
    observation.close()
    assert told == [str(outcome.exception())]


@pytest.mark.parametrize("error", [RunError("The designer stopped."), ZeroDivisionError()])
def test_a_calibration_that_cannot_be_applied_is_told_and_tried_again(monkeypatch, error):
    source = scene({}, noise_source={}, noise_dbfs=-60, errors={"phase_deg": 180})
    station = write_station("s.toml", array=ONE_FEED, source=source, calibration={"samples": 4096})
    told, errors, make_plan = [], [error], receiver.observation.controller.make_plan
    observation = open_station(load_setup(station), told.append)

    def fail_once(*arguments):
        if errors:
            raise errors.pop()
        return make_plan(*arguments)

    monkeypatch.setattr(receiver.observation.controller, "make_plan", fail_once)
    wait_until(lambda: observation.step() and observation.sync.outcome)
    assert Mark.OUT_OF_SYNC in observation.status.marks
    assert observation.status.notices == (told[-1],)
    assert (told[-1].code, " 2 s." in told[-1]) == ("calibration_not_applied", True)
    wait_until(lambda: observation.step() and not observation.status.marks)
    observation.close()


def test_a_failed_adaptation_flags_its_beam_and_reaches_a_scripts_log(monkeypatch, caplog):
    monkeypatch.setattr(receiver.beams.adaptation, "adaptive_weights", lambda *_: 1 / 0)
    station = write_station("s.toml", beam=[{"method": "adaptive"}])
    with caplog.at_level(logging.WARNING, "luneburg"), Receiver(station, duration_s=0.1) as rx:
        assert rx.run()["beams"][0]["power_dbfs"] is None
    assert "ZeroDivisionError" in caplog.text


@pytest.mark.slow
def test_a_beams_threads_and_files_end_with_it():
    beam = [{"frequency_hz": 1e6, "bandwidth_hz": 5e4}]
    station = write_station("s.toml", array=ONE_FEED, beam=beam, source=scene({}, paced=True))

    def in_use():
        return np.array([threading.active_count(), len(psutil.Process().open_files())])

    with Receiver(station) as rx:
        rx.deliver("out", integrate_s=0.01, bins=16)
        blocks = rx.blocks()
        for number in range(51):
            rx.set_beam("main", frequency_hz=1e6 + number)
            next(block for _, block in blocks if block.tuning.center_hz == 1e6 + number)
            if number == 0:
                first = in_use()
        wait_until(lambda: (in_use() <= first + 4).all())
    assert len(list(Path("out").glob("*.sigmf-data"))) == 51


def test_the_summary_follows_a_beam_to_its_new_band():
    with Receiver(write_station("s.toml", beam=[{"bandwidth_hz": 4e4}]), duration_s=0.2) as rx:
        blocks = rx.blocks()
        next(blocks)
        rx.set_beam("main", bandwidth_hz=1e4)
        (beam,) = rx.run()["beams"]
    (earlier,) = beam["earlier"]
    assert (earlier["sample_rate_hz"], beam["sample_rate_hz"]) == (50e3, 12.5e3)
    assert earlier["samples"] / 50e3 + beam["samples"] / 12.5e3 == pytest.approx(0.2, abs=1e-4)


def test_overlapping_receivers_leave_the_process_as_it_was():
    def settings():
        blas = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        return sys.getswitchinterval(), max(blas)

    with threadpool_limits(2, "blas"):
        before, receivers = settings(), [Receiver(write_station("s.toml")) for _ in range(2)]
        for rx in receivers:
            next(rx.blocks())
        receivers[0].close()
        assert settings()[0] < before[0]
        receivers[1].close()
        assert settings() == before


def test_a_radio_that_is_disconnected_at_the_end_counts_as_a_loss(monkeypatch):
    observation = open_station(load_setup("bench"), print)
    observation.step()
    monkeypatch.setattr(type(observation.source), "trouble", warning("unplugged", "It is gone."))
    observation.close()
    observation.close()
    assert (observation.status.lost_samples > 0, observation.status.uncounted_losses) == (True, 1)


def test_the_pace_forgets_a_slow_start():
    clock = [0.0]
    counters = Counters(print, lambda: clock[0])
    counters.begin()
    clock[0] += 4
    for number in range(60):
        clock[0] += 0.1
        counters.count(Block(100 * number, np.zeros((1, 100)), Tuning(0, 1000)), 0.033)
    status = counters.status(())
    assert (status.realtime_factor, status.pace, status.load) == pytest.approx((0.6, 1, 0.33))


def test_each_trouble_is_told_once_and_two_radios_are_told_apart():
    few, many = (warning("rows_lost", f"{count} rows lost") for count in (3, 40))
    one, other = (warning("stalled", f"{name} stalls", name) for name in ("1000", "1001"))
    counters = Counters((told := []).append)
    for present in [(few,), (many, one), (one, other), (), (one,)]:
        counters.tell_new(present)
    assert told == [few, one, other, one]


def test_a_change_holds_from_its_stated_sample_in_the_run_and_its_replay():
    def received(rx):
        return np.concatenate([block.samples[0] for name, block in rx.blocks() if name == "main"])

    with Receiver(write_station("s.toml"), duration_s=0.1) as rx:
        rx.deliver("out", record=True)
        rx.set_beam("main", steer_deg=0, at_sample=7002)
        rx.set_beam("main", steer_deg=-8, at_sample=7001)
        rx.set_beam("brief", at_sample=9000)
        rx.remove_beam("brief", at_sample=9123)
        with pytest.raises(InputError):
            rx.set_beam("main", steer_deg=100, at_sample=8000)
        live = received(rx)
        assert [beam["samples"] for beam in rx.summary()["beams"]] == [20_000, 123]
        with pytest.raises(InputError) as refusal:
            rx.set_beam("main", steer_deg=1, at_sample=19_999)
    assert refusal.value.code == "sample_passed"
    assert (np.flatnonzero(np.abs(live[100:-100]) < 0.9) + 100).tolist() == [7001]
    with Receiver.replay("out") as rx:
        np.testing.assert_allclose(received(rx), live, atol=1e-6)


def test_a_stated_change_that_has_become_impossible_is_told_and_the_run_goes_on():
    told, setup = [], load_setup(write_station("s.toml"))
    observation = open_station(setup, told.append, duration_s=0.05)
    line = {"frequency_hz": 1e6, "bandwidth_hz": 1e4}
    observation.controller.execute(SetBeam("line", line, at_sample=5000))
    observation.controller.execute(Tune(2e6))
    observation.run()
    assert [notice.code for notice in told] == ["change_not_made"]
    assert (observation.status.samples, len(observation.plan.beams)) == (10_000, 1)


@pytest.mark.parametrize("command", [Tune(2e6), SetGain(3), Calibrate(), MoveEmitter(0, 5)])
def test_a_capture_refuses_what_it_does_not_offer(command):
    np.ones((100, 33), np.complex64).tofile("x.cf32")
    hints = {"channels": 33, "sample_rate_hz": 2e5, "center_hz": 1e6}
    station = write_station("s.toml", tuning=None, source=None)
    with Receiver.replay("x.cf32", station=station, **hints) as rx, refused("not_offered"):
        rx._execute(command)
