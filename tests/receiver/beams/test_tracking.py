"""The simulator moves its sources by a route of its own, so it can disagree with the tracker."""

import csv
import re
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import receiver.beams.plan
import receiver.beams.steering
import receiver.beams.tracking
from calibration.channel import Channel
from calibration.file import Calibration
from dsp.errors import InputError
from hardware.source import Block, Mark
from hardware.times import parse_utc
from receiver import Receiver
from receiver.beams.plan import make_plan
from receiver.beams.pointing import first_sample_ns
from receiver.beams.steering import BackgroundSteering
from receiver.beams.tracking import check_passes
from receiver.beams.weights import draft_weights
from receiver.observation.commands import SetBeam
from receiver.observation.observation import open_station
from receiver.products.options import ProductOptions
from receiver.replay.player import Replay, open_replay
from receiver.station.setup import load_setup
from tests.signals import error_db
from tests.stations import Collector, read_beam, scene, write_station
from tests.waiting import wait_until

# The feeds lie in the plane of the celestial equator, and SOURCE is at broadside at 20:30.
SITE = {"latitude_deg": 43.8, "longitude_deg": 25.9, "heading_deg": 180, "elevation_deg": 46.2}
SOURCE = {"ra_deg": 88.3, "dec_deg": 0}
FRINGES = {"method": "designed", "main_lobe": "fringes", "hpbw_deg": 14}


def station(beam, start="19:50", source=SOURCE, rate_hz=50, **tables):
    return write_station(
        "s.toml",
        array={"spacing_m": [0.32, 0.48], "feeds": 5, "span_deg": [-20, 20]},
        lens={"model": "aperture", "diameter_m": 0.3},
        tuning={"center_hz": 5.8e9, "sample_rate_hz": rate_hz},
        beam=[beam],
        source=scene(source | {"level_dbfs": 0}, start_utc=f"2026-01-15T{start}:00Z"),
        **{"site": SITE} | tables,
    )


def test_a_fringed_beam_keeps_gain_and_phase_across_20_degrees_and_so_does_its_replay(luneburg):
    observation = open_station(load_setup(station(FRINGES | SOURCE)), print, duration_s=4900)
    observation.deliver(ProductOptions(Path("live"), record=True))
    observation.products.attach(beams := Collector())
    azimuths_deg, read = [], observation.source.read
    # Four steps of every third of a degree. benchmarks/tracking.py takes every sample.
    observation.source.read = lambda: (block := read()).cut(block.start, block.start + 200)
    while observation.step():
        azimuths_deg += observation.plan.steer_deg
    observation.close()
    assert np.ptp(azimuths_deg) > 20
    y = beams.samples("main")[[not flags for flags in beams.marks("main")]]
    assert len(y) > 0.8 * observation.status.samples
    assert np.abs(20 * np.log10(np.abs(y))).max() < 0.1
    assert np.ptp(np.angle(y / y[0], deg=True)) < 1

    assert luneburg("replay", "live", "--out", "again").code == 0
    assert error_db(read_beam("again/main")[0], read_beam("live/main")[0]) < -120


def test_a_beam_that_stands_still_loses_that_source(luneburg):
    summary = luneburg("run", station(FRINGES, "20:10"), "--duration", 30, "--json").json
    assert summary["beams"][0]["power_dbfs"] < -3


@pytest.mark.parametrize("method", ["cosine", "cosine-wideband", "designed", "adaptive"])
def test_every_method_holds_the_phase_and_cuts_no_integration_short(luneburg, method):
    path = station({"method": method, "hpbw_deg": 14} | SOURCE, "20:00", rate_hz=200)
    if method == "adaptive":
        path.write_text(
            path.read_text().replace("paced = false", "paced = false\nnoise_dbfs = -20")
        )
    options = "--out", "out", "--integrate", 40, "--bins", 16
    assert luneburg("run", path, "--duration", 120, *options).code == 0
    y = read_beam("out/main")[0][4800:-200].reshape(19, -1).mean(axis=1)
    assert np.ptp(np.angle(y / y[0], deg=True)) < 1
    rows = list(csv.DictReader(Path("out/main.power.csv").read_text().splitlines()))
    assert [float(row["length_s"]) for row in rows] == [40] * 3


def test_samples_are_flagged_until_the_target_enters_and_the_time_is_told(luneburg):
    outcome = luneburg("run", station(SOURCE, "18:45"), "--duration", 1, "--json")
    assert outcome.json["beams"][0]["power_dbfs"] is None
    observation = open_station(load_setup(station(SOURCE, "18:45")), print, duration_s=120)
    observation.products.attach(beams := Collector())
    observation.step()
    (notice,) = observation.status.notices
    assert (notice.code, notice.key) == ("target_out_of_reach", "main")
    assert "2026-01-15T18:4" in notice
    observation.run()
    assert Mark.OFF_TARGET in beams.marks("main")[100]


