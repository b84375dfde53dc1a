"""The stations that soak.py runs, each with stand-in radios that fail on command."""

import signal
import threading
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from tests.standins import soapy
from tests.standins.iiod import Iiod
from tests.standins.workers import DaskCluster

PERIOD = 1 << 17
LEVEL = 0.1
CENTER_HZ = 1_008e6
_OWN_LEVEL = 0.0005


def _noise(seed: int, band: float = 1.0) -> np.ndarray:
    """One period of noise with unit power, over this share of the sample rate."""
    spectrum = np.exp(2j * np.pi * np.random.default_rng(seed).random(PERIOD))
    noise = np.fft.ifft(spectrum * (abs(np.fft.fftfreq(PERIOD)) <= band / 2))
    return (noise / noise.std()).astype(np.complex64)


# The signal counts as a ranging code does: a few dozen samples of it tell their own index,
# whatever their phase. Unlike a ramp, it passes through the beamformer's filters unchanged.
CODE = LEVEL * _noise(0, band=0.6)


def _tables() -> np.ndarray:
    """What the three channels receive, as (noise source off / on, channel, sample)."""
    own = _OWN_LEVEL * np.array([_noise(seed) for seed in (2, 3, 4)])
    return np.array([CODE + own, LEVEL * _noise(1, band=0.9) + own])


class SoapyRig(ExitStack):
    rate_hz, scheduler, workers = 50e3, None, ()

    def __init__(self, radios: list[list[int]], keys: dict, folder: Path, **options: object):
        super().__init__()
        self._folder, self._serials = folder, [f"r{n}" for n in range(len(radios))]
        self.weights = {"overflow": 6, "error": 4, "clip": 2, "switch": 2}
        self.weights |= {"stall": 1.5, "crash": 1.5, "unplug": 1.5, "hang": 0.4}
        if options.get("clock") != "none":
            self.weights |= {"gap": 6, "junk": 4, "still": 0.4}
        if options.get("format") == "CF32":
            self.weights["nan"] = 4
        soapy.install()
        self.sources, tables = [], _tables()
        for serial, rows in zip(self._serials, radios, strict=True):
            sky, noise = (
                soapy.write_table(folder / f"{serial}.{n}.iq", tables[n, rows]) for n in (0, 1)
            )
            own = {"channels": len(rows), "first": rows[0], "table": sky, "noise_table": noise}
            # The second radio's buffers span several blocks.
            own["mtu"] = 3500 if serial == "r1" else 1024
            args = soapy.args(serial, soak=1, folder=folder, buffer_ms=2000, **own | options)
            channels = list(range(len(rows)))
            self.sources.append({"kind": "soapy", "args": args, "channels": channels} | keys)
        self.sources[0]["noise_switch"] = {"setting": "noise", "settle_s": 0}

    def inject(self, kind: str, rng: np.random.Generator) -> None:
        serial = self._serials[0 if kind == "switch" else rng.integers(len(self._serials))]
        lose = int(np.exp(rng.uniform(0, np.log(8000))))
        if kind == "junk":
            # A small step could not be told from a loss, or from a shorter one if both coincide.
            lose = int(rng.choice([-1, 1]) * rng.integers(10**6, 10**7))
        draft = self._folder / "draft"
        draft.write_text(f"{kind} {lose}\n")
        draft.replace(self._folder / f"{serial}.fault")

    @property
    def pending(self) -> bool:
        return any((self._folder / f"{serial}.fault").exists() for serial in self._serials)

    def reconnect(self) -> None:
        for serial in self._serials:
            (self._folder / f"{serial}.unplugged").unlink(missing_ok=True)

    def settle(self) -> None:
        """The stand-in holds nothing in this process."""


