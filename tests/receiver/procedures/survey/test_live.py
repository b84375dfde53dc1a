"""Live surveys of the simulator, through the command line."""

import io
import os
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dsp.manifold.response import manifold
from hardware import rotator
from hardware.simulator.errors import true_lens
from hardware.simulator.source import Simulator
from hardware.source import Mark
from receiver.cli import procedures as cli
from receiver.procedures.survey import live
from receiver.procedures.survey.live import LiveSurvey
from receiver.station.setup import load_setup
from tests import surveys
from tests.standins.rotctld import Turntable, hamlib_dummy
from tests.surveys import FREQUENCY_HZ, GEOMETRY, station

SURVEY = ("survey", "station.toml", "--out", "survey.json", "--samples", 1024, "--settle", 0)
SHORT = (*SURVEY, "--from", -20, "--to", 20, "--step", 4)
SWITCHED = {"noise_source": {}}
CALIBRATION = {"samples": 8192}

pytestmark = pytest.mark.usefixtures("no_design")


def radios(seed):
    """The errors of one start of the radios."""
    random = np.random.default_rng(seed)
    limits = {"phase_deg": 180, "delay_samples": 2}
    return {"errors": {key: random.uniform(-x, x, 9).tolist() for key, x in limits.items()}}


def error_db(reach_deg, frequency_hz=FREQUENCY_HZ):
    """Of the saved survey against the simulator's true array."""
    setup = load_setup(station("used.toml", lens=surveys.measured()))
    azimuth_deg = np.linspace(-reach_deg, reach_deg, 201)
    lenses = setup.lens, true_lens(setup.station.scene, GEOMETRY, setup.lens)
    return surveys.error_db(*(manifold(GEOMETRY, x, azimuth_deg, frequency_hz) for x in lenses))


@pytest.mark.waits
def test_with_hamlibs_dummy_and_a_stream_in_real_time(luneburg, monkeypatch):
    monkeypatch.setattr(cli, "_LOG_INTERVAL_S", 0)
    station(source={"paced": True})
    with hamlib_dummy() as (host, port):
        angles = ("--from", -17.5, "--to", 17.5, "--step", 5)
        outcome = luneburg(*SURVEY, *angles, "--rotator", f"{host}:{port}")
    assert outcome.code == 0, outcome.err
    assert "8 of 8 done, 17.5°" in outcome.err
    assert error_db(17) < -28


@pytest.mark.parametrize("fault", ["stall", "disconnect"])
def test_it_resumes_after_the_turntable_fails_and_the_radios_restart(luneburg, monkeypatch, fault):
    monkeypatch.setattr(rotator, "STALL_S", 0.05)
    station(source=SWITCHED | radios(1), calibration=CALIBRATION)
    with Turntable(fault, moves=7) as turntable:
        failed = luneburg(*SHORT, "--rotator", turntable.option, "--zero", 100, "--reverse")
        assert (failed.code, turntable.commands[-1]) == (1, ["S"])
    assert fault in failed.err
    assert "6 points are in survey.json.partial" in failed.err
    assert not Path("survey.json").exists()
    with Path("survey.json.partial").open("a") as journal:
        journal.write('{"role": "poi')

    station(source=SWITCHED | radios(2), calibration=CALIBRATION)
    with Turntable() as turntable:
        resumed = luneburg(*SHORT, "--rotator", turntable.option, "--zero", 100, "--reverse")
        assert turntable.targets_deg == [100, 96, 92, 88, 84, 80, 100]
        assert (resumed.code, turntable.commands[-1]) == (0, ["S"])
    assert error_db(20) < -33
    assert not Path("survey.json.partial").exists()


class Slipping(Simulator):
    """Its channels take new phases at the fifth step, as radios do after an overflow."""

    has_noise_switch = True

    moves, by_hand = 0, False

    def move(self, number, azimuth_deg):
        self.moves += 1
        super().move(number, azimuth_deg)

    def read(self):
        block = super().read()
        if self.by_hand:
            block = replace(block, marks=Mark.NONE)
        if self.moves < 5:
            return block
        turned = block.samples * np.exp(2j * np.arange(9), dtype=np.complex64)[:, None]
        return replace(block, samples=turned, epoch=1)


