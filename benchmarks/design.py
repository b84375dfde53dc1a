"""Designed and adaptive beams on `hydrogen-line`: `python -m benchmarks.design`."""

import argparse
import sys
import threading
import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.scoring import show
from dsp.methods.adaptive import AdaptiveRequest, adaptive_weights
from receiver.beams.designer import designer
from receiver.beams.weights import request
from receiver.observation.commands import SetBeam
from receiver.observation.observation import open_station
from receiver.station.setup import load_setup
from tests.dsp import scenes
from tests.dsp.scenes import (
    APERTURE,
    HYDROGEN,
    HYDROGEN_HZ,
    covariance_of,
    received,
    steering_vector,
)


def speed() -> list[bool]:
    setup, met = load_setup("hydrogen-line"), []
    for name, keys in (
        ("smooth, with start-up", {}),
        ("smooth, steered to 15°", {"steer_deg": 15}),
        ("fringes", {"main_lobe": "fringes", "max_snr_loss_db": 1}),
    ):
        asked = request(setup, setup.station.beam[0].model_copy(update=keys), setup.tuning)
        began_s = time.perf_counter()
        designer.design(setup.geometry, setup.lens, asked)
        taken_s = time.perf_counter() - began_s
        met.append(show(f"45-channel design, {name}", f"{taken_s:.2f} s", "under 2 s", taken_s < 2))
    return met


def stream(designs: int) -> list[bool]:
    """Steers a designed beam while a simulator that waits no longer than a radio is received."""
    setup = load_setup("hydrogen-line")
    (source,) = setup.station.to_dict()["source"]
    observation = open_station(
        setup.with_tables(source=[source | {"buffer_s": 0.25}]), lambda _: None
    )
    observation.step()

    def steer() -> None:
        for number in range(designs):
            observation.controller.execute(SetBeam("main", {"steer_deg": 1 + number % 20}))

    steering, times_s = threading.Thread(target=steer), [time.perf_counter()]
    steering.start()
    while steering.is_alive() and observation.step():
        times_s.append(time.perf_counter())
    steering.join()
    observation.close()
    lost, longest_s = observation.status.lost_samples, np.diff(times_s).max()
    return [
        show(f"samples lost during {designs} designs", f"{lost:,}", "0", lost == 0),
        show("longest wait for a block", f"{longest_s:.3f} s", "under 0.25 s", longest_s < 0.25),
    ]


def adaptive(trials: int) -> list[bool]:
    rng, met = np.random.default_rng(1), []
    for name, off_deg, errors, snrs_db in (
        ("exact model", 0, (0, 0), (-30, -10, 0, 10, 20)),
        ("1° off, 1° and 0.15 dB", 1, (1, 0.15), (-10, 0, 10, 20)),
    ):
        losses_db = []
        for snr_db in np.repeat(snrs_db, trials):
            gains = scenes.gain_errors(rng, *errors, 45)
            covariance = covariance_of(received(rng, [(off_deg, snr_db), (12, 40)], 16_384, gains))
            weights = adaptive_weights(
                HYDROGEN, APERTURE, AdaptiveRequest(HYDROGEN_HZ, 0, 2), covariance
            )
            waves = gains * steering_vector(off_deg), 100 * gains * steering_vector(12)
            losses_db.append(scenes.sinr_loss_db(weights.at(HYDROGEN_HZ), *waves))
        figure = f"{np.median(losses_db):.2f}, worst {max(losses_db):.2f} dB"
        met.append(show(f"SINR below the best, {name}", figure, "2 dB", max(losses_db) < 2))
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=20)
    parser.add_argument("--trials", type=int, default=20)
    options = parser.parse_args()
    with threadpool_limits(1, "blas"):
        met = [*speed(), *stream(options.designs)]
        met += adaptive(options.trials)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
