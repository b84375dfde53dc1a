"""Designed and adaptive beams and bearings on `hydrogen-line`: `python -m benchmarks.design`."""

import argparse
import sys
import threading
import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.scoring import show
from dsp.adaptive import Pointing, adaptive_weights
from dsp.bearings import METHODS, find_directions, scan_grid_deg
from receiver.beams.designer import designer
from receiver.beams.weights import request
from receiver.observation.commands import SetBeam
from receiver.observation.opening import open_station
from receiver.station.setup import load_setup
from tests.dsp import scenes
from tests.dsp.scenes import APERTURE, HYDROGEN, HYDROGEN_HZ, covariance_of, received, wave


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
            weights = adaptive_weights(HYDROGEN, APERTURE, Pointing(HYDROGEN_HZ, 0, 2), covariance)
            waves = gains * wave(off_deg), 100 * gains * wave(12)
            losses_db.append(scenes.sinr_loss_db(weights.at(HYDROGEN_HZ), *waves))
        figure = f"{np.median(losses_db):.2f}, worst {max(losses_db):.2f} dB"
        met.append(show(f"SINR below the best, {name}", figure, "2 dB", max(losses_db) < 2))
    return met


def bearings(trials: int) -> list[bool]:
    rng, grid_deg = np.random.default_rng(2), scan_grid_deg(HYDROGEN, APERTURE, HYDROGEN_HZ)

    def found_deg(sources: list[tuple[float, float]]) -> dict[str, list[float]]:
        covariance = covariance_of(received(rng, sources))
        sky = find_directions(HYDROGEN, APERTURE, grid_deg, covariance, HYDROGEN_HZ)
        return {m: sorted(b.azimuth_deg for b in sky.bearings[m]) for m in METHODS}

    ratios = {method: [] for method in METHODS}
    for azimuth_deg in np.linspace(-42, 42, 20 * trials):
        bound_deg = scenes.bearing_bound_deg(azimuth_deg, 0, 4096)
        for method, found in found_deg([(azimuth_deg, 0)]).items():
            ratios[method].append((found[0] - azimuth_deg) / bound_deg if len(found) == 1 else 1e9)
    met = []
    for method, each in ratios.items():
        rms, worst = np.sqrt(np.mean(np.square(each))), np.abs(each).max()
        figure = f"RMS {rms:.2f}, worst {worst:.1f}"
        met.append(show(f"{method}: error / Cramér–Rao bound", figure, "RMS under 2", rms < 2))
    split = 0
    for first_deg in np.linspace(-42, 39, 5 * trials):
        pair_deg = [first_deg, first_deg + 3]
        found = found_deg([(at, 10) for at in pair_deg])["music"]
        split += len(found) == 2 and np.allclose(found, pair_deg, rtol=0, atol=0.05)
    figure = f"{split} of {5 * trials}"
    return [*met, show("pairs 3° apart that MUSIC splits", figure, "all", split == 5 * trials)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=20)
    parser.add_argument("--trials", type=int, default=20)
    options = parser.parse_args()
    with threadpool_limits(1, "blas"):
        met = [*speed(), *stream(options.designs)]
        met += [*adaptive(options.trials), *bearings(options.trials)]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
