"""The monitor's two threads: a quick one for every frame, and a slow one for directions."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from dsp.bearings import Method
from dsp.errors import InputError
from hardware.source import Block, Mark
from receiver.beams.plan import Plan
from receiver.monitor.directions import Directions, Scanner
from receiver.monitor.feeds import Feeds, look_at_feeds
from receiver.monitor.history import SPANS_S, History, Past
from receiver.monitor.response import Response, Survey
from receiver.monitor.spectrum import Analyser, Spectrum, add_power
from receiver.monitor.tap import Tap
from receiver.observation.observation import Observation

T = TypeVar("T")

_LOOK_S = 0.025
_SLOW_LOOK_S = 0.2
_LEAST_SCAN_REST_S = 0.125
_DIRECTIONS_SHARE = 0.15
"""Of one core."""


@dataclass(frozen=True)
class Choices:
    """What the user wants to see."""

    beam: str | None = None
    channel: int = 0
    bins: int = 1024
    average_s: float = 0.2
    span_s: float = SPANS_S[0]
    method: Method = "bartlett"


class _Kept(Generic[T]):
    """An object that is made anew whenever what it depends on changes."""

    def __init__(self) -> None:
        self._entry: tuple[object, T] | None = None

    def get(self, key: object, make: Callable[[], T]) -> T:
        if self._entry is None or self._entry[0] != key:
            self._entry = key, make()
        return self._entry[1]


class Monitor:
    """Each snapshot is replaced whole and never changes, so any thread may read it."""

    def __init__(self, observation: Observation, choices: Choices) -> None:
        self.choices = choices
        self.response: Response | None = None
        self.spectrum: Spectrum | str | None = None
        """Or why there is none yet."""
        self.power: Past | None = None
        self.feeds: Feeds | None = None
        self.directions: Directions | str | None = None
        """Or why there are none."""
        self.plan: Plan = observation.plan
        self.trouble: str | None = None

        self._observation, self._tap = observation, Tap()
        self._powers: defaultdict[str, History] = defaultdict(lambda: History(1))
        self._survey, self._analyser, self._scanner = (
            _Kept[Survey](),
            _Kept[Analyser](),
            _Kept[Scanner](),
        )
        self._clear_peak, self._closed = threading.Event(), threading.Event()
        self._slow_due_s = self._scan_s = 0.0
        self._scanned: object = None
        observation.outputs.attach(self._tap)
        self._threads = [
            threading.Thread(target=self._repeat, args=(look,), name="monitor", daemon=True)
            for look in (self._look, self._scan)
        ]
        for thread in self._threads:
            thread.start()

    def choose(self, choices: Choices) -> None:
        self.choices = choices
        self._slow_due_s = 0.0
        self._tap.fresh.set()

    def clear_peak(self) -> None:
        self._clear_peak.set()

    def close(self) -> None:
        self._closed.set()
        self._tap.fresh.set()
        for thread in self._threads:
            thread.join()

    def _repeat(self, look: Callable[[], float]) -> None:
        try:
            while not self._closed.wait(look()):
                pass
        except Exception as error:
            # A picture that stands still must not pass for a quiet sky.
            self.trouble = (
                f"The display has stopped: {error!r}. The beams go on; reopen the station."
            )
            raise

    def beam_number(self, plan: Plan) -> int:
        return next((n for n, b in enumerate(plan.beams) if b.name == self.choices.beam), 0)

    def _look(self) -> float:
        """Returns the time to rest."""
        tap, observation = self._tap, self._observation
        flowing = tap.fresh.wait(_SLOW_LOOK_S)
        tap.fresh.clear()
        began_s, choices, blocks, latest = (
            time.monotonic(),
            self.choices,
            list(tap.blocks),
            tap.piece,
        )
        if flowing and latest is not None:
            self.plan = latest[1]
        else:  # the user may steer while a replay is paused
            self.plan = (
                observation.plan
                if observation.plan.setup is observation.setup
                else observation.controller.plan
            )
        plan, number = self.plan, self.beam_number(self.plan)
        beam, setup, geometry = plan.beams[number], plan.setup, plan.setup.geometry

        frequency_hz = beam.frequency_at(plan.tuning)
        survey = self._survey.get(
            (geometry, setup.station.lens, frequency_hz), lambda: Survey(setup, frequency_hz)
        )
        self.response = survey.look(setup, beam, plan.weights[number])
        if flowing and latest is not None:
            survey.measure(blocks, latest[0], plan, number)

        tuning, own = beam.output_tuning(plan.tuning), list[Block]()
        while tap.beam_blocks:
            of, block = tap.beam_blocks.popleft()
            add_power(self._powers[of.name], block)
            own += [block] * (of.name == beam.name and block.tuning == tuning)
        real = observation.source.info.real
        analyser = self._analyser.get(
            (beam.name, tuning, choices.bins),
            lambda: Analyser(tuning, choices.bins, real and beam.bandwidth_hz is None),
        )
        if self._clear_peak.is_set():
            self._clear_peak.clear()
            analyser.clear_peak()
        analyser.look(own, choices.average_s, choices.span_s)
        self.spectrum = analyser.latest

        if began_s >= self._slow_due_s and blocks:
            self._slow_due_s = began_s + _SLOW_LOOK_S
            channel = min(choices.channel, geometry.channels - 1)
            self.feeds = look_at_feeds(blocks[-1], setup, tap.clipped, channel, real)
            self.power = self._powers[beam.name].past(choices.span_s)
        return max(began_s + _LOOK_S - time.monotonic(), 0)

    def _scan(self) -> float:
        began_s, plan, choices = time.thread_time(), self.plan, self.choices
        block = next(reversed(list(self._tap.blocks)), None)
        if block is None or block.tuning != plan.tuning or self._scanned == (block.stop, choices):
            return _LOOK_S
        self._scanned = block.stop, choices
        if not block.marks & (Mark.CALIBRATING | Mark.SETTLING):
            beam, setup = plan.beams[self.beam_number(plan)], plan.setup
            frequency_hz = beam.frequency_at(plan.tuning)
            try:
                scanner = self._scanner.get(
                    (setup.geometry, frequency_hz, choices.method),
                    lambda: Scanner(setup, frequency_hz, choices.method),
                )
            except InputError as error:
                self.directions = f"No directions: {error}"
                return 1.0
            found = scanner.look(block, setup, beam, choices.span_s)
            self.directions = (
                found or "No directions: too few samples in this band, or none but zeros."
            )
        self._scan_s += (time.thread_time() - began_s - self._scan_s) / 4
        return min(max(self._scan_s * (1 / _DIRECTIONS_SHARE - 1), _LEAST_SCAN_REST_S), 1.0)
