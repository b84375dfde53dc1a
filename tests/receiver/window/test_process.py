"""The two real processes."""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from PySide6.QtGui import QImage

from receiver.cli import viewing
from receiver.server import server as servers
from receiver.server.messages import OpenRequest
from receiver.server.session import Session
from receiver.station.setup import load_setup
from tests.stations import read_beam, scene, write_station
from tests.waiting import wait_until


def test_live_and_replay_view_from_the_command_line(luneburg):
    write_station("s.toml", source=scene({}, paced=True))
    options = "--duration", 0.3, "--json"
    summary = luneburg(
        "live", "s.toml", "--out", "out", "--record", "--screenshot", "a.png", *options
    ).json
    assert (summary["samples"], summary["screenshot"]) == (60_000, "a.png")
    assert "frames_per_s" in summary
    assert QImage("a.png").size().toTuple() == (1360, 700)
    assert luneburg("replay", "out", "--view", *options).json["samples"] == 60_000
    assert luneburg("live", "s.toml", "--screenshot", "a.png").code == 2
    Path("link.png").symlink_to("out/feeds.sigmf-data")
    refused = luneburg("replay", "out", "--view", "--screenshot", "link.png", "--overwrite")
    assert (refused.code, "is an input" in refused.err) == (2, True)


def test_a_window_that_hangs_and_then_dies_costs_no_sample(luneburg, monkeypatch):
    """The simulator's samples depend on their index alone, so `run` gives the right ones."""
    write_station("s.toml", source=scene({}, paced=True, noise_dbfs=-30))
    windows, sessions, told = [], [], []

    def keeping(kind, kept):
        return lambda *a, **k: kept.append(kind(*a, **k)) or kept[-1]

    monkeypatch.setattr(viewing, "Child", keeping(viewing.Child, windows))
    monkeypatch.setattr(viewing, "Session", keeping(Session, sessions))
    monkeypatch.setattr(viewing, "Reporter", lambda: told.append)

    def meddle():
        wait_until(lambda: sessions and sessions[0].first.observation)
        observation, child = sessions[0].first.observation, windows[0].process
        for fault, code in ((signal.SIGSTOP, "window_hung"), (signal.SIGKILL, "window_ended")):
            child.send_signal(fault)
            monkeypatch.setattr(servers, "SILENCE_S", 0.1)
            wait_until(lambda code=code: any(notice.code == code for notice in told))
            samples = observation.status.samples
            wait_until(lambda samples=samples: observation.status.samples > samples + 30_000)
        sessions[0].stop()

    (thread := threading.Thread(target=meddle, daemon=True)).start()
    summary = luneburg("live", "s.toml", "--duration", 200, "--out", "live", "--json").json
    thread.join()
    write_station("s.toml", source=scene({}, noise_dbfs=-30))
    luneburg("run", "s.toml", "--duration", summary["samples"] / 200e3, "--out", "run")
    assert summary["samples"] > 60_000
    assert np.array_equal(read_beam("live/main")[0], read_beam("run/main")[0])


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ends a process with its parent")
@pytest.mark.slow
def test_the_window_has_a_lower_priority_and_does_not_outlive_the_receiver(tmp_path):
    station = write_station(tmp_path / "s.toml", source=scene({}, paced=True))
    command = [sys.executable, "-m", "receiver", "live", station, "--duration", "200"]
    root = Path(viewing.__file__).parents[2]
    with psutil.Popen(command, cwd=root, stderr=subprocess.DEVNULL) as receiver:
        try:
            if receiver.nice() == 19:
                pytest.skip("there is no lower priority")
            wait_until(receiver.children)
            (window,) = receiver.children()
            wait_until(lambda: window.nice() > receiver.nice())
            assert os.getsid(window.pid) == os.getsid(receiver.pid)
            window.suspend()
        finally:
            receiver.kill()
    with suppress(psutil.NoSuchProcess):
        wait_until(lambda: window.status() == psutil.STATUS_ZOMBIE)


def test_the_summary_has_every_run_of_the_window(luneburg, monkeypatch):
    write_station("s.toml", source=scene({}, paced=True))
    later = OpenRequest("later", load_setup("s.toml"), 0.1)
    run = Session.run

    def run_two(session, **keys):
        def meddle():
            wait_until(lambda: session.first.observation)
            session.ask(later)
            wait_until(lambda: session.later)
            session.stop()

        threading.Thread(target=meddle, daemon=True).start()
        run(session, **keys)

    monkeypatch.setattr(Session, "run", run_two)
    # A setting that is meant for other programs must not decide which Qt is loaded.
    monkeypatch.setenv("PYQTGRAPH_QT_LIB", "PyQt5")
    summary = luneburg("live", "s.toml", "--duration", 200, "--json").json
    assert [(run["name"], run["samples"]) for run in summary["later_runs"]] == [("later", 20_000)]
