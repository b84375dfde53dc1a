"""What the benchmarks share: figures beside their targets, and the programs that they run."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

LUNEBURG = [sys.executable, "-m", "receiver"]
CHECKOUT = Path(__file__).resolve().parents[1]


def show(name: str, figure: str, target: str, met: bool) -> bool:
    print(f"{name}: {figure}   target {target}   {'ok' if met else 'MISSED'}", flush=True)
    return met


class Score:
    def __init__(self) -> None:
        self.missed = 0

    def add(self, name: str, figure: str, target: str, met: bool) -> None:
        self.missed += not show(name, figure, target, met)

    def at_least(self, name: str, value: float, target: float, unit: str = "×") -> None:
        self.add(name, f"{value:.3g} {unit}", f"≥ {target:g}", value >= target)

    def at_most(self, name: str, value: float, target: float, unit: str = "×") -> None:
        self.add(name, f"{value:.3g} {unit}", f"≤ {target:g}", value <= target)

    @property
    def status(self) -> int:
        return 1 if self.missed else 0


# The peak that wait4 reports would include the parent's own, from before the fork.
_WITH_PEAK = (
    "import sys, receiver.cli; status = receiver.cli.main();"
    "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]); sys.exit(status)"
)


def run_luneburg(*arguments: object) -> tuple[float, float, str]:
    """A command's wall time, its peak memory in MB with mapped samples, and what it printed."""
    began_s, command = time.perf_counter(), [sys.executable, "-c", _WITH_PEAK, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    printed, _, peak_kib = done.stdout.rstrip().rpartition("\n")
    return time.perf_counter() - began_s, int(peak_kib) * 1024 / 1e6, printed


def measure_in(checkout: Path, *arguments: object) -> Any:
    """The result of timed_run.py on the code of a checkout."""
    script = Path(__file__).with_name("timed_run.py")
    done = subprocess.run(
        [sys.executable, "-P", script, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(checkout.resolve())},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def checkout(text: str) -> Path:
    """An argparse type. Any other folder would silently measure the installed code."""
    if not Path(text, "receiver", "__init__.py").is_file():
        raise ValueError(text)
    return Path(text)


def median_seconds(
    works: dict[Any, Callable[[], object]], rounds: int, pause_s: float = 0.0
) -> dict[Any, float]:
    """The works take turns, so that a slow spell of the machine falls on all alike."""
    times: dict[Any, list[float]] = {name: [] for name in works}
    for _ in range(rounds + 1):
        for name, work in works.items():
            time.sleep(pause_s)
            began = time.perf_counter()
            work()
            times[name].append(time.perf_counter() - began)
    return {name: statistics.median(each[1:]) for name, each in times.items()}


def use_two_cores() -> list[int]:
    """Keep this process and its children to the same two cores."""
    cores = sorted(os.sched_getaffinity(0))[:2]
    os.sched_setaffinity(0, cores)
    return cores


def gnuradio(*arguments: object) -> list[str]:
    """The command that runs gnuradio_peer.py."""
    python = os.environ.get("GNURADIO_PYTHON", "/usr/bin/python3")
    if subprocess.run([python, "-c", "import gnuradio.gr"], capture_output=True).returncode:
        sys.exit("GNU Radio is missing: apt-get install --no-install-recommends gnuradio")
    return [python, str(Path(__file__).with_name("gnuradio_peer.py")), *map(str, arguments)]


def resident_mb(pid: int) -> float:
    """The memory of a process and all below it, with shared pages counted once."""
    import psutil

    parent = psutil.Process(pid)
    return sum(p.memory_full_info().pss for p in (parent, *parent.children(True))) / 1e6
