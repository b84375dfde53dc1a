"""The process of one radio. It opens the device, carries out commands, and reads in a thread.

It is started for every radio and at every reopening, so it imports little.
"""

import os
import socket
from functools import partial
from threading import Thread
from typing import Any

from dsp.errors import InputError, RunError
from hardware.radios.acquire import ReadLoop
from hardware.radios.radio import Description, Radio, Start
from hardware.radios.ring import RingLayout, RingWriter
from hardware.runtime.child import answer_questions
from hardware.runtime.link import Link


class Worker:
    """Its public methods, and those of its radio, are what the program may ask for."""

    radio: Radio

    def __init__(self, events: Link, ring_file: int) -> None:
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

    def prepare(self, layout: RingLayout, radio: int) -> None:
        if self._ring is None:
            self._ring = RingWriter(self._ring_file, layout, radio)
        self.radio.prepare()

    def start(self, start: Start) -> None:
        assert self._ring is not None
        run = ReadLoop(
            self.radio, self._ring, start, self._events.send, timestamps=self._timestamps
        )
        self._running = run, Thread(target=run.run, daemon=True)
        self._running[1].start()

    def stop(self) -> None:
        if self._running is not None:
            (run, thread), self._running = self._running, None
            run.stopping.set()
            thread.join()
            self._timestamps &= not run.indexer.timestamps_stuck
            self.radio.stop()


def _dispatch(worker: Worker, name: str, *arguments: Any) -> Any:
    try:
        if name in ("tune", "set_gain") and worker.radio.stops_to_change:
            worker.stop()
        return getattr(worker if hasattr(worker, name) else worker.radio, name)(*arguments)
    except (InputError, RunError) as error:
        return error
    # pyadi-iio raises bare Exceptions.
    except Exception as error:
        text = f"the driver failed: {error}. Check the radio's power and its link."
        return RunError(text, code="driver_failed")


def main(link: Link, events_file: int, ring_file: int) -> None:
    call = partial(_dispatch, Worker(Link(socket.socket(fileno=events_file)), ring_file))
    answer_questions(link, call)
    call("switch_noise", False)
    call("stop")
    call("close")
    # Drivers' own threads and exit handlers are a known place to hang.
    os._exit(0)
