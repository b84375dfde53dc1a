"""What a cheap radio for each feed costs: `python -m benchmarks.radio_cost`.

`luneburg run` forms one beam from one-channel stand-ins, and a bare C++ program reads the same
ones. The CPU time and the memory are those of all processes, once the rings have been round.
The kinds are buffers of 131,072, 16,384 and 2040 samples, and then the first again: with 8 bits, a
DC offset to take out and no timestamps, as from an RTL-SDR; and with a PPS.
"""

import argparse
import ctypes
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from subprocess import PIPE
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks.scoring import LUNEBURG, Score, resident_mb, use_two_cores
from tests.standins import soapy
from tests.stations import write_station

RADIOS, RATE_HZ = 45, 2e6
RING_S = 3.0
SETTLE_S, MEASURE_S = 3.3, 5.0
_PPS = {"clock_source": "external", "time_source": "external"}
_RTL = {"format": "CS8", "full_scale": 128, "clock": "none", "no_dc_mode": 1}
# The stand-in's options, and the keys of each [[source]].
KINDS = {
    "large": ({"mtu": 131_072}, {}),
    "medium": ({"mtu": 16_384}, {}),
    "small": ({"mtu": 2040}, {}),
    "rtl": ({"mtu": 131_072, **_RTL}, {}),
    "pps": ({"mtu": 131_072}, _PPS),
}
_BARE = (
    "import ctypes, sys; library, rate_hz, *args = sys.argv[1:];"
    "texts = (ctypes.c_char_p * len(args))(*map(str.encode, args));"
    "ctypes.CDLL(library).read_radios(texts, len(args), ctypes.c_double(float(rate_hz)))"
)


class Cost(NamedTuple):
    cores: float
    program_cores: float
    """The part that the command's own process takes."""
    memory_mb: float
    start_s: float
    lost: int


def cpu_s(processes: list[psutil.Process]) -> np.ndarray:
    """By each process's own clock, since psutil counts in steps of 10 ms."""
    times, clock = [], ctypes.c_int()
    for process in processes:
        ctypes.CDLL(None).clock_getcpuclockid(process.pid, ctypes.byref(clock))
        times.append(time.clock_gettime(clock.value))
    return np.array(times)


def steady_cores(pid: int) -> np.ndarray:
    """Of a process that has just begun to stream, and of each process below it."""
    time.sleep(SETTLE_S)
    processes = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    began_s, before_s = time.monotonic(), cpu_s(processes)
    time.sleep(MEASURE_S)
    return (cpu_s(processes) - before_s) / (time.monotonic() - began_s)


def stand_ins(folder: Path, kind: str, radios: int) -> list[str]:
    options, rng = KINDS[kind][0], np.random.default_rng(3)
    noise = 0.1 * rng.standard_normal((radios, 1, 1 << 15, 2)) @ [1, 1j]
    tables = [
        soapy.write_table(folder / f"{n}.iq", own, options.get("full_scale", 32768))
        for n, own in enumerate(noise)
    ]
    return [soapy.args(table.stem, table=table, buffer_ms=2000, **options) for table in tables]


def bare_cores(args: list[str]) -> float:
    source = Path(__file__).with_name("bare_reader.cpp")
    library = soapy.compiled("libbare.so", [source], ["-O2"], "-lSoapySDR") / "libbare.so"
    command = [sys.executable, "-c", _BARE, library, str(RATE_HZ), *args]
    with subprocess.Popen(command, stdout=PIPE) as reader:
        try:
            for _ in args:
                reader.stdout.readline()
            return float(steady_cores(reader.pid).sum())
        finally:
            if reader.poll() is not None:
                sys.exit("The bare reader has failed.")
            reader.kill()


def run_cost(folder: Path, kind: str, args: list[str]) -> Cost:
    station = write_station(
        folder / "radios.toml",
        array={"spacing_m": [150.0, 300.0], "feeds": math.ceil(len(args) / 3), "span_deg": [-9, 9]},
        tuning={"center_hz": 1420e6, "sample_rate_hz": RATE_HZ},
        beam=[{"name": "main", "method": "cosine", "hpbw_deg": 30}],
        source=[{"kind": "soapy", "args": each, **KINDS[kind][1]} for each in args],
    )
    return station_cost(station)


def station_cost(station: Path, *flags: str) -> Cost:
    command, began_s = [*LUNEBURG, "run", station, "--json", *flags], time.monotonic()
    with subprocess.Popen(command, stdout=PIPE, stderr=PIPE, text=True) as run:
        try:
            log = ""
            while "real time" not in log:
                if not (line := run.stderr.readline()):
                    sys.exit(log)
                log += line
            cores, memory_mb = steady_cores(run.pid), resident_mb(run.pid)
        finally:
            run.terminate()
        elapsed_s = time.monotonic() - began_s
        summary = json.loads(run.communicate()[0])
    start_s = elapsed_s - summary["duration_s"]
    lost = summary["lost_samples"] + summary["uncounted_losses"]
    return Cost(cores.sum(), cores[0], memory_mb, start_s, lost)


def compare(score: Score, folder: Path, kind: str, radios: int, rounds: int) -> Cost:
    """The two take turns, so that a slow spell of the machine falls on both alike."""
    args = stand_ins(folder, kind, radios)
    turns = [(bare_cores(args), *run_cost(folder, kind, args)) for _ in range(rounds)]
    bare, *figures = np.median(turns, axis=0)
    cost, name = Cost(*figures), f"{radios} radios, {kind}"
    print(
        f"{name}: {cost.cores:.3f} cores, of which the command {cost.program_cores:.3f}; "
        f"bare reader {bare:.3f}; {cost.memory_mb:.0f} MB; first sample after {cost.start_s:.1f} s"
    )
    score.at_most("  samples lost", max(turn[-1] for turn in turns), 0, "")
    if radios == RADIOS:
        ring_mb = RING_S * RATE_HZ * (2 if kind == "rtl" else 4) / 1e6
        score.at_most("  CPU against the bare reader", cost.cores / bare, 5)
        beyond_mb = cost.memory_mb / radios - ring_mb
        score.at_most("  all memory beyond the rings", beyond_mb, 10, "MB a radio")
        # The radios take up to 2.05 s to see one pulse and to set their clocks at the next.
        score.at_most("  start", cost.start_s, 4 + 2.05 * (kind == "pps"), "s")
    return cost


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="*", choices=KINDS, default=list(KINDS))
    parser.add_argument("--radios", nargs="*", type=int, default=[5, 20, 100], help="to scale")
    parser.add_argument("--rounds", type=int, default=1)
    options, score = parser.parse_args(), Score()
    use_two_cores()
    soapy.install()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run_cost(folder, "large", stand_ins(folder, "large", 3))  # compiles what it has to
        costs = {k: compare(score, folder, k, RADIOS, options.rounds) for k in options.kinds}
        scaled = {n: compare(score, folder, "large", n, options.rounds) for n in options.radios}
    if "large" in costs and len(scaled := scaled | {RADIOS: costs["large"]}) > 2:
        radios, cores = np.array([(n, cost.cores) for n, cost in scaled.items()]).T
        each, fixed = np.polyfit(radios, cores, 1, w=1 / cores)
        print(f"cores: {fixed:.3f} + {each:.4f} a radio")
        worst = np.abs(cores / (fixed + each * radios) - 1).max()
        score.at_most("  largest departure from that line", 100 * worst, 20, "%")
    return score.status


if __name__ == "__main__":
    sys.exit(main())
