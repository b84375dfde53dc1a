"""The receiver for scripts and notebooks."""

import inspect
import logging
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from os import PathLike
from pathlib import Path
from typing import Any, Self, TypeVar, cast

from dsp.errors import InputError, RunError
from dsp.notices import CONTINUED, Notice, log_line, worded
from hardware.captures import open_capture
from hardware.source import Block
from receiver.observation import commands
from receiver.observation.observation import Observation, open_station
from receiver.options import USUAL_SWITCH_S
from receiver.products import Product
from receiver.products.options import ProductOptions
from receiver.replay.player import Replay, open_replay
from receiver.station.beam import Beam
from receiver.station.setup import Setup, load_setup

_Name = str | PathLike[str]
_Method = TypeVar("_Method", bound=Callable[..., Any])


def _report(notice: Notice) -> None:
    logging.getLogger("luneburg").warning(log_line(notice))


@contextmanager
def _in_keywords() -> Iterator[None]:
    """An error names an option by its key, which is the keyword that a script gives."""
    try:
        yield
    except (InputError, RunError) as error:
        error.args = (worded(str(error)),)
        raise


class _Queue(Product):
    def __init__(self) -> None:
        self.blocks: deque[tuple[str, Block]] = deque()

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        self.blocks.append((beam.name, block))


def _path(name: _Name | None) -> Path | None:
    return None if name is None else Path(name)


def _keywords_of(definition: Callable[..., Any]) -> Callable[[_Method], _Method]:
    """Let a method's `**keywords` be those of `definition`: in `help`, and in what it accepts."""

    def decorate(method: _Method) -> _Method:
        signature = inspect.signature(method)
        *own, _ = signature.parameters.values()
        more = [
            each.replace(kind=each.KEYWORD_ONLY)
            for each in inspect.signature(definition).parameters.values()
            if each.default is not each.empty and each.name not in signature.parameters
        ]
        known = [each.name for each in (*own[1:], *more)]

        @wraps(method)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            for wrong in keywords.keys() - known:
                raise TypeError(
                    f"{method.__qualname__}() has no keyword {wrong!r}. Use {', '.join(known)}."
                )
            return method(*arguments, **keywords)

        vars(checked)["__signature__"] = signature.replace(parameters=[*own, *more])
        return cast(_Method, checked)

    return decorate


class Receiver:
    """Forms a station's beams. Use it in a `with` statement, so that its files are finished.

    Warnings and losses go to the logger called "luneburg".
    """

    @_in_keywords()
    def __init__(
        self,
        station: _Name = "published",
        *,
        calibration: _Name | None = None,
        duration_s: float | None = None,
        scheduler: str | None = None,
    ) -> None:
        """Open the radios or the simulator of a station file or preset.

        `scheduler` is the address of the Dask scheduler, if the station's sources name workers.
        """
        setup = load_setup(Path(station), _path(calibration), scheduler=scheduler)
        self._use(open_station(setup, _report, duration_s))

    @classmethod
    @_keywords_of(open_capture)
    @_in_keywords()
    def replay(
        cls,
        capture: _Name,
        *,
        station: _Name | None = None,
        calibration: _Name | None = None,
        start_s: float | None = None,
        duration_s: float | None = None,
        as_recorded: bool = False,
        dc_correction: bool | None = None,
        **hints: Any,
    ) -> Self:
        """Open a capture. The keywords are the options of `luneburg replay`.

        `sample_rate_hz`, `center_hz`, `format`, `channels`, `start_utc`, `skip_bytes` and
        `override` supply what the capture does not say, or says wrongly.
        """
        files = Path(capture), _path(station), _path(calibration)
        receiver = cls.__new__(cls)
        replay = Replay(*files, start_s, duration_s, hints, as_recorded, dc_correction)
        receiver._use(open_replay(replay, _report))
        return receiver

    def _use(self, observation: Observation) -> None:
        self._observation = observation
        self._execute = _in_keywords()(observation.controller.execute)
        self._delivered = False
        self._queue = _Queue()
        observation.products.attach(self._queue)

    @_keywords_of(ProductOptions)
    @_in_keywords()
    def deliver(self, out: _Name | None = None, **options: Any) -> None:
        """Choose the products, once and before receiving.

        The keywords are the output options of `luneburg run`: `record`, `iq`, `split_mb`,
        `split_s`, `integrate_s`, `bins`, `csv`, `zmq`, `bearings`, `emitters`, `bearings_band`,
        `visibilities` and `overwrite`.
        """
        if self._delivered:
            raise InputError("The products are chosen already. Call deliver() once, at the start.")
        if options.get("zmq") is not None:
            options["zmq"] = str(options["zmq"])
        self._observation.deliver(ProductOptions(_path(out), **options))
        self._delivered = True

    def set_beam(self, name: str, /, *, at_sample: int | None = None, **keys: Any) -> None:
        """Change keys of a `[[beam]]`, such as `steer_deg=20`, or add a beam of this name.

        The change holds from the next block on, or from the sample `at_sample` of the feeds.
        """
        self._execute(commands.SetBeam(name, keys, at_sample=at_sample))

    def remove_beam(self, name: str, *, at_sample: int | None = None) -> None:
        """End a beam and close its files. The last beam cannot be removed."""
        self._execute(commands.RemoveBeam(name, at_sample=at_sample))

    def tune(self, center_hz: float) -> None:
        """Retune the radios or the simulator, unless that would leave a beam outside the band."""
        self._execute(commands.Tune(center_hz))

    @_in_keywords()
    def switch(self, switch_hz: float | None, switch_s: float = USUAL_SWITCH_S) -> None:
        """Alternate with a second tuning `switch_hz` away, for `switch_s` at each. None ends it."""
        self._execute(commands.Switch(switch_hz, switch_s))

    def set_gain(self, gain_db: float) -> None:
        """Set the gain of every channel of the radios or the simulator."""
        self._execute(commands.SetGain(gain_db))

    def blocks(self) -> Iterator[tuple[str, Block]]:
        """Receive, and yield each beam's name with its next block, until the end or `stop`.

        Radios are read only between the yields: a loop that is too slow loses samples.
        """
        observation, going = self._observation, True
        self._delivered = True
        while going or self._queue.blocks:
            if self._queue.blocks:
                yield self._queue.blocks.popleft()
                continue
            with _in_keywords():
                if not (going := observation.step()):
                    observation.close()
        if observation.faults:
            raise RunError(
                worded(CONTINUED.join(observation.faults)), code=observation.faults[0].code
            )

    def run(self) -> dict[str, Any]:
        """Receive until the end or `stop`, and return the `summary`."""
        deque(self.blocks(), maxlen=0)
        return self.summary()

    def summary(self) -> dict[str, Any]:
        """The run so far, with the keys of `luneburg run --json`."""
        return self._observation.summary()

    def stop(self) -> None:
        """End `blocks` or `run`. Any thread may call this."""
        self._observation.stop()

    def close(self) -> None:
        """Finish the files and release the source."""
        self._observation.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
