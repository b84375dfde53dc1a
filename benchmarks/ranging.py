"""Measures radio location: false alarms, the SNR that detection needs, the errors, and the speed.

    python -m benchmarks.ranging [alarms] [sensitivity] [errors] [speed] [memory] [--trials N]

The echoes are written here from the conventions of docs/radar.md, and not by the simulator.
Times are CPU times.
"""

import argparse
import time
import tracemalloc
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import fft, ndimage, optimize, signal, stats

from dsp.arrays import Iq
from dsp.geometry import SPEED_OF_LIGHT_M_S as C
from dsp.manifold.response import manifold
from hardware.source import Block, StreamInfo
from receiver.beams.plan import make_plan
from receiver.engine.realtime import realtime_settings
from receiver.products.detections.locator import Locator
from receiver.products.detections.product import Detections
from receiver.products.options import ProductOptions
from receiver.station.setup import Setup, load_setup

RATE_HZ, CENTER_HZ, SWEEP_HZ, PULSE_S = 2.4e6, 5.8e9, 1e6, 100e-6
PULSE = round(PULSE_S * RATE_HZ)
rng = np.random.default_rng(25)


def station(feeds: int, **radar: Any) -> Setup:
    span_deg = 5.0 * (feeds - 1) if feeds < 15 else 60.0
    return load_setup("bench").with_tables(
        array={"spacing_m": [0.32, 0.48], "feeds": feeds, "span_deg": [-span_deg, span_deg]},
        tuning={"center_hz": CENTER_HZ, "sample_rate_hz": RATE_HZ},
        radar={"bandwidth_hz": SWEEP_HZ, "pulse_s": PULSE_S} | radar,
        beam=[{"name": "main"}],
    )


def noise(locator: Locator) -> Iq:
    shape = locator.setup.geometry.channels, locator.compressor.length, 2
    return rng.standard_normal(shape, np.float32).view(np.complex64)[..., 0] * np.float32(0.5**0.5)


def steering(setup: Setup, azimuth_deg: float) -> Any:
    vector = manifold(setup.geometry, setup.lens, np.array([azimuth_deg]), CENTER_HZ)[0]
    return vector / np.linalg.norm(vector)


def echo(locator: Locator, range_m: float, speed_m_s: float, azimuth_deg: float, snr: float) -> Iq:
    """At this range in the middle of the interval. `snr` is its energy in all channels together."""
    time_s = np.arange(locator.compressor.length) / RATE_HZ
    delay_s = 2 * (range_m + speed_m_s * (time_s - time_s.mean())) / C
    within_s = (time_s - delay_s) % locator.radar.period_s - PULSE_S / 2
    within_s = np.where(within_s > locator.radar.period_s - PULSE_S / 2 - 1 / RATE_HZ, 1, within_s)
    edges = np.clip((PULSE_S / 2 - np.abs(within_s)) * RATE_HZ + 0.5, 0, 1)
    wave = edges * np.exp(2j * np.pi * (SWEEP_HZ / PULSE_S / 2 * within_s**2 - CENTER_HZ * delay_s))
    wave *= np.sqrt(snr / (PULSE * locator.radar.pulses))
    return np.outer(*(a.astype(np.complex64) for a in (steering(locator.setup, azimuth_deg), wave)))


def detect(locator: Locator, samples: Iq) -> list[Any]:
    located = locator.locate([Block(0, samples, locator.tuning)])
    return located.detections if located else []


def small(feeds: int = 5, **radar: Any) -> Locator:
    setup = station(feeds, **{"period_s": 400e-6, "pulses": 32, "timing": "start"} | radar)
    return Locator(setup, setup.tuning)


def loss(locator: Locator) -> float:
    return locator.compressor.range_loss * locator.compressor.doppler_loss


def alarms(trials: int) -> None:
    print("False alarms on noise\nchannels  false_alarm  expected  counted  ratio")
    for feeds, rate, runs in ((1, 1e-4, 1), (5, 1e-3, 0.1), (5, 1e-5, 4), (15, 1e-4, 0.5)):
        locator, count = small(feeds, false_alarm=rate), max(round(runs * trials), 1)
        locator._finder = None  # their bearings would take most of the time
        counted = sum(len(detect(locator, noise(locator))) for _ in range(count))
        expected = rate * locator.compressor.cells * count
        print(
            f"{3 * feeds:8}  {rate:11.0e}  {expected:8.0f}  {counted:7}  {counted / expected:5.2f}"
        )


