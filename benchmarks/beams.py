"""Fans of beams against a BLAS matrix product, and equalised channels against flat ones.

Run as `python -m benchmarks.beams`. With `--baseline CHECKOUT` it also compares one beam.
"""

import argparse
import statistics
import sys
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.scoring import CHECKOUT, Score, checkout, measure_in, median_seconds, use_two_cores
from benchmarks.throughput import ACCURACY_DB, RATE_HZ, RNG, noise_blocks
from dsp.geometry import Geometry
from dsp.kernel.beamformer import Beamformer, form_beams, make_kernel
from dsp.methods.cosine import cosine_weights
from dsp.weights import Weights
from hardware.runtime.limits import available_threads
from tests.signals import band_noise, delayed, error_db

CHANNELS, CENTER_HZ = 273, 1420.405752e6
# BLAS's threads spin for a while after their work, which would slow whatever is timed next.
BLAS_SPIN_S = 0.12
CALIBRATION = RNG.uniform(-4, 4, CHANNELS), np.exp(2j * np.pi * RNG.random(CHANNELS))


def near_fan(count):
    """Lenses 2.2 m and 3.3 m apart."""
    geometry = Geometry((2.2, 3.3), tuple(np.linspace(-90, 90, CHANNELS // 3)))
    return [cosine_weights(geometry, CENTER_HZ, 10, deg) for deg in np.linspace(-60, 60, count)]


def arbitrary_fan(count):
    """Each channel of each beam has a delay of its own, over 8 samples."""
    return [
        Weights(RNG.uniform(0, 8, CHANNELS) / RATE_HZ, np.exp(2j * np.pi * RNG.random(CHANNELS)))
        for _ in range(count)
    ]


def equalisers(taps):
    ripple = 0.03 * RNG.standard_normal((CHANNELS, taps, 2)) @ [1, 1j]
    return ripple + (np.arange(taps) == taps // 2)


def plan(beams, filters=None):
    return make_kernel(beams, CENTER_HZ, RATE_HZ, CALIBRATION, filters)


def worst_error_db(beams, filters=None):
    """Of the first and the last beam, against exact delays."""
    x = band_noise(RNG, CHANNELS, 2048)
    formed = form_beams(plan(beams, filters), x)
    errors = []
    for beam, y in ((beams[0], formed[0]), (beams[-1], formed[-1])):
        aligned = delayed(x, beam.delay_s * RATE_HZ + CALIBRATION[0])
        if filters is not None:
            aligned = [np.convolve(row, h, "same") for row, h in zip(aligned, filters, strict=True)]
        exact = (beam.at(CENTER_HZ) * CALIBRATION[1]) @ aligned
        errors.append(error_db(y[500:-500], exact[500:-500]))
    return max(errors)


def streaming(kernel, blocks):
    beamformer = Beamformer(kernel, CHANNELS, threads=available_threads())
    return lambda: all(beamformer.process(block) for block in blocks)


def multiplying(beams, blocks):
    """`W @ X`, into memory that is ready for it."""
    weights = np.exp(2j * np.pi * RNG.random((beams, CHANNELS))).astype(np.complex64)
    out = np.empty((beams, blocks[0].shape[1]), np.complex64)
    return lambda: [np.matmul(weights, block, out=out) for block in blocks]


def score_fans(score, blocks, rounds):
    for count in (16, 32, 64):
        fans = {"near lenses": near_fan(count), "arbitrary delays": arbitrary_fan(count)}
        works = {name: streaming(plan(beams), blocks) for name, beams in fans.items()}
        seconds = median_seconds(works | {"BLAS": multiplying(count, blocks)}, rounds, BLAS_SPIN_S)
        for (name, beams), target in zip(fans.items(), (2, 3), strict=True):
            ratio = seconds[name] / seconds["BLAS"]
            score.at_most(f"{count} beams, {name}, against W @ X", ratio, target)
            score.at_most("  error", worst_error_db(beams), ACCURACY_DB, "dB")
        with threadpool_limits(1):
            plan_s = median_seconds({0: partial(plan, fans["near lenses"])}, rounds)[0]
        rate = len(blocks) * blocks[0].shape[1] / seconds["near lenses"]
        print(f"  {rate / 1e6:.2f} MS/s; a new plan takes {1000 * plan_s:.0f} ms")


def score_equalisers(score, blocks, rounds):
    beam = arbitrary_fan(1)
    filters = {"flat": None} | {taps: equalisers(taps) for taps in (17, 49, 129)}
    works = {name: streaming(plan(beam, each), blocks) for name, each in filters.items()}
    seconds = median_seconds(works, 2 * rounds)
    for taps in list(filters)[1:]:
        ratio = seconds[taps] / seconds["flat"]
        score.at_most(f"One beam, equalisers of {taps} taps against flat channels", ratio, 4)
        score.at_most("  error", worst_error_db(beam, filters[taps]), ACCURACY_DB, "dB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", type=checkout)
    parser.add_argument("--rounds", type=int, default=7)
    options, score = parser.parse_args(), Score()
    blocks = noise_blocks(CHANNELS, 3)
    with threadpool_limits(len(use_two_cores())):
        score_equalisers(score, blocks, options.rounds)
        score_fans(score, blocks, options.rounds)
    for channels in (273, 45) if options.baseline else ():
        ratios = (
            measure_in(CHECKOUT, "one_beam", channels)
            / measure_in(options.baseline, "one_beam", channels)
            for _ in range(7)
        )
        name = f"One beam of {channels} channels, time against the baseline"
        score.at_most(name, statistics.median(ratios), 1.05)
    return score.status


if __name__ == "__main__":
    sys.exit(main())
