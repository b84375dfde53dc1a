"""Measures the spectral kurtosis of clean noise, and how often the spectrometer flags it.

    python -m benchmarks.kurtosis [--table] [--trials N]

`--table` prints the quantiles of dsp/spectral/kurtosis.py. Without it, it counts false flags at
numbers of frames that lie between the table's entries, with another seed.
"""

import argparse
from collections.abc import Iterator

import numpy as np

from dsp.arrays import Floats
from dsp.spectral.kurtosis import FALSE_FLAG_RATE, Interference, classify, spectral_kurtosis

TABULATED = (2, 3, 4, 5, 6, 8, 11, 16, 24, 36, 64, 128, 256, 1024)
BETWEEN = (2, 3, 7, 9, 13, 20, 30, 50, 90, 180, 585, 2000, 5000)


def moments(
    counts: tuple[int, ...], trials: int, seed: int
) -> Iterator[tuple[int, Floats, Floats]]:
    """The sums of the power and of its square. In one bin, the power of noise is exponential."""
    rng = np.random.default_rng(seed)
    first, second = np.zeros((2, trials))
    for frames in range(1, max(counts) + 1):
        power = rng.standard_exponential(trials)
        first += power
        second += power * power
        if frames in counts:
            yield frames, first, second


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", action="store_true")
    parser.add_argument("--trials", type=int, default=500_000)
    arguments = parser.parse_args()
    tail = FALSE_FLAG_RATE / 2
    if arguments.table:
        for frames, first, second in moments(TABULATED, arguments.trials, seed=1):
            low, high = np.quantile(spectral_kurtosis(first, second, frames), [tail, 1 - tail])
            print(f"{frames:6}  {low:9.4g}  {high:9.4g}")
        return
    print(f"False flags over the stated {tail:.3%} of each kind\nframes  steady  intermittent")
    for frames, first, second in moments(BETWEEN, arguments.trials, seed=2):
        flags = classify(first, second, frames)
        low, high = (np.mean(flags == kind) / tail for kind in list(Interference)[1:])
        print(f"{frames:6}  {low:6.2f}  {high:12.2f}")


if __name__ == "__main__":
    main()
