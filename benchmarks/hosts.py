"""Three Dask workers behind bad links. Run as root: `python -m benchmarks.hosts [CASE ...]`.

The workers' radios are stand-ins that repeat known samples by the real time. Each channel is turned
and delayed, anew whenever its radio is opened, and the receiver has to find that with its noise
source. Every unflagged sample of the beam is compared with the beam's equation, worked out by FFT
from the samples before they were turned. Every index must be delivered or counted as lost.

hosts_cost.py measures the CPU time, and hosts_network.py makes the links.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.hosts_network import ADDRESSES, CENTRE, PAYLOAD_SHARE, WORKERS, Network
from benchmarks.radios import spin
from benchmarks.scoring import Score
from dsp.errors import InputError, RunError
from dsp.manifold.response import manifold
from hardware.source import Block, Mark
from receiver.hosts.agent import LEASE_S
from receiver.hosts.host import measure_links
from receiver.observation.observation import open_station
from receiver.products import Product
from receiver.products.options import ProductOptions
from receiver.station.beam import Beam
from receiver.station.setup import Setup, load_setup
from tests.standins import soapy
from tests.standins.workers import DaskCluster
from tests.stations import write_station

RATE_HZ, PERIOD = 200e3, 1 << 15
SUMS_BIT_S = 64 * RATE_HZ
"""What one beam needs of each link."""
# Each worker has one feed of every lens.
ROWS = {worker: [feed, 3 + feed, 6 + feed] for feed, worker in enumerate(WORKERS)}
MAIN = {"name": "main", "method": "cosine", "hpbw_deg": 10, "steer_deg": 4.3}
WIDE_ARRAY = {
    "array": {"spacing_m": [1500.0, 3000.0], "feeds": 3, "span_deg": [-10, 10]},
    "tuning": {"center_hz": 1e6, "sample_rate_hz": RATE_HZ},
}
BENCH_ARRAY = {
    "array": {"spacing_m": [1.1, 1.65], "feed_angles_deg": [-12, 0, 12]},
    "lens": {"model": "aperture", "diameter_m": 1.0},
    "tuning": {"center_hz": 1.42e9, "sample_rate_hz": RATE_HZ},
}
EMITTER_DEG = -9.0
_PATIENCE_S = 150.0


def noise(seed: int, rows: int, band: float = 0.7) -> np.ndarray:
    """One period in each row, over this share of the sample rate, in counts of the converter."""
    spectrum = np.exp(2j * np.pi * np.random.default_rng(seed).random((rows, PERIOD)))
    samples = np.fft.ifft(spectrum * (abs(np.fft.fftfreq(PERIOD)) <= band / 2))
    return 6000 * samples / samples.std()


class Judge(Product):
    """Knows the sky and each beam's weights, and nothing of the links or the calibration."""

    def __init__(self, sky: np.ndarray, setup: Setup, weights: object) -> None:
        frequencies_hz = setup.tuning.center_hz + np.fft.fftfreq(PERIOD, 1 / RATE_HZ)
        response = weights.weight * np.exp(-2j * np.pi * np.outer(frequencies_hz, weights.delay_s))
        self._truth = np.fft.ifft((response.T * np.fft.fft(sky / 32768)).sum(axis=0))
        self._next: int | None = None
        self._shift: int | None = None
        self.counts: Counter[str] = Counter()
        self.worst = 0.0
        self.good_at_s = 0.0
        """The real time at which the latest unflagged sample was taken."""
        self.adapted: list[float] = []
        """The power of each unflagged block of the adaptive beam."""

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        if beam.name != "main":
            self.adapted += [] if block.marks else [np.mean(abs(block.samples) ** 2)]
            return
        if self._next is None:  # from here on the index alone says which sample is due
            self._shift = block.time_ns * round(RATE_HZ) // 10**9 - block.start
        missing = block.start - (block.start if self._next is None else self._next)
        self.counts["missing" if missing >= 0 else "repeated"] += abs(missing)
        self.counts["flagged" if block.marks else "unflagged"] += len(block)
        self.counts["out of sync"] += len(block) * (Mark.OUT_OF_SYNC in block.marks)
        self._next = block.stop
        if not block.marks:
            places = (np.arange(block.start, block.stop) + self._shift) % PERIOD
            errors = abs(block.samples[0] - self._truth[places])
            self.worst = max(self.worst, np.nan_to_num(errors, nan=np.inf).max())
            self.good_at_s = block.time_ns / 1e9

    @property
    def error_db(self) -> float:
        """The largest of any sample, against the beam's RMS value."""
        return 20 * np.log10(self.worst / self._truth.std() + 1e-15)