class WorkersRig(SoapyRig):
    """Each radio is on a Dask worker of its own, which may also be stopped for a while."""

    def __init__(self, keys: dict, folder: Path):
        super().__init__([[0], [1], [2]], keys, folder)
        self.weights["worker stalls"], self._thaw_s = 3, 0.0
        cluster = DaskCluster(folder)
        self.callback(cluster.close)
        # As soak.py does in its own process.
        preload = ["from hardware.radios import stream; stream._HEALTHY_S = 0.0\n"]
        for serial, source in zip(self._serials, self.sources, strict=True):
            cluster.start(serial, env={"DASK_DISTRIBUTED__WORKER__PRELOAD": repr(preload)})
            source["worker"] = serial
        cluster.await_workers(*self._serials)
        self.scheduler = cluster.address
        self.workers = [cluster.family(serial)[0] for serial in self._serials]

    def inject(self, kind: str, rng: np.random.Generator) -> None:
        if kind == "worker stalls":
            self.workers[rng.integers(len(self.workers))].send_signal(signal.SIGSTOP)
            self._thaw_s = time.monotonic() + rng.uniform(0.1, 1.5)
        else:
            super().inject(kind, rng)

    @property
    def pending(self) -> bool:
        return super().pending or time.monotonic() < self._thaw_s

    def reconnect(self) -> None:
        super().reconnect()
        for worker in self.workers:
            worker.send_signal(signal.SIGCONT)


class IioRig(ExitStack):
    rate_hz, scheduler, workers = 521e3, None, ()

    def __init__(self, folder: Path):
        super().__init__()
        self.weights = {"overflow": 12, "drop": 2, "stall": 1.5}
        self._tables, self._phasors, self._turns = _tables(), np.ones(3), None
        self._server = self.enter_context(Iiod("FMComms5", signal=self._signal, at=None))
        switch = {"device": "one-bit-adc-dac", "channel": "voltage0", "settle_s": 0}
        board = {"kind": "iio", "device": "FMComms5", "uri": self._server.uri}
        self.sources = [board | {"channels": [0, 1, 2], "noise_switch": switch}]

    def _signal(self, channels: list[int], index: np.ndarray) -> np.ndarray:
        server = self._server
        # A new buffer, or an overflow, leaves the index off the grid of whole buffers anew.
        if (turns := (server.buffers_opened, int(index[0]) % len(index))) != self._turns:
            self._turns = turns
            self._phasors = np.exp(2j * np.pi * np.random.default_rng(turns).random(3))
        table = self._tables[int(server.values("raw") == ["1"])]
        samples = np.zeros((len(channels), len(index)), np.complex64)
        samples[:3] = table.take(index + 7919 * server.buffers_opened, axis=1, mode="wrap")
        samples[:3] *= 2048 * self._phasors[:, None]
        return samples

    def inject(self, kind: str, rng: np.random.Generator) -> None:
        self._server.fault = kind

    @property
    def pending(self) -> bool:
        return self._server.fault is not None

    def reconnect(self) -> None:
        self._server.disconnected = False

    def settle(self) -> None:
        """End the server's stalled threads, which are not the receiver's."""
        stalled, self._server.closing = self._server.closing, threading.Event()
        stalled.set()


_PPS = {"clock_source": "external", "time_source": "external"}
# Each kind of station, and its share of the faults. Those that take longer to restart get fewer.
RIGS = {
    "one radio": (partial(SoapyRig, [[0, 1, 2]], {}), 5),
    "one radio, floats": (partial(SoapyRig, [[0, 1, 2]], {}, format="CF32", short_reads=1), 5),
    "two radios on a PPS": (partial(SoapyRig, [[0, 1], [2]], _PPS, clock="gps"), 3),
    "two radios, no PPS": (partial(SoapyRig, [[0], [1, 2]], {}, format="CF32"), 5),
    "three radios, no timestamps": (partial(SoapyRig, [[0], [1], [2]], {}, clock="none"), 4),
    "an FMComms5": (IioRig, 3),
    "three workers": (partial(WorkersRig, {}), 3),
    "three workers on a PPS": (partial(WorkersRig, _PPS), 1),
}
