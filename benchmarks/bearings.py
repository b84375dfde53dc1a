"""Sweeps seeded sources over all of ±90°: `python -m benchmarks.bearings`.

Each source goes through `--bearings` by all three methods, and through the window's scanner. Its
bearing must lie within 4σ of the truth, or name the truth as an alternative, or be withheld; and
it must not be withheld among the feeds.
"""

import argparse
import sys
import tomllib
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.scoring import Score
from dsp.directions.bearings import METHODS
from dsp.manifold.lens import IdealLens
from hardware.simulator.arrivals import arrival
from hardware.source import Block
from receiver.products.bearings.finder import DirectionFinder
from receiver.station.file import preset_names
from receiver.station.lens import load_lens
from receiver.station.setup import Setup, load_setup
from receiver.window.monitor.directions import Scanner
from tests.dsp import scenes
from tests.dsp.sweeps import ARRAYS, Tally
from tests.kraken import single_lens

SNRS_DB = (3, 15, 40, 70)
SAMPLES = 2048


def setups() -> dict[str, Setup]:
    found = {name: load_setup(name) for name in preset_names()}
    found["kraken, one lens"] = found["kraken"].with_tables(**tomllib.loads(single_lens()))
    for name, array in ARRAYS.items():
        lens = {"model": "aperture", "diameter_m": array.diameter_m} if array.diameter_m else {}
        other = found["published"].with_tables(
            array={"spacing_m": list(array.spacing_m), "feed_angles_deg": list(array.feeds_deg)},
            lens=lens,
            tuning={"center_hz": array.center_hz, "sample_rate_hz": array.rate_hz},
        )
        found.setdefault(name, replace(other, lens=array.lens))
    bench = found["bench"].with_tables(lens={"model": "wave", "diameter_m": 0.3})
    lens = load_lens(bench.station.lens, bench.geometry)
    return found | {"bench, wave lenses": replace(bench, lens=lens)}


def sweep(setup: Setup, sources: int, rng: np.random.Generator) -> Tally:
    geometry, tuning, beam, tally = setup.geometry, setup.tuning, setup.station.beam[0], Tally()
    finder = DirectionFinder(setup, tuning)
    scanner = Scanner(setup.geometry, setup.lens, beam.frequency_at(tuning), "music")
    feeds_deg = (-90, 90) if isinstance(setup.lens, IdealLens) else geometry.feed_angles_deg
    for source in range(sources):
        azimuth_deg = (source + rng.uniform()) / sources * 180 - 90
        frequency_hz = np.interp(rng.uniform(0.1, 0.9), [0, 1], beam.band_at(tuning))
        cycles = (frequency_hz - tuning.center_hz) / tuning.sample_rate_hz
        tone = 10 ** (rng.choice(SNRS_DB) / 20) * np.exp(2j * np.pi * cycles * np.arange(SAMPLES))
        (voltages,), _ = arrival(geometry, setup.lens, np.array([azimuth_deg]), frequency_hz)
        iq = scenes.noise(rng, geometry.channels, SAMPLES) + np.outer(voltages, tone)
        iq[list(setup.dead)] = 0
        block = Block(source * SAMPLES, iq.astype(np.complex64), tuning)
        covariance = finder.estimator.measure([block])
        results = [finder.find(covariance, method) for method in METHODS]
        for found in (*results, scanner.look(block, setup, beam, 20.0)):
            tally.judge(found, azimuth_deg, feeds_deg[0] <= azimuth_deg <= feeds_deg[-1])
    return tally


def accuracy(score: Score, sources: int, rng: np.random.Generator) -> None:
    """On the `hydrogen-line` array, with 4,096 samples."""
    setup = load_setup("hydrogen-line")
    finder = DirectionFinder(replace(setup, lens=scenes.APERTURE), setup.tuning)

    def azimuths_deg(covariance: object, method: str) -> list[float]:
        return sorted(bearing.azimuth_deg for bearing in finder.find(covariance, method).bearings)

    ratios = {method: [] for method in METHODS}
    for azimuth_deg in np.linspace(-42, 42, sources):
        covariance = scenes.covariance_of(scenes.received(rng, [(azimuth_deg, 0)]))
        bound_deg = scenes.bearing_bound_deg(azimuth_deg, 0, 4096)
        for method in METHODS:
            found = azimuths_deg(covariance, method)
            ratios[method].append((found[0] - azimuth_deg) / bound_deg if len(found) == 1 else 1e9)
    for method, each in ratios.items():
        rms = np.sqrt(np.mean(np.square(each)))
        score.at_most(f"{method}: RMS error over the Cramér–Rao bound at 0 dB", rms, 1.3)
    pairs, split = max(sources // 4, 1), 0
    for first_deg in np.linspace(-42, 39, pairs):
        pair_deg = [first_deg, first_deg + 3]
        covariance = scenes.covariance_of(scenes.received(rng, [(at, 10) for at in pair_deg]))
        found = azimuths_deg(covariance, "music")
        split += len(found) == 2 and np.allclose(found, pair_deg, rtol=0, atol=0.05)
    score.add("pairs 3° apart that MUSIC splits", f"{split} of {pairs}", "all", split == pairs)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sources", type=int, default=60, help="per array; fewer on large ones")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    score, rng = Score(), np.random.default_rng(options.seed)
    with threadpool_limits(1, "blas"):
        for name, setup in setups().items():
            share = min(45 / setup.geometry.channels, 1)
            tally = sweep(setup, max(round(options.sources * share), 1), rng)
            counts = (f"{tally[key]} {key}" for key in ("right", "named", "withheld"))
            figure = f"{', '.join(counts)}; {tally['false']} false, {tally['missed']} missed"
            score.add(name, figure, "none false or missed", not tally["false"] + tally["missed"])
        accuracy(score, options.sources, rng)
    return score.status


if __name__ == "__main__":
    sys.exit(main())
