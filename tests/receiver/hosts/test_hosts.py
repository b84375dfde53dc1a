"""Radios on two real Dask workers and on this computer. The radios are stand-ins."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from threading import Thread

import numpy as np
import psutil
import pytest
import zmq

from dsp.errors import InputError, RunError
from dsp.manifold.response import manifold
from dsp.sky.coordinates import sky_position
from hardware.captures import open_capture
from hardware.site import Site
from hardware.source import Mark
from receiver.hosts import cluster as dask_side
from receiver.hosts import links, source, wire
from receiver.observation import commands
from receiver.observation.observation import open_station
from receiver.products.options import ProductOptions
from receiver.replay.player import Replay, open_replay
from receiver.station.setup import load_setup
from tests import waiting
from tests.standins import fixtures, soapy
from tests.standins.workers import DaskCluster
from tests.stations import Collector, write_station

soapy_args = fixtures.soapy_args
# The receiver runs in this process, and must not have to fight the polling for the GIL.
wait_until = partial(waiting.wait_until, pause=partial(time.sleep, 0.05))

RATE_HZ, PERIOD = 100e3, 1 << 15
WORKERS = "west", None, "east"
ARRAY = {"spacing_m": [150.0, 300.0], "feeds": 3, "span_deg": [-10, 10]}
TUNING = {"center_hz": 1e6, "sample_rate_hz": RATE_HZ}
SITE = {"latitude_deg": 10, "longitude_deg": 20, "heading_deg": 180, "elevation_deg": 80}
BEAM = {"name": "main", "method": "cosine", "hpbw_deg": 10}
PPS = {"clock_source": "external", "time_source": "external"}
# Each radio serves one feed of every lens, so no worker has a whole lens or a run of channels.
ROWS = [[feed, 3 + feed, 6 + feed] for feed in range(3)]


@pytest.fixture(scope="module")
def running_cluster(tmp_path_factory):
    soapy.install()
    cluster = DaskCluster(tmp_path_factory.mktemp("dask"))
    try:
        for name in ("west", "east"):
            cluster.start(name)
        cluster.await_workers("west", "east")
        yield cluster
    finally:
        cluster.close()


@pytest.fixture
def cluster(soapy_args, request):
    return request.getfixturevalue("running_cluster")


def noise(seed, rows=1):
    pairs = np.random.default_rng(seed).standard_normal((rows, PERIOD, 2))
    return 0.05 * (pairs[..., 0] + 1j * pairs[..., 1])


@pytest.fixture
def station(soapy_args, tmp_path):
    """Writes a station whose channel k repeats row k of `sky`, by the real time."""

    def write(sky, keys=None, each=({}, {}, {}), switched=None, **tables):
        sources = []
        for number, (worker, rows) in enumerate(zip(WORKERS, ROWS, strict=True)):
            options = {"channels": 3, "first": 3 * number, "mtu": 2048} | each[number]
            options["table"] = soapy.write_table(tmp_path / f"{number}.iq", sky[rows])
            if switched is not None:
                options["soak"] = 1  # one noise source for all, and new phases at every start
                options["noise_table"] = soapy.write_table(
                    tmp_path / f"{number}n.iq", switched[rows]
                )
            source = {"kind": "soapy", "args": soapy_args(f"r{number}", **options)}
            source |= {"channels": [0, 1, 2], "lens": ["A1", "A2", "A3"], "feeds": [number] * 3}
            source |= {"timeout_s": 15} | (keys or {}) | ({"worker": worker} if worker else {})
            sources.append(source)
        if switched is not None:
            sources[0]["noise_switch"] = {"setting": "noise", "settle_s": 0}
        tables = {"array": ARRAY, "tuning": TUNING, "beam": [BEAM], "source": sources} | tables
        return write_station(tmp_path / "station.toml", **tables)

    return write


@contextmanager
def observing(path, cluster, **products):
    told = []
    observation = open_station(load_setup(path, scheduler=cluster.address), told.append)
    observation.told, observation.beams = told, Collector()
    try:
        observation.deliver(ProductOptions(**products))
        observation.products.attach(observation.beams)
    except BaseException:
        observation.close()
        raise
    thread = Thread(target=observation.run)
    thread.start()
    try:
        yield observation
    finally:
        observation.stop()
        thread.join()


def await_good(observation, samples=20_000, name="main"):
    """Wait for so many more unflagged samples of a beam, taken after now."""
    blocks, first = observation.beams.blocks[name], observation.controller.timeline.next_sample
    factor = RATE_HZ / wait_until(lambda: blocks, lambda: observation.told)[0].tuning.sample_rate_hz

    def good():
        return factor * sum(
            len(b) for b in list(blocks) if not b.marks and b.start * factor > first
        )

    wait_until(lambda: good() >= samples, lambda: observation.told)


def replayed(folder):
    observation = open_replay(Replay(folder, as_recorded=True), lambda notice: None)
    observation.products.attach(beams := Collector())
    observation.run()
    return beams


def error_db(live, replay, name):
    """The largest difference where neither is flagged, and how many samples that compares."""
    values = []
    for beams in (live, replay):
        good = np.array([not marks for marks in beams.marks(name)])
        values.append((beams.indices(name)[good], beams.samples(name)[good]))
    _, *places = np.intersect1d(values[0][0], values[1][0], return_indices=True)
    ours, theirs = (samples[at] for (_, samples), at in zip(values, places, strict=True))
    return 20 * np.log10(np.abs(ours - theirs).max() / theirs.std() + 1e-12), len(ours)


def radio_log(folder, number):
    return (folder / f"r{number}.log").read_text().splitlines()


def test_beams_equal_those_of_one_computer_through_every_change(cluster, station, tmp_path):
    sky, now = noise(1, 9), sky_position(Site(**SITE), 2.0, time.time_ns())
    tracked = {"name": "tracked", "ra_deg": float(now.ra_deg), "dec_deg": float(now.dec_deg)}
    narrow = {"name": "narrow", "steer_deg": -3, "bandwidth_hz": 10e3, "frequency_hz": 1.01e6}
    beams = [BEAM, BEAM | tracked, BEAM | narrow]
    # The pulse is far from a whole second, so each computer alone would round it in its own way.
    path = station(
        sky, PPS, [{"pulse_ms": 437, "dc": 400, "no_dc_mode": 1}] * 3, beam=beams, site=SITE
    )
    path.write_text(path.read_text().replace("timeout_s", "phases_repeat = true\ntimeout_s"))

    with observing(path, cluster, out=tmp_path / "run", record=True) as observation:
        execute = observation.controller.execute
        await_good(observation)
        execute(commands.SetBeam("main", {"steer_deg": 4.3}))
        at = observation.controller.timeline.next_sample + 300_001
        execute(commands.SetBeam("late", {"hpbw_deg": 12, "method": "cosine"}, at_sample=at))
        await_good(observation)
        before = observation.controller.timeline.next_sample
        execute(commands.Tune(1.005e6))
        wait_until(lambda: len(observation.beams.blocks["late"]) > 8)
    live, summary = observation.beams, observation.summary()

    # All workers' channels carry, at one index, what the world held at one instant.
    with open_capture(tmp_path / "run") as capture:
        assert (capture.channels, capture.gaps) == (9, [])
        first = next(capture.blocks(length=4096))
    spectra = np.fft.fft(first.iq(), PERIOD).conj() * np.fft.fft(sky)
    lags = np.abs(np.fft.ifft(spectra)).argmax(axis=1)
    assert len(set(lags)) == 1
    offsets = first.iq() - np.roll(sky, -lags[0], 1)[:, : len(first)]
    assert np.abs(offsets - offsets[:, :1]).max() < 5e-5

    one_computer = replayed(tmp_path / "run")
    assert live.indices("late")[0] == at
    for name in ("main", "tracked", "narrow"):
        worst_db, compared = error_db(live, one_computer, name)
        assert worst_db < -80
        assert compared > 4000
    # A retune leaves the radios out of sync, but the sums after it must be right all the same.
    for name in ("main", "tracked", "late"):
        assert np.array_equal(live.indices(name), one_computer.indices(name))
        settled = np.array([Mark.SETTLING not in marks for marks in live.marks(name)])
        assert settled[live.indices(name) > before].sum() > 10_000
        ours, theirs = live.samples(name)[settled], one_computer.samples(name)[settled]
        assert np.abs(ours - theirs).max() < 1e-4 * theirs.std()
    assert [n.code for n in observation.told].count("retuned") == 1
    assert [(w["name"], w["missing_samples"]) for w in summary["workers"]] == [
        (worker, 0) for worker in WORKERS
    ]
    assert (summary["lost_samples"], summary["unrecorded_samples"], observation.faults) == (
        0,
        0,
        [],
    )
    assert all(radio_log(tmp_path, number)[-1] == "close" for number in range(3))

    (tmp_path / "run/feeds@east.sigmf-meta").unlink()
    with pytest.raises(InputError, match="feeds@east") as refusal:
        open_capture(tmp_path / "run/feeds@west.sigmf-meta")
    assert refusal.value.code == "share_missing"


def broadside(seed):
    """A wave from 0°, which only the middle feeds see, over the receivers' own noise."""
    return noise(seed) * np.tile([0, 1, 0], 3)[:, None] + 0.01 * noise(seed + 1, 9)


