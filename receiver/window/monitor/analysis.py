"""Turns the samples that the receiver sends into snapshots for the window to draw."""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from calibration.file import Calibration
from dsp.arrays import Complexes
from dsp.directions.bearings import DirectionMethod
from dsp.errors import InputError, explain
from dsp.manifold.focus import focused
from dsp.notices import Notice, info
from hardware.source import Mark, Tuning
from receiver.server.messages import SPANS_S, Excerpt, View
from receiver.server.signals import Heard, SignalsRequest
from receiver.window.monitor.directions import Directions, Scanner
from receiver.window.monitor.feeds import Feeds, look_at_feeds
from receiver.window.monitor.history import History, LevelHistory
from receiver.window.monitor.kelvin import Gains
from receiver.window.monitor.response import Response, ResponseAnalyser, Sky, look_at_sky
from receiver.window.monitor.spectrum import LoadRequest, Spectrum, SpectrumAnalyser
from receiver.window.monitor.sphere import SphereMap, look_at_sphere

T = TypeVar("T")

_STALE = info("replay_paused", "The settings have changed. Play or seek to see their effect.")


@dataclass(frozen=True)
class Choices:
    """What the user wants to see."""

    beam: str | None = None
    channel: int = 0
    bins: int = 1024
    average_s: float = 0.2
    span_s: float = SPANS_S[0]
    method: DirectionMethod = "bartlett"
    reference: bool = False
    peak_clearings: int = 0
    """Changing it clears the peak hold."""
    restarts: int = 0
    """Changing it begins the average anew."""
    load: LoadRequest | None = None
    """The latest that was asked for. None forgets both."""
    signals: SignalsRequest | None = None
    sphere: bool = False


def _channel_factors(calibration: Calibration | None, tuning: Tuning) -> Complexes | float:
    return calibration.corrections(tuning)[1] if calibration else 1.0


