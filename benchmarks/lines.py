"""How often `reduce` finds a line's area, warns of it, or gets it wrong in silence.

    python -m benchmarks.lines [--seeds N]

Each sky is multiplied by each passband, in 205 bins with 1.1% of noise. An area is right within
10% or 3σ of the truth. Without a line, a result is right if the truth lies under its upper limit,
or is wider than the baseline is said to pass.
"""

import argparse
import time
from collections import Counter

import numpy as np

from dsp.sky.coordinates import HYDROGEN_HZ, SPEED_OF_LIGHT_KM_S
from dsp.spectral.profiles import Gaussian
from receiver.procedures.reduce.averaging import Average, ShiftedAverage, make_reference
from receiver.procedures.reduce.spectrum import measure_spectrum

BINS, FRAMES = 205, 7800
ARMS = [Gaussian(0.545, 0, 15), Gaussian(0.318, -35, 30), Gaussian(0.227, -70, 25)]
# The band in km/s, and the lines in it.
SKIES = {
    "nothing": ((-122, 46), []),
    "arms, 2.4 MS/s": ((-240, 165), ARMS),
    "arms, 1 MS/s": ((-122, 46), ARMS),
    "arms at a fifth": ((-122, 46), [Gaussian(a.height / 5, a.center, a.width) for a in ARMS]),
    "arms, 0.6 MS/s": ((-85, 15), ARMS),
    "weak and wide": ((-40, 61), [Gaussian(0.027, 15, 30)]),
    "absorption": ((-100, 100), [Gaussian(-0.2, 20, 15)]),
    "at the edge": ((-100, 100), [Gaussian(0.4, 90, 20)]),
}
X = np.linspace(-1, 1, BINS)
PASSBANDS = {
    "flat": np.ones(BINS),
    "curved": np.exp(0.15 * X - 0.2 * X**2 + 0.05 * X**3),
    "rolling off": np.exp(0.1 * X - 0.4 * X**6),
    "8 ripples": np.exp(0.1 * X - 0.1 * X**2) * (1 + 0.06 * np.sin(25 * X + 1)),
    "4 ripples": np.exp(0.1 * X - 0.1 * X**2) * (1 + 0.06 * np.sin(13 * X + 1)),
    "1.4 ripples": 1 + 0.04 * np.sin(4.5 * X + 1),
}


def verdict(sky: str, passband: str, seed: int) -> str:
    (low, high), lines = SKIES[sky]
    km_s, ones = np.linspace(high, low, BINS), np.ones(BINS)
    profile = sum((line(km_s) for line in lines), np.zeros(BINS))
    white = np.random.default_rng(seed).normal(0, FRAMES**-0.5, BINS + 1)
    noise = 0.993 * white[1:] + 0.122 * white[:-1]  # neighbours correlate as the filter bank's do
    mean = Average(PASSBANDS[passband] * (1 + profile) * (1 + noise), FRAMES * ones, ones / FRAMES)
    reference = make_reference(mean, None, None, None)
    ratio = Average(mean.power / reference.power, mean.frames, mean.variance)
    frequency_hz = HYDROGEN_HZ * (1 - km_s / SPEED_OF_LIGHT_KM_S)
    shifted = ShiftedAverage(ratio, frequency_hz, 0 * ones, ones, ones, ones)
    found = measure_spectrum(shifted, reference, ones, HYDROGEN_HZ, 1.0)
    area = -np.trapezoid(profile, km_s)
    if found.line:
        right = lines and abs(found.line.area - area) < max(
            abs(area) / 10, 3 * found.line.area_sigma
        )
    else:
        hidden = found.limit.hidden_width or np.inf
        right = all(abs(line.height) < found.limit.peak or line.width > hidden for line in lines)
    return ("right" if right else "wrong") + (", warned" if found.notices else "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds, total, began_s = range(parser.parse_args().seeds), Counter(), time.process_time()
    kinds = "right", "right, warned", "wrong, warned", "wrong"
    print(" / ".join(kinds), " " * 16 + "".join(f"{name:>14}" for name in PASSBANDS), sep="\n")
    for sky in SKIES:
        counts = [Counter(verdict(sky, passband, seed) for seed in seeds) for passband in PASSBANDS]
        cells = ("/".join(str(count[kind]) for kind in kinds) for count in counts)
        print(f"{sky:16}" + "".join(f"{cell:>14}" for cell in cells), flush=True)
        total = sum(counts, total)
    print("; ".join(f"{kind}: {total[kind]}" for kind in kinds))
    print(f"{(time.process_time() - began_s) / total.total():.2f} s of CPU for each spectrum")


if __name__ == "__main__":
    main()