def target(locator: Locator) -> tuple[float, float, float]:
    """Anywhere in range, speed and the field of view."""
    limits, edge_deg = locator.limits, locator.setup.geometry.feed_angles_deg[-1]
    speed_m_s = rng.uniform(-0.45, 0.45) * limits.velocity_ambiguity_m_s
    return (
        rng.uniform(0.05, 0.95) * limits.range_ambiguity_m,
        speed_m_s,
        rng.uniform(-1, 1) * edge_deg,
    )


def nearest(locator: Locator, found: list[Any], range_m: float, speed_m_s: float) -> Any:
    limits = locator.limits
    for each in found:
        near = abs(each.range_m - range_m) < limits.range_resolution_m
        if near and abs(each.velocity_m_s - speed_m_s) < limits.velocity_resolution_m_s:
            return each
    return None


def sensitivity(trials: int) -> None:
    """Theory is one cell of one beam that knows the target's range, speed and direction."""

    def probability(snr_db: float) -> float:
        return float(stats.ncx2.sf(-2 * np.log(1e-6), 2, 2 * 10 ** (snr_db / 10)))

    print("SNR for a steady target at false_alarm = 1e-6, beside the windows' loss")
    for feeds in (5, 15):
        locator, levels_db = small(feeds), rng.uniform(12, 16, 3 * trials if feeds < 15 else trials)
        locator._finder, seen = None, []
        for level_db in levels_db:
            place = target(locator)
            samples = noise(locator) + echo(locator, *place, 10 ** (level_db / 10) * loss(locator))
            seen.append(nearest(locator, detect(locator, samples), *place[:2]) is not None)
        extra_db = np.arange(0, 4, 0.01)
        chance = np.vectorize(probability)(np.arange(7, 17, 0.01))
        chances = np.interp(levels_db - extra_db[:, None], np.arange(7, 17, 0.01), chance)
        likelihood = np.log(np.where(seen, chances, 1 - chances) + 1e-9).sum(axis=1)
        likely_db = extra_db[likelihood > likelihood.max() - 0.5]
        theory_db = optimize.brentq(lambda level_db: probability(level_db) - 0.9, 5, 20)
        print(
            f"{3 * feeds} channels: {likely_db.mean():.2f} ± {np.ptp(likely_db) / 2:.2f} dB more "
            f"than theory, which needs {theory_db:.1f} dB for 90%; the windows lose "
            f"{10 * np.log10(loss(locator)):.2f} dB. Of that excess, "
            f"{locator.compressor.straddle_loss_db:.2f} dB is their stated loss between cells"
        )


def windowed_bound(window: Any, radians: Any, snr: float) -> float:
    """The deviation of the peak of a windowed transform, at this SNR after the window."""
    squares = (radians - radians.mean()) ** 2
    curvature = np.average(squares, weights=window)
    return float(np.sqrt(np.average(squares, weights=window**2) / (2 * snr)) / curvature)


def errors(trials: int) -> None:
    locator, snr, rows = small(), 10**2.5, []
    for _ in range(trials):
        place = target(locator)
        samples = noise(locator) + echo(locator, *place, snr * loss(locator))
        found = nearest(locator, detect(locator, samples), *place[:2])
        here, beside = (steering(locator.setup, place[2] + step) for step in (0, 1e-3))
        turning = np.linalg.norm(beside - here * np.vdot(here, beside)) / 1e-3
        missed = np.subtract((found.range_m, found.velocity_m_s, found.azimuth_deg), place)
        told = found.range_uncertainty_m, found.velocity_uncertainty_m_s
        rows.append((*missed, *told, found.azimuth_uncertainty_deg, 1 / turning / np.sqrt(2 * snr)))
    table, window = np.array(rows), locator.compressor.window
    across = 2 * np.pi * np.linspace(-SWEEP_HZ / 2, SWEEP_HZ / 2, PULSE) * 2 / C
    along = 2 * np.pi * np.arange(len(window)) * locator.radar.period_s * 2 * CENTER_HZ / C
    bounds = (
        windowed_bound(signal.windows.taylor(PULSE, 6, 40), across, snr),
        windowed_bound(window, along, snr),
        table[:, 6],
    )
    print("Errors at 25 dB\n                RMS  over the bound  over the stated uncertainty")
    for n, name in enumerate(("range (m)", "speed (m/s)", "azimuth (°)")):
        rms, bound, told = (
            np.sqrt(np.mean((table[:, n] / by) ** 2)) for by in (1, bounds[n], table[:, 3 + n])
        )
        print(f"{name:11} {rms:7.3g}  {bound:14.2f}  {told:27.2f}")


