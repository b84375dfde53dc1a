"""Paced stand-in radios through the whole receiver. Run as `python -m benchmarks.radios`."""

import argparse
import resource
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from benchmarks.scoring import show, use_two_cores
from receiver.observation.observation import open_station
from receiver.products.totals import Totals
from receiver.station.setup import load_setup
from tests.standins import soapy
from tests.stations import write_station

RATE_HZ = 2.4e6
FEEDS = 15


def write_radio_station(
    folder: Path, feeds: int = FEEDS, rate_hz: float = RATE_HZ, **options: int
) -> Path:
    """Noise from a radio for each lens. They share a PPS, and overflow after 200 ms unread."""
    soapy.install()
    rng = np.random.default_rng(3)
    sources = []
    for lens in range(3):
        noise = 0.03 * rng.standard_normal((feeds, 1 << 15, 2)) @ [1, 1j]
        table = soapy.write_table(folder / f"A{lens + 1}.iq", noise)
        sources.append(
            {
                "kind": "soapy",
                "args": soapy.args(
                    f"A{lens + 1}", channels=feeds, table=table, buffer_ms=200, **options
                ),
                "channels": list(range(feeds)),
                "clock_source": "external",
                "time_source": "external",
            }
        )
    return write_station(
        folder / "radios.toml",
        array={"spacing_m": [150.0, 300.0], "feeds": feeds, "span_deg": [-42, 42]},
        tuning={"center_hz": 1420.405752e6, "sample_rate_hz": rate_hz},
        source=sources,
    )


def cpu_s() -> float:
    """Of this process, and of its children once they have ended."""
    usage = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(each.ru_utime + each.ru_stime for each in usage)


def spin(done: threading.Event) -> None:
    while not done.is_set():
        sum(range(1000))


def receive(station: Path, name: str, duration_s: float, *, busy: bool = False) -> bool:
    observation = open_station(load_setup(station), print, duration_s)
    observation.products.attach(Totals())
    done = threading.Event()
    if busy:
        threading.Thread(target=spin, args=(done,)).start()
    began_s, began_cpu_s = time.monotonic(), cpu_s()
    try:
        observation.run()
    finally:
        done.set()
    cores = (cpu_s() - began_cpu_s) / (time.monotonic() - began_s)
    status = observation.status
    met = status.samples == round(duration_s * RATE_HZ) and not status.uncounted_losses
    figure = (
        f"{status.lost_samples:,} samples lost, {status.uncounted_losses} uncounted losses, "
        f"{cores:.2f} cores in use"
    )
    return show(f"45 channels at 2.4 MS/s, {duration_s:g} s{name}", figure, "none lost", met)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=float, default=120.0)
    duration_s = parser.parse_args().duration
    use_two_cores()
    with tempfile.TemporaryDirectory() as folder:
        station = write_radio_station(Path(folder))
        met = [
            receive(station, "", duration_s),
            receive(station, ", beside a busy Python thread", min(duration_s, 30), busy=True),
        ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
