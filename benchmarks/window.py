"""The window on two cores.

Run as `xvfb-run -s "-screen 0 1366x768x24" python -m benchmarks.window`.
"""

import sys
import tempfile
import time
from contextlib import contextmanager

from PySide6.QtCore import QEvent, QEventLoop, QObject, QSettings, QTimer

from benchmarks.scoring import Score, use_two_cores
from receiver.station.setup import load_setup
from receiver.window.app import open_window
from receiver.window.runner import station_opening

# Far shorter than the time for which the window is blocked, so that a stall would lose samples.
BUFFER_S = 0.5


def wait(seconds, until=lambda: False):
    """Run Qt's events, and return the time that it took `until` to hold."""
    began, loop, timer = time.perf_counter(), QEventLoop(), QTimer()
    timer.timeout.connect(
        lambda: (until() or time.perf_counter() > began + seconds) and loop.quit()
    )
    timer.start(2 if seconds < 3 else 100)
    loop.exec()
    return time.perf_counter() - began


@contextmanager
def running_window(opening):
    with tempfile.TemporaryDirectory() as folder:
        settings = QSettings(f"{folder}/window.ini", QSettings.Format.IniFormat)
        with open_window(opening, lambda text: None, settings) as window:
            wait(120, lambda: window.board.frames > 20 or window.runner.finished)
            assert not window.runner.finished, window.runner.error
            yield window


class PaintWatcher(QObject):
    """Knows the steering of the response that was painted last."""

    def __init__(self, panel):
        super().__init__()
        self.panel, self.steer_deg = panel, None
        panel.canvas.viewport().installEventFilter(self)

    def eventFilter(self, watched, event):
        if event.type() == QEvent.Type.Paint:
            self.steer_deg = self.panel.shown.beam.steer_deg
        return False


def steering_s(window, steer_deg):
    """From the control to a painted frame that holds the beam which the kernel now forms."""
    panel = window.board.response
    watcher = PaintWatcher(panel)
    window.beam.steer.setValue(steer_deg)
    return wait(2, lambda: watcher.steer_deg == steer_deg)


def score_preset(score, preset, cosine_beam):
    setup = load_setup(preset)
    source = setup.station.to_dict()["source"][0] | {"buffer_s": BUFFER_S}
    with running_window(station_opening(preset, setup.with_tables(source=[source]))) as window:
        observation, frames = window.runner.observation, window.board.frames
        before_s, before_cpu_s = observation.status.stream_s, time.process_time()
        took_s = wait(20)
        print(f"{preset}: {(time.process_time() - before_cpu_s) / took_s:.2f} cores in use")
        pace = (observation.status.stream_s - before_s) / took_s
        score.at_least(f"{preset}, pace", pace, 0.995, "× real time")
        score.at_least(f"{preset}, window", (window.board.frames - frames) / took_s, 20, "frames/s")

        window.beam.select(cosine_beam)
        wait(1)
        delays_s = []
        for step in range(1, 21):
            delays_s.append(steering_s(window, step))
            wait(0.2 + 0.007 * step)
        print(f"{preset}: steering takes {1e3 * sorted(delays_s)[10]:.0f} ms in the median")
        score.at_most(f"{preset}, slowest of 20 steerings", 1e3 * max(delays_s), 150, "ms")

        time.sleep(2)
        wait(1)
        end_s = time.perf_counter() + 2
        while time.perf_counter() < end_s:  # blocked again, and this time hungry for the GIL
            pass
        wait(1)
        lost = observation.status.lost_samples
        score.at_most(f"{preset}, window blocked for 2 s, twice", lost, 0, "samples lost")


def main():
    use_two_cores()
    score = Score()
    score_preset(score, "published", "main")
    score_preset(score, "hydrogen-line", "cosine")
    return score.status


if __name__ == "__main__":
    sys.exit(main())