def plain(samples: Iq, setup: Setup, pulses: int) -> list[tuple[float, float, float]]:
    """What a user would write with SciPy: compress, transform, a cell average, and a beam scan."""
    time_s = (np.arange(PULSE) - PULSE / 2) / RATE_HZ
    reference = np.exp(1j * np.pi * SWEEP_HZ / PULSE_S * time_s**2) * np.hamming(PULSE)
    compressed = signal.fftconvolve(samples, reference[None, ::-1].conj(), "same", axes=1)
    rows = compressed.reshape(len(samples), pulses, -1)
    maps = fft.fft(rows * np.blackman(pulses)[:, None], axis=1)
    power = (np.abs(maps) ** 2).reshape(3, -1, *maps.shape[1:]).sum(axis=0)
    outer, inner = (n * ndimage.uniform_filter1d(power, n, mode="wrap") for n in (73, 9))
    ratio = (power / (outer - inner) * 64).max(axis=0)
    peaks = np.argwhere((ratio > 10) & (ratio == ndimage.maximum_filter(ratio, 5, mode="wrap")))
    grid_deg = np.arange(-60, 60, 0.1)
    vectors = manifold(setup.geometry, setup.lens, grid_deg, CENTER_HZ).conj()
    return [(*at, grid_deg[np.abs(vectors @ maps[:, *at]).argmax()]) for at in peaks]


def scene() -> tuple[Setup, Iq]:
    """One interval of 45 channels with the direct pulse and three targets, to be repeated."""
    setup = station(15, period_s=1e-3, pulses=64)
    locator = Locator(setup, setup.tuning)
    samples = noise(locator) + echo(locator, 5000, 0, 50, 1e7)
    for place in ((9000, 5, -20), (30_000, -8, 3), (70_000, 11, 41)):
        samples += echo(locator, *place, 1e3)
    return setup, samples


def stream(setup: Setup, samples: Iq, intervals: int) -> Iterator[Detections]:
    """Feeds the product as a radio would, with 16-bit blocks, and yields it after each interval."""
    counts = np.rint(samples.view(np.float32) * 100).astype(np.int16).reshape(*samples.shape, 2)
    plan = make_plan(setup, setup.tuning)
    product = Detections(ProductOptions(), setup, StreamInfo(len(samples), setup.tuning))
    for number in range(intervals):
        block = Block(number * samples.shape[1], counts, setup.tuning, 1 / 32768)
        product.feeds(block, plan)
        yield product
    product.close()


def speed(trials: int) -> None:
    setup, samples = scene()
    interval_s, count, began_s = samples.shape[1] / RATE_HZ, max(trials // 4, 8), 0.0
    for number, product in enumerate(stream(setup, samples, count + 6)):
        if number == 5:  # the search for the direct pulse is over
            began_s, before = time.process_time(), product.summary()["radar"]["intervals"]
    radar = product.summary()["radar"]
    ours = (time.process_time() - began_s) / (radar["intervals"] - before) / interval_s
    times_s = []
    for _ in range(3):
        began_s = time.process_time()
        plain(samples, setup, 64)
        times_s.append(time.process_time() - began_s)
    theirs = float(np.median(times_s)) / interval_s
    print(
        f"45 channels at 2.4 MS/s, {radar['detections'] / radar['intervals']:.1f} detections in "
        f"each interval: {ours:.2f} cores. Plain SciPy: {theirs:.2f} cores, or "
        f"{theirs / ours:.1f} times that"
    )


def memory(trials: int) -> None:
    """Many false alarms fill the list of the latest 10,000 detections in the first third."""
    locator = small(1, false_alarm=5e-3)
    tracemalloc.start()
    for number, product in enumerate(stream(locator.setup, noise(locator), 3 * trials + 1)):
        product._locator._finder = None  # their bearings would take most of the time
        if number and not number % trials:
            told = product.summary()["radar"]["detections"]
            print(f"after {told:,} detections: {tracemalloc.get_traced_memory()[0] / 1e6:.1f} MB")
    tracemalloc.stop()


def main() -> None:
    parts = {part.__name__: part for part in (alarms, sensitivity, errors, speed, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--trials", type=int, default=120)
    arguments = parser.parse_args()
    with realtime_settings():
        for name in arguments.parts or parts:
            parts[name](arguments.trials)


if __name__ == "__main__":
    main()