class Site:
    """The network, the cluster and the score, which all cases share."""

    def __init__(self, network: Network, folder: Path, options: argparse.Namespace) -> None:
        self.network, self.folder, self.options, self.score = network, folder, options, Score()
        self.cluster = DaskCluster(folder, ADDRESSES[CENTRE])
        self.restarts = 0

    def start(self, worker: str) -> None:
        self.cluster.start(worker, ADDRESSES[worker], True, prefix=self.network.inside(worker))

    def supervise(self) -> None:
        """Start a `dask worker` that has ended again, as a service manager would."""
        for worker in WORKERS:
            if self.cluster.processes[worker].poll() is not None:
                self.restarts += 1
                self.start(worker)

    def shape(self, bits_per_s: float | None, delay_ms: float, *workers: str) -> None:
        for worker in workers or WORKERS:
            self.network.throttle(worker, bits_per_s and bits_per_s / PAYLOAD_SHARE)
            if delay_ms:
                self.network.delay(worker, delay_ms)


class Run:
    """One observation. Faults are played between its steps."""

    def __init__(self, site: Site, sky: np.ndarray, tables: dict) -> None:
        self._site, self._sky, self._rng = site, sky.round(), np.random.default_rng(5)
        self._folder = Path(tempfile.mkdtemp(dir=site.folder))
        sources = [self._source(number, worker) for number, worker in enumerate(WORKERS)]
        tables = {"beam": [MAIN], "source": sources, "calibration": {"samples": 16384}} | tables
        path = write_station(self._folder / "station.toml", **tables)
        setup = load_setup(path, scheduler=site.cluster.address)
        self.codes: Counter[str] = Counter()
        self.observation = open_station(setup, self._hear)
        self.judge = Judge(self._sky, setup, self.observation.plan.weights[0])
        self.observation.products.attach(self.judge)
        self.supervised = True
        self._since = Counter()

    def _source(self, number: int, worker: str) -> dict:
        self.turn(worker)
        files = {key: self._folder / f"{worker}.{key}" for key in ("table", "noise_table")}
        args = soapy.args(worker, channels=3, first=3 * number, folder=self._folder, **files)
        return {
            "kind": "soapy",
            "args": f"{args},buffer_ms=2000,mtu=4096",
            "worker": worker,
            "channels": [0, 1, 2],
            "lens": ["A1", "A2", "A3"],
            "feeds": [number] * 3,
            "clock_source": "external",
            "time_source": "external",
            "noise_switch": {"setting": "noise", "settle_s": 0},
            "timeout_s": self._site.options.timeout,
        }

    def turn(self, worker: str) -> None:
        """For its radio's next opening. Quarter turns and whole samples need no rounding."""
        rows, common = ROWS[worker], (noise(1, 1, 0.95) + 1e-3 * noise(4, 9)).round()
        turns, delays = self._rng.integers(4, size=3), self._rng.integers(-5, 6, size=3)
        if rows[0] == 0:  # the calibration's reference
            turns[0] = delays[0] = 0
        for key, table in (("table", self._sky[rows]), ("noise_table", common[rows])):
            moved = [1j**k * np.roll(x, n) for k, n, x in zip(turns, delays, table, strict=True)]
            soapy.write_table(self._folder / f"{worker}.{key}", np.array(moved), 1)

    def _hear(self, notice: str) -> None:
        self.codes[notice.code] += 1
        if self._site.options.verbose:
            print(f"    {time.time() % 1000:.1f} {notice.code}: {notice}", flush=True)

    def radio_log(self, worker: str) -> list[str]:
        lines = (self._folder / f"{worker}.log").read_text().splitlines()
        return [line for line in lines if line in ("open", "close")]

    def until(self, done: Callable[[], bool]) -> float:
        """Receive until then, and return the seconds that it took."""
        began_s = time.monotonic()
        while not done():
            if self.supervised:
                self._site.supervise()
            if not self.observation.step() or time.monotonic() > began_s + _PATIENCE_S:
                raise RunError(" ".join(["It did not recover.", *self.observation.status.notices]))
        return time.monotonic() - began_s

    def receive(self, duration_s: float) -> None:
        end_s = time.monotonic() + duration_s
        self.until(lambda: time.monotonic() > end_s)

    def recover(self) -> float:
        """The seconds until a sample that is taken after now comes unflagged."""
        now_s = time.time()
        return self.until(lambda: self.judge.good_at_s > now_s)

    def settle(self) -> float:
        """Wait for the first calibration. The shares of flags count from then on."""
        taken_s = self.recover()
        self.receive(0.5)
        self._since = self.judge.counts.copy()
        return taken_s

    @property
    def counts(self) -> Counter[str]:
        return self.judge.counts - self._since

    @property
    def spoilt(self) -> float:
        """The share of the samples that were flagged or lost."""
        spoilt = self.counts["flagged"] + self.counts["missing"]
        return spoilt / max(spoilt + self.counts["unflagged"], 1)


