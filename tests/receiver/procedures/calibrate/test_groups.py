"""Group by group, with a user who moves the splitter; and the published array's pattern."""

import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from calibration.channel import FixedPath
from calibration.file import load_calibration
from dsp.errors import InputError
from hardware.simulator.scene import ChannelErrors, NoiseSource
from hardware.simulator.source import Simulator
from receiver.cli import terminal
from receiver.procedures.calibrate import job
from receiver.procedures.calibrate.guided import on_channels, plan_groups
from tests.calibration.published import highest_sidelobe_db, write_published
from tests.receiver.procedures.calibrate.bench import (
    ERRORS,
    TOLERANCE,
    assert_right,
    station,
)

COMMAND = ("calibrate", "s.toml", "--ways", 4, "--out", "c.json")


class User:
    """Plugs the splitter in where the command says, and stands in for the station's source."""

    has_noise_switch, trouble = False, None

    def __init__(self, monkeypatch):
        self.answers, self.told, self.steps = [], [], []
        self.loose, self.epoch, self.prompts = set(), 0, 0
        self.before_prompt = {}
        monkeypatch.setattr(job, "open_source", self._open)
        monkeypatch.setattr(terminal, "log", self._hear)
        monkeypatch.setattr("builtins.input", self._answer)

    def _open(self, setup):
        self.setup, self.scene = setup, setup.station.scene
        self._plug(())
        return self

    def _plug(self, channels):
        split = NoiseSource(channels=tuple(channels), switched=False)
        scene = self.scene.model_copy(update={"noise_source": split})
        self._simulator = Simulator(scene, self.setup.geometry, self.setup.lens, self.setup.tuning)
        self.info = self._simulator.info

    def _hear(self, text):
        print(text, file=sys.stderr)
        self.told.append(text)
        if "Connect the splitter" in text:
            self.steps.append([])
        elif port := re.match(r"  port \d+ to channel (\d+)", text):
            self.steps[-1].append(int(port[1]))

    def _answer(self):
        self.before_prompt.get(self.prompts, lambda: None)()
        self.prompts += 1
        assert self.prompts < 12, self.told[-3:]
        self._plug(set(self.steps[-1]) - self.loose)
        return self.answers.pop(0) if self.answers else ""

    def move_radios(self):
        moved = ChannelErrors(delay_samples=10, phase_deg=90)
        self.scene, self.epoch = self.scene.model_copy(update={"errors": moved}), self.epoch + 1

    def read(self):
        return replace(self._simulator.read(), epoch=self.epoch)

    def start(self):
        pass

    close = start


@pytest.fixture
def user(monkeypatch):
    return User(monkeypatch)


def test_the_steps_cover_the_array(luneburg, user):
    truth = station()
    assert luneburg(*COMMAND, "--plot", "p.svg").code == 0
    assert user.steps == [[0, 1, 4, 7], [0, 2, 5, 8], [0, 3, 6]]
    assert_right("c.json", truth)
    assert not Path("c.json.partial").exists()


def test_it_resumes_once_the_last_step_is_seen_to_hold(luneburg, user):
    truth = station()
    user.answers = ["", "", "q"]
    stopped = luneburg(*COMMAND)
    assert (stopped.code, stopped.codes[-1], Path("c.json").exists()) == (1, "cancelled", False)
    assert "c.json.partial" in stopped.err
    other = luneburg("calibrate", "s.toml", "--ways", 5, "--out", "c.json")
    assert (other.code, other.codes[-1], "--restart" in other.err) == (2, "cannot_resume", True)
    assert luneburg(*COMMAND).code == 0
    assert user.steps[3:] == [[0, 2, 5, 8], [0, 3, 6]]
    assert_right("c.json", truth)


def test_it_does_not_resume_on_radios_that_have_moved(luneburg, user):
    station()
    user.answers = ["", "q"]
    luneburg(*COMMAND)
    truth = station(errors=ERRORS | {"phase_deg": 90})
    refused = luneburg(*COMMAND)
    assert (refused.code, refused.codes[-1]) == (1, "steps_moved")
    assert luneburg(*COMMAND, "--restart").code == 0
    assert_right("c.json", truth)


