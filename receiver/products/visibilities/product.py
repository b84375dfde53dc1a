"""Correlates the calibrated channels of the feeds that look the same way."""

from collections import deque
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dsp.arrays import Complexes
from dsp.errors import InputError, explain
from dsp.kernel.branches import USABLE_BAND
from dsp.notices import Notice, warning
from dsp.spectral.channeliser import TAPS
from dsp.spectral.correlator import Correlator, lens_pairs
from dsp.spectral.spectra import bin_offsets_hz
from hardware.runtime.worker import BoundedWorker
from hardware.source import Block, StreamInfo
from receiver.beams.plan import Plan
from receiver.products import Product
from receiver.products.framer import Framer, Interval
from receiver.products.options import ProductOptions
from receiver.products.visibilities import FILE
from receiver.products.visibilities.uvh5 import Uvh5Writer
from receiver.products.visibilities.view import FringeView
from receiver.station.setup import Setup

# Channels × samples that may wait for the correlator, in a live run and in any other.
_LIVE_BACKLOG, _BACKLOG = 1 << 25, 1 << 22
_MOST_VALUES = 1 << 21
_SHOWN_ROWS = 900

_Setting = tuple[tuple[int, ...], int]
"""The dead channels and the epoch. A row ends early where these change."""


class Visibilities(Product):
    """Flagged samples are left out. A row with no frame is not written."""

    every_sample_for = "visibilities"

    @staticmethod
    def planned(options: ProductOptions, setup: Setup, info: StreamInfo) -> list[Path]:
        least_s = TAPS * options.bins / info.tuning.sample_rate_hz
        for wrong, code, text in (
            (setup.formed, "one_channel", "One channel gives no ‹visibilities›. Replay the feeds."),
            (
                setup.station.site is None,
                "site_missing",
                "‹visibilities› need the lenses' places on the Earth. Add a [site] to the station.",
            ),
            (
                (options.integrate_s or 0) < least_s,
                "interval_too_short",
                f"‹visibilities› of {options.bins} bins need rows of {least_s:.3g} s or more. Give "
                "a longer ‹integrate_s›, or fewer ‹bins›.",
            ),
            (
                options.bins * info.channels > _MOST_VALUES,
                "bad_option",
                f"For ‹visibilities›, give ‹bins› up to {_MOST_VALUES // info.channels:,}.",
            ),
        ):
            if wrong:
                raise InputError(text, code=code, key="visibilities")
        return [options.folder / FILE]

    def __init__(self, options: ProductOptions, setup: Setup, info: StreamInfo) -> None:
        site, geometry, tuning = setup.station.site, setup.geometry, info.tuning
        assert site is not None
        self._path, self._tuning, self._elsewhere = options.folder / FILE, tuning, 0
        self._pairs = lens_pairs(geometry.feeds)
        self._correlator = Correlator(options.bins, geometry.feeds)
        offsets_hz = bin_offsets_hz(options.bins, tuning.sample_rate_hz)
        # The calibration's delays do not hold at the band's edges.
        self._unusable = np.abs(offsets_hz) > USABLE_BAND * tuning.sample_rate_hz
        self._unusable |= (offsets_hz < 0) & info.real
        self._file = Uvh5Writer(
            self._path, geometry, site, self._pairs, tuning.center_hz + offsets_hz
        )
        length = round((options.integrate_s or 0) * tuning.sample_rate_hz)
        self._framer = Framer[_Setting](length, self._finish_row, self._add_part)
        self._next: int | None = None
        """The sample that would continue the correlator's frames."""
        self._moment = 0.0
        """The sum of the row's unflagged indices, counted from its start."""
        self._feeds_deg, self._first_ns = geometry.feed_angles_deg, 0
        self._shown = deque[tuple[float, Complexes]](maxlen=_SHOWN_ROWS)
        self._view: FringeView | None = None
        capacity = (_LIVE_BACKLOG if info.live else _BACKLOG) // info.channels
        self._worker = BoundedWorker("correlator", live=info.live, capacity=capacity)

    @property
    def paths(self) -> list[Path]:
        return [self._path]

    @property
    def notices(self) -> list[Notice]:
        found = [explain(self._worker.failure)] if self._worker.failure else []
        if self._worker.dropped:
            text = (
                f"{self._path}: the correlator cannot keep up, and has skipped "
                f"{self._worker.dropped:,} samples. Lower the sample rate, or record the feeds and "
                "replay them."
            )
            found.append(warning("correlator_too_slow", text, str(self._path)))
        return found

    def closing_notices(self) -> list[Notice]:
        if self._elsewhere:
            text = (
                f"{self._path} holds one band, so {self._elsewhere:,} samples at other tunings "
                f"than {self._tuning.center_hz / 1e6:.10g} MHz are not in it."
            )
            return [warning("visibilities_retuned", text, str(self._path))]
        text = f"{self._path} is empty, as the samples were flagged or too few."
        return [] if self._file.rows else [warning("no_visibilities", text, str(self._path))]

    def summary(self) -> dict[str, Any]:
        return {"visibility_rows": self._file.rows, "uncorrelated_samples": self._worker.dropped}

    def channels(self, block: Block, plan: Plan) -> None:
        if block.tuning != self._tuning:
            self._elsewhere += len(block)
            return
        setting = plan.setup.dead, block.epoch
        self._worker.submit(partial(self._framer.add, block, setting), len(block))

    def _add_part(self, row: Interval[_Setting], part: Block) -> None:
        if part.marks:
            return
        # No frame spans two rows, since the clock may have leapt between them.
        if part.start != self._next or part.start == row.start:
            self._correlator.restart()
        self._next = part.stop
        self._moment += len(part) * ((part.start + part.stop) / 2 - row.start)
        self._correlator.add(part.iq())

    def _finish_row(self, row: Interval[_Setting]) -> None:
        (values, frames), moment, self._moment = self._correlator.take(), self._moment, 0.0
        if not frames or row.time_ns is None:
            return
        # The fringes turn, so a row's time is the middle of the samples that it holds.
        middle_ns = row.time_ns + round(1e9 * moment / row.unflagged / row.tuning.sample_rate_hz)
        flags = np.isin(self._pairs, row.setting[0]).any(axis=1, keepdims=True) | self._unusable
        share = frames * values.shape[1] / (row.stop - row.start)
        self._file.write(middle_ns, row.length_s, values, flags, share)
        self._show(middle_ns, values[:, ~self._unusable].mean(axis=1))

    def _show(self, time_ns: int, means: Complexes) -> None:
        self._first_ns = self._first_ns or time_ns
        cross = means[self._pairs[:, 0] != self._pairs[:, 1]].reshape(len(self._feeds_deg), -1)
        self._shown.append(((time_ns - self._first_ns) / 1e9, cross))
        time_s, values = (np.array(each) for each in zip(*self._shown, strict=True))
        feed = int(np.abs(values[-10:]).sum(axis=(0, 2)).argmax())
        self._view = FringeView(self._file.rows, self._feeds_deg[feed], time_s, values[:, feed])

    def fringe_view(self) -> FringeView | None:
        return self._view

    def close(self) -> None:
        with closing(self._file), closing(self._worker):
            self._worker.submit(self._framer.flush, size=0)
