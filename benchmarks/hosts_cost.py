"""The CPU time of the command and of three Dask workers: `python -m benchmarks.hosts_cost`.

All run on this computer, and talk over loopback with CURVE, as they would over a network. Each
worker has one stand-in radio with all the feeds of a lens. A cost is in cores: the CPU seconds of
one process for each second of samples. A worker's leaves out the process that reads its radio.
"""

import argparse
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tomlkit

from benchmarks.radios import write_radio_station
from benchmarks.scoring import Score
from receiver.observation.observation import open_station
from receiver.products.totals import Totals
from receiver.station.setup import load_setup
from tests.standins import soapy
from tests.standins.workers import DaskCluster

WORKERS = "west", "middle", "east"
_WARM_UP_S = 3.5


class Cost(NamedTuple):
    command: float
    worker: float
    radio: float


class Meter:
    def __init__(self, cluster: DaskCluster, folder: Path, duration_s: float) -> None:
        self._cluster, self._folder, self._duration_s = cluster, folder, duration_s
        self.spoilt = 0
        """Samples that were lost or incomplete, which would have made them cheap."""

    def _station(self, channels: int, rate_hz: float, beams: int) -> Path:
        path = write_radio_station(self._folder, channels // 3, rate_hz, mtu=1 << 16)
        station = tomlkit.parse(path.read_text().replace("buffer_ms=200", "buffer_ms=3000"))
        for source, worker in zip(station["source"], WORKERS, strict=True):
            source.update(worker=worker, timeout_s=10)
        beam = {"method": "cosine", "hpbw_deg": 10}
        station["beam"] = [beam | {"name": f"b{n}", "steer_deg": 4.3 + n} for n in range(beams)]
        path.write_text(tomlkit.dumps(station))
        return path

    def _cpu_s(self) -> np.ndarray:
        """Of the command, and the means of the workers and of their radios."""
        workers = radios = 0.0
        for name in WORKERS:
            nanny = self._cluster.family(name)[0]
            for worker in nanny.children():
                workers += sum(worker.cpu_times()[:2])
                radios += sum(sum(each.cpu_times()[:2]) for each in worker.children(True))
        return np.array([time.process_time(), workers / 3, radios / 3])

    def measure(self, channels: int, rate_hz: float, beams: int = 1) -> Cost:
        setup = load_setup(self._station(channels, rate_hz, beams), scheduler=self._cluster.address)
        readings = []
        with closing(open_station(setup, lambda notice: None)) as observation:
            observation.products.attach(Totals())
            for until_s in (_WARM_UP_S, _WARM_UP_S + self._duration_s):
                while (status := observation.status).stream_s < until_s:
                    observation.step()
                spoilt = status.lost_samples + status.marked_samples.get("incomplete", 0)
                readings.append(np.array([spoilt, status.stream_s, *self._cpu_s()]))
        spoilt, stream_s, *used_s = readings[1] - readings[0]
        self.spoilt += spoilt
        cost = Cost(*np.divide(used_s, stream_s))
        print(
            f"{channels:3} channels at {rate_hz / 1e6:3g} MS/s into {beams}: command "
            f"{cost.command:.3f}, each worker {cost.worker:.3f}, its radio {cost.radio:.3f}"
            + f", with {spoilt:,.0f} samples lost or incomplete"
            * bool(spoilt),
            flush=True,
        )
        return cost


def _slope(x: list[float], y: list[float]) -> float:
    return float(np.polyfit(x, y, 1)[0])


def by_channels(meter: Meter, score: Score) -> None:
    rate_hz, counts = 1e6, [9, 45, 135, 273]
    costs = [meter.measure(channels, rate_hz) for channels in counts]
    score.at_most("the command, 273 channels against 9", costs[-1].command / costs[0].command, 1.2)
    rates = [channels / 3 * rate_hz for channels in counts]
    for part in ("worker", "radio"):
        each_ns = 1e9 * _slope(rates, [getattr(cost, part) for cost in costs])
        print(f"a {part}, for each sample of a channel: {each_ns:.2f} ns")


def by_rate(meter: Meter, score: Score) -> None:
    rates_hz = [0.2e6, 2.4e6, 5e6, 10e6]
    costs = [meter.measure(9, rate_hz) for rate_hz in rates_hz]
    sums = [8 * rate_hz / 1e9 for rate_hz in rates_hz]
    command = _slope(sums, [cost.command for cost in costs]) / len(WORKERS)
    print(f"the command, for each GB of partial sums: {command:.2f} s")
    print(f"a worker, for each GB of them: {_slope(sums, [cost.worker for cost in costs]):.2f} s")


def by_beams(meter: Meter, score: Score) -> None:
    rate_hz, counts = 0.5e6, [1, 4, 8]
    for channels in (45, 273):
        costs = [meter.measure(channels, rate_hz, beams) for beams in counts]
        each_ns = 1e9 / rate_hz * _slope(counts, [cost.worker for cost in costs])
        print(f"a worker of {channels // 3} channels, for each sample of a beam: {each_ns:.0f} ns")


PARTS = {"channels": by_channels, "rate": by_rate, "beams": by_beams}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--duration", type=float, default=6.0, help="of each case, in seconds")
    options, score = parser.parse_args(), Score()
    soapy.install()
    with tempfile.TemporaryDirectory() as folder, closing(DaskCluster(folder)) as cluster:
        for name in WORKERS:
            cluster.start(name, nanny=True)
        cluster.await_workers(*WORKERS)
        meter = Meter(cluster, Path(folder), options.duration)
        for name in [options.only] if options.only else PARTS:
            PARTS[name](meter, score)
    score.at_most("lost or incomplete", meter.spoilt, 0, "samples")
    return score.status


if __name__ == "__main__":
    sys.exit(main())
