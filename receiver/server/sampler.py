"""Keeps references to the latest blocks, and cuts what the window asks for out of them.

The engine's thread feeds the tap, copies nothing and takes no lock. The server's thread samples.
"""

import math
import time
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dsp.arrays import Iq, as_iq
from hardware.selection import last_samples
from hardware.source import Block, Mark, Tuning
from receiver.beams.plan import Plan
from receiver.observation.commands import Command, Play, Record
from receiver.observation.observation import Observation
from receiver.products import Product
from receiver.server import messages
from receiver.server.messages import Excerpt, Power, UpdateRequest, View
from receiver.server.signals import SignalWatch
from receiver.station.beam import Beam
from receiver.station.setup import Setup

_MOST_VALUES = 1 << 20
_LONGEST_SPREAD = 8192
_KEPT_SAMPLES = 16_384
"""Of the feeds, beyond those that the kernel's output trails them by."""
_MOST_BLOCKS = 256
_MOST_POWERS = 16_384
_CLIP_HOLD_S = 2.0
_PEAK_SAMPLES = 512
_FULL_SCALE = 1.01
_LAG_MEMORY_S = 10.0

T = TypeVar("T")


class BeamBlock(NamedTuple):
    beam: Beam
    block: Block
    sequence: int
    """Goes up at each change of the beam, and each seek."""
    total: int
    """The samples that the tap has kept so far, including these."""


def _trim(kept: deque[T], length: Callable[[T], int], wanted: int) -> None:
    """Drop the oldest entries, as long as the others still hold the wanted samples."""
    spare = sum(map(length, kept)) - wanted
    while (spare := spare - length(kept[0])) >= 0:
        kept.popleft()


class Lag:
    """Measures how much later blocks are finished than they have lately been at best.

    The radios' latency and the drift of their clocks cancel, and so does a lasting step.
    """

    def __init__(self) -> None:
        self._lateness: deque[tuple[float, float]] = deque(maxlen=1024)

    def note(self, now_s: float, stream_s: float) -> None:
        self._lateness.append((now_s, now_s - stream_s))

    def at(self, now_s: float) -> float:
        noted = [pair for pair in list(self._lateness) if pair[0] > now_s - _LAG_MEMORY_S]
        if not noted:
            return 0.0
        # Radios deliver in bursts, so the most punctual of the recent blocks counts.
        recent_s = min(
            late_s for at_s, late_s in noted if at_s > noted[-1][0] - messages.LAG_WINDOW_S
        )
        return recent_s - min(late_s for _, late_s in noted)