def gain_db(blocks):
    """Of a beam, for the wave of `broadside`."""
    return 10 * np.log10(np.mean(np.abs(np.hstack([b.samples for b in blocks])) ** 2) / 0.005)


def test_workers_that_stall_or_die_give_flags_and_rejoin(cluster, station, tmp_path):
    # Nobody is told of the phases, of the late start, or of the DC offsets.
    each = [{}, {"late": 300}, {"late": 9000, "dc": 500, "no_dc_mode": 1}]
    common = noise(5) + 0.01 * noise(6, 9)
    settings = {"samples": 8192, "max_delay_samples": 12_000}
    path = station(
        noise(3) + 0.01 * noise(4, 9), {"timeout_s": 1.5}, each, common, calibration=settings
    )

    with observing(path, cluster, out=tmp_path / "run", record=True) as observation:
        blocks = observation.beams.blocks["main"]
        await_good(observation)
        level_db = gain_db([b for b in blocks if not b.marks])

        def missing():
            return [n.key for n in observation.status.notices if n.key in ("west", "east")]

        cluster.signal("west", signal.SIGSTOP)
        try:
            wait_until(lambda: "west" in missing() and Mark.INCOMPLETE in blocks[-1].marks)
            with pytest.raises(RunError) as refusal:
                observation.controller.execute(commands.Tune(1.001e6))
            assert refusal.value.code == "radio_disconnected"
        finally:
            cluster.signal("west", signal.SIGCONT)
        await_good(observation)

        observation.source._group._cluster._client.close()  # as after a scheduler's restart
        cluster.signal("east", signal.SIGKILL)
        wait_until(lambda: "east" in missing())
        cluster.start("east")
        cluster.await_workers("east")
        wait_until(lambda: not missing(), lambda: observation.told)
        await_good(observation)
    summary = observation.summary()

    # Nine channels in phase would not keep their level with one worker's wrong or missing.
    good = [block for block in blocks if not block.marks and len(block) > 1000]
    assert max(abs(gain_db([block]) - level_db) for block in good) < 0.7
    assert not any(block.samples.any() for block in blocks if Mark.INCOMPLETE in block.marks)
    # The replay has gaps where a worker was missing, so its DC offsets are other averages.
    assert error_db(observation.beams, replayed(tmp_path / "run"), "main")[0] < -30
    missed = {worker["name"]: worker["missing_samples"] for worker in summary["workers"]}
    assert min(missed["west"], missed["east"]) > RATE_HZ
    flagged = sum(len(block) for block in blocks if Mark.INCOMPLETE in block.marks)
    assert flagged >= summary["marked_samples"]["incomplete"] >= max(missed.values())
    assert (tmp_path / "run/feeds@east.part0002.sigmf-data").exists()
    assert radio_log(tmp_path, 2).count("open") >= 2


