"""Takes the DC offsets out of the channels whose radios do not do that themselves."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dsp.arrays import Complexes, Iq, Samples
from dsp.directions.dc_offsets import too_strong_for_offsets
from dsp.kernel import rows
from dsp.manifold.figures import decibels
from dsp.notices import Report, info
from hardware.source import Block, Mark, StreamInfo

_SLOT_S, _SHORTEST_SLOT = 0.25, 4096
_SLOTS_AVERAGED = 2
_FIRST_SAMPLES = 256
_UNSTEADY = Mark.SETTLING | Mark.INVALID
# The mean of noise has this many times its expected power once in nine million tries.
_SIGNIFICANT = 16


def _slot_samples(rate_hz: float) -> int:
    return 1 << math.ceil(math.log2(max(_SLOT_S * rate_hz, _SHORTEST_SLOT)))


def memory_samples(rate_hz: float) -> int:
    """How far back the samples lie on which a corrected one depends."""
    return (_SLOTS_AVERAGED + 1) * _slot_samples(rate_hz)


def shows_offsets(block: Block, channels: Sequence[int]) -> bool:
    """Whether the mean of one of these channels is more than its noise explains."""
    iq = block.iq()[list(channels)]
    return bool(np.any(len(block) * np.abs(iq.mean(axis=1)) ** 2 > _SIGNIFICANT * iq.var(axis=1)))


@dataclass(frozen=True, eq=False)
class OffsetBlock(Block):
    """A block whose DC offsets are known, but still in its samples. No product is given one.

    The kernel and the delay lines subtract them as they read, which saves a pass through memory.
    """

    dc: Iq = field(kw_only=True)
    """(channel,), with a full scale of 1."""

    def iq(self) -> Iq:
        return rows.convert(self.samples, self.scale, self.dc)

    def holding(self, corrected: Iq) -> Block:
        """A plain block in its place."""
        corrected.flags.writeable = False
        kept = {name: value for name, value in vars(self).items() if name != "dc"}
        return replace(Block(**kept), samples=corrected, scale=1.0)


def dc_of(block: Block) -> Iq | None:
    return block.dc if isinstance(block, OffsetBlock) else None


def centred(block: Block) -> Block:
    """The block with its offsets subtracted, if that is still to be done."""
    return block.holding(block.iq()) if isinstance(block, OffsetBlock) else block


class DcCorrector:
    """Subtracts each channel's mean over the last half second to a second.

    That cuts about 1 Hz out of the band. The stream is divided into slots by its indices, and each
    slot gets the mean of those before it, so the result does not depend on the blocks' lengths.
    After a start, a retune or a change of gain, the mean is renewed whenever its samples double.
    """

    def __init__(self, stream: StreamInfo, report: Report) -> None:
        self._wanted = np.isin(np.arange(stream.channels), stream.dc_channels)
        self._spares_waves, self._report = not stream.dc_forced, report
        self._offsets = np.zeros(stream.channels, np.complex64)
        self._slots: dict[int, tuple[Complexes, int]] = {}
        """The sum and the number of the steady samples in each of the latest slots."""
        self._period: object = None
        self._seen, self.sees_wave = 0, False
        self.wave_elsewhere = False
        """Another worker's channels show a wave, whose part in these has to stay in too."""
        self._zeros = self._offsets
        self._excerpt = self._offsets[:, None]

    def process(self, block: Block) -> Iterator[OffsetBlock]:
        """Cut the block wherever its offsets may change."""
        if block.jumped or (block.epoch, block.tuning) != self._period:
            self._period, self._slots, self._seen = (block.epoch, block.tuning), {}, 0
        slot, steady = _slot_samples(block.tuning.sample_rate_hz), not block.marks & _UNSTEADY
        block, at = replace(block, samples=rows.planar(block.samples)), block.start
        while at < block.stop:
            number, stop = at // slot, min(block.stop, (at // slot + 1) * slot)
            doubled = _FIRST_SAMPLES <= self._seen <= slot and self._seen.bit_count() == 1
            if doubled or (number not in self._slots and self._seen >= _FIRST_SAMPLES):
                self._estimate()
            if steady and self._seen < slot:
                due = max(1 << self._seen.bit_length(), _FIRST_SAMPLES)
                stop = min(stop, at + due - self._seen)
            part = block.cut(at, stop)
            if steady:
                self._add(number, part.samples, part.scale)
            spared = self.wave_elsewhere and not self.sees_wave
            yield OffsetBlock(**vars(part), dc=self._zeros if spared else self._offsets)
            at = stop

    def _add(self, number: int, samples: Samples, scale: float) -> None:
        total, count = self._slots.get(number, (0, 0))
        self._slots[number] = total + rows.sums(samples) * scale, count + samples.shape[1]
        self._slots = dict(list(self._slots.items())[-_SLOTS_AVERAGED:])
        latest = rows.convert(samples[:, -_FIRST_SAMPLES:], scale, None)
        self._excerpt = np.hstack([self._excerpt, latest])[:, -_FIRST_SAMPLES:]
        self._seen += samples.shape[1]

    def _estimate(self) -> None:
        sums, counts = zip(*self._slots.values(), strict=True)
        means = self._wanted * np.sum(sums, axis=0) / sum(counts)
        passed = self.sees_wave
        self.sees_wave = self._spares_waves and too_strong_for_offsets(means, self._excerpt.var(1))
        if not self.sees_wave:
            self._offsets = means.astype(np.complex64)
        elif not passed:
            text = (
                f"A constant of {decibels(means).max():.0f} dBFS is too strong for a DC offset, so "
                "it passes as a wave at the centre frequency."
            )
            self._report(info("centre_wave", text, "dc_correction"))
