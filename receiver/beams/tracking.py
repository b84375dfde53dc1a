"""Computes the weights that keep a beam on its target on the sky.

The steering is held over steps of a fixed number of samples, counted from sample 0, so a replay
repeats the run. At every step the target keeps the phase that it has at lens A1.
"""

import math
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from functools import cache
from itertools import groupby, pairwise

import numpy as np

from dsp.errors import InputError, explain
from dsp.manifold.response import fringe_ripple, manifold, steering_delays_s
from dsp.notices import Notice, error, info, warning
from dsp.sky.coordinates import SIDEREAL_DEG_S, locate
from dsp.sky.passes import Pass, passes
from dsp.weights import Weights
from hardware.source import Block, Mark, Tuning
from hardware.times import format_utc
from receiver.beams.plan import Plan, Steering
from receiver.beams.pointing import coming_passes, describe_pass, field_of_view
from receiver.beams.weights import beam_weights
from receiver.station.beam import Beam
from receiver.station.setup import Setup

# In one step, the target's phase at the far lens turns by this much against A1.
_STEP_PHASE_DEG = 0.4
_SHORTEST_STEP_S, _LONGEST_STEP_S = 0.005, 10.0
# Designs are made in fixed directions: this many to a beam's width, and for a beam with fringes so
# close in azimuth that the outer lenses' phases differ by this much between two of them.
_DESIGNS_A_WIDTH = 8
_DESIGN_PHASE_RAD = 0.6
_HOUR_NS = 3600 * 10**9
# A check tries every design of a pass up to this many, and otherwise as many spread over it.
_MOST_TRIALS = 64
_TILTED_TRIALS = 9


def _design_spacing_deg(setup: Setup, beam: Beam, tuning: Tuning) -> float:
    spacing_deg = beam.hpbw_deg / _DESIGNS_A_WIDTH
    if beam.main_lobe == "fringes":
        ripple = fringe_ripple(setup.geometry, beam.frequency_at(tuning))
        return min(spacing_deg, math.degrees(_DESIGN_PHASE_RAD / ripple))
    return spacing_deg


def _design_at(
    setup: Setup, beam: Beam, tuning: Tuning, azimuth_deg: float, tilt_deg: float = 0.0
) -> Weights:
    return beam_weights(setup, beam.steered(min(max(azimuth_deg, -90), 90), tilt_deg), tuning)


