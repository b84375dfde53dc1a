"""One measurement in a process of its own, which may import another checkout: see `measure_in`.

It uses only what every release has, and prints its result as JSON.
"""

import json
import os
import sys
import time

import numpy as np
import psutil


def cpu_s():
    """Of this process and the radios' processes."""
    process = psutil.Process()
    return sum(sum(each.cpu_times()[:2]) for each in (process, *process.children(True)))


def live(station, seconds):
    """Receive, and measure for some seconds once the radios' memory has been through a lap."""
    from receiver import Receiver

    marks = []
    with Receiver(station) as receiver:
        for _, block in receiver.blocks():
            lapped = block.stop / block.tuning.sample_rate_hz > 3
            if time.monotonic() > marks[0][1] + float(seconds) if marks else lapped:
                marks.append(np.array([block.stop, time.monotonic(), cpu_s()]))
            if len(marks) == 2:
                break
        lost = receiver.summary()["lost_samples"]
    samples, wall_s, used_s = marks[1] - marks[0]
    return {"samples": samples, "wall_s": wall_s, "cpu_s": used_s, "lost": lost}


def one_beam(channels):
    """The median seconds for a block of 50,000 samples, streaming 400 MB from memory."""
    try:
        from dsp.kernel.beamformer import Beamformer, make_kernel
    except ModuleNotFoundError:  # the baseline is release 0.1
        from dsp.beamformer import Beamformer, make_kernel
    from dsp.weights import Weights

    rng, channels = np.random.default_rng(8), int(channels)
    beam = Weights(rng.uniform(0, 4, channels), np.exp(2j * np.pi * rng.random(channels)))
    first = rng.standard_normal((channels, 100_000), np.float32).view(np.complex64)
    blocks = [first.copy() for _ in range(1000 // channels + 1)]
    threads, times = len(os.sched_getaffinity(0)), []
    beamformer = Beamformer(make_kernel([beam], 0, 1), channels, threads=threads)
    for _ in range(15):
        began = time.perf_counter()
        for block in blocks:
            beamformer.process(block)
        times.append((time.perf_counter() - began) / len(blocks))
    return float(np.median(times))


if __name__ == "__main__":
    print(json.dumps({"live": live, "one_beam": one_beam}[sys.argv[1]](*sys.argv[2:])))