@contextmanager
def running(site: Site, sky: np.ndarray | None = None, tables: dict = WIDE_ARRAY) -> Iterator[Run]:
    """Whatever the case does, no sample may be wrong or unaccounted for, and no radio left open."""
    run, score = Run(site, noise(0, 9) if sky is None else sky, tables), site.score
    with closing(run.observation):
        yield run
    counts, status = run.judge.counts, run.observation.status
    unaccounted = abs(counts["flagged"] + counts["unflagged"] - status.samples)
    unaccounted += abs(counts["missing"] - status.lost_samples) + counts["repeated"]
    figure = f"{run.judge.error_db:.0f} dB in {counts['unflagged']:,} unflagged samples"
    score.add("  largest error", figure, "≤ -80", counts["unflagged"] and run.judge.error_db <= -80)
    score.at_most("  neither delivered nor counted as lost", unaccounted, 0, "samples")
    left_open = sum(run.radio_log(worker)[-1] == "open" for worker in WORKERS)
    score.at_most("  left open at the end", left_open, 0, "radios")


def _phases(site: Site, run: Run, *, kept: bool) -> None:
    moved = bool(run.counts["out of sync"])
    words = "kept", "calibrated again"
    site.score.add("  phases", words[moved], words[not kept], moved != kept)


def steady(site: Site, times_sums: float | None = None, delay_ms: float = 0) -> None:
    site.shape(times_sums and times_sums * SUMS_BIT_S, delay_ms)
    with running(site) as run:
        print(f"  started and calibrated in {run.settle():.1f} s")
        run.receive(site.options.duration)
        site.score.at_most("  flagged or lost", 100 * run.spoilt, 0, "%")
        print(f"  the beam comes {time.time() - run.judge.good_at_s:.2f} s after its samples")
        _phases(site, run, kept=True)


def narrow(site: Site, *workers: str) -> None:
    """The links shrink during the run, and then recover."""
    with running(site) as run:
        run.settle()
        site.shape(0.6 * SUMS_BIT_S, 0, *workers)
        run.receive(4 * site.options.duration)
        print(f"  flagged or lost: {100 * run.spoilt:.0f}%")
        site.score.at_least("  told that a worker is missing", run.codes["worker_missing"], 1)
        site.network.restore()
        print(f"  unflagged again {run.recover():.1f} s after the link is")
        _phases(site, run, kept=True)


def cut(site: Site, cut_s: float) -> None:
    with running(site) as run:
        run.settle()
        run.turn("east")
        site.network.cut("east")
        run.receive(cut_s)
        released, long = run.radio_log("east")[-1] == "close", cut_s > LEASE_S
        words = "held", "released"
        site.score.add("  its radio meanwhile", words[released], words[long], released == long)
        site.network.mend("east")
        print(f"  unflagged again {run.recover():.1f} s after the link is")
        run.receive(2)
        print(f"  flagged or lost: {run.spoilt * run.counts.total() / RATE_HZ:.1f} s")
        _phases(site, run, kept=not long)