class TrackedBeam:
    """One beam, for as long as it, the tuning and the calibration stay as they are."""

    def __init__(self, plan: Plan, beam: Beam, worker: ThreadPoolExecutor) -> None:
        self.setup, self.tuning = setup, tuning = plan.setup, plan.tuning
        self.beam, self._worker, self._frequency_hz = beam, worker, beam.frequency_at(tuning)
        self._field = field_of_view(setup, beam, tuning)
        ripple = fringe_ripple(setup.geometry, self._frequency_hz)
        step_s = _STEP_PHASE_DEG / (2 * ripple * SIDEREAL_DEG_S)
        step_s = min(max(step_s, _SHORTEST_STEP_S), _LONGEST_STEP_S)
        self.step = math.ceil(step_s * tuning.sample_rate_hz)
        self._spacing_deg = _design_spacing_deg(setup, beam, tuning)
        self._designs: dict[tuple[int, int], Future[Weights]] = {}
        self._latest: tuple[object, Steering] | None = None
        """The last answer of `steering`, which the other beams' steps ask for again."""
        self._waiting: tuple[range, Notice] | None = None
        """When the target comes next, and the times for which that holds."""

    def cuts(self, start: int, stop: int) -> range:
        """The samples strictly between two indices at which a step begins."""
        return range((start // self.step + 1) * self.step, stop, self.step)

    def time_of_step(self, clock: Block, index: int) -> int | None:
        """The middle of a sample's step, rounded to 1 µs so that all blocks agree on it."""
        time_ns = clock.time_at(index - index % self.step + self.step // 2)
        return None if time_ns is None else round(time_ns, -3)

    def steering(
        self, time_ns: int | None, adapted: Weights | None, timeout_s: float | None
    ) -> Steering:
        """For a time. If a design takes longer than `timeout_s`, the beam is flagged."""
        if (latest := self._latest) is None or latest[0] != (time_ns, adapted):
            latest = self._latest = (time_ns, adapted), self._steer(time_ns, adapted, timeout_s)
        return latest[1]

    def _steer(
        self, time_ns: int | None, adapted: Weights | None, timeout_s: float | None
    ) -> Steering:
        site, target, beam = self.setup.station.site, self.beam.tracked, self.beam
        if time_ns is None or site is None or target is None:
            return Steering(None, Mark.OFF_TARGET, beam.steer_deg, (no_time(beam),))
        direction = locate(site, target, time_ns)
        azimuth_deg = float(direction.azimuth_deg)
        tilt_deg = float(direction.off_plane_deg) if self.setup.geometry.feed_tilts_deg else 0.0
        if not self._field.contains(direction):
            if beam.method == "designed" and self._field.margin_deg(direction) > -0.1:
                self._neighbours(azimuth_deg, tilt_deg)  # so that they are ready as it enters
            return Steering(None, Mark.OFF_TARGET, azimuth_deg, (self._next_pass(time_ns),))
        try:
            return Steering(*self._weights(azimuth_deg, tilt_deg, adapted, timeout_s), azimuth_deg)
        except InputError as refusal:
            text = (
                f"The beam {beam.name} is flagged where {target} is now: {refusal} "
                "`luneburg check` tells when it can be made."
            )
            notice = warning("design_impossible", text, beam.name)
        except Exception as fault:  # a fault in the worker
            self._designs = {}  # to be tried again
            text = f"The beam {beam.name} cannot follow {target} now. {explain(fault)}"
            notice = warning("tracking_failed", text, beam.name)
        return Steering(None, Mark.OFF_TARGET, azimuth_deg, (notice,))

    def _next_pass(self, time_ns: int) -> Notice:
        if (waiting := self._waiting) is None or time_ns not in waiting[0]:
            beam = self.beam
            try:
                coming = coming_passes(self.setup, beam, self.tuning, time_ns)[0]
                until_ns = coming.stop_ns
                text = (
                    f"The beam {beam.name} is flagged, as {beam.tracked} is out of reach. "
                    f"It is in the field {describe_pass(coming)}."
                )
                if beam.method == "designed":
                    text += " `luneburg check` tells in which part of that the beam can be made."
            except InputError as never:
                until_ns, text = time_ns + _HOUR_NS, str(never)
            notice = warning("target_out_of_reach", text, beam.name)
            waiting = self._waiting = range(time_ns, int(until_ns)), notice
        return waiting[1]

    def _weights(
        self, azimuth_deg: float, tilt_deg: float, adapted: Weights | None, timeout_s: float | None
    ) -> tuple[Weights | None, Mark]:
        setup, beam, frequency_hz = self.setup, self.beam, self._frequency_hz
        vector = manifold(
            setup.geometry, setup.lens, np.array([azimuth_deg]), frequency_hz, tilt_deg=tilt_deg
        )[0]
        delay_s, flags = steering_delays_s(setup.geometry, azimuth_deg), Mark.NONE
        delay_s = delay_s - delay_s[0]
        if beam.method == "designed":
            shares = self._neighbours(azimuth_deg, tilt_deg)
            if wait(shares, timeout_s).not_done:
                return None, Mark.SETTLING
            # Each design is scaled to a gain of 1 here. Their mean then has that gain too, and no
            # higher sidelobes than they have.
            each = [(share, job.result().at(frequency_hz)) for job, share in shares.items()]
            factors = np.sum([share * own / (vector @ own) for share, own in each], axis=0)
            turns = frequency_hz * delay_s % 1
            return Weights(delay_s, factors * np.exp(2j * np.pi * turns)), flags
        weights = adapted or beam_weights(setup, beam.steered(azimuth_deg, tilt_deg), self.tuning)
        if beam.method == "adaptive":
            weights, flags = Weights(delay_s, weights.weight), flags if adapted else Mark.SETTLING
        turn = np.exp(-1j * np.angle(vector @ weights.at(frequency_hz)))
        return Weights(weights.delay_s, weights.weight * turn), flags

    def _neighbours(self, azimuth_deg: float, tilt_deg: float) -> dict[Future[Weights], float]:
        """The two or four designs around a direction, with their shares. The next are begun too."""
        spacing_deg = self._spacing_deg, self.beam.hpbw_deg / _DESIGNS_A_WIDTH
        columns, rows = _shares(azimuth_deg / spacing_deg[0]), {0: 1.0}
        if self.setup.geometry.feed_tilts_deg:
            rows = _shares(tilt_deg / spacing_deg[1])
        shares = {(i, j): columns[i] * rows[j] for i in columns for j in rows}
        given = _design_at, self.setup, self.beam, self.tuning
        self._designs = {
            (i, j): self._designs.get((i, j))
            or self._worker.submit(*given, i * spacing_deg[0], j * spacing_deg[1])
            for i, j in sorted(shares, key=lambda place: shares[place] == 0)
        }
        return {self._designs[place]: share for place, share in shares.items() if share}


def _shares(place: float) -> dict[int, float]:
    """The whole numbers around a place, each with its share in a linear interpolation."""
    first, share = math.floor(place), place % 1
    return {first: 1 - share, first + 1: share, first + 2: 0.0, first - 1: 0.0}


def no_time(beam: Beam) -> Notice:
    text = (
        f"The beam {beam.name} tracks {beam.tracked}, and the capture does not say when it was "
        "taken. Give ‹start_utc›, or steer the beam with steer_deg."
    )
    return warning("no_time", text, beam.name)


def _designable(
    setup: Setup, beam: Beam, low_deg: float, high_deg: float
) -> tuple[list[tuple[float, float]], InputError | None]:
    """The spans of azimuth in which tracking finds both its designs, and the nearest refusal."""
    spacing_deg, refusals = _design_spacing_deg(setup, beam, setup.tuning), {}

    @cache
    def works(number: int) -> bool:
        try:
            _design_at(setup, beam, setup.tuning, number * spacing_deg)
        except InputError as refusal:
            refusals[number] = refusal
        return number not in refusals

    numbers = range(math.floor(low_deg / spacing_deg), math.floor(high_deg / spacing_deg) + 2)
    tried = {*numbers[:: math.ceil(len(numbers) / _MOST_TRIALS)], numbers[-1]}
    while middles := {
        (a + b) // 2 for a, b in pairwise(sorted(tried)) if works(a) != works(b) and b > a + 1
    }:
        tried |= middles
    runs = [list(run) for good, run in groupby(sorted(tried), works) if good]
    spans = [(run[0] * spacing_deg, run[-1] * spacing_deg) for run in runs if len(run) > 1]
    return spans, refusals[min(refusals, key=abs)] if refusals else None


def _refusals_on_path(setup: Setup, beam: Beam, one: Pass) -> Notice | None:
    """For feeds in two dimensions, whose designs are slower: a few are tried along a pass."""
    site, refusals = setup.station.site, {}
    for time_ns in map(int, np.linspace(one.start_ns, one.stop_ns, _TILTED_TRIALS)):
        place_deg = beam.azimuth_at(site, time_ns), beam.tilt_at(setup.geometry, site, time_ns)
        try:
            _design_at(setup, beam, setup.tuning, *place_deg)
        except InputError as refusal:
            refusals[format_utc(time_ns, 0)] = refusal
    if not refusals:
        return None
    text = (
        f"Beam {beam.name}: {beam.tracked} is in view {describe_pass(one)}, but the beam is "
        f"flagged around {', '.join(refusals)}: {next(iter(refusals.values()))}"
    )
    if len(refusals) == _TILTED_TRIALS:
        return error("target_never_followed", text, beam.name)
    return warning("target_partly_followed", text, beam.name)


def check_passes(setup: Setup, beam: Beam, from_ns: int) -> Notice:
    """When a beam can follow its target in the next day. That needs the designs, if it has any."""
    site, target = setup.station.site, beam.tracked
    assert site is not None
    assert target is not None
    try:
        coming = coming_passes(setup, beam, setup.tuning, from_ns)
    except InputError as never:
        return explain(never)
    field, refusal = field_of_view(setup, beam, setup.tuning), None
    if beam.method == "designed" and setup.geometry.feed_tilts_deg:
        if trouble := _refusals_on_path(setup, beam, coming[0]):
            return trouble
    elif beam.method == "designed":
        # A source near the pole turns back within its pass, so the ends alone do not bound it.
        times_ns = np.concatenate([np.linspace(p.start_ns, p.stop_ns, 99) for p in coming])
        crossed_deg = locate(site, target, times_ns.astype(np.int64)).azimuth_deg
        spans, refusal = _designable(setup, beam, crossed_deg.min(), crossed_deg.max())
    if refusal is None:
        text = f"Beam {beam.name}: {target} is in view {', and '.join(map(describe_pass, coming))}."
        return info("target_in_view", text, beam.name)
    made: list[Pass] = []
    for low_deg, high_deg in spans:
        low_deg, high_deg = max(low_deg, field.low_deg), min(high_deg, field.high_deg)
        narrow = replace(field, low_deg=low_deg, high_deg=high_deg)
        made += passes(site, target, narrow, from_ns, coming[-1].stop_ns)
    if not made:
        text = f"Beam {beam.name} cannot be made anywhere on the path of {target}: {refusal}"
        return error("target_never_followed", text, beam.name)
    # The first pass may have begun already.
    whole = passes(site, target, field, from_ns - 24 * _HOUR_NS, coming[0].stop_ns)[-1]
    times = ", and ".join(map(describe_pass, sorted(made, key=lambda one: one.start_ns)))
    text = (
        f"Beam {beam.name} can follow {target} only {times}, of a pass of "
        f"{(whole.stop_ns - whole.start_ns) / 6e10:.0f} min. Elsewhere it is flagged: {refusal}"
    )
    return warning("target_partly_followed", text, beam.name)
