"""The kernel, replay and start-up against their targets and against GNU Radio, in one run.

Run as `python -m benchmarks.throughput`. It needs GNU Radio, 16 GB of memory and 11 GB of disk.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.scoring import (
    LUNEBURG,
    Score,
    gnuradio,
    median_seconds,
    run_luneburg,
    use_two_cores,
)
from dsp.jit import compiled
from dsp.kernel.beamformer import Beamformer, form_beams, make_kernel
from dsp.weights import Weights
from tests.signals import band_noise, delayed, error_db
from tests.stations import write_station

ACCURACY_DB = -80
BLOCK = 50_000
ROUNDS = 15
RATE_HZ = 2.4e6
RNG = np.random.default_rng(8)


def random_beam(channels):
    """Arbitrary fractional delays, in samples, and arbitrary phases."""
    return Weights(RNG.uniform(0, 4, channels), np.exp(2j * np.pi * RNG.random(channels)))


def fitted_taps(delay_samples, length):
    """Least-squares filters over ±0.4 of the rate, late by (length − 1) // 2."""
    omega = np.linspace(0, 0.8 * np.pi, 400)

    def spectra(delays):
        return np.vstack([np.cos(np.outer(omega, delays)), np.sin(np.outer(omega, delays))])

    wanted = spectra(delay_samples + (length - 1) // 2)
    return np.linalg.lstsq(spectra(np.arange(length)), wanted, rcond=None)[0].T


def peer_job(beam, x):
    """The shortest filters and the fewest branches with which GNU Radio is accurate enough."""
    shift = np.floor(beam.delay_s).astype(int)

    def accurate(taps):
        late = (taps.shape[1] - 1) // 2
        exact = beam.weight @ delayed(x, beam.delay_s + late)
        shifted = np.array(
            [np.r_[np.zeros(s), t, np.zeros(3 - s)] for s, t in zip(shift, taps, strict=True)]
        )
        y = beam.weight @ np.fft.ifft(np.fft.fft(x) * np.fft.fft(shifted, x.shape[1]))
        return (shifted, exact) if error_db(y, exact) < ACCURACY_DB else None

    for length in range(16, 64, 2):
        if found := accurate(taps := fitted_taps(beam.delay_s - shift, length)):
            break
    basis = np.linalg.svd(taps, full_matrices=False)[2]
    basis = next(basis[:n] for n in range(1, 12) if accurate(taps @ basis[:n].T @ basis[:n]))
    mixture = (basis @ taps.T) * beam.weight
    return {
        "x": x,
        "exact": found[1],
        "taps": found[0],
        "weight": beam.weight,
        "shift": shift,
        "basis": basis,
        "mixture": mixture,
    }


def fastest_flowgraph(beam, folder):
    channels = len(beam.weight)
    x = band_noise(RNG, channels, 8192)
    exact = beam.weight @ delayed(x, beam.delay_s)
    ours_db = error_db(form_beams(make_kernel([beam], 0, 1), x)[0, 50:-50], exact[50:-50])
    print(f"{channels} channels: our error is {ours_db:.1f} dB")
    assert ours_db < ACCURACY_DB
    np.savez(folder / "job.npz", **peer_job(beam, x))
    printed = subprocess.run(
        gnuradio("race", folder / "job.npz", 2), capture_output=True, check=True
    )
    results = json.loads(printed.stdout.splitlines()[-1])
    for name, result in results.items():
        print(f"  GNU Radio, {name}: {result['rate'] / 1e6:.0f} M/s at {result['error_db']:.1f} dB")
    return max(r["rate"] for r in results.values() if r["error_db"] < ACCURACY_DB)


def noise_blocks(channels, count):
    """Separate blocks, as a source hands them on."""
    first = RNG.standard_normal((channels, 2 * BLOCK), np.float32).view(np.complex64)
    return [first.copy() for _ in range(count)]


@compiled
def read_all(words):
    total = np.uint64(0)
    for index in range(len(words)):
        total ^= words[index]
    return total


def read_blocks(blocks):
    return [read_all(block.view(np.uint64).ravel()) for block in blocks]


def streaming(beams, blocks, threads):
    kernel = make_kernel(beams, 0, 1)

    def work():
        beamformer = Beamformer(kernel, len(blocks[0]), threads=threads)
        for block in blocks:
            beamformer.process(block)
        beamformer.flush()

    return work


def score_kernel(score, beams, peers):
    large, small = noise_blocks(273, 20), noise_blocks(45, 60)
    one, eight = [beams[273]], [random_beam(273) for _ in range(8)]
    values = 273 * BLOCK * len(large)
    pool = ThreadPoolExecutor(2)
    seconds = median_seconds(
        {
            "read": lambda: read_blocks(large),
            "read on two": lambda: list(pool.map(read_blocks, (large[::2], large[1::2]))),
            "one core": streaming(one, large, 1),
            "273": streaming(one, large, 2),
            "45": streaming([beams[45]], small, 2),
            "eight": streaming(eight, large, 2),
            "eight, one core": streaming(eight, large, 1),
            "27": streaming([random_beam(27)], [block[:27] for block in large], 2),
            "tenth": streaming(one, large[:2], 2),
        },
        ROUNDS,
    )
    rates = {name: values / seconds[name] for name in ("read", "read on two", "one core", "273")}
    rates["45"] = 45 * BLOCK * len(small) / seconds["45"]
    print("million channel-samples a second:", {name: round(r / 1e6) for name, r in rates.items()})
    score.at_least("Kernel, 273 channels, against GNU Radio", rates["273"] / peers[273], 20)
    score.at_least("Kernel, 45 channels, against GNU Radio", rates["45"] / peers[45], 10)
    score.at_least(
        "One core against reading the input", 100 * rates["one core"] / rates["read"], 50, "%"
    )
    score.at_least("Two cores against one", seconds["one core"] / seconds["273"], 1.7)
    print(f"  merely reading the input: {seconds['read'] / seconds['read on two']:.2f} ×")
    scaling = seconds["eight, one core"] / seconds["eight"]
    print(f"  eight beams, which wait less for memory: {scaling:.2f} ×")
    score.at_most("Eight beams against one", seconds["eight"] / seconds["273"], 5)
    score.at_most("273 channels against 27", seconds["273"] / seconds["27"], 12)
    score.at_most("Ten times the length", seconds["273"] / seconds["tenth"], 12)


def write_capture(stem, seconds):
    counts = RNG.integers(-2048, 2048, (24_000, 273, 2), np.int16).tobytes()
    with stem.with_suffix(".sigmf-data").open("wb") as file:
        for _ in range(round(seconds * 100)):
            file.write(counts)
        os.fsync(file.fileno())
    head = {
        "core:datatype": "ci16_le",
        "core:sample_rate": RATE_HZ,
        "core:num_channels": 273,
        "core:version": "1.2.0",
    }
    captures = [{"core:sample_start": 0, "core:frequency": 1420e6}]
    meta = stem.with_suffix(".sigmf-meta")
    meta.write_text(json.dumps({"global": head, "captures": captures, "annotations": []}))
    return meta


def score_replay(score, peer, folder):
    # Lenses so far apart that the delays take every fraction of a sample.
    station = write_station(folder / "s.toml", array={"spacing_m": [150, 300], "feeds": 91})
    results = {}
    for seconds in (0.4, 4.0):
        arguments = "--station", station, "--out", folder / "out", "--overwrite", "--json"
        capture = write_capture(folder / "capture", seconds)
        runs = [run_luneburg("replay", capture, *arguments) for _ in range(6)][1:]
        factor = statistics.median(json.loads(run[2])["realtime_factor"] for run in runs)
        wall_s, peak_mb = (statistics.median(run[n] for run in runs) for n in (0, 1))
        results[seconds] = factor, wall_s, peak_mb
        print(f"replay of {seconds} s: {factor:.2f} × real time, {wall_s:.2f} s, {peak_mb:.0f} MB")
    (short, _, short_mb), (factor, wall_s, peak_mb) = results.values()
    score.at_least("Replay of ci16 against GNU Radio", factor * 273 * RATE_HZ / peer, 9)
    print(f"  with start-up and exit, on this capture: {4 / wall_s * 273 * RATE_HZ / peer:.3g} ×")
    score.at_least("Replay of 273 channels at 2.4 MS/s", factor, 1, "× real time")
    score.at_most("Replay of ten times the length, time", 10 * short / factor, 12)
    score.at_most("Replay of ten times the length, memory", peak_mb / short_mb, 1.1)


def first_samples_s(folder):
    began, data = time.perf_counter(), folder / "first" / "main.sigmf-data"
    data.unlink(missing_ok=True)
    command = [
        *LUNEBURG,
        "run",
        "published",
        "--duration",
        "0.3",
        "--out",
        data.parent,
        "--overwrite",
    ]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while not (data.exists() and data.stat().st_size):
            assert process.poll() is None
            time.sleep(0.005)
        return time.perf_counter() - began


def main():
    use_two_cores()
    score = Score()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        beams = {channels: random_beam(channels) for channels in (273, 45)}
        peers = {channels: fastest_flowgraph(beam, folder) for channels, beam in beams.items()}
        score_replay(score, peers[273], folder)
        help_s = statistics.median(run_luneburg("--help")[0] for _ in range(5))
        score.at_most("--help", help_s, 0.4, "s")
        first_s = statistics.median(first_samples_s(folder) for _ in range(5))
        score.at_most("First samples on disk", first_s, 2.5, "s")
    score_kernel(score, beams, peers)
    return score.status


if __name__ == "__main__":
    sys.exit(main())
