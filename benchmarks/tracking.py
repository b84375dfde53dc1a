"""A fringed beam on `hydrogen-line` follows a source across 20°, over every sample.

python -m benchmarks.tracking
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.scoring import Score
from dsp.manifold.figures import decibels
from hardware.source import Block
from hardware.times import parse_utc
from receiver import Receiver
from receiver.beams.plan import make_plan
from receiver.beams.steering import BackgroundSteering
from receiver.beams.weights import beam_model
from receiver.observation.observation import open_station
from receiver.products import Product
from receiver.products.options import ProductOptions
from receiver.station.beam import Beam
from receiver.station.setup import Setup, load_setup

# The feeds lie in the plane of the celestial equator, and the source is at broadside at 20:30.
SITE = {"latitude_deg": 43.8, "longitude_deg": 25.9, "heading_deg": 180, "elevation_deg": 46.2}
SOURCE = {"ra_deg": 88.3, "dec_deg": 0}
DURATION_S = 4900


class Unflagged(Product):
    def __init__(self) -> None:
        self.parts: list[np.ndarray] = []

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        self.parts += [] if block.marks else [block.samples[0]]


def engines_share_of_a_step(beams: int) -> float:
    """Of the CPU time that steering this many beams of 273 channels takes, at each step."""
    tables = [{"name": f"b{n}", "ra_deg": 88.3 + n / 10, "dec_deg": 0} for n in range(beams)]
    setup = load_setup("published").with_tables(site=SITE, beam=tables)
    plan, steering = make_plan(setup, setup.tuning), BackgroundSteering(live=False)
    minute = np.zeros((0, round(60 * setup.tuning.sample_rate_hz)), np.complex64)
    stream = Block(0, minute, setup.tuning, time_ns=parse_utc("2026-01-15T20:30Z"))
    own_s, all_s = time.thread_time(), time.process_time()
    steps = len(list(steering.split(stream, plan)))
    own_s, all_s = time.thread_time() - own_s, time.process_time() - all_s
    steering.close()
    print(f"{beams} beams: {1e3 * own_s / steps:.2f} of {1e3 * all_s / steps:.1f} ms at each step")
    return own_s / all_s


def main() -> int:
    scene = {"kind": "simulated", "paced": False, "start_utc": "2026-01-15T19:50:00Z"}
    setup = load_setup("hydrogen-line").with_tables(
        site=SITE,
        tuning={"center_hz": 1420.405752e6, "sample_rate_hz": 50},
        beam=[{"method": "designed", "main_lobe": "fringes"} | SOURCE],
        source=[scene | {"emitter": [SOURCE | {"level_dbfs": 0}]}],
    )
    observation, live = open_station(setup, print, DURATION_S), Unflagged()
    sidelobes_db, azimuths_deg = [], []
    with tempfile.TemporaryDirectory() as folder:
        observation.deliver(ProductOptions(Path(folder), record=True, iq=False))
        observation.products.attach(live)
        while observation.step():
            plan = observation.plan
            azimuths_deg += plan.steer_deg
            target = beam_model(setup, plan.beams[0].steered(plan.steer_deg[0]), plan.tuning)
            sidelobes_db.append(target.sidelobe_db(plan.weights[0], target.fine_deg()))
        observation.close()
        with Receiver.replay(folder) as rx:
            again = np.concatenate([b.samples[0] for _, b in rx.blocks() if not b.marks])
    y, score = np.concatenate(live.parts), Score()
    print(f"From {azimuths_deg[0]:+.1f}° to {azimuths_deg[-1]:+.1f}°, {len(y):,} unflagged samples")
    print(f"Highest sidelobe along the way: {max(sidelobes_db):.1f} dB")
    score.at_most("Error of gain", float(np.abs(decibels(y)).max()), 0.1, "dB")
    score.at_most("Range of phase", float(np.ptp(np.angle(y / y[0], deg=True))), 1, "°")
    score.at_most("Replay against the run", float(decibels(again - y).max()), -100, "dB")
    share = max(map(engines_share_of_a_step, (1, 16, 64)))
    score.at_most("The engine's share of steering", 100 * share, 10, "%")
    return score.status


if __name__ == "__main__":
    sys.exit(main())
