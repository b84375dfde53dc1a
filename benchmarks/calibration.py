"""Speed and accuracy of the calibration. Run as `python -m benchmarks.calibration`."""

import argparse
import sys
import time

import numpy as np

from calibration.estimate import estimate
from tests.calibration.signals import bound, errors, planted, received


def show(name: str, figure: str, target: str, met: bool) -> bool:
    print(f"{name:<52} {figure:>24}   target {target:<22} {'ok' if met else 'MISSED'}", flush=True)
    return met


def speed(samples: int) -> list[bool]:
    rng = np.random.default_rng(1)
    stream = received(rng, planted(rng, 273), samples, 10)

    def seconds(channels: int) -> float:
        start = time.perf_counter()
        assert not estimate(stream[:channels]).failed
        return time.perf_counter() - start

    few, many = (float(np.median([seconds(channels) for _ in range(3)])) for channels in (27, 273))
    return [
        show(f"273 channels of {samples:,} samples", f"{many:.2f} s", "under 3 s", many < 3),
        show("273 channels against 27", f"{many / few:.1f} ×", "at most 13 ×", many < 13 * few),
    ]


def accuracy(samples: int, trials: int) -> list[bool]:
    """Each triple of figures is delay, phase and gain."""
    met = []
    for snr_db in (0, 10, 20):
        rng = np.random.default_rng(snr_db)
        results = []
        for _ in range(trials):
            truth = planted(rng, 8)
            results.append(errors(estimate(received(rng, truth, samples, snr_db)).channels, truth))
        error, sigma = np.moveaxis(np.array(results)[:, :, 1:], 1, 0).reshape(2, -1, 3)
        ratio = np.sqrt(np.mean(error**2, axis=0)) / bound(snr_db, samples)
        name = f"8 channels at {snr_db} dB:"
        figure = ", ".join(f"{value:.2f}" for value in ratio)
        met.append(show(f"{name} RMS error / bound", figure, "at most 1.5", ratio.max() <= 1.5))
        for sigmas, claimed in ((1, 0.683), (2, 0.954)):
            covered = np.mean(np.abs(error) < sigmas * sigma)
            slack = 3 * np.sqrt(claimed * (1 - claimed) / (9 * trials))
            figure, target = f"{covered:.1%}", f"{claimed:.1%} ± {slack:.1%}"
            within = abs(covered - claimed) < slack
            met.append(show(f"{name} truth within {sigmas} σ", figure, target, within))
    return met


def worst_of_45() -> bool:
    rng = np.random.default_rng(45)
    truth = planted(rng, 45)
    worst = np.abs(errors(estimate(received(rng, truth, 65_536, 10)).channels, truth)[0]).max(0)
    figure = f"{worst[0]:.4f}, {worst[1]:.2f}°, {worst[2]:.3f} dB"
    met = bool((worst < [0.005, 0.35, 0.05]).all())
    return show("worst of 45 channels at 10 dB", figure, "0.005, 0.35°, 0.05 dB", met)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=65_536)
    parser.add_argument("--trials", type=int, default=50)
    options = parser.parse_args()
    met = [*speed(options.samples), *accuracy(options.samples, options.trials), worst_of_45()]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
