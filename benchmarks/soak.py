"""Seeded faults of all kinds, through the whole receiver: `python -m benchmarks.soak`.

Several stations run side by side, each in a process of its own. Their channels carry a counting
signal, and take new phases after every fault that could move them. Half of the faults come while
the receiver is still recovering from the one before. Each unflagged sample of a beam must be the
one that its index and its frequency say, and each of a second beam must be cancelled. Every index
must be delivered or counted as lost. Threads, descriptors and memory must end where they began.

The seed fixes the faults and their order. Where each one lands in the stream is up to the computer.
"""

import argparse
import ctypes
import gc
import multiprocessing
import os
import re
import sys
import tempfile
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil

from benchmarks.scoring import Score
from benchmarks.soak_rigs import CENTER_HZ, CODE, LEVEL, PERIOD, RIGS, IioRig, SoapyRig
from dsp.errors import InputError, RunError
from hardware.radios import stream
from hardware.source import Block, Mark
from receiver.observation import commands
from receiver.observation.observation import open_station
from receiver.products import Product
from receiver.products.options import ProductOptions
from receiver.station.beam import Beam
from receiver.station.setup import Setup, load_setup
from tests.standins import soapy
from tests.stations import write_station

# One channel that is turned by 3° exceeds this.
TOLERANCE = 0.04 * LEVEL
COMMANDS = {"retune": 3, "gain": 2, "refused retune": 1, "calibrate": 1, "new band": 2}
BEAMS = [
    {"name": "count", "method": "cosine-wideband"},
    {"name": "null", "method": "cosine-wideband", "steer_deg": 60},
]
_PATIENCE_S = 120.0
# Longer than the radios' ring holds.
_PAUSE_S = 3.3
_UNIQUE_SAMPLES = 64


