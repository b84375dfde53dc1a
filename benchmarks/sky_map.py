"""The time and memory that `luneburg map` takes for days of a fan, and its rotation curve.

    python -m benchmarks.sky_map [--days 2] [--stripes] [--simulate]

The days are written directly: 13 beams, in rows of a minute with 1,024 bins. `--simulate` also
observes the preset `sky-map` for a day, and compares the curve with the one planted.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from dsp.sky.coordinates import HYDROGEN_HZ, radio_velocity_km_s, sky_position
from dsp.spectral.spectrometer import MeanSpectrum
from hardware.source import Tuning
from receiver.products.framer import Interval
from receiver.products.spectra.product import RowSetting, SpectraFiles
from receiver.station.setup import load_setup

BINS, ROWS, ROW_S, TUNING = 1024, 1440, 60, Tuning(HYDROGEN_HZ, 2.4e6)
START_NS = 1_768_464_000 * 10**9


def write_day(folder: Path, stripes: bool) -> None:
    """A band of hydrogen along the plane, through passbands that differ from beam to beam."""
    folder.mkdir()
    station, rng = load_setup("sky-map").station, np.random.default_rng(26)
    assert station.site is not None
    cycles, length = np.arange(BINS) / BINS - 0.5, round(ROW_S * TUNING.sample_rate_hz)
    times_ns, frames = START_NS + np.arange(ROWS) * ROW_S * 10**9, length // BINS
    km_s = radio_velocity_km_s(TUNING.center_hz + TUNING.sample_rate_hz * cycles)
    for beam in station.beam:
        place = sky_position(station.site, beam.steer_deg, times_ns + ROW_S * 10**9 // 2)
        lsrk_km_s, plane = km_s + place.lsrk_km_s[:, None], np.exp2(-((place.b_deg / 5) ** 2))
        line = plane[:, None] * np.exp2(-((lsrk_km_s / 30) ** 2))
        line += 0.1 * np.exp2(-((lsrk_km_s / 8) ** 2))
        line /= 1.2 if stripes and beam.steer_deg == 6 else 1
        passband = np.exp(np.polyval(rng.normal(0, 0.3, 3), cycles))
        power = passband * (1 + line) * rng.normal(1, frames**-0.5, line.shape)
        flags = ((rng.random(line.shape) < 0.0027) * rng.integers(1, 3, line.shape)).astype("u1")
        files = SpectraFiles(folder, beam.name, BINS, TUNING, station.site, False, csv=False)
        setting = RowSetting(beam, TUNING.center_hz, 0.0)
        for n, time_ns in enumerate(times_ns.tolist()):
            row = Interval(setting, TUNING, n * length, (n + 1) * length, time_ns, length)
            files.write(row, 1.0, MeanSpectrum(power[n], flags[n], frames))
        files.close()


def luneburg(*arguments: object) -> tuple[str, float, float]:
    """Its output, its CPU time in seconds, and its peak memory in MB."""
    command = [sys.executable, "-m", "receiver", *map(str, arguments), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout is not None
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{command} failed.")
    return output, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def simulated_day(folder: Path) -> None:
    rows = "--integrate", 0.01, "--bins", 128, "--no-iq", "--no-csv"
    cpu_s = luneburg("run", "sky-map", "--duration", 1.2, *rows, "--out", folder)[1]
    curve = json.loads(luneburg("map", folder, "--galactic")[0])["rotation_curve"]
    scene = load_setup("sky-map").station.scene
    assert scene is not None
    assert scene.galaxy is not None
    planted = scene.galaxy.radius_kpc, scene.galaxy.rotation_km_s
    errors = np.array([p["rotation_km_s"] - np.interp(p["radius_kpc"], *planted) for p in curve])
    print(
        f"sky-map: a day in {cpu_s:.0f} s of CPU. {len(errors)} speeds are off by "
        f"{errors.mean():+.1f} km/s on average, and {np.abs(errors).max():.1f} at most"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=1, help="also map so many copies of the day")
    parser.add_argument("--simulate", action="store_true")
    parser.add_argument("--stripes", action="store_true", help="make one beam a fifth noisier")
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        days = [Path(name) / f"day{n}" for n in range(asked.days)]
        write_day(days[0], asked.stripes)
        for day in days[1:]:
            day.mkdir()
            for path in days[0].iterdir():
                (day / path.name).hardlink_to(path)
        for count in sorted({1, asked.days}):
            output, cpu_s, peak_mb = luneburg("map", *days[:count], "--overwrite")
            found = json.loads(output)
            print(
                f"{count} × 24 h: {found['rows']:,} rows into {found['shape']} in {cpu_s:.1f} s "
                f"of CPU, with {peak_mb:.0f} MB and {len(found['notices'])} warnings"
            )
            if factors := [each["factor"] for each in found["stripe_factors"]]:
                print(
                    f"the noisiest beam is found {max(factors) / np.median(factors):.3f} × as noisy"
                )
        if asked.simulate:
            simulated_day(Path(name) / "simulated")


if __name__ == "__main__":
    main()