class Analysis:
    """Of one opening. Each snapshot is replaced whole, so any thread may read it."""

    def __init__(self, opening: int, choices: Choices | None = None) -> None:
        """What the `choices` ask for once, such as a load, was meant for the stream before."""
        self.opening = opening
        self.view: View | None = None
        self.response: Response | None = None
        self.spectrum: Spectrum | Notice | None = None
        """Or why there is none yet."""
        self.references_lost = 0
        """Counts the times that one was asked for, and could not be taken or kept."""
        self.loads: Notice | None = None
        """How its scale in kelvin stands."""
        self.power: LevelHistory | None = None
        self.beam_powers: tuple[tuple[str, float, float], ...] | None = None
        """The name, azimuth and latest power of each beam that points somewhere."""
        self.latest_power: float | None = None
        """Of the beam on view."""
        self.feeds: Feeds | None = None
        self.directions: Directions | Notice | None = None
        """Or why there are none."""
        self.sky: Sky | None = None
        self.heard: deque[Heard] = deque(maxlen=64)
        """The intervals of signals that the Signals page has yet to take."""
        self.no_signals: Notice | None = None
        self.sphere: SphereMap | Notice | None = None
        """Or why there is none. It is made only while the user looks at it."""
        self._mapped: object = None
        self._histories: dict[str, History] = defaultdict(lambda: History(1))
        self._latest_powers: dict[str, float | None] = {}
        self._analysers: dict[object, tuple[object, Any]] = {}
        self._choices = choices or Choices()
        self._excerpt: tuple[View, Excerpt] | None = None
        self._scanned: object = None

    def _analyser(self, kind: Callable[..., T], *arguments: object) -> T:
        """The one of this kind, which is made anew whenever its arguments change."""
        if self._analysers.get(kind, (None,))[0] != arguments:
            self._analysers[kind] = arguments, kind(*arguments)
        analyser: T = self._analysers[kind][1]
        return analyser

    def look(self, view: View, choices: Choices, slow: bool) -> None:
        before, self.view = self.view, view
        self.no_signals = view.signals if isinstance(view.signals, Notice) else None
        self.heard += () if isinstance(view.signals, Notice) else view.signals
        setup, frequency_hz = view.setup, view.beam.frequency_at(view.tuning)
        cut = frequency_hz, round(view.tilt_deg, 2)
        lens = focused(setup.lens, view.beam.distance_m)
        analyser = self._analyser(ResponseAnalyser, setup.geometry, lens, *cut)
        # Of a beam that was recorded already formed, nothing is known but its samples.
        self.response = None if setup.formed else analyser.look(view)
        self._look_at_spectrum(view, before, choices, slow)
        if slow or before is None or (before.beam, before.flags) != (view.beam, view.flags):
            self.sky = look_at_sky(view)
        if view.excerpt is not None and not setup.formed:
            self._excerpt = view, view.excerpt
            self.feeds = look_at_feeds(view.excerpt, setup, view.real)
        for name, start_s, stop_s, power in view.powers:
            self._histories[name].add(start_s, stop_s, power)
            self._latest_powers[name] = power
        if view.stale:
            self._latest_powers = dict.fromkeys(self._latest_powers)
        if slow:
            for name in self._histories.keys() - view.steer_deg:
                del self._histories[name], self._latest_powers[name]
            self._latest_powers.setdefault(view.beam.name, None)
            self.power = self._histories[view.beam.name].levels(choices.span_s)
            powers = ((n, deg, self._latest_powers.get(n)) for n, deg in view.steer_deg.items())
            self.beam_powers = tuple(
                (n, deg, p) for n, deg, p in powers if p is not None and np.isfinite(deg)
            )
            self.latest_power = self._latest_powers[view.beam.name]
        self._choices = choices

    def _look_at_spectrum(
        self, view: View, before: View | None, choices: Choices, slow: bool
    ) -> None:
        tuning = view.beam.output_tuning(view.tuning)
        real = view.real and view.beam.bandwidth_hz is None
        analyser = self._analyser(SpectrumAnalyser, tuning, choices.bins, real)
        if before is not None and before.beam.name != view.beam.name:
            analyser.clear()
        elif before is not None and before.sequence != view.sequence:
            analyser.restart_average()
        blocks = [block for block in view.blocks if block.gain_db == view.blocks[-1].gain_db]
        if blocks:
            factors = self._analyser(_channel_factors, view.setup.calibration, view.tuning)
            weights, beam = np.abs(view.weights.weight * factors), view.beam
            shape = beam.method, beam.hpbw_deg, beam.main_lobe
            analyser.use_gains(Gains(blocks[-1].gain_db, float(weights @ weights), shape))
        if choices.restarts != self._choices.restarts:
            analyser.restart_average()
        if choices.load is None:
            analyser.forget_loads()
        elif choices.load is not self._choices.load:
            analyser.measure_load(choices.load)
        if choices.peak_clearings != self._choices.peak_clearings:
            analyser.clear_peak()
        analyser.look(blocks, view.skipped, choices.average_s)
        # A reference holds for one frequency axis and gain. Only the user takes another.
        if choices.reference != self._choices.reference:
            analyser.use_reference(choices.reference)
        if slow:
            analyser.renew_waterfall(choices.span_s)
        self.spectrum, self.loads = _STALE if view.stale else analyser.latest, analyser.loads
        self.references_lost += choices.reference and analyser.reference is None

    def map_sphere(self, choices: Choices) -> None:
        """Like `scan`, this takes too long for every frame."""
        if (view := self.view) is None or not choices.sphere:
            self.sphere = self._mapped = None
        elif self._mapped != (given := (view.beam, view.weights, view.tuning, view.setup.dead)):
            self.sphere, self._mapped = look_at_sphere(view), given

    def scan(self, choices: Choices) -> None:
        """Find the directions in the latest excerpt, unless that has been done."""
        if self._excerpt is None or self._scanned == (self._excerpt, choices):
            return
        view, excerpt = latest = self._excerpt
        self._scanned = latest, choices
        if excerpt.block.marks & (Mark.CALIBRATING | Mark.SETTLING):
            return
        setup, method = view.setup, choices.method
        frequency_hz = view.beam.frequency_at(view.tuning)
        try:
            scanner = self._analyser(Scanner, setup.geometry, setup.lens, frequency_hz, method)
        except InputError as error:
            self.directions = explain(error)
            return
        self.directions = scanner.look(excerpt.block, setup, view.beam, choices.span_s, view.real)
