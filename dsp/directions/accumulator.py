"""Sums a channeliser's frames into a covariance for each bin, and sets bursts apart.

A burst is a box of bins and frames whose power is far above what is usual in those bins. It gets
a covariance of its own, so the rest of the interval's noise does not drown it.
"""

import math
from collections.abc import Iterator

import numpy as np

from dsp.arrays import Floats, Ints, Iq, Mask
from dsp.directions.covariance import Covariance
from dsp.directions.detection import DEPTH, MOST_DETECTIONS, Bins, Detection, merged, runs
from dsp.jit import compiled

FRAMES = 128
"""Bursts are sought in so many frames at a time. One that fills half of them counts as steady."""
_FEWEST_FRAMES = 12
_FALSE_CELLS = 1e-10
# A Gaussian signal exceeds its median power so many times as seldom as that.
_GAUSSIAN_PEAK = 33
_GAP_BINS, _GAP_FRAMES = 8, 1
_MOST_ROWS = 256
_TILE_VALUES = 1 << 16


@compiled
def by_bin(frames: Iq, factors: Iq, out: Iq) -> None:
    """Turn (channel, frame, bin) into (bin, channel, frame), times the factors (bin, channel).

    It takes a cache line of bins at a time, which is several times quicker than numpy's way.
    """
    bins, channels, count = out.shape
    for first in range(0, bins, 8):
        for channel in range(channels):
            for frame in range(count):
                for at in range(first, min(first + 8, bins)):
                    out[at, channel, frame] = frames[channel, frame, at] * factors[at, channel]


def _hot_cells(power: Floats) -> tuple[Mask, Floats, Mask]:
    """The cells (bin, frame) of bursts, each bin's usual power, and the bins of steady signals."""
    from scipy.special import gammainccinv

    low, middle = power.shape[1] // 4, power.shape[1] // 2
    ordered = np.sort(power, axis=1)
    usual = ordered[:, middle] + DEPTH * power.max() + 1e-30
    # How much the power scatters tells how many channels add up to it independently.
    scatter = 1 - float(np.mean(ordered[:, low] / usual))
    freedom = min(max((0.6 / max(scatter, 1e-3)) ** 2, 1), 300)
    margin = 1 + 3 / math.sqrt(freedom * power.shape[1])
    excess = np.maximum(usual - 1.3 * margin * np.median(usual), 0)
    rare = margin * gammainccinv(freedom, _FALSE_CELLS) / (freedom - 0.3)
    return power > (rare * usual + _GAUSSIAN_PEAK * excess)[:, None], usual, excess > usual / 4


def _boxes(hot: Mask) -> Iterator[tuple[slice, slice]]:
    """The bins and the frames of each group of hot cells, with a margin of one."""
    for low, high in runs(hot.max(axis=1), _GAP_BINS):
        for first, end in runs(hot[low:high].max(axis=0), _GAP_FRAMES + 1):
            for start, stop in runs(hot[low:high, first:end].max(axis=1), 4 * _GAP_BINS):
                bins = slice(max(low + start - 1, 0), low + stop + 1)
                yield bins, slice(max(first - 1, 0), end + 1)


