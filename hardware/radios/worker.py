"""The process of one radio. It opens the device, carries out commands, and reads in a thread.

A process of its own has a GIL of its own, and a driver that hangs or crashes ends there.
It is started for every radio and at every reopening, so it imports little.
"""

import os
import pickle
import signal
import socket
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from threading import Thread
from typing import Any

from dsp.errors import InputError, RunError
from hardware.radios.acquire import ReadLoop
from hardware.radios.radio import Chunk, Description, Radio, RunEnd, Start
from hardware.radios.ring import RingLayout, RingWriter

_CLEANUP_S = 2.0


class Worker:
    """Its public methods are what the program may ask for."""

    radio: Radio

    def __init__(self, events: socket.socket, ring_file: int) -> None:
        self._events, self._ring_file = events, ring_file
        self._ring: RingWriter | None = None
        self._running: tuple[ReadLoop, Thread] | None = None

    def open(self, settings: Any, rate_hz: float) -> Description:
        if settings.kind == "soapy":
            from hardware.radios.soapy.adapter import SoapyRadio

            self.radio = SoapyRadio(settings, rate_hz)
        else:
            from hardware.radios.iio.adapter import IioRadio

            self.radio = IioRadio(settings, rate_hz)
        self._timestamps = self.radio.description.timestamps
        return self.radio.description

    def tune(self, frequency_hz: float) -> tuple[float, ...]:
        if self.radio.stops_to_change:
            self.stop()
        return self.radio.tune(frequency_hz)

    def set_gain(self, gain_db: Sequence[float] | None) -> tuple[float | None, ...]:
        if self.radio.stops_to_change:
            self.stop()
        return self.radio.set_gain(gain_db)

    def prepare(self, layout: RingLayout, radio: int) -> None:
        if self._ring is None:
            self._ring = RingWriter(self._ring_file, layout, radio)
        self.radio.prepare()

    def start(self, start: Start) -> None:
        assert self._ring is not None
        run = ReadLoop(self.radio, self._ring, start, self._send, timestamps=self._timestamps)
        self._running = run, Thread(target=run.run, daemon=True)
        self._running[1].start()

    def stop(self) -> None:
        if self._running is not None:
            (run, thread), self._running = self._running, None
            run.stopping.set()
            thread.join()
            self._timestamps &= not run.indexer.timestamps_stuck
            self.radio.stop()

    def _send(self, event: Chunk | RunEnd) -> None:
        data = pickle.dumps(event)
        with suppress(OSError):
            self._events.sendall(len(data).to_bytes(4, "little") + data)


def _exit_with_parent(parent: int) -> None:
    """End this process after its parent, even if the driver hangs."""
    while os.getppid() == parent:
        time.sleep(0.2)
    time.sleep(_CLEANUP_S)
    os._exit(1)


def _dispatch(worker: Worker, name: str, arguments: tuple[Any, ...]) -> Any:
    try:
        return getattr(worker if hasattr(worker, name) else worker.radio, name)(*arguments)
    except (InputError, RunError) as error:
        return error
    # pyadi-iio raises bare Exceptions.
    except Exception as error:
        return RunError(f"the driver failed: {error}. Check the radio's power and its link.")


def main() -> None:
    parent, control_file, events_file, ring_file = map(int, sys.argv[-4:])
    # The program decides when to stop. It has files to finish first.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()
    control = Connection(control_file)
    worker = Worker(socket.socket(fileno=events_file), ring_file)
    with suppress(EOFError, OSError):
        while True:
            number, name, arguments = control.recv()
            control.send((number, _dispatch(worker, name, arguments)))
    for name, arguments in (("switch_noise", (False,)), ("stop", ()), ("close", ())):
        _dispatch(worker, name, arguments)
    # Drivers' own threads and exit handlers are a known place to hang.
    os._exit(0)
