"""Whether 15 beams at 2.4 MS/s keep up with 4,096 bins, flags and SDFITS.

    python -m benchmarks.spectrometer [--seconds S]

A capture of 45 channels of noise is replayed through the command line, with and without
`--integrate`. It also measures the filter's leakage, and the memory of `reduce` on a short and on a
long run.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

from dsp.spectral.spectrometer import MeanSpectrum, Spectrometer
from receiver.procedures.reduce.options import ReduceOptions
from receiver.procedures.reduce.reduction import reduce_beam
from receiver.products.framer import Interval
from receiver.products.spectra.product import RowSetting, SpectraFiles
from receiver.station.setup import load_setup

RATE_HZ, BINS, CHANNELS = 2.4e6, 4096, 45
STATION = f"""
array = {{ spacing_m = [2.2, 3.3], feeds = 15, span_deg = [-42, 42] }}
lens = {{ model = "aperture", diameter_m = 2.0 }}
site = {{ latitude_deg = 43.8, longitude_deg = 25.9, heading_deg = 180, elevation_deg = 45 }}
tuning = {{ center_hz = 1420.4e6, sample_rate_hz = {RATE_HZ} }}
beam = [{{ method = "designed", steer_deg = {list(range(-28, 29, 4))} }}]
"""


def realtime_factor(*arguments: object) -> float:
    command = [sys.executable, "-m", "receiver", *map(str, arguments), "--json", "--overwrite"]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    return float(json.loads(output)["realtime_factor"])


def leakage_db() -> float:
    worst, samples = 0.0, np.arange(8 * BINS)
    for offset in np.linspace(0, 1, 41):
        spectrometer = Spectrometer(BINS)
        spectrometer.add(np.exp(2j * np.pi * offset / BINS * samples).astype(np.complex64))
        power = spectrometer.take().power
        far = np.abs(np.arange(BINS) - BINS // 2 - offset) >= 1.5
        worst = max(worst, power[far].max() / power.max())
    return float(10 * np.log10(worst))


def measure_speed(folder: Path, seconds: float) -> None:
    tenth = np.random.default_rng(1).normal(0, 300, (int(RATE_HZ / 10), CHANNELS, 2)).astype("<i2")
    with (folder / "noise.cs16").open("wb") as file:
        for _ in range(round(seconds * 10)):
            tenth.tofile(file)
    replay = (
        *("replay", folder / "noise.cs16", "--station", folder / "station.toml"),
        *("--channels", CHANNELS, "--sample-rate", RATE_HZ, "--center", 1420.4e6),
        *("--start-utc", "2026-01-15T22:00:00Z", "--no-iq", "--out", folder / "out"),
    )
    for label, more in (
        ("15 beams alone", ()),
        ("with the spectrometer", ("--integrate", 1, "--bins", BINS)),
    ):
        factor = max(realtime_factor(*replay, *more) for _ in range(2))
        print(f"{label:24}{factor:6.2f} × real time, on {len(os.sched_getaffinity(0))} cores")


def measure_memory(folder: Path, rows: int) -> None:
    setup, rng = load_setup(folder / "station.toml"), np.random.default_rng(2)
    tuning, length = setup.tuning, int(10 * RATE_HZ)
    (run := folder / f"{rows} rows").mkdir()
    files = SpectraFiles(run, "main", BINS, tuning, setup.station.site, live=False)
    for number in range(rows):
        frames, start = length // BINS, number * length
        spectrum = MeanSpectrum(rng.gamma(frames, 1e-9, BINS), np.zeros(BINS, np.uint8), frames)
        time_ns = 1_768_500_000 * 10**9 + number * 10**10
        setting = RowSetting(setup.station.beam[7], tuning.center_hz)
        files.write(
            Interval(setting, tuning, start, start + length, time_ns, length), 1.0, spectrum
        )
    files.close()
    size_mb = (run / "main.fits").stat().st_size / 1e6
    tracemalloc.start()
    reduce_beam(run / "main.fits", ReduceOptions(run), None)
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    print(f"reduce of {rows:5} rows ({size_mb:3.0f} MB) allocates {peak_mb:.1f} MB at its peak")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=4.0, help="of capture, at 432 MB each")
    parser.add_argument("--rows", type=int, default=4320, help="of 10 s each, for `reduce`")
    arguments = parser.parse_args()
    print(f"leakage beyond 1.5 bins {leakage_db():6.1f} dB")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "station.toml").write_text(STATION)
        measure_speed(folder, arguments.seconds)
        for rows in (arguments.rows // 10, arguments.rows):
            measure_memory(folder, rows)


if __name__ == "__main__":
    main()