def killed(site: Site) -> None:
    with running(site) as run:
        run.settle()
        run.turn("east")
        run.supervised = False
        site.cluster.kill("east")
        run.receive(5)
        run.supervised = True
        print(f"  unflagged again {run.recover():.1f} s after `dask worker` is started again")
        run.receive(2)
        _phases(site, run, kept=False)


def without_scheduler(site: Site) -> None:
    """Dask's workers end with it, and its client gives up after 15 s."""
    with running(site) as run:
        run.settle()
        run.turn("east")
        run.supervised = False
        site.cluster.kill("scheduler")
        run.receive(20)
        site.cluster.start_scheduler()
        run.supervised = True
        print(f"  unflagged again {run.recover():.1f} s after the scheduler is back")
        run.receive(2)
        _phases(site, run, kept=False)


def overloaded(site: Site) -> None:
    """On one computer that costs some of the samples. It must not cost all of them here."""
    with running(site) as run:
        run.settle()
        end_s = time.monotonic() + 5 * site.options.duration
        run.until(lambda: time.sleep(0.04) or time.monotonic() > end_s)
        site.score.at_most("  flagged", 100 * run.counts["flagged"] / run.counts.total(), 1, "%")
        site.score.at_least("  counted as lost", 100 * run.spoilt, 10, "%")
        run.recover()
        _phases(site, run, kept=True)


def busy(site: Site) -> None:
    """Each call that lets go of the GIL then costs the command a wait."""
    done = threading.Event()
    with running(site) as run, ExitStack() as cleanup:
        run.settle()
        cleanup.callback(done.set)
        threading.Thread(target=spin, args=[done]).start()
        run.receive(2 * site.options.duration)
        site.score.at_most("  flagged or lost", 100 * run.spoilt, 0, "%")
        site.score.at_most("  the beam comes after", time.time() - run.judge.good_at_s, 1, "s")


def _emitter(site: Site) -> np.ndarray:
    """What BENCH_ARRAY receives of one emitter, 40 dB over the noise."""
    model = load_setup(write_station(site.folder / "model.toml", **BENCH_ARRAY))
    vector = manifold(model.geometry, model.lens, np.array([EMITTER_DEG]), 1.42e9)[0]
    return vector[:, None] / abs(vector).max() * noise(2, 1) + 0.01 * noise(3, 9)


def crowded(site: Site) -> None:
    """The links shrink until they have no room for the runs that the trial allowed."""
    with running(site, _emitter(site), BENCH_ARRAY) as run:
        run.observation.deliver(ProductOptions(bearings="music", integrate_s=1.0))
        run.settle()
        site.shape(1.5 * SUMS_BIT_S, 0)
        run.receive(3 * site.options.duration)
        site.score.at_most("  flagged or lost", 100 * run.spoilt, 0, "%")
    print(f"  examined for bearings: {run.observation.summary()['bearings_examined']:.0%}")


def short_runs(site: Site) -> None:
    """Two beams leave the links room for less than half of the channels' samples."""
    beams = [MAIN, {"name": "adapted", "method": "adaptive", "hpbw_deg": 14}]
    site.shape(3.2 * SUMS_BIT_S, 20)
    with running(site, _emitter(site), BENCH_ARRAY | {"beam": beams}) as run:
        outcome = "accepted"
        try:
            every_sample = ProductOptions(site.folder / "all", visibilities=True, integrate_s=1.0)
            run.observation.deliver(every_sample)
        except InputError as error:
            outcome = error.code
        site.score.add("  visibilities", outcome, "link_too_slow", outcome == "link_too_slow")
        run.observation.deliver(ProductOptions(bearings="music", integrate_s=1.0))
        print(f"  started and calibrated in {run.settle():.1f} s")
        run.receive(site.options.duration)
        site.score.at_most("  flagged or lost", 100 * run.spoilt, 0, "%")
    summary = run.observation.summary()
    errors = [abs(row["azimuth_deg"] - EMITTER_DEG) for row in summary["bearings"]]
    site.score.at_most("  error of the bearing", max(errors, default=np.inf), 0.1, "°")
    print(f"  examined for bearings: {summary['bearings_examined']:.0%} of the samples")
    left = max(run.judge.adapted, default=np.inf) / (6000 / 32768) ** 2
    site.score.at_most("  emitter in the adaptive beam", 10 * np.log10(left), -30, "dB")


