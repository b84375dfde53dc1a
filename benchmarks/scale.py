"""The costs that docs/scale.md and `luneburg check` predict, against those of a run.

Run as `python -m benchmarks.scale`, which takes about six minutes and 4 GB of memory.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.radio_cost import KINDS, station_cost
from benchmarks.scoring import LUNEBURG, Score, use_two_cores
from calibration.channel import Channel
from calibration.file import Calibration, save_calibration
from tests.standins import soapy
from tests.stations import write_station

CENTER_HZ = 1420e6
TOLERANCE = 100 / 3


class Case(NamedTuple):
    radios: int
    kind: str
    channels: int = 1
    """Of each radio."""
    rate_hz: float = 2e6
    apart_s: float = 0.0
    """The time within which the radios start."""
    beams: int = 1
    equalised: bool = False
    spectra: bool = False

    def __str__(self) -> str:
        each = f"{self.channels} × {self.rate_hz / 1e6:g} MS/s"
        more = [f"{self.beams} beams"] * (self.beams > 1)
        more += [key for key in ("apart_s", "equalised", "spectra") if getattr(self, key)]
        return ", ".join([f"{self.radios} × {each}", self.kind, *more])


CASES = [
    *(Case(radios, "large") for radios in (5, 20, 45, 100)),
    *(Case(radios, "medium") for radios in (5, 45, 100)),
    *(Case(radios, "small") for radios in (5, 45)),
    Case(45, "rtl"),
    Case(45, "rtl", apart_s=0.5),
    Case(3, "medium", 15, 2.4e6),
    Case(3, "medium", 91, 1e6),
    Case(3, "medium", 91, 1e6, equalised=True),
    Case(1, "medium", 45, 2.4e6, beams=16),
    Case(1, "medium", 45, 2.4e6, beams=16, spectra=True),
]


def by_the_manual(case: Case) -> tuple[float, float]:
    """Cores and megabytes, by the table of docs/scale.md."""
    values, eight_bit = case.radios * case.channels * case.rate_hz, case.kind == "rtl"
    fixed, each = {"medium": (0.04, 0.006), "small": (0.11, 0.017)}.get(case.kind, (0, 0.001))
    cores = 0.05 + values / 1.1e9 + fixed + each * case.radios
    cores += eight_bit * values / 400e6 + bool(case.apart_s) * values / 500e6
    cores += (case.beams > 1) * values * case.beams / 6e9 + case.equalised * values / 900e6
    cores += case.spectra * case.beams * case.rate_hz / 60e6
    memory = (6 if eight_bit else 12) * values + 2 * case.apart_s * values
    return cores, 250 + 3 * case.radios + memory / 1e6


def write_case(folder: Path, case: Case) -> Path:
    options, rng, sources = KINDS[case.kind][0], np.random.default_rng(3), []
    for radio in range(case.radios):
        noise = 0.1 * rng.standard_normal((case.channels, 1 << 15, 2)) @ [1, 1j]
        table = soapy.write_table(folder / f"{radio}.iq", noise, options.get("full_scale", 32768))
        args = soapy.args(
            table.stem, table=table, channels=case.channels, buffer_ms=2000, **options
        )
        sources.append({"kind": "soapy", "args": args, "channels": [*range(case.channels)]})
    feeds, calibration = math.ceil(case.radios * case.channels / 3), None
    if case.apart_s or case.equalised:
        delays = np.r_[0, rng.uniform(-0.5, 0.5, 3 * feeds - 1)] * case.apart_s * case.rate_hz
        taps = tuple((0.01 + (tap == 12), 0.0) for tap in range(25)) * case.equalised
        channels = tuple(Channel("measured", delay, equaliser=taps) for delay in delays.tolist())
        band = {"passband_cycles": (-0.4, 0.4)} if case.equalised else {}
        calibration = {"file": str(path := folder / "calibration.json")}
        save_calibration(Calibration(channels, 0, 0, CENTER_HZ, case.rate_hz, **band), path)
    return write_station(
        folder / "radios.toml",
        array={"spacing_m": [150.0, 300.0], "feeds": feeds, "span_deg": [-9, 9]},
        tuning={"center_hz": CENTER_HZ, "sample_rate_hz": case.rate_hz},
        beam=[
            {"name": f"b{n}", "method": "cosine", "hpbw_deg": 30, "steer_deg": n / 2}
            for n in range(case.beams)
        ],
        source=sources,
        calibration=calibration,
    )


def by_check(station: Path) -> tuple[float, float]:
    done = subprocess.run([*LUNEBURG, "check", station, "--json"], capture_output=True, text=True)
    if "cores" not in (report := json.loads(done.stdout or "{}")):
        sys.exit(done.stderr)
    return report["cores"], report["memory_bytes"] / 1e6


def compare(score: Score, case: Case, rounds: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        station = write_case(Path(folder), case)
        more = [
            "--out",
            folder + "/out",
            "--overwrite",
            "--no-iq",
            "--integrate",
            "1",
        ] * case.spectra
        turns = [(*by_check(station), *station_cost(station, *more)) for _ in range(rounds)]
    *checked, cores, _, memory_mb, _, lost = np.median(turns, axis=0)
    print(f"{case}: {cores:.3f} cores, {memory_mb:.0f} MB" + ", with losses" * bool(lost))
    # `check` makes no products.
    predictions = ({} if case.spectra else {"check": checked}) | {"scale.md": by_the_manual(case)}
    for name, predicted in predictions.items():
        errors = 100 * (np.divide(predicted, (cores, memory_mb)) - 1)
        figure = f"cores {errors[0]:+.0f}%, memory {errors[1]:+.0f}%"
        score.add(f"  {name}", figure, "within a third", bool(np.abs(errors).max() <= TOLERANCE))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", type=int, default=range(len(CASES)))
    parser.add_argument("--rounds", type=int, default=1)
    options, score = parser.parse_args(), Score()
    use_two_cores()
    soapy.install()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    for number in options.cases:
        compare(score, CASES[number], options.rounds)
    return score.status


if __name__ == "__main__":
    sys.exit(main())