def test_a_command_that_falls_behind_loses_samples_and_goes_on(cluster, station, monkeypatch):
    monkeypatch.setattr(source, "_USABLE_BACKLOG", 0.02)
    common = noise(5) + 0.01 * noise(6, 9)
    path = station(noise(0, 9), switched=common, calibration={"samples": 8192})

    with observing(path, cluster) as observation:
        await_good(observation, 1000)
        with observation.products.between_blocks:
            connections = [host.connection for host in observation.source.hosts]
            wait_until(lambda: all(len(each.heads) > 25 for each in connections))
        wait_until(lambda: observation.status.lost_samples > RATE_HZ / 2)
        await_good(observation, 1000)

    indices, status = observation.beams.indices("main"), observation.status
    assert indices[-1] - indices[0] + 1 - len(indices) == status.lost_samples
    assert "incomplete" not in status.marked_samples


def test_adaptive_beams_and_bearings_work_on_short_runs(cluster, station, tmp_path, monkeypatch):
    monkeypatch.setattr(links, "_RUNS_BYTES_PER_S", 0.4 * 6 * 4 * RATE_HZ)
    lens = {"model": "aperture", "diameter_m": 1.0}
    array = {"spacing_m": [1.1, 1.65], "feed_angles_deg": [-12, 0, 12]}
    tables = {"array": array, "lens": lens, "tuning": TUNING | {"center_hz": 1.42e9}}
    beams = [{"name": "main", "method": "adaptive", "hpbw_deg": 14}]
    (tmp_path / "model.toml").write_text(station(noise(0, 9), beam=beams, **tables).read_text())
    model = load_setup(tmp_path / "model.toml")
    vector = manifold(model.geometry, model.lens, np.array([-9.0]), 1.42e9)[0]
    sky = vector[:, None] / np.abs(vector).max() * noise(7) + 0.01 * noise(8, 9)
    path = station(sky, PPS, [{"clock": "gps"}] * 3, beam=beams, **tables)

    with observing(path, cluster, bearings="music", integrate_s=0.5) as observation:
        await_good(observation, 100_000)
    summary = observation.summary()

    assert gain_db([b for b in observation.beams.blocks["main"] if not b.marks]) < -30
    assert summary["bearings"]
    assert all(abs(row["azimuth_deg"] + 9) < 0.1 for row in summary["bearings"])
    assert 0.3 < summary["bearings_examined"] < 0.55