def test_radios_that_lose_sync_between_steps_are_noticed(luneburg, user):
    station()
    user.before_prompt[1] = user.move_radios
    done = luneburg(*COMMAND)
    assert (done.code, done.codes[-1], Path("c.json").exists()) == (1, "steps_moved", False)


def test_a_loose_cable_is_tried_again_or_left_out(luneburg, user):
    truth = station()
    user.loose = {4, 8}
    user.before_prompt[1] = lambda: user.loose.remove(4)
    user.answers = ["", "", "", "d"]
    assert luneburg(*COMMAND).code == 0
    assert sum(text.startswith("channel 4: no signal in common") for text in user.told) == 1
    assert_right("c.json", truth, range(8))


def test_the_splitter_s_ports_are_followed_from_step_to_step(luneburg):
    station()
    Path("ports.csv").write_text("port,phase_deg\n2,5\n")
    assert luneburg(*COMMAND, "--no-wait", "--noise-path", "ports.csv").code == 0
    assert {path.channel for path in load_calibration(Path("c.json")).fixed_paths} == {4, 5, 6}


def test_joined_uncertainties_cover_the_truth(luneburg):
    array = {"spacing_m": [150.0, 300.0], "feeds": 20, "span_deg": [-60, 60]}
    truth = station(tables={"array": array, "calibration": {"samples": 2048}})
    rows = luneburg(*COMMAND, "--no-wait", "--json").json["channels"][1:]
    assert_right("c.json", truth, tolerance=2.5 * TOLERANCE)
    error_deg = (
        np.array([r["phase_deg"] for r in rows]) - truth[1:, 1] + truth[0, 1] + 180
    ) % 360 - 180
    assert np.std(error_deg / [r["phase_sigma_deg"] for r in rows]) == pytest.approx(1, abs=0.3)


@pytest.fixture
def published(luneburg):
    write_published(Path("s.toml"))


def test_published_loses_its_pattern_and_regains_it(luneburg, published):
    assert highest_sidelobe_db("s.toml", None) > -10
    result = luneburg("calibrate", "s.toml", "--out", "c.json", "--json").json
    sidelobe_db = highest_sidelobe_db("s.toml", Path("c.json"))
    assert sidelobe_db < -60
    # The highest of 72 random errors lies about 7 dB above their RMS.
    assert sidelobe_db == pytest.approx(result["beam_floor_db"]["main"] + 6, abs=4)


def test_published_regains_its_pattern_group_by_group(luneburg, published):
    """A large splitter and few samples keep this short. The benchmark takes a small one."""
    steps = ("--ways", 70, "--samples", 16_384, "--no-wait")
    done = luneburg("calibrate", "s.toml", *steps, "--out", "c.json")
    assert done.codes.count("step_measured") == 4
    assert highest_sidelobe_db("s.toml", Path("c.json")) < -55


@pytest.mark.parametrize("ways", [2, 3, 4, 5, 8, 16, 24])
def test_a_plan_covers_every_channel_and_keeps_a_feed_together(ways):
    channels = [k for k in range(21) if k != 5]
    groups = plan_groups(7, channels, ways, reference=10)
    assert {k for group in groups for k in group} == set(channels)
    assert all(group[0] == 10 and 2 <= len(group) <= ways for group in groups)
    ports = {(k, port) for group in groups for port, k in enumerate(group)}
    assert len(ports) == len(channels)
    if ways > 3:
        for feed in range(7):
            assert any(set(channels) & {feed, feed + 7, feed + 14} <= set(g) for g in groups)


def test_a_port_s_path_goes_to_every_channel_that_was_on_it():
    port = FixedPath(1, "noise", 0, 5, 0, 0)
    assert [path.channel for path in on_channels([port], [[0, 3, 4], [0, 6]], 3)] == [3, 6]
    with pytest.raises(InputError, match="from 0 to 2"):
        on_channels([FixedPath(3, "noise", 0, 5, 0, 0)], [[0, 3, 4]], 3)