def test_a_target_that_never_enters_is_refused_with_the_remedy(luneburg):
    outcome = luneburg("run", station(SOURCE | {"dec_deg": 40}))
    assert (outcome.code, outcome.codes) == (2, ["target_never_in_field"])


def test_a_capture_without_a_time_cannot_be_tracked_in(luneburg):
    np.ones((600, 15), np.complex64).tofile("x.cf32")
    command = "replay", "x.cf32", "--channels", 15, "--sample-rate", 50, "--center", 5.8e9
    outcome = luneburg(*command, "--station", station(SOURCE))
    assert (outcome.code, "--start-utc" in outcome.err) == (2, True)
    timed = luneburg(
        *command, "--station", "s.toml", "--start-utc", "2026-01-15T20:30:00Z", "--json"
    )
    assert timed.json["beams"][0]["power_dbfs"] is not None


def test_one_way_of_pointing_replaces_another(luneburg):
    with Receiver(station({"steer_deg": 5})) as rx:
        rx.set_beam("main", **SOURCE)
        rx.set_beam("main", dec_deg=1)
        rx.set_beam("main", target="sun")
        rx.set_beam("main", steer_deg=-3)
        assert rx._observation.setup.station.beam[0].tracked is None
        with pytest.raises(InputError, match="dec_deg: missing"):
            rx.set_beam("main", ra_deg=3)


def test_a_failed_design_is_told_and_tried_again(luneburg, monkeypatch):
    observation = open_station(load_setup(station(FRINGES, "20:30")), print, duration_s=600)
    observation.controller.execute(SetBeam("main", SOURCE))
    with monkeypatch.context() as patch:
        patch.setattr(receiver.beams.tracking, "beam_weights", lambda *_: 1 / 0)
        observation.step()
        assert "ZeroDivisionError" in observation.status.notices[0]
        assert observation.plan.flags == (Mark.OFF_TARGET,)
    observation.step()
    assert (observation.plan.flags, observation.status.notices) == ((Mark.NONE,), ())
    observation.close()


def test_a_replay_that_loops_within_a_step_is_steered_for_the_time_that_it_goes_to(luneburg):
    path = station(SOURCE, "20:00")
    assert luneburg("run", path, "--duration", 10.1, "--out", "night", "--record").code == 0
    observation = open_replay(Replay(Path("night")), print, loop=True)
    observation.products.attach(beams := Collector())
    while observation.status.samples < 3 * 505:
        observation.step()
    observation.close()
    y = beams.samples("main")[:1010].reshape(2, -1)[:, 20:-20]
    assert np.abs(np.angle(y[1] / y[0], deg=True)).max() < 1


def test_a_live_beam_has_no_gap_while_designs_for_later_steps_are_slow(luneburg, monkeypatch):
    setup, release, asked = load_setup(station(FRINGES | SOURCE, "20:30")), threading.Event(), []

    def design(setup, beam, tuning):
        """Only the first two of each calibration, which the present step needs, are quick."""
        asked.append(setup.calibration)
        if asked.count(setup.calibration) > 2:
            release.wait()
        return draft_weights(setup, beam, tuning)

    monkeypatch.setattr(receiver.beams.tracking, "beam_weights", design)
    monkeypatch.setattr(receiver.beams.steering, "_FIRST_TIMEOUT_S", None)
    steering = BackgroundSteering(live=True)
    block = Block(0, np.zeros((15, 1)), setup.tuning, time_ns=first_sample_ns(setup))

    def flags(plan):
        ((_, steered),) = steering.split(block, plan)
        return steered.flags[0]

    try:
        assert flags(make_plan(setup, setup.tuning)) == Mark.NONE
        more = setup.with_tables(beam=[FRINGES | SOURCE, {"name": "other"}])
        assert flags(make_plan(more, setup.tuning)) == Mark.NONE
        release.set()
        wait_until(lambda: len(asked) == 4)
        steering._designing.submit(release.clear).result()
        calibrated = replace(more, calibration=Calibration((Channel("measured"),) * 15, 0, 0))
        steering.prepare(plan := make_plan(calibrated, setup.tuning))
        assert flags(plan) == Mark.NONE
    finally:
        release.set()
        steering.close()


