"""With a real scheduler and worker processes on loopback."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from receiver.observation.commands import RemoveBeam, SetBeam
from receiver.observation.observation import open_station
from receiver.products.options import ProductOptions
from receiver.replay.cluster import open_cluster
from receiver.replay.player import Replay, open_replay
from receiver.station.setup import load_setup
from tests.signals import error_db
from tests.stations import read_beam, scene, write_station

BEAMS = [{"name": "main"}, {"name": "cut", "frequency_hz": 0.97e6, "bandwidth_hz": 7e3}]
NAMES = ("main", "cut", "late")


def quiet(text):
    pass


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A recording with two gaps and changes of beams, and its plain replay."""
    folder = tmp_path_factory.mktemp("cluster")
    source = scene({"kind": "noise", "azimuth_deg": 4}, noise_dbfs=-40, adc_bits=12)
    observation = open_station(
        load_setup(write_station(folder / "s.toml", beam=BEAMS, source=source)), quiet, 1
    )
    observation.deliver(ProductOptions(folder / "live", record=True))
    for step in range(25):
        observation.step()
        for _ in range({3: 1, 15: 5}.get(step, 0)):
            observation.source.read()
        if step == 8:
            observation.controller.execute(SetBeam("cut", {"steer_deg": 8}))
            observation.controller.execute(SetBeam("late", {"bandwidth_hz": 50e3}))
        if step == 20:
            observation.controller.execute(RemoveBeam("late"))
    observation.run()
    observation = open_replay(Replay(folder / "live"), quiet)
    observation.deliver(ProductOptions(folder / "plain", integrate_s=0.2, bins=64))
    observation.run()
    return folder


def assert_same(folder, out):
    for name in NAMES:
        (plain, said), (split, resaid) = read_beam(folder / "plain" / name), read_beam(out / name)
        assert error_db(split, plain) < -120
        for part, keys in (
            ("captures", ["core:global_index"]),
            ("annotations", ["core:sample_count", "core:label"]),
        ):
            keys = ["core:sample_start", *keys]
            assert [[e.get(k) for k in keys] for e in resaid[part]] == [
                [e.get(k) for k in keys] for e in said[part]
            ]
        powers = (
            np.genfromtxt(f / f"{name}.power.csv", delimiter=",")[1:, 1:]
            for f in (out, folder / "plain")
        )
        np.testing.assert_allclose(*powers, rtol=1e-5)


def test_local_workers_give_the_plain_replay(luneburg, folder):
    options = "--out", "out", "--integrate", 0.2, "--bins", 64, "--json"
    summary = luneburg("replay", folder / "live", "--workers", 2, *options).json
    assert (summary["samples"], summary["lost_samples"]) == (200_000 - 6 * 5888, 6 * 5888)
    assert_same(folder, Path("out"))


@pytest.mark.slow
def test_a_worker_may_be_killed_midway(folder, tmp_path):
    """The victim is a process with all the work so far. Its successor runs in this process."""
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    off = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    worker = (
        "--host 127.0.0.1 --nthreads 1 --no-nanny --no-dashboard --dashboard-address 127.0.0.1:0"
    )
    with (
        LocalCluster(
            n_workers=0, threads_per_worker=1, processes=False, scheduler_kwargs=off, **loopback
        ) as cluster,
        Client(cluster) as client,
        subprocess.Popen(
            [sys.executable, "-m", "dask", "worker", cluster.scheduler_address, *worker.split()]
        ) as victim,
    ):
        try:
            client.wait_for_workers(1, timeout=120)
            replay = Replay(folder / "live")
            observation = open_cluster(replay, quiet, cluster.scheduler_address, None)
            observation.deliver(ProductOptions(tmp_path, integrate_s=0.2, bins=64))
            while observation.status.samples < 30_000:
                observation.step()
            (address,) = client.nthreads()
        finally:
            victim.kill()
        assert observation.status.samples < 100_000
        cluster.scale(1)
        observation.run()
        assert address not in client.nthreads()
    assert_same(folder, tmp_path)


def test_what_cannot_be_split_says_so(luneburg, folder):
    write_station("adaptive.toml", beam=[{"name": "keen", "method": "adaptive"}])
    outcome = luneburg("replay", folder / "live", "--station", "adaptive.toml", "--workers", 2)
    assert (outcome.code, outcome.notice("adaptive_on_cluster").key) == (2, "keen")
    assert luneburg("replay", folder / "live", "--workers", 2, "--loop").code == 2
    assert luneburg("replay", folder / "live", "--scheduler", "odd://127.0.0.1:1").code == 2
