"""Speed and accuracy of the calibration. Run as `python -m benchmarks.calibration`."""

import argparse
import io
import sys
import tempfile
import time
import tracemalloc
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.scoring import show
from calibration.estimator.estimate import estimate
from calibration.measuring.calibrator import Calibrator
from calibration.settings import CalibrationSettings
from hardware.source import StreamInfo, Tuning
from receiver.cli import main as luneburg
from receiver.procedures.calibrate.measuring import LiveAcquisition
from receiver.procedures.calibrate.rejection import ErrorBudget
from tests.calibration.published import highest_sidelobe_db, write_published
from tests.calibration.signals import (
    bound,
    errors,
    planted,
    received,
    rejections_db,
    unequal_passbands,
)
from tests.calibration.staggered import StaggeredRadios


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


def passbands(trials: int) -> list[bool]:
    """15 channels with unequal filters and echoes, at 20 dB SNR, through the kernel."""
    info = StreamInfo(15, Tuning(1e9, 1e6))

    def mean_db(levels_db: Any) -> float:
        return float(10 * np.log10(np.mean(10 ** (np.array(levels_db) / 10))))

    delivered, promised, without, taps = [], [], [], []
    for seed in range(trials):
        rng = np.random.default_rng(seed)
        truth, response = planted(rng, 15), unequal_passbands(rng, 15)
        found = estimate(received(rng, truth, 262_144, 20, response=response))
        calibration = replace(found, info=info).as_calibration()
        delivered.append(rejections_db(calibration, truth, response))
        promised.append(ErrorBudget(calibration).cancellation().expected_db)
        taps += [len(channel.equaliser) for channel in found.channels]
        flat = tuple(replace(channel, equaliser=()) for channel in found.channels)
        without.append(rejections_db(replace(calibration, channels=flat), truth, response))
    worst_db = float(np.max(delivered))
    misses_db = [mean_db(got) - said for got, said in zip(delivered, promised, strict=True)]
    figure = f"{mean_db(delivered):.1f} dB, worst feed {worst_db:.1f} dB"
    print(f"without equalisers {mean_db(without):.1f} dB; {min(taps)} to {max(taps)} taps")
    span = f"{min(misses_db):+.1f} to {max(misses_db):+.1f} dB"
    return [
        show("wideband wave through unequal passbands", figure, "below -60 dB", worst_db < -60),
        show("delivered less promised", span, "within 2 dB", np.abs(misses_db).max() < 2),
    ]


def search() -> list[bool]:
    """Five radios that started up to a second apart. Memory is the peak of what is allocated."""
    met, peaks = [], []
    for rate_hz in (2_400_000, 9_600_000):
        delays = (np.array([0, 0.6, -0.4, 0.25, 0.001]) * rate_hz).astype(int)
        radios = StaggeredRadios(delays, rate_hz)
        tracemalloc.start()
        with LiveAcquisition(radios) as acquisition:
            found = Calibrator(acquisition, CalibrationSettings()).measure(range(5))
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
        error = np.abs([channel.delay_samples for channel in found.channels] - delays).max()
        figure = (
            f"{error:.4f} sample, in {radios.next / rate_hz:.1f} s of stream, {peaks[-1]:.0f} MB"
        )
        met.append(show(f"offsets of {rate_hz:,} samples", figure, "0.01 sample", error < 0.01))
    ratio = peaks[1] / peaks[0]
    return [
        *met,
        show("memory for 4 times the offset", f"{ratio:.2f} ×", "under 1.5 ×", ratio < 1.5),
    ]


def pattern(samples: int, ways: int) -> list[bool]:
    """The highest response of `published` from 20° outward, through the command line."""
    with tempfile.TemporaryDirectory() as folder:
        station, file = Path(folder, "station.toml"), Path(folder, "calibration.json")
        write_published(station)
        lost_db = highest_sidelobe_db(station, None)
        met = [show("published, uncalibrated", f"{lost_db:.1f} dB", "above -20 dB", lost_db > -20)]
        command = [
            "calibrate",
            str(station),
            f"--samples={samples}",
            f"--out={file}",
            "--overwrite",
        ]
        for name, more, target_db in (
            ("all at once", [], -60),
            (f"with a splitter of {ways} ports", [f"--ways={ways}", "--no-wait"], -55),
        ):
            with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as told:
                assert luneburg(command + more) == 0, told.getvalue()
            level_db = highest_sidelobe_db(station, file)
            figure, target = f"{level_db:.1f} dB", f"below {target_db} dB"
            met.append(show(f"published, calibrated {name}", figure, target, level_db < target_db))
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=65_536)
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--ways", type=int, default=8)
    parts = {
        "speed": lambda: speed(options.samples),
        "accuracy": lambda: [*accuracy(options.samples, options.trials), worst_of_45()],
        "passbands": lambda: passbands(max(options.trials // 10, 1)),
        "search": search,
        "pattern": lambda: pattern(options.samples, options.ways),
    }
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    options = parser.parse_args()
    met = [reached for name in options.only for reached in parts[name]()]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