@pytest.mark.parametrize("by_hand", [False, True])
def test_it_goes_on_through_a_recalibration(luneburg, monkeypatch, by_hand):
    setup = load_setup(station(source=SWITCHED | radios(1), calibration=CALIBRATION))
    source = Slipping(setup.station.scene, GEOMETRY, setup.lens, setup.tuning)
    monkeypatch.setattr(live, "open_source", lambda setup: source)

    def obey(_, question):
        if "Connect" in (prompt := question.text):
            source.has_noise_switch = True
            source.switch_noise("noise source" in prompt)
            source.has_noise_switch = False
        return ""

    if by_hand:
        assert luneburg("calibrate", "station.toml", "--out", "radios.json").code == 0
        source.has_noise_switch, source.by_hand = False, True
    monkeypatch.setattr(cli._Conversation, "answer", obey)
    outcome = luneburg(*SHORT, *["--calibration", "radios.json"] * by_hand)
    assert outcome.code == 0, outcome.err
    assert outcome.err.count("Calibrated 9") == 2 - by_hand
    assert error_db(20) < -33


def test_a_signal_stops_the_turntable_and_keeps_the_points(luneburg, monkeypatch):
    station()
    monkeypatch.setattr(
        cli._Conversation, "progress", lambda *_: os.kill(os.getpid(), signal.SIGTERM)
    )
    with Turntable() as turntable:
        outcome = luneburg(*SHORT, "--rotator", turntable.option)
        assert (outcome.code, turntable.commands[-1]) == (1, ["S"])
    assert "1 points are in" in outcome.notice("cancelled")


def test_a_range_past_the_turntables_limits_is_refused_before_it_moves(luneburg):
    station()
    with Turntable(limits_deg=(0, 360)) as turntable:
        outcome = luneburg(*SHORT, "--rotator", turntable.option)
        assert (outcome.code, turntable.targets_deg) == (2, [])
    assert (outcome.codes[-1], "--zero" in outcome.err) == ("beyond_rotator", True)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"source": radios(2)}, "reference_changed"),
        ({"source": radios(1), "emitter": {"level_dbfs": -23}}, "transmitter_fades"),
    ],
)
def test_by_hand_it_does_not_resume_onto_another_response(luneburg, monkeypatch, changes, cause):
    station(source=radios(1))
    monkeypatch.setattr("sys.stdin", io.StringIO("\n\n\nq\n"))
    stopped = luneburg(*SHORT)
    assert "Step 3 of 11: turn to -12°" in stopped.err
    assert (stopped.code, "2 points" in stopped.notice("cancelled")) == (1, True)
    station(**changes)
    monkeypatch.setattr("sys.stdin", io.StringIO("\n" * 20))
    resumed = luneburg(*SHORT)
    assert (resumed.code, resumed.codes[-1], "--restart" in resumed.err) == (2, cause, True)
    assert ("-3.0 dB" in resumed.err) == (cause == "transmitter_fades")


def test_a_forgotten_distance_is_mended_without_measuring_again(luneburg, monkeypatch):
    station(emitter={"distance_m": 3})
    wide = (*SURVEY, "--from", -32, "--to", 32, "--step", 4, "--no-wait")
    assert luneburg(*wide).codes[-1] == "distance_differs"
    monkeypatch.delattr(LiveSurvey, "_open_radios")
    assert luneburg(*wide, "--distance", 3).code == 0
    assert error_db(20) < -30


def test_clipping_stops_it_at_once(luneburg):
    station(emitter={"level_dbfs": 6}, source={"adc_bits": 12})
    outcome = luneburg(*SHORT, "--no-wait")
    assert (outcome.code, "At 0°" in outcome.notice("points_clipped")) == (2, True)


def test_a_second_frequency_is_added_and_use_far_from_both_is_told(luneburg):
    def tuned(center_hz, **tables):
        return station(tuning={"center_hz": center_hz, "sample_rate_hz": 200e3}, **tables)

    def warned(center_hz):
        used = tuned(center_hz, lens=surveys.measured(), beam=[{"method": "cosine"}])
        return "the nearest survey" in luneburg("run", used, "--duration", 0.01).err

    station()
    assert luneburg(*SHORT, "--no-wait").code == 0
    assert [warned(5.805e9), warned(5.85e9)] == [False, True]
    tuned(5.85e9, lens=surveys.measured())
    assert luneburg(*SHORT, "--no-wait", "--overwrite").codes[-1] == "output_is_input"
    assert luneburg(*SHORT, "--no-wait", "--add").code == 0
    assert [warned(5.8e9), warned(5.85e9), warned(5.9e9)] == [False, False, True]
    assert max(error_db(20, hz) for hz in (5.8e9, 5.825e9, 5.85e9)) < -32
