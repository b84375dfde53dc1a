import re
import threading
from dataclasses import replace

import numpy as np
import pytest

from calibration.channel import Channel
from calibration.file import Calibration
from hardware.source import Mark, Tuning
from receiver.beams.designer import designer
from receiver.beams.warnings import beam_warnings
from receiver.beams.weights import beam_weights
from receiver.observation.commands import SetBeam
from receiver.observation.observation import open_station
from receiver.station.setup import load_setup
from tests.dsp.scenes import HYDROGEN_HZ, steering_vector
from tests.receiver.lens_stations import DESIGNED, hydrogen
from tests.stations import Collector, scene, write_station
from tests.waiting import wait_until


@pytest.fixture
def warnings_of(tmp_path):
    def warnings_of(beam):
        setup = load_setup(hydrogen(beam, path=tmp_path / "s.toml"))
        return beam_warnings(setup, setup.tuning)

    return warnings_of


def test_cosine_on_real_lenses_warns_in_the_same_words_however_it_is_steered(warnings_of):
    (warning,) = warnings_of({"method": "cosine"})
    assert "+2.2 dB" in warning
    assert warnings_of({"method": "cosine", "steer_deg": 7}) == [warning]


def test_ideal_lenses_warn_only_of_a_beam_narrower_than_their_feeds():
    setup = load_setup("published")
    assert beam_warnings(setup, setup.tuning) == []
    narrow = setup.with_tables(beam=[DESIGNED | {"hpbw_deg": 0.5}])
    assert beam_warnings(narrow, setup.tuning)[0].code == "design_width"


@pytest.mark.parametrize(
    ("beam", "code", "value"),
    [
        (DESIGNED | {"hpbw_deg": 30}, "design_snr_loss", "9 dB"),
        (DESIGNED | {"hpbw_deg": 4.5, "max_snr_loss_db": 12.7}, "design_sidelobes", " -1"),
        ({"method": "adaptive", "steer_deg": 60}, "steered_off_feeds", "10 dB"),
        ({"method": "adaptive", "nulls_deg": [30]}, "nulls_unused", "nulls_deg"),
    ],
)
def test_other_warnings(warnings_of, beam, code, value):
    (warning,) = warnings_of(beam)
    assert (warning.code, warning.key, value in warning) == (code, "main", True)


@pytest.mark.parametrize("command", [("run", "--duration", 0.01), ("check",)])
def test_the_commands_give_the_warning(luneburg, command):
    outcome = luneburg(command[0], hydrogen({"method": "cosine"}), *command[1:])
    assert "+2.2 dB" in outcome.err + outcome.out


def test_a_radios_read_back_reuses_the_design():
    setup = load_setup("bench")
    asked = beam_weights(setup, setup.station.beam[0], setup.tuning)
    assert beam_weights(setup, setup.station.beam[0], Tuning(5.8e9 - 3.7, 2e6 + 0.01)) is asked


def test_the_stream_goes_on_while_a_beam_is_designed(tmp_path, monkeypatch):
    source = scene({"azimuth_deg": 21, "level_dbfs": 0, "frequency_hz": HYDROGEN_HZ + 1e5})
    station = hydrogen(DESIGNED | {"max_snr_loss_db": 6}, path=tmp_path / "s.toml", source=source)
    observation, beams = open_station(load_setup(station), print), Collector()
    observation.products.attach(beams)
    designing, streamed, design = threading.Event(), threading.Event(), designer.design
    designers = []

    def held_design(*arguments):
        designers.append(threading.current_thread())
        designing.set()
        assert streamed.wait(30)
        return design(*arguments)

    monkeypatch.setattr(designer, "design", held_design)
    steering = observation.controller.submit(SetBeam("main", {"steer_deg": 21}))
    assert designing.wait(30)
    assert all(observation.step() for _ in range(3))
    assert abs(beams.samples("main")[-1]) < 10 ** (-53 / 20)
    streamed.set()
    steering.result()
    assert all(observation.step() for _ in range(2))
    assert abs(beams.samples("main")[-1]) == pytest.approx(1, abs=1e-3)
    observation.close()
    assert [thread.name for thread in designers] == ["controller_0"]