def trials(site: Site) -> None:
    """A rate that reads high lets a run start that cannot keep up, and a low one refuses it."""
    for mbit_s, delay_ms in ((5, 0), (20, 0), (100, 0), (20, 20), (50, 20), (20, 100)):
        site.shape(1e6 * mbit_s, delay_ms)
        with closing(Run(site, noise(0, 9), WIDE_ARRAY).observation) as observation:
            hosts = observation.source.hosts
            measure_links(hosts, [np.inf] * len(hosts))
        shares = [8 * host.link_bytes_per_s / (1e6 * mbit_s) for host in hosts]
        figure, met = (
            f"{min(shares):.2f} to {max(shares):.2f} ×",
            0.8 < min(shares) <= max(shares) < 1.1,
        )
        site.score.add(f"  {mbit_s} Mbit/s, {delay_ms} ms", figure, "0.8 to 1.1", met)
        site.network.restore()


CASES: dict[str, tuple[str, Callable[[Site], None]]] = {
    "clean": ("Clean links", steady),
    "delay20": ("20 ms each way", partial(steady, delay_ms=20)),
    "delay100": ("100 ms each way", partial(steady, delay_ms=100)),
    "ample": ("Links of 1.3 times the sums' rate", partial(steady, times_sums=1.3)),
    "narrow": ("One link of 0.6 times the sums' rate", lambda site: narrow(site, "east")),
    "all-narrow": ("All links of 0.6 times the sums' rate", narrow),
    "blink": ("One link cut for 0.5 s", partial(cut, cut_s=0.5)),
    "short-cut": ("One link cut for 8 s", partial(cut, cut_s=8)),
    "long-cut": ("One link cut for 45 s", partial(cut, cut_s=45)),
    "killed": ("One worker killed", killed),
    "scheduler": ("The scheduler killed, and started again after 20 s", without_scheduler),
    "overloaded": ("A command that is too slow", overloaded),
    "busy": ("A command beside a busy Python thread", busy),
    "crowded": ("Bearings, on links that shrink to 1.5 times the sums' rate", crowded),
    "short-runs": ("An adaptive beam and bearings, at 41 Mbit/s and 20 ms", short_runs),
    "trials": ("The trial of the links, against their throttles", trials),
}


def play(network: Network, options: argparse.Namespace) -> int:
    soapy.install()
    with tempfile.TemporaryDirectory() as folder:
        site = Site(network, Path(folder), options)
        with closing(site.cluster):
            for worker in WORKERS:
                site.start(worker)
            for name in options.cases or CASES:
                title, case = CASES[name]
                print(title, flush=True)
                site.cluster.await_workers(*WORKERS)
                try:
                    case(site)
                except RunError as error:
                    site.score.add("  the run", str(error), "goes on", False)
                finally:
                    network.restore()
                if site.restarts:
                    print(f"  `dask worker` was started again: {site.restarts} ×")
                    site.restarts = 0
    return site.score.status


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--duration", type=float, default=6.0, help="of a steady case, in seconds")
    parser.add_argument("--timeout", type=float, default=2.0, help="the radios' timeout_s")
    parser.add_argument("--verbose", action="store_true", help="print the receiver's notices")
    parser.add_argument("--inside", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}. Choose from {', '.join(CASES)}.")
    if options.inside:
        return play(Network(options.inside), options)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the namespaces are removed
    with ExitStack() as cleanup:
        # What runs inside may be killed before it can remove its own files.
        os.environ["TMPDIR"] = cleanup.enter_context(tempfile.TemporaryDirectory())
        network = Network(f"luneburg{os.getpid()}")
        network.build(cleanup)
        again = [sys.executable, "-m", __spec__.name, *sys.argv[1:], "--inside", network.name]
        return subprocess.call([*network.inside(CENTRE), *again])


if __name__ == "__main__":
    sys.exit(main())