class Tap(Product):
    """Its memory is bounded whether it is read or not. A reader copies a deque with `list`."""

    def __init__(self) -> None:
        self.shown: str | None = None
        """The name of the beam whose blocks are kept."""
        self.beam_samples = 1 << 16
        self.blocks: deque[tuple[Block, Plan]] = deque(maxlen=_MOST_BLOCKS)
        self.pieces: deque[tuple[Block, Plan]] = deque(maxlen=_MOST_BLOCKS)
        self.beam_blocks: deque[BeamBlock] = deque(maxlen=_MOST_BLOCKS)
        self.powers: deque[Power] = deque(maxlen=_MOST_POWERS)
        self.latest: tuple[Block, float] | None = None
        """The latest block of the feeds, and when it came by the monotonic clock."""
        self.lag = Lag()
        self._clipped_s = dict[int, float]()
        self._plan: Plan | None = None
        self._provisional: set[str] = set()
        self._beam: Beam | None = None
        self._sequence = self._count = 0

    @property
    def clipping(self) -> tuple[int, ...]:
        """The channels that clipped lately, so that a single block can be seen."""
        since_s = time.monotonic() - _CLIP_HOLD_S
        return tuple(channel for channel, at_s in self._clipped_s.copy().items() if at_s > since_s)

    def over_full_scale(self) -> tuple[tuple[int, ...], float]:
        """The channels whose latest samples no converter could give, and their peak in dBFS.

        Samples in floating point carry no flag for that.
        """
        blocks = list(self.blocks) if self.latest and self.latest[0].fetcher else [self.latest]
        if not (blocks and blocks[-1] and np.iscomplexobj((block := blocks[-1][0]).samples)):
            return (), -math.inf
        recent = block.samples[:, -_PEAK_SAMPLES:]
        peaks = np.maximum(np.abs(recent.real), np.abs(recent.imag)).max(axis=1) * block.scale
        peaks = np.nan_to_num(peaks, posinf=0)  # those have a flag of their own
        over = tuple(np.flatnonzero(peaks > _FULL_SCALE).tolist())
        return over, 20 * math.log10(max(peaks.max(), 1e-30))

    def raw(self, block: Block, plan: Plan) -> None:
        if block.jumped:
            self._beam = None
            self.blocks.clear()
            self.pieces.clear()
        now_s = time.monotonic()
        self.latest = block, now_s
        self.lag.note(now_s, block.stop / block.tuning.sample_rate_hz)
        self._clipped_s |= dict.fromkeys(block.clipped, now_s)

    def feeds(self, block: Block, plan: Plan) -> None:
        self.blocks.append((block, plan))
        _trim(self.blocks, lambda entry: len(entry[0]), _KEPT_SAMPLES + plan.kernel.ahead)

    def beams(self, block: Block, plan: Plan) -> None:
        self.pieces.append((block, plan))
        _trim(self.pieces, lambda entry: len(entry[0]), _KEPT_SAMPLES // 4)
        if plan is not self._plan:
            self._plan, flagged = plan, zip(plan.beams, plan.flags, strict=True)
            self._provisional = {beam.name for beam, flags in flagged if Mark.SETTLING in flags}

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        # A clipped or unsynchronised beam is still worth seeing, beside its warning. So is a draft.
        settling = Mark.SETTLING in block.marks and beam.name not in self._provisional
        hidden = settling or bool(block.marks & (Mark.CALIBRATING | Mark.INCOMPLETE))
        samples, rate_hz = block.samples[0], block.tuning.sample_rate_hz
        power = None if hidden else float(np.vdot(samples, samples).real) / len(block)
        self.powers.append(Power(beam.name, block.start / rate_hz, block.stop / rate_hz, power))
        if hidden or beam.name != (self.shown or setup.station.beam[0].name):
            return
        if beam is not self._beam:
            self._sequence += beam != self._beam
            self._beam = beam
        self._count += len(block)
        self.beam_blocks.append(BeamBlock(beam, block, self._sequence, self._count))
        _trim(self.beam_blocks, lambda entry: len(entry.block), self.beam_samples)


def _excerpt_samples(setup: Setup, beam: Beam, tuning: Tuning) -> int:
    """How many samples the direction finder can use. A narrow band needs more."""
    low_hz, high_hz = beam.band_at(tuning)
    least, most = messages.SCAN_SAMPLES, messages.LONGEST_SCAN_SAMPLES
    longest = np.clip(_MOST_VALUES // setup.geometry.channels, 2 * least, most)
    wanted = least * tuning.sample_rate_hz / max(high_hz - low_hz, 1e-9)
    spread = np.ptp(np.round(setup.corrections(tuning)[1]))
    return int(min(wanted, longest) + min(spread, _LONGEST_SPREAD))


def _same_channels(one: Plan, other: Plan) -> bool:
    return one.tuning == other.tuning and one.setup.calibration is other.setup.calibration


def _merged(before: Power, after: Power) -> Power | None:
    rows = {int(each.start_s * messages.ROWS / messages.SPANS_S[0]) for each in (before, after)}
    adjoin = before.stop_s == after.start_s and len(rows) == 1
    if before.power is None or after.power is None or not adjoin:
        return None
    share = (after.stop_s - after.start_s) / (after.stop_s - before.start_s)
    power = (1 - share) * before.power + share * after.power
    return Power(after.beam, before.start_s, after.stop_s, power)


class Sampler:
    """Gives each sample at most once. It attaches its tap to the observation."""

    def __init__(self, observation: Observation, writes: bool = False) -> None:
        """`writes` says that the observation has products that keep or publish its beams."""
        self._observation, self._writes = observation, writes
        self.tap = Tap()
        observation.products.attach(self.tap)
        self._signals = SignalWatch()
        observation.products.attach(self._signals)
        self._count = self._sequence = 0
        self._probed: object = None
        self._excerpted: object = None
        self._changes = 0
        self._formed_for: object = None
        self._stale_at: object = None

    def submit(self, command: Command) -> None:
        """Give the controller one of the window's commands."""
        outcome = self._observation.controller.submit(command)
        if not isinstance(command, Play | Record):
            outcome.add_done_callback(self._count_change)

    def _count_change(self, _: object) -> None:
        self._changes += 1

    def _form_again(self, request: UpdateRequest) -> bool:
        """Have a paused replay show the effect of a change. False for as long as it cannot."""
        observation = self._observation
        plan, playback = observation.controller.plan, observation.source.playback
        drafts = [Mark.SETTLING in flags for flags in plan.flags]
        before = self._formed_for
        self._formed_for = self._changes, drafts, self.tap.shown, request.beam_samples
        if playback is None or not (playback.paused or playback.at_end):
            self._stale_at = None
        elif self._formed_for != before:
            if self._writes or observation.products.recording:  # which would get samples twice
                self._stale_at = self.tap.latest
            else:
                observation.source.repeat()
        return self._stale_at is None or self._stale_at is not self.tap.latest

    def view(self, request: UpdateRequest) -> View:
        tap, info = self.tap, self._observation.source.info
        latest = self._observation.controller.plan
        beam = next((b for b in latest.beams if b.name == request.beam), latest.beams[0])
        tap.shown, tap.beam_samples = beam.name, request.beam_samples
        # The engine may not have reached the latest settings, as while a replay is paused.
        plan = self._observation.plan
        behind = plan.setup is not latest.setup or plan.tuning != latest.tuning
        if behind and not (beam.tracked and beam in plan.beams and _same_channels(plan, latest)):
            plan = latest
        number = plan.beams.index(beam)
        flags = plan.flags[number]
        if beam.tracked and plan is latest:  # which is parked until the tracker has steered it
            flags |= Mark.SETTLING
        steer_deg = {
            each.name: math.nan if each.tracked and Mark.OFF_TARGET in marks else deg
            for each, deg, marks in zip(plan.beams, plan.steer_deg, plan.flags, strict=True)
        }

        now_s, stream_s, time_ns = time.monotonic(), 0.0, None
        if tap.latest is not None:
            block, came_s = tap.latest
            stream_s = block.stop / block.tuning.sample_rate_hz + info.live * (now_s - came_s)
            time_ns = block.time_at(block.stop)
        blocks, skipped = self._beam_blocks(beam, plan, request.beam_samples)
        return View(
            plan.setup,
            plan.tuning,
            info.real,
            beam,
            plan.weights[number],
            flags,
            steer_deg,
            beam.tilt_at(plan.setup.geometry, plan.setup.station.site, time_ns),
            not self._form_again(request),
            stream_s,
            time_ns,
            tap.lag.at(now_s) if info.live else 0.0,
            self._sequence,
            blocks,
            skipped,
            self._probe(plan, number),
            self._excerpt(plan, beam, request.channel) if request.excerpt else None,
            self._powers() if request.excerpt else (),
            self._signals.ask(request.signals, latest.setup, replace(info, tuning=latest.tuning)),
        )

    def _beam_blocks(self, beam: Beam, plan: Plan, most: int) -> tuple[list[Block], int]:
        """The newest samples of the beam, and how many before them are passed over."""
        fresh = [kept for kept in list(self.tap.beam_blocks) if kept.total > self._count]
        if not fresh:
            return [], 0
        last, blocks, room = fresh[-1], list[Block](), most
        offered, self._count = last.total - self._count, last.total
        continued, self._sequence = last.sequence == self._sequence, last.sequence
        for kept in reversed(fresh):
            block = kept.block
            ours = kept.beam.name == beam.name and block.tuning == beam.output_tuning(plan.tuning)
            if not (room and ours and kept.sequence == last.sequence):
                break
            blocks.insert(0, block.cut(block.stop - room, block.stop))
            room -= len(blocks[0])
        return blocks, offered - (most - room) if continued and blocks else 0

    def _probe(self, plan: Plan, number: int) -> Iq | None:
        """The latest samples of the kernel's output for which those of the feeds are at hand."""
        pieces, entries = list(self.tap.pieces), list(self.tap.blocks)
        if not pieces or not entries or pieces[-1][0] is self._probed:
            return None
        self._probed = pieces[-1][0]
        late = np.rint(plan.setup.corrections(plan.tuning)[1]).astype(np.int64)
        end = entries[-1][0].stop + int(late.min())
        formed = [
            Block(piece.start, piece.samples[number, None], plan.tuning).cut(piece.start, end)
            for piece, used in pieces
            if used is plan and piece.start < end
        ]
        if not formed:
            return None
        output = last_samples(formed, messages.PROBE_SAMPLES)
        start, stop = output.start - int(late.max()), output.stop - int(late.min())
        blocks = [block.cut(block.start, stop) for block, _ in entries if block.start < stop]
        if len(output) < messages.PROBE_SAMPLES or not blocks:
            return None
        feeds = last_samples(blocks, stop - start)
        if (feeds.start, feeds.stop) != (start, stop) or feeds.marks & ~Mark.OUT_OF_SYNC:
            return None
        samples = feeds.samples
        if len(feeds) > messages.PROBE_SAMPLES:
            runs = sliding_window_view(samples, messages.PROBE_SAMPLES, axis=1)
            samples = np.moveaxis(runs[np.arange(len(late)), late.max() - late], -1, 1).copy()
        return np.vstack([as_iq(samples, feeds.scale), output.samples])

    def _excerpt(self, plan: Plan, beam: Beam, channel: int) -> Excerpt | None:
        blocks = [block for block, used in list(self.tap.blocks) if _same_channels(used, plan)]
        setup = plan.setup
        channel = min(channel, setup.geometry.channels - 1)
        count = _excerpt_samples(setup, beam, plan.tuning)
        if not blocks or self._excerpted == (blocks[-1].stop, channel, count):
            return None
        self._excerpted = blocks[-1].stop, channel, count
        own = last_samples(blocks, messages.CHANNEL_SAMPLES, slice(channel, channel + 1))
        block = last_samples(blocks, count)
        block = replace(block, samples=np.ascontiguousarray(block.samples))
        unconnected = self._observation.source.info.unconnected
        return Excerpt(block, channel, own.iq()[0], self.tap.clipping, unconnected)

    def _powers(self) -> tuple[Power, ...]:
        """In order of time for each beam. Successive ones within one row of the plot are merged."""
        beams: defaultdict[str, list[Power]] = defaultdict(list)
        for _ in range(len(self.tap.powers)):
            entry = self.tap.powers.popleft()
            own = beams[entry.beam]
            if own and (merged := _merged(own[-1], entry)):
                own[-1] = merged
            else:
                own.append(entry)
        return tuple(chain.from_iterable(beams.values()))
