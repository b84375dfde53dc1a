"""Captures: memory against length, reading speed, and recording 45 channels at 2.4 MS/s.

Needs about 12 GB free in --folder. `--scale 0.05` gives a quick trial.
"""

import argparse
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.scoring import run_luneburg, show
from hardware.captures import Recorder, open_capture
from hardware.captures.recorder.disk import write_rate
from hardware.invalid import zero_invalid
from hardware.source import Block, Tuning
from receiver import Receiver

TUNING = Tuning(1e6, 2.4e6)
BLOCK_SAMPLES = 1 << 16


def noise(channels, samples):
    return np.random.default_rng(0).integers(-2000, 2000, (channels, samples, 2), np.int16)


def write_capture(stem, size_bytes):
    samples = noise(273, 8192).swapaxes(0, 1).copy().swapaxes(0, 1)
    recorder = Recorder(stem, state=None, description="noise", live=False, overwrite=True)
    for number in range(max(1, round(size_bytes / samples.nbytes))):
        recorder.write(Block(number * 8192, samples, TUNING, 2.0**-15))
    recorder.close()


def replay_peak_mb(stem):
    out = "--out", stem.parent / "beams", "--overwrite"
    return run_luneburg("replay", stem, "--station", "published", *out)[1]


def best(work):
    """The highest of three rates, in the units that `work` returns, a second."""
    rates = []
    for _ in range(3):
        began = time.perf_counter()
        rates.append(work() / (time.perf_counter() - began))
    return max(rates)


def screening():
    """The search of float samples for invalid values, against the fastest read of the same."""
    samples = np.ones((1 << 16, 273), np.complex64)

    def search():
        zero_invalid(Block(0, samples.T, TUNING), set())
        return samples.nbytes

    def read():
        samples.view(np.int32).max()
        return samples.nbytes

    with threadpool_limits(1, "blas"):
        rate, plain = best(search), best(read)
    figure = f"{rate / 1e9:.1f} GB/s, {rate / plain:.0%} of reading memory"
    return show(
        "Searching 273 cf32 channels for invalid values", figure, "70%", rate >= 0.7 * plain
    )


def screening_in_replay(folder, scale):
    """What that search costs a whole replay of floats from the page cache. It has no target."""
    path = folder / "floats.cf32"
    np.ones((max(round(400_000 * scale), 4096), 273), np.complex64).tofile(path)

    def replay():
        hints = {"channels": 273, "sample_rate_hz": 200e3, "center_hz": 1e6}
        receiver = Receiver.replay(path, station="published", **hints)
        return sum(len(block) for _, block in receiver.blocks())

    rate = best(replay)
    with mock.patch("hardware.captures.model.capture.zero_invalid", lambda block, _: [block]):
        plain = best(replay)
    path.unlink()
    print(f"Replaying 273 cf32 channels: {rate / plain:.0%} of the speed without that search")


def reading(stem):
    """Blocks from the page cache, with every byte looked at, against the same from memory."""

    def through_blocks():
        with open_capture(stem) as capture:
            return sum(look_at(block.samples.swapaxes(0, 1)) for block in capture.blocks())

    def look_at(samples):
        samples.reshape(-1).view(np.int32).max()
        return samples.nbytes

    memory = np.ones(1 << 28, np.int16)
    rate, plain = best(through_blocks), best(lambda: look_at(memory))
    figure = f"{rate / 1e9:.1f} GB/s, {rate / plain:.0%} of reading memory"
    return show("Reading 273 ci16 channels", figure, "40%", rate >= 0.4 * plain)


def memory_and_reading(folder, scale):
    stem, peaks = folder / "capture", []
    write_capture(stem, 1e9 * scale)
    replay_peak_mb(stem)  # Compiling the kernel would count towards the first peak.
    peaks.append(replay_peak_mb(stem))
    fast = reading(stem)
    write_capture(stem, 10e9 * scale)
    peaks.append(replay_peak_mb(stem))
    Path(f"{stem}.sigmf-data").unlink()
    name = f"Peak memory replaying {scale:g} GB and {10 * scale:g} GB"
    figure = f"{peaks[0]:.0f} MB and {peaks[1]:.0f} MB"
    flat = max(peaks) < 1000 and peaks[1] <= 1.1 * peaks[0]
    return show(name, figure, "within 10%, under 1 GB", flat) & fast


def recording(folder, duration_s):
    """Planar blocks arrive on time, as from radios, each in memory of its own."""
    samples = noise(45, BLOCK_SAMPLES)
    count = round(duration_s * TUNING.sample_rate_hz / BLOCK_SAMPLES)
    os.sync()
    recorder = Recorder(folder / "feeds", state=None, description="noise", live=True)
    began, cpu_began, own_began = time.perf_counter(), time.process_time(), time.thread_time()
    longest_s = 0.0
    for number in range(count):
        block = Block(number * BLOCK_SAMPLES, samples.copy(), TUNING, 2.0**-15)
        time.sleep(max(0, began + block.stop / TUNING.sample_rate_hz - time.perf_counter()))
        called = time.perf_counter()
        recorder.write(block)
        longest_s = max(longest_s, time.perf_counter() - called)
    late_s = time.perf_counter() - began - count * BLOCK_SAMPLES / TUNING.sample_rate_hz
    recorder.close()
    load = (time.process_time() - cpu_began - time.thread_time() + own_began) / duration_s
    with open_capture(folder / "feeds") as capture:
        last = list(capture.blocks(capture.stop - 1000))[-1]
        intact = np.array_equal(last.samples, samples[:, -len(last) :])
        lost = count * BLOCK_SAMPLES - capture.samples
    Path(f"{folder}/feeds.sigmf-data").unlink()
    os.sync()
    needed, disk = 45 * 4 * TUNING.sample_rate_hz, write_rate(folder, duration_s / 4, 4e9)
    figure = (
        f"{lost:,} samples lost, {load:.0%} of a core, longest call {longest_s * 1e3:.1f} ms; "
        f"needs {needed / 1e6:.0f} MB/s, and plain writes reach {disk / 1e6:.0f} MB/s"
    )
    met = intact and late_s < 0.5 and lost == recorder.lost_samples and (not lost or disk < needed)
    name = f"Recording 45 channels at 2.4 MS/s for {duration_s:g} s"
    return show(name, figure, "nothing lost, or the disk is the limit", met)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(), help="on the disk to be tried")
    parser.add_argument("--scale", type=float, default=1.0, help="of the sizes and the duration")
    arguments = parser.parse_args()
    if shutil.disk_usage(arguments.folder).free < 12e9 * arguments.scale:
        sys.exit(f"{arguments.folder} needs {12 * arguments.scale:g} GB free. Give --folder.")
    with tempfile.TemporaryDirectory(prefix="captures-", dir=arguments.folder) as folder:
        met = memory_and_reading(Path(folder), arguments.scale)
        met &= screening()
        screening_in_replay(Path(folder), arguments.scale)
        met &= recording(Path(folder), 20 * arguments.scale)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