class Judge(Product):
    """Compares the beams with the signal, and knows nothing of the faults."""

    def __init__(self, step: int, log: Callable[[str], None]) -> None:
        self.counts: Counter[str] = Counter()
        self.unflagged_in_a_row = 0
        self.latest: dict[str, Beam] = {}
        """The settings of each beam's latest block."""
        self._step, self._log = step, log
        self._next: int | None = None
        self._offset: int | None = None
        self._phasor: complex | None = None

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        self.latest[beam.name] = beam
        if beam.name == "count":
            self._count(block)
        elif beam.name == "null" and not block.marks:
            self._judge(block, abs(block.samples[0]), "not cancelled")

    def _count(self, block: Block) -> None:
        missing = block.start - (block.start if self._next is None else self._next)
        self.counts["missing" if missing >= 0 else "wrong"] += abs(missing)
        self.counts["flagged" if block.marks else "unflagged"] += len(block)
        self._next = block.stop
        self.unflagged_in_a_row = 0 if block.marks else self.unflagged_in_a_row + len(block)
        # Only an uncounted loss may move the count, and only a calibration the beam's phase.
        if Mark.LOST in block.marks:
            self._offset = None
        if block.marks & (Mark.CALIBRATING | Mark.OUT_OF_SYNC):
            self._phasor = None
        if block.marks:
            return
        samples = block.samples[0]
        index = block.start + self._step * (round(block.tuning.center_hz / 1e6) % 16)
        offset = _position(samples) - index if self._offset is None else self._offset
        expected = CODE.take(np.arange(len(block)) + (index + offset) % PERIOD, mode="wrap")
        phasor = self._phasor or np.exp(1j * np.angle(np.vdot(expected, samples)))
        if len(block) >= _UNIQUE_SAMPLES:
            self._offset, self._phasor = offset, phasor
        errors = abs(samples - phasor * expected)
        if not (errors <= TOLERANCE).all():
            shift = (_position(samples) - index - offset + PERIOD // 2) % PERIOD - PERIOD // 2
            self._judge(block, errors, f"not the count, and fit best when moved by {shift}")
            self._offset = self._phasor = None

    def _judge(self, block: Block, errors: np.ndarray, what: str) -> None:
        if wrong := int(np.count_nonzero(~(errors <= TOLERANCE))):
            self.counts["wrong"] += wrong
            self._log(f"WRONG: {wrong} of the samples {block.start} to {block.stop} are {what}.")


def _position(samples: np.ndarray) -> int:
    """Where in the code these samples fit best, at any phase."""
    spectra = np.fft.fft([CODE, abs(CODE) ** 2])
    probes = np.fft.fft([samples, np.ones(len(samples))], PERIOD)
    product, energy = abs(np.fft.ifft(spectra * probes.conj()))
    return int(np.argmax(2 * product - energy))


def resources(workers: Sequence[psutil.Process]) -> dict[str, float]:
    """Those of this process. Of the workers, whose heaps it cannot trim, all but the memory."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    process = psutil.Process()
    memory = process.memory_info()
    # The kernel's pool has one thread a core at most, and starts each when it is first needed.
    pooled = sum(thread.name.startswith("kernel") for thread in threading.enumerate())
    return {
        "threads": sum(each.num_threads() for each in (process, *workers)) - pooled,
        "descriptors": sum(each.num_fds() for each in (process, *workers)),
        "processes": len(process.children(True)),
        "MB": (memory.rss - memory.shared) / 1e6,
    }


class Soak:
    """One station, whose faults are played between the steps of its observation."""

    def __init__(self, rig: SoapyRig | IioRig, folder: Path, seed: list[int]) -> None:
        self._rig, self._rng = rig, np.random.default_rng(seed)
        self.played: Counter[str] = Counter()
        self.failures: list[str] = []
        self._recent: deque[str] = deque(maxlen=25)
        station = write_station(
            folder / "station.toml",
            array={"spacing_m": [1.0, 2.0], "feeds": 1},
            tuning={"center_hz": CENTER_HZ, "sample_rate_hz": rig.rate_hz},
            beam=BEAMS,
            source=[source | {"timeout_s": 0.5} for source in rig.sources],
            calibration={"samples": 2048},
        )
        self.observation = open_station(load_setup(station, scheduler=rig.scheduler), self._log)
        self.observation.deliver(ProductOptions(folder / "out", iq=False, integrate_s=1.0, bins=64))
        self.judge = Judge(soapy.CODE_STEP * isinstance(rig, SoapyRig), self._log)
        self.observation.products.attach(self.judge)

    def _log(self, text: str) -> None:
        self._recent.append(f"    {time.monotonic():.2f} {re.sub(r' [(]driver=.*?[)]', '', text)}")
        if text.startswith("WRONG") and len(self.failures) < 3:
            self.failures.append("\n".join(self._recent))

    def receive_until(self, done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE_S
        while not done():
            if not self.observation.step() or time.monotonic() > deadline:
                troubles = self.observation.status.notices
                raise RunError("\n".join(["It did not recover.", *troubles, *self._recent]))

    def receive_for(self, duration_s: float) -> None:
        end_s = time.monotonic() + duration_s
        self.receive_until(lambda: time.monotonic() > end_s)

    def recover(self) -> None:
        self.judge.unflagged_in_a_row = 0
        self.receive_until(lambda: self.judge.unflagged_in_a_row > 0.06 * self._rig.rate_hz)

    def settle(self) -> None:
        """Recover, and wait until no calibration is under way and every beam has its outputs."""
        self._rig.reconnect()
        self._rig.settle()
        self.recover()
        beams, sync = set(self.observation.setup.station.beam), self.observation.sync
        self.receive_until(lambda: not sync.busy and beams <= set(self.judge.latest.values()))

    def _command(self, kind: str) -> commands.Command:
        number = int(self._rng.integers(1, 16))
        return {
            "retune": commands.Tune(CENTER_HZ + 1e6 * number),
            "gain": commands.SetGain(number),
            "refused retune": commands.Tune(7e9),
            "calibrate": commands.Calibrate(),
            "new band": commands.SetBeam("narrow", {"bandwidth_hz": self._rng.uniform(3e3, 1e4)}),
        }[kind]

    def play(self, kind: str) -> None:
        self._log(f"FAULT: {kind}")
        self.played[kind] += 1
        if kind == "pause":
            time.sleep(_PAUSE_S)
        elif kind in COMMANDS:
            outcome = self.observation.controller.submit(self._command(kind))
            self.receive_until(outcome.done)
            if not isinstance(outcome.exception(), InputError | RunError | None):
                outcome.result()
        else:
            self._rig.inject(kind, self._rng)
            self.receive_until(lambda: not self._rig.pending)
        self.receive_for(self._rng.uniform(0.01, 0.6 if kind in ("unplug", "drop") else 0.15))
        self._rig.reconnect()
        if self._rng.random() < 0.5:
            self.recover()

    def play_random(self, count: int) -> None:
        weights = self._rig.weights | COMMANDS | {"pause": 0.3}
        shares = np.array([*weights.values()]) / sum(weights.values())
        for kind in self._rng.choice([*weights], count, p=shares):
            self.play(str(kind))

    def resources_at_rest(self) -> dict[str, float]:
        """The least of several readings, since a thread that has done its work ends a bit later."""
        readings = []
        for _ in range(3):
            self.settle()
            readings.append(resources(self._rig.workers))
        return {key: min(reading[key] for reading in readings) for key in readings[0]}


def soak(name: str, faults: int, seed: list[int]) -> dict:
    # Faults this dense would otherwise keep the pause before each restart at its longest.
    stream._HEALTHY_S = 0.0
    with tempfile.TemporaryDirectory() as folder, RIGS[name][0](Path(folder)) as rig:
        run, growth = Soak(rig, Path(folder), seed), {}
        with closing(run.observation):
            try:
                # These are not counted. They start the threads and load the code that stay.
                run.recover()
                for kind in (*COMMANDS, "new band", "overflow"):
                    run.play(kind)
                    run.settle()
                before = run.resources_at_rest()
                threads = set(threading.enumerate())
                run.played.clear()
                run.play_random(faults)
                growth = {key: now - before[key] for key, now in run.resources_at_rest().items()}
                if growth["threads"] > 0:
                    run.failures.append(f"New threads: {set(threading.enumerate()) - threads}")
            except RunError as error:
                run.failures.append(str(error))
        status, counts = run.observation.status, run.judge.counts
    # A radio that never came back has lost more, after the last block.
    counts["unaccounted"] = abs(counts["missing"] - status.lost_samples) if growth else 0
    counts["unaccounted"] += abs(counts["flagged"] + counts["unflagged"] - status.samples)
    counts["left running"] = len(psutil.Process().children())
    grown = ", ".join(f"{value:+.3g} {key}" for key, value in growth.items())
    print(f"{name}: {run.played.total()} faults; {grown}", flush=True)
    for failure in (*run.failures, *run.observation.faults):
        print(failure, flush=True)
    return {"played": run.played, "counts": counts, "growth": growth}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--stations", type=int, default=len(RIGS), help="how many run side by side")
    parser.add_argument("--only", choices=RIGS, help="one kind of station")
    options = parser.parse_args()
    soapy.build()
    names = [options.only or [*RIGS][n % len(RIGS)] for n in range(options.stations)]
    ends = np.cumsum([0] + [RIGS[name][1] for name in names])
    shares = np.diff(ends * options.faults // ends[-1]).tolist()
    seeds = [[options.seed, n] for n in range(options.stations)]
    # Each further arena of glibc would keep freed memory that looks like growth.
    os.environ["MALLOC_ARENA_MAX"] = "1"
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(len(names), context, max_tasks_per_child=1) as pool:
        results = list(pool.map(soak, names, shares, seeds))

    score = Score()
    played, counts = (sum((r[key] for r in results), Counter()) for key in ("played", "counts"))
    print(", ".join(f"{count} {kind}" for kind, count in played.most_common()))
    print(", ".join(f"{counts[key]:,} {key}" for key in ("unflagged", "flagged", "missing")))
    recovered = sum(r["played"].total() for r in results if r["growth"])
    score.add("faults recovered from", f"{recovered:,}", "all", recovered == options.faults)
    score.at_most("wrong and unflagged", counts["wrong"], 0, "samples")
    score.at_most("neither delivered nor counted as lost", counts["unaccounted"], 0, "samples")
    score.at_most("left running after the close", counts["left running"], 0, "processes")
    for key, limit in {"threads": 0, "descriptors": 0, "processes": 0, "MB": 10}.items():
        most = max(r["growth"].get(key, 0) for r in results)
        score.at_most("most growth in one station", most, limit, key)
    return score.status


if __name__ == "__main__":
    sys.exit(main())