class Accumulator:
    """For one interval. `frequency_hz` are the bins' sky frequencies, `width_hz` apart.

    `constant` is what a constant of 1 gives each bin, and `frame_samples` the step of the frames.
    """

    def __init__(
        self, frequency_hz: Floats, width_hz: float, channels: int, frame_samples: int, constant: Iq
    ) -> None:
        self._frequency_hz, self._width_hz, self._step = frequency_hz, width_hz, frame_samples
        count = len(frequency_hz)
        self._products = np.zeros((count, channels, channels), np.complex128)
        self._lagged, self._frames = np.zeros(count, np.complex128), np.zeros(count)
        self._centre = np.flatnonzero(np.abs(constant) > 1e-3 * math.sqrt(frame_samples))
        self._constant = constant[self._centre]
        self._sums = np.zeros((len(self._centre), channels), np.complex128)
        self.frames = 0
        self.bursts: list[Detection] = []
        self.unlisted = 0
        """The bursts that were given up for stronger ones."""
        self._rows: list[tuple[Floats, Floats, Floats]] = []
        """For rows of frames: the first sample, the number of frames, and the power (row, bin)."""
        self._row_frames = 1

    def add(self, spectra: Iq, start: int, offsets: bool) -> None:
        """Take consecutive frames (bin, channel, frame), which are overwritten.

        The first stands for the samples from `start` on. The channels may have DC `offsets`.
        """
        count, channels, frames = spectra.shape
        power = np.empty((count, frames), np.float32)
        step = max(_TILE_VALUES // (channels * frames), 1)
        tiles = [slice(first, first + step) for first in range(0, count, step)]
        for tile in tiles:
            values = spectra[tile].view(np.float32)
            squares = np.einsum("bcf,bcf->bf", values, values)
            np.add(squares[:, ::2], squares[:, 1::2], out=power[tile])
        if not np.isfinite(power.sum()):
            return
        self.frames += frames
        self._frames += frames
        if frames >= _FEWEST_FRAMES:
            self._take_bursts(spectra, power, start, offsets)  # type: ignore[arg-type]
        for tile in tiles:
            some = spectra[tile]
            self._products[tile] += some @ some.conj().swapaxes(1, 2)
            lagged = np.vecdot(some[..., :-1], some[..., 1:]).sum(axis=1)
            self._lagged[tile] += lagged * (frames / max(frames - 1, 1))
        self._sums += spectra[self._centre].sum(axis=2)
        self._remember(power, start)  # type: ignore[arg-type]

    def _take_bursts(self, spectra: Iq, power: Floats, start: int, offsets: bool) -> None:
        hot, usual, occupied = _hot_cells(power)
        if not hot.any():
            return
        boxes = sorted(_boxes(hot), key=lambda box: -power[box].sum())[: 2 * MOST_DETECTIONS]
        taken, found = np.zeros(hot.shape, bool), []
        for band, frames in boxes:
            free = ~taken[band, frames].any(axis=1)
            at = np.flatnonzero(free & (hot[band, frames].any(axis=1) | ~occupied[band]))
            at += band.start
            calm = np.flatnonzero(~(hot[band] | taken[band]).any(axis=0))
            calm = calm[(calm < frames.start) | (calm >= frames.stop)]
            if not len(at) or len(calm) < _FEWEST_FRAMES / 2:
                continue
            cells, beside = (
                spectra[at, :, frames],
                spectra[np.ix_(at, np.arange(spectra.shape[1]), calm[:16])],
            )
            if offsets:
                centre = np.isin(at, self._centre)
                cells[centre] -= beside[centre].mean(axis=2, keepdims=True)
            clear = beside[~occupied[at]]
            noise = np.mean(np.abs(clear) ** 2, axis=(0, 2), dtype=float) if len(clear) else None
            excess = power[at, frames] - usual[at, None]
            found.append(self._burst(at, cells, noise, excess, start + frames.start * self._step))
            spectra[at, :, frames], power[at, frames], taken[at, frames] = 0, usual[at, None], True
            self._frames[at] -= cells.shape[2]
        kept = merged(self.bursts + found)
        self.bursts, self.unlisted = (
            kept[:MOST_DETECTIONS],
            self.unlisted + len(kept[MOST_DETECTIONS:]),
        )

    def _burst(
        self, at: Ints, cells: Iq, noise: Floats | None, excess: Floats, start: int
    ) -> Detection:
        rows = cells.swapaxes(0, 1).reshape(cells.shape[1], -1).astype(np.complex128)
        moments = (rows * np.repeat(self._frequency_hz[at], cells.shape[2])) @ rows.conj().T
        covariance = Covariance(
            rows @ rows.conj().T, moments, rows.shape[1], frequency_error_hz=0.15 * self._width_hz
        )
        course = np.maximum(excess.sum(axis=0, dtype=float), 1e-100)
        length = max(course.sum() ** 2 / (course @ course) - 0.3, 1.0)
        middle = np.average(np.arange(len(course)) + 0.5, weights=course)
        span = start + (middle - length / 2) * self._step, length * self._step
        spectrum = np.zeros(len(self._frequency_hz))
        spectrum[at] = excess.sum(axis=1)
        return Detection(at, covariance, noise, (span,), spectrum)

    def _remember(self, power: Floats, start: int) -> None:
        """Keep the power against time, ever more coarsely as the interval goes on."""
        firsts = np.arange(0, power.shape[1], self._row_frames)
        counts = np.diff(firsts, append=power.shape[1])
        sums = np.add.reduceat(power, firsts, axis=1).T
        if self._rows and self._rows[-1][1][-1] + power.shape[1] <= self._row_frames:
            self._rows[-1][1][-1] += power.shape[1]
            self._rows[-1][2][-1] += sums[0]
            return
        self._rows.append((start + firsts * float(self._step), counts.astype(float), sums))
        if sum(len(each[0]) for each in self._rows) > _MOST_ROWS:
            starts, frames, powers = map(np.concatenate, zip(*self._rows, strict=True))
            pairs, self._row_frames = np.arange(0, len(starts), 2), 2 * self._row_frames
            self._rows = [
                (starts[pairs], np.add.reduceat(frames, pairs), np.add.reduceat(powers, pairs))
            ]

    def span(self, detection: Detection) -> tuple[float, float] | None:
        """The first sample and the length of a steady signal, if it began or ended meanwhile."""
        starts, frames, powers = map(np.concatenate, zip(*self._rows, strict=True))
        level = powers[:, detection.bins].sum(axis=1) / frames
        low, high = np.quantile(level, [0.05, 0.95])
        on = np.flatnonzero(level > max(math.sqrt(low * high), high / 20))
        # A Gaussian signal fades now and then, but not for long.
        if high < 3 * low or not len(on) or np.ptp(on) > len(level) - max(len(level) / 25, 5):
            return None
        first = min([starts[on[0]], *(start for start, _ in detection.edges)])
        stop = max([starts[on[-1]] + frames[on[-1]] * self._step, *map(sum, detection.edges)])
        return float(first), float(stop - first)

    def bins(self, without_constants: bool = False) -> Bins:
        products, lagged, frames = self._products, self._lagged, np.maximum(self._frames, 1)
        if without_constants:
            products, lagged, at = products.copy(), lagged.copy(), self._centre
            means = self._sums / frames[at, None]
            products[at] -= self._sums[:, :, None] * means[:, None].conj()
            lagged[at] -= np.vecdot(means, self._sums)
        return Bins(self._frequency_hz, self._width_hz, products, lagged, frames)

    def whole(self) -> Covariance:
        """Of all the bins, without the bursts, and with the sums that tell of constants."""
        return Covariance(
            self._products.sum(axis=0),
            np.tensordot(self._frequency_hz, self._products, 1),
            float(self._frames.sum()),
            self._constant.conj() @ self._sums,
            float(np.abs(self._constant) ** 2 @ self._frames[self._centre]),
        )
