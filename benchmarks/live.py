"""273 channels from stand-in radios into one beam, counting all processes.

Run as `python -m benchmarks.live`, with `--baseline CHECKOUT` to compare with other code.

The stand-ins are paced, so the capacity is found from the CPU time at a rate that is easily kept:
the channel-samples that two fully used cores would take. A last run then streams at the target.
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

BLAS_SHARE, BASELINE_FACTOR = 0.3, 2


def blas_rate(cores):
    """Channel-samples a second of `W @ X` for one beam."""
    blocks = noise_blocks(CHANNELS, 4)
    with threadpool_limits(cores):
        seconds = median_seconds({0: multiplying(1, blocks)}, 15)[0]
    return sum(block.size for block in blocks) / seconds


def stream(code, channel_samples_per_s, seconds):
    rate_hz = 1000 * (channel_samples_per_s // CHANNELS // 1000 + 1)
    with tempfile.TemporaryDirectory() as folder:
        station = write_radio_station(Path(folder), CHANNELS // 3, rate_hz)
        return measure_in(code, "live", station, seconds) | {"rate_hz": rate_hz}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", type=checkout)
    parser.add_argument("--rounds", type=int, default=2)
    options, score, cores = parser.parse_args(), Score(), len(use_two_cores())
    blas = blas_rate(cores)
    rates = {code: [] for code in (CHECKOUT, options.baseline) if code}
    for code in options.rounds * list(rates):
        run = stream(code, 0.15 * blas, 3)
        rates[code].append(CHANNELS * (run["samples"] - run["lost"]) * cores / run["cpu_s"])
    ours, *baseline = map(statistics.median, rates.values())
    print(f"million channel-samples a second: {ours / 1e6:.0f}, and W @ X {blas / 1e6:.0f}")
    score.at_least("Live against W @ X", 100 * ours / blas, 100 * BLAS_SHARE, "%")
    for rate in baseline:
        score.at_least(
            f"Live against the baseline's {rate / 1e6:.0f}", ours / rate, BASELINE_FACTOR
        )

    run = stream(CHECKOUT, max([BLAS_SHARE * blas, *(BASELINE_FACTOR * r for r in baseline)]), 8)
    pace = run["samples"] / run["rate_hz"] / run["wall_s"]
    score.add(
        f"Streaming at the target, {run['rate_hz'] / 1e6:.2f} MS/s",
        f"{pace:.3f} × real time, {run['lost']:,} lost, {run['cpu_s'] / run['wall_s']:.2f} cores",
        "real time, none lost",
        pace > 0.99 and not run["lost"],
    )
    return score.status


if __name__ == "__main__":
    sys.exit(main())
