"""The window's frame rate, CPU time and steering delay, and its effect on the stream.

Run as `xvfb-run -s "-screen 0 1366x768x24" python -m benchmarks.window [PART ...]`.
With `--baseline PATH`, the CPU time is compared with that of another checkout.
"""

import argparse
import json
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass

import psutil

from benchmarks.scoring import CHECKOUT, LUNEBURG, Score, checkout, use_two_cores

PRESETS = ("published", "hydrogen-line", "bench")
# The ends of a run are left out of the steady figures.
MARGIN_S = 1.5


@dataclass
class Measured:
    summary: dict
    cores: float
    """Of all its processes, while it streams."""
    receiver_cores: float
    total_s: float
    """The CPU time of the whole command, with loading."""


def cpu_s(process):
    """Of a process alone, and with all below it."""
    own_s = total_s = sum(process.cpu_times()[:2])
    for child in process.children(True):
        with suppress(psutil.NoSuchProcess):
            total_s += sum(child.cpu_times()[:2])
    return own_s, total_s


def measure(command, preset, duration_s, code=CHECKOUT):
    with tempfile.TemporaryDirectory() as folder:
        process = psutil.Popen(
            [*LUNEBURG, command, preset, "--duration", str(duration_s), "--json"],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(code.resolve()), "XDG_CONFIG_HOME": folder},
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        samples = []
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                samples.append((time.monotonic(), *cpu_s(process)))
            time.sleep(0.2)
        summary = json.loads(process.communicate()[0])
    end_s = samples[-1][0] - MARGIN_S
    steady = [each for each in samples if end_s - duration_s + 2 * MARGIN_S <= each[0] <= end_s]
    took_s, own_s, all_s = (b - a for a, b in zip(steady[0], steady[-1], strict=True))
    return Measured(summary, all_s / took_s, own_s / took_s, max(each[2] for each in samples))


def cost(score, arguments):
    for preset in arguments.presets:
        live, run = (measure(each, preset, arguments.duration) for each in ("live", "run"))
        print(
            f"{preset}: live takes {live.cores:.2f} cores, {live.receiver_cores:.2f} of them in "
            f"the receiver's process, and run takes {run.cores:.2f}"
        )
        score.at_least(f"{preset}, pace", live.summary["realtime_factor"], 0.99, "× real time")
        score.at_least(f"{preset}, window", live.summary["frames_per_s"], 25, "frames/s")
        if arguments.baseline:
            before = measure("live", preset, arguments.duration, arguments.baseline)
            pace, frames = (before.summary[key] for key in ("realtime_factor", "frames_per_s"))
            print(
                f"{preset}: the baseline takes {before.cores:.2f} cores at {pace:.2f} × real time "
                f"and {frames:.1f} frames/s; with loading, the ratio is "
                f"{live.total_s / before.total_s:.2f}"
            )
            ratio = live.cores / live.summary["realtime_factor"] / (before.cores / pace)
            score.at_most(f"{preset}, CPU time against the baseline", ratio, 0.6)


def compare_paces(score, arguments, where):
    for preset in arguments.presets:
        live, run = (measure(each, preset, arguments.duration).summary for each in ("live", "run"))
        print(
            f"{preset}, {where}: run at {run['realtime_factor']:.3f} × real time, "
            f"live at {live['frames_per_s']:.1f} frames/s"
        )
        ratio = live["realtime_factor"] / run["realtime_factor"]
        score.at_least(f"{preset}, {where}, pace of live against run", ratio, 0.98)


def one_core(score, arguments):
    cores = use_two_cores()
    os.sched_setaffinity(0, cores[:1])
    compare_paces(score, arguments, "one core")
    os.sched_setaffinity(0, cores)


def busy(score, arguments):
    with ExitStack() as stack:
        for _ in range(2):
            spinner = subprocess.Popen([sys.executable, "-c", "while True: pass"])
            stack.enter_context(spinner)
            stack.callback(spinner.kill)
        compare_paces(score, arguments, "beside two busy processes")


def receive(end, preset):
    """The receiver's side of `drag`, where this process is the window's."""
    from hardware.runtime.link import Link
    from receiver.products.options import ProductOptions
    from receiver.server.messages import OpenRequest
    from receiver.server.server import Server
    from receiver.server.session import Session
    from receiver.station.setup import load_setup

    # A steady tone gives the measured points by which the drag is followed.
    tone = {"azimuth_deg": 5, "level_dbfs": -10}
    scene = {"kind": "simulated", "noise_dbfs": -80, "emitter": [tone]}
    setup = load_setup(preset).with_tables(source=[scene])
    session = Session(OpenRequest(preset, setup), ProductOptions(), lambda text: None)
    with closing(Server(session, Link(end))):
        session.run(end_with_first=True)


def drag_delays_s(window):
    """For each step of a drag, the time until it or a later one is painted and has been formed."""
    from PySide6.QtCore import QEvent, QEventLoop, QObject, QTimer

    def wait(seconds):
        QTimer.singleShot(round(1000 * seconds), (loop := QEventLoop()).quit)
        loop.exec()

    panel, steps, seen = window.dashboard.response, [], []

    class Watcher(QObject):
        def eventFilter(self, watched, event):
            if event.type() == QEvent.Type.Paint and panel.shown is not None:
                # A measured point can come only from the kernel's output with these weights.
                formed = len(panel.shown.measured[0]) > 0
                seen.append((time.monotonic(), panel.shown.steer_deg, formed))
            return False

    while window.dashboard.frames < 25:
        wait(0.1)
    panel.canvas.viewport().installEventFilter(watcher := Watcher())
    for step in range(1, 31):
        steps.append((time.monotonic(), step / 2))
        window.observe.beam.steer_to(step / 2)
        wait(0.1)
    wait(1)
    panel.canvas.viewport().removeEventFilter(watcher)
    return [
        min((at_s for at_s, deg, formed in seen if formed and deg >= to_deg), default=1e9) - from_s
        for from_s, to_deg in steps
    ]


def drag(score, arguments):
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command line does, before numpy
    import multiprocessing

    from PySide6.QtCore import QSettings

    from hardware.runtime.link import Link
    from receiver.server.messages import Quit
    from receiver.window.app import open_window

    for preset in ("hydrogen-line", "bench"):
        ours, theirs = socket.socketpair()
        receiver = multiprocessing.get_context("spawn").Process(
            target=receive, args=(theirs, preset)
        )
        receiver.start()
        with tempfile.TemporaryDirectory() as folder:
            settings = QSettings(f"{folder}/window.ini", QSettings.Format.IniFormat)
            with open_window(Link(ours), settings) as window:
                while not (window.monitor.state and window.monitor.state.running):
                    time.sleep(0.1)
                delays_ms = [1e3 * delay_s for delay_s in drag_delays_s(window)]
                window.monitor.send(Quit())
        receiver.join()
        print(f"{preset}: a drag is followed in {statistics.median(delays_ms):.0f} ms (median)")
        score.at_most(
            f"{preset}, slowest of 30 steps of a designed beam", max(delays_ms), 150, "ms"
        )


def main():
    parts = {"cost": cost, "one-core": one_core, "busy": busy, "drag": drag}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    parser.add_argument("--baseline", type=checkout)
    parser.add_argument("--presets", nargs="+", default=PRESETS)
    parser.add_argument("--duration", type=float, default=10, help="of each run, in seconds")
    arguments, score = parser.parse_args(), Score()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part called {unknown.pop()}")
    use_two_cores()
    for name in arguments.parts or parts:
        parts[name](score, arguments)
    return score.status


if __name__ == "__main__":
    sys.exit(main())