def test_commands_take_the_scheduler(cluster, station, luneburg, tmp_path, monkeypatch):
    common, on = noise(5) + 0.01 * noise(6, 9), ("--scheduler", cluster.address, "--json")
    tables = {"calibration": {"samples": 8192}, "site": SITE}
    path = station(0.3 * noise(3, 9), switched=common, **tables)

    checked = luneburg("check", path, "--duration", 0.6, *on)
    assert {"no_loss", "noise_seen", "coherent"} <= set(checked.codes), checked.out
    assert [worker["name"] for worker in checked.json["workers"]] == list(WORKERS)

    calibrated = luneburg("calibrate", path, "--out", "found.json", *on)
    assert calibrated.code == 0, calibrated.err
    assert len(json.loads(Path("found.json").read_text())["channels"]) == 9

    every_sample = "run", path, "--visibilities", "--integrate", 0.2, "--bins", 16, "--duration", 2
    run = luneburg(*every_sample, "--out", "run", *on).json
    assert run["visibility_rows"] > 0
    assert run["uncorrelated_samples"] == 0

    def slow(hosts, enough):
        hosts[1].link_bytes_per_s = 1.5e6

    monkeypatch.setattr(links, "measure_links", slow)
    refused = luneburg(*every_sample, "--out", "other", *on)
    # One beam and three channels of 16 bits at 100 kS/s, in four fifths of the link.
    assert refused.code == 2
    assert all(part in refused.notice("link_too_slow") for part in ("east", "12 Mbit", "20 Mbit"))


def test_the_start_is_refused_by_name(cluster, station, luneburg, monkeypatch, tmp_path):
    path, on = station(noise(0, 9)), ("--scheduler", cluster.address)
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)
    assert luneburg("run", path).codes[-1] == "scheduler_needed"
    assert luneburg("run", "bench", *on).codes[-1] == "no_worker_named"

    Path("absent.toml").write_text(path.read_text().replace('"east"', '"north"'))
    assert "north" in luneburg("run", "absent.toml", *on).notice("worker_absent")

    with monkeypatch.context() as patch:
        patch.setattr(dask_side, "_VERSION", "0.0.1")
        assert "west" in luneburg("run", path, *on).notice("worker_version")

    (tmp_path / "r2.unplugged").touch()
    unplugged = luneburg("run", path, *on)
    assert unplugged.code != 0
    assert "source 3" in unplugged.notices[-1]
    assert "east" in unplugged.notices[-1]
    assert radio_log(tmp_path, 0)[-1] == "close"


def test_workers_on_different_pulses_are_refused(cluster, station, luneburg):
    path = station(noise(0, 9), PPS, [{"pulse_ms": 400}, {"pulse_ms": 400}, {"pulse_ms": 900}])
    run = luneburg("run", path, "--duration", 0.1, "--scheduler", cluster.address)
    assert (run.code, run.codes[-1]) == (1, "pulse_not_shared")


def test_strangers_are_not_heard_and_a_killed_command_frees_the_radios(cluster, station, tmp_path):
    path, west = station(noise(0, 9)), psutil.Process(cluster.processes["west"].pid)

    def listening():
        return {c.laddr for c in west.net_connections() if c.status == psutil.CONN_LISTEN}

    before = listening()
    arguments = "run", path, "--scheduler", cluster.address, "--out", tmp_path / "run"
    with (
        (tmp_path / "log").open("w") as log,
        subprocess.Popen([sys.executable, "-m", "receiver", *arguments], stderr=log) as command,
    ):
        try:
            data = tmp_path / "run/main.sigmf-data"
            wait_until(data.exists, (tmp_path / "log").read_text)
            ports = listening() - before
            assert (len(ports), {address.ip for address in ports}) == (3, {"127.0.0.1"})
            with zmq.Context() as context:
                for address in ports:  # without a key: neither an order goes in, nor a sum out
                    with context.socket(zmq.PUSH) as stranger:
                        stranger.linger = 0
                        watch = stranger.get_monitor_socket(zmq.EVENT_DISCONNECTED)
                        stranger.connect(f"tcp://127.0.0.1:{address.port}")
                        stranger.send_multipart(wire.encode({"kind": "end", "sequence": 1}))
                        with watch:
                            wait_until(lambda watch=watch: watch.poll(0))
            size = data.stat().st_size
            wait_until(lambda: data.stat().st_size > size + 8 * RATE_HZ / 2)
            assert radio_log(tmp_path, 0)[-1] != "close"
        finally:
            os.kill(command.pid, signal.SIGKILL)
    wait_until(lambda: all(radio_log(tmp_path, number)[-1] == "close" for number in range(3)))
    wait_until(lambda: listening() == before)
