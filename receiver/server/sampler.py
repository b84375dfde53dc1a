"""Cuts what the window asks for out of the tap's blocks, outside the engine's thread."""

import time
from collections import defaultdict
from dataclasses import replace
from itertools import chain

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dsp.arrays import Iq, as_iq
from hardware.selection import last_samples
from hardware.source import Block, Mark, Tuning
from receiver.beams.plan import Plan
from receiver.observation.observation import Observation
from receiver.server.messages import (
    CHANNEL_SAMPLES,
    LONGEST_SCAN_SAMPLES,
    PROBE_SAMPLES,
    ROWS,
    SCAN_SAMPLES,
    SPANS_S,
    Excerpt,
    Power,
    UpdateRequest,
    View,
)
from receiver.server.tap import Tap
from receiver.station.beam import Beam
from receiver.station.setup import Setup

_MOST_VALUES = 1 << 20
_LONGEST_SPREAD = 8192


def _excerpt_samples(setup: Setup, beam: Beam, tuning: Tuning) -> int:
    """How many samples the direction finder can use. A narrow band needs more."""
    low_hz, high_hz = beam.band_at(tuning)
    longest = min(
        max(_MOST_VALUES // setup.geometry.channels, 2 * SCAN_SAMPLES), LONGEST_SCAN_SAMPLES
    )
    wanted = SCAN_SAMPLES * tuning.sample_rate_hz / max(high_hz - low_hz, 1e-9)
    spread = np.ptp(np.round(setup.corrections(tuning)[1]))
    return int(min(wanted, longest) + min(spread, _LONGEST_SPREAD))


def _contiguous(block: Block) -> Block:
    return replace(block, samples=np.ascontiguousarray(block.samples))


def _same_channels(one: Plan, other: Plan) -> bool:
    return one.tuning == other.tuning and one.setup.calibration is other.setup.calibration


def _merged(before: Power, after: Power) -> Power | None:
    rows = {int(each.start_s * ROWS / SPANS_S[0]) for each in (before, after)}
    if (
        before.power is None
        or after.power is None
        or before.stop_s != after.start_s
        or len(rows) > 1
    ):
        return None
    share = (after.stop_s - after.start_s) / (after.stop_s - before.start_s)
    power = (1 - share) * before.power + share * after.power
    return Power(after.beam, before.start_s, after.stop_s, power)


class Sampler:
    """Gives each sample at most once. It attaches its tap to the observation."""

    def __init__(self, observation: Observation) -> None:
        self._observation = observation
        self.tap = Tap()
        observation.products.attach(self.tap)
        self._count = self._sequence = 0
        self._probed: object = None
        self._excerpted: object = None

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
            {each.name: deg for each, deg in zip(plan.beams, plan.steer_deg, strict=True)},
            stream_s,
            time_ns,
            tap.lag.at(now_s) if info.live else 0.0,
            self._sequence,
            blocks,
            skipped,
            self._probe(plan, number),
            self._excerpt(plan, beam, request.channel) if request.excerpt else None,
            self._powers() if request.excerpt else (),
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
        formed = [
            Block(piece.start, piece.samples[number, None], plan.tuning)
            for piece, used in pieces
            if used is plan
        ]
        if not formed:
            return None
        output = last_samples(formed, PROBE_SAMPLES)
        late = np.rint(plan.setup.corrections(plan.tuning)[1]).astype(np.int64)
        start, stop = output.start - int(late.max()), output.stop - int(late.min())
        blocks = [block.cut(block.start, stop) for block, _ in entries if block.start < stop]
        if len(output) < PROBE_SAMPLES or not blocks:
            return None
        feeds = last_samples(blocks, stop - start)
        if (feeds.start, feeds.stop) != (start, stop) or feeds.marks & ~Mark.OUT_OF_SYNC:
            return None
        samples = feeds.samples
        if len(feeds) > PROBE_SAMPLES:
            runs = sliding_window_view(samples, PROBE_SAMPLES, axis=1)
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
        own = last_samples(blocks, CHANNEL_SAMPLES, slice(channel, channel + 1))
        block = _contiguous(last_samples(blocks, count))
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
