"""273 channels from stand-in radios into one beam, with all processes on the same two cores.

Run as `python -m benchmarks.live`, with `--baseline CHECKOUT` to compare with other code. It needs
4 GB of memory. The stand-ins deliver 16-bit samples as fast as they are read.
"""

import argparse
import statistics
import sys
import tempfile
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.beams import CHANNELS, multiplying
from benchmarks.radios import write_radio_station
from benchmarks.scoring import CHECKOUT, Score, checkout, measure_in, median_seconds, use_two_cores
from benchmarks.throughput import noise_blocks

# High enough for blocks of the largest size, and low enough that the stream runs ahead of the
# clock. A radio's process then waits for room in the ring, where otherwise it would drop samples.
NOMINAL_RATE_HZ = 1e6
SECONDS = 4


def blas_rate(cores):
    """Channel-samples a second of `W @ X` for one beam."""
    blocks = noise_blocks(CHANNELS, 4)
    with threadpool_limits(cores):
        seconds = median_seconds({0: multiplying(1, blocks)}, 15)[0]
    return sum(block.size for block in blocks) / seconds


def live_rate(code, station):
    run = measure_in(code, "live", station, SECONDS)
    rate = CHANNELS * run["samples"] / run["wall_s"]
    print(f"{code}: {rate / 1e6:.0f} M/s on {run['cpu_s'] / run['wall_s']:.2f} cores")
    if run["lost"]:
        sys.exit(f"{run['lost']:,} samples were lost: the computer is too slow or too busy.")
    return rate


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", type=checkout)
    parser.add_argument("--rounds", type=int, default=2)
    options, score, cores = parser.parse_args(), Score(), len(use_two_cores())
    rates = {code: [] for code in ("BLAS", CHECKOUT, options.baseline) if code}
    with tempfile.TemporaryDirectory() as folder:
        station = write_radio_station(Path(folder), CHANNELS // 3, NOMINAL_RATE_HZ, unpaced=1)
        for code in options.rounds * list(rates):
            rates[code].append(blas_rate(cores) if code == "BLAS" else live_rate(code, station))
    blas, ours, *baseline = map(statistics.median, rates.values())
    print(f"million channel-samples a second: {ours / 1e6:.0f}, and W @ X {blas / 1e6:.0f}")
    score.at_least("Live against W @ X", 100 * ours / blas, 30, "%")
    for rate in baseline:
        score.at_least("Live against the baseline", ours / rate, 0.9)
    return score.status


if __name__ == "__main__":
    sys.exit(main())
