"""The coarse search for channels that are too far apart to overlap in one measurement.

A long window of one channel, the pivot, is correlated with short snippets of each other channel.
The snippets are spaced so that one of them falls inside the window, whatever the offset. Only
the windows and the snippets are kept, so memory does not grow with the offset.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from threading import Event

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from calibration.channel import spread_out
from calibration.estimator.lags import has_rival
from calibration.estimator.spectrum import envelope, spectrum, without_dc
from calibration.measuring.collect import Acquisition, ChannelSpan, Collector
from dsp.arrays import Iq

_WINDOW = (1 << 15, 1 << 20)
_SNIPPET = (256, 1 << 14)
_SNIPPET_VALUES = 1 << 24
# The part of a window that its taper leaves whole.
_FLAT_SHARE = 0.9
# Unrelated noise passes the threshold about once in e^20 snippets.
_FALSE_ALARM_LOG = 20
# A miss costs every snippet's correlation, and this many mean that the fault lies elsewhere.
_MOST_MISSES = 12
_WEAK_SHARE = 0.15

_View = Callable[[Iq], Iq]


@dataclass
class Offsets:
    samples: dict[int, int] = field(default_factory=dict)
    """How much later than in the pivot each channel has the signal."""
    index: int = 0
    """A place in the pivot, from the start of the collection, that is known to hold the signal."""
    epoch: int = 0
    missed: set[int] = field(default_factory=set)
    """The channels that were searched in full and not found."""
    weak: set[int] = field(default_factory=set)
    """Those of them that were far weaker than a pivot throughout."""


class _Window:
    def __init__(self, span: ChannelSpan, view: _View, snippet_samples: int) -> None:
        self._offset, self._view = span.offset, view
        samples = self._cleaned(span.samples)
        # Overlap-save, with the window's transforms made once for all snippets.
        size = fft.next_fast_len(4 * snippet_samples)
        self._hop = size - snippet_samples
        segments = sliding_window_view(np.pad(samples, (0, size)), size)[:: self._hop]
        self._spectra = fft.fft(segments)
        # The noise may come on within the window, so each lag is held against its own energy.
        total = np.cumsum(np.abs(np.pad(samples, (1, 0))) ** 2, dtype=np.float64)
        energy = total[snippet_samples:] - total[:-snippet_samples]
        self._energy = np.maximum(energy, 1e-3 * energy.mean() + 1e-30).astype(np.float32)

    def _cleaned(self, samples: Iq) -> Iq:
        return spectrum(self._view(samples), real=False).waveform()[: len(samples)]

    def locate(self, snippet: ChannelSpan) -> int | None:
        """Where the snippet's first sample lies in the pivot, if it lies in just one place."""
        template = fft.fft(self._cleaned(snippet.samples), self._spectra.shape[1]).conj()
        correlation = fft.ifft(self._spectra * template, overwrite_x=True)[:, : self._hop]
        power = np.abs(correlation).ravel()[: len(self._energy)] ** 2 / self._energy
        at = int(power.argmax())
        # An envelope's correlation is real, and so has the longer tail.
        margin = (math.log(len(power)) + _FALSE_ALARM_LOG) * (2 if self._view is envelope else 1)
        if power[at] <= margin * power.mean() or has_rival(np.sqrt(power)):
            return None
        return self._offset + at


def _plan(
    pivots: Sequence[int], channels: Sequence[int], reach: int, available: int | None
) -> tuple[list[ChannelSpan], dict[int, list[ChannelSpan]]]:
    """The pivots' windows, and each channel's snippets."""
    window = int(np.clip(1 << reach.bit_length() - 1, *_WINDOW))
    total = min(2 * reach + window, available or math.inf)
    window, total = int(min(window, total)), int(total)
    affordable = _SNIPPET_VALUES // (len(channels) * (2 + total // window))
    length = int(np.clip(min(window // 8, affordable), *_SNIPPET))
    count = 1 + math.ceil((total - length) / (_FLAT_SHARE * window - length))
    starts = np.linspace(0, total - length, count).astype(int).tolist()
    # A capture may be too short to reach both ways from its middle, or have the signal at one end.
    places = dict.fromkeys(
        (total - window) * half // 2 for half in ((1, 0, 2) if available else (1,))
    )
    windows = [ChannelSpan(k, at, np.empty(window, np.complex64)) for k in pivots for at in places]
    snippets = {
        k: [ChannelSpan(k, at, np.empty(length, np.complex64)) for at in starts] for k in channels
    }
    return windows, snippets


def find_offsets(
    acquisition: Acquisition,
    pivots: Sequence[int],
    channels: Sequence[int],
    reach: int,
    cancelled: Event,
) -> Offsets:
    """The offsets of `channels`, up to `reach` samples, from the first of `pivots` to have any."""
    windows, snippets = _plan(pivots, channels, reach, acquisition.info.samples)
    collector = Collector([*windows, *(span for spans in snippets.values() for span in spans)])
    acquisition.fill(collector)
    assert collector.first is not None
    found = Offsets(epoch=collector.first.epoch)

    def attempts() -> Iterator[tuple[ChannelSpan, _View]]:
        for pivot in pivots:
            yield from ((span, np.asarray) for span in windows if span.channel == pivot)
            # A radio on a clock of its own is found too, so that the measurement can tell of it.
            if pivot == pivots[0]:
                yield windows[0], envelope
            if found.samples:
                return

    for span, view in attempts():
        wanted = [k for k in spread_out(channels) if k != span.channel and k not in found.samples]
        if wanted and not cancelled.is_set():
            window = _Window(span, view, len(snippets[wanted[0]][0].samples))
            _search(window, [snippets[k] for k in wanted], found, cancelled)
        if found.samples:
            found.samples[span.channel] = 0
    found.missed -= set(found.samples)
    least = _WEAK_SHARE * max(map(_power, windows))
    found.weak = {k for k in found.missed if max(map(_power, snippets[k])) < least}
    return found


def _power(span: ChannelSpan) -> float:
    return float(np.mean(np.abs(without_dc(span.samples)) ** 2, dtype=np.float64))


def _search(
    window: _Window, channels: list[list[ChannelSpan]], found: Offsets, cancelled: Event
) -> None:
    misses, likeliest = 0, channels[0][len(channels[0]) // 2].offset
    for snippets in channels:
        # The channels of one radio share an offset, so the last hit is the best first try.
        for snippet in sorted(snippets, key=lambda span: abs(span.offset - likeliest)):
            if cancelled.is_set() or misses == _MOST_MISSES:
                return
            if (at := window.locate(snippet)) is not None:
                found.samples[snippet.channel], found.index = snippet.offset - at, at
                likeliest = snippet.offset
                break
        else:
            found.missed.add(snippets[0].channel)
            misses += 1