def test_a_draft_follows_at_once_flagged_and_gives_way_to_the_design_or_goes_back(monkeypatch):
    setup = load_setup("bench").with_tables(source=scene({"azimuth_deg": 8.25, "level_dbfs": 0}))
    observation, beams = open_station(setup, print), Collector()
    observation.products.attach(beams)
    release, design = threading.Event(), designer.design
    monkeypatch.setattr(designer, "design", lambda *request: release.wait() and design(*request))
    for steer_deg in (4.25, 8.25):
        observation.controller.execute(SetBeam("main", {"steer_deg": steer_deg}, draft=True))
    observation.step()
    assert abs(beams.samples("main")[-1]) == pytest.approx(1, abs=1e-3)
    assert set(beams.marks("main")) == {Mark.SETTLING}
    release.set()
    wait_until(lambda: observation.step() and not beams.blocks["main"][-1].marks)
    good = observation.setup.station.beam[0]
    assert observation.plan.weights[0] is beam_weights(setup, good, setup.tuning)

    keys = {"hpbw_deg": 1, "max_snr_loss_db": 0.1}
    observation.controller.execute(SetBeam("main", keys, draft=True))
    wait_until(lambda: observation.controller.refusal)
    assert observation.controller.refusal[0].code == "beam_set_back"
    assert (observation.setup.station.beam, observation.controller.plan.flags) == (
        (good,),
        (Mark.NONE,),
    )
    observation.close()


def test_a_lobe_that_is_no_sidelobe_is_warned_of_too():
    setup = load_setup("bench").with_tables(beam=[{"method": "cosine", "hpbw_deg": 14}])
    (warning,) = beam_warnings(setup, setup.tuning)
    assert re.search(
        r"dB outside -28° to \+28° in the plane and a lobe of \+1\.\d dB at -12\.\d°", warning
    )


def test_the_depth_that_is_told_of_a_null_is_what_erring_channels_reach(tmp_path):
    exact = load_setup(hydrogen(DESIGNED | {"nulls_deg": [-30, 14]}, path=tmp_path / "s.toml"))
    assert beam_warnings(exact, exact.tuning) == []
    channel = Channel("measured", relative_error=0.049)
    setup = replace(exact, calibration=Calibration((channel,) * 45, 0, 0))
    (told,) = (each for each in beam_warnings(setup, setup.tuning) if each.code == "null_limited")
    depth_db = -int(re.search(r"−(\d+) dB at 14°", told)[1])
    draws = np.random.default_rng(0).standard_normal((2, 2000, 45))
    errors = 10 ** (0.3 * draws[0] / 20) * np.exp(1j * np.radians(2 * draws[1]))
    weight = beam_weights(setup, setup.station.beam[0], setup.tuning).at(HYDROGEN_HZ)
    leaked_db = 10 * np.log10(np.mean(np.abs(errors @ (weight * steering_vector(14))) ** 2))
    assert depth_db - 5.5 < leaked_db <= depth_db < -30


@pytest.mark.parametrize(
    ("rate_hz", "error_deg", "code"),
    [(2e4, 0, None), (2e7, 0, "band_too_wide_to_null"), (2e4, 2, "interferer_ambiguous")],
)
def test_an_adaptive_beam_nulls_an_interferer_or_says_why_not(luneburg, rate_hz, error_deg, code):
    station = write_station(
        "s.toml",
        array={"spacing_m": [30.0, 50.0], "feeds": 1},
        lens={"model": "aperture", "diameter_m": 0.5},
        tuning={"center_hz": 1.42e9, "sample_rate_hz": rate_hz},
        beam=[{"method": "adaptive", "pointing_error_deg": error_deg}],
        source=scene({"kind": "noise", "azimuth_deg": -12, "level_dbfs": -20}, noise_dbfs=-60),
    )
    outcome = luneburg("run", station, "--duration", 20_000 / rate_hz, "--json")
    assert [notice.code for notice in outcome.notices if notice.key == "main"] == [code] * bool(
        code
    )
    assert (outcome.json["beams"][0]["power_dbfs"] > -58) == bool(code)