@pytest.mark.parametrize("method", ["cosine", "adaptive"])
def test_the_engines_thread_builds_no_kernel_in_a_run_or_its_replay(luneburg, monkeypatch, method):
    setup, builders = load_setup(station({"method": method} | SOURCE, "20:20", rate_hz=200)), []
    make_kernel = receiver.beams.plan.make_kernel

    def run(observation):
        observation.products.attach(beams := Collector())
        with monkeypatch.context() as patch:
            patch.setattr(
                receiver.beams.plan,
                "make_kernel",
                lambda *each: builders.append(threading.current_thread()) or make_kernel(*each),
            )
            observation.run()
        return beams.samples("main")

    live = open_station(setup, print, duration_s=60)
    live.deliver(ProductOptions(Path("live"), record=True, iq=False))
    live.controller.execute(SetBeam("main", {"hpbw_deg": 14}, at_sample=7001))
    assert error_db(run(live), run(open_replay(Replay(Path("live")), print))) < -120
    assert len(builders) > 12
    assert threading.current_thread() not in builders


def test_the_next_steps_plan_is_made_before_it_is_due(luneburg):
    setup = load_setup(station(SOURCE, "20:30", rate_hz=1000))
    steering, prepared = BackgroundSteering(live=True), make_plan(setup, setup.tuning)
    stream = Block(0, np.zeros((15, 20_000)), setup.tuning, time_ns=first_sample_ns(setup))
    whole = list(BackgroundSteering(live=False).split(stream, prepared))
    step = whole[1][0].start
    list(steering.split(stream.cut(0, step - 50), prepared))
    steering._planning.shutdown()  # whatever is ordered from now on fails
    *_, (part, plan) = steering.split(stream.cut(step - 50, step + 50), prepared)
    assert (part.start, plan.steer_deg) == (step, whole[1][1].steer_deg)


@pytest.mark.parametrize("most_trials", [64, 5])
def test_check_promises_just_the_times_in_which_the_run_makes_the_beam(
    luneburg, monkeypatch, most_trials
):
    def design(setup, beam, tuning):
        if not -4 < beam.steer_deg < 8:
            raise InputError("too far out.")
        return draft_weights(setup, beam, tuning)

    monkeypatch.setattr(receiver.beams.tracking, "beam_weights", design)
    monkeypatch.setattr(receiver.beams.tracking, "_MOST_TRIALS", most_trials)
    setup = load_setup(station({"method": "designed", "hpbw_deg": 14} | SOURCE, "19:50"))
    start_ns = first_sample_ns(setup)
    notice = check_passes(setup, setup.station.beam[0], start_ns)
    assert notice.code == "target_partly_followed"
    first_ns, last_ns = map(parse_utc, re.findall(r"\d{4}-\S+Z", notice)[:2])
    # Designs stand 1.75° apart, so those from −3.5° to 7° exist, and the sky turns 1° in 239 s.
    assert (last_ns - first_ns) / 1e9 == pytest.approx(10.5 * 239.3, abs=5)
    steering, plan = BackgroundSteering(live=False), make_plan(setup, setup.tuning)
    for edge_ns, inward in ((first_ns, 1), (last_ns, -1)):
        for seconds, flags in ((-12, Mark.OFF_TARGET), (12, Mark.NONE)):
            time_ns = edge_ns + inward * seconds * 10**9
            block = Block(0, np.zeros((15, 1)), setup.tuning, time_ns=time_ns)
            assert [steered.flags for _, steered in steering.split(block, plan)] == [(flags,)]
    steering.close()


def test_check_fails_a_beam_that_can_be_made_nowhere_on_its_targets_path(luneburg, monkeypatch):
    def refuse(*_):
        raise InputError("too narrow.")

    monkeypatch.setattr(receiver.beams.tracking, "beam_weights", refuse)
    outcome = luneburg("check", station(FRINGES | SOURCE, rate_hz=2e4))
    assert (outcome.code != 0, outcome.notice("target_never_followed").key) == (True, "main")


@pytest.mark.parametrize("beam", [FRINGES | {"hpbw_deg": 18}, {"method": "adaptive"}])
def test_feeds_in_two_dimensions_follow_a_source_out_of_the_plane(luneburg, beam):
    """The source passes 8° above the plane, where one row would lose over 3 dB and flag it."""
    source, path = SOURCE | {"dec_deg": 8}, Path("s.toml")
    station(beam | source, "20:20", source, rate_hz=200)
    row = "feeds = 5\nspan_deg = [-20, 20]"
    hexagon = (
        "feed_angles_deg = [-5, 5, -10, 0, 10, -5, 5]\nfeed_tilts_deg = [-9, -9, 0, 0, 0, 9, 9]"
    )
    assert row in path.read_text()
    path.write_text(path.read_text().replace(row, hexagon))
    observation = open_station(load_setup(path), print, duration_s=60)
    observation.products.attach(beams := Collector())
    while observation.step():
        pass
    observation.close()
    y = beams.samples("main")[[not flags for flags in beams.marks("main")]]
    assert len(y) > 0.6 * observation.status.samples
    assert np.abs(20 * np.log10(np.abs(y))).max() < 0.1
    assert np.ptp(np.angle(y / y[0], deg=True)) < 1
