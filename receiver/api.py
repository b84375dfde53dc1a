"""The receiver for scripts and notebooks."""

import logging
from collections import deque
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any, Self

from dsp.errors import InputError, RunError
from hardware.source import Block
from receiver.observation.delivery import OutputGroup, OutputOptions
from receiver.observation.observation import Observation
from receiver.observation.playback import Playback, Replay
from receiver.observation.reception import Reception
from receiver.outputs import Output
from receiver.station.beam import Beam
from receiver.station.setup import Setup, load_setup

_Name = str | PathLike[str]
_report = logging.getLogger("luneburg").warning


class _Queue(Output):
    def __init__(self) -> None:
        self.blocks: deque[tuple[str, Block]] = deque()

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        self.blocks.append((beam.name, block))


def _path(name: _Name | None) -> Path | None:
    return None if name is None else Path(name)


class Receiver:
    """Forms a station's beams. Use it in a `with` statement, so that its files are finished.

    Warnings and losses go to the logger called "luneburg".
    """

    def __init__(
        self,
        station: _Name = "published",
        *,
        calibration: _Name | None = None,
        duration_s: float | None = None,
    ) -> None:
        """Open the radios or the simulator of a station file or preset."""
        self._use(Reception(load_setup(Path(station), _path(calibration)), _report, duration_s))

    @classmethod
    def replay(
        cls,
        capture: _Name,
        *,
        station: _Name | None = None,
        calibration: _Name | None = None,
        start_s: float | None = None,
        duration_s: float | None = None,
        sample_rate_hz: float | None = None,
        center_hz: float | None = None,
        format: str | None = None,
        channels: int | None = None,
    ) -> Self:
        """Open a capture. The keywords are the options of `luneburg replay`."""
        hints = {
            "sample_rate_hz": sample_rate_hz,
            "center_hz": center_hz,
            "format": format,
            "channels": channels,
        }
        replay = Replay(
            Path(capture), _path(station), _path(calibration), start_s, duration_s, hints
        )
        receiver = cls.__new__(cls)
        receiver._use(Playback(replay, _report))
        return receiver

    def _use(self, observation: Observation) -> None:
        self._observation = observation
        self._delivery: OutputGroup | None = None
        self._queue = _Queue()

    def deliver(
        self,
        out: _Name | None = None,
        *,
        record: bool = False,
        iq: bool = True,
        integrate_s: float | None = None,
        bins: int = 1024,
        zmq: str | int | None = None,
        overwrite: bool = False,
    ) -> None:
        """Choose the outputs, once and before receiving. They are those of `luneburg run`."""
        if self._delivery is not None:
            raise InputError("The outputs are chosen already. Call deliver() once, at the start.")
        address = None if zmq is None else str(zmq)
        wanted = OutputOptions(
            _path(out), record, iq, overwrite, integrate_s=integrate_s, bins=bins, zmq=address
        )
        self._delivery = OutputGroup(self._observation, wanted)
        self._observation.attach(self._queue)

    def set_beam(self, name: str, /, **keys: Any) -> None:
        """Change keys of a `[[beam]]`, such as `steer_deg=20`, or add a beam of this name."""
        self._observation.set_beam(name, **keys)

    def remove_beam(self, name: str) -> None:
        self._observation.remove_beam(name)

    def tune(self, center_hz: float) -> None:
        self._reception().tune(center_hz)

    def set_gain(self, gain_db: float) -> None:
        self._reception().set_gain(gain_db)

    def _reception(self) -> Reception:
        if not isinstance(self._observation, Reception):
            raise InputError("A capture has no tuning or gain to set. Change a beam instead.")
        return self._observation

    def _delivering(self) -> OutputGroup:
        if self._delivery is None:
            self.deliver()
        assert self._delivery is not None
        return self._delivery

    def blocks(self) -> Iterator[tuple[str, Block]]:
        """Receive, and yield each beam's name with its next block, until the end or `stop`.

        Radios are read only between the yields: a loop that is too slow loses samples.
        """
        delivery, going = self._delivering(), True
        while going or self._queue.blocks:
            if self._queue.blocks:
                yield self._queue.blocks.popleft()
            elif not (going := self._observation.step()):
                self._observation.close()
        if delivery.faults:
            raise RunError("\n".join(delivery.faults))

    def run(self) -> dict[str, Any]:
        """Receive until the end or `stop`, and return the `summary`."""
        deque(self.blocks(), maxlen=0)
        return self.summary()

    def summary(self) -> dict[str, Any]:
        """The run so far, with the keys of `luneburg run --json`."""
        return self._delivering().summary()

    def stop(self) -> None:
        """End `blocks` or `run`. Any thread may call this."""
        self._observation.stop()

    def close(self) -> None:
        self._observation.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
