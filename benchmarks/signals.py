"""Seeded busy bands through `--bearings`, and its cost: `python -m benchmarks.signals`.

Each scene is 65,536 samples of the `bench` array with DC offsets, and six signals: two tones, two
bands of noise, a burst, and a tone with an echo. Half of the scenes have errors of calibration.
"""

import argparse
import sys
import time
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.scoring import Score
from hardware.source import Tuning
from tests.receiver.products.bearings.bands import band, examine, hiss, sent, voltages

COUNT = 1 << 16
ERROR = 0.02
"""Of each channel's complex gain. The receiver is told its size alone, as by a calibration."""
BEAM_DEG = 11.3


def bounds_deg(arrivals: list[tuple[float, complex]], energy: float, error: float) -> np.ndarray:
    """The Cramér–Rao bound of coherent arrivals, where errors of gain count as noise."""

    def wave(values: np.ndarray) -> np.ndarray:
        rows = values.reshape(-1, 3)
        return sum((real + 1j * imag) * voltages(at).astype(complex) for at, real, imag in rows)

    truth = np.array([(at, np.real(gain), np.imag(gain)) for at, gain in arrivals]).ravel()
    slopes = np.array([wave(truth + d) - wave(truth - d) for d in 0.01 * np.eye(len(truth))]) / 0.02
    variance = 1 / energy + error**2 * np.abs(wave(truth)) ** 2
    return np.sqrt(np.linalg.inv(2 * (slopes.conj() / variance @ slopes.T).real).diagonal()[::3])


def scene(rng: np.random.Generator, error: float) -> tuple[np.ndarray, list[SimpleNamespace]]:
    """The samples, and the truth of each arrival."""
    offsets_hz = (rng.permutation(6) - 2.5) * 140e3 + rng.uniform(-30e3, 30e3, 6)
    wanted, truths = np.zeros((15, COUNT), np.complex64), []
    for kind, offset_hz in zip(
        ("tone", "tone", "noise", "noise", "burst", "echo"), offsets_hz, strict=True
    ):
        snr_db = rng.uniform(-15 if kind == "tone" else -5, 30)
        width_hz = rng.uniform(5e3, 60e3) if kind == "noise" else 0
        first = int(rng.integers(4000, COUNT - 10_000))
        on = (first, first + int(rng.integers(1000, 5000))) if kind == "burst" else None
        arrivals: list[tuple[float, complex]] = [(rng.uniform(-20, 20), 1)]
        if kind == "echo":
            echo_deg = arrivals[0][0] - np.copysign(BEAM_DEG, arrivals[0][0])
            arrivals.append((echo_deg, 10**-0.5 * np.exp(2j * np.pi * rng.uniform())))
        wave = sent(rng, COUNT, offset_hz, snr_db + 5 * (kind == "burst"), width_hz, on)
        wanted += np.outer(sum(gain * voltages(at, offset_hz) for at, gain in arrivals), wave)
        each = bounds_deg(arrivals, float(np.vdot(wave, wave).real), error)
        for (azimuth_deg, _), bound_deg in zip(arrivals, each, strict=True):
            truth = {"azimuth_deg": azimuth_deg, "bound_deg": bound_deg, "offset_hz": offset_hz}
            truths.append(SimpleNamespace(kind=kind, **truth))
    iq = wanted * (1 + error * hiss(rng, 15, 1)) + hiss(rng, 15, COUNT) + 0.5 * hiss(rng, 15, 1)
    return iq * np.float32(0.003), truths


def accuracy(score: Score, scenes: int, rng: np.random.Generator) -> None:
    false = given = 0
    for error in (0.0, ERROR):
        results, expected = [], 0
        for _ in range(scenes // 2):
            iq, truths = scene(rng, error)
            with patch("receiver.products.bearings.finder.channel_errors") as told:
                told.return_value = (error,) * 15
                rows = examine(iq).summary()["bearings"]
            expected, given = expected + len(truths), given + len(rows)
            for row in rows:
                near = [t for t in truths if abs(5.8e9 + t.offset_hz - row["frequency_hz"]) < 40e3]
                truth = min(
                    near, key=lambda t: abs(t.azimuth_deg - row["azimuth_deg"]), default=None
                )
                off_deg = abs(row["azimuth_deg"] - truth.azimuth_deg) if truth else np.inf
                if truth and off_deg < 5 * row["uncertainty_deg"]:
                    truths.remove(truth)
                    results.append((off_deg / truth.bound_deg, off_deg / row["uncertainty_deg"]))
                else:
                    false += 1
                    print(
                        f"false: {row['azimuth_deg']:+.3f}° ± {row['uncertainty_deg']:.3f}°", near
                    )
        name = f"gain errors of {error:.0%}"
        bound, stated = np.array(results).T
        found = len(results) / expected
        score.add(f"{name}: arrivals found", f"{found:.1%} of {expected}", "95%", found >= 0.95)
        score.at_most(
            f"{name}: RMS error over the Cramér–Rao bound", np.sqrt(np.mean(bound**2)), 1.5
        )
        one, two = np.mean(stated < 1), np.mean(stated < 2)
        figure = f"{one:.0%}, {two:.1%}"
        score.add(f"{name}: within 1 and 2 uncertainties", figure, "68%, 95%", two > 0.9)
    score.add("false bearings", f"{false} of {given}", "under 1 in 1,000", false < given / 1000)


def cost(score: Score, rng: np.random.Generator) -> None:
    signals = (
        (-15, -300e3, 0, 50e3),
        (7, 100e3, 20),
        (8, 140e3, 20),
        (12, 350e3, 20, 0, (9000, 12000)),
    )
    iq = np.hstack([band(rng, 240_000, *signals) for _ in range(10)])
    for interval_s in (1.0, 0.1):
        began_s = time.process_time()
        examine(iq, tuning=Tuning(5.8e9, 2.4e6), block=60_000, integrate_s=interval_s)
        name = f"cores for 15 channels at 2.4 MS/s, 4 signals, intervals of {interval_s:g} s"
        score.at_most(name, time.process_time() - began_s, 1.0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=60, help="430 give 3,000 bearings")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    score, rng = Score(), np.random.default_rng(options.seed)
    with threadpool_limits(1, "blas"):
        accuracy(score, options.scenes, rng)
        cost(score, rng)
    return score.status


if __name__ == "__main__":
    sys.exit(main())
